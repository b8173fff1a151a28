"""A versioned zip file of one JSON tree and the arrays in it. No pickle is involved.

`header.json` holds the tree, as `jaxsvm.trees` encodes it, and `n.npy` its array n.
"""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsvm import limits, trees
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath

_HEADER = "header.json"
_LONGEST_CAUSE = 200
# What making objects of a damaged tree can raise.
DAMAGE = (
  zipfile.BadZipFile,
  zlib.error,
  EOFError,
  LookupError,
  TypeError,
  ValueError,
  AttributeError,
  OverflowError,
  RuntimeError,
  OSError,
  SyntaxError,
  tokenize.TokenError,
)


def write_archive(
  path: StrPath, kind: str, version: int, tree: Any, name_of: Callable[[type], str]
) -> None:
  """Writes a tree atomically. The same tree always gives the same bytes."""
  encoder = trees.TreeEncoder(name_of)
  content, arrays = encoder.encode(tree), encoder.arrays
  header = json.dumps({"format": kind, "version": version, "content": content})
  size = sum(x.nbytes for x in arrays) + len(header)
  with naming(path):
    check_limit(size, limits.MAX_MODEL_BYTES, "bytes")
  if len(header) > limits.MAX_MODEL_HEADER_BYTES:
    raise InputError(f"{path}: holds too many words or other parts for one file")
  with files.atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
    archive.writestr(zipfile.ZipInfo(_HEADER), header, zipfile.ZIP_DEFLATED)
    for number, array in enumerate(arrays):
      info = zipfile.ZipInfo(f"{number}.npy")
      with archive.open(info, "w", force_zip64=True) as member:
        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(
  path: StrPath, kind: str, version: int, type_of: Callable[[str], Any]
) -> Any:
  """Reads a tree of any version up to `version`. Absent fields take their defaults."""
  with files.open_input(path) as stream:
    if stream.read(2) != b"PK":
      raise InputError(f"not a {kind} file")
    try:
      with zipfile.ZipFile(stream) as archive:
        read = _member_reader(archive)
        header = json.loads(read(_HEADER)) if _HEADER in archive.namelist() else {}
        decoder = trees.TreeDecoder(lambda n: _read_array(read(f"{n}.npy")), type_of)
        return decoder.decode(_content(header, kind, version))
    except InputError:
      raise
    except DAMAGE as error:
      cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
      raise InputError(f"damaged {kind} file: {cause}") from error


def _member_reader(archive: zipfile.ZipFile) -> Callable[[str], bytes]:
  """Reads each member once at most, and no further than the size that it declares."""
  size = sum(x.file_size for x in archive.infolist())
  check_limit(size, limits.MAX_MODEL_BYTES, "unpacked bytes")
  unread = {x.filename: x for x in archive.infolist()}

  def read(name: str) -> bytes:
    if (info := unread.pop(name, None)) is None:
      raise ValueError(f"{name} is missing, or is used twice")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
      raise ValueError(f"{name} is packed in an unknown way")
    with archive.open(info) as member:
      limit = limits.MAX_MODEL_HEADER_BYTES if name == _HEADER else info.file_size
      return files.read_bounded(member, limit)

  return read


def _content(header: Any, kind: str, version: int) -> Any:
  if header.get("format") != kind:
    raise InputError(f"not a {kind} file")
  if header["version"] > version:
    raise InputError(
      f"has format version {header['version']}, and this jaxsvm reads up to {version}; "
      "upgrade it"
    )
  return header["content"]


def _read_array(content: bytes) -> np.ndarray:
  """Reads an array. Unlike `np.load`, allocates nothing on the word of the header."""
  stream = io.BytesIO(content)
  np.lib.format.read_magic(stream)
  shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
  if dtype.kind not in "biuf" or dtype.itemsize > 8 or by_columns:
    raise ValueError(f"an array has type {dtype}, or is stored by columns")
  values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
  return values.reshape(shape).astype(dtype.newbyteorder("="))
