"""Augmented GMMs and HMMs: a base model tilted along its own scores.

Gales and Layton, "Training Augmented Models using SVMs", Sections 2.2 to 2.4. A linear
SVM in a generative score-space is a ratio of two such models (Eqs. 19 to 25).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import Gaussians
from jaxsvm.hmm.graph import floating
from jaxsvm.hmm.model import Hmm
from jaxsvm.scores.first_order import fisher_scores
from jaxsvm.scores.pairs import Metric, whiten
from jaxsvm.scores.space import (
  AnyModel,
  BaseModel,
  ScoreSpace,
  by_parameter,
  no_step,
  parameter_count,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Augmented:
  """p(x) = base(x) exp(alpha . derivatives of log base(x)) / tau (Eq. 2). A pytree.

  Attributes:
    base: An HMM, a GMM from `jaxsvm.hmm.gmm`, or a `BaseModel`, which has no known tau.
    alpha: A weight for each derivative that `fisher_scores` gives in the space.
    space: The derivatives. A density never divides them by the length.
  """

  base: Any
  alpha: Float[Array, " score"]
  space: ScoreSpace = dataclasses.field(default=ScoreSpace(), metadata={"static": True})

  def __post_init__(self) -> None:
    if self.space.root:
      raise InputError("an augmented model needs true derivatives, not their roots")

  @classmethod
  def of(cls, base: AnyModel, space: ScoreSpace = ScoreSpace()) -> "Augmented":
    """Returns the model with alpha = 0, which is the base model itself."""
    if isinstance(base, BaseModel):
      zero = no_step(base, space)
      pairs = math.comb(zero.size + 1, 2) if space.hessian == "full" else zero.size
      return cls(base, jnp.pad(zero, (0, pairs * (space.order - 1))), space)
    frames = jax.ShapeDtypeStruct((1, base.gaussians.means.shape[-1]), jnp.float32)
    scores = jax.eval_shape(lambda x: fisher_scores(base, x, 1, space)[1], frames)
    return cls(base, jnp.zeros(scores.shape, scores.dtype), space)

  @jax.jit
  def unnormalised(self, frames: Any, length: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """Returns the log density without tau, at the scores' cost; -inf without a path."""
    space = dataclasses.replace(self.space, normalise_length=False)
    log_likelihood, scores = fisher_scores(self.base, frames, length, space)
    if (alpha := floating(self.alpha)).shape != scores.shape:
      raise InputError(
        f"expected alpha of shape {scores.shape} for this model and score-space, "
        f"but got {alpha.shape}"
      )
    return log_likelihood + (alpha * scores).sum()

  @jax.jit
  def is_density(self, length: Int[ArrayLike, ""] = 1) -> Bool[Array, ""]:
    """Whether tau is proven to be finite for sequences of this length (Section 4).

    The test is exact for one Gaussian. Otherwise it is sufficient but not necessary.
    First-order scores fail it only if some variance's alpha reaches that variance (or
    1, under "deviation" scaling). Second-order scores pass it only with small weights,
    and never with those of variances. Nothing is proven of a `BaseModel`.
    """
    if isinstance(self.base, BaseModel):
      return jnp.bool_(False)
    return (flattening(self, length) < 1).all() & jnp.isfinite(self.alpha).all()


def parabola(model: Augmented) -> tuple[Array, Array, Array]:
  """Returns a frame's log density, its gradient and curvatures, at the first mean.

  For one Gaussian they are all of it: its scores are at most quadratic in each
  dimension, and never multiply two dimensions.
  """
  mean = floating(model.base.gaussians.means[0, 0])
  function = jax.value_and_grad(lambda x: model.unnormalised(x[None], 1))
  (value, gradient), (_, curvature) = jax.jvp(function, (mean,), (jnp.ones_like(mean),))
  return value, gradient, curvature


