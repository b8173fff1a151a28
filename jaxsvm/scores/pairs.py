"""The metric of a score-space, the choice of its dimensions, and SVMs for pairs in it.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Eqs. 19 to 21 and Sections 4 and 5.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsvm import svm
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
  """Returns each dimension's (m+ - m-)^2 / (v+ + v-). Labels are +-1; 0 is padding."""
  plus, plus_variance = _mean_and_variance(scores, labels > 0)
  minus, minus_variance = _mean_and_variance(scores, labels < 0)
  return (plus - minus) ** 2 / (plus_variance + minus_variance + _LEAST_VARIANCE)


def select_dimensions(
  scores: Float[AnyArray, "example score"],
  labels: Int[AnyArray, " example"],
  count: int,
) -> Int[Array, " kept"]:
  """Returns the `count` dimensions of highest Fisher ratio, in rising order.

  The first dimension, the log-likelihood ratio of a generative score, is always kept.
  """
  ratios = fisher_ratios(scores, labels).at[0].set(jnp.inf)
  return jnp.sort(jnp.argsort(-ratios)[:count])


class ClassScores(NamedTuple):
  """The log-likelihood and the derivatives of sequences under each class's model."""

  log_likelihood: Float[AnyArray, "*batch model"]
  derivatives: Float[AnyArray, "*batch model score"]


class PairSvms(NamedTuple):
  """An SVM for each pair of classes. A linear one has its weights as its support."""

  classes: Int[AnyArray, "pair 2"]
  dimensions: Int[AnyArray, "pair kept"]
  metric: Metric
  ratio_scale: Float[AnyArray, " pair"]  # 1 / sqrt(g11) in Eq. 25.
  support: Float[AnyArray, "pair support kept"]
  coefficients: Float[AnyArray, "pair support"]
  bias: Float[AnyArray, " pair"]


def pair_scores(scores: ClassScores) -> Float[Array, "*batch score"]:
  """Joins the scores of two models, as in Eq. 24. An infinite ratio is left as 0."""
  ratio = scores.log_likelihood[..., :1] - scores.log_likelihood[..., 1:]
  derivatives = scores.derivatives.reshape(*ratio.shape[:-1], -1)
  return jnp.concatenate([jnp.where(jnp.isfinite(ratio), ratio, 0), derivatives], -1)


@functools.partial(jax.jit, static_argnames=("count", "full"))
def fit_space(
  scores: ClassScores, labels: Int[Array, " example"], count: int, full: bool
) -> tuple[Int[Array, " kept"], Metric, Float[Array, ""], Float[Array, "example kept"]]:
  """Picks a pair's best `count` dimensions and their metric. Label 0 is padding.

  Returns:
    The dimensions, the metric, the scale of the ratio, and the whitened examples.
  """
  features = pair_scores(scores)
  dimensions = jnp.arange(features.shape[1])
  if count < len(dimensions):
    dimensions = select_dimensions(features, labels, count)
    features = features[:, dimensions]
  metric = fit_metric(features, labels != 0, full=full)
  ratio_scale = fit_metric(features[:, :1], labels != 0).whitener[0]
  return dimensions, metric, ratio_scale, whiten(metric, features)


@functools.partial(jax.jit, static_argnames="kernel")
def contests(
  svms: PairSvms, kernel: svm.Kernel, scores: ClassScores
) -> tuple[Float[Array, " pair"], Float[Array, " pair"]]:
  """Returns each SVM's output and scaled ratio for one sequence: Eq. 25's terms.

  Where one model cannot produce the sequence, the first term is infinite.
  """

  def contest(pair: PairSvms) -> tuple[Array, Array]:
    log_likelihood = scores.log_likelihood[pair.classes]
    ratio = log_likelihood[0] - log_likelihood[1]
    finite = jnp.where(jnp.isfinite(ratio), ratio, 0)
    features = jnp.concatenate([finite[None], scores.derivatives[pair.classes].ravel()])
    if len(pair.dimensions) < len(features):
      features = features[pair.dimensions]
    whitened = whiten(pair.metric, features)
    similarities = svm.gram(kernel, whitened[None], pair.support)[0]
    output = (similarities * pair.coefficients).sum() + pair.bias
    return jnp.where(jnp.isfinite(ratio), output, ratio), finite * pair.ratio_scale

  return jax.vmap(contest)(svms)
