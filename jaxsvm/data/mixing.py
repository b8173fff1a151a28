"""Adds recorded noise to speech at a stated signal-to-noise ratio.

The sets and conditions are modelled on Hirsch and Pearce's AURORA 2.
"""

import functools
import hashlib
import itertools
import math
import pathlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.audio import Samples
from jaxsvm.formats.files import StrPath

__all__ = [
  "SNRS",
  "TEST_SETS",
  "TRAINING_CONDITIONS",
  "Condition",
  "active_power",
  "conditions",
  "mix",
  "read_noises",
  "telephone_filter",
]

PARTS = ("first", "second", "whole")
MAX_SNR_DB = 200
_RUMBLE_HZ = 100
_RUMBLE_FILTER_ORDER = 8
_ACTIVITY_FRAME_SECONDS = 0.02
_ACTIVITY_MARGIN_DB = 15.9
SILENT_POWER = 1e-14
_TELEPHONE_BAND_HZ = (300, 3400)
_TELEPHONE_SKIRT_HZ = 200
_TELEPHONE_UNITY_HZ = 1000
_TELEPHONE_REACH_SECONDS = 0.008


class Condition(NamedTuple):
  """One way of corrupting speech."""

  noise: str
  snr: float  # In decibels.
  part: str = "second"  # Of the recording: the "first" half, the "second", or "whole".
  telephone: bool = False  # Passes speech and noise through `telephone_filter`.

  @property
  def name(self) -> str:
    """Such as "rain_10dB"."""
    return f"{self.noise}{'_telephone' * self.telephone}_{self.snr:g}dB"


def conditions(
  noises: Iterable[str],
  snrs: Iterable[float],
  part: str = "second",
  telephone: bool = False,
) -> tuple[Condition, ...]:
  """Every noise at every ratio."""
  pairs = itertools.product(noises, snrs)
  return tuple(Condition(noise, snr, part, telephone) for noise, snr in pairs)


SNRS = (20, 15, 10, 5, 0)
_SEEN_NOISES = ("cafe_babble", "exercise_bike", "construction")
TEST_SETS = {
  "A": conditions(("train", *_SEEN_NOISES), SNRS),
  "B": conditions(("boat", "rain", "waterfall", "running_tap"), SNRS),
  "C": conditions(("train", "boat"), SNRS, telephone=True),
}
TRAINING_CONDITIONS = conditions(_SEEN_NOISES, (20, 15, 10), part="first")


def generator(*key: object) -> np.random.Generator:
  """Random numbers that depend on the text of the key and on nothing else."""
  digest = hashlib.sha256("\0".join(map(str, key)).encode(errors="replace")).digest()
  return np.random.default_rng(int.from_bytes(digest, "big"))


@functools.cache
def _rumble_filter(rate: int) -> np.ndarray:
  order = _RUMBLE_FILTER_ORDER
  return scipy.signal.butter(order, _RUMBLE_HZ, "highpass", fs=rate, output="sos")


def _without_rumble(samples: Samples, rate: int) -> Samples:
  return scipy.signal.sosfilt(
    _rumble_filter(rate), samples - samples.mean(dtype=np.float64)
  )


