"""Runs calls on a few host threads, which keep a device busy between them."""

import collections
import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

T = TypeVar("T")
U = TypeVar("U")

# What a caller may set in a `with`, which a new thread would not inherit.
_SETTINGS: tuple[Any, ...] = (
  jax.default_device,
  jax.enable_x64,
  jax.default_matmul_precision,
  jax.debug_nans,
)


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
  settings = [(setting, setting.value) for setting in _SETTINGS]

  def run(item: T) -> U:
    with contextlib.ExitStack() as stack:
      for setting, value in settings:
        if setting.value != value:
          stack.enter_context(setting(value))
      return work(item)

  pending: collections.deque[concurrent.futures.Future[U]] = collections.deque()
  with concurrent.futures.ThreadPoolExecutor(threads) as pool:
    try:
      for item in items:
        pending.append(pool.submit(contextvars.copy_context().run, run, item))
        if len(pending) > ahead:
          yield pending.popleft().result()
      while pending:
        yield pending.popleft().result()
    finally:
      stop()
