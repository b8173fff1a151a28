"""Moves Gaussians up an objective, given its gradient in their emission scores.

Each update costs O(Gaussians x dim), and leaves alone what has no statistics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm.gaussians import PROBABILITY_FLOOR, Gaussians, Moments

# The smoothing constant is at least this many times the least that is valid.
_SAFETY = 2


class SignedMoments(NamedTuple):
  """Numerator less denominator moments, and the denominator's occupancy. They add."""

  moments: Moments
  denominator: Float[Array, "state mix"]


def signed_moments(
  gaussians: Gaussians,
  frames: Float[ArrayLike, "time dim"],
  occupancies: Float[Array, "time state"],
) -> SignedMoments:
  """Accumulates frames under an objective's gradient in the emission scores.

  What numerator and denominator share at a frame has cancelled, as in Povey et al.,
  "Boosted MMI for Model and Feature-Space Discriminative Training", so the denominator
  is the negative part. The cost is O(time x Gaussians x dim).
  """
  _, responsibilities = mixtures.mix(mixtures.component_scores(gaussians, frames))
  posteriors = occupancies[:, None] * responsibilities
  against = jnp.maximum(-posteriors, 0).sum(0).T
  return SignedMoments(mixtures.moments(gaussians, frames, posteriors), against)


def about(
  gaussians: Gaussians, statistics: SignedMoments, origin: Gaussians
) -> SignedMoments:
  """Moves statistics that were taken about the means of `origin` to other means."""
  (count, first, second), offset = statistics.moments, origin.means - gaussians.means
  moved = first + count[..., None] * offset
  return statistics._replace(
    moments=Moments(count, moved, second + offset * (first + moved))
  )


def mean_denominator(
  gaussians: Gaussians, statistics: SignedMoments
) -> Float[Array, ""]:
  """The average Gaussian's denominator occupancy: the scale of the statistics."""
  return statistics.denominator.sum() / jnp.isfinite(gaussians.log_weights).sum()


@jax.jit
def i_smooth(
  gaussians: Gaussians, statistics: SignedMoments, prior: Gaussians, frames: float
) -> SignedMoments:
  """I-smoothing: adds to each numerator so many frames of its Gaussian in `prior`.

  Povey and Woodland, "Minimum Phone Error and I-Smoothing for Improved Discriminative
  Training". Their prior is each iteration's ML estimate; here it is a given ML model.
  A state's frames are shared among its Gaussians by their prior weights.
  """
  used = jnp.isfinite(prior.log_weights).sum(1, keepdims=True)
  count = frames * used * jnp.exp(prior.log_weights)
  offset = prior.means - gaussians.means
  spread = prior.variances + offset * offset
  added = Moments(count, count[..., None] * offset, count[..., None] * spread)
  return statistics._replace(moments=jax.tree.map(jnp.add, statistics.moments, added))


def _least_constant(variances: Array, moments: Moments) -> Float[Array, "state mix"]:
  """The D at which a variance reaches zero: the larger root of a quadratic."""
  count, second = moments.occupancy[..., None], moments.second / variances
  root = jnp.sqrt((second - count) ** 2 + 4 * moments.first**2 / variances)
  return ((root - second - count) / 2).max(-1)


def _floored(log_old: Array, log_new: Array) -> Array:
  """Normalises log weights, keeping spare slots spare and the others alive."""
  log_new = jnp.maximum(jax.nn.log_softmax(log_new), jnp.log(PROBABILITY_FLOOR))
  return jax.nn.log_softmax(jnp.where(log_old > -jnp.inf, log_new, -jnp.inf))


def _new_log_weights(log_weights: Array, counts: Array, constants: Array) -> Array:
  """c' is proportional to n + C c, with C the state's total D or what keeps c' > 0."""
  used = log_weights > -jnp.inf
  ratios = jnp.where(used, counts / jnp.where(used, jnp.exp(log_weights), 1), 0)
  constant = jnp.maximum(jnp.where(used, constants, 0).sum(1), -_SAFETY * ratios.min(1))
  growth = jnp.log1p(ratios / jnp.where(constant > 0, constant, 1)[:, None])
  return _floored(log_weights, log_weights + growth)


@jax.jit
def extended_baum_welch(
  gaussians: Gaussians,
  statistics: SignedMoments,
  variance_floor: Float[ArrayLike, "*#dim"],
  smoothing: float = 2.0,
  damping: float = 1.0,
) -> Gaussians:
  """The M-step with D frames of each Gaussian's own distribution added to its moments.

  mean += first / (n + D), variance = (second + D variance) / (n + D) - (mean's step)^2

  Povey, "Discriminative Training for Large Vocabulary Speech Recognition". D is the
  larger of twice what keeps the variances positive and E times the denominator
  occupancy. We add to that occupancy a multiple of its average, since cancelling leaves
  some Gaussians none. Scaling the objective does not change the result.

  Args:
    gaussians: The model that the statistics were taken about.
    statistics: Their sum over the corpus.
    variance_floor: The least variance.
    smoothing: E. As it grows, the step shrinks and turns uphill.
    damping: The multiple of the average.
  """
  (means, variances, log_weights), moments = gaussians, statistics.moments
  against = statistics.denominator + damping * mean_denominator(gaussians, statistics)
  constants = jnp.maximum(
    _SAFETY * _least_constant(variances, moments), smoothing * against
  )
  count = (moments.occupancy + constants)[..., None]
  moved = (count > 0) & (log_weights > -jnp.inf)[..., None]
  count = jnp.where(moved, count, 1)
  step = moments.first / count
  growth = (moments.second - moments.occupancy[..., None] * variances) / count
  spread = jnp.maximum(variances + growth - step * step, variance_floor)
  return Gaussians(
    jnp.where(moved, means + step, means),
    jnp.where(moved, spread, variances),
    _new_log_weights(log_weights, moments.occupancy, constants),
  )


def gradient(gaussians: Gaussians, moments: Moments) -> Gaussians:
  """The gradient in mean / deviation, log deviation and the weights' logits.

  The deviation that divides the mean is held fixed.
  """
  count, variances = moments.occupancy, gaussians.variances
  return Gaussians(
    moments.first / jnp.sqrt(variances),
    moments.second / variances - count[..., None],
    count - jnp.exp(gaussians.log_weights) * count.sum(1, keepdims=True),
  )


def descend(
  gaussians: Gaussians,
  moments: Moments,
  variance_floor: Float[ArrayLike, "*#dim"],
  optimiser: optax.GradientTransformation,
  state: optax.OptState,
) -> tuple[Gaussians, optax.OptState]:
  """A step of generalised probabilistic descent on the loss, by any optax optimiser.

  Katagiri, Juang and Lee, "Pattern Recognition Using a Family of Design Algorithms
  Based upon the Generalized Probabilistic Descent Method". The step is taken in the
  parameters of `gradient`. The first state is `optimiser.init(gaussians)`.
  """
  downhill = jax.tree.map(jnp.negative, gradient(gaussians, moments))
  updates, state = optimiser.update(downhill, state)
  mean_step, deviation_step, logit_step = jax.tree.leaves(updates)
  means, variances, log_weights = gaussians
  new = Gaussians(
    means + jnp.sqrt(variances) * mean_step,
    jnp.maximum(variances * jnp.exp(2 * deviation_step), variance_floor),
    _floored(log_weights, log_weights + logit_step),
  )
  return new, state
