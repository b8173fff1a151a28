"""Augmented GMMs and HMMs: a base model tilted along its own scores.

Gales and Layton, "Training Augmented Models using SVMs", Sections 2.2 to 2.4.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import Gaussians
from jaxsvm.hmm.graph import floating
from jaxsvm.hmm.model import Hmm
from jaxsvm.scores.first_order import fisher_scores
from jaxsvm.scores.space import ScoreSpace, by_parameter, parameter_count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Augmented:
  """p(x) = base(x) exp(alpha . derivatives of log base(x)) / tau (Eq. 2). A pytree.

  Attributes:
    base: An HMM, or a GMM from `jaxsvm.hmm.gmm`.
    alpha: A weight for each derivative that `fisher_scores` gives in the space.
    space: The derivatives. A density never divides them by the length.
  """

  base: Hmm
  alpha: Float[Array, " score"]
  space: ScoreSpace = dataclasses.field(default=ScoreSpace(), metadata={"static": True})

  def __post_init__(self) -> None:
    if self.space.root:
      raise InputError("an augmented model needs true derivatives, not their roots")

  @classmethod
  def of(cls, base: Hmm, space: ScoreSpace = ScoreSpace()) -> "Augmented":
    """The model with alpha = 0, which is the base model itself."""
    frames = jax.ShapeDtypeStruct((1, base.gaussians.means.shape[-1]), jnp.float32)
    scores = jax.eval_shape(lambda x: fisher_scores(base, x, 1, space)[1], frames)
    return cls(base, jnp.zeros(scores.shape, scores.dtype), space)

  @jax.jit
  def unnormalised(
    self, frames: Float[ArrayLike, "time dim"], length: Int[ArrayLike, ""]
  ) -> Float[Array, ""]:
    """The log density without tau, at the cost of the scores; -inf if no path fits."""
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
    and never with those of variances.
    """
    return (flattening(self, length) < 1).all() & jnp.isfinite(self.alpha).all()


def parabola(model: Augmented) -> tuple[Array, Array, Array]:
  """The value, gradient and curvatures of one frame's log density at the first mean.

  For one Gaussian they are all of it: its scores are at most quadratic in each
  dimension, and never multiply two dimensions.
  """
  mean = floating(model.base.gaussians.means[0, 0])
  function = jax.value_and_grad(lambda x: model.unnormalised(x[None], 1))
  (value, gradient), (_, curvature) = jax.jvp(function, (mean,), (jnp.ones_like(mean),))
  return value, gradient, curvature


def _first_order_tilts(model: Augmented) -> tuple[Array, Array, Array]:
  """The weights of z, of (z^2 - 1) / 2 and of 1 in a frame's score under a Gaussian."""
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
  """A bound on the fraction of each Gaussian's precision that the augmentation cancels.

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
  """An HMM whose tails are at least as wide as the model's; its weights are unscaled.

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
