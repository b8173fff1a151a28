"""A linear SVM in a generative score-space, read as two augmented models.

Gales and Layton, "Training Augmented Models using SVMs", Eqs. 19 to 25.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import floating
from jaxsvm.hmm.model import Hmm
from jaxsvm.scores.augmented import Augmented
from jaxsvm.scores.metric import Metric, whiten
from jaxsvm.scores.space import ScoreSpace


class AugmentedClassifier(NamedTuple):
  """Bayes' rule between two augmented models (Eq. 20).

  Attributes:
    first: The model of the class with label +1.
    second: The model of the class with label -1.
    bias: b, which stands for the priors and the normalisers (Eq. 21).
    scale: alpha_0 of Eq. 25, the SVM's weight on the log-likelihood ratio. The paper
      takes it to be positive. If it is not, the two models have swapped classes.
  """

  first: Augmented
  second: Augmented
  bias: Float[Array, ""]
  scale: Float[Array, ""]

  @jax.jit
  def decision(
    self, frames: Float[ArrayLike, "time dim"], length: Int[ArrayLike, ""]
  ) -> Float[Array, ""]:
    """The SVM's output: scale x (log first - log second + bias), positive for +1.

    The log ratio is divided by the length if the space says so. It needs no normaliser,
    so the models need not be densities. If only one can produce the sequence, its class
    wins by an infinite margin; if neither can, the result is NaN.
    """
    one, two = (x.unnormalised(frames, length) for x in (self.first, self.second))
    ratio = (one - two) / self.first.space.divisor(length)
    return jnp.where(jnp.isfinite(ratio), self.scale * (ratio + self.bias), ratio)


def augmented_from_svm(
  first: Hmm,
  second: Hmm,
  space: ScoreSpace,
  metric: Metric,
  weights: Float[ArrayLike, " kept"],
  bias: Float[ArrayLike, ""],
  dimensions: Int[ArrayLike, " kept"] | None = None,
) -> AugmentedClassifier:
  """Eqs. 24 and 25: alpha_0 [1, alpha_1, -alpha_2] = G^-1 sum_i a_i y_i score_i.

  The print has no minus sign, as its scores negate the second model's derivatives and
  `generative_scores` does not. The bias also takes back the metric's centring.

  Args:
    first: The first model given to `generative_scores`.
    second: The second.
    space: Their score-space.
    metric: What the scores were whitened with.
    weights: The SVM's, on whitened scores: `(solution.alpha * labels) @ whitened`.
    bias: The SVM's.
    dimensions: Those kept by `select_dimensions`, if it was used.

  Raises:
    InputError: The SVM gives the ratio no weight, as in a Fisher score-space, and so
      is not a ratio of augmented models. Under a transform, alpha is not finite.
  """
  sizes = [Augmented.of(x, space).alpha.size for x in (first, second)]
  weights = floating(weights)
  kept = jnp.arange(1 + sum(sizes)) if dimensions is None else jnp.asarray(dimensions)
  if not weights.shape == metric.mean.shape == kept.shape:
    raise InputError(
      f"expected weights and a metric for {kept.size} scores, but got shapes "
      f"{weights.shape} and {metric.mean.shape}"
    )
  gradient = jax.grad(lambda x: (whiten(metric, x) * weights).sum())(metric.mean)
  raw = jnp.zeros(1 + sum(sizes), gradient.dtype).at[kept].set(gradient)
  scale = raw[0]
  if not isinstance(scale, jax.core.Tracer) and scale == 0:
    raise InputError(
      "the SVM gives the log-likelihood ratio no weight, so it is not a ratio of "
      "augmented models; are the two base models the same?"
    )
  return AugmentedClassifier(
    Augmented(first, raw[1 : 1 + sizes[0]] / scale, space),
    Augmented(second, -raw[1 + sizes[0] :] / scale, space),
    (bias - (gradient * metric.mean).sum()) / scale,
    scale,
  )
