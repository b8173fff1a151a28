"""Quicker ways than `vmap` or a plain loop to run a function on many items."""

import collections
import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Function = Callable[..., Any]
T = TypeVar("T")
U = TypeVar("U")

# What a caller may set in a `with`, which a new thread would not inherit.
_THREAD_SETTINGS: tuple[Any, ...] = (
  jax.default_device,
  jax.enable_x64,
  jax.default_matmul_precision,
  jax.debug_nans,
)


def in_turn(function: Function) -> Function:
  """Makes `vmap` a loop on a CPU, where one row's intermediate values stay in cache.

  Without this, decoding a corpus with VTS takes a quarter longer.
  """
  if jax.default_backend() != "cpu":
    return function
  return with_derivatives(jax.custom_batching.sequential_vmap(function), function)


def with_derivatives(custom: Function, plain: Function) -> Function:
  """A custom `vmap` has no reverse-mode derivative, so it borrows those of `plain`."""
  function = jax.custom_jvp(lambda *inputs: _mapped_first(custom(*inputs), inputs))

  @function.defjvp
  def rule(primals: Any, tangents: Any) -> Any:
    result, tangent = jax.jvp(plain, primals, tangents)
    return _mapped_first(result, primals), tangent

  return function


@jax.custom_jvp
@jax.custom_batching.custom_vmap
def _mapped_first(result: Any, arguments: Any) -> Any:
  """The result, which `vmap` maps along axis 0 if it maps any of the arguments.

  JAX assumes, without checking, that a function and its rule are mapped alike.
  """
  return result


@_mapped_first.fun.def_vmap  # type: ignore[attr-defined]
def _(size: int, mapped: Any, result: Any, arguments: Any) -> Any:
  def spread(leaf: jax.Array, is_mapped: bool) -> jax.Array:
    return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

  result = _mapped_first(jax.tree.map(spread, result, mapped[0]), arguments)
  return result, jax.tree.map(lambda _: True, result)


_mapped_first.defjvp(lambda primals, tangents: (_mapped_first(*primals), tangents[0]))


def in_order(
  work: Callable[[T], U],
  items: Iterable[T],
  threads: int,
  ahead: int,
  stop: Callable[[], None] = lambda: None,
) -> Iterator[U]:
  """Yields `work(item)` for each item, having started at most `ahead` more.

  The calls run on host threads, which keep a device busy between them.
  `stop` is called on leaving, and before waiting for the calls that still run.
  """
  settings = [(setting, setting.value) for setting in _THREAD_SETTINGS]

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
