"""Programs and pickles made with the first release keep working.

The files that these tests read were written by that release, and are never rewritten.
"""

import importlib
import pathlib
import pickle

import jax
import numpy as np
import pytest

from jaxsvm import discriminative, lattice

MODELS = pathlib.Path(__file__).parent / "models"


def released_names():
  """Each module's path, with the names that it must have."""
  lines = (MODELS / "v1-names.txt").read_text().replace("\n  ", " ").splitlines()
  rows = [line.split() for line in lines if not line.startswith("#")]
  return {path: names for path, *names in rows}


def test_every_released_module_and_name_imports():
  missing = []
  for path, names in released_names().items():
    module = importlib.import_module(path)
    missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
  assert missing == []


@pytest.mark.parametrize(
  ("estimator", "method"),
  [
    ("HMMClassifier", "predict_proba"),
    ("GenerativeKernelSVC", "decision_function"),
    ("ScoreSpaceTransformer", "transform"),
  ],
)
def test_a_pickled_estimator_predicts_as_it_did(estimator, method):
  loaded = pickle.loads((MODELS / f"v1-{estimator}.pickle").read_bytes())
  with np.load(MODELS / "v1-estimators.npz") as saved:
    sequences = saved["sequences"]
    values = getattr(loaded, method)(sequences)
    np.testing.assert_allclose(values, saved[f"{estimator}.{method}"], atol=1e-4)
    if method != "transform":
      labels = saved[f"{estimator}.predict"]
      np.testing.assert_array_equal(loaded.predict(sequences), labels)
  # `clone` and `repr` read every parameter, so one added since needs a default.
  assert type(loaded)(**loaded.get_params()).states == 2


def test_renamed_fields_and_keywords_answer_to_their_old_names():
  from jaxsvm.discriminative.contrast import Contrast

  words = ("bee", "dee")
  said = lattice.make_lattice([0, 0.3], [0], 1, 0, -1, vocabulary=words)
  other = lattice.make_lattice([0, 0.3], [0], 1, 1, -4, vocabulary=words)
  pair = Contrast(reference=said, competitors=other, alignment=said)
  assert pair.reference is pair.numerator is said
  assert pair._replace(competitors=said).denominator is said
  assert pickle.loads(pickle.dumps(pair)).competitors.word == [1]

  packed = discriminative.pack_contrasts(contrasts=[pair])
  scores = packed.join([[said.scores(), other.scores()]]).astype(np.float32)
  separation = discriminative.separation(contrasts=packed, scores=scores)
  assert jax.device_get(separation)[0] == pytest.approx(3)
  with pytest.raises(TypeError, match="multiple values"):
    discriminative.pack_contrasts(contrasts=[pair], pairs=[pair])
