"""Beam searches, for graphs and vocabularies too large to search exactly.

Their work depends on the data, which XLA's fixed shapes cannot follow, so Numba
compiles them, once for each machine and free of the GIL. The exact searches of `hmm`
are their oracles.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from jaxsvm.pruned.store import Store

F = TypeVar("F", bound=Callable[..., Any])
Record = Any  # An element of a structured array. Its fields are attributes here.

# Sums may be reordered, but -inf keeps its meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: F, **options: Any) -> F:
  """Compiles a function on its first call, and keeps the code on disk if it can."""
  options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
  dispatcher = numba.njit(**options)(function)
  dispatcher._cache = Store(function)  # Numba has no public way to choose one.
  return cast(F, dispatcher)


def inner(function: F) -> F:
  """Compiles a step of a hot loop, which may not allocate and counts no references."""
  return compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)
