"""Files from every format version load whole, and decode as they did when written."""

import dataclasses
import json
import zipfile

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.data.sequences import as_sequences
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.systems import storage
from tests.models import add


@pytest.mark.parametrize(
  ("kind", "version"),
  [(x, y) for x in add.KINDS for y in range(add.SINCE.get(x, 1), storage.VERSION + 1)],
)
def test_decodes_as_it_did(version, kind):
  path = add.FOLDER / f"v{version}-{kind}.model"
  with np.load(path.with_suffix(".npz")) as saved:
    pairs = zip(as_sequences(saved["features"], saved["lengths"]), saved["speakers"])
    speech = [Recording(str(i), x, None, str(y)) for i, (x, y) in enumerate(pairs)]
    np.testing.assert_array_equal(
      add.decode(systems.load_model(path), speech), saved["segments"]
    )


def damaged(part):
  """Copies with one array of the wrong shape, or holding what cannot be."""
  if isinstance(part, np.ndarray) and part.size:
    yield part[None]
    yield np.full_like(part, np.nan if part.dtype.kind == "f" else 10**6)
  elif dataclasses.is_dataclass(part):
    for name, value in vars(part).items():
      yield from (dataclasses.replace(part, **{name: x}) for x in damaged(value))
  elif hasattr(part, "_asdict"):
    for name, value in part._asdict().items():
      yield from (part._replace(**{name: x}) for x in damaged(value))


@pytest.mark.parametrize("kind", ["svm", "confusion", "structured"])
def test_a_damaged_second_pass_is_refused(kind, tmp_path):
  model = systems.load_model(add.FOLDER / f"v1-{kind}.model")
  rescorers = list(damaged(model.rescorer))
  assert len(rescorers) >= 8
  for rescorer in rescorers:
    systems.save_model(tmp_path / "m", model.replace(rescorer=rescorer))
    with pytest.raises(InputError, match="m: damaged jaxsvm model file"):
      systems.load_model(tmp_path / "m")


def test_a_later_version_is_refused_by_name(tmp_path):
  with zipfile.ZipFile(tmp_path / "new", "w") as archive:
    archive.writestr(
      "header.json", json.dumps({"format": "jaxsvm model", "version": 99})
    )
  with pytest.raises(InputError, match=r"new: has format version 99.*upgrade"):
    systems.load_model(tmp_path / "new")
