"""Recordings from phones, browsers and cameras, through PyAV's build of FFmpeg.

FFmpeg is given an open stream and the name of one demuxer. It sees no file name and may
use no protocol, so a playlist cannot make it open another file or an address.
"""

import importlib.util
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath

ENDINGS = frozenset(
  {".m4a", ".m4b", ".mp4", ".mov", ".3gp", ".3ga", ".aac", ".amr", ".awb"}
  | {".webm", ".weba", ".mkv", ".mka", ".wma", ".avi"}
)
# How the files of each demuxer start.
_DEMUXERS = {
  "mov": rb".{4}(ftyp|moov|mdat|wide|free)",
  "matroska": rb"\x1a\x45\xdf\xa3",
  "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
  "amr": rb"#!AMR",
  "asf": rb"\x30\x26\xb2\x75",
  "avi": rb"RIFF.{4}AVI ",
}
# These libsndfile reads, but not with every codec.
_SHARED_DEMUXERS = {
  "caf": rb"caff",
  "ogg": rb"OggS",
  "wav": rb"(RIFF|RF64).{4}WAVE",
  "w64": rb"riff",
  "aiff": rb"FORM.{4}AIF",
}
# These have no stated length: FFmpeg's is a guess from the bit rate.
_UNTIMED = ("aac", "amr", "asf", "ogg")
# Codecs pad and trim their ends by less than this many seconds.
_SLACK_SECONDS = 0.25


def demuxer(header: bytes, shared: bool = False) -> str | None:
  """FFmpeg's name for the format of a file that starts so, if it is one for PyAV."""
  table = _SHARED_DEMUXERS if shared else _DEMUXERS
  return next((x for x, y in table.items() if re.match(y, header, re.DOTALL)), None)


def is_installed() -> bool:
  return importlib.util.find_spec("av") is not None


def decode(
  stream: IO[bytes], kind: str, name: StrPath
) -> tuple[Float[np.ndarray, "sample channel"], int]:
  """All of the first audio track, and its rate. The format `kind` is from `demuxer`."""
  try:
    import av
  except ImportError as error:
    raise InputError(
      f'{name}: this format needs PyAV; pip install "jaxsvm[media]"'
    ) from error
  options = {"protocol_whitelist": "none", "format_whitelist": kind}
  stream.seek(0)
  try:
    with av.open(
      _Unnamed(stream), "r", kind, container_options=options, metadata_errors="ignore"
    ) as container:
      if not container.streams.audio:
        raise InputError(f"{name}: has no audio track")
      frames = container.decode(container.streams.audio[0])
      blocks, rate = _gather(_as_floats(av, frames), name)
      stated = None if kind in _UNTIMED else _stated_seconds(container)
  except InputError:
    raise
  except (av.FFmpegError, ValueError, OverflowError) as error:
    cause = getattr(error, "strerror", None) or error
    raise InputError(f"{name}: truncated or damaged ({cause})") from error
  seconds = sum(map(len, blocks)) / rate
  if stated and seconds < stated - _SLACK_SECONDS:
    raise InputError(f"{name}: truncated: holds {seconds:.2f} of {stated:.2f} s")
  return np.concatenate(blocks), rate


class _Unnamed:
  """A stream without its name, on which a seek to an impossible place only fails."""

  def __init__(self, stream: IO[bytes]) -> None:
    self.read, self.tell, self._stream = stream.read, stream.tell, stream

  def seek(self, offset: int, whence: int = 0) -> int:
    try:
      return self._stream.seek(offset, whence)
    except (OSError, ValueError, OverflowError):
      return -1


def _as_floats(av: Any, frames: Iterator[Any]) -> Iterator[Any]:
  """The frames as planar floats, at the rate and in the channels of the first."""
  form, converter, target = None, None, None
  for frame in frames:
    target = target or (frame.layout, frame.rate)
    if form != (form := (frame.format.name, frame.layout.name, frame.rate)):
      yield from converter.resample(None) if converter else ()
      converter = av.AudioResampler("fltp", *target)
    assert converter
    yield from converter.resample(frame)
  yield from converter.resample(None) if converter else ()


def _gather(frames: Iterator[Any], name: StrPath) -> tuple[list[np.ndarray], int]:
  """Blocks of samples, with zeros where the sender paused, so that times stay true."""
  blocks, count, rate, origin = [], 0, 0, None
  for frame in frames:
    rate, block = frame.rate, frame.to_ndarray().T
    origin = frame.time if origin is None else origin
    gap = 0 if frame.time is None else round((frame.time - origin) * rate) - count
    gap *= gap > _SLACK_SECONDS * rate
    count += gap + len(block)
    if count * block.shape[1] > limits.MAX_AUDIO_SAMPLES:
      raise InputError(
        f"{name}: over the limit of {limits.MAX_AUDIO_SAMPLES:,} samples for this "
        "format; save it as FLAC and list its segments"
      )
    blocks += [np.zeros((gap, block.shape[1]), np.float32)] * (gap > 0) + [block]
  if not count:
    raise InputError(f"{name}: holds no samples")
  return blocks, rate


def _stated_seconds(container: Any) -> float | None:
  """The track's length as the header gives it. Browsers give none."""
  track = container.streams.audio[0]
  if track.duration and track.time_base:
    return float(track.duration * track.time_base)
  start = float((track.start_time or 0) * (track.time_base or 0))
  tag = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", track.metadata.get("DURATION", ""))
  if tag:
    return 3600 * float(tag[1]) + 60 * float(tag[2]) + float(tag[3]) - start
  if container.duration and len(container.streams) == 1:
    return container.duration / 1e6 - start
  return None
