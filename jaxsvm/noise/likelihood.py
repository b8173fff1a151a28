"""The log-likelihoods of noisy frames under clean Gaussians, compensated by VTS."""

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
from jaxsvm.noise.compensation import LEAST_VARIANCE, Columns, Noise, cast, to_columns
from jaxsvm.noise.mismatch import MAGNITUDE, Mismatch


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
  precisions = 1 / expansion.variances(noise.variance).clip(min=LEAST_VARIANCE)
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
