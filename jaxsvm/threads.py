"""Runs calls on a few host threads, which keep a device busy between them."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

T = TypeVar("T")
U = TypeVar("U")


def in_order(
  work: Callable[[T], U],
  items: Iterable[T],
  threads: int,
  ahead: int,
  stop: Callable[[], None] = lambda: None,
) -> Iterator[U]:
  """Yields `work(item)` for each item, having started at most `ahead` more.

  `stop` is called on leaving, and before waiting for the calls that still run.
  """
  x64 = jax.config.read("jax_enable_x64")

  def run(item: T) -> U:
    with jax.enable_x64(x64):  # A new thread does not inherit the setting.
      return work(item)

  pending: collections.deque[concurrent.futures.Future[U]] = collections.deque()
  with concurrent.futures.ThreadPoolExecutor(threads) as pool:
    try:
      for item in items:
        pending.append(pool.submit(run, item))
        if len(pending) > ahead:
          yield pending.popleft().result()
      while pending:
        yield pending.popleft().result()
    finally:
      stop()
