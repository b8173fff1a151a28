"""The Fisher vector of a sequence at one time scale, and its parts frame by frame."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.estimators.emissions import Sums
from jaxsvm.estimators.models import Batch, Model, batch_of, posteriors
from jaxsvm.estimators.windows import NO_CHANNEL, Signals, Windows

Scores = Float[np.ndarray, "sequence component column"]

# A component's scores are divided by the root of its occupancy, plus this much of an
# even share, so that they tell how its frames differ and not how many they are.
_LEAST_SHARE = 0.1
# A true root would magnify scores that are rounding error; this is against their mean.
_LINEAR_BELOW = 0.01
_FRAMES_AT_ONCE = 128


class Sampling(NamedTuple):
  """Where frames are taken: evenly, `hop` times apart, but at least `least` of them."""

  hop: float
  least: int = 1

  def times(
    self, lengths: Int[np.ndarray, " sequence"]
  ) -> tuple[Int[np.ndarray, "sequence frame"], Int[np.ndarray, " sequence"]]:
    """The time of each frame, padded with the last; and each sequence's frame count."""
    counts = np.maximum(np.rint(lengths / self.hop).astype(int), self.least)
    frame = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return (2 * frame + 1) * lengths[:, None] // (2 * counts[:, None]), counts


@dataclasses.dataclass(frozen=True, eq=False)
class View:
  """Windows of one width, and the models whose scores describe them.

  Attributes:
    name: For the columns of the vector.
    windows: What makes the frames.
    sampling: Where they are taken.
    models: One mixture, or an HMM for each class. All are of one size.
    scores: Any of "means", "variances" and "weights".
    root: Whether scores are replaced by their signed roots (Perronnin et al.,
      "Improving the Fisher Kernel for Large-Scale Image Classification").
    length: Of every vector.
  """

  name: str
  windows: Windows
  sampling: Sampling
  models: tuple[Model, ...]
  scores: tuple[str, ...]
  root: bool
  length: float

  @functools.cached_property
  def _channel_of(self) -> Int[np.ndarray, " column"]:
    """The channel that each of a component's scores belongs to."""
    emissions, channels = self.models[0].emissions, self.windows.channel_of
    columns = np.repeat(channels, emissions.columns_per_dimension)
    return np.concatenate(
      [[NO_CHANNEL] if name == "weights" else columns for name in self.scores]
    )

  @property
  def size(self) -> int:
    """The number of scores."""
    return len(self.models) * self.models[0].weights.size * len(self._channel_of)

  def _batch(self, signals: Signals) -> tuple[Batch, Int[np.ndarray, "_ _"]]:
    times, counts = self.sampling.times(signals.lengths)
    frames = self.windows.frames(signals, np.arange(len(times))[:, None], times)
    return batch_of(self.models[0].emissions, frames, counts), times

  def _linear(self, model: Model, sums: Sums) -> Scores:
    """The scores before anything is done to them, which add over frames."""
    parts = model.emissions.derivatives(sums, "deviation")
    parts["weights"] = sums[..., -1:]
    return np.concatenate([parts[name] for name in self.scores], -1)

  def _scores(self, batch: Batch) -> tuple[Scores, Scores]:
    """The linear scores of each sequence, and the gain that makes them its vector."""
    linear, gains = [], []
    for model in self.models:
      sums = posteriors(model, batch).sums(batch)
      sums /= batch.lengths[:, None, None].astype(np.float32)
      linear.append(self._linear(model, sums))
      gains.append((sums[..., -1:] + _LEAST_SHARE / model.weights.size) ** -0.5)
    scores, gain = np.concatenate(linear, 1), np.concatenate(gains, 1)
    if self.root:
      sizes = np.abs(scores * gain)
      sizes += _LINEAR_BELOW * sizes.mean((1, 2), keepdims=True) + 1e-12
      gain = gain / np.sqrt(sizes)
    vectors = scores * gain
    norms = np.sqrt(np.einsum("ijk,ijk->i", vectors, vectors)) + 1e-12
    return scores, gain * (self.length / norms[:, None, None])

  def vectors(self, signals: Signals) -> Float[np.ndarray, "sequence score"]:
    """A vector for each sequence, at the cost of an E-step under each model."""
    scores, gain = self._scores(self._batch(signals)[0])
    return (scores * gain).reshape(len(scores), -1)

  def contributions(
    self, signals: Signals, coefficients: Float[np.ndarray, " score"]
  ) -> Float[np.ndarray, "time channel"]:
    """Shares out `coefficients @ vector` over the values of a batch's one sequence.

    A vector is a gain times a sum over frames. So each frame has an exact part in each
    score, which goes to the score's channel, and evenly to the times of its window.
    """
    batch, (times,) = self._batch(signals)
    scores, gain = self._scores(batch)
    effects = coefficients.reshape(scores.shape[1:]) * gain[0] / len(times)
    by_column = np.zeros((len(times), scores.shape[2]))
    for model, effect in zip(self.models, np.split(effects, len(self.models))):
      (gammas,) = posteriors(model, batch).components
      for first in range(0, len(times), _FRAMES_AT_ONCE):
        frames = slice(first, first + _FRAMES_AT_ONCE)
        sums = gammas.T[frames, :, None] * batch.terms[0, frames, None]
        by_column[frames] += (self._linear(model, sums) * effect).sum(1)
    length, channels = signals.sequences[0].shape
    shares = np.zeros((len(self._channel_of), channels))
    owned = self._channel_of != NO_CHANNEL
    shares[owned, self._channel_of[owned]] = 1
    shares[np.ix_(~owned, self.windows.channels)] = 1 / len(self.windows.channels)
    starts = times - self.windows.width // 2
    starts, ends = np.clip([starts, starts + self.windows.width], 0, length)
    per_time = by_column @ shares / (ends - starts)[:, None]
    changes = np.zeros((length + 1, channels))
    np.add.at(changes, starts, per_time)
    np.subtract.at(changes, ends, per_time)
    return changes.cumsum(0)[:-1]
