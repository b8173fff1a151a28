"""Feature files of NumPy, HTK and Sphinx, and Kaldi's archives of matrices."""

import contextlib
import io
import math
import os
import re
import struct
import tokenize
import warnings
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files, htk_parameters
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import Parameters
from jaxsvm.formats.text import decode, quoted

Matrix = Float[np.ndarray, "time dim"]

ENDINGS = frozenset({".npy", ".htk", ".mfc", ".mfcc", ".fea", ".plp", ".fbk", ".fbank"})
_FRAMES = re.compile(r"\[(\d+):(\d+)\]")
_SPHINX_CEPSTRA = 13

_BINARY_MARK = b"\0B"
_PLAIN_TYPES = {b"FM": "<f4", b"DM": "<f8"}
_UNIFORM_TYPES = {b"CM2": "<u2", b"CM3": "u1"}
# In the form CM, these byte values stand for a column's minimum, quartiles and maximum.
_QUARTILE_CODES = (0, 64, 192, 255)
_LONGEST_KEY = 4096
_RANGE = r"(?:(\d{1,10}):(\d{1,10})|:)"
_ADDRESS = re.compile(rf"(\d{{1,18}})(?:\[{_RANGE}(?:,{_RANGE})?\])?")


def read_features(path: StrPath, address: str | None = None) -> Matrix:
  """Returns finite float32 features with at least one frame.

  Args:
    path: A `.npy` file, an HTK or Sphinx parameter file, or a Kaldi archive.
    address: The matrix's place in the archive, as in `read_matrix`; or the first
      and last frame of any other file, as in `[0:19]`.
  """
  return read_with_kind(path, address).features


def read_with_kind(path: StrPath, address: str | None = None) -> Parameters:
  """Returns what `read_features` does, with an HTK file's kind and period."""
  frames = _FRAMES.fullmatch(address or "")
  if address is not None and not frames:
    stored = Parameters(read_matrix(path, address))
  else:
    stored = _read_whole(path)
  matrix = stored.features
  with naming(path if address is None else f"{path}:{address}"):
    if frames:
      if not int(frames[1]) <= int(frames[2]) < len(matrix):
        raise InputError(f"outside its frames 0 to {len(matrix) - 1}")
      matrix = matrix[int(frames[1]) : int(frames[2]) + 1]
    _check_shape(matrix.shape)
    with np.errstate(all="ignore"):
      matrix = matrix.astype(np.float32, order="C")
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
      raise InputError(f"frame {finite.argmin()} has a NaN or infinite value")
  return stored._replace(features=matrix)


def _check_shape(shape: tuple[int, ...]) -> None:
  if len(shape) != 2:
    raise InputError(f"features have the shape [frames, dimensions], not {shape}")
  if min(shape) < 1:
    raise InputError(f"holds no features: its shape is {shape}")
  check_limit(math.prod(shape), limits.MAX_FEATURE_VALUES, "values")


def _read_whole(path: StrPath) -> Parameters:
  content = files.read_bytes(path)
  with naming(path):
    if files.ending(path) == ".npy":
      return Parameters(_parse_npy(content))
    try:
      return htk_parameters.parse_parameters(content)
    except InputError:
      if (cepstra := _parse_sphinx(content)) is None:
        raise
      return Parameters(cepstra)


def _parse_sphinx(content: bytes) -> np.ndarray | None:
  """The cepstra of a file that holds a count and that many floats, in either order."""
  for order in "<>" if len(content) > 4 else "":
    if len(content) == 4 + 4 * int(np.frombuffer(content, f"{order}i4", 1)[0]):
      values = np.frombuffer(content, f"{order}f4", offset=4)
      if len(values) % _SPHINX_CEPSTRA:
        raise InputError(f"Sphinx cepstra, but not {_SPHINX_CEPSTRA} a frame")
      return values.reshape(-1, _SPHINX_CEPSTRA)
  return None


