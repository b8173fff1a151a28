"""Opens a recording of any format as a source of sample blocks, whole or refused.

libsndfile reads most formats. Those of phones, browsers and cameras go to PyAV,
which is given an open stream and the name of one demuxer. It sees no file name and may
use no protocol, so a playlist cannot make it open another file or an address.
"""

import contextlib
import importlib.util
import io
import itertools
import os
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import audio_repairs, files
from jaxsvm.formats.files import StrPath

Block = Float[np.ndarray, "sample channel"]

RAW_ENDINGS = frozenset({".raw", ".pcm", ".sln", ".s16", ".sw"})
RAW_REMEDY = "use jaxsvm convert --raw_rate=HERTZ"

_HEADER_BYTES = 1024
_BLOCK_VALUES = 2**20
# Programs that write WAV to a pipe put a size of about 2 or 4 GiB in the header.
_UNKNOWN_SIZE = 0x7F000000
_UNKNOWN_FRAMES = 2**62
_WORTH_KEEPING = 2**18  # Samples, or bytes.
_MOST_SEARCHED = 2**16
_MAGIC = re.compile(
  rb"RIF[FX]|RF64|riff|FORM|fLaC|OggS|NIST_1A|\.snd|caff|ID3[\2-\4]"
  rb"|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"
)
# libsndfile reads what is left of a cut file, and says so only in its log.
_CUT = (
  r"(?:data|SSND|BODY|riff|Data Size) *: (?P<said>\d+) \(should be (?P<held>\d+)\)",
  r"frame count (?P<held>\d+) does not match value from 'ds64' chunk of (?P<said>\d+)",
)
PYAV_ENDINGS = frozenset(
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
# Formats that libsndfile reads too, but not with every codec.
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


class Source(NamedTuple):
  """A recording. `blocks(first, count)` yields those samples, or as many as exist."""

  rate: int
  frames: int
  channels: int
  blocks: Callable[[int, int], Iterator[Block]]
  is_estimate: bool = False  # Whether `frames` may be too high.


class _Sequential(soundfile.SoundFile):
  """soundfile seeks after each read, which garbles MP3 and fails in piped FLAC."""

  def seekable(self) -> bool:
    return False

  def blocks_from(self, first: int, count: int) -> Iterator[Block]:
    if first:
      self.seek(first)
    while count > 0:
      wanted = min(count, max(_BLOCK_VALUES // self.channels, 1))
      if not len(block := self.read(wanted, dtype="float32", always_2d=True)):
        return
      count -= len(block)
      yield block


# What was last decoded or mended, since a recording's segments come one after another.
_last: dict[tuple[int, ...], bytes | Source] = {}
# Large files without a joint, so that each is searched once for all its segments.
_searched: set[tuple[int, ...]] = set()


def has_audio_header(header: bytes) -> bool:
  """Whether a file that starts so is in one of the usual audio formats."""
  return bool(_MAGIC.match(header) or _demuxer(header))


@contextlib.contextmanager
def open_sound(name: StrPath, stream: IO[bytes] | None = None) -> Iterator[Source]:
  """Opens a file, or a seekable stream that came from it, whatever its format.

  Any `InputError` from within the context gets the file's name.
  """
  with contextlib.ExitStack() as stack, naming(name):
    stream = stream or stack.enter_context(files.open_input(name))
    stream.seek(0)
    if not (header := stream.read(_HEADER_BYTES)):
      raise InputError("the file is empty")
    if header.startswith(b"NIST_1A") and b"shorten" in header:
      raise InputError("shorten-compressed SPHERE; unpack it with sph2pipe")
    if files.ending(name) in RAW_ENDINGS and not header.startswith((b"RIFF", b"NIST")):
      raise InputError(f"has no header; {RAW_REMEDY}")
    try:
      yield _source(stream, header, stack)
    except soundfile.LibsndfileError as error:
      cause = error.error_string.rstrip(".")
      remedy = (
        "" if has_audio_header(header) else f"; if it has no header, {RAW_REMEDY}"
      )
      raise InputError(f"not audio, or damaged ({cause}){remedy}") from error


def _source(stream: IO[bytes], header: bytes, stack: contextlib.ExitStack) -> Source:
  """Returns a source that reads through libsndfile as it goes, if that can be."""
  key = _identity(stream)
  prepared = _last.get(key) or _prepared(stream, header)
  if not isinstance(prepared, Source):
    sound = _opened(io.BytesIO(prepared) if prepared else stream, stack)
    if sound and 0 < sound.frames < _UNKNOWN_FRAMES:
      _check_whole(sound, header)
      _remember(key, prepared)
      sizes = sound.samplerate, sound.frames, sound.channels
      return Source(*sizes, sound.blocks_from, sound.subtype.startswith("MPEG"))
    prepared = _of_unknown_length(sound, stream, header)
  _remember(key, prepared)
  return prepared


def _identity(stream: IO[bytes]) -> tuple[int, ...]:
  if isinstance(stream, io.BytesIO):
    return ()
  x = os.fstat(stream.fileno())
  return x.st_dev, x.st_ino, x.st_size, x.st_mtime_ns, x.st_ctime_ns


def _remember(key: tuple[int, ...], prepared: bytes | Source | None) -> None:
  _last.clear()
  size = prepared.frames if isinstance(prepared, Source) else len(prepared or b"")
  if key and prepared and size > _WORTH_KEEPING:
    _last[key] = prepared


def _joints(stream: IO[bytes], first: int) -> list[int]:
  if (key := _identity(stream)) in _searched:
    return []
  joints = audio_repairs.joints(stream, first)
  if key and not joints and stream.seek(0, os.SEEK_END) > _WORTH_KEEPING:
    if len(_searched) >= _MOST_SEARCHED:
      _searched.clear()
    _searched.add(key)
  return joints


def _is_cut(held: int, said: int) -> bool:
  is_placeholder = _UNKNOWN_SIZE <= said <= 2**32 or said >= _UNKNOWN_FRAMES
  return held + 8 < said and not is_placeholder


def _check_size(stream: IO[bytes]) -> None:
  said, held = audio_repairs.stated_size(stream), stream.seek(0, os.SEEK_END)
  if _is_cut(held, said):
    raise InputError(f"truncated: holds {held:,} of at least {said:,} bytes")


def _check_held(held: int, said: int) -> None:
  if _is_cut(held, said):
    raise InputError(f"truncated: holds {held / said:.0%} of what it should")


def _prepared(stream: IO[bytes], header: bytes) -> bytes | Source | None:
  """The samples, or content that libsndfile reads in full; None if the file is so."""

  def content() -> bytes:
    stream.seek(0)
    return files.read_bounded(stream)

  first = audio_repairs.after_id3(header)
  if joints := _joints(stream, first):
    whole, spans = content(), itertools.pairwise([0, *joints, None])
    return _joined([whole[i:j] for i, j in spans])
  _check_size(stream)
  stream.seek(first)
  start = stream.read(16)
  if kind := _demuxer(start):
    return _in_memory(*_decode_with_pyav(stream, kind))
  if header.startswith(b"RIFF") and (data := audio_repairs.wav_data(stream)):
    parts = audio_repairs.wav_parts(content(), *data)
  elif header.startswith(b"OggS"):
    parts = audio_repairs.ogg_parts(content())
    if audio_repairs.is_cut_ogg(parts[-1]):
      raise InputError("truncated: its last page is unfinished")
  elif header.startswith(b"RF64") and not any(header[28:36]):  # It was given no size.
    parts = [b"RIFF" + content()[4:]]
  elif header.startswith((b"ID3", b"\xff")) and not start.startswith(b"fLaC"):
    parts = [audio_repairs.counted_mp3(content())]
  else:
    return None
  return parts[0] if len(parts) == 1 else _joined(parts)


def _opened(stream: IO[bytes], stack: contextlib.ExitStack) -> _Sequential | None:
  """libsndfile's view of a file; None if PyAV may know a codec that it does not."""
  stream.seek(0)
  header = stream.read(16)
  stream.seek(0)
  source: IO[bytes] | int = stream
  if not isinstance(stream, io.BytesIO):  # A descriptor is faster, and gets closed.
    os.lseek(stream.fileno(), 0, os.SEEK_SET)
    source = os.dup(stream.fileno())
  try:
    return stack.enter_context(_Sequential(source))
  except soundfile.LibsndfileError:
    if _demuxer(header, shared=True) and importlib.util.find_spec("av"):
      return None
    raise


def _check_whole(sound: soundfile.SoundFile, header: bytes) -> None:
  log = sound.extra_info
  for sizes in filter(None, (re.search(pattern, log) for pattern in _CUT)):
    _check_held(int(sizes["held"]), int(sizes["said"]))
  count = re.search(rb"sample_count -i (\d+)", header)
  claimed = int(count[1]) if count and sound.format == "NIST" else 0
  # Some SPHERE writers count the samples of all channels together.
  if sound.frames < claimed != sound.frames * sound.channels:
    raise InputError(f"truncated: holds {sound.frames} of {claimed} samples")


def _all_of(sound: _Sequential) -> Block:
  blocks = [np.zeros((0, sound.channels), np.float32)]
  blocks += sound.blocks_from(0, limits.MAX_AUDIO_SAMPLES // sound.channels + 1)
  check_limit(sum(x.size for x in blocks), limits.MAX_AUDIO_SAMPLES, "samples")
  return np.concatenate(blocks)


def _of_unknown_length(
  sound: _Sequential | None, stream: IO[bytes], header: bytes
) -> Source:
  if sound and sound.frames:
    return _in_memory(_all_of(sound), sound.samplerate)
  kind = _demuxer(header, shared=True)
  if not kind or (sound and len(header) < _HEADER_BYTES):
    raise InputError("holds no samples")
  return _in_memory(*_decode_with_pyav(stream, kind))


def _decoded(part: bytes) -> tuple[Block, int]:
  """The samples and rate of one of the files that were joined."""
  stream, header = io.BytesIO(part), part[:_HEADER_BYTES]
  _check_size(stream)
  if not _demuxer(header):
    with contextlib.ExitStack() as stack:
      if (sound := _opened(stream, stack)) is not None:
        _check_whole(sound, header)
        samples = _all_of(sound)
        if sound.format == "FLAC":
          _check_held(len(samples), sound.frames)
        return samples, sound.samplerate
  kind = _demuxer(header) or _demuxer(header, shared=True)
  assert kind
  return _decode_with_pyav(stream, kind)


def _joined(parts: list[bytes]) -> Source:
  blocks, forms, size = [], set(), 0
  for samples, rate in map(_decoded, parts):
    blocks.append(samples)
    forms.add((rate, samples.shape[1]))
    size += samples.size
    check_limit(size, limits.MAX_AUDIO_SAMPLES, "samples")
  if len(forms) > 1:
    raise InputError("joins recordings of different sample rates or channels")
  return _in_memory(np.concatenate(blocks), forms.pop()[0])


def _in_memory(samples: Block, rate: int) -> Source:
  def blocks(first: int, count: int) -> Iterator[Block]:
    yield samples[first : first + count]

  return Source(rate, len(samples), samples.shape[1], blocks)


def _demuxer(header: bytes, shared: bool = False) -> str | None:
  """FFmpeg's name for the format of a file that starts so, if it is one for PyAV."""
  table = _SHARED_DEMUXERS if shared else _DEMUXERS
  return next((x for x, y in table.items() if re.match(y, header, re.DOTALL)), None)


def _decode_with_pyav(stream: IO[bytes], kind: str) -> tuple[Block, int]:
  """Decodes all of the first audio track, in the format that `_demuxer` names."""
  try:
    import av
  except ImportError as error:
    raise InputError('this format needs PyAV; pip install "jaxsvm[media]"') from error
  options = {"protocol_whitelist": "none", "format_whitelist": kind}
  settings: dict[str, Any] = {"container_options": options}
  if int(av.__version__.partition(".")[0]) < 19:  # Those fail on tags not in UTF-8.
    settings["metadata_errors"] = "ignore"
  stream.seek(0)
  try:
    with av.open(_Unnamed(stream), "r", kind, **settings) as container:
      if not container.streams.audio:
        raise InputError("has no audio track")
      frames = container.decode(container.streams.audio[0])
      blocks, rate, origin = _gather(_as_floats(av, frames))
      lead = max(round(_seconds_late(container, origin) * rate), 0)
      stated = None if kind in _UNTIMED else _stated_seconds(container)
  except InputError:
    raise
  except (av.FFmpegError, ValueError, OverflowError) as error:
    cause = getattr(error, "strerror", None) or error
    raise InputError(f"truncated or damaged ({cause})") from error
  seconds = sum(map(len, blocks)) / rate
  if stated and seconds < stated - _SLACK_SECONDS:
    raise InputError(f"truncated: holds {seconds:.2f} of {stated:.2f} s")
  channels = blocks[0].shape[1]
  check_limit((lead + seconds * rate) * channels, limits.MAX_AUDIO_SAMPLES, "samples")
  return np.concatenate([np.zeros((lead, channels), np.float32), *blocks]), rate


def _seconds_late(container: Any, origin: float | None) -> float:
  """How long after any picture the sound starts, at `origin`."""
  tracks = [x for x in container.streams.video if x.start_time is not None]
  starts = [float(x.start_time * x.time_base) for x in tracks]
  return origin - min(starts) if starts and origin is not None else 0.0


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


def _gather(frames: Iterator[Any]) -> tuple[list[np.ndarray], int, float | None]:
  """Blocks of samples with zeros where the sender paused, their rate and start time."""
  blocks, count, rate, origin = [], 0, 0, None
  for frame in frames:
    rate, block = frame.rate, frame.to_ndarray().T
    origin = frame.time if origin is None else origin
    gap = 0 if frame.time is None else round((frame.time - origin) * rate) - count
    gap *= gap > _SLACK_SECONDS * rate
    count += gap + len(block)
    remedy = "save it as FLAC and list its segments"
    check_limit(count * block.shape[1], limits.MAX_AUDIO_SAMPLES, "samples", remedy)
    blocks += [np.zeros((gap, block.shape[1]), np.float32)] * (gap > 0) + [block]
  if not count:
    raise InputError("holds no samples")
  return blocks, rate, origin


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
