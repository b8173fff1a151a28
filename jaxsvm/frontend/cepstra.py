"""One waveform to features, as pure JAX.

The steps are those of Young et al., "The HTK Book", chapter 5, and of ETSI ES 201 108,
clause 4.2. Neither style dithers: logarithms are floored instead.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxsvm.arrays import matmul
from jaxsvm.frontend import matrices, trajectories
from jaxsvm.frontend.settings import FrontEnd

FULL_SCALE = 32768.0  # Both styles are defined on 16-bit sample values.
OFFSET_POLE = 0.999
_LOG_FLOOR = {"htk": 1.0, "etsi": math.exp(-50)}


def _product(left: Array, right: np.ndarray) -> Array:
  return matmul(left, right.astype(left.dtype))


def _compensate_offset(samples: Float[Array, " sample"]) -> Float[Array, " sample"]:
  """ETSI's notch at 0 Hz, y[n] = x[n] - x[n - 1] + 0.999 y[n - 1].

  Each pass doubles the span of the past that y holds, so there are log2(n) passes.
  """
  filtered = jnp.diff(samples, prepend=0)
  span = 1
  while span < len(samples):
    filtered += OFFSET_POLE**span * jnp.pad(filtered[:-span], (span, 0))
    span *= 2
  return filtered


def _magnitudes(power: Array) -> Array:
  """A square root whose gradient is finite on digital silence."""
  silent = power == 0
  return jnp.where(silent, 0, jnp.sqrt(jnp.where(silent, 1, power)))


def static_features(
  front_end: FrontEnd, frames: Float[Array, "time sample"]
) -> Float[Array, "time static"]:
  """Static coefficients of frames that each start with the sample before the window.

  ETSI's pre-emphasis uses that sample. HTK's repeats the window's first instead.
  """
  frames = frames * FULL_SCALE
  if front_end.remove_offset:
    frames -= frames[:, 1:].mean(axis=1, keepdims=True)
  raw, previous = frames[:, 1:], frames[:, :-1]
  if front_end.style == "htk":
    previous = jnp.where(np.arange(raw.shape[1])[None] == 0, raw, previous)
  shaped = raw - front_end.preemphasis * previous
  if front_end.hamming:
    shaped *= np.hamming(front_end.window_samples).astype(shaped.dtype)[None]
  spectrum = jnp.fft.rfft(shaped, front_end.fft_size)
  power = spectrum.real**2 + spectrum.imag**2
  filtered = _product(
    power if front_end.power else _magnitudes(power), matrices.mel_filters(front_end)
  )
  floor = _LOG_FLOOR[front_end.style]
  statics = _product(
    jnp.log(jnp.maximum(filtered, floor)), matrices.cosine_transform(front_end).T
  )
  if not front_end.energy:
    return statics
  energy = jnp.square(raw if front_end.raw_energy else shaped).sum(axis=1)
  return jnp.column_stack([statics, jnp.log(jnp.maximum(energy, floor))])


def features(
  front_end: FrontEnd, samples: Real[Array, " sample"], length: trajectories.Length
) -> Float[Array, "time dim"]:
  """Features of the first `length` samples of a padded waveform.

  Rows from `front_end.frame_count(length)` on are zero. Normalisation by "speaker" is
  left to the caller. The cost is one FFT a frame.

  Args:
    front_end: The settings; static under `jit`.
    samples: Floats in [-1, 1], or integers on the 16-bit scale.
    length: How many of them are real.
  """
  samples = jnp.asarray(samples)
  if not jnp.issubdtype(samples.dtype, jnp.floating):
    samples = samples.astype(jnp.float32) / FULL_SCALE
  count = front_end.frame_count(len(samples))
  if not count:
    return jnp.zeros((0, front_end.dimension), samples.dtype)
  samples = jnp.where(jnp.arange(len(samples)) < length, samples, 0)
  if front_end.style == "etsi":
    samples = _compensate_offset(samples)
  delayed = jnp.pad(samples, (1, 0))
  frames = jax.vmap(
    lambda start: jax.lax.dynamic_slice(
      delayed, (start,), (front_end.window_samples + 1,)
    )
  )(jnp.arange(count) * front_end.shift_samples)
  real = front_end.frame_count(jnp.minimum(length, len(samples)))
  return trajectories.complete(front_end, static_features(front_end, frames), real)
