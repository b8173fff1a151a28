"""Maximum-likelihood estimation of one utterance's noise and channel.

This is the M-step of Section 2.1 of Gales and Flego, "Discriminative Classifiers with
Generative Kernels for Noise Robust Speech Recognition". With the posteriors fixed, it
raises Q = sum_t sum_m gamma_m(t) log N(y_t; compensated mean and variance of m).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvm.arrays import matmul
from jaxsvm.frontend import CepstralTransform
from jaxsvm.hmm import Moments
from jaxsvm.noise import compensation
from jaxsvm.noise.compensation import Columns, Expansion, Noise, cast, to_columns
from jaxsvm.noise.initial import steady_variance
from jaxsvm.noise.mismatch import MAGNITUDE, Mismatch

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
  mismatch: Mismatch


def _expand(problem: _Problem, noise: Noise, setting: _Setting) -> Expansion:
  return compensation.expand(problem.means, problem.variances, noise, *setting)


def _pose(
  means: Array, variances: Array, moments: Moments, noise: Noise, setting: _Setting
) -> tuple[_Problem, Array]:
  """The problem, and its Q under the noise that the moments were collected with."""
  means, variances, first, second = (
    to_columns(rows, setting.transform)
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
  return problem, _value(problem, start, noise.variance)


def _squared_errors(problem: _Problem, expansion: Expansion) -> Columns:
  return problem.frame_variances + (problem.frame_means - expansion.means) ** 2


def _value(problem: _Problem, expansion: Expansion, noise_variance: Array) -> Array:
  variances = expansion.variances(noise_variance)
  errors = _squared_errors(problem, expansion)
  terms = jnp.log(2 * math.pi * variances) + errors / variances
  return -0.5 * matmul(terms.reshape(-1, len(problem.counts)), problem.counts).sum()


def _evaluate(problem: _Problem, noise: Noise, setting: _Setting) -> Array:
  return _value(problem, _expand(problem, noise, setting), noise.variance)


def _back_off(
  trial: Callable[[Array], Array],
  evaluate: Callable[[Array], Array],
  current: Array,
  value: Array,
) -> Array:
  """The best trial of any step size, or `current` if none beats its `value`."""
  trials = jax.vmap(trial)(jnp.array(_STEP_SIZES, current.dtype))
  values = jax.lax.map(evaluate, trials)
  values = jnp.where(values > value, values, -jnp.inf)
  return jnp.where(values.max() > value, trials[values.argmax()], current)


def _normal_equations(
  jacobians: Float[Array, "static parameter gaussian"],
  weights: Float[Array, "static gaussian"],
  residuals: Float[Array, "static gaussian"],
) -> tuple[Float[Array, "parameter parameter"], Float[Array, " parameter"]]:
  """J' W J and J' W r, summed over Gaussians, from one matmul."""
  rows = jnp.hstack([jacobians, residuals[:, None]])
  gram = jnp.einsum(
    "ipg,iqg->ipq", rows * weights[:, None], rows, precision="highest"
  ).sum(axis=0)
  return gram[:-1, :-1], gram[:-1, -1]


def _solve(curvature: Array, damping: Array, gradient: Array) -> Array:
  factor = jax.scipy.linalg.cho_factor(curvature + jnp.diag(_DAMPING_FRAMES * damping))
  return jax.scipy.linalg.cho_solve(factor, gradient)


def _update_means(problem: _Problem, noise: Noise, setting: _Setting) -> Noise:
  """One Gauss-Newton step of the noise mean and the channel together."""

  def moved(point: Array) -> Noise:
    return noise._replace(mean=point[0], channel=point[1])

  def evaluate(point: Array) -> Array:
    return _evaluate(problem, moved(point), setting)

  point = jnp.stack([noise.mean, noise.channel])
  expansion = _expand(problem, noise, setting)
  value = _value(problem, expansion, noise.variance)
  by_noise = expansion.noise_jacobians
  jacobians = jnp.hstack([by_noise, compensation.speech_jacobians(by_noise)])
  weights = problem.counts[None] / expansion.variances(noise.variance)[0]
  residuals = problem.frame_means[0] - expansion.means[0]
  curvature, gradient = _normal_equations(jacobians, weights, residuals)
  one_frame = jnp.tile(1 / problem.variances[0].mean(axis=1), 2)
  step = _solve(curvature, one_frame, gradient).reshape(point.shape)
  reach = jnp.abs(matmul(step, setting.transform.inverse.T)).max()
  step /= jnp.maximum(reach / _LONGEST_STEP, 1)
  return moved(_back_off(lambda size: point + size * step, evaluate, point, value))


def _update_variance(problem: _Problem, noise: Noise, setting: _Setting) -> Noise:
  """One second-order step of the noise variance, as a fraction of its present value.

  The Hessian is replaced by its expectation, which is never indefinite. The orders of
  deltas are independent, so each has its own small system.
  """
  expansion = _expand(problem, noise, setting)
  variances = expansion.variances(noise.variance)
  weights = 0.5 * problem.counts[None, None] / variances**2
  excesses = _squared_errors(problem, expansion) - variances
  jacobians = expansion.noise_jacobians**2

  def relative_step(scale: Array, weight: Array, excess: Array) -> Array:
    scaled = jacobians * scale[None, :, None]
    curvature, gradient = _normal_equations(scaled, weight, excess)
    return _solve(curvature, jnp.full_like(scale, 0.5), gradient)

  scales = noise.variance.reshape(variances.shape[:2])
  step = jax.vmap(relative_step)(scales, weights, excesses).ravel()
  floor = _VARIANCE_FLOOR * steady_variance(setting.transform, len(step))

  def trial(size: Array) -> Array:
    limit = _LARGEST_VARIANCE_FACTOR
    return jnp.maximum(
      noise.variance * jnp.clip(1 + size * step, 1 / limit, limit), floor
    )

  evaluate = functools.partial(_value, problem, expansion)
  variance = _back_off(trial, evaluate, noise.variance, evaluate(noise.variance))
  return noise._replace(variance=variance)


@jax.jit
def objective(
  means: Float[Array, "*shape dim"],
  variances: Float[Array, "*shape dim"],
  moments: Moments,
  noise: Noise,
  candidate: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
) -> Float[Array, ""]:
  """Q under `candidate`, for moments collected under `noise`; see `estimate_noise`."""
  setting = _Setting(cast(transform, means), mismatch)
  problem, _ = _pose(means, variances, moments, cast(noise, means), setting)
  return _evaluate(problem, cast(candidate, means), setting)


@functools.partial(jax.jit, static_argnames=("iterations", "capacity"))
def estimate_noise(
  means: Float[Array, "*shape dim"],
  variances: Float[Array, "*shape dim"],
  moments: Moments,
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
  *,
  iterations: int = 2,
  capacity: int = 256,
) -> Estimate:
  """Re-estimates the noise mean, the channel and the noise variance.

  Each iteration steps the two means and then the variance, and backs off any step that
  would lower Q. The means' step follows the static means alone, as is usual, though Q
  counts every dimension. The cost is about five compensations of `capacity` Gaussians
  an iteration, and two of all of them.

  Args:
    means: Of the clean Gaussians.
    variances: Of the clean Gaussians.
    moments: The utterance's occupancy [*shape] and its sums [*shape, dim] about the
      means that `compensate` gives for `noise`. Centred sums do not cancel in float32.
    noise: The model to start from.
    transform: The front end's.
    mismatch: The one that the moments were collected with.
    iterations: How many times to step.
    capacity: Steps are worked out on this many of the most occupied Gaussians. The
      result is checked on all of them, and is `noise` itself if it is no better.
  """
  noise, setting = cast(noise, means), _Setting(cast(transform, means), mismatch)
  problem, before = _pose(means, variances, moments, noise, setting)
  occupied = problem
  if capacity < len(problem.counts):
    _, kept = jax.lax.top_k(problem.counts, capacity)
    occupied = jax.tree.map(lambda columns: columns[..., kept], problem)

  def iterate(_: Array, current: Noise) -> Noise:
    current = _update_means(occupied, current, setting)
    return _update_variance(occupied, current, setting)

  new = jax.lax.fori_loop(0, iterations, iterate, noise)
  gain = _evaluate(problem, new, setting) - before
  better = functools.partial(jnp.where, gain > 0)
  return Estimate(jax.tree.map(better, new, noise), jnp.where(gain > 0, gain, 0))
