"""Random changes to a waveform: its speed, its channel, and the noise behind it.

Noises are varied as well as drawn, so that a few recordings stand for many.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from jaxsvm.data import mixing
from jaxsvm.formats.audio import Samples

# A channel is a curve through this many random gains, evenly spaced in mel.
_KNOTS = 6
_MEL_BREAK_HZ = 700
# The shares of recorded noise and of babble; the rest is synthetic.
_RECORDED, _BABBLE = 0.55, 0.25
_TALKERS = (5, 16)
_NOISE_SPEEDS = (0.7, 1.3)
# The spread of the gains that colour recorded and synthetic noise, in decibels.
_RECORDED_DB, _SYNTHETIC_DB = 5.0, 7.0
_STEEPEST_TILT_DB = 30.0
_DEEPEST_MODULATION_DB = 6.0
_FASTEST_MODULATION_HZ = 20.0


def filtered(
  samples: Samples, rate: int, gains_db: np.ndarray, speed: float = 1.0
) -> Samples:
  """Applies gains that are evenly spaced in mel, and plays `speed` times as fast."""
  size = fft.next_fast_len(len(samples) + rate // 100, real=True)
  new_size = fft.next_fast_len(round(size / speed))
  spectrum = fft.rfft(np.asarray(samples, np.float32), size)
  mel = np.log1p(np.linspace(0, rate / 2 / _MEL_BREAK_HZ, len(spectrum)))
  curve = np.interp(mel, np.linspace(0, mel[-1], len(gains_db)), gains_db)
  spectrum *= np.exp(np.float32(math.log(10) / 20) * curve.astype(np.float32))
  changed = fft.irfft(spectrum, new_size) * (new_size / size)
  return changed[: max(round(len(samples) * new_size / size), 1)]


def random_channel(random: np.random.Generator, spread_db: float) -> np.ndarray:
  """Gains for `filtered`."""
  return random.normal(0, spread_db, _KNOTS)


def random_noise(
  random: np.random.Generator,
  count: int,
  rate: int,
  recordings: Sequence[Samples],
  voices: Sequence[Samples],
) -> Samples:
  """A recorded noise, a babble of `voices`, or coloured noise that swells and fades."""
  kind = random.uniform(0 if recordings else _RECORDED, 1)
  if kind < _RECORDED:
    speed = random.uniform(*_NOISE_SPEEDS)
    recording = recordings[int(random.integers(len(recordings)))]
    excerpt = mixing.excerpt(recording, math.ceil(count * speed), "whole", random)
    noise = filtered(excerpt, rate, random_channel(random, _RECORDED_DB), speed)
  elif kind < _RECORDED + _BABBLE and voices:
    talkers = random.integers(len(voices), size=random.integers(*_TALKERS)).tolist()
    babble = np.sum(
      [mixing.excerpt(voices[i], count, "whole", random) for i in talkers], 0
    )
    # Backwards, it holds no word that the transcript lacks.
    noise = filtered(babble[::-1], rate, random_channel(random, _RECORDED_DB))
  else:
    noise = _modulated(random, count, rate) + _modulated(random, count, rate)
  return np.resize(noise, count)


def _modulated(random: np.random.Generator, count: int, rate: int) -> Samples:
  tilt = np.linspace(0, -random.uniform(0, _STEEPEST_TILT_DB), _KNOTS)
  white = random.standard_normal(count, np.float32)
  noise = filtered(white, rate, tilt + random_channel(random, _SYNTHETIC_DB))
  changes = max(int(count / rate * _FASTEST_MODULATION_HZ ** random.random()), 2)
  levels_db = random.normal(0, random.uniform(0, _DEEPEST_MODULATION_DB), changes)
  places = np.linspace(0, changes - 1, len(noise))
  return noise * np.interp(places, range(changes), 10 ** (levels_db / 20))
