"""Diagonal Gaussian mixtures: their densities, statistics, update and splitting.

Densities and statistics are each one matmul on [x, x * x, 1]. Frames and means are
first centred on the average mean, because x * x would otherwise cancel in float32.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import finite, floating

# So many Gaussians meet a block of frames at a time, whose scores then stay in cache.
_MANY_GAUSSIANS, _BLOCK_FRAMES = 8192, 64
PARAMETERS = ("means", "variances", "weights", "transitions")
# A Gaussian or a row of transitions with less occupancy keeps its parameters.
LEAST_OCCUPANCY = 1e-3
# No weight or transition that exists falls below this.
PROBABILITY_FLOOR = 1e-5
# How far, in standard deviations, the halves of a split Gaussian move.
_SPLIT_OFFSET = 0.2


class Gaussians(NamedTuple):
  """A mixture for each state. A component with log weight -inf is a spare slot."""

  means: Float[AnyArray, "state mix dim"]
  variances: Float[AnyArray, "state mix dim"]
  log_weights: Float[AnyArray, "state mix"]


class Moments(NamedTuple):
  """Sums over frames of gamma, gamma (x - mean) and gamma (x - mean)^2.

  They are taken about each Gaussian's own mean, so those of one model add.
  """

  occupancy: Float[Array, "state mix"]
  first: Float[Array, "state mix dim"]
  second: Float[Array, "state mix dim"]


def blank_padding(
  frames: Float[ArrayLike, "time dim"], length: Int[ArrayLike, ""]
) -> Float[Array, "time dim"]:
  """Zeroes the frames from `length` on, so that NaN there reaches nothing."""
  frames = floating(frames)
  return jnp.where(jnp.arange(len(frames))[:, None] < length, frames, 0)


def monomials(x: Float[Array, "time dim"]) -> Float[Array, "time 2*dim+2"]:
  """[x, x * x, 1, 1], whose width is even."""
  return jnp.concatenate([x, x * x, jnp.ones((len(x), 2), x.dtype)], 1)


def _expand(gaussians: Gaussians, frames: ArrayLike) -> tuple[Array, Array]:
  """Returns the frames' `monomials` and the means, both centred."""
  frames, dim = floating(frames), gaussians.means.shape[-1]
  if frames.ndim != 2 or frames.shape[1] != dim:
    raise InputError(f"expected frames of shape [time, {dim}], but got {frames.shape}")
  used = jnp.isfinite(gaussians.log_weights)[..., None]
  centre = jnp.where(used, gaussians.means, 0).sum((0, 1)) / jnp.maximum(used.sum(), 1)
  centre = jax.lax.stop_gradient(centre)
  return monomials(frames - centre), gaussians.means - centre


def _columns(gaussians: Gaussians, means: Array) -> Float[Array, "width gaussian"]:
  """Returns each Gaussian's coefficients of the monomials that `_expand` gives."""
  precisions = 1 / gaussians.variances
  normaliser = jnp.log(2 * math.pi * gaussians.variances) + means * means * precisions
  offset = finite(gaussians.log_weights) - 0.5 * normaliser.sum(-1)
  offset = jnp.stack([offset, jnp.zeros_like(offset)], -1)
  rows = jnp.concatenate([means * precisions, -0.5 * precisions, offset], -1)
  return rows.transpose(2, 1, 0).reshape(rows.shape[2], -1)


def component_scores(
  gaussians: Gaussians, frames: Float[ArrayLike, "time dim"]
) -> Float[Array, "time mix state"]:
  """log c_sm + log N(x_t; mean_sm, variance_sm), in O(time x Gaussians x dim)."""
  expanded, means = _expand(gaussians, frames)
  states, mixes, _ = means.shape
  return matmul(expanded, _columns(gaussians, means)).reshape(-1, mixes, states)


def _by_component(components: Float[Array, "time mix state"]) -> list[Array]:
  """Returns a slice for each component. A CPU adds slices faster than it reduces."""
  return jnp.split(components.reshape(len(components), -1), components.shape[1], 1)


