"""The quadratic programme over the cutting planes found so far.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eq. 5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.renaming import formerly

_MOST_STEPS = 5000
_LEAST_CURVATURE = 1e-12


@formerly(multipliers="shares")
class Mixture(NamedTuple):
  """Each plane's multiplier, and a bound on the objective's distance from its peak."""

  multipliers: Float[Array, " plane"]
  gap: Float[Array, ""]
  steps: Int[Array, ""]


@jax.jit
@formerly(multipliers="shares")
def solve_simplex(
  gram: Float[ArrayLike, "plane plane"],
  losses: Float[ArrayLike, " plane"],
  used: Bool[ArrayLike, " plane"],
  multipliers: Float[ArrayLike, " plane"],
  tolerance: Float[ArrayLike, ""],
) -> Mixture:
  """Maximises a.losses - a.gram.a / 2 over a >= 0 with sum 1, from `multipliers`.

  Each step moves weight between the two planes that gain most, in O(planes), so the
  objective never falls. Planes that are not `used` keep a multiplier of zero, which
  lets one compilation serve a Gram matrix as it grows.
  """
  matrix, start = jnp.asarray(gram), jnp.asarray(multipliers)
  diagonal = jnp.diag(matrix)

  def gap(multipliers: Array, gradient: Array) -> Array:
    return (multipliers * (jnp.where(used, gradient, -jnp.inf).max() - gradient)).sum()

  def unfinished(state: tuple[Array, ...]) -> Array:
    return (gap(*state[:2]) > tolerance) & (state[2] < _MOST_STEPS)

  def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
    multipliers, gradient, steps = state
    taker = jnp.where(used, gradient, -jnp.inf).argmax()
    rise = jnp.maximum(gradient[taker] - gradient, 0)
    curvature = diagonal[taker] + diagonal - 2 * matrix[taker]
    curvature = jnp.maximum(curvature, _LEAST_CURVATURE)
    moves = jnp.minimum(rise / curvature, multipliers)
    giver = (moves * (rise - curvature * moves / 2)).argmax()
    move = moves[giver]
    multipliers = multipliers.at[giver].add(-move).at[taker].add(move)
    return multipliers, gradient - move * (matrix[taker] - matrix[giver]), steps + 1

  gradient = jnp.asarray(losses) - matmul(matrix, start)
  first: tuple[Array, ...] = start, gradient, jnp.int32(0)
  solved, gradient, steps = jax.lax.while_loop(unfinished, step, first)
  return Mixture(solved, gap(solved, gradient), steps)
