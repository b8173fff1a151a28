import numpy as np
import pytest

from jaxsvm.systems import tuning
from tests import synthetic


def errors(seed, rates, utterances):
  """Each setting gets an utterance wrong with its own rate, independently."""
  random = np.random.default_rng(seed)
  return (random.random((len(rates), utterances)) < np.c_[rates]).astype(int)


def test_chance_seldom_moves_a_default_and_a_clear_gain_does():
  level, sloping = [0.1] * 9, np.linspace(0.3, 0.05, 9)
  moved = [
    tuning.best_supported(errors(i, level, 40), (3,)) != (3,) for i in range(200)
  ]
  assert np.mean(moved) < 0.15
  assert all(
    tuning.best_supported(errors(i, sloping, 2000), (3,)) >= (7,) for i in range(20)
  )


def test_two_errors_of_a_tiny_dev_set_are_no_evidence():
  table = np.zeros((9, 10), int)
  table[:8, :2] = 1
  grid = {"epsilon": [0, 0.25, 0.5, 1, 2, 3, 5, 10, 100]}
  chosen = tuning.search(
    grid, {"epsilon": 1}, lambda epsilon: table[grid["epsilon"].index(epsilon)]
  )
  assert chosen == {"epsilon": 1}


@pytest.mark.parametrize(("usual", "offered"), [(0.0, -1e4), (-1e4, 0.0)])
def test_a_penalty_that_lattices_favour_must_win_afresh(usual, offered, monkeypatch):
  """A penalty of -10,000 deletes all words but one, whatever a lattice says."""
  model = synthetic.word_model().with_search(word_penalty=usual)
  monkeypatch.setattr(tuning, "_WORD_PENALTIES", (-1e4, 0))
  monkeypatch.setattr(tuning, "search", lambda _, own, __: own | {"word_penalty": offered})
  assert tuning.tune_search(model, synthetic.speech(30, 1)).search.word_penalty == 0
