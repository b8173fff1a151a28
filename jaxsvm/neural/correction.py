"""A deep augmented model: a generative model times a network's exponential correction.

log p(x_t | s) = b_ts + weight (SCALE f_ts - b_ts) + a constant for each frame, where b
is the base model's log-likelihood and f the network's output. The network reads the
features and the base model's posteriors, and takes several frames at a step. Training
runs it on one phase of the steps, and decoding on all of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import AnyArray
from jaxsvm.errors import InputError
from jaxsvm.neural.network import Network

_USUAL_STRIDE = 3
# A step's output in units of a frame's log-likelihood, as an LM scale is for words.
SCALE = 4.0
# The network reads posteriors at this temperature, and their logs down to this floor.
_TEMPERATURE = 8.0
_FLOOR = 14.0


class Encoder(NamedTuple):
  """Makes a network's inputs, of about unit size, from features and base scores.

  Attributes:
    mean: The mean of each feature.
    precision: One over each feature's standard deviation.
    classes: The class of each pdf, from 0. Posteriors are summed within classes.
    gains: A factor on each class's log posterior; 0 hides it from the network.
    step_frames: Counts from 0 the frames of one step; by default there are three. It is
      an array, whose length is known under `jit`.
  """

  mean: Float[AnyArray, " dim"]
  precision: Float[AnyArray, " dim"]
  classes: Int[AnyArray, " pdf"]
  gains: Float[AnyArray, " classes"]
  step_frames: Int[AnyArray, " stride"] | None = None

  @property
  def stride(self) -> int:
    return _USUAL_STRIDE if self.step_frames is None else len(self.step_frames)

  @property
  def row_size(self) -> int:
    return len(self.gains) + len(self.mean) + 1

  @property
  def input_size(self) -> int:
    return len(self.gains) + self.stride * len(self.mean) + 1

  def by_class(self, scores: Float[Array, "time pdf"]) -> Float[Array, "time classes"]:
    """The log of the sum of exp(scores) in each class, in O(time x pdfs).

    If there are as many classes as pdfs, each pdf is its own class.
    """
    if len(self.gains) == len(self.classes):
      return scores
    columns = scores.T  # A class then adds whole rows.
    best = jax.lax.stop_gradient(columns.max(0))
    sums = jax.ops.segment_sum(jnp.exp(columns - best), self.classes, len(self.gains))
    return (best + jnp.log(sums + 1e-30)).T

  def rows(
    self,
    features: Float[AnyArray, "time dim"],
    base: Float[AnyArray, "time pdf"],
    length: Int[ArrayLike, ""],
  ) -> Float[Array, "time row"]:
    """Each frame's log posteriors, its features and a 1; zeros from `length` on."""
    posteriors = self.by_class(jax.nn.log_softmax(base / _TEMPERATURE))
    levels = 2 * jnp.maximum(1 + posteriors / _FLOOR, 0)
    parts = levels, (features - self.mean) * self.precision, jnp.ones_like(base[:, :1])
    real = jnp.arange(len(base))[:, None] < length
    return jnp.where(real, jnp.concatenate(parts, 1), 0)

  def inputs(self, rows: Float[Array, "time row"]) -> Float[Array, "step input"]:
    """Joins a step's rows: their mean log posteriors, all features, the middle's 1."""
    count, stride = len(self.gains), self.stride
    phases = [rows[k::stride] for k in range(stride)]
    levels = sum(x[:, :count] for x in phases) * (self.gains / stride)
    features = (x[:, count:-1] for x in phases)
    return jnp.concatenate([levels, *features, phases[stride // 2][:, -1:]], 1)

  def at_every_frame(
    self, function: Callable[[Array], Array], rows: Float[Array, "time row"]
  ) -> Float[Array, "time output"]:
    """Runs `function(inputs)` at each phase, so that every frame is mid-step once."""
    stride = self.stride
    steps, half = -(-len(rows) // stride), stride // 2
    padded = jnp.pad(rows, ((half, stride + half), (0, 0)))
    phases = jnp.stack([padded[k:][: steps * stride] for k in range(stride)])
    outputs = jax.vmap(lambda x: function(self.inputs(x)), out_axes=1)(phases)
    return outputs.reshape(steps * stride, -1)[: len(rows)]


class Correction(NamedTuple):
  """A network, what it reads, and its weight from 0, the base model alone, to 1."""

  network: Network
  encoder: Encoder
  weight: Float[AnyArray, ""] | float

  def scores(
    self,
    features: Float[AnyArray, "time dim"],
    base: Float[AnyArray, "time pdf"],
    length: Int[ArrayLike, ""],
  ) -> Float[Array, "time pdf"]:
    """The corrected log-likelihoods, in O(time x (parameters + pdfs))."""
    rows = self.encoder.rows(features, base, length)
    change = SCALE * self.encoder.at_every_frame(self.network, rows) - base
    # This leaves the base model's best score at each frame as it is.
    change -= jnp.take_along_axis(change, base.argmax(1, keepdims=True), 1)
    return base + self.weight * change

  def hidden(
    self,
    features: Float[AnyArray, "time dim"],
    base: Float[AnyArray, "time pdf"],
    length: Int[ArrayLike, ""],
  ) -> Float[Array, "time width"]:
    """The network's last hidden layer, at every frame."""
    if not self.hidden_width:
      raise InputError("this network has no hidden layer to take scores from")
    rows = self.encoder.rows(features, base, length)
    return self.encoder.at_every_frame(cast(Any, self.network).hidden, rows)

  @property
  def hidden_width(self) -> int:
    """The width of `hidden`; 0 unless the network has `hidden` and `hidden_width`."""
    return getattr(self.network, "hidden_width", 0)
