"""Maximum-likelihood estimation of one utterance's noise and channel.

This is the M-step of Section 2.1 of Gales and Flego, "Discriminative Classifiers with
Generative Kernels for Noise Robust Speech Recognition". With the posteriors fixed, it
raises Q = sum_t sum_m gamma_m(t) log N(y_t; compensated mean and variance of m).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvm.arrays import matmul
from jaxsvm.frontend import CepstralTransform
from jaxsvm.hmm import Moments
from jaxsvm.noise import compensation
from jaxsvm.noise.compensation import Columns, Expansion, Jacobians, Noise, cast
from jaxsvm.noise.initial import steady_variance

_STEP_SIZES = (1.0, 0.5, 0.125)
_LONGEST_STEP = 2.0  # In any channel's log magnitude: 17 dB.
_LARGEST_VARIANCE_FACTOR = 10.0
_VARIANCE_FLOOR = 0.05  # Of the variance of a steady noise.
# Added to each curvature, so that what the utterance says little about moves little.
_DAMPING_FRAMES = 1.0
_LEAST_OCCUPANCY = 1e-6


class Estimate(NamedTuple):
  """A noise model, and how much it raised Q; the gain is never negative."""

  noise: Noise
  gain: Float[Array, ""]


class _Problem(NamedTuple):
  """The clean Gaussians, and the count, mean and variance of the frames of each."""

  means: Columns
  variances: Columns
  counts: Float[Array, " gaussian"]
  frame_means: Columns
  frame_variances: Columns


class _Setting(NamedTuple):
  transform: CepstralTransform
  mismatch: compensation.Mismatch


class _Fit(NamedTuple):
  """A noise model and its Q, with the compensation that a step from it needs."""

  noise: Noise
  expansion: Expansion
  variances: Columns
  value: Float[Array, ""]


def _evaluate(problem: _Problem, noise: Noise, expansion: Expansion) -> _Fit:
  """Computes Q for a noise model whose means `expansion` was made with."""
  variances = expansion.variances(noise.variance)
  errors = _squared_errors(problem, expansion)
  terms = jnp.log(2 * math.pi * variances) + errors / variances
  value = -0.5 * matmul(terms.reshape(-1, len(problem.counts)), problem.counts).sum()
  return _Fit(noise, expansion, variances, value)


def _fit(problem: _Problem, noise: Noise, setting: _Setting) -> _Fit:
  expansion = compensation.expand(problem.means, problem.variances, noise, *setting)
  return _evaluate(problem, noise, expansion)


def _make_problem(
  means: Array, variances: Array, moments: Moments, noise: Noise, setting: _Setting
) -> tuple[_Problem, _Fit]:
  """The problem, and its fit by the noise that the moments were collected with."""
  means, variances, first, second = (
    compensation.to_columns(rows, setting.transform)
    for rows in (means, variances, moments.first, moments.second)
  )
  counts = moments.occupancy.ravel()
  seen = counts > _LEAST_OCCUPANCY
  reciprocal = jnp.where(seen, 1 / jnp.where(seen, counts, 1), 0)[None, None]
  variances = jnp.where(seen[None, None], variances, 1)  # Spare slots may hold zeros.
  start = compensation.expand(means, variances, noise, *setting)
  offsets = first * reciprocal
  spreads = jnp.maximum(second * reciprocal - offsets**2, 0)
  problem = _Problem(means, variances, counts * seen, start.means + offsets, spreads)
  return problem, _evaluate(problem, noise, start)


def _squared_errors(problem: _Problem, expansion: Expansion) -> Columns:
  return problem.frame_variances + (problem.frame_means - expansion.means) ** 2


def _back_off(trial: Callable[[Array], _Fit], start: _Fit) -> _Fit:
  """The best trial of any step size, or `start` if none beats it.

  Sizes are tried from the largest, until Q has risen and then fallen again.
  """

  def attempt(best: _Fit, size: Array) -> tuple[_Fit, Array]:
    new = trial(size)
    better = new.value > best.value
    past_peak = ~better & (best.value > start.value)
    return jax.lax.cond(better, lambda: new, lambda: best), past_peak

  def advance(state: tuple[_Fit, Array], size: Array) -> tuple[Any, None]:
    best, past_peak = state
    return jax.lax.cond(past_peak, lambda: state, lambda: attempt(best, size)), None

  sizes = jnp.array(_STEP_SIZES, start.value.dtype)
  (best, _), _ = jax.lax.scan(advance, (start, jnp.array(False)), sizes)
  return best


def _weighted_squares(
  jacobians: Jacobians, weights: Float[Array, "order static gaussian"]
) -> Float[Array, "order static static"]:
  """J' W J for each order's diagonal W, summed over Gaussians."""
  left = jax.lax.collapse(weights.swapaxes(0, 1)[:, :, None] * jacobians[:, None], 1, 3)
  squares = jnp.einsum("ipg,iqg->ipq", left, jacobians, precision="highest")
  return functools.reduce(jnp.add, squares).reshape(len(weights), -1, len(left))


def _row_sums(
  jacobians: Jacobians, weights: Float[Array, "order static gaussian"]
) -> Float[Array, "static order static"]:
  """Each row of J, times its weight in each order, summed over Gaussians."""
  return jnp.einsum("oig,ipg->iop", weights, jacobians, precision="highest")


def _solve(curvature: Array, damping: Array, gradient: Array) -> Array:
  """Gauss-Jordan elimination, which a positive definite matrix needs no pivots for.

  A call to LAPACK would make every command import SciPy and trace the program.
  """

  def eliminate(k: Array, rows: Array) -> Array:
    pivot = rows[k] / rows[k, k]
    is_pivot = jnp.arange(len(rows))[:, None] == k
    return jnp.where(is_pivot, pivot[None], rows - rows[:, k, None] * pivot[None])

  matrix = curvature + jnp.diag(_DAMPING_FRAMES * damping)
  rows = jnp.column_stack([matrix, gradient])
  return jax.lax.fori_loop(0, len(rows), eliminate, rows)[:, -1]


def _update_means(problem: _Problem, start: _Fit, setting: _Setting) -> _Fit:
  """One Gauss-Newton step of the noise mean and the channel together."""
  noise, expansion, variances, _ = start
  point = jnp.stack([noise.mean, noise.channel])
  weights = problem.counts[None] / variances[0]
  errors = weights * (problem.frame_means[0] - expansion.means[0])
  # The channel's Jacobian is I - N, so all four blocks follow from the noise's N.
  (squares,) = _weighted_squares(expansion.noise_jacobians, weights[None])
  sums = _row_sums(expansion.noise_jacobians, jnp.stack([weights, errors]))
  cross, by_noise = sums[:, 0] - squares, sums[:, 1].sum(0)
  by_channel = jnp.diag(weights.sum(1)) - cross - cross.T - squares
  curvature = jnp.block([[squares, cross.T], [cross, by_channel]])
  gradient = jnp.concatenate([by_noise, errors.sum(1) - by_noise])
  one_frame = jnp.tile(1 / problem.variances[0].mean(axis=1), 2)
  step = _solve(curvature, one_frame, gradient).reshape(point.shape)
  reach = jnp.abs(matmul(step, setting.transform.inverse.T)).max()
  step /= jnp.maximum(reach / _LONGEST_STEP, 1)

  def trial(size: Array) -> _Fit:
    mean, channel = point + size * step
    return _fit(problem, noise._replace(mean=mean, channel=channel), setting)

  return _back_off(trial, start)


def _update_variance(problem: _Problem, start: _Fit, setting: _Setting) -> _Fit:
  """One second-order step of the noise variance, as a fraction of its present value.

  The Hessian is replaced by its expectation, which is never indefinite. The orders of
  deltas are independent, so each has its own small system.
  """
  noise, expansion, variances, _ = start
  weights = 0.5 * problem.counts[None, None] / variances**2
  excesses = _squared_errors(problem, expansion) - variances
  jacobians = expansion.noise_jacobians**2

  def relative_step(scale: Array, curvature: Array, gradient: Array) -> Array:
    curvature = scale[:, None] * curvature * scale[None]
    return _solve(curvature, jnp.full_like(scale, 0.5), scale * gradient)

  scales = noise.variance.reshape(variances.shape[:2])
  gradients = _row_sums(jacobians, weights * excesses).sum(0)
  curvatures = _weighted_squares(jacobians, weights)
  step = jax.vmap(relative_step)(scales, curvatures, gradients).ravel()
  floor = _VARIANCE_FLOOR * steady_variance(setting.transform, len(step))

  def trial(size: Array) -> _Fit:
    limit = _LARGEST_VARIANCE_FACTOR
    variance = noise.variance * jnp.clip(1 + size * step, 1 / limit, limit)
    moved = noise._replace(variance=jnp.maximum(variance, floor))
    return _evaluate(problem, moved, expansion)

  return _back_off(trial, start)


@jax.jit
def objective(
  means: Float[Array, "*shape dim"],
  variances: Float[Array, "*shape dim"],
  moments: Moments,
  noise: Noise,
  candidate: Noise,
  transform: CepstralTransform,
  mismatch: compensation.Mismatch = compensation.MAGNITUDE,
) -> Float[Array, ""]:
  """Q under `candidate`, for moments collected under `noise`; see `estimate_noise`."""
  setting = _Setting(cast(transform, means), mismatch)
  problem, _ = _make_problem(means, variances, moments, cast(noise, means), setting)
  return _fit(problem, cast(candidate, means), setting).value


@functools.partial(jax.jit, static_argnames=("iterations", "capacity"))
def estimate_noise(
  means: Float[Array, "*shape dim"],
  variances: Float[Array, "*shape dim"],
  moments: Moments,
  noise: Noise,
  transform: CepstralTransform,
  mismatch: compensation.Mismatch = compensation.MAGNITUDE,
  *,
  iterations: int = 2,
  capacity: int = 256,
) -> Estimate:
  """Re-estimates the noise mean, the channel and the noise variance.

  Each iteration steps the two means and then the variance, and backs off any step that
  would lower Q. The means' step follows the static means alone, as is usual, though Q
  counts every dimension. The cost is about three compensations of `capacity` Gaussians
  an iteration, and at most two of all of them.

  Args:
    means: The clean Gaussians' means.
    variances: The clean Gaussians' variances.
    moments: The utterance's occupancy [*shape] and its sums [*shape, dim] about the
      means that `compensate` gives for `noise`. Centred sums do not cancel in float32.
    noise: The model to start from.
    transform: The front end's cepstral transform.
    mismatch: The mismatch function that the moments were collected with.
    iterations: How many times to step.
    capacity: Steps are worked out on this many of the most occupied Gaussians. The
      result is checked on all of them, and is `noise` itself if it is no better.
  """
  noise, setting = cast(noise, means), _Setting(cast(transform, means), mismatch)
  problem, before = _make_problem(means, variances, moments, noise, setting)

  def climb(problem: _Problem, start: _Fit) -> _Fit:
    def iterate(_: Array, fit: _Fit) -> _Fit:
      return _update_variance(problem, _update_means(problem, fit, setting), setting)

    return jax.lax.fori_loop(0, iterations, iterate, start)

  if capacity < len(problem.counts):
    _, kept = jax.lax.top_k(problem.counts, capacity)
    occupied = jax.tree.map(lambda columns: columns[..., kept], problem)
    new = climb(occupied, _fit(occupied, noise, setting)).noise
    after = _fit(problem, new, setting)
  else:
    after = climb(problem, before)
  gain = after.value - before.value
  better = functools.partial(jnp.where, gain > 0)
  return Estimate(
    jax.tree.map(better, after.noise, noise), jnp.where(gain > 0, gain, 0)
  )
