import numpy as np
import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats.ts import read_ts

NAN = np.nan
CLASSES = "# A note\n@problemName x\n@classLabel true Up 01\n"


def read(tmp_path, text, encoding="utf-8"):
  (tmp_path / "a.ts").write_bytes(text.encode(encoding))
  return read_ts(tmp_path / "a.ts")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_series_are_time_first_with_gaps_as_nan(tmp_path, encoding):
  text = CLASSES + "@DATA\n1,?,3:4, 5e-1:Up\n\n NaN,-2:7,8: 01 \n"
  x, y = read(tmp_path, text.replace("\n", "\r\n"), encoding)
  np.testing.assert_equal(x, [[[1, 4], [NAN, 0.5], [3, NAN]], [[NAN, 7], [-2, 8]]])
  assert y.tolist() == ["Up", "01"]


def test_the_header_says_what_the_last_field_is(tmp_path):
  x, y = read(tmp_path, "@classLabel false\n@data\n1:2.5")
  assert x[0].tolist() == [[1, 2.5]] and y is None
  x, y = read(tmp_path, "@targetLabel true\n@data\n1:2.5")
  assert x[0].tolist() == [[1]] and y.tolist() == [2.5]


@pytest.mark.parametrize("times", [(9, 10), ("2020-01-01 09:00", "2020-01-01 10:00")])
def test_time_stamps_order_values_and_line_up_channels(tmp_path, times):
  line = "({1},2),({0},1):({1},5):Up".format(*times)
  x, _ = read(tmp_path, f"{CLASSES}@timeStamps true\n@data\n{line}")
  np.testing.assert_equal(x, [[[1, NAN], [2, 5]]])


@pytest.mark.parametrize(
  ("text", "message"),
  [
    ("@data\n1:Up", "no @classLabel"),
    (CLASSES + "1:Up", "line 4: expected @data"),
    (CLASSES + "@data", "no series"),
    (CLASSES + "@data\n1,2", "line 5: expected values, a colon"),
    (CLASSES + "@data\n1,2:3,4", "does not list '3,4'"),
    (CLASSES + "@data\n1,x:Up", "a value should be a number, not 'x'"),
    (CLASSES + "@data\n1:2:Up\n1:Up", "line 6: expected 2 channels"),
    (CLASSES + "@equalLength true\n@seriesLength 3\n@data\n1,2:Up", "is 3, not 2"),
    (CLASSES + "@timeStamps true\n@data\n1,2:Up", "each value is written"),
    (CLASSES + "@timeStamps true\n@data\n(1,2),(1,3):Up", "two values at one"),
  ],
)
def test_a_damaged_file_is_named_with_the_cause(tmp_path, text, message):
  with pytest.raises(InputError, match=f"a.ts: .*{message}"):
    read(tmp_path, text)
