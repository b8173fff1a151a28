"""Shares work that is not JAX's among the threads and the processes of a run."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jaxsvm.batching import in_order
from jaxsvm.parallel import cluster, runner

T = TypeVar("T")

_MOST_THREADS = 8


def owned(arrays: Sequence[Any]) -> list[int]:
  """The places of the arrays that this process reads, as `runner.Batches` has them."""
  return [index for index, array in enumerate(arrays) if cluster.owns(index, array)]


def map_owned(
  work: Callable[[int], T], arrays: Sequence[Any], description: str
) -> list[T]:
  """`work(index)` for each array, run by its owner. All processes get all results."""
  mine = owned(arrays)
  cores = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
  threads = min(len(cores), _MOST_THREADS)
  done = runner.progress(
    in_order(work, mine, threads, 2 * threads), description, len(mine)
  )
  results = cluster.merge(dict(zip(mine, done)))
  return [results[index] for index in range(len(arrays))]
