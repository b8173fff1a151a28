"""Mends the sizes in audio files, since libsndfile reads no further than they say.

A program that writes to a pipe, or is killed, cannot go back to fill them in. A file
that was made by joining others gives only the size of the first.
"""

import itertools
import re
import struct
from typing import IO

from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath

_CHUNK_NAME = re.compile(rb"\0?([A-Za-z_][\w ]{3}|ID3.|TAG.)", re.DOTALL)
_MOST_CHUNKS = 256
# Fewer bytes than this after the samples are padding.
_LEAST_UNCOUNTED = 64
_OGG_FIRST_PAGE = re.compile(rb"OggS\0\x02\0{8}.{4}\0{4}", re.DOTALL)
_OGG_FIRST_PAGE_BYTES = 256
_LAYER_3 = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_KILOBITS = {
  True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
  False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
# Encoders disagree on whether the count includes the frame that holds it.
_SPARE_FRAMES = 2


def wav_data(stream: IO[bytes]) -> tuple[int, int] | None:
  """Where a WAV file's samples start and are said to end, if more follows them."""
  stream.seek(12)
  for _ in range(_MOST_CHUNKS):
    if len(head := stream.read(8)) < 8:
      return None
    name, size = struct.unpack("<4sI", head)
    start = stream.tell()
    stream.seek(start + size + (size % 2 if name != b"data" else 0))
    if name == b"data":
      rest = stream.read(_LEAST_UNCOUNTED)
      is_chunk = _CHUNK_NAME.match(rest) and not rest.startswith(b"RIFF")
      if is_chunk and not size:  # Samples may look like a name, but seldom with a size.
        is_chunk = int.from_bytes(rest[4:8], "little") <= stream.seek(0, 2) - start
      least = _LEAST_UNCOUNTED if size else 1
      return None if is_chunk or len(rest) < least else (start, start + size)
  return None


def wav_parts(content: bytes, start: int, end: int) -> list[bytes]:
  """The files that were joined into this one, or else it with its true size."""
  if content.startswith(b"RIFF", end):
    joints = [x.start() for x in re.finditer(rb"RIFF.{4}WAVE", content, re.DOTALL)]
    return [content[i:j] for i, j in itertools.pairwise([*joints, len(content)])]
  sizes = (struct.pack("<I", len(content) - x) for x in (8, start))
  return [
    b"RIFF" + next(sizes) + content[8 : start - 4] + next(sizes) + content[start:]
  ]


def ogg_parts(content: bytes) -> list[bytes]:
  """The links of a chained Ogg file. Streams that play together stay together."""
  starts = [0, *(x.start() for x in _OGG_FIRST_PAGE.finditer(content))]
  joints = [j for i, j in itertools.pairwise(starts) if j - i > _OGG_FIRST_PAGE_BYTES]
  return [content[i:j] for i, j in itertools.pairwise([0, *joints, len(content)])]


def is_cut_ogg(content: bytes) -> bool:
  """Whether the last page is unfinished. Whole voice notes often lack the end mark."""
  page = content[content.rfind(b"OggS\0") :]
  return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def after_id3(content: bytes, start: int = 0) -> int:
  """The place after an ID3v2 tag at `start`, if there is one."""
  if not content.startswith(b"ID3", start):
    return start
  digits = content[start + 6 : start + 10]
  return start + 10 + sum((x & 127) << 7 * (3 - i) for i, x in enumerate(digits))


def _frame_bytes(head: bytes) -> int:
  """The size of the MPEG layer III frame with this header; 0 if it is not one."""
  if len(head) < 4 or not _LAYER_3.match(head) or head[2] & 12 == 12:
    return 0
  version = head[1] >> 3 & 3
  rate = (44100, 48000, 32000)[head[2] >> 2 & 3] >> {3: 0, 2: 1, 0: 2}[version]
  size = (144_000 if version == 3 else 72_000) * _KILOBITS[version == 3][head[2] >> 4]
  return size and size // rate + (head[2] >> 1 & 1)


def _frames(content: bytes) -> list[tuple[int, int]]:
  """The start and end of each frame. After other bytes, two in a row are needed."""
  frames: list[tuple[int, int]] = []
  place = 0
  while match := _LAYER_3.search(content, after_id3(content, place)):
    start = match.start()
    end = start + _frame_bytes(content[start : start + 4])
    follows = bool(frames) and frames[-1][1] == start
    if start < end <= len(content) and (
      follows or _frame_bytes(content[end : end + 4])
    ):
      frames.append((start, place := end))
    else:
      place = start + 1
  return frames


def _tag_place(head: bytes) -> int:
  """Where a frame's Xing tag would be: after its side information."""
  is_mono = head[3] >> 6 == 3
  return 4 + ((17 if is_mono else 32) if head[1] & 8 else (9 if is_mono else 17))


def counted_mp3(content: bytes, name: StrPath) -> bytes:
  """An MP3 file whose first frame gives the true number of frames.

  Without that Xing frame, libsndfile guesses the length from the first bit rate.
  """
  frames = _frames(content)
  if 2 * sum(j - i for i, j in frames) <= max(len(content) - after_id3(content), 0):
    return content
  heads = {(content[i + 1] & 24, content[i + 2] & 12) for i, _ in frames}
  if len(heads) > 1:
    raise InputError(f"{name}: joins recordings of different sample rates")
  first = content[slice(*frames[0])]
  tag = first[_tag_place(first) :][:12].ljust(12, b"\0")
  if tag[:4] in (b"Xing", b"Info"):
    said, held = int.from_bytes(tag[8:]) * (tag[7] & 1), len(frames) - 1
    if said > held + _SPARE_FRAMES:
      raise InputError(f"{name}: truncated: holds {held} of {said} frames")
    if said >= held - _SPARE_FRAMES:
      return content
    del frames[0]
  elif len({content[i + 2] >> 4 for i, _ in frames}) == 1:
    return content
  head = bytes([255, first[1] | 1, first[2] & 12 | 0x90, first[3]])
  xing = head.ljust(_tag_place(head), b"\0") + struct.pack(
    ">4sII", b"Xing", 1, len(frames)
  )
  return b"".join(
    [xing.ljust(_frame_bytes(head), b"\0"), *(content[i:j] for i, j in frames)]
  )
