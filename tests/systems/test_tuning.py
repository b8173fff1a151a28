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
  monkeypatch.setattr(
    tuning, "search", lambda _, own, __: own | {"word_penalty": offered}
  )
  assert tuning.tune_search(model, synthetic.speech(30, 1)).search.word_penalty == 0


def wrong_in(*counts):
  """Errors that overlap: each setting gets the first so many utterances wrong."""
  return (np.arange(100) < np.c_[list(counts)]).astype(int)


def test_a_setting_at_the_edge_that_halves_the_errors_is_taken():
  assert tuning.best_supported(wrong_in(13, 12, 12, 9, 6), (1,)) == (4,)


@pytest.mark.parametrize(
  ("counts", "chosen"),
  [((10, 10, 7), None), ((7, 7, 7), (1,)), ((9, 6, 7), (1,)), ((4, 8, 9), None)],
)
def test_the_start_is_kept_unless_the_usual_setting_or_a_clear_winner_matches_it(
  counts, chosen
):
  assert tuning.best_supported(wrong_in(*counts), (1,), wrong_in(7)[0]) == chosen


def test_a_clear_winner_beats_the_start_when_the_usual_setting_does_not():
  assert tuning.best_supported(wrong_in(10, 20, 45), (2,), wrong_in(40)[0]) == (0,)


def test_dear_values_are_tried_past_the_usual_one_until_patience_runs_out():
  speech, tried = synthetic.speech(100), []
  counts = [40, 41, 42, 20, 20, 21, 0]

  def errors(steps):
    tried.append(steps)
    return wrong_in(counts[steps])[0]

  grid, start = {"steps": range(7)}, wrong_in(50)[0]
  choice = tuning.choose("it", grid, {"steps": 3}, errors, speech, start, patience=2)
  assert tried == [0, 1, 2, 3, 4, 5] and choice.settings == {"steps": 3}
  assert (
    "from 50 to 20" in choice.outcome and "60% fewer (95% interval" in choice.outcome
  )
