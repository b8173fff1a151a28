"""Finds where audio files truly start and end, and mends the sizes that they state.

libsndfile reads no further than a header says, and takes what is left of a cut file for
the whole. A program that writes to a pipe, or is killed, cannot go back to fill in the
sizes, and a file that was made by joining others gives only the size of the first.
"""

import itertools
import os
import re
import struct
from typing import IO

from jaxsvm.errors import InputError

_CHUNK_NAME = re.compile(rb"\0?([A-Za-z_][\w ]{3}|ID3.|TAG.)", re.DOTALL)
_MOST_WAV_CHUNKS = 256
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
_STARTS = [
  re.compile(pattern, re.DOTALL)
  for pattern in (
    rb"fLaC[\x00\x80]\x00\x00\x22",
    rb"\.snd\x00\x00.{6}\x00\x00\x00[\x01-\x1b]",
    rb"caff\x00\x01\x00\x00desc",
    rb"RF64.{4}WAVE",
    rb"FORM.{4}AIF[FC]",
    rb"riff\x2e\x91\xcf\x11",
    rb"NIST_1A\n",
    rb"Creative Voice File\x1a",
  )
]
_START_BYTES = 26  # More than any of those takes.
_BLOCK_BYTES = 2**20
_MOST_CHUNKS = 2**16
_VOC_SOUND, _VOC_MORE_SOUND, _VOC_KINDS = (1, 9), 2, range(1, 10)
_VOC_LARGEST_BLOCK = 2**24  # Writers let a larger size wrap round.
# SoX's sizes are too small, which leaves up to this many bytes after the last block.
_VOC_SPARE_BYTES = 9


def wav_data(stream: IO[bytes]) -> tuple[int, int] | None:
  """Where a WAV file's samples start and are said to end, if more follows them."""
  stream.seek(12)
  for _ in range(_MOST_WAV_CHUNKS):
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


def counted_mp3(content: bytes) -> bytes:
  """An MP3 file whose first frame gives the true number of frames.

  Without that Xing frame, libsndfile guesses the length from the first bit rate.
  """
  frames = _frames(content)
  if 2 * sum(j - i for i, j in frames) <= max(len(content) - after_id3(content), 0):
    return content
  heads = {(content[i + 1] & 24, content[i + 2] & 12) for i, _ in frames}
  if len(heads) > 1:
    raise InputError("joins recordings of different sample rates")
  first = content[slice(*frames[0])]
  tag = first[_tag_place(first) :][:12].ljust(12, b"\0")
  if tag[:4] in (b"Xing", b"Info"):
    said, held = int.from_bytes(tag[8:]) * (tag[7] & 1), len(frames) - 1
    if said > held + _SPARE_FRAMES:
      raise InputError(f"truncated: holds {held} of {said} frames")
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


def _read(stream: IO[bytes], place: int, size: int) -> bytes:
  stream.seek(place)
  return stream.read(size)


def joints(stream: IO[bytes], first: int) -> list[int]:
  """Where more files of its format start, after the one that starts at `first`.

  FLAC does not state its size, so this reads the whole stream, a block at a time.
  """
  head = _read(stream, first, _START_BYTES)
  if head[4:8] == b"ftyp":
    return _mp4_joints(stream, first)
  if not (pattern := next((x for x in _STARTS if x.match(head)), None)):
    return []
  places = []
  for place in range(first + 1, stream.seek(0, os.SEEK_END), _BLOCK_BYTES):
    matches = pattern.finditer(_read(stream, place, _BLOCK_BYTES + _START_BYTES))
    places += [place + x.start() for x in matches if x.start() < _BLOCK_BYTES]
  return places


def _mp4_joints(stream: IO[bytes], place: int) -> list[int]:
  """Where more MP4 files start. A camera's preview inside a box does not count."""
  places, end = [], stream.seek(0, os.SEEK_END)
  for _ in range(_MOST_CHUNKS):
    head = _read(stream, place, 16)
    if head[4:8] == b"ftyp":
      places.append(place)
    size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
    place += size
    if size < 8 or place >= end:
      break
  return places[1:]


def stated_size(stream: IO[bytes]) -> int:
  """The bytes that an AVI, CAF or VOC file needs at least. For any other, 0."""
  head, end = _read(stream, 0, _START_BYTES), stream.seek(0, os.SEEK_END)
  if head.startswith(b"RIFF") and head[8:12] == b"AVI ":
    return _avi_size(stream)
  if head.startswith(b"caff"):
    return _caf_size(stream, end)
  if head.startswith(b"Creative Voice File") and end < _VOC_LARGEST_BLOCK:
    return _voc_size(stream, int.from_bytes(head[20:22], "little"), end)
  return 0


def _avi_size(stream: IO[bytes]) -> int:
  """The size of an AVI file's RIFF chunks. One written to a pipe states none."""
  place = 0
  for _ in range(_MOST_CHUNKS):
    head = _read(stream, place, 8)
    size = int.from_bytes(head[4:], "little")
    if not head.startswith(b"RIFF") or size == 2**32 - 1:
      break
    place += 8 + size
  return place


def _caf_size(stream: IO[bytes], end: int) -> int:
  """Where a CAF file's samples end. Written to a pipe, they have the size -1."""
  place = 8
  for _ in range(_MOST_CHUNKS):
    head = _read(stream, place, 12)
    place += 12 + max(int.from_bytes(head[4:], signed=True), 0)
    if head.startswith(b"data") or place > end:
      break
  return place


def _voc_size(stream: IO[bytes], place: int, end: int) -> int:
  """Where a VOC file's first block of sound ends, with those that continue it."""
  has_sound = False
  for _ in range(_MOST_CHUNKS):
    if place + _VOC_SPARE_BYTES >= end:
      break
    kind, *size = _read(stream, place, 4)
    if kind not in ((_VOC_MORE_SOUND,) if has_sound else _VOC_KINDS):
      break
    has_sound |= kind in _VOC_SOUND
    place += 4 + int.from_bytes(size, "little")
  return place
