"""The state graph that words, transcripts and decoding networks share."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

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
_LARGEST_COMPLETE_WEIGHT = 30.0


class _Fields(NamedTuple):
  log_start: Float[Array, " state"]
  log_final: Float[Array, " state"]
  bands: Float[Array, "band state"]
  jumps: Float[Array, " jump"]
  source: Int[Array, " jump"]
  target: Int[Array, " jump"]


def _is_array_of(x: Any, kind: type) -> bool:
  return isinstance(x, np.ndarray | jax.Array) and jnp.issubdtype(x.dtype, kind)


@jax.tree_util.register_pytree_with_keys_class
class Graph(_Fields):
  """Emitting states and the log weights of the arcs between them; -inf is no arc.

  Arcs from state s - k to state s are `bands[k, s]`, and cost one shifted slice for
  all s. Any other arc is a jump. A graph without bands is complete: its jumps are a
  whole matrix of finite weights, row by row, and cost one matmul.

  `source` and `target` read as integers. As leaves of the pytree they are floats with a
  gradient of zero, since `jax.grad` refuses integers, and graphs with different static
  jumps could be neither stacked nor run by one program. `_make` keeps integer leaves,
  which spares a recursion the conversion.
  """

  __slots__ = ()

  def __new__(
    cls,
    log_start: Any,
    log_final: Any,
    bands: Any,
    jumps: Any,
    source: Any,
    target: Any,
  ) -> Self:
    ends = (
      x.astype(np.float32) if _is_array_of(x, np.integer) else x
      for x in (source, target)
    )
    return cls._make([log_start, log_final, bands, jumps, *ends])

  def _ends(self, side: int) -> Any:
    leaf: Any = super().__getitem__(4 + side)
    if not _is_array_of(leaf, np.floating):
      return leaf
    if leaf.size and not self.bands.size:  # Here weight decay cannot move an arc.
      every = np.indices(self.log_start.shape[-1:] * 2, np.int32)
      return np.broadcast_to(every[side].ravel(), leaf.shape)
    states = self.log_start.shape[-1] if leaf.size else 0
    if states > 2 ** (jnp.finfo(leaf.dtype).nmant + 1):
      raise InputError(
        f"{leaf.dtype} cannot number the {states} states of this graph; cast its "
        "weights, but not its leaves `source` and `target`"
      )
    return leaf.round().astype(np.int32)

  source = property(lambda self: self._ends(0))
  target = property(lambda self: self._ends(1))

  def __iter__(self) -> Iterator[Any]:
    return (getattr(self, name) for name in self._fields)

  def __getitem__(self, index: Any) -> Any:
    return tuple(iter(self))[index]

  def _replace(self, **changes: Any) -> Self:
    return type(self)._make(_Fields(*super().__iter__())._replace(**changes))

  def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
    keys = map(jax.tree_util.GetAttrKey, self._fields)
    return list(zip(keys, super().__iter__())), None

  @classmethod
  def tree_unflatten(cls, _: None, leaves: Any) -> Self:
    return cls._make(leaves)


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


def are_moderate(log_weights: ArrayLike) -> bool:
  """Whether a complete graph with these weights sums its paths exactly."""
  return bool((np.abs(log_weights) < _LARGEST_COMPLETE_WEIGHT).all())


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
    count = 0 if are_moderate(values) else 1 + offset[near].max(initial=0)
  states = np.arange(size)
  origin = states - np.arange(count)[:, None]
  bands = jnp.where(origin >= 0, matrix[np.maximum(origin, 0), states], -jnp.inf)
  far = present & ((offset < 0) | (offset >= count))
  source, target = source[far], target[far]
  jumps = matrix[source, target]
  return jax.tree.map(jnp.asarray, Graph(start, final, bands, jumps, source, target))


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