def log_densities(
  components: Float[Array, "time mix state"],
) -> Float[Array, "time state"]:
  """Each state's log density, in one loop that stores no responsibilities."""
  parts = _by_component(components)
  if len(parts) == 1:
    return parts[0]
  best = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts))
  return best + jnp.log(functools.reduce(jnp.add, (jnp.exp(x - best) for x in parts)))


def mix(
  components: Float[Array, "time mix state"],
) -> tuple[Float[Array, "time state"], Float[Array, "time mix state"]]:
  """Each state's log density, and its components' responsibilities."""
  if components.shape[1] == 1:
    return components[:, 0], jnp.ones_like(components)
  best = jax.lax.stop_gradient(functools.reduce(jnp.maximum, _by_component(components)))
  masses = jnp.exp(components - best[:, None])
  total = functools.reduce(jnp.add, _by_component(masses))
  return best + jnp.log(total), masses * (1 / total)[:, None]


def mix_by_column(
  gaussians: Gaussians, frames: Float[ArrayLike, "time dim"]
) -> tuple[Float[Array, "state time"], Float[Array, "mix state time"]]:
  """`mix` of `component_scores`, transposed, which is quicker for few states."""
  expanded, means = _expand(gaussians, frames)
  # XLA would fold this transpose into the matmul, which a CPU then runs at half speed.
  rows = jax.lax.optimization_barrier(_columns(gaussians, means).T)
  components = matmul(rows, expanded.T)
  shape = len(means), len(expanded)
  scores, responsibilities = mix(components.reshape(1, -1, math.prod(shape)))
  return scores.reshape(shape), responsibilities.reshape(-1, *shape)


def emission_scores(
  gaussians: Gaussians, frames: Float[ArrayLike, "time dim"]
) -> Float[Array, "time state"]:
  """log sum_m c_sm N(x_t; mean_sm, variance_sm), in O(time x Gaussians x dim)."""
  states, mixes = gaussians.log_weights.shape
  if states * mixes < _MANY_GAUSSIANS:
    return log_densities(component_scores(gaussians, frames))
  expanded, means = _expand(gaussians, frames)
  columns, (length, width) = _columns(gaussians, means), expanded.shape
  blocks = jnp.pad(expanded, ((0, -length % _BLOCK_FRAMES), (0, 0)))
  scores = jax.lax.map(
    lambda block: log_densities(matmul(block, columns).reshape(-1, mixes, states)),
    blocks.reshape(-1, _BLOCK_FRAMES, width),
  )
  return scores.reshape(-1, states)[:length]


def moments(
  gaussians: Gaussians,
  frames: Float[ArrayLike, "time dim"],
  posteriors: Float[Array, "time mix state"],
) -> Moments:
  """Accumulates frames under any weights, in O(time x Gaussians x dim)."""
  by_column = jax.lax.collapse(jnp.asarray(posteriors), 1).T
  return moments_by_column(gaussians, frames, by_column)


def moments_by_column(
  gaussians: Gaussians,
  frames: Float[ArrayLike, "time dim"],
  posteriors: Float[Array, "gaussian time"],
) -> Moments:
  """`moments`, for weights in the order of `mix_by_column`."""
  expanded, means = _expand(gaussians, frames)
  states, mixes, dim = means.shape
  sums = matmul(posteriors, expanded).reshape(mixes, states, -1).swapaxes(0, 1)
  linear, square, count = sums[..., :dim], sums[..., dim:-2], sums[..., -1:]
  first = linear - count * means
  return Moments(count[..., 0], first, square - means * (linear + first))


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


@jax.jit
def moved_like(gaussians: Gaussians, before: Gaussians, after: Gaussians) -> Gaussians:
  """Takes the step from `before` to `after` in means, log variances and log weights."""
  is_used = jnp.isfinite(gaussians.log_weights)
  weights = gaussians.log_weights + jnp.where(
    is_used, after.log_weights - before.log_weights, 0
  )
  return Gaussians(
    gaussians.means + (after.means - before.means),
    gaussians.variances * (after.variances / before.variances),
    jax.nn.log_softmax(weights),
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
