"""Feature files of NumPy, HTK and Sphinx, and Kaldi's archives of matrices."""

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
from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_parameters
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import Parameters
from jaxsvm.formats.text import decode, quoted

HTK_ENDINGS = frozenset({".htk", ".mfc", ".mfcc", ".fea", ".plp", ".fbk", ".fbank"})
ENDINGS = HTK_ENDINGS | {".npy"}
_FRAMES = re.compile(r"\[(\d+):(\d+)\]")
_SPHINX_CEPSTRA = 13
Matrix = Float[np.ndarray, "time dim"]

_BINARY_MARK = b"\0B"
_PLAIN_TYPES = {b"FM": "<f4", b"DM": "<f8"}
_UNIFORM_TYPES = {b"CM2": "<u2", b"CM3": "u1"}
# In the form CM, these byte values stand for a column's minimum, quartiles and maximum.
_QUARTILE_CODES = (0, 64, 192, 255)
_LONGEST_KEY = 4096
_RANGE = r"(?:(\d{1,10}):(\d{1,10})|:)"
_ADDRESS = re.compile(rf"(\d{{1,18}})(?:\[{_RANGE}(?:,{_RANGE})?\])?")


def read_features(
  path: StrPath, address: str | None = None
) -> Float[np.ndarray, "time dim"]:
  """Returns finite float32 features with at least one frame.

  Args:
    path: A `.npy` file, an HTK or Sphinx parameter file, or a Kaldi archive.
    address: The matrix's place in the archive, as in `read_matrix`; or the first
      and last frame of any other file, as in `[0:19]`.
  """
  return read_with_kind(path, address).features


def read_with_kind(path: StrPath, address: str | None = None) -> Parameters:
  """As `read_features`, with the kind and period of an HTK file or else defaults."""
  place = path if address is None else f"{path}:{address}"
  frames = _FRAMES.fullmatch(address or "")
  if address is not None and not frames:
    stored = Parameters(read_matrix(path, address))
  elif files.ending(path) == ".npy":
    stored = Parameters(_read_npy(path))
  else:
    try:
      stored = htk_parameters.read_parameters(path)
    except InputError:
      if (cepstra := _read_sphinx(path)) is None:
        raise
      stored = Parameters(cepstra)
  matrix = stored.features
  if frames:
    if not int(frames[1]) <= int(frames[2]) < len(matrix):
      raise InputError(f"{place}: outside its frames 0 to {len(matrix) - 1}")
    matrix = matrix[int(frames[1]) : int(frames[2]) + 1]
  return stored._replace(features=_checked(matrix, place))


def _read_sphinx(path: StrPath) -> np.ndarray | None:
  """The cepstra of a file that holds a count and that many floats, in either order."""
  content = files.read_bytes(path)
  for order in "<>" if len(content) > 4 else "":
    if len(content) == 4 + 4 * int(np.frombuffer(content, f"{order}i4", 1)[0]):
      values = np.frombuffer(content, f"{order}f4", offset=4)
      if len(values) % _SPHINX_CEPSTRA:
        raise InputError(f"{path}: Sphinx cepstra, but not {_SPHINX_CEPSTRA} a frame")
      return values.reshape(-1, _SPHINX_CEPSTRA)
  return None


def _read_npy(path: StrPath) -> np.ndarray:
  """Unlike `np.load`, allocates no more than the file holds."""
  stream = io.BytesIO(files.read_bytes(path))
  npy = np.lib.format
  try:
    with warnings.catch_warnings(action="ignore"):
      is_first_version = npy.read_magic(stream) == (1, 0)
      read = (
        npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
      )
      shape, column_major, dtype = read(stream)
  except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
    raise InputError(f"{path}: not a NumPy array file, or damaged") from error
  if dtype.kind not in "fiu":
    raise InputError(f"{path}: holds {dtype}, not real numbers")
  _check_shape(shape, path)
  content = stream.read(math.prod(shape) * dtype.itemsize)
  if len(content) < math.prod(shape) * dtype.itemsize:
    raise InputError(f"{path}: truncated: too short for an array of shape {shape}")
  return np.frombuffer(content, dtype).reshape(
    shape, order="F" if column_major else "C"
  )


def _check_shape(shape: tuple[int, ...], name: StrPath) -> None:
  if len(shape) != 2:
    raise InputError(
      f"{name}: features have the shape [frames, dimensions], not {shape}"
    )
  if min(shape) < 1:
    raise InputError(f"{name}: holds no features: its shape is {shape}")
  if math.prod(shape) > limits.MAX_FEATURE_VALUES:
    raise InputError(f"{name}: over the limit of {limits.MAX_FEATURE_VALUES:,} values")


def _checked(features: np.ndarray, name: StrPath) -> Float[np.ndarray, "time dim"]:
  _check_shape(features.shape, name)
  with np.errstate(all="ignore"):
    features = features.astype(np.float32, order="C")
  if not (finite := np.isfinite(features).all(axis=1)).all():
    raise InputError(f"{name}: frame {finite.argmin()} has a NaN or infinite value")
  return features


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
