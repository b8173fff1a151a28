"""How loud an utterance's speech is, so that VTS can start from the right gain.

Gales and Flego start from no channel. Speech that is 20 dB from the training level is
then misrecognised, and the channel is fitted to the wrong words.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.frontend import CepstralTransform
from jaxsvm.noise.compensation import Noise, cast

# The peak is the frame of this rank, which a click cannot be.
_PEAK_RANK = 8
_LOUD_RANGE = math.log(10)  # 10 dB, as a log power.
# Speech is taken to have at least this share of the power of the loud frames.
_LEAST_SHARE = 0.1


@jax.jit
def speech_level(
  frames: Float[ArrayLike, "time dim"],
  length: Int[ArrayLike, ""],
  noise: Noise,
  transform: CepstralTransform,
) -> Float[Array, ""]:
  """The log magnitude of the frames within 10 dB of the peak, less the noise's power.

  Adding g to every log filterbank channel adds g to it. The cost is linear in time.
  """
  frames = jnp.asarray(frames, jnp.result_type(frames, float))
  matrix, inverse = cast(transform, frames)

  def log_power(statics: Array) -> Array:
    return jax.nn.logsumexp(2 * matmul(statics, inverse.T), axis=-1)

  real = jnp.arange(len(frames)) < length
  powers = jnp.where(real, log_power(frames[:, : len(matrix)]), -jnp.inf)
  rank = min(_PEAK_RANK, len(frames))
  peak = jax.lax.top_k(powers, rank)[0][jnp.clip(length, 1, rank) - 1]
  loud = real & (powers >= peak - _LOUD_RANGE)
  level = jnp.where(loud, powers, 0).sum() / jnp.maximum(loud.sum(), 1)
  share = -jnp.expm1(log_power(noise.mean) - level)
  return (level + jnp.log(jnp.maximum(share, _LEAST_SHARE))) / 2


def with_gain(
  noise: Noise, gain: Float[Array, ""], transform: CepstralTransform
) -> Noise:
  """The noise model with a flat channel, which adds `gain` to every log magnitude."""
  return noise._replace(channel=gain * jnp.sum(cast(transform, noise.mean).matrix, 1))
