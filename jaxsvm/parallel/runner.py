"""The batch runner: it alone buckets, pads, shards over devices, and reduces.

An example is a pytree of arrays whose first leaf has time as its first axis. Every
axis is padded with zeros, and so is the batch: an all-zero example must add nothing.

`Batches` runs JAX functions, and `map_host` and `Shares` run any other. All the
processes of a run must make the same calls, and all get the same results.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import operator
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxsvm.batching import in_order
from jaxsvm.parallel import buckets, cluster, programs
from jaxsvm.parallel.progress import shown

# A batch holds about this many frames on each CPU device, so that it stays in cache.
_BATCH_FRAMES = 4096
# Accelerators want far more at once.
_ACCELERATOR_FRAMES = 131_072
# However light a pass is, a device's share of a batch stays below this.
_BATCH_BYTES = 2**26
# Few examples are padded to the CPU's batch at this width, so that they share programs.
_LEAST_WIDTH = 0.1
# Padded batches are kept between passes only while they total less than this.
_KEPT_BYTES = 2**28
# A few host threads keep the device busy while a batch is padded or its results read.
_THREADS = 4
# Past this width a batch's memory counts, and there are only two.
_WIDE = 8
# Work that keeps a result for each example takes about this many frames at a time.
_CHUNK_FRAMES = 300_000
# The result of a shorter example still takes as much memory as this many frames.
_LEAST_FRAMES = 100
# Programs of held shapes are compiled as for a job of this many frames.
_HELD_WORK = 1_000_000
_BLOCK_ROWS = 64
_MOST_HOST_THREADS = 8

_HELD_SHAPES: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar(
  "held shapes", default=None
)

T = TypeVar("T")
U = TypeVar("U")
Shapes = list[tuple[int, ...]]

# All that other packages need to know of the processes.
is_writer = cluster.is_writer
agreed = cluster.agreed
owner = cluster.owner


class _Batch(NamedTuple):
  members: list[int]
  rows: int
  shapes: list[tuple[int, ...]]
  rank: int  # Among the batches of these shapes.


@contextlib.contextmanager
def holding_shapes(held: dict[Any, Any]) -> Iterator[None]:
  """Runs each example alone, padded to the least shapes that its pass has had room in.

  Those are kept in `held`. So once the largest example has run, none compiles.
  """
  token = _HELD_SHAPES.set(held)
  try:
    yield
  finally:
    _HELD_SHAPES.reset(token)


def progress(items: Any, description: str, total: int | None = None) -> Any:
  """Yields the items, while one of the processes shows how far it has come."""
  return shown(items, description, total, cluster.is_writer())


def chunks(items: Sequence[T], frames: Sequence[int]) -> Iterator[Sequence[T]]:
  """Cuts items, given the frames of each, into even runs that fit in memory."""
  sizes = np.maximum(frames, _LEAST_FRAMES)
  count = math.ceil(sizes.sum() / _CHUNK_FRAMES)
  chunk = (sizes.cumsum() - sizes) * count // max(sizes.sum(), 1)
  starts = np.flatnonzero(np.diff(chunk, prepend=-1)).tolist()
  for start, end in itertools.pairwise([*starts, len(items)]):
    yield items[start:end]


def map_rows(function: Callable[[Any], Any], rows: Any) -> np.ndarray:
  """Applies a compiled function to the rows of a pytree, in blocks of one shape."""
  count, outputs = len(jax.tree.leaves(rows)[0]), []
  for first in range(0, max(count, 1), _BLOCK_ROWS):
    block = jax.tree.map(operator.itemgetter(slice(first, first + _BLOCK_ROWS)), rows)
    outputs.append(function(buckets.pad_rows(block, _BLOCK_ROWS)))
  return np.concatenate(jax.device_get(outputs))[:count]


def map_host(
  work: Callable[[int], T], arrays: Sequence[Any], description: str
) -> list[T]:
  """Returns `work(index)` for each array, computed on threads where the array is."""
  cores = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
  threads = min(len(cores), _MOST_HOST_THREADS)

  def work_on_share(indices: Sequence[int]) -> dict[int, T]:
    done = in_order(work, indices, threads, ahead=2 * threads)
    return dict(zip(indices, progress(done, description, len(indices))))

  results = collections.ChainMap(*Shares(arrays).map(work_on_share))
  return [results[index] for index in range(len(arrays))]


class Shares(Generic[T]):
  """Items dealt among the processes, each of which keeps its share between passes.

  A pass that starts inside the work on a share stays within that process.
  """

  def __init__(
    self,
    arrays: Sequence[Any] | int,
    prepare: Callable[[Sequence[int]], T] = lambda indices: cast(T, indices),
  ) -> None:
    """Deals the items, and prepares this process's share unless it has none.

    Args:
      arrays: One for each item, which goes to the process that can read it. Or else
        a number of items that any process can read, which are dealt in runs.
      prepare: Makes a share from the indices of its items. By default it is those.
    """
    if isinstance(arrays, int):
      count, indices = arrays, cluster.own_run(arrays)
    else:
      count = len(arrays)
      indices = [i for i, array in enumerate(arrays) if cluster.owns(i, array)]
    with cluster.alone():
      self._own = [prepare(indices)] if indices or not count else []

  def map(self, work: Callable[[T], U]) -> list[U]:
    """Returns `work(share)` for each share, in the order of the processes."""
    with cluster.alone():
      results = [work(share) for share in self._own]
    return list(itertools.chain(*cluster.gather(results)))

  def sum(self, work: Callable[[T], U]) -> U:
    """Returns the sum over the shares of `work(share)`, a pytree of arrays."""
    return jax.tree.map(lambda first, *rest: sum(rest, first), *self.map(work))


class Batches:
  """Examples arranged in batches of a few shapes, ready for any number of passes."""

  def __init__(
    self,
    examples: Sequence[Any],
    description: str = "",
    *,
    passes: float = 1,
    width: float = 1,
    cost: float = 1,
    kinds: Sequence[Hashable] | None = None,
    rows: int | None = None,
  ) -> None:
    """Plans the batches without reading the examples.

    Args:
      examples: Pytrees of one structure. A leaf needs `shape`, `dtype` and
        `__array__`. If the first has an `owner`, only that process reads the example.
        If another leaf is its `wide`, the two are padded to the same length.
      description: The label of the progress bar.
      passes: How many passes to expect; more of them repay more shapes.
      width: The work and memory of a frame, against that of a Baum-Welch pass.
      cost: A further factor on the work alone, which makes padding dearer.
      kinds: A label for each example. No batch then mixes two.
      rows: The examples for each device, if they must stay unpadded, as packed graphs
        must. Only those of equal shapes then share a batch.
    """
    self._description = description
    self._count = len(examples)
    self._example: Any = examples[0] if examples else None
    self._leaves = {
      index: leaves
      for index, leaves in enumerate(map(jax.tree.leaves, examples))
      if cluster.owns(index, leaves[0])
    }
    self._devices = cluster.devices()
    self._threads = _THREADS if width < _WIDE and not rows else 2
    effort = passes * width * cost
    plan = self._plan_unpadded(rows) if rows else self._plan(effort, width, kinds)
    if (held := _HELD_SHAPES.get()) is not None and not rows:
      plan = self._plan_held(held)
    self._batches = list(plan) if self._leaves else []
    # The first batch of each shape goes first, so that shapes compile side by side.
    self._batches.sort(key=lambda batch: batch.rank > 0)
    frames = sum(b.rows * b.shapes[0][0] for b in self._batches)
    self._work = np.inf if rows else effort * frames if held is None else _HELD_WORK
    size = sum(b.rows * _row_bytes(b.shapes) for b in self._batches)
    self._kept: dict[int, Any] | None = (
      {} if passes > 1 and size < _KEPT_BYTES else None
    )

  def __len__(self) -> int:
    return self._count

  def map(
    self,
    function: Callable[..., Any],
    *shared: Any,
    finish: Callable[[int, Any], Any] = lambda _, output: output,
  ) -> list[Any]:
    """Returns `finish(index, function(*shared, example))` for each example, in order.

    `function` is compiled and mapped over the batch. In `shared`, arrays are traced
    and other leaves are static. `finish` runs on the host, on padded NumPy outputs.
    """
    return self._run(programs.for_each(function), shared, finish)[1]

  def reduce(
    self,
    function: Callable[..., Any],
    *shared: Any,
    finish: Callable[[int, Any], Any] = lambda _, output: output,
  ) -> tuple[Any, list[Any]]:
    """Runs `function(*shared, batch) -> (sums, rows)` on whole batches.

    Returns:
      The sums added over the corpus in float64, and each example's row, in order,
      after `finish` as in `map`.
    """
    return self._run(function, shared, finish)

  def _plan(
    self, effort: float, width: float, kinds: Sequence[Hashable] | None
  ) -> Iterator[_Batch]:
    indices = list(self._leaves)
    lengths = [leaves[0].shape[0] for leaves in self._leaves.values()]
    breadths = [
      1 + sum(x.size for x in leaves[1:] if _is_index(x))
      for leaves in self._leaves.values()
    ]
    steps = buckets.grid_steps(effort * sum(lengths))
    for size, places in sorted(buckets.group(lengths, effort, breadths).items()):
      members = [indices[place] for place in places]
      shapes = []
      for leaves in zip(*(self._leaves[index] for index in members)):
        axes = zip(*{leaf.shape for leaf in leaves})
        shapes.append(tuple(_padded(axis, steps) for axis in axes))
      first, *_ = example = self._leaves[members[0]]
      for place, leaf in enumerate(example):
        if not place or leaf is getattr(first, "wide", None):
          shapes[place] = (size, *shapes[place][1:])
      alike = collections.defaultdict(list)
      for index in members:
        alike[kinds[index] if kinds else None].append(index)
      share = math.ceil(max(map(len, alike.values())) / len(self._devices))
      # One file is often decoded alone, and is worth programs of its own.
      rows = 1 if self._count == 1 else _rows(shapes, width, share)
      rows *= len(self._devices)
      parts = (x[i : i + rows] for x in alike.values() for i in range(0, len(x), rows))
      for rank, part in enumerate(parts):
        yield _Batch(part, rows, shapes, rank)

  def _plan_held(self, held: dict[Any, Any]) -> Iterator[_Batch]:
    for rank, (index, leaves) in enumerate(self._leaves.items()):
      key = self._description, jax.tree.structure(self._example), leaves[0].shape[1:]
      shapes = _held([x.shape for x in leaves], held.setdefault(key, []))
      yield _Batch([index], len(self._devices), shapes, rank)

  def _plan_unpadded(self, rows_each: int) -> Iterator[_Batch]:
    rows, alike = rows_each * len(self._devices), collections.defaultdict(list)
    for index, leaves in self._leaves.items():
      alike[tuple(leaf.shape for leaf in leaves)].append(index)
    for shapes, members in alike.items():
      for rank, first in enumerate(range(0, len(members), rows)):
        yield _Batch(members[first : first + rows], rows, list(shapes), rank)

  def _load(self, number: int) -> Any:
    if self._kept is not None and number in self._kept:
      return self._kept[number]
    batch, arrays = self._batches[number], []
    for shape, *leaves in zip(batch.shapes, *(self._leaves[i] for i in batch.members)):
      array = np.zeros((batch.rows, *shape), leaves[0].dtype)
      for row, leaf in enumerate(leaves):
        array[row, ...][tuple(slice(size) for size in leaf.shape)] = leaf
      arrays.append(array)
    padded = jax.tree.unflatten(jax.tree.structure(self._example), arrays)
    if self._kept is not None:
      padded = self._kept[number] = programs.place(padded, self._devices, sharded=True)
    return padded

  def _run(
    self, function: Callable[..., Any], shared: Any, finish: Callable[[int, Any], Any]
  ) -> tuple[Any, list[Any]]:
    program = programs.bind(function, shared, self._devices, self._work)

    def work(number: int) -> tuple[Any, dict[int, Any]]:
      sums, rows = jax.device_get(program(self._load(number)))
      columns, shape = jax.tree.flatten(rows)
      return sums, {
        index: finish(index, jax.tree.unflatten(shape, [x[row] for x in columns]))
        for row, index in enumerate(self._batches[number].members)
      }

    total, outputs, count = None, {}, len(self._batches)
    # Programs that sum across devices must start in the same order on all of them.
    threads = self._threads if len(self._devices) == 1 else 1
    done = in_order(work, range(count), threads, ahead=2 * threads)
    for sums, rows in progress(done, self._description, count):
      total = _add(total, sums)
      outputs.update(rows)
    totals, shares = zip(*cluster.gather((total, outputs)))
    outputs = {index: row for share in shares for index, row in share.items()}
    total = functools.reduce(_add, totals, None)
    return total, [outputs[index] for index in range(self._count)]


def _held(shapes: Shapes, known: list[Shapes]) -> Shapes:
  """Returns the smallest known shapes that hold these, or else adds the largest yet."""
  sizes = sum(shapes, ())
  if fitting := [x for x in known if all(map(operator.le, sizes, sum(x, ())))]:
    return min(fitting, key=_row_bytes)
  # An axis that has had two sizes may be padded, and then gets room to spare.
  leaves = zip(shapes, *known)
  known.append([tuple(_padded(axis, 2) for axis in zip(*leaf)) for leaf in leaves])
  return known[-1]


def _row_bytes(shapes: Sequence[tuple[int, ...]]) -> int:
  return 4 * sum(map(math.prod, shapes))


def _rows(shapes: Sequence[tuple[int, ...]], width: float, examples: int) -> int:
  """A device's rows in a batch: what suits it, but not four times its examples."""
  frames = _BATCH_FRAMES if cluster.platform() == "cpu" else _ACCELERATOR_FRAMES
  length = shapes[0][0]
  most = min(frames / (length * width), _BATCH_BYTES / max(_row_bytes(shapes), 1))
  rows, least = (
    1 << max(int(x), 1).bit_length() - 1
    for x in (most, _BATCH_FRAMES / (length * max(width, _LEAST_WIDTH)))
  )
  while rows // 4 >= max(examples, least):
    rows //= 4
  return rows


def _is_index(leaf: Any) -> bool:
  """Whether a leaf is part of a graph, whose size multiplies the work of each frame."""
  return leaf.dtype.kind == "i"


def _padded(sizes: Sequence[int], steps: int) -> int:
  return sizes[0] if len(set(sizes)) == 1 else buckets.round_up(max(sizes), steps)


def _add(total: Any, more: Any) -> Any:
  if total is None or more is None:
    present = more if total is None else total
    return jax.tree.map(lambda x: np.array(x, np.float64), present)
  return jax.tree.map(lambda x, y: np.add(x, y, out=x), total, more)