def _parse_npy(content: bytes) -> np.ndarray:
  """Reads an array. Unlike `np.load`, allocates no more than the file holds."""
  stream, npy = io.BytesIO(content), np.lib.format
  try:
    with warnings.catch_warnings(action="ignore"):
      is_old = npy.read_magic(stream) == (1, 0)
      read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
      shape, by_columns, dtype = read(stream)
  except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
    raise InputError("not a NumPy array file, or damaged") from error
  if dtype.kind not in "fiu":
    raise InputError(f"holds {dtype}, not real numbers")
  _check_shape(shape)
  if len(content) - stream.tell() < math.prod(shape) * dtype.itemsize:
    raise InputError(f"truncated: too short for an array of shape {shape}")
  values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
  return values.reshape(shape, order="F" if by_columns else "C")


def split_location(location: str) -> tuple[str, str | None]:
  """Splits an scp entry such as `a.ark:13[0:9]` into its file and its address there."""
  match = re.search(rf":({_ADDRESS.pattern}|\[\d{{1,10}}:\d{{1,10}}\])$", location)
  return (location[: match.start()], match[1]) if match else (location, None)


def read_matrix(path: StrPath, address: str = "0") -> Matrix:
  """Reads one matrix as float32.

  Args:
    path: The archive.
    address: A byte offset, and optionally inclusive ranges of rows and columns, as in
      `13[0:99,0:12]`.
  """
  place = f"{path}:{address}"
  if not (match := _ADDRESS.fullmatch(address)):
    raise InputError(f"{place}: not an offset in an archive")
  with files.open_input(path) as stream:
    stream.seek(int(match[1]))
    with naming(place):
      matrix = _matrix(stream)
  for axis, (first, last) in enumerate([match.group(2, 3), match.group(4, 5)]):
    if first is not None:
      if not int(first) <= int(last) or int(first) >= matrix.shape[axis]:
        raise InputError(f"{place}: outside a matrix of shape {matrix.shape}")
      matrix = np.split(matrix, [int(first), int(last) + 1], axis)[1]
  return matrix


def read_archive(path: StrPath) -> Iterator[tuple[str, int, Matrix]]:
  """Yields the key, byte offset and matrix of each entry."""
  with files.open_input(path) as stream:
    while key := _token(stream):
      offset = stream.tell()
      with naming(f"{path}:{offset}"):
        matrix = _matrix(stream)
      yield decode(key, path), offset, matrix


def archive_keys(path: StrPath) -> Iterator[tuple[str, int]]:
  """Yields the key and byte offset of each entry, be it a matrix or a recording."""
  with files.open_input(path) as stream:
    while key := _token(stream):
      offset = stream.tell()
      if size := _wave_size(stream):
        stream.seek(offset + size)
      else:
        with naming(f"{path}:{offset}"):
          _matrix(stream)
      yield decode(key, path), offset


def holds_wave(path: StrPath, address: str) -> bool:
  """Whether a recording is at this place in an archive, as wav-copy writes them."""
  if not (address.isdecimal() and os.path.isfile(path)):
    return False
  with contextlib.suppress(InputError), files.open_input(path) as stream:
    stream.seek(int(address))
    return bool(_wave_size(stream))
  return False


def read_wave(path: StrPath, address: str) -> bytes:
  """Returns the WAV file at a place of which `holds_wave` is true."""
  with files.open_input(path) as stream:
    stream.seek(int(address))
    size = min(_wave_size(stream), os.fstat(stream.fileno()).st_size - stream.tell())
    check_limit(size, limits.MAX_FILE_BYTES, "bytes")
    return stream.read(size)


def _wave_size(stream: IO[bytes]) -> int:
  """The bytes of the WAV file that starts here, or 0. The stream stays where it is."""
  header = stream.read(8)
  stream.seek(-len(header), os.SEEK_CUR)
  if not header.startswith((b"RIFF", b"RIFX")):
    return 0
  return 8 + int.from_bytes(header[4:], "big" if header[3:4] == b"X" else "little")


