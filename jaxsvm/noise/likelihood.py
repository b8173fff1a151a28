"""The likelihood of noisy frames under clean Gaussians, and their statistics.

Taking statistics back through VTS is the step of adaptive training: the updates of
clean speech, whether Baum-Welch's or a discriminative criterion's, then apply unchanged
to speech in any mix of noises.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.arrays import matmul
from jaxsvm.batching import in_turn
from jaxsvm.frontend import CepstralTransform
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm.graph import finite, floating
from jaxsvm.noise import compensation
from jaxsvm.noise.compensation import (
  MAGNITUDE,
  Columns,
  Mismatch,
  Noise,
  cast,
  to_columns,
)


def compensated_scores(
  gaussians: mixtures.Gaussians,
  frames: Float[ArrayLike, "time dim"],
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
) -> Float[Array, "time state"]:
  """`hmm.emission_scores` under the Gaussians that `compensate` gives.

  The cost is that of the two, less their transposes: the Gaussians stay in columns.
  """
  frames = floating(frames)
  noise, transform = cast(noise, frames), cast(transform, frames)
  means, variances, log_weights = (x.swapaxes(0, 1) for x in cast(gaussians, frames))
  clean = to_columns(means, transform), to_columns(variances, transform)
  return in_turn(_scores)(
    *clean, finite(log_weights), frames, noise, transform, mismatch
  )


def _scores(
  means: Columns,
  variances: Columns,
  log_weights: Float[Array, "mix state"],
  frames: Float[Array, "time dim"],
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch,
) -> Float[Array, "time state"]:
  expansion = compensation.expand(means, variances, noise, transform, mismatch)
  precisions = expansion.precisions(noise.variance)
  # Any one frame is near enough to all the others that their squares do not cancel.
  centre = jnp.where(jnp.isfinite(frames[0]), frames[0], 0)
  means = expansion.means - centre.reshape(*precisions.shape[:2], 1)
  # XLA would fuse a concatenation with all that comes before, and not vectorise it.
  is_linear = jnp.array([True, False])[:, None, None, None]
  columns = jnp.where(is_linear, means, -0.5) * precisions
  terms = means * means * precisions - jnp.log(precisions / (2 * math.pi))
  sums = matmul(jnp.ones_like(centre), terms.reshape(len(centre), -1))
  expanded = mixtures.monomials(frames - centre)[:, :-2]
  components = matmul(expanded, jax.lax.collapse(columns, 0, 3))
  components += log_weights.ravel() - 0.5 * sums
  return mixtures.log_densities(components.reshape(-1, *log_weights.shape))


@jax.jit
def clean_moments(
  means: Float[Array, "*shape dim"],
  variances: Float[Array, "*shape dim"],
  moments: mixtures.Moments,
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
) -> mixtures.Moments:
  """The moments of clean frames that would pull on the Gaussians as the noisy ones do.

  With v the clean variance, w the compensated one and A the Jacobian of Gales and
  Flego's Eq. 5, whose square is taken by element,

    first <- v A' (first / w),   second <- n v + v^2 (A^2)' ((second - n w) / w^2).

  These give the log-likelihood's gradient in the clean means and variances, with A held
  fixed. They are the noisy moments where the noise is faint, and ask for no change
  where it hides the speech. The cost is under two compensations.

  Args:
    means: The clean Gaussians' means.
    variances: The clean Gaussians' variances.
    moments: One utterance's moments, under any weights, about the compensated means.
    noise: That utterance's noise model.
    transform: The front end's cepstral transform.
    mismatch: The mismatch function that the moments were collected with.
  """
  noise, transform = cast(noise, means), cast(transform, means)
  centres, spreads, first, second = (
    to_columns(rows, transform)
    for rows in (means, variances, moments.first, moments.second)
  )
  expansion = compensation.expand(centres, spreads, noise, transform, mismatch)
  precisions = expansion.precisions(noise.variance)
  transposed = compensation.speech_jacobians(expansion.noise_jacobians).swapaxes(0, 1)
  counts = moments.occupancy.reshape(1, 1, -1)
  excesses = (second * precisions - counts) * precisions
  first = spreads * compensation.apply_jacobians(transposed, first * precisions)
  excesses = compensation.apply_jacobians(transposed**2, excesses)
  second = spreads * (counts + spreads * excesses)
  sums = (compensation.to_rows(columns, means.shape) for columns in (first, second))
  return mixtures.Moments(moments.occupancy, *sums)
