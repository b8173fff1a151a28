"""A small residual network of dilated convolutions over time, as a plain pytree.

Each convolution, and each of its two gradients, is one matmul with frames as columns,
which needs no transposed copy; on a CPU, XLA's own takes two thirds longer. Many
utterances are one long sequence, with `GAP` frames of zeros between them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsvm.arrays import AnyArray

# Any callable pytree will do: an Equinox module, or `Partial(module.apply, variables)`.
Network = Callable[[Float[Array, "time input"]], Float[Array, "time output"]]

# The blocks take these dilations in turn, and then again.
_DILATIONS = (1, 2, 3, 4)
# No convolution reaches across this many empty frames.
GAP = max(_DILATIONS)
_EPSILON = 1e-5


class Affine(NamedTuple):
  """The map x -> weights x + bias."""

  weights: Float[AnyArray, "output input"]
  bias: Float[AnyArray, " output"]

  def __call__(
    self, x: Float[Array, "input time"], dilation: int = 0
  ) -> Float[Array, "output time"]:
    return convolve(x, self.weights, dilation) + self.bias[:, None]


class ConvNet(NamedTuple):
  """An input layer, blocks h + relu(convolution(RMS norm(h))), and an output layer.

  The last input is 1 at real frames and 0 at padding, which then changes no real
  frame's output. A frame costs two operations for each parameter. The matmuls' operands
  have the dtype of the inputs, so bfloat16 inputs give mixed precision.
  """

  first: Affine
  blocks: tuple[Affine, ...]
  last: Affine

  @property
  def hidden_width(self) -> int:
    return len(self.first.bias)

  def fits(self, inputs: int, outputs: int) -> bool:
    """Whether its layers join up, from this many inputs to this many outputs."""
    width, layers = self.hidden_width, (self.first, *self.blocks, self.last)
    sizes = (width, inputs), *[(width, 3 * width)] * len(self.blocks), (outputs, width)
    found = [(layer.weights.shape, layer.bias.shape) for layer in layers]
    return found == [(size, size[:1]) for size in sizes]

  def hidden(self, inputs: Float[Array, "time input"]) -> Float[Array, "time width"]:
    """What the output layer reads, with a mean square of 1 at each frame."""
    return self._columns(inputs).T

  def __call__(self, inputs: Float[Array, "time input"]) -> Float[Array, "time output"]:
    return _transposed(self.by_column(inputs))

  def by_column(
    self, inputs: Float[Array, "time input"]
  ) -> Float[Array, "output time"]:
    """The outputs as the last matmul leaves them, which spares a loss two copies."""
    return self.last(self._columns(inputs))

  def _columns(self, inputs: Array) -> Float[Array, "width time"]:
    real, state = inputs[:, -1], self.first(_transposed(inputs))
    for block, dilation in zip(self.blocks, itertools.cycle(_DILATIONS)):
      normal = (_normalise(state) * real).astype(inputs.dtype)
      state += jax.nn.relu(block(normal, dilation))
    return _normalise(state).astype(inputs.dtype)


def conv_net(
  key: PRNGKeyArray, inputs: int, outputs: int, width: int = 160, depth: int = 5
) -> ConvNet:
  """Makes a random network whose output is zero.

  Args:
    key: The source of the random weights.
    inputs: How many inputs each frame has.
    outputs: How many outputs each frame has.
    width: How many units each hidden layer has.
    depth: How many residual blocks there are.
  """
  first_key, block_key = jax.random.split(key)
  first = jax.random.normal(first_key, (width, inputs)) / inputs**0.5
  others = jax.random.normal(block_key, (depth, width, 3 * width)) / (3 * width) ** 0.5
  return ConvNet(
    Affine(first, jnp.zeros(width)),
    tuple(Affine(weights, jnp.zeros(width)) for weights in others),
    Affine(jnp.zeros((outputs, width)), jnp.zeros(outputs)),
  )


def _normalise(x: Array) -> Array:
  return x * jax.lax.rsqrt(jnp.square(x).mean(0) + _EPSILON)


def _taps(x: Array, dilation: int) -> Array:
  """Frames t - dilation, t and t + dilation in one column; t alone at dilation 0."""
  if not dilation:
    return x
  # XLA would move the padding into the slices, and not vectorise them.
  padded = jax.lax.optimization_barrier(jnp.pad(x, ((0, 0), (dilation, dilation))))
  return jnp.concatenate([padded[:, : x.shape[1]], x, padded[:, 2 * dilation :]])


def product(left: Array, right: Array) -> Array:
  """A matmul with operands of the second's dtype, and sums in float32 or better."""
  total = jnp.promote_types(right.dtype, jnp.float32)
  return jnp.matmul(left.astype(right.dtype), right, preferred_element_type=total)


def _transposed(x: Array) -> Array:
  """A copy of x'. XLA has no fast bfloat16 matmul whose left operand is transposed."""
  return jax.lax.optimization_barrier(jax.lax.optimization_barrier(x).T)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(
  x: Float[Array, "input time"], weights: Float[Array, "output taps"], dilation: int
) -> Float[Array, "output time"]:
  """y_t = weights [x_(t - dilation), x_t, x_(t + dilation)], with zeros at the ends.

  At dilation 0, y_t = weights x_t.
  """
  return product(weights, _taps(x, dilation))


def _keeping_taps(x: Array, weights: Array, dilation: int) -> tuple[Array, tuple]:
  taps = _taps(x, dilation)
  return product(weights, taps), (taps, weights)


def _gradients(dilation: int, kept: tuple, gradient: Array) -> tuple[Array, Array]:
  """The gradient in the input is a convolution too, with the kernel reversed."""
  taps, weights = kept
  gradient = gradient.astype(taps.dtype)
  kernel = jnp.split(_transposed(weights.astype(taps.dtype)), 3 if dilation else 1)
  of_input = product(jnp.concatenate(kernel[::-1], 1), _taps(gradient, dilation))
  of_weights = _transposed(product(taps, gradient.T))
  return of_input.astype(taps.dtype), of_weights.astype(weights.dtype)


convolve.defvjp(_keeping_taps, _gradients)
