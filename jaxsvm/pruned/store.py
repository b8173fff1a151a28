"""Keeps Numba's machine code in the user's cache folder, under keys of its content.

Numba's own cache lies beside the installed sources, notices edits only to a function's
own file, and fails on a damaged file or a full disk.
"""

import contextlib
import functools
import hashlib
import os
import pathlib
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from jaxsvm.formats import files
from jaxsvm.parallel import executables

_CONSTANTS = int, float, complex, str, bytes, tuple, np.generic, np.ndarray, np.dtype
_DIGEST_BYTES = 32
_HERE = pathlib.Path(__file__).parent  # It has the compiler's options.


@functools.cache
def _digest(folder: pathlib.Path) -> bytes:
  """Returns a hash of all the source files in a folder."""
  sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
  return hashlib.sha256(sources).digest()


def _names(code: types.CodeType) -> set[str]:
  nested = (x for x in code.co_consts if isinstance(x, types.CodeType))
  return set(code.co_names).union(*map(_names, nested))


def _inputs(value: Any, names: list[str], seen: set[int]) -> Iterator[bytes]:
  """The sources and constants that Numba builds into code that has these names."""
  if isinstance(value, _CONSTANTS):
    yield pickle.dumps(value)
  elif isinstance(value, type):
    yield repr(getattr(value, "_fields", None)).encode()
  elif isinstance(value, types.ModuleType) and id(value) not in seen:
    if value.__name__.partition(".")[0] not in ("numpy", "numba"):
      for name in names:
        yield from _inputs(vars(value).get(name), names, seen | {id(value)})
  elif numba.extending.is_jitted(value) and id(value) not in seen:
    yield from _sources(value.py_func, seen | {id(value)})


def _sources(function: Any, seen: set[int]) -> Iterator[bytes]:
  yield _digest(pathlib.Path(function.__code__.co_filename).parent)
  names = sorted(_names(function.__code__))
  for name in names:
    yield from _inputs(function.__globals__.get(name), names, seen)


class Store(caching.NullCache):
  """A function's cache, with one checked file for each signature."""

  def __init__(self, function: Any) -> None:
    self._function = function
    # The sources are read now, since they may be edited before the first call.
    _digest(pathlib.Path(function.__code__.co_filename).parent)

  def _path(self, signature: Any, codegen: Any) -> pathlib.Path:
    name = self._function.__module__, self._function.__qualname__
    fields = [getattr(x, "fields", None) for x in signature]
    tools = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
    parts = repr((name, signature, fields, tools)).encode(), _digest(_HERE)
    key = hashlib.sha256(b"".join([*parts, *_sources(self._function, set())]))
    folder = os.environ.get("NUMBA_CACHE_DIR") or files.cache_folder("numba")
    return pathlib.Path(folder, f"{key.hexdigest()}-cache")

  def load_overload(self, sig: Any, target_context: Any) -> Any:
    target_context.refresh()
    # A missing or damaged file may raise anything, and is only a miss.
    with contextlib.suppress(Exception):
      content = self._path(sig, target_context.codegen()).read_bytes()
      digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
      if hashlib.sha256(payload).digest() == digest:
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
    return None

  def save_overload(self, sig: Any, cres: Any) -> None:
    if cres.library.has_dynamic_globals:  # Such code holds this process's addresses.
      return
    with contextlib.suppress(Exception):  # The search does not need the file.
      path, payload = self._path(sig, cres.codegen), serialize.dumps(cres._reduce())
      path.parent.mkdir(parents=True, exist_ok=True)
      with executables.bounded(str(path.parent)), files.atomic_write(path) as stream:
        stream.write(hashlib.sha256(payload).digest() + payload)
