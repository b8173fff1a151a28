"""One-versus-one SVMs in the generative score-spaces of a set of class models.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Section 4.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsvm import svm
from jaxsvm.arrays import AnyArray
from jaxsvm.scores.metric import Metric, fit_metric, select_dimensions, whiten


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
  """Eq. 24 from the scores of two models. An infinite ratio is left as 0."""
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
  dimensions = select_dimensions(features, labels, count)
  metric = fit_metric(features[:, dimensions], labels != 0, full=full)
  ratio_scale = fit_metric(features[:, :1], labels != 0).whitener[0]
  return dimensions, metric, ratio_scale, whiten(metric, features[:, dimensions])


@functools.partial(jax.jit, static_argnames="kernel")
def contests(
  svms: PairSvms, kernel: svm.Kernel, scores: ClassScores
) -> tuple[Float[Array, " pair"], Float[Array, " pair"]]:
  """The two terms of Eq. 25 for one sequence: each SVM's output and its scaled ratio.

  Where one model cannot produce the sequence, the first term is infinite.
  """

  def contest(pair: PairSvms) -> tuple[Array, Array]:
    log_likelihood = scores.log_likelihood[pair.classes]
    ratio = log_likelihood[0] - log_likelihood[1]
    finite = jnp.where(jnp.isfinite(ratio), ratio, 0)
    features = finite[None]
    if size := scores.derivatives.shape[1]:  # Reads only the dimensions that were kept.
      side, place = jnp.divmod(pair.dimensions[1:] - 1, size)
      features = jnp.concatenate(
        [features, scores.derivatives[pair.classes[side], place]]
      )
    whitened = whiten(pair.metric, features)
    similarities = svm.gram(kernel, whitened[None], pair.support)[0]
    output = (similarities * pair.coefficients).sum() + pair.bias
    return jnp.where(jnp.isfinite(ratio), output, ratio), finite * pair.ratio_scale

  return jax.vmap(contest)(svms)
