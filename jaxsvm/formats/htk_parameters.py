"""HTK parameter files (a 12-byte header, then one vector a frame) and their kinds.

See "Storage of Parameter Files" and "Parameter Kind Conversions" in Young et al., "The
HTK Book".
"""

import os
import struct
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError, naming
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath

TICKS_PER_SECOND = 10**7

_BASE_KINDS = (
  *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
  *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
_INTEGER_KINDS = ("WAVEFORM", "IREFC", "DISCRETE")
_BASE_MASK = 0o77
_QUALIFIERS = {letter: 0o100 << bit for bit, letter in enumerate("ENDACZK0VT")}
_COMPRESSED, _CHECKSUMMED = _QUALIFIERS["C"], _QUALIFIERS["K"]
_HEADER_BYTES = 12
_MOST_DIMENSIONS = (2**15 - 1) // 4  # The header has an int16 for a frame's bytes.
# A compressed file's float32 scale and offset count as four of its int16 frames.
_SCALE_FRAMES = 4
_INT16_RANGE = 2**15 - 1
_CHECKSUM_MODULUS = 36897


# The seconds between frames that are assumed where nothing states them.
USUAL_PERIOD = 0.01


class Parameters(NamedTuple):
  """The content of a parameter file."""

  features: Float[np.ndarray, "time dim"]
  period: float | None = None  # Seconds between frames, if the file says.
  kind: str = "USER"  # Such as "MFCC_D_A_0", without the storage marks _C and _K.


class Target(NamedTuple):
  """A kind, such as "MFCC_0_D_A", and the regression windows of its deltas."""

  kind: str
  delta_window: int = 2
  acceleration_window: int = 2

  def is_valid(self) -> bool:
    """Whether the kind is HTK's and the windows are in range."""
    windows = self.delta_window, self.acceleration_window
    return bool(kind_parts(self.kind)) and all(
      x in range(1, 101) and type(x) is int for x in windows
    )


class _Header(NamedTuple):
  frames: int
  ticks: int
  frame_bytes: int
  code: int
  byte_order: str

  @property
  def file_bytes(self) -> int:
    checksum = 2 if self.code & _CHECKSUMMED else 0
    return _HEADER_BYTES + self.frames * self.frame_bytes + checksum


def kind_code(kind: str) -> int:
  """The header's number for a parameter kind: 8966 for "MFCC_D_A_0"."""
  base, *letters = kind.upper().split("_")
  if base not in _BASE_KINDS or not set(letters) <= set(_QUALIFIERS):
    raise InputError(f"{kind!r} is not an HTK parameter kind")
  return _BASE_KINDS.index(base) + sum(_QUALIFIERS[letter] for letter in set(letters))


def kind_name(code: int) -> str:
  """The parameter kind that a header's number stands for: "MFCC_D_A_0" for 8966."""
  letters = [letter for letter, bit in _QUALIFIERS.items() if code & bit]
  return "_".join([_BASE_KINDS[code & _BASE_MASK], *letters])


def _headers(content: bytes) -> list[_Header]:
  """The plausible interpretations of a header: big-endian, then NATURALWRITEORDER's."""
  if len(content) < _HEADER_BYTES:
    return []
  interpretations = (
    _Header._make((*struct.unpack_from(f"{o}iihH", content), o)) for o in "><"
  )
  return [
    header
    for header in interpretations
    if min(header.frames, header.ticks) >= 0
    and header.frame_bytes > 0
    and header.code & _BASE_MASK < len(_BASE_KINDS)
  ]


def is_parameter_file(path: StrPath) -> bool:
  """Whether a file starts with a header of features that agrees with its size."""
  try:
    headers = _headers(files.read_start(path, _HEADER_BYTES))
  except InputError:
    return False
  return any(
    h.file_bytes == os.path.getsize(path) and h.code & _BASE_MASK for h in headers
  )


def read_parameters(path: StrPath) -> Parameters:
  """Reads a parameter file, which may be gzip."""
  with naming(path):
    return parse_parameters(files.read_bytes(path))


def parse_parameters(content: bytes) -> Parameters:
  """Reads float32 features, plain or compressed, verifying any checksum."""
  headers = _headers(content)
  if not headers:
    raise InputError("not an HTK parameter file")
  header = next((h for h in headers if h.file_bytes == len(content)), None)
  if header is None:
    raise InputError(
      f"truncated or not an HTK parameter file: its header implies "
      f"{headers[0].file_bytes:,} bytes, and it has {len(content):,}"
    )
  kind = kind_name(header.code & ~(_COMPRESSED | _CHECKSUMMED))
  if kind.startswith(_INTEGER_KINDS) or header.code & _QUALIFIERS["V"]:
    raise InputError(f"holds {kind}, not continuous features")
  compressed = header.code & _COMPRESSED
  if header.frame_bytes % (2 if compressed else 4):
    raise InputError(f"damaged header: {header.frame_bytes} bytes a frame")
  body = content[_HEADER_BYTES:]
  if header.code & _CHECKSUMMED:
    body, (stated,) = body[:-2], struct.unpack(f"{header.byte_order}H", body[-2:])
    if stated != _checksum(body, header.byte_order):
      raise InputError("damaged: the checksum does not match")
  if compressed:
    features = _expand(body, header)
  else:
    features = np.frombuffer(body, f"{header.byte_order}f4").astype(np.float32)
    features = features.reshape(header.frames, header.frame_bytes // 4)
  return Parameters(features, header.ticks / TICKS_PER_SECOND, kind)


def _checksum(body: bytes, byte_order: str = ">") -> int:
  """The 16-bit words, read as the digits of one number, modulo 36897."""
  words = np.frombuffer(body, f"{byte_order}u2").astype(">u2")
  return int.from_bytes(words.tobytes(), "big") % _CHECKSUM_MODULUS


def _expand(body: bytes, header: _Header) -> np.ndarray:
  if header.frames < _SCALE_FRAMES:
    raise InputError("damaged: compressed, but without a scale and offset")
  order, dim = header.byte_order, header.frame_bytes // 2
  scale, offset = np.frombuffer(body, f"{order}f4", 2 * dim).reshape(2, dim)
  integers = np.frombuffer(body, f"{order}i2").reshape(-1, dim)[_SCALE_FRAMES:]
  with np.errstate(all="ignore"):
    return ((integers + offset) / scale).astype(np.float32)


def _compress(features: np.ndarray) -> bytes:
  low, high = features.min(axis=0), features.max(axis=0)
  scale = (2 * _INT16_RANGE / np.where(high > low, high - low, 1)).astype(np.float32)
  offset = ((high + low) / 2 * scale).astype(np.float32)
  integers = np.clip(np.round(features * scale - offset), -_INT16_RANGE, _INT16_RANGE)
  scaling = np.stack([scale, offset]).astype(">f4")
  return scaling.tobytes() + integers.astype(">i2").tobytes()


def write_parameters(
  path: StrPath,
  features: Float[np.ndarray, "time dim"],
  period: float | None = None,
  kind: str = "USER",
) -> None:
  """Writes big-endian features; `_C` in `kind` compresses and `_K` adds a checksum."""
  features, code = np.asarray(features, np.float64), kind_code(kind)
  if features.ndim != 2 or not features.size or features.shape[1] > _MOST_DIMENSIONS:
    raise InputError(f"{path}: HTK cannot hold features of shape {features.shape}")
  frames, dim = features.shape
  if code & _COMPRESSED:
    frames, frame_bytes, body = frames + _SCALE_FRAMES, 2 * dim, _compress(features)
  else:
    frame_bytes, body = 4 * dim, features.astype(">f4").tobytes()
  ticks = round((USUAL_PERIOD if period is None else period) * TICKS_PER_SECOND)
  with files.atomic_write(path) as stream:
    stream.write(struct.pack(">iihH", frames, ticks, frame_bytes, code) + body)
    if code & _CHECKSUMMED:
      stream.write(struct.pack(">H", _checksum(body)))


def kind_parts(kind: str) -> tuple[str, set[str]]:
  """A kind's base, and the letters of its qualifiers but those for storage."""
  kind_code(kind)  # Refuses an unknown one.
  base, *letters = kind.upper().split("_")
  return base, set(letters) - {"C", "K"}


def kind_blocks(kind: str) -> int:
  """How many blocks of columns a frame has: the statics, and each order of deltas."""
  return 1 + len(kind_parts(kind)[1] & set("DAT"))


def with_deltas_to_fill(source: Parameters, dimension: int) -> Target | None:
  """The source's kind with as many orders of deltas as make up `dimension`, if any."""
  base, letters = kind_parts(source.kind)
  count, rest = divmod(dimension * kind_blocks(source.kind), source.features.shape[1])
  if rest or base == "USER" or not 1 <= count <= 4:
    return None
  return Target("_".join([base, *(letters - set("DAT")), *"DAT"[: count - 1]]))


def convert_kind(source: Parameters, target: Target) -> Float[np.ndarray, "time dim"]:
  """Drops c0, energy or deltas, removes the static mean for `_Z`, and adds deltas.

  Raises:
    InputError: The source lacks something that the target has, or has lost its mean.
  """
  from jaxsvm.frontend import add_deltas  # Imports JAX, which most conversions spare.

  (base, have), (new_base, want) = kind_parts(source.kind), kind_parts(target.kind)
  if (base, have) == (new_base, want):
    return source.features
  (frames, columns), blocks = source.features.shape, kind_blocks(source.kind)
  extras = [letter for letter in "0E" if letter in have]
  size = columns // blocks - len(extras)
  lacking = (want - have - set("DATZN")) | (have - want) & {"Z"} | have & {"N"}
  if base != new_base or lacking or columns % blocks or size < 1:
    raise InputError(f"holds {source.kind}, which cannot be made into {target.kind}")
  kept = [*range(size), *(size + i for i, x in enumerate(extras) if x in want)]
  stacked = source.features.reshape(frames, blocks, -1)[:, :, kept]
  if "Z" in want - have:
    spectral = stacked[:, 0, : size + ("0" in want)]
    spectral -= spectral.mean(axis=0)
  windows = target.delta_window, target.acceleration_window
  features = stacked[:, : kind_blocks(target.kind)].reshape(frames, -1)
  if (more := kind_blocks(target.kind) - blocks) > 0:
    last = stacked[:, -1]
    added = add_deltas(last, frames, more, windows[blocks > 1], windows[1])
    features = np.c_[features, added[:, len(kept) :]]
  return np.delete(features, len(kept) - 1, axis=1) if "N" in want else features
