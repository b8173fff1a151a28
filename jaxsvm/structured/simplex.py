"""The quadratic programme over the cutting planes found so far.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eq. 5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import matmul

_MOST_STEPS = 5000
_LEAST_CURVATURE = 1e-12


class Mixture(NamedTuple):
  """Each plane's share, and a bound on how far the objective is below its maximum."""

  shares: Float[Array, " plane"]
  gap: Float[Array, ""]
  steps: Int[Array, ""]


@jax.jit
def solve_simplex(
  gram: Float[ArrayLike, "plane plane"],
  losses: Float[ArrayLike, " plane"],
  used: Bool[ArrayLike, " plane"],
  shares: Float[ArrayLike, " plane"],
  tolerance: Float[ArrayLike, ""],
) -> Mixture:
  """Maximises a.losses - a.gram.a / 2 over a >= 0 with sum 1, starting from `shares`.

  Each step moves weight between the two planes that gain most, in O(planes), so the
  objective never falls. Planes that are not `used` keep a share of zero, which lets
  one compilation serve a Gram matrix as it grows.
  """
  matrix, start = jnp.asarray(gram), jnp.asarray(shares)
  diagonal = jnp.diag(matrix)

  def gap(shares: Array, slopes: Array) -> Array:
    return (shares * (jnp.where(used, slopes, -jnp.inf).max() - slopes)).sum()

  def unfinished(state: tuple[Array, ...]) -> Array:
    return (gap(*state[:2]) > tolerance) & (state[2] < _MOST_STEPS)

  def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
    shares, slopes, steps = state
    taker = jnp.where(used, slopes, -jnp.inf).argmax()
    rise = jnp.maximum(slopes[taker] - slopes, 0)
    curvature = diagonal[taker] + diagonal - 2 * matrix[taker]
    curvature = jnp.maximum(curvature, _LEAST_CURVATURE)
    moves = jnp.minimum(rise / curvature, shares)
    giver = (moves * (rise - curvature * moves / 2)).argmax()
    move = moves[giver]
    shares = shares.at[giver].add(-move).at[taker].add(move)
    return shares, slopes - move * (matrix[taker] - matrix[giver]), steps + 1

  slopes = jnp.asarray(losses) - matmul(matrix, start)
  first: tuple[Array, ...] = start, slopes, jnp.int32(0)
  found, slopes, steps = jax.lax.while_loop(unfinished, step, first)
  return Mixture(found, gap(found, slopes), steps)
