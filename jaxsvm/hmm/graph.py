"""The state graph that words, transcripts and decoding networks share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.errors import InputError

# Stands in for log 0 inside recursions, where -inf would turn derivatives into NaN.
LOG_ZERO = -1e30
# Arcs that go forward by fewer states than this may be held as bands.
_MOST_BANDS = 3
# The complete-graph matmul is exact only while no transition can underflow.
_LEAST_COMPLETE_WEIGHT = -30.0


class Graph(NamedTuple):
  """Emitting states and the log weights of the arcs between them; -inf is no arc.

  Arcs from state s - k to state s are `bands[k, s]`, and cost one shifted slice for
  all s. Any other arc is a jump. A graph without bands is complete: its jumps are a
  whole matrix of finite weights, row by row, and cost one matmul.
  """

  log_start: Float[Array, " state"]
  log_final: Float[Array, " state"]
  bands: Float[Array, "band state"]
  jumps: Float[Array, " jump"]
  source: Int[Array, " jump"]
  target: Int[Array, " jump"]


def floating(x: ArrayLike) -> Array:
  """Converts to an array, and integers to JAX's default float."""
  x = jnp.asarray(x)
  return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def finite(x: Array) -> Array:
  """Replaces -inf by `LOG_ZERO`, with zero derivative there."""
  return jnp.where(x < LOG_ZERO, LOG_ZERO, x)


def shift(x: Array, by: int, fill: float) -> Array:
  """Moves the last axis right by `by` places (left if negative), filling the gap."""
  if abs(by) >= x.shape[-1]:
    return jnp.full_like(x, fill)
  padding = [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)]
  return jax.lax.pad(x, jnp.asarray(fill, x.dtype), padding) if by else x


def take(x: Array, index: Array) -> Array:
  """`x[index]` for indices known to be in range, which skips the range check."""
  return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def dense_graph(
  log_start: Float[ArrayLike, " state"],
  log_transitions: Float[ArrayLike, "state state"],
  log_final: Float[ArrayLike, " state"],
) -> Graph:
  """Builds a graph from a matrix indexed [from, to], in which -inf is allowed.

  A concrete matrix keeps only its arcs, in the quickest form. A traced one keeps all
  S^2, so build the graph outside `jit` where you can.
  """
  with jax.ensure_compile_time_eval():  # Constants stay concrete inside `jit`.
    start, matrix, final = map(floating, (log_start, log_transitions, log_final))
  size = start.size
  if not size or (start.shape, matrix.shape, final.shape) != (
    (size,),
    (size, size),
    (size,),
  ):
    raise InputError(
      "dense_graph expects shapes [S], [S, S] and [S] with S >= 1, but got "
      f"{start.shape}, {matrix.shape} and {final.shape}"
    )
  source, target = np.indices((size, size), np.int32)
  offset = target - source
  if isinstance(matrix, jax.core.Tracer):
    present, count = np.ones((size, size), bool), 1
  else:
    values = np.asarray(matrix)
    if np.isnan(values).any():
      raise InputError("dense_graph: log_transitions holds NaN; use -inf for no arc")
    present = values > -np.inf
    near = present & (offset >= 0) & (offset < _MOST_BANDS)
    complete = (np.abs(values) < -_LEAST_COMPLETE_WEIGHT).all()
    count = 0 if complete else 1 + offset[near].max(initial=0)
  states = np.arange(size)
  origin = states - np.arange(count)[:, None]
  bands = jnp.where(origin >= 0, matrix[np.maximum(origin, 0), states], -jnp.inf)
  far = present & ((offset < 0) | (offset >= count))
  source, target = source[far], target[far]
  jumps = matrix[source, target]
  return Graph(start, final, bands, jumps, jnp.asarray(source), jnp.asarray(target))


def left_to_right(states: int, stay: float = 0.6) -> Graph:
  """A chain entered at its first state and left from its last."""
  matrix = stay * np.eye(states) + (1 - stay) * np.eye(states, k=1)
  with np.errstate(divide="ignore"):
    first, last = np.log(np.eye(states)[[0, -1]])
    return dense_graph(first, np.log(matrix), last + np.log1p(-stay))


def arcs(graph: Graph) -> tuple[Array, Array, Array]:
  """Lists every arc's source, target and log weight: the bands, then the jumps."""
  count, size = graph.bands.shape
  offset, target = np.indices((count, size), np.int32).reshape(2, -1)
  weights = jnp.where(target >= offset, graph.bands.ravel(), -jnp.inf)
  return (
    jnp.concatenate([np.maximum(target - offset, 0), graph.source]),
    jnp.concatenate([target, graph.target]),
    jnp.concatenate([weights, graph.jumps]),
  )
