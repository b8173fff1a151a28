"""The metric of a score-space, and the choice of its dimensions.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Eqs. 19 to 21 and Section 5.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.arrays import AnyArray, matmul

# A dimension with a spread below this fraction of its size is dropped as constant.
_LEAST_SPREAD = 1e-5
_LEAST_VARIANCE = 1e-12


class Metric(NamedTuple):
  """The mean score and a square root of G^-1: a vector if G is diagonal."""

  mean: Float[Array, " score"]
  whitener: Float[Array, "score *score"]


def _mean_and_variance(scores: Array, mask: Array) -> tuple[Array, Array]:
  count = jnp.maximum(mask.sum(), 1)
  mean = jnp.where(mask[:, None], scores, 0).sum(0) / count
  return mean, (jnp.where(mask[:, None], scores - mean, 0) ** 2).sum(0) / count


@functools.partial(jax.jit, static_argnames="full")
def fit_metric(
  scores: Float[Array, "example score"],
  mask: Bool[Array, " example"] | None = None,
  *,
  full: bool = False,
  shrinkage: float = 1e-3,
) -> Metric:
  """Takes G as the covariance of the scores (Eq. 20), by default its diagonal.

  Args:
    scores: The training examples.
    mask: Which rows are real.
    full: Whether to decorrelate too, in O(score^3) instead of O(example x score).
    shrinkage: The fraction of the diagonal mixed into a full G, to keep it invertible.
  """
  mask = jnp.ones(len(scores), bool) if mask is None else mask
  mean, variance = _mean_and_variance(scores, mask)
  varies = variance > (_LEAST_SPREAD * mean) ** 2 + _LEAST_VARIANCE
  scale = jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, variance, 1)), 0)
  if not full:
    return Metric(mean, scale)
  unit = jnp.where(mask[:, None], scores - mean, 0) * scale
  correlation = matmul(unit.T, unit) / mask.sum()
  values, vectors = jnp.linalg.eigh(correlation)
  values = (1 - shrinkage) * jnp.maximum(values, 0) + shrinkage
  return Metric(mean, scale[:, None] * vectors * jax.lax.rsqrt(values))


def whiten(
  metric: Metric, scores: Float[AnyArray, "*batch score"]
) -> Float[AnyArray, "*batch score"]:
  """Centres and scales scores, so that dot products are the kernel of Eq. 19."""
  if metric.whitener.ndim == 1:
    return (scores - metric.mean) * metric.whitener
  return matmul(scores - metric.mean, metric.whitener)


def fisher_ratios(
  scores: Float[AnyArray, "example score"], labels: Int[AnyArray, " example"]
) -> Float[Array, " score"]:
  """(m+ - m-)^2 / (v+ + v-) for each dimension. Labels are +-1, or 0 on padding."""
  plus, plus_variance = _mean_and_variance(scores, labels > 0)
  minus, minus_variance = _mean_and_variance(scores, labels < 0)
  return (plus - minus) ** 2 / (plus_variance + minus_variance + _LEAST_VARIANCE)


def select_dimensions(
  scores: Float[AnyArray, "example score"],
  labels: Int[AnyArray, " example"],
  count: int,
) -> Int[Array, " kept"]:
  """The `count` dimensions with the highest Fisher ratio, in rising order of index.

  The first dimension, the log-likelihood ratio of a generative score, is always kept.
  """
  ratios = fisher_ratios(scores, labels).at[0].set(jnp.inf)
  return jnp.sort(jnp.argsort(-ratios)[:count])
