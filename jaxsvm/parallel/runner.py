"""The batch runner: it alone pads, shards over devices, and reduces.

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
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np

from jaxsvm.batching import in_order
from jaxsvm.parallel import buckets, cluster, layout, programs
from jaxsvm.parallel.progress import shown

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
_BLOCK_ROWS = 64
_MOST_HOST_THREADS = 8

_HELD_SHAPES: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar(
  "held shapes", default=None
)

T = TypeVar("T")
U = TypeVar("U")

# All that other packages need to know of the processes.
is_writer = cluster.is_writer
agreed = cluster.agreed
owner = cluster.owner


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


def _cores() -> int:
  """How many this process may use."""
  return len(getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0))


def map_host(
  work: Callable[[int], T], arrays: Sequence[Any], description: str
) -> list[T]:
  """Returns `work(index)` for each array, computed on threads where the array is."""
  threads = min(_cores(), _MOST_HOST_THREADS)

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
    self._threads = min(_THREADS if width < _WIDE and not rows else 2, 2 * _cores())
    self._planner = planner = layout.Planner(
      self._leaves, len(self._devices), passes * width * cost, width, kinds
    )
    self._fresh: layout.Layout = {}  # The layout, while it may still be changed.
    if rows:
      forms = planner.unpadded(rows)
    elif (held := _HELD_SHAPES.get()) is not None and self._leaves:
      first, *_ = next(iter(self._leaves.values()))
      key = description, jax.tree.structure(self._example), first.shape[1:]
      forms = planner.held(held.setdefault(key, []))
    else:
      forms = self._fresh = planner.padded([*self._leaves])
    self._batches = planner.batches(forms)
    size = sum(form.bytes for form, _ in self._batches)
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

  def _load(self, number: int) -> Any:
    if self._kept is not None and number in self._kept:
      return self._kept[number]
    (form, members), arrays = self._batches[number], []
    for shape, *leaves in zip(form.shapes, *(self._leaves[i] for i in members)):
      array = np.zeros((form.rows, *shape), leaves[0].dtype)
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
    if self._fresh:
      example = jax.tree.structure(self._example)
      name = function, programs.signature(shared), self._devices, example
      self._batches = self._planner.batches(self._planner.reusing(name, self._fresh))
      self._fresh = {}
    sizes = {form.work for form, _ in self._batches}
    bound = {x: programs.bind(function, shared, self._devices, x) for x in sizes}

    def work(number: int) -> tuple[Any, dict[int, Any]]:
      form, members = self._batches[number]
      sums, rows = jax.device_get(bound[form.work](self._load(number)))
      columns, shape = jax.tree.flatten(rows)
      return sums, {
        index: finish(index, jax.tree.unflatten(shape, [x[row] for x in columns]))
        for row, index in enumerate(members)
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


def _add(total: Any, more: Any) -> Any:
  if total is None or more is None:
    present = more if total is None else total
    return jax.tree.map(lambda x: np.array(x, np.float64), present)
  return jax.tree.map(lambda x, y: np.add(x, y, out=x), total, more)
