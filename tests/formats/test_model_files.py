"""A model file with any one part changed is refused in a line, or else is usable."""

import io
import json
import zipfile

import pytest

from experiments import fuzz
from jaxsvm import limits
from jaxsvm.cli import summaries
from jaxsvm.errors import InputError
from jaxsvm.systems import storage

HEADER = fuzz.READERS["model_header"]
STRANGERS = (None, -2, 7, 1e308, 10**400, "x\ny", True, [], [[0]], {"dict": {}})


def changed(tree):
  """Every tree that has a stranger in place of one node."""
  yield from STRANGERS
  if isinstance(tree, dict):
    yield from (tree | {key: y} for key, x in tree.items() for y in changed(x))
  elif isinstance(tree, list):
    yield from ([y, *tree[1:]] for y in changed(tree[0]))


def test_every_change_of_one_part(tmp_path):
  messages = []
  for header in changed(json.loads(HEADER.sample)):
    try:
      model = fuzz.read(HEADER, json.dumps(header).encode(), tmp_path)
    except InputError as error:
      messages.append(str(error))
    else:
      assert summaries.describe_model(model)
      assert model.network.states == 1
  assert len(messages) > 500
  assert not [x for x in messages if "\n" in x or str(tmp_path) not in x]


def test_an_array_cannot_be_multiplied_by_naming_it_again(tmp_path):
  header = HEADER.sample.replace(b'"array": 5', b'"array": 4')
  with pytest.raises(InputError, match="used twice"):
    fuzz.read(HEADER, header, tmp_path)


@pytest.mark.parametrize("limit", ["MAX_MODEL_BYTES", "MAX_MODEL_HEADER_BYTES"])
def test_limits(limit, tmp_path, monkeypatch):
  monkeypatch.setattr(limits, limit, 500)
  with pytest.raises(InputError, match=r"limit of 500 .*bytes"):
    fuzz.read(HEADER, HEADER.sample, tmp_path)


def test_packing_that_cannot_be_unpacked_in_parts_is_refused(tmp_path):
  content = io.BytesIO()
  with zipfile.ZipFile(content, "w", zipfile.ZIP_BZIP2) as archive:
    archive.writestr("header.json", HEADER.sample)
  (tmp_path / "m").write_bytes(content.getvalue())
  with pytest.raises(InputError, match="packed in an unknown way"):
    storage.load_model(tmp_path / "m")
