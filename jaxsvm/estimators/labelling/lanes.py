"""Runs `structured.chain` on the steps of many sequences, in bounded memory."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.estimators.labelling.steps import Lengths
from jaxsvm.parallel import buckets
from jaxsvm.structured import chain

Scores = Float[np.ndarray, "step label"]
Transitions = Float[np.ndarray, "state state"]

# A block has at most this many steps, unless one sequence is longer.
_BLOCK_STEPS = 2**16
_MOST_LANES = 128


class Lanes:
  """The sequences, in order, packed end to end into blocks of one shape."""

  def __init__(self, lengths: Lengths) -> None:
    spans = lengths[lengths > 0] + 1
    wanted = min(spans.sum(), _BLOCK_STEPS) // _MOST_LANES
    time = buckets.round_up(int(max(spans.max(initial=1), wanted)), steps=2)
    starts, end = np.zeros_like(spans), 0
    for index, span in enumerate(spans.tolist()):
      starts[index] = end if end % time + span <= time else end + -end % time
      end = int(starts[index]) + span
    lanes = -(-end // time)
    blocks = max(-(-lanes // max(_BLOCK_STEPS // time, 1)), 1)
    offsets = starts - np.cumsum(spans - 1) + spans - 1
    places = np.arange(lengths.sum()) + np.repeat(offsets, spans - 1)
    self._real = np.zeros((blocks, max(-(-lanes // blocks), 1), time), bool)
    self._real.ravel()[places] = True

  def _blocks(self, scores: Scores) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yields each block's steps, their scores in its lanes, and where they lie."""
    end = 0
    for real in self._real:
      steps = slice(end, end := end + real.sum())
      laid = np.zeros((*real.shape, scores.shape[1]), np.float32)
      laid[real] = scores[steps]
      yield steps, laid, real

  def posteriors(
    self, transitions: Transitions, scores: Scores
  ) -> tuple[float, Transitions, Scores]:
    """Returns the log of the sum over labellings, and its derivatives."""
    total, counts, marginals = 0.0, np.zeros(transitions.shape), np.empty_like(scores)
    for steps, laid, real in self._blocks(scores):
      sums, pairs, labels = map(np.asarray, chain.posteriors(transitions, laid, real))
      total, counts = total + sums.sum(dtype=float), counts + pairs
      marginals[steps] = labels[real]
    counts[-1, -1] = 0  # Padding is no part of the model.
    return total, counts, marginals

  def best(self, transitions: Transitions, scores: Scores) -> Int[np.ndarray, " step"]:
    """Returns the labelling with the highest score."""
    labels = np.empty(len(scores), int)
    for steps, laid, real in self._blocks(scores):
      labels[steps] = np.asarray(chain.best_labels(transitions, laid, real))[real]
    return labels
