"""Tells silence and steady noise from speech, with no model.

A steady sound's spectrum differs as much between near frames as between far ones, so
averaging over a syllable's length removes nearly all of its variance. That of speech
stays. The test is a ratio of variances, so level and colour do not matter. A fast
run of tones would pass it, but varies far more than any steady noise does.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsvm.data.speech import Speech
from jaxsvm.frontend import FrontEnd, extract
from jaxsvm.parallel import host

# In frames: a short syllable, and the lag at which analysis windows cease to overlap.
_SYLLABLE, _LAG = 12, 3
# A word is judged within at least this many frames, if the recording has them.
_CONTEXT = 100
# Fewer frames than this are steady only if they are all the same.
_FEWEST = 40
# White noise gives about 0.10 and 0.24. Words at 0 dB SNR give 0.2 and 0.5 or more.
_MOST_MEAN, _MOST_PEAK = 0.17, 0.42
_LEAST_VARIANCE = 1e-4
# No steady sound's typical feature varies much more than that of white noise.
_MOST_VARIANCE_RATIO = 1.5
_WHITE_FRAMES = 500


@functools.cache
def _white_variances(front_end: FrontEnd) -> Float[np.ndarray, " dim"]:
  white = np.random.default_rng(0).normal(
    0, 0.1, _WHITE_FRAMES * front_end.shift_samples
  )
  (features,) = extract(front_end, [white])
  return features[:, : front_end.static_dimension].var(0) + _LEAST_VARIANCE


def is_steady(front_end: FrontEnd, statics: Float[np.ndarray, "time dim"]) -> bool:
  """Whether log-spectral features change no more than a stationary sound's do."""
  if len(statics) < _FEWEST:
    return bool(statics.var(0).max() < _LEAST_VARIANCE)
  sums = np.pad(statics.cumsum(0, dtype=float), ((1, 0), (0, 0)))
  slow = (sums[_SYLLABLE:] - sums[:-_SYLLABLE]) / _SYLLABLE
  fast = np.square(statics[_LAG:] - statics[:-_LAG]).mean(0) / 2 + _LEAST_VARIANCE
  if (slow.var(0) / fast).mean() > _MOST_MEAN:
    return False
  if (np.square(slow - np.median(slow, 0)) / fast).mean(1).max() > _MOST_PEAK:
    return False
  ratios = statics.var(0) / _white_variances(front_end)
  return bool(np.median(ratios) < _MOST_VARIANCE_RATIO)


def steady_spans(
  front_end: FrontEnd | None, speech: Speech, spans: Sequence[Sequence[tuple[int, int]]]
) -> list[list[bool]]:
  """Whether each span of frames of unadapted speech lies in steady surroundings.

  Features from an unknown front end need not be of sound, and are never steady.
  """
  if front_end is None:
    return [[False] * len(x) for x in spans]

  def judge(index: int) -> list[bool]:
    statics = np.asarray(speech[index].features)[:, : front_end.static_dimension]
    return [
      is_steady(front_end, _surroundings(statics, *span)) for span in spans[index]
    ]

  return host.map_owned(judge, [x.features for x in speech], "finding silence")


def _surroundings(statics: np.ndarray, start: int, end: int) -> np.ndarray:
  size = max(end - start + 2 * _SYLLABLE, _CONTEXT)
  first = max(min((start + end - size) // 2, len(statics) - size), 0)
  return statics[first : first + size]
