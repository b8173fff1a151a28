"""A first noise model from the ends of an utterance, and a first gain from its speech.

Gales and Flego start from no channel. Speech that is 20 dB from the training level is
then misrecognised, and the channel is fitted to the wrong words.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.frontend import CepstralTransform
from jaxsvm.hmm.graph import floating
from jaxsvm.noise.compensation import Noise, cast, count_orders

_QUIET_FRAMES = 10
_QUIET_ONE_IN = 4  # At most one frame in this many counts as the quietest.
_SPEECH_MARGIN = math.log(10) / 2  # 10 dB, as a log magnitude.
# Roughly what steady noise gives: the variance of a channel's log magnitude, and the
# factor by which each order of deltas shrinks it.
_STEADY_VARIANCE = 0.05
_DELTA_SHRINKAGE = 0.15
_PRIOR_FRAMES = 2
# The peak is the frame of this rank, which a click cannot be.
_PEAK_RANK = 8
_LOUD_RANGE = math.log(10)  # 10 dB, as a log power.
# Speech is taken to have at least this share of the power of the loud frames.
_LEAST_SHARE = 0.1


def steady_variance(transform: CepstralTransform, dim: int) -> Float[Array, " dim"]:
  """The feature variances of a steady noise: the scale for priors and floors."""
  static = _STEADY_VARIANCE * jnp.square(transform.matrix).sum(axis=1)
  orders = range(count_orders(dim, transform))
  return jnp.concatenate([static * _DELTA_SHRINKAGE**order for order in orders])


def _noise_frames(
  levels: Float[Array, " time"], length: Int[Array, ""], edge_frames: int
) -> Bool[Array, " time"]:
  times = jnp.arange(len(levels))
  real = times < length
  most = min(_QUIET_FRAMES, len(levels))
  wanted = jnp.clip(length // _QUIET_ONE_IN, 1, most)
  quiet = -jax.lax.top_k(jnp.where(real, -levels, -jnp.inf), most)[0][wanted - 1]
  ends = real & ((times < edge_frames) | (times >= length - edge_frames))
  ends &= levels <= quiet + _SPEECH_MARGIN
  enough = ends.sum() >= jnp.minimum(wanted, edge_frames)
  return jnp.where(enough, ends, real & (levels <= quiet))


@functools.partial(jax.jit, static_argnames="edge_frames")
def initial_noise(
  frames: Float[ArrayLike, "time dim"],
  length: Int[ArrayLike, ""],
  transform: CepstralTransform,
  edge_frames: int = 20,
) -> Noise:
  """The mean and variance of the first and last frames, and no channel.

  This follows Section 5 of Gales and Flego, "Discriminative Classifiers with Generative
  Kernels for Noise Robust Speech Recognition", with three safeguards. Frames over 10 dB
  above the utterance's quietest are left out as speech. If too few remain, the quietest
  frames are used, wherever they are. Two imaginary frames of steady noise keep the
  variance positive. The cost is linear in time.
  """
  frames = floating(frames)
  transform, size = cast(transform, frames), len(transform.matrix)
  prior = steady_variance(transform, frames.shape[1])
  levels = matmul(frames[:, :size], transform.inverse.mean(axis=0))
  chosen = _noise_frames(levels, jnp.asarray(length), edge_frames)[:, None]
  count = chosen.sum().astype(frames.dtype)
  mean = jnp.where(chosen, frames[:, :size], 0).sum(axis=0) / jnp.maximum(count, 1)
  centre = jnp.pad(mean, (0, len(prior) - size))
  deviations = jnp.where(chosen, frames - centre[None], 0)
  squares = jnp.square(deviations).sum(axis=0) + _PRIOR_FRAMES * prior
  return Noise(mean, squares / (count + _PRIOR_FRAMES), jnp.zeros_like(mean))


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
  frames = floating(frames)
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
