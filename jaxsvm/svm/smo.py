"""Sequential minimal optimisation of a small block of the dual.

The variables are signed, beta = label * alpha, each between `lower` and `upper`, and
`gradient` is that of the objective, labels - K beta.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int

from jaxsvm.renaming import formerly

MAX_PAIRS = 1024  # Pair updates in one call.
# A GPU stalls at each test of a loop, so an accelerator takes this many between tests.
PAIRS_PER_TRIP = 8
LEAST_CURVATURE = 1e-12  # Stands in where the kernel is flat or indefinite.


class Box(NamedTuple):
  """Bounds on the signed variables. Both are zero for padding."""

  lower: Float[Array, " example"]
  upper: Float[Array, " example"]


@formerly(gradient="slope")
def movable_gradients(
  box: Box, beta: Float[Array, " example"], gradient: Float[Array, " example"]
) -> tuple[Float[Array, " example"], Float[Array, " example"]]:
  """Returns the gain from raising and from lowering each variable; -inf at a bound."""
  return (
    jnp.where(beta < box.upper, gradient, -jnp.inf),
    jnp.where(beta > box.lower, -gradient, -jnp.inf),
  )


@formerly(gradient="slope")
def violation(
  box: Box, beta: Float[Array, " example"], gradient: Float[Array, " example"]
) -> Float[Array, ""]:
  """Returns the steepest gain of any feasible pair, which is zero at the optimum."""
  rising, falling = movable_gradients(box, beta, gradient)
  return jnp.maximum(rising.max() + falling.max(), 0)


def _argmax(values: Float[Array, " block"]) -> Int[Array, ""]:
  """Finds the largest by two plain reductions, which vectorise; `argmax` does not."""
  index = jnp.arange(len(values), dtype=jnp.int32)
  return jnp.where(values == values.max(), index, len(values) - 1).min()


class _Progress(NamedTuple):
  beta: Float[Array, " block"]
  gradient: Float[Array, " block"]
  gap: Float[Array, ""]
  pairs: Int[Array, ""]


def _update_pair(
  block: Float[Array, "block block"],
  diagonal: Float[Array, " block"],
  box: Box,
  progress: _Progress,
) -> _Progress:
  """Raises the steepest variable and lowers the partner that gains the most.

  The choice is that of Fan, Chen and Lin, "Working Set Selection Using Second Order
  Information for Training Support Vector Machines".
  """
  beta, gradient, _, pairs = progress

  def at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(
      values, index, keepdims=False, allow_negative_indices=False
    )

  rising, falling = movable_gradients(box, beta, gradient)
  i = _argmax(rising)
  gain = jnp.maximum(at(rising, i) + falling, 0)
  curvature = at(diagonal, i) + diagonal - 2 * at(block, i)
  free_move = gain / jnp.maximum(curvature, LEAST_CURVATURE)
  j = _argmax(gain * free_move)

  room_i, room_j = at(box.upper - beta, i), at(beta - box.lower, j)
  move = jnp.minimum(at(free_move, j), jnp.minimum(room_i, room_j))
  # A variable that reaches its bound lands on it exactly.
  raised = jnp.where(move >= room_i, box.upper, beta + move)
  lowered = jnp.where(move >= room_j, box.lower, beta - move)
  index = jnp.arange(len(beta))
  beta = jnp.where(index == i, raised, jnp.where(index == j, lowered, beta))
  gradient = gradient - move * (at(block, i) - at(block, j))
  return _Progress(beta, gradient, gain.max(), pairs + 1)


@functools.partial(jax.jit, static_argnames="per_trip")
def _update_pairs(
  block: Float[Array, "block block"],
  box: Box,
  beta: Float[Array, " block"],
  gradient: Float[Array, " block"],
  tolerance: Float[Array, ""],
  per_trip: int = 1,
) -> Float[Array, " block"]:
  """Updates pairs until the violation is within `tolerance`; O(block) a pair."""
  update = functools.partial(_update_pair, block, jnp.diagonal(block), box)

  def trip(progress: _Progress) -> _Progress:
    if per_trip == 1:
      return update(progress)
    return jax.lax.fori_loop(0, per_trip, lambda _, x: update(x), progress, unroll=True)

  return jax.lax.while_loop(
    lambda progress: (progress.gap > tolerance) & (progress.pairs < MAX_PAIRS),
    trip,
    _Progress(beta, gradient, violation(box, beta, gradient), jnp.int32(0)),
  ).beta


def _as_one_kernel(*arguments: Any) -> Float[Array, " block"]:
  """Marks the loop as XLA marks the loops that its CPU backend compiles whole.

  Unmarked, this loop is just too large for that, and spends most of its time passing
  from one small kernel to the next.
  """
  beta = _update_pairs(*arguments)
  return set_xla_metadata(beta, xla_cpu_small_call="true", inlineable="false")


@jax.custom_batching.custom_vmap
def solve_block(*arguments: Any) -> Float[Array, " block"]:
  """Runs `_update_pairs` in the way that is quickest on the device."""
  unrolled = functools.partial(_update_pairs, per_trip=PAIRS_PER_TRIP)
  return jax.lax.platform_dependent(*arguments, cpu=_as_one_kernel, default=unrolled)


@solve_block.def_vmap
def _solve_blocks(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
  """A batch of blocks is no longer a small loop, so it goes unmarked."""
  axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
  return jax.vmap(_update_pairs, axes, axis_size=size)(*arguments), True


movable_slopes = movable_gradients
