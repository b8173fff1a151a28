"""Whisper's encoder, as a pure function of weights and samples.

Radford et al., "Robust Speech Recognition via Large-Scale Weak Supervision". Whisper
pads all audio to 30 s. Here the encoder sees only as much as there is, which is many
times cheaper for short recordings, and gives frames that serve HMMs as well.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError

SAMPLE_RATE = 16_000
FRAME_SAMPLES = 320  # Two spectra.
_WINDOW, _SHIFT = 400, 160
_DYNAMIC_RANGE = 8.0  # In powers of ten.
_EPSILON = 1e-5


def _product(left: Array, right: AnyArray) -> Array:
  """A matmul with operands of the second's dtype, and a result of the first's."""
  operands = left.astype(right.dtype), right
  return jnp.matmul(*operands, precision="highest", preferred_element_type=left.dtype)


class Linear(NamedTuple):
  """The map x -> x weights + bias. With bfloat16 weights, it has mixed precision."""

  weights: Float[AnyArray, "input output"]
  bias: Float[AnyArray, " output"]

  def __call__(self, x: Float[Array, "time input"]) -> Float[Array, "time output"]:
    return _product(x, self.weights) + self.bias


class Block(NamedTuple):
  """Self-attention and then a hidden layer. Each reads its input standardised.

  Attributes:
    attend: Gives the queries, keys and values. It includes the layer norm's gains.
    heads: Counts the attention heads from 0; an array's length is known under `jit`.
    merge: Takes the heads' results back to the frames.
    expand: Gives the hidden layer. It too includes a layer norm's gains.
    contract: Takes that back to the frames.
  """

  attend: Linear
  heads: Float[AnyArray, " head"]
  merge: Linear
  expand: Linear
  contract: Linear


class Whisper(NamedTuple):
  """An encoder's weights: two convolutions of three frames, positions, and blocks."""

  first: Linear
  second: Linear
  positions: Float[AnyArray, "position width"]
  blocks: tuple[Block, ...]


@functools.cache
def _filterbank(count: int) -> Float[np.ndarray, "bin mel"]:
  """Triangles of equal area on Slaney's mel scale, which is linear up to 1 kHz."""
  step = np.log(6.4) / 27
  mels = np.linspace(0, 15 + np.log(SAMPLE_RATE / 2000) / step, count + 2)
  edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(step * (mels - 15)))
  hertz = np.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)
  spans = np.lib.stride_tricks.sliding_window_view(edges, 3)
  return np.stack([np.interp(hertz, x, [0, 2 / (x[2] - x[0]), 0]) for x in spans], 1)


def _log_mels(samples: Array, real: Array, count: int) -> Float[Array, "time mel"]:
  """Whisper's input. It is floored below the loudest of the spectra that are real."""
  before = samples[_WINDOW // 2 : 0 : -1]
  padded = jnp.concatenate([before, samples, jnp.zeros_like(before)])
  # Each window is five of these rows, of which a shift is two.
  rows = padded.reshape(-1, _SHIFT // 2)
  windows = jnp.concatenate([rows[k::2][: len(real)] for k in range(5)], 1)
  spectra = jnp.fft.rfft(windows * np.hanning(_WINDOW + 1)[:-1].astype(samples.dtype))
  power = spectra.real**2 + spectra.imag**2
  mels = jnp.log10(matmul(power, _filterbank(count).astype(power.dtype)).clip(1e-10))
  floor = jnp.where(real, mels, -jnp.inf).max() - _DYNAMIC_RANGE
  return jnp.maximum(mels, floor) / 4 + 1


def _gelu(x: Array) -> Array:
  return x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2


def _convolved(layer: Linear, x: Array, real: Array, stride: int) -> Array:
  padded = jnp.pad(jnp.where(real, x, 0), ((1, 1), (0, 0)))
  taps = [padded[k : k + len(x) : stride] for k in range(3)]
  return _gelu(layer(jnp.concatenate(taps, 1)))


def _standardised(x: Array) -> Array:
  centred = x - x.mean(1, keepdims=True)
  return centred * jax.lax.rsqrt(jnp.square(centred).mean(1, keepdims=True) + _EPSILON)


def _through(block: Block, x: Array, real: Array) -> Array:
  def head(parts: Array) -> Array:
    queries, (keys, values) = parts[0], parts[1:].astype(block.merge.weights.dtype)
    scores = jnp.where(real, _product(queries * keys.shape[1] ** -0.5, keys.T), -1e30)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(1, keepdims=True)))
    return _product(weights, values) / weights.sum(1, keepdims=True)

  parts = block.attend(_standardised(x)).reshape(len(x), 3, len(block.heads), -1)
  # One head's scores at a time stay in the CPU's cache.
  attended = jax.lax.map(head, parts.transpose(2, 1, 0, 3))
  x += block.merge(attended.swapaxes(0, 1).reshape(x.shape))
  return x + block.contract(_gelu(block.expand(_standardised(x))))


def encode(
  whisper: Whisper,
  samples: Float[ArrayLike, " sample"],
  length: Int[ArrayLike, ""],
  layers: Sequence[int] | None = None,
) -> Float[Array, "time width"]:
  """Returns some blocks' outputs, standardised and side by side, every 20 ms.

  A frame costs about 24 width^2 + 4 time x width operations in each block.

  Args:
    whisper: The weights, as `jaxsvm.formats.whisper.read_whisper` gives them.
    samples: Up to 30 s at 16 kHz, in [-1, 1]. Frame t is centred on sample 320 t.
    length: How many frames are real. Later samples change nothing, and give zeros.
    layers: The blocks, counted from 1; by default the last. Static under `jit`.
  """
  samples = jnp.asarray(samples)
  time = samples.size // FRAME_SAMPLES
  if samples.ndim != 1 or not 0 < time <= len(whisper.positions):
    most = FRAME_SAMPLES * len(whisper.positions)
    raise InputError(f"expected {FRAME_SAMPLES} to {most} samples, got {samples.shape}")
  real = jnp.arange(time) < length
  samples = jnp.where(real.repeat(FRAME_SAMPLES), samples[: time * FRAME_SAMPLES], 0)
  spectra = real.repeat(2)[:, None]
  x = _log_mels(samples, spectra, len(whisper.first.weights) // 3)
  x = _convolved(whisper.second, _convolved(whisper.first, x, spectra, 1), spectra, 2)
  outputs = [x + whisper.positions[:time]]
  for block in whisper.blocks:
    outputs.append(_through(block, outputs[-1], real))
  chosen = [_standardised(outputs[number]) for number in layers or [-1]]
  return jnp.where(real[:, None], jnp.concatenate(chosen, 1), 0)
