"""The check of equal results notices each kind of difference."""

import numpy as np
import pytest

from experiments import equivalence
from jaxsvm import systems
from jaxsvm.formats.words import TimedWord
from jaxsvm.systems.methods import METHODS
from tests.models import add


def test_every_method_has_a_step():
  assert set(METHODS) <= set(equivalence.STEPS)


def test_words_times_and_confidences_are_compared():
  word = TimedWord("go", 0.0, 0.5, 0.9)
  old = {name: [word] for name in "abcde"}
  new = {
    "a": [word],
    "b": [word._replace(word="no")],
    "c": [word._replace(end=0.51)],
    "d": [word._replace(confidence=0.7)],
  }
  assert equivalence.compare_words(old, old) == (0, 0, 0)
  assert equivalence.compare_words(old, new) == (2, 1, pytest.approx(0.2))


def test_a_changed_parameter_is_named():
  model = systems.load_model(add.FOLDER / "v2-svm.model")
  changed = model.replace(variance_floor=1.1 * model.variance_floor, method="cml")
  distances = equivalence.compare_parameters(model, changed)
  assert {path: x for path, x in distances.items() if x} == {
    "variance_floor": pytest.approx(0.1, rel=1e-4),
    "method": np.inf,
  }