def frame_powers(
  samples: Samples, rate: int, seconds: float
) -> Float[np.ndarray, " frame"]:
  """The power above 100 Hz in consecutive frames of that length."""
  size = min(round(seconds * rate), len(samples))
  squares = _without_rumble(samples, rate) ** 2
  return squares[: len(squares) // size * size].reshape(-1, size).mean(axis=1)


def active_power(samples: Samples, rate: int) -> float:
  """The power above 100 Hz while someone speaks, so that pauses do not lower it.

  The active 20 ms frames are the largest set of loudest ones whose faintest is within
  15.9 dB of their mean. That is the margin of ITU-T P.56, without its hangover.
  """
  if not len(samples):
    return 0.0
  powers = np.sort(frame_powers(samples, rate, _ACTIVITY_FRAME_SECONDS))[::-1]
  means = np.cumsum(powers) / np.arange(1, len(powers) + 1)
  active = powers >= means * 10 ** (-_ACTIVITY_MARGIN_DB / 10)
  return float(means[active].min(initial=means[0]))


@functools.cache
def _telephone_taps(rate: int) -> np.ndarray:
  hz = np.linspace(0, rate / 2, 1025)
  low, high = _TELEPHONE_BAND_HZ
  band = np.clip(1 + np.minimum(hz - low, high - hz) / _TELEPHONE_SKIRT_HZ, 0, 1)
  taps = 2 * round(_TELEPHONE_REACH_SECONDS * rate) + 1
  return scipy.signal.firwin2(
    taps, hz, band * np.sqrt(hz / _TELEPHONE_UNITY_HZ), fs=rate
  )


def telephone_filter(samples: Samples, rate: int) -> Samples:
  """Keeps 300 to 3400 Hz, rising 3 dB an octave through 0 dB at 1 kHz; no delay."""
  taps = _telephone_taps(rate)
  return np.convolve(samples, taps)[len(taps) // 2 :][: len(samples)]


def excerpt(
  noise: Samples, count: int, part: str, random: np.random.Generator
) -> Samples:
  """A segment of one part of the noise, which repeats only if the part is too short."""
  middle = len(noise) // 2
  noise = dict(zip(PARTS, (noise[:middle], noise[middle:], noise)))[part]
  if len(noise) < count:
    return np.resize(np.roll(noise, random.integers(len(noise) + 1)), count)
  return noise[random.integers(len(noise) - count + 1) :][:count]


def check_condition(condition: Condition) -> None:
  """Raises `InputError` for a condition that cannot be mixed."""
  if condition.part not in PARTS:
    raise InputError(f"no part {condition.part!r}; choose from {', '.join(PARTS)}")
  if not abs(condition.snr) <= MAX_SNR_DB:
    raise InputError(f"an SNR lies within {MAX_SNR_DB} dB of 0, unlike {condition.snr}")


def noise_gain(speech: Samples, noise: Samples, rate: int, snr: float) -> float | None:
  """The factor that puts a noise `snr` dB below speech; None if either is silent."""
  speech_power = active_power(speech, rate)
  noise_power = np.mean(_without_rumble(noise, rate) ** 2)
  if not (speech_power > SILENT_POWER and noise_power > SILENT_POWER):
    return None
  return math.sqrt(speech_power / noise_power) * 10 ** (-snr / 20)


def mix(
  speech: Samples,
  noise: Samples,
  rate: int,
  condition: Condition,
  utterance_id: str,
  seed: int = 0,
) -> Samples:
  """The speech with an excerpt of the noise added, as float32.

  The ratio is of `active_power` to the excerpt's power, both above 100 Hz and after any
  telephone filter. A sum beyond full scale is scaled down as a whole.

  Args:
    speech: The utterance.
    noise: The whole recording that `condition.noise` names, at the same rate.
    rate: In Hz.
    condition: What to do.
    utterance_id: With the condition and the seed, it alone picks the excerpt.
    seed: Gives other excerpts.

  Raises:
    InputError: The speech or the excerpt is silent, so that no gain gives the ratio.
  """
  check_condition(condition)
  if not len(speech):
    raise InputError(f"{utterance_id}: has no samples")
  random = generator(seed, utterance_id, condition.name)
  noise = excerpt(noise, len(speech), condition.part, random)
  if condition.telephone:
    speech, noise = telephone_filter(speech, rate), telephone_filter(noise, rate)
  if (gain := noise_gain(speech, noise, rate, condition.snr)) is None:
    name = (
      condition.noise if active_power(speech, rate) > SILENT_POWER else "the speech"
    )
    raise InputError(f"{utterance_id}: {name} is silent or NaN, so there is no SNR")
  mixture = speech + gain * noise
  return (mixture / max(np.abs(mixture).max(), 1)).astype(np.float32)


def find_noises(paths: Sequence[StrPath]) -> dict[str, pathlib.Path]:
  """Names recordings by their stems. A folder stands for the recordings in it."""
  by_name: dict[str, pathlib.Path] = {}
  for path in map(pathlib.Path, paths):
    recordings = audio_files(path, "*") if path.is_dir() else [path]
    if not recordings:
      raise InputError(f"{path}: holds no recordings of noise")
    for recording in recordings:
      if by_name.setdefault(recording.stem, recording) != recording:
        raise InputError(f"{recording}: has the same name as {by_name[recording.stem]}")
  return by_name


def audio_files(folder: pathlib.Path, pattern: str) -> list[pathlib.Path]:
  """The recordings that match a glob pattern, sorted, without hidden files."""
  return sorted(
    path
    for path in folder.glob(pattern)
    if path.suffix.lower() in audio.ENDINGS and not path.name.startswith(".")
  )


def read_noises(paths: StrPath | Sequence[StrPath], rate: int) -> dict[str, Samples]:
  """Reads recordings, or folders of them, at that rate, by their files' stems."""
  recordings = find_noises(paths if isinstance(paths, list | tuple) else [str(paths)])
  return {
    name: audio.resample(*audio.read_audio(path), rate)
    for name, path in recordings.items()
  }
