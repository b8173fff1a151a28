"""Fills the digital silence that editors and noise gates leave with background noise.

No microphone gives exact zeros, so no model of silence fits them, and they upset means
and noise estimates. The fill is Gaussian noise with the spectrum of the recording's own
pauses: comfort noise, as telephones have. Other samples and times stay as they are.
"""

import zlib

import numpy as np
from jaxtyping import Bool, Float

from jaxsvm.formats.audio import Samples

BLANK = "nothing but digital silence"

STEP = 2.0**-15  # Of 16-bit audio.
_BLOCK_SECONDS = 0.005
# How far silence may waver, in steps, and for how many blocks: one value for about an
# analysis window, or the dither that editors add to it for a quarter of a second.
_KINDS = ((0.5, 4), (2.5, 50))
_FRAME_SECONDS = 0.032
_MOST_FRAMES = 2048
_QUIET_PERCENTILE = 10
_QUIET_RANGE_DB = 3.0
# A median over this band removes tones and harmonics, which are not background.
_MEDIAN_HERTZ = 400
_LONGEST_NOISE = 2**18  # Samples. It repeats after that.


def is_blank(samples: Samples) -> bool:
  """Whether a recording holds nothing but digital silence."""
  return bool(np.ptp(samples) <= _KINDS[-1][0] * STEP)


def find(samples: Samples, rate: int) -> Bool[np.ndarray, " sample"]:
  """Which samples are digital silence."""
  size = round(_BLOCK_SECONDS * rate)
  silent = np.zeros(len(samples), bool)
  ranges = np.ptp(samples[: len(samples) // size * size].reshape(-1, size), axis=1)
  for steps, fewest in _KINDS if len(ranges) and ranges.min() < 3 * STEP else ():
    flat = ranges <= steps * STEP
    runs = np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2)
    for start, end in runs[np.diff(runs)[:, 0] >= fewest] * size:
      before = samples[max(start - size, 0) : start][::-1] - samples[start]
      after = samples[end : end + size] - samples[end - 1]
      more = [np.cumprod(np.abs(x) <= steps * STEP).sum() for x in (before, after)]
      silent[start - more[0] : end + more[1]] = True
  return silent


def _background(
  samples: Samples, silent: Bool[np.ndarray, " sample"], rate: int
) -> tuple[Float[np.ndarray, " bin"], float]:
  """The power spectrum and the mean of the quiet frames that hold no silence."""
  size = 2 * round(_FRAME_SECONDS * rate / 2)
  starts = np.arange(0, len(samples) - size + 1, size // 4)
  starts = starts[
    ~(silent[starts] | silent[starts + size // 2] | silent[starts + size - 1])
  ]
  if not len(starts):
    return np.full(2, STEP**2), 0.0
  starts = starts[:: len(starts) // _MOST_FRAMES + 1]
  frames = samples[starts[:, None] + np.arange(size)]
  means, window = frames.mean(axis=1), np.hanning(size)
  spectra = np.fft.rfft((frames - means[:, None]) * window)
  powers = np.abs(spectra) ** 2 / (window @ window) + STEP**2 / 12
  levels = 10 * np.log10(powers[:, : round(4000 * size / rate)]).mean(axis=1)
  quiet = levels <= np.percentile(levels, _QUIET_PERCENTILE) + _QUIET_RANGE_DB
  usual = np.quantile(powers, 0.25, axis=0) / -np.log(0.75)
  spectrum = np.minimum(powers[quiet].mean(axis=0), usual)
  width = round(_MEDIAN_HERTZ * size / rate) | 1
  padded = np.pad(spectrum, width // 2, mode="edge")
  spectrum = np.median(np.lib.stride_tricks.sliding_window_view(padded, width), axis=1)
  return spectrum, float(means[quiet].mean())


def fill(samples: Samples, rate: int) -> tuple[Samples, tuple[float, float]]:
  """The recording with noise for digital silence, and its seconds at each end.

  The same samples always get the same noise. The cost is linear in their number.
  """
  silent = find(samples, rate)
  if not (count := int(silent.sum())):
    return samples, (0.0, 0.0)
  spectrum, offset = _background(samples, silent, rate)
  size = min(1 << count.bit_length(), _LONGEST_NOISE)
  random = np.random.default_rng(zlib.crc32(spectrum.astype(np.float32).tobytes()))
  places = np.linspace(0, len(spectrum) - 1, size // 2 + 1)
  gains = np.sqrt(np.interp(places, np.arange(len(spectrum)), spectrum))
  noise = np.fft.irfft(np.fft.rfft(random.standard_normal(size)) * gains) + offset
  filled = samples.copy()
  filled[silent] = np.resize(noise.astype(samples.dtype), count)
  return filled, (int(silent.argmin()) / rate, int(silent[::-1].argmin()) / rate)
