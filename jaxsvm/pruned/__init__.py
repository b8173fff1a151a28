"""Beam searches, for graphs and vocabularies too large to search exactly.

Their work depends on the data, which XLA's fixed shapes cannot follow, so Numba
compiles them, once for each machine and free of the GIL. The exact searches of `hmm`
are their oracles.
"""

import functools
import hashlib
import inspect
import pathlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])
Record = Any  # An element of a structured array. Its fields are attributes here.

# Sums may be reordered, but -inf keeps its meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@functools.cache
def _digest(folder: pathlib.Path) -> str:
  """Returns a short hash of all the source files in a folder."""
  sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
  return hashlib.sha256(sources).hexdigest()[:12]


def compiled(function: F, **options: Any) -> F:
  """Compiles a function on its first call, and keeps the code on disk if it can.

  Numba notices edits only to the function's own file, though the code that it keeps
  includes callees from others. It files that code under the function's name, so the
  name is given a hash of the whole package.
  """
  function.__qualname__ += "_" + _digest(pathlib.Path(inspect.getfile(function)).parent)
  options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
  try:
    return cast(F, numba.njit(cache=True, **options)(function))
  except RuntimeError:  # No folder can be written.
    return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
  """Compiles a step of a hot loop, which may not allocate and counts no references."""
  return compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)
