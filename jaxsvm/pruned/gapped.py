"""Viterbi alignment of a transcript that may lack some speech, or add some words.

Before each word are a filler and then a pause, both optional. The filler takes any
speech, and may hand over to any later filler, which skips the words between. A word is
a plain chain of states. Only the band of words that the caller gives is searched.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.pruned.compiled import compiled

# A word's filler and pause come this many states before its own.
GAP_STATES = 2


class Band(NamedTuple):
  """Some words, laid out as filler, pause, states, and then a last filler and pause.

  Attributes:
    columns: The column of scores that each state reads.
    fillers: The state of each filler.
    opening: The log weight of entering a filler.
    skipping: That of each word that is skipped.
  """

  columns: Int[np.ndarray, " state"]
  fillers: Int[np.ndarray, " word+1"]
  opening: float
  skipping: float


@compiled
def _arrive(band: Band, old: np.ndarray, new: np.ndarray, steps: np.ndarray) -> None:
  """Gives each state its best predecessor's score, and how far back that state is."""
  new[0], steps[0] = old[0], 0
  for state in range(len(old) - 1):
    new[state + 1] = max(old[state], old[state + 1])
    steps[state + 1] = old[state] > old[state + 1]
  skipped, origin = old[0], 0
  for filler in band.fillers[1:]:
    ended, skipped = old[filler - 1], skipped + band.skipping
    if old[filler] >= skipped:
      skipped, origin = old[filler], filler
    new[filler], steps[filler] = skipped, filler - origin
    if ended + band.opening > skipped:
      new[filler], steps[filler] = ended + band.opening, 1
    for state in range(filler + 1, min(filler + 1 + GAP_STATES, len(old))):
      if ended > new[state]:
        new[state], steps[state] = ended, state - filler + 1


@compiled
def best_states(
  band: Band, scores: Float[np.ndarray, "time column"], ends: bool
) -> Int[np.ndarray, " time"]:
  """The best path, in O(time x states). If it `ends`, it pays for words left over."""
  size, fillers = len(band.columns), band.fillers
  steps = np.empty((len(scores), size), np.int16)
  old, new = np.empty(size, np.float32), np.full(size, -np.inf, np.float32)
  new[: GAP_STATES + 1] = 0
  new[0] = band.opening
  for time in range(len(scores)):
    if time:
      _arrive(band, old, new, steps[time])
    row = scores[time]
    for state in range(size):
      old[state] = new[state] + row[band.columns[state]]
  if ends:
    new[:] = -np.inf
    new[-GAP_STATES - 1 :] = 0
    for word in range(len(fillers)):
      new[fillers[word]] = band.skipping * (len(fillers) - 1 - word)
    old += new
  states = np.empty(len(scores), np.int64)
  states[-1] = old.argmax()
  for time in range(len(scores) - 1, 0, -1):
    states[time - 1] = states[time] - steps[time, states[time]]
  return states
