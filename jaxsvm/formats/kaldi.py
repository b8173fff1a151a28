"""Kaldi archives of matrices: binary, compressed or text, and their scp indexes."""

import os
import re
import struct
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import decode, quoted

Matrix = Float[np.ndarray, "time dim"]

_BINARY_MARK = b"\0B"
_PLAIN_TYPES = {b"FM": "<f4", b"DM": "<f8"}
_UNIFORM_TYPES = {b"CM2": "<u2", b"CM3": "u1"}
# In the form CM, these byte values stand for a column's minimum, quartiles and maximum.
_QUARTILE_CODES = (0, 64, 192, 255)
_LONGEST_KEY = 4096
_RANGE = r"(?:(\d{1,10}):(\d{1,10})|:)"
_ADDRESS = re.compile(rf"(\d{{1,18}})(?:\[{_RANGE}(?:,{_RANGE})?\])?")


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
    matrix = _matrix(stream, place)
  for axis, (first, last) in enumerate([match.group(2, 3), match.group(4, 5)]):
    if first is not None:
      if not int(first) <= int(last) or int(first) >= matrix.shape[axis]:
        raise InputError(f"{place}: outside a matrix of shape {matrix.shape}")
      matrix = np.split(matrix, [int(first), int(last) + 1], axis)[1]
  return matrix


def read_archive(path: StrPath) -> Iterator[tuple[str, int, Matrix]]:
  """Yields the key, byte offset and matrix of each entry."""
  with files.open_input(path) as stream:
    while key := _token(stream, f"{path}:{stream.tell()}"):
      offset = stream.tell()
      yield decode(key, path), offset, _matrix(stream, f"{path}:{offset}")


def write_archive(
  path: StrPath, matrices: Iterable[tuple[str, Matrix]], index: StrPath | None = None
) -> None:
  """Writes float32 matrices by key, and their scp file if `index` names one."""
  lines, offset = [], 0
  with files.atomic_write(path) as stream:
    for key, matrix in matrices:
      if key.split() != [key] or np.ndim(matrix) != 2:
        raise InputError(
          f"{path}: {quoted(key)} needs a matrix, and no space in its key"
        )
      offset += stream.write(f"{key} ".encode())
      lines.append(f"{key} {os.path.abspath(path)}:{offset}")
      shape = struct.pack("<bibi", 4, matrix.shape[0], 4, matrix.shape[1])
      offset += stream.write(_BINARY_MARK + b"FM " + shape)
      offset += stream.write(np.asarray(matrix, "<f4").tobytes())
  if index is not None:
    files.write_lines(index, lines)


def _token(stream: IO[bytes], place: str) -> bytes:
  """The next word, with the one space after it consumed; empty at the end."""
  token = b""
  while (byte := stream.read(1)) and not (token and byte.isspace()):
    token += byte.strip()
    if len(token) > _LONGEST_KEY or byte == b"\0":
      raise InputError(f"{place}: not a Kaldi archive, or damaged")
  return token


def _array(
  stream: IO[bytes], dtype: str, shape: tuple[int, int], place: str
) -> np.ndarray:
  count = shape[0] * shape[1]
  if min(shape) < 0 or max(count, *shape) > limits.MAX_FEATURE_VALUES:
    raise InputError(f"{place}: damaged, or too large: a matrix of shape {shape}")
  size = count * np.dtype(dtype).itemsize
  if size > os.fstat(stream.fileno()).st_size - stream.tell():
    raise InputError(f"{place}: truncated within a matrix")
  return np.frombuffer(stream.read(size), dtype).reshape(shape)


def _fields(stream: IO[bytes], layout: str, place: str) -> tuple:
  content = _array(stream, "u1", (1, struct.calcsize(layout)), place)
  return struct.unpack(layout, content.tobytes())


def _matrix(stream: IO[bytes], place: str) -> Matrix:
  start = stream.tell()
  is_binary = stream.read(len(_BINARY_MARK)) == _BINARY_MARK
  if not is_binary:
    stream.seek(start)
  with np.errstate(all="ignore"):
    matrix = _binary_matrix(stream, place) if is_binary else _text_matrix(stream, place)
    return matrix.astype(np.float32, order="C")


def _binary_matrix(stream: IO[bytes], place: str) -> np.ndarray:
  form = _token(stream, place)
  if form in _PLAIN_TYPES:
    return _array(stream, _PLAIN_TYPES[form], _fields(stream, "<xixi", place), place)
  if form != b"CM" and form not in _UNIFORM_TYPES:
    raise InputError(f"{place}: holds {quoted(form.decode('latin-1'))}, not a matrix")
  low, span, rows, columns = _fields(stream, "<ffii", place)

  def uniform(codes: np.ndarray) -> np.ndarray:
    return low + codes * np.float32(span / np.iinfo(codes.dtype).max)

  if form in _UNIFORM_TYPES:
    return uniform(_array(stream, _UNIFORM_TYPES[form], (rows, columns), place))
  quartiles = uniform(_array(stream, "<u2", (columns, 4), place))
  codes = _array(stream, "u1", (columns, rows), place)
  # A code's position among the quartiles: whole steps, and the fraction of one.
  position = np.interp(codes, _QUARTILE_CODES, range(4))
  step = np.minimum(position.astype(int), 2)
  below, above = (np.take_along_axis(quartiles, step + k, axis=1) for k in (0, 1))
  return (below + (above - below) * (position - step)).T


def _text_matrix(stream: IO[bytes], place: str) -> np.ndarray:
  if _token(stream, place) != b"[":
    raise InputError(f"{place}: no Kaldi matrix starts here")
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
      raise InputError(f"{place}: not rows of equally many numbers") from error
  raise InputError(f"{place}: truncated within a matrix")
