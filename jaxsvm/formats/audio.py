"""Recordings as mono samples. A file's format is found from its content."""

import functools
import io
import math
import os
from typing import IO, NamedTuple

import numpy as np
import scipy  # Its `signal`, which is slow to import, loads on first use.
import soundfile
from absl import logging
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files, sound_files
from jaxsvm.formats.files import StrPath

Samples = Float[np.ndarray, " sample"]

# libsndfile's name for the format that each ending is written in.
FORMATS = {
  ".wav": "WAV",
  ".flac": "FLAC",
  ".ogg": "OGG",
  ".mp3": "MP3",
  ".sph": "NIST",
  ".nist": "NIST",
  ".aif": "AIFF",
  ".aiff": "AIFF",
  ".au": "AU",
  ".caf": "CAF",
  ".w64": "W64",
}
# The endings that need no extra package and no conversion, and then all.
PLAIN_ENDINGS = frozenset(
  {*FORMATS, ".opus", ".oga", ".wv1", ".wv2", ".wave", ".rf64", ".aifc", ".mp2", ".snd"}
)
ENDINGS = PLAIN_ENDINGS | sound_files.PYAV_ENDINGS | sound_files.RAW_ENDINGS
CANCELLING = "its channels cancel, so only one is used"

_FULL_SCALE = 2**15
# Channels cancel if their mean has under this share of the power of unrelated ones'.
_LEAST_MIX_POWER = 0.5
# A segment may end this far past its recording, as in Kaldi's extract-segments.
OVERSHOOT_SECONDS = 0.5
_FILTER_ZERO_CROSSINGS = 32
_FILTER_WINDOW = ("kaiser", 8.0)


class Sound(NamedTuple):
  """Mono samples, their rate in hertz, and anything that the user should be told."""

  samples: Samples
  rate: int
  remark: str | None = None

  def reported(self, name: StrPath) -> tuple[Samples, int]:
    """The samples and their rate, after logging the remark."""
    if self.remark:
      logging.warning("%s: %s", name, self.remark)
    return self.samples, self.rate


def read_audio(
  path: StrPath,
  start: float | None = None,
  end: float | None = None,
  *,
  channel: int | None = None,
) -> tuple[Samples, int]:
  """Returns float32 mono samples in [-1, 1], and their rate in hertz.

  Args:
    path: The recording.
    start: Seconds to skip.
    end: The second at which to stop.
    channel: The channel to keep, from 0. By default they are averaged, unless they
      would cancel.
  """
  return read_sound(path, start, end, channel).reported(path)


def read_sound(
  path: StrPath, start: float | None, end: float | None, channel: int | None
) -> Sound:
  """Reads a recording as `read_audio` does, but leaves any remark to the caller."""
  with files.open_input(path) as file:
    stream = file if file.seekable() else io.BytesIO(files.read_bounded(file))
    return decode_sound(stream, path, start, end, channel)


def decode_sound(
  stream: IO[bytes],
  name: StrPath,
  start: float | None = None,
  end: float | None = None,
  channel: int | None = None,
) -> Sound:
  """Reads a recording from a seekable stream that came from the file `name`."""
  with sound_files.open_sound(name, stream) as source:
    check_rate(source.rate)
    samples, powers = _read_mono(source, *_span(source, start, end), channel)
    if not _cancel(samples, powers):
      return Sound(_within_full_scale(samples), source.rate)
  loudest = int((powers >= 0.9 * powers.max()).argmax())
  return decode_sound(stream, name, start, end, loudest)._replace(remark=CANCELLING)


def _cancel(mixed: Samples, powers: Float[np.ndarray, " channel"]) -> bool:
  """Whether averaging channels of these energies lost much of them."""
  if len(powers) == 1:
    return False
  with np.errstate(all="ignore"):
    energy = mixed.var(dtype=float) * len(mixed) * len(powers)
  return energy < _LEAST_MIX_POWER * powers.mean()


def check_rate(rate: int) -> None:
  if not limits.MIN_SAMPLE_RATE <= rate <= limits.MAX_SAMPLE_RATE:
    raise InputError(
      f"a sample rate of {rate} Hz is outside the limits of "
      f"{limits.MIN_SAMPLE_RATE} to {limits.MAX_SAMPLE_RATE} Hz"
    )


