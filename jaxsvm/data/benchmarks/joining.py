"""Makes strings of words out of recordings of single words."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from jaxsvm.data import mixing
from jaxsvm.formats.audio import Samples

Item = TypeVar("Item")

MOST_WORDS = 7
_LONGEST_PAUSE_SECONDS = 0.1
_END_SECONDS = 0.25
_FADE_SECONDS = 0.002
_BACKGROUND_DB = -50  # Relative to the active speech.
_FAINTEST_BACKGROUND = 2**-15  # One step of 16-bit audio, so it survives rounding.
_FRAME_SECONDS = 0.01
_QUIET_PERCENTILE = 20
_ABOVE_QUIET_DB = 8
_BELOW_PEAK_DB = (10, 40)
_LONGEST_CLOSURE_FRAMES = 20  # A stop's burst comes after a silence this long at most.
_MARGIN_FRAMES = 3


def trim(samples: Samples, rate: int) -> Samples:
  """Cuts the silence, and any distant click, from around one word.

  A frame is loud if it is 8 dB above the quiet ones, with that threshold held 10 to 40
  dB below the peak. The word is the group of nearby loud frames with the most energy.
  """
  powers = mixing.frame_powers(samples, rate, _FRAME_SECONDS)
  highest, lowest = (powers.max() * 10 ** (-db / 10) for db in _BELOW_PEAK_DB)
  threshold = np.percentile(powers, _QUIET_PERCENTILE) * 10 ** (_ABOVE_QUIET_DB / 10)
  loud = np.flatnonzero(powers >= np.clip(threshold, lowest, highest))
  groups = np.split(loud, np.flatnonzero(np.diff(loud) > _LONGEST_CLOSURE_FRAMES) + 1)
  word = max(groups, key=lambda group: powers[group].sum())
  first, end = max(word[0] - _MARGIN_FRAMES, 0), word[-1] + 1 + _MARGIN_FRAMES
  size = round(_FRAME_SECONDS * rate)
  return samples[first * size : end * size]


def deal(items: Sequence[Item], random: np.random.Generator) -> Iterator[list[Item]]:
  """Shuffles the items into groups of one to seven, using each once."""
  order = random.permutation(len(items))
  while len(order):
    size = random.integers(1, MOST_WORDS + 1)
    yield [items[index] for index in order[:size]]
    order = order[size:]


def _faded(samples: Samples, rate: int) -> Samples:
  """Without an offset or abrupt ends, either of which would click at a join."""
  steps = np.arange(1, len(samples) + 1)
  ramp = np.minimum(steps, steps[::-1]) / (_FADE_SECONDS * rate)
  return (samples - samples.mean()) * np.minimum(ramp, 1)


def join(words: Sequence[Samples], rate: int, random: np.random.Generator) -> Samples:
  """The words with pauses of 0 to 100 ms and 250 ms at each end, over faint noise."""
  pauses = [*random.uniform(0, _LONGEST_PAUSE_SECONDS, len(words) - 1), _END_SECONDS]
  pieces = [np.zeros(round(_END_SECONDS * rate))]
  for word, pause in zip(words, pauses):
    pieces += [_faded(word, rate), np.zeros(round(pause * rate))]
  string = np.concatenate(pieces)
  level = np.sqrt(mixing.active_power(string, rate)) * 10 ** (_BACKGROUND_DB / 20)
  return string + random.normal(0, max(level, _FAINTEST_BACKGROUND), len(string))
