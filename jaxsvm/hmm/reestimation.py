"""The maximum-likelihood update, and mixture splitting."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.embedded import HmmSet, Totals
from jaxsvm.hmm.gaussians import Gaussians, Moments

PARAMETERS = ("means", "variances", "weights", "transitions")
# A Gaussian or a row of transitions with less occupancy keeps its parameters.
LEAST_OCCUPANCY = 1e-3
# No weight or transition that exists falls below this.
PROBABILITY_FLOOR = 1e-5
# How far, in standard deviations, the halves of a split Gaussian move.
_SPLIT_OFFSET = 0.2


def probabilities(log_old: Array, counts: Array) -> Array:
  """Normalises counts along the last axis, keeping zeros and rows without data."""
  total = counts.sum(-1, keepdims=True)
  seen = total > LEAST_OCCUPANCY
  floored = jnp.maximum(counts / jnp.where(seen, total, 1), PROBABILITY_FLOOR)
  new = jax.nn.log_softmax(jnp.where(log_old > -jnp.inf, jnp.log(floored), -jnp.inf))
  return jnp.where(seen, new, log_old)


@functools.partial(jax.jit, static_argnames="frozen")
def update_gaussians(
  gaussians: Gaussians,
  moments: Moments,
  variance_floor: Float[ArrayLike, "*#dim"],
  frozen: tuple[str, ...] = (),
) -> Gaussians:
  """The M-step: mean += first / n, variance = second / n - (first / n)^2.

  Args:
    gaussians: The model that the moments were taken about.
    moments: Their sum over the corpus.
    variance_floor: The least variance.
    frozen: Any of "means", "variances", "weights" and "transitions", to leave alone.
  """
  if unknown := set(frozen) - set(PARAMETERS):
    raise InputError(f"cannot freeze {sorted(unknown)}; choose from {PARAMETERS}")
  seen = moments.occupancy[..., None] > LEAST_OCCUPANCY
  count = jnp.where(seen, moments.occupancy[..., None], 1)
  step = jnp.where(seen & ("means" not in frozen), moments.first / count, 0)
  spread = jnp.maximum(moments.second / count - step * step, variance_floor)
  weights = probabilities(gaussians.log_weights, moments.occupancy)
  return Gaussians(
    gaussians.means + step,
    jnp.where(seen & ("variances" not in frozen), spread, gaussians.variances),
    gaussians.log_weights if "weights" in frozen else weights,
  )


@functools.partial(jax.jit, static_argnames="frozen")
def update(
  hmms: HmmSet,
  totals: Totals,
  variance_floor: Float[ArrayLike, "*#dim"],
  frozen: tuple[str, ...] = (),
) -> HmmSet:
  """The M-step of Baum-Welch for a whole set; see `update_gaussians`."""
  transitions = probabilities(hmms.log_transitions, totals.transitions)
  return HmmSet(
    update_gaussians(hmms.gaussians, totals.moments, variance_floor, frozen),
    hmms.log_transitions if "transitions" in frozen else transitions,
  )


@functools.partial(jax.jit, static_argnames="capacity")
def split(
  gaussians: Gaussians, wanted: Int[ArrayLike, "*#state"], capacity: int
) -> Gaussians:
  """Splits each state's heaviest Gaussian until it has `wanted`, as HTK's MU does.

  The result has `capacity` slots a state, at least as many as before.
  """
  states, slots = gaussians.log_weights.shape
  room = ((0, 0), (0, capacity - slots))
  grown = Gaussians(
    jnp.pad(gaussians.means, (*room, (0, 0)), mode="edge"),
    jnp.pad(gaussians.variances, (*room, (0, 0)), mode="edge"),
    jnp.pad(gaussians.log_weights, room, constant_values=-jnp.inf),
  )

  def split_one(mixture: Gaussians, wanted: Array) -> Gaussians:
    means, variances, log_weights = mixture
    used = log_weights > -jnp.inf
    old, new = log_weights.argmax(), used.argmin()
    pair, offset = jnp.stack([old, new]), _SPLIT_OFFSET * jnp.sqrt(variances[old])
    halves = Gaussians(
      means.at[pair].set(means[old] + jnp.stack([offset, -offset])),
      variances.at[new].set(variances[old]),
      log_weights.at[pair].set(log_weights[old] - jnp.log(2)),
    )
    short = used.sum() < jnp.minimum(wanted, capacity)
    return jax.tree.map(functools.partial(jnp.where, short), halves, mixture)

  wanted = jnp.broadcast_to(wanted, states)
  return jax.lax.fori_loop(
    1, capacity, lambda _, x: jax.vmap(split_one)(x, wanted), grown
  )
