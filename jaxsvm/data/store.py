"""Feature matrices and other arrays that stay on disk until a batch needs them."""

import dataclasses
import functools
import hashlib
import itertools
import mmap
import os
import pathlib
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxsvm import trees
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath

# Without a cache folder, features past this many bytes go to a temporary one.
MEMORY_BYTES = 2**28
_HEADER = np.dtype([("frames", "<i8"), ("dimension", "<i8"), ("padding", "<i8", 2)])
# Cutting off padding leaves enough frames for the states of a word.
_FEWEST_FRAMES = 32
_VALUE = np.dtype("<f4")
T = TypeVar("T")

# A mapping holds a descriptor, and its pages count as the process's memory.
_MOST_MAPPED = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
  """A [time, dim] float32 matrix that `np.asarray` reads and that slices along time.

  Attributes:
    source: A file, the matrix itself, or None in a process that does not own it.
    shape: The matrix's frames and dimensions.
    owner: The process that can read it.
    first: Its first row in the source.
    mean: A vector that is subtracted from every row.
    transform: An affine map [A, b] that every row then goes through.
    folder: Keeps a temporary folder alive.
    utterance: The audio that the whole matrix came from, for augmentation.
    padding: The frames at each end that stand for digital silence.
    period: The seconds between frames, if they came from a file that states them.
    wide: The frames that these were projected from, if a network is to read them.
  """

  source: pathlib.Path | np.ndarray | None
  shape: tuple[int, int]
  owner: int = 0
  first: int = 0
  mean: np.ndarray | None = None
  transform: np.ndarray | None = None
  folder: Any = None
  utterance: Utterance | None = None
  padding: tuple[int, int] = (0, 0)
  period: float | None = None
  wide: "Stored | None" = None
  dtype = np.dtype(np.float32)

  def __len__(self) -> int:
    return self.shape[0]

  def __getitem__(self, frames: slice) -> "Stored":
    start, stop, _ = frames.indices(len(self))
    shape = max(stop - start, 0), self.shape[1]
    utterance = self.utterance if shape == self.shape else None
    first = self.first + start
    padding = (
      max(self.padding[0] - start, 0),
      max(self.padding[1] - len(self) + stop, 0),
    )
    wide = None if self.wide is None else self.wide[frames]
    return dataclasses.replace(
      self, shape=shape, first=first, utterance=utterance, padding=padding, wide=wide
    )

  def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
    rows, dimension = self.shape
    if self.source is None:
      raise RuntimeError(f"these features belong to process {self.owner}")
    if isinstance(self.source, np.ndarray):
      values = self.source[self.first : self.first + rows]
    else:
      offset = _HEADER.itemsize + self.first * dimension * _VALUE.itemsize
      values = np.fromfile(self.source, _VALUE, rows * dimension, offset=offset)
      if values.size != rows * dimension:
        raise InputError(f"{self.source}: this cached file changed during the run")
    values = values.reshape(self.shape)
    if self.mean is not None:
      values = values - self.mean
    if self.transform is not None:
      values = _apply(self.transform, values)
    return np.array(values, dtype, copy=copy or None)


Features = Float[np.ndarray, "time dim"] | Stored


def sounding(features: Features, margin: int = 0) -> tuple[int, int]:
  """The span of frames that is left when padding is cut to `margin` at each end."""
  lead, trail = getattr(features, "padding", (0, 0))
  margin = max(margin, (_FEWEST_FRAMES - len(features) + lead + trail + 1) // 2)
  return max(lead - margin, 0), len(features) - max(trail - margin, 0)


def _apply(transform: np.ndarray, values: np.ndarray) -> np.ndarray:
  return values @ transform[:, :-1].T + transform[:, -1]


def transformed(
  features: Features, transform: Float[np.ndarray, "dim dim+1"]
) -> Features:
  """A x + b for each frame x; stored features are still not read."""
  if not isinstance(features, Stored):
    return _apply(transform, features)
  if features.transform is not None:
    offset = _apply(transform, features.transform[:, -1])
    transform = np.c_[transform[:, :-1] @ features.transform[:, :-1], offset]
  return dataclasses.replace(features, transform=transform)


class _TemporaryFolder:
  """Removed, without a warning, once no features refer to it."""

  def __init__(self) -> None:
    self.name = tempfile.mkdtemp(prefix="jaxsvm-")
    weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


class Store:
  """Holds the features of one front end: in a cache folder, or else for this run."""

  def __init__(self, settings: object, cache: StrPath | None = None) -> None:
    self._settings = repr(settings)
    self._cache = None if cache is None else pathlib.Path(cache)
    self._spill: _TemporaryFolder | None = None
    self._bytes, self._numbers = 0, itertools.count()

  def find(self, utterance: Utterance) -> Stored | None:
    """The cached features, unless they are damaged or the audio or settings changed."""
    if self._cache is None or utterance.command is not None:
      return None
    try:
      path = self._cache / self._name(utterance)
      ((frames, dimension, (lead, trail)),) = np.fromfile(path, _HEADER, 1).tolist()
      size = _HEADER.itemsize + frames * dimension * _VALUE.itemsize
      stored = Stored(path, (frames, dimension), padding=(int(lead), int(trail)))
      return stored if path.stat().st_size == size else None
    except (OSError, ValueError):
      return None

  def add(
    self,
    utterance: Utterance,
    values: Float[np.ndarray, "time dim"],
    padding: tuple[int, int] = (0, 0),
  ) -> Stored:
    """Keeps a matrix, and returns the way to read it again."""
    self._bytes += values.nbytes
    if self._cache is None and self._bytes <= MEMORY_BYTES:
      return Stored(values, (len(values), values.shape[1]), padding=padding)
    return self.write(utterance, [values], padding)

  def write(
    self,
    utterance: Utterance,
    spans: Iterable[Float[np.ndarray, "_time dim"]],
    padding: tuple[int, int] = (0, 0),
  ) -> Stored:
    """As `add`, for a matrix that comes in parts and need not fit in memory."""
    if self._cache is not None:
      path = self._cache / self._name(utterance)
    else:
      self._spill = self._spill or _TemporaryFolder()
      path = pathlib.Path(self._spill.name, str(next(self._numbers)))
    # No fsync, which would cost more than the features: `find` notices a short file.
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, shape = path.with_suffix(f".{os.getpid()}"), (0, 0)
    with partial.open("wb") as stream:
      stream.seek(_HEADER.itemsize)
      for span in spans:
        stream.write(span.astype(_VALUE).tobytes())
        shape = shape[0] + len(span), span.shape[1]
      stream.seek(0)
      stream.write(np.array((*shape, padding), _HEADER).tobytes())
    partial.replace(path)
    return Stored(path, shape, folder=self._spill, padding=padding)

  def _name(self, utterance: Utterance) -> str:
    status = os.stat(utterance.path)
    changed = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    part = utterance.start, utterance.end, utterance.address, utterance.command
    key = (
      self._settings,
      utterance.channel,
      os.path.realpath(utterance.path),
      changed,
      part,
    )
    digest = hashlib.sha256(repr(key).encode(errors="backslashreplace")).hexdigest()
    return f"{digest[:2]}/{digest[2:32]}.f32"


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
