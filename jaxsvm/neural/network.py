"""A small residual network of dilated convolutions over time, as a plain pytree.

Each convolution, and each of its two gradients, is one matmul with frames as rows.
Many utterances are one long sequence, with `GAP` rows of zeros between them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsvm.arrays import AnyArray

# Any callable pytree will do: an Equinox module, or `Partial(module.apply, variables)`.
Network = Callable[[Float[Array, "time input"]], Float[Array, "time output"]]

# Those of the blocks, in turn and then again.
_DILATIONS = (1, 2, 3, 4)
# No convolution reaches across this many empty rows.
GAP = max(_DILATIONS)
_EPSILON = 1e-5


class Affine(NamedTuple):
  """The map x -> x weights + bias."""

  weights: Float[AnyArray, "input output"]
  bias: Float[AnyArray, " output"]


class ConvNet(NamedTuple):
  """An input layer, blocks h + relu(convolution(RMS norm(h))), and an output layer.

  The last input is 1 at real frames and 0 at padding, which then changes no real
  frame's output. A frame costs two operations for each parameter.
  """

  first: Affine
  blocks: tuple[Affine, ...]
  last: Affine

  def hidden(self, inputs: Float[Array, "time input"]) -> Float[Array, "time width"]:
    """What the output layer reads, with a mean square of 1 at each frame."""
    real, state = inputs[:, -1:], inputs @ self.first.weights + self.first.bias
    for index, (weights, bias) in enumerate(self.blocks):
      dilation = _DILATIONS[index % len(_DILATIONS)]
      state += jax.nn.relu(convolve(_normalise(state) * real, weights, dilation) + bias)
    return _normalise(state)

  def __call__(self, inputs: Float[Array, "time input"]) -> Float[Array, "time output"]:
    return self.hidden(inputs) @ self.last.weights + self.last.bias


def conv_net(
  key: PRNGKeyArray, inputs: int, outputs: int, width: int = 160, depth: int = 5
) -> ConvNet:
  """A random network whose output is zero.

  Args:
    key: For the weights.
    inputs: At each frame.
    outputs: At each frame.
    width: Of the hidden layers.
    depth: How many residual blocks.
  """
  first, others = (
    jax.random.normal(part, shape) / shape[-2] ** 0.5
    for part, shape in zip(
      jax.random.split(key), ((inputs, width), (depth, 3 * width, width))
    )
  )
  return ConvNet(
    Affine(first, jnp.zeros(width)),
    tuple(Affine(weights, jnp.zeros(width)) for weights in others),
    Affine(jnp.zeros((width, outputs)), jnp.zeros(outputs)),
  )


def _normalise(x: Array) -> Array:
  return x * jax.lax.rsqrt(jnp.square(x).mean(1, keepdims=True) + _EPSILON)


def _taps(x: Array, dilation: int) -> Array:
  """Rows t - dilation, t and t + dilation side by side."""
  # XLA would move the padding into the slices, and not vectorise them.
  padded = jax.lax.optimization_barrier(jnp.pad(x, ((dilation, dilation), (0, 0))))
  return jnp.concatenate([padded[: len(x)], x, padded[2 * dilation :]], 1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(
  x: Float[Array, "time input"], weights: Float[Array, "taps output"], dilation: int
) -> Float[Array, "time output"]:
  """y_t = [x_(t - dilation), x_t, x_(t + dilation)] weights, with zeros at the ends."""
  return _taps(x, dilation) @ weights


def _keeping_taps(x: Array, weights: Array, dilation: int) -> tuple[Array, tuple]:
  taps = _taps(x, dilation)
  return taps @ weights, (taps, weights)


def _gradients(dilation: int, kept: tuple, gradient: Array) -> tuple[Array, Array]:
  """That of the input is a convolution too, with the kernel reversed."""
  taps, weights = kept
  kernel = weights.reshape(3, -1, weights.shape[1])[::-1].swapaxes(1, 2)
  return _taps(gradient, dilation) @ jax.lax.collapse(kernel, 0, 2), taps.T @ gradient


convolve.defvjp(_keeping_taps, _gradients)
