"""Arrays that wait in a temporary file, and take memory only while they are in use."""

import dataclasses
import functools
import mmap
import tempfile
import threading
import weakref
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxsvm import trees

T = TypeVar("T")

# A mapping holds a descriptor, and its pages count as the process's memory.
_MOST_MAPPED = 4


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
  """Where a pytree is in the file, and each leaf's place there."""

  structure: Any
  places: list[trees.Place]
  start: int
  size: int


class _File:
  """One nameless file for all spools. It goes with the last of them."""

  latest: "weakref.ref[_File] | None" = None

  def __init__(self) -> None:
    self.stream = stream = tempfile.TemporaryFile(prefix="jaxsvm-")  # noqa: SIM115
    weakref.finalize(self, stream.close)
    self.lock, _File.latest = threading.Lock(), weakref.ref(self)

    @functools.lru_cache(_MOST_MAPPED)
    def read(layout: _Layout) -> Any:
      mapped = mmap.mmap(
        stream.fileno(), layout.size, access=mmap.ACCESS_READ, offset=layout.start
      )
      leaves = (
        np.ndarray(shape, dtype, mapped, at) for shape, dtype, at in layout.places
      )
      return layout.structure.unflatten(leaves)

    self.read = read


class Spooled(Generic[T]):
  """A pytree of arrays on disk."""

  def __init__(self, tree: T) -> None:
    self._file = (_File.latest and _File.latest()) or _File()
    arrays, structure = jax.tree.flatten(tree)
    stream = self._file.stream
    with self._file.lock:
      start = stream.tell()
      places = trees.write_arrays(stream, arrays)
      stream.write(bytes(-stream.tell() % mmap.ALLOCATIONGRANULARITY))
      stream.flush()
      self._layout = _Layout(structure, places, start, stream.tell() - start)

  def read(self) -> T:
    """The pytree, with read-only arrays that are mapped from the file."""
    return self._file.read(self._layout)