def _first_order_tilts(model: Augmented) -> tuple[Array, Array, Array]:
  """Returns the weights of z, (z^2 - 1) / 2 and 1 in each Gaussian's frame score."""
  _, variances, log_weights = model.base.gaussians
  alpha = model.alpha[: parameter_count(model.base, model.space)]
  parts = by_parameter(model.base, alpha, model.space)
  unit = 1 / variances if model.space.scaling == "variance" else 1 + 0 * variances
  weights = parts.get("weights", jnp.zeros_like(log_weights))
  return (
    parts.get("means", 0) * jnp.sqrt(unit),
    parts.get("variances", 0) * unit,
    weights - (weights * jnp.exp(log_weights)).sum(1, keepdims=True),
  )


def flattening(model: Augmented, length: ArrayLike) -> Float[Array, "state mix dim"]:
  """Bounds the fraction of each Gaussian's precision that the augmentation cancels.

  The log density is the posterior mean over paths of log p(x, path) + alpha . g, plus a
  bounded entropy. So tau is finite if every path's Gaussians keep some precision. The
  second order adds tr(A Cov[g]) / 2, at most |A| x length x sum_t E|g_t|^2 / 2, which
  is quadratic in the frames for means and quartic for variances.
  """
  (_, variances, log_weights), space = model.base.gaussians, model.space
  cancelled = _first_order_tilts(model)[1]
  if space.order == 2 and log_weights.size == 1:
    return 1 + parabola(model)[2] * variances
  if space.order == 2:
    second = model.alpha[parameter_count(model.base, space) :]
    size = math.sqrt(2) * jnp.linalg.norm(jax.lax.stop_gradient(second))
    size *= length if len(variances) > 1 else 1  # A GMM's frames are independent.
    if "variances" in space.parameters:
      cancelled += jnp.where(size > 0, jnp.inf, 0)
    elif "means" in space.parameters:
      cancelled += size / variances if space.scaling == "variance" else size
  return jnp.where(log_weights[..., None] > -jnp.inf, cancelled, 0)


def envelope(model: Augmented, length: ArrayLike) -> Hmm:
  """Returns an HMM with tails at least as wide as the model's, and unscaled weights.

  Each Gaussian is tilted as if it alone had made its frames. For first-order scores of
  the Gaussians, this is the augmented model itself wherever posteriors are 0 or 1.
  """
  means, variances, log_weights = model.base.gaussians
  gradient, _, constant = _first_order_tilts(model)
  lost = flattening(model, length)
  lost = jnp.where(lost < 1, lost, 0)
  shift = gradient / (1 - lost)
  gain = 0.5 * (gradient * shift - lost - jnp.log1p(-lost)).sum(-1)
  tilted = Gaussians(
    means + shift * jnp.sqrt(variances),
    variances / (1 - lost),
    log_weights + constant + gain,
  )
  return model.base._replace(gaussians=tilted)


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
  def decision(self, frames: Any, length: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """Returns the SVM's output, scale x (log first - log second + bias).

    The log ratio is divided by the length if the space says so. It needs no normaliser,
    so the models need not be densities. If only one can produce the sequence, its class
    wins by an infinite margin; if neither can, the result is NaN.
    """
    one, two = (x.unnormalised(frames, length) for x in (self.first, self.second))
    ratio = (one - two) / self.first.space.divisor(length)
    return jnp.where(jnp.isfinite(ratio), self.scale * (ratio + self.bias), ratio)


def augmented_from_svm(
  first: AnyModel,
  second: AnyModel,
  space: ScoreSpace,
  metric: Metric,
  weights: Float[ArrayLike, " kept"],
  bias: Float[ArrayLike, ""],
  dimensions: Int[ArrayLike, " kept"] | None = None,
) -> AugmentedClassifier:
  """Reads a linear SVM as two augmented models.

  By Eqs. 24 and 25, alpha_0 [1, alpha_1, -alpha_2] = G^-1 sum_i a_i y_i score_i.
  The print has no minus sign, as its scores negate the second model's derivatives and
  `generative_scores` does not. The bias also takes back the metric's centring.

  Args:
    first: The first model given to `generative_scores`.
    second: The second model.
    space: Their score-space.
    metric: What the scores were whitened with.
    weights: The SVM's weights: `(solution.alpha * labels) @ whitened`.
    bias: The SVM's bias.
    dimensions: The dimensions kept by `select_dimensions`, if it was used.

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