def write_archive(
  path: StrPath, matrices: Iterable[tuple[str, Matrix]], index: StrPath | None = None
) -> None:
  """Writes float32 matrices by key, and their scp file if `index` names one."""
  lines, offset = [], 0
  with files.atomic_write(path) as stream:
    for key, matrix in matrices:
      if key.split() != [key] or np.ndim(matrix) != 2:
        raise InputError(f"{path}: {quoted(key)} needs a matrix and a key of one word")
      offset += stream.write(f"{key} ".encode())
      lines.append(f"{key} {os.path.abspath(path)}:{offset}")
      shape = struct.pack("<bibi", 4, matrix.shape[0], 4, matrix.shape[1])
      offset += stream.write(_BINARY_MARK + b"FM " + shape)
      offset += stream.write(np.asarray(matrix, "<f4").tobytes())
  if index is not None:
    files.write_lines(index, lines)


def _token(stream: IO[bytes]) -> bytes:
  """The next word, with the one space after it consumed; empty at the end."""
  token = b""
  while (byte := stream.read(1)) and not (token and byte.isspace()):
    token += byte.strip()
    if len(token) > _LONGEST_KEY or byte == b"\0":
      raise InputError("not a Kaldi archive, or damaged")
  return token


def _array(stream: IO[bytes], dtype: str, shape: tuple[int, int]) -> np.ndarray:
  count = shape[0] * shape[1]
  if min(shape) < 0 or max(count, *shape) > limits.MAX_FEATURE_VALUES:
    raise InputError(f"damaged, or too large: a matrix of shape {shape}")
  size = count * np.dtype(dtype).itemsize
  if size > os.fstat(stream.fileno()).st_size - stream.tell():
    raise InputError("truncated within a matrix")
  return np.frombuffer(stream.read(size), dtype).reshape(shape)


def _fields(stream: IO[bytes], layout: str) -> tuple:
  content = _array(stream, "u1", (1, struct.calcsize(layout)))
  return struct.unpack(layout, content.tobytes())


def _matrix(stream: IO[bytes]) -> Matrix:
  start = stream.tell()
  is_binary = stream.read(len(_BINARY_MARK)) == _BINARY_MARK
  if not is_binary:
    stream.seek(start)
  with np.errstate(all="ignore"):
    matrix = _binary_matrix(stream) if is_binary else _text_matrix(stream)
    return matrix.astype(np.float32, order="C")


def _binary_matrix(stream: IO[bytes]) -> np.ndarray:
  form = _token(stream)
  if form in _PLAIN_TYPES:
    return _array(stream, _PLAIN_TYPES[form], _fields(stream, "<xixi"))
  if form != b"CM" and form not in _UNIFORM_TYPES:
    raise InputError(f"holds {quoted(form.decode('latin-1'))}, not a matrix")
  low, span, rows, columns = _fields(stream, "<ffii")

  def uniform(codes: np.ndarray) -> np.ndarray:
    return low + codes * np.float32(span / np.iinfo(codes.dtype).max)

  if form in _UNIFORM_TYPES:
    return uniform(_array(stream, _UNIFORM_TYPES[form], (rows, columns)))
  quartiles = uniform(_array(stream, "<u2", (columns, 4)))
  codes = _array(stream, "u1", (columns, rows))
  # A code's position among the quartiles: whole steps, and the fraction of one.
  position = np.interp(codes, _QUARTILE_CODES, range(4))
  step = np.minimum(position.astype(int), 2)
  below, above = (np.take_along_axis(quartiles, step + k, axis=1) for k in (0, 1))
  return (below + (above - below) * (position - step)).T


def _text_matrix(stream: IO[bytes]) -> np.ndarray:
  if _token(stream) != b"[":
    raise InputError("no Kaldi matrix starts here")
  rows, size = [], 0
  while line := stream.readline(limits.MAX_FILE_BYTES):
    if (size := size + len(line)) > limits.MAX_FILE_BYTES:
      break
    numbers, closed, _ = line.partition(b"]")
    try:
      if numbers.strip():
        rows.append(np.array(list(map(float, numbers.split()))))
      if closed:
        return np.stack(rows) if rows else np.zeros((0, 0))
    except ValueError as error:
      raise InputError("not rows of equally many numbers") from error
  raise InputError("truncated within a matrix")
