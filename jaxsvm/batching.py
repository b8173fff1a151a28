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
# Fewer rows than this would not fill a vector.
_LEAST_ROWS = 16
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
  """Makes `vmap` a loop on a CPU, where one row's intermediate values stay in cache."""
  if jax.default_backend() != "cpu":
    return function
  return _with_derivatives(jax.custom_batching.sequential_vmap(function), function)


def gathered(function: Function) -> Function:
  """Under `vmap`, gives `function(graph, data)` the rows that share a graph together.

  It must accept `data` with or without a first axis of rows, and return results alike.
  """

  def on_rows(graph: Any, rows: Any) -> Any:
    if len(jax.tree.leaves(rows)[0]) >= _LEAST_ROWS:
      return function(graph, rows)
    return jax.vmap(function, (None, 0))(graph, rows)

  def on_one(graph: Any, row: Any) -> Any:
    result = _gathering(on_rows, 0)(graph, jax.tree.map(lambda x: x[None], row))
    return jax.tree.map(lambda x: x[0], result)

  return _with_derivatives(on_one, function)


def _spread(size: int, tree: Any, mapped: Any) -> Any:
  """Gives the leaves that `vmap` does not map a first axis like the others."""
  return jax.tree.map(
    lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), tree, mapped
  )


def _gathering(function: Function, axis: int) -> Function:
  """`function`, with a `vmap` that lengthens `axis` unless it maps over graphs."""
  gathering = jax.custom_batching.custom_vmap(function)

  @gathering.def_vmap
  def rule(size: int, mapped: Any, graph: Any, batch: Any) -> Any:
    def join(x: jax.Array) -> jax.Array:
      return jax.lax.collapse(jnp.moveaxis(x, 0, axis), axis, axis + 2)

    def split(x: jax.Array) -> jax.Array:
      shape = *x.shape[:axis], size, x.shape[axis] // size, *x.shape[axis + 1 :]
      return jnp.moveaxis(x.reshape(shape), axis, 0)

    batch = _spread(size, batch, mapped[1])
    if not size or any(jax.tree.leaves(mapped[0])):
      axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped[0])
      result = _gathering(jax.vmap(function, (axes, 0)), axis + 1)(graph, batch)
    else:
      result = jax.tree.map(split, gathering(graph, jax.tree.map(join, batch)))
    return result, jax.tree.map(lambda _: True, result)

  return gathering


def _with_derivatives(custom: Function, plain: Function) -> Function:
  """A custom `vmap` has no reverse-mode derivative, so it borrows those of `plain`."""
  function = jax.custom_jvp(custom)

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
  result = _mapped_first(_spread(size, result, mapped[0]), arguments)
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