def _span(
  source: sound_files.Source, start: float | None, end: float | None
) -> tuple[int, int]:
  """The first sample to read, and how many."""
  if not source.frames:
    raise InputError("holds no samples")
  seconds = source.frames / source.rate
  start, end = start or 0.0, seconds if end is None else end
  if not (0 <= start < min(end, seconds) and end <= seconds + OVERSHOOT_SECONDS):
    raise InputError(f"lasts {seconds:g} s, so has no part {start:g}-{end:g} s")
  first = round(start * source.rate)
  count = min(round(end * source.rate), source.frames) - first
  remedy = "it is damaged or needs cutting into segments"
  check_limit(count, limits.MAX_AUDIO_SAMPLES, "samples", remedy)
  return first, count


def _read_mono(
  source: sound_files.Source, first: int, count: int, channel: int | None
) -> tuple[Samples, Float[np.ndarray, " channel"]]:
  """The samples, and the energy of each channel that was averaged into them.

  Reads by blocks, so that memory follows the content and not the header's claim.
  """
  if channel is not None and not 0 <= channel < source.channels:
    raise InputError(f"has only {source.channels} channel(s)")
  blocks = [np.zeros(0, np.float32)]
  powers = np.zeros(source.channels if channel is None else 1)
  for block in source.blocks(first, count):
    count -= len(block)
    if len(powers) > 1 and len(block):
      with np.errstate(all="ignore"):
        columns = np.ascontiguousarray(block.T)
        blocks.append(columns.mean(axis=0))
        powers += columns.var(axis=1) * len(block)
    else:
      blocks.append(block[:, channel or 0])
  if count and not source.is_estimate:
    raise InputError(f"truncated: {count:,} samples are missing")
  samples = np.concatenate(blocks)
  return samples, powers if len(samples) else powers[:1]


def _within_full_scale(samples: Samples) -> Samples:
  if not samples.size:
    raise InputError("holds no samples")
  peak = np.abs(samples).max()
  if not np.isfinite(peak):
    raise InputError("has samples that are NaN or infinite")
  return samples / peak if peak > 1 else samples


def read_raw_audio(path: StrPath, rate: int, *, big_endian: bool = False) -> Samples:
  """Reads headerless 16-bit mono samples, recorded at `rate` hertz."""
  with naming(path):
    check_rate(rate)
    content = files.read_bytes(path)
    if len(content) % 2:
      raise InputError("an odd number of bytes, so not 16-bit samples")
    integers = np.frombuffer(content, ">i2" if big_endian else "<i2")
    return _within_full_scale(integers.astype(np.float32) / _FULL_SCALE)


def write_audio(path: StrPath, samples: Samples, rate: int) -> None:
  """Writes 16-bit mono audio in the format that the ending names.

  A signal that exceeds full scale is scaled down as a whole, never clipped or wrapped.
  """
  kind = FORMATS.get(os.path.splitext(path)[1].lower())
  if kind is None:
    raise InputError(f"{path}: an audio file's name ends in {', '.join(FORMATS)}")
  with naming(path):
    scaled = _within_full_scale(np.asarray(samples, np.float64)) * _FULL_SCALE
  integers = np.minimum(np.round(scaled), _FULL_SCALE - 1).astype(np.int16)
  content = io.BytesIO()
  try:
    with soundfile.SoundFile(content, "w", rate, 1, format=kind) as sound:
      # The Vorbis encoder keeps each write on the stack, so they have to be short.
      for first in range(0, len(integers), _FULL_SCALE):
        sound.write(integers[first : first + _FULL_SCALE])
  except soundfile.LibsndfileError as error:
    raise InputError(f"{path}: cannot write: {error.error_string}") from error
  with files.atomic_write(path) as stream:
    stream.write(content.getbuffer())


def resample(samples: Samples, rate: int, new_rate: int) -> Samples:
  """Changes the rate with a polyphase windowed-sinc filter; returns float32."""
  samples = np.asarray(samples, np.float32)
  if rate == new_rate:
    return samples
  with naming("resampling"):
    check_rate(new_rate)
    check_limit(len(samples) * new_rate / rate, limits.MAX_AUDIO_SAMPLES, "samples")
  common = math.gcd(rate, new_rate)
  up, down = new_rate // common, rate // common
  return scipy.signal.resample_poly(samples, up, down, window=_low_pass(max(up, down)))


@functools.lru_cache(maxsize=4)
def _low_pass(factor: int) -> Float[np.ndarray, " tap"]:
  taps = 2 * _FILTER_ZERO_CROSSINGS * factor + 1
  return scipy.signal.firwin(taps, 1 / factor, window=_FILTER_WINDOW).astype(np.float32)
