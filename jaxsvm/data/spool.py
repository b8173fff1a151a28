"""Arrays that wait in a temporary file, and take memory only while they are in use."""

import functools
import mmap
import os
import tempfile
import weakref
from typing import Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_ALIGNMENT = 64
# A mapped file holds a descriptor, and its pages count as the process's memory.
_MOST_MAPPED = 4


class Spooled(Generic[T]):
  """A pytree of arrays on disk. The file goes when this does."""

  def __init__(self, tree: T) -> None:
    leaves, self._structure = jax.tree.flatten(tree)
    descriptor, self._path = tempfile.mkstemp(prefix="jaxsvm-")
    weakref.finalize(self, os.remove, self._path)
    self._places = []
    with open(descriptor, "wb") as file:
      for array in map(np.asarray, leaves):
        self._places.append((array.shape, array.dtype, file.tell()))
        file.write(array.tobytes() + bytes(_ALIGNMENT - array.nbytes % _ALIGNMENT))

  @functools.lru_cache(maxsize=_MOST_MAPPED)  # noqa: B019
  def read(self) -> T:
    """The pytree, with read-only arrays that are mapped from the file."""
    with open(self._path, "rb") as file:
      mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    leaves = (np.ndarray(shape, dtype, mapped, at) for shape, dtype, at in self._places)
    return self._structure.unflatten(leaves)
