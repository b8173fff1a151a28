"""The candidate times of each boundary between phones, and the sound around them.

A stored model's weights belong to these features, so they are part of its format.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.data.utterance import Utterance, load_sound
from jaxsvm.formats import audio
from jaxsvm.formats.words import TimedWord
from jaxsvm.frontend import FrontEnd

STEP_SECONDS = 0.005
REACH = 16  # A boundary may move this many steps either way.
BANDS = 6
PAUSE_NAME = ""
_WINDOW_SECONDS = 0.016
# The change across a candidate is measured over so many steps on each side.
_SPANS = 1, 2, 4, 8
# Log powers are kept within this of the loudest, and divided by the second.
_RANGE, _SCALE = 18.0, 2.3
# The steps of the pause before the first phone, and after the last, that stand for it.
_OUTER_STEPS = 20
# Without labels, only the first features count: the cost of the frames on the wrong
# side, the squared move, and the change towards the next phone over 10 and 20 ms.
UNTRAINED = np.pad(np.array([1, -0.5, 0, 0.15, 0.15], np.float32), (0, 15 + 9 * BANDS))


class Edges(NamedTuple):
  """The boundaries of a run of phones, and the segments before, between and after.

  Attributes:
    times: Each boundary in seconds, as the HMMs placed it.
    names: The phone of each segment, or `PAUSE_NAME`.
    spectra: The middle of each segment's spectrum, less the mean of the phones'.
    steps: The step of each candidate, counted from the recording's start.
    features: Those of each candidate.
  """

  times: Float[np.ndarray, " boundary"]
  names: list[str]
  spectra: Float[np.ndarray, "boundary+1 band"]
  steps: Int[np.ndarray, "boundary candidate"]
  features: Float[np.ndarray, "boundary candidate feature"]

  @property
  def room(self) -> Int[np.ndarray, " boundary"]:
    return np.diff(self.steps[:, 0], append=self.steps[-1, 0])


def _spectra(
  utterance: Utterance, rate: int, first: int, last: int
) -> Float[np.ndarray, "step band"]:
  """Log band powers centred on the steps from `first` to `last`, repeated past ends."""
  rate -= rate % round(1 / STEP_SECONDS)  # So that a step is a whole number of samples.
  front_end = FrontEnd(
    rate,
    window_seconds=_WINDOW_SECONDS,
    shift_seconds=STEP_SECONDS,
    power=True,
    channels=BANDS,
    fbank=True,
    deltas=0,
  )
  start, end = max(first, 0), last * STEP_SECONDS
  if utterance.end is not None:
    end = min(end, utterance.end - (utterance.start or 0))
  sound = load_sound(utterance.part(start * STEP_SECONDS, end))
  samples = audio.resample(sound.samples, sound.rate, rate)
  (powers,) = front_end.extract([np.pad(samples, front_end.window_samples // 2)])
  powers = np.maximum(powers, powers.max() - _RANGE) / _SCALE
  return powers[np.clip(np.arange(first, last + 1) - start, 0, len(powers) - 1)]


def edges_of(utterance: Utterance, rate: int, phones: Sequence[TimedWord]) -> Edges:
  """Measures the audio, at a sample rate, around the edges of some of its phones."""
  times = np.unique([(x.start, x.end) for x in phones])
  starting = {x.start: x.word for x in phones}
  names = [PAUSE_NAME, *(starting.get(x, PAUSE_NAME) for x in times.tolist())]
  centres = np.rint(times / STEP_SECONDS).astype(int)
  margin = REACH + _OUTER_STEPS
  first = centres[0] - margin
  spectra = _spectra(utterance, rate, first, centres[-1] + margin)
  sums = np.cumsum(np.pad(spectra, ((1, 0), (0, 0))), 0, np.float64)

  def mean(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    total = sums[end - first] - sums[start - first]
    return (total / (end - start)[..., None]).astype(np.float32)

  limits = np.r_[centres[0] - _OUTER_STEPS, centres, centres[-1] + _OUTER_STEPS]
  trim = np.minimum(np.diff(limits) // 4, max(_SPANS))
  starts = limits[:-1] + trim
  middles = mean(starts, np.maximum(limits[1:] - trim, starts + 1))
  steps = centres[:, None] + np.arange(-REACH, REACH + 1)
  changes = [mean(steps + 1, steps + 1 + x) - mean(steps - x, steps) for x in _SPANS]
  features = _features(
    spectra[steps - first],
    np.stack(changes, 2),
    middles,
    steps * STEP_SECONDS - times[:, None],
  )
  level = middles[np.array(names) != PAUSE_NAME].mean(0)
  return Edges(times, names, middles - level, steps, features)


def _features(
  spectra: Float[np.ndarray, "boundary candidate band"],
  changes: Float[np.ndarray, "boundary candidate span band"],
  middles: Float[np.ndarray, "boundary+1 band"],
  moves: Float[np.ndarray, "boundary candidate"],
) -> Float[np.ndarray, "boundary candidate feature"]:
  """Returns features of about unit size, less their means over the candidates."""
  left, right = middles[:-1, None], middles[1:, None]
  distance = np.linalg.norm(right - left, axis=2) + 0.5
  direction = (right - left) / distance[..., None] ** 2
  to_left, to_right = (
    np.linalg.norm(spectra - x, axis=2) / distance for x in (left, right)
  )
  level = spectra - (left + right) / 2
  progress = (level * direction).sum(2)
  sizes = 2 * np.sqrt(np.square(changes).mean(3))

  def so_far(values: np.ndarray) -> np.ndarray:
    return (values.cumsum(1) - values / 2) / 4

  columns = [
    so_far(to_right - to_left),
    np.square(30 * moves),
    3 * (changes * direction[:, :, None]).sum(3),
    *(50 * moves, 50 * abs(moves), progress, abs(progress), to_left, to_right),
    *(sizes, sizes / (sizes.max(1, keepdims=True) + 0.01)),
    0.7 * np.tanh(2 * changes),
    0.7 * np.tanh(2 * np.diff(changes, axis=2)),
    0.7 * np.tanh(2 * level),
    0.6 * so_far(np.tanh(2 * level)),
  ]
  features = np.concatenate([x.reshape(*moves.shape, -1) for x in columns], 2)
  return (features - features.mean(1, keepdims=True)).astype(np.float32)
