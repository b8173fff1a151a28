"""A score-space of many small models, each of which sees windows of one width.

Mixtures of short and long windows tell which shapes occur, and mixtures that also see
a window's position tell where. An HMM for each class follows the order of events
however their timing varies. All sizes come from the lengths and channels of the data.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.errors import InputError
from jaxsvm.estimators import emissions, models
from jaxsvm.estimators.emissions import Sums
from jaxsvm.estimators.inputs import Examples, Features
from jaxsvm.estimators.models import Batch, Model
from jaxsvm.estimators.windows import NO_CHANNEL, Shapes, Signals, Windows, Words
from jaxsvm.parallel.buckets import round_up
from jaxsvm.scores.first_order import root_divisors

Scores = Float[np.ndarray, "sequence component column"]

SCORES = ("weights", "means", "variances")
DEFAULTS: dict[str, Any] = {"scores": SCORES, "iterations": 1, "variance_floor": 0.3}

# A component's scores are divided by the root of its occupancy, plus this much of an
# even share, so that they tell how its frames differ and not how many they are.
_LEAST_SHARE = 0.1
_FRAMES_AT_ONCE = 128
_SCALES = 6
_NARROWEST = 8
# Where a scale has several mixtures, each has half as many.
_COMPONENTS, _SYMBOL_COMPONENTS = 32, 128
_MIXTURE_FLOOR, _RIGID_FLOOR = 0.1, 1e-3
_WORD_WIDTHS = (1, 2, 3, 4, 6)
# A mixture sees two or three channels, so that useless ones spoil few mixtures. A scale
# has at most this many mixtures.
_MOST_GROUPS = 6
_MOST_STATES, _RIGID_STATES = 16, 32
_HMM_CHANNELS = 128
# Classes share HMMs if they are more than this, or would have more scores than this.
_MOST_HMMS, _MOST_HMM_SCORES = 64, 2**16
_SOFT_POWER = 0.3
# A typical sequence gives a mixture a number of frames in this range, if it is so long.
_FEWEST_FRAMES, _MOST_FRAMES = 64, 512
# What the models are trained on.
_SAMPLE_FRAMES, _SAMPLE_VALUES, _HMM_SEQUENCES = 4096, 2**22, 128
# Bounds the scores, and the terms of a frame, where the alphabet is large.
_MOST_SYMBOL_SCORES = 2**14


class Sampling(NamedTuple):
  """Where frames are taken: evenly, `hop` times apart, but at least `least` of them."""

  hop: float
  least: int = 1

  def times(
    self, lengths: Int[np.ndarray, " sequence"]
  ) -> tuple[Int[np.ndarray, "sequence frame"], Int[np.ndarray, " sequence"]]:
    """Returns each frame's time, padded with the last; and each sequence's count."""
    counts = np.maximum(np.rint(lengths / self.hop).astype(int), self.least)
    frame = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return (2 * frame + 1) * lengths[:, None] // (2 * counts[:, None]), counts


@dataclasses.dataclass(frozen=True, eq=False)
class View:
  """A Fisher vector at one time scale: windows, and the models that score them.

  Attributes:
    name: What the names of the vector's columns start with.
    windows: What makes the frames.
    sampling: Where the frames are taken.
    models: One mixture, or an HMM for each class. All are of one size.
    scores: Any of "means", "variances" and "weights".
    root: Whether scores are replaced by their signed roots.
    length: The Euclidean length of every vector.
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
    return models.batch_of(self.models[0].emissions, frames, counts), times

  def _linear(self, model: Model, sums: Sums) -> Scores:
    """Returns the scores before any normalisation, which add over frames."""
    parts = model.emissions.derivatives(sums, "deviation")
    parts["weights"] = sums[..., -1:]
    return np.concatenate([parts[name] for name in self.scores], -1)

  def _scores(self, batch: Batch) -> tuple[Scores, Scores]:
    """Returns each sequence's linear scores, and the gain that makes its vector."""
    linear, gains = [], []
    for model in self.models:
      sums = models.posteriors(model, batch).sums(batch)
      sums /= batch.lengths[:, None, None].astype(np.float32)
      linear.append(self._linear(model, sums))
      gains.append((sums[..., -1:] + _LEAST_SHARE / model.weights.size) ** -0.5)
    scores, gain = np.concatenate(linear, 1), np.concatenate(gains, 1)
    if self.root:
      flat = (scores * gain).reshape(len(scores), -1)
      gain = gain / root_divisors(flat).reshape(scores.shape)
    vectors = scores * gain
    norms = np.sqrt(np.einsum("ijk,ijk->i", vectors, vectors)) + 1e-12
    return scores, gain * (self.length / norms[:, None, None])

  def vectors(self, signals: Signals) -> Float[np.ndarray, "sequence score"]:
    """Returns each sequence's vector, at the cost of an E-step under each model."""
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
      (gammas,) = models.posteriors(model, batch).components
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


class Multiscale(NamedTuple):
  """The views, whose vectors are joined into one of unit length."""

  views: tuple[View, ...]
  symbols: int

  @property
  def size(self) -> int:
    return sum(view.size for view in self.views)

  def _signals(self, sequences: Sequence[Features]) -> Signals:
    return Signals(sequences, max(view.windows.width for view in self.views) // 2 + 1)

  def vectors(
    self, sequences: Sequence[Features]
  ) -> Float[np.ndarray, "sequence score"]:
    """Returns a row for each sequence, in time linear in their number."""
    vectors = np.empty((len(sequences), self.size), np.float32)
    ends = np.cumsum([view.size for view in self.views])
    width = min(sequences[0].shape[1], 8) * max(self.symbols, 2)
    for rows in models.similar_lengths(sequences, width):
      signals = self._signals([sequences[row] for row in rows])
      for view, end in zip(self.views, ends):
        vectors[rows, end - view.size : end] = view.vectors(signals)
    return vectors

  def contributions(
    self, sequence: Features, coefficients: Float[np.ndarray, " score"]
  ) -> Float[np.ndarray, "time channel"]:
    """Returns each value's part in `coefficients @ vector`."""
    signals = self._signals([sequence])
    parts = np.split(coefficients, np.cumsum([view.size for view in self.views])[:-1])
    return np.sum([v.contributions(signals, x) for v, x in zip(self.views, parts)], 0)


def default_states(typical_length: int) -> int:
  return int(np.clip(2 * typical_length // 3, 1, _MOST_STATES))


def fit(
  examples: Examples,
  symbols: int,
  options: models.Options,
  scores: Sequence[str],
  root: bool,
  random: np.random.RandomState,
) -> Multiscale:
  """Trains every view's models.

  Args:
    examples: The training set, in random order, since large sets are cut short.
    symbols: The size of the alphabet, or 0 for measurements.
    options: The shape and training of the classes' HMMs.
    scores: Any of `SCORES`.
    root: Whether to take their signed roots.
    random: Picks channels, frames and the starts of mixtures.
  """
  if unknown := set(scores) - set(SCORES):
    raise InputError(f"no scores for {sorted(unknown)}; choose from {SCORES}")
  kept = tuple(x for x in scores if not (symbols and x == "variances"))
  if not kept:
    raise InputError(f'expected some scores, such as "means", got {tuple(scores)}')
  builder = _Builder(examples, symbols, kept, root, random)
  views = [*builder.mixture_views(), *builder.hmm_views(options)]
  if not symbols and "means" in kept:
    views.append(builder.rigid_view())
  total = math.hypot(*(view.length for view in views))
  return Multiscale(
    tuple(dataclasses.replace(x, length=x.length / total) for x in views), symbols
  )


@dataclasses.dataclass
class _Builder:
  """Sizes and trains the views of one training set, given the arguments of `fit`."""

  examples: Examples
  symbols: int
  scores: tuple[str, ...]
  root: bool
  random: np.random.RandomState

  def __post_init__(self) -> None:
    sample = self.examples.sequences[:_SAMPLE_FRAMES]
    self.channels, self.length = sample[0].shape[1], self.examples.median_length
    sizes = np.cumsum([x.size for x in sample])
    sample = sample[: np.searchsorted(sizes, _SAMPLE_VALUES) + 1]
    self.signals = Signals(sample, self.length // 2 + _NARROWEST)

  def _sample(self, windows: Windows) -> tuple[Windows, Float[np.ndarray, "frame dim"]]:
    """Fits the windows to frames drawn evenly from the sequences; returns both."""
    lengths = self.signals.lengths
    rows = self.random.randint(
      len(lengths), size=min(_SAMPLE_FRAMES, 2 * lengths.sum())
    )
    times = self.random.randint(lengths[rows])
    windows = windows.fitted(self.signals, rows, times)
    return windows, windows.frames(self.signals, rows, times)

  def _groups(self, size: int) -> list[Int[np.ndarray, " channel"]]:
    channels = self.random.permutation(self.channels)[: size * _MOST_GROUPS]
    return np.array_split(channels, math.ceil(len(channels) / size))

  def _widths(self, widest_share: float) -> list[int]:
    narrowest = min(_NARROWEST, max(3, self.length // 4))
    widest = max(narrowest, widest_share * self.length)
    return sorted({round(x) for x in np.geomspace(narrowest, widest, _SCALES)})

  def _mixture_windows(self) -> Iterator[tuple[str, list[Windows]]]:
    """Yields, for each scale, a name and the windows of each group of channels."""
    if self.symbols:
      for width in _WORD_WIDTHS:
        yield "words", [Words(width, x) for x in self._groups(2)]
      return
    for width in self._widths(0.4):
      yield "shapes", [Shapes(width, x, 8, roughness=True) for x in self._groups(2)]
    for width in self._widths(0.7):
      yield "places", [Shapes(width, x, 6, position=True) for x in self._groups(3)]

  def mixture_views(self) -> Iterator[View]:
    """Trains the views of mixtures, which know nothing of the classes."""
    for kind, groups in self._mixture_windows():
      for index, unfitted in enumerate(groups):
        windows, frames = self._sample(unfitted)
        if self.symbols:
          affordable = _MOST_SYMBOL_SCORES // (self.symbols * frames.shape[1])
          components, hop = int(np.clip(affordable, 8, _SYMBOL_COMPONENTS)), 1.0
        else:
          hop = min(windows.width / 8, self.length / _FEWEST_FRAMES)
          hop = max(1, hop, self.length / _MOST_FRAMES)
          components = _COMPONENTS // min(len(groups), 2)
        start = emissions.of_all_frames(frames, self.symbols, _MIXTURE_FLOOR)
        mixture = models.train_mixture(start, frames, components, self.random)
        name, length = f"{kind}{windows.width}_{index}", len(groups) ** -0.5
        yield View(
          name, windows, Sampling(hop), (mixture,), self.scores, self.root, length
        )

  def _frames(
    self, windows: Windows, sampling: Sampling, examples: Examples
  ) -> list[Features]:
    signals = Signals(examples.sequences, windows.width // 2 + 1)
    times, counts = sampling.times(signals.lengths)
    frames = windows.frames(signals, np.arange(len(times))[:, None], times)
    return [x[:count] for x, count in zip(frames, counts)]

  def rigid_view(self) -> View:
    """Trains a chain with a state for each frame, whose scores are the values.

    They suit sequences that are aligned already, such as spectra.
    """
    states = min(self.length, _RIGID_STATES)
    channels = self.random.permutation(self.channels)[:_HMM_CHANNELS]
    width, sampling = math.ceil(self.length / states), Sampling(math.inf, states)
    windows, sample = self._sample(Shapes(width, channels, 1, normalised=False))
    examples = self.examples.take(slice(_HMM_SEQUENCES))
    model = models.train_hmm(
      emissions.of_all_frames(sample, 0, _RIGID_FLOOR),
      self._frames(windows, sampling, examples),
      examples.weights,
      models.Options(states, 1, "chain", 0, _RIGID_FLOOR, ()),
      self.random,
    )
    return View("rigid", windows, sampling, (model,), ("means",), False, 1)

  def hmm_views(self, options: models.Options) -> Iterator[View]:
    """Trains the classes' HMMs, on symbols or on values and deltas, scaled or not."""
    channels = self.random.permutation(self.channels)[:_HMM_CHANNELS]
    if self.symbols:
      sampling = Sampling(1, options.states)
      yield self._hmm_view("hmm", Words(1, channels), sampling, options, 1)
      return
    frames = max(min(self.length, 4 * options.states), 3 * options.states // 2)
    sampling, width = Sampling(math.inf, round_up(frames)), max(3, self.length // 10)
    shapes, values = (Shapes(width, channels, 3, x) for x in (True, False))
    yield self._hmm_view("hmm_shapes", shapes, sampling, options, 1)
    yield self._hmm_view("hmm_values", values, sampling, options, _SOFT_POWER)

  def _hmm_view(
    self,
    name: str,
    windows: Windows,
    sampling: Sampling,
    options: models.Options,
    power: float,
  ) -> View:
    windows, sample = self._sample(windows)
    start = emissions.of_all_frames(sample, self.symbols, options.variance_floor)
    size = options.states * options.mixtures * sample.shape[1] * (self.symbols or 2)
    owner = self.examples.classes % np.clip(_MOST_HMM_SCORES // size, 1, _MOST_HMMS)
    hmms = []
    for index in np.unique(owner):
      own = self.examples.take(np.flatnonzero(owner == index)[:_HMM_SEQUENCES])
      sequences = self._frames(windows, sampling, own)
      hmms.append(
        models.train_hmm(start, sequences, own.weights, options, self.random, power)
      )
    # With several channels, the order of events told more in cross-validation.
    length = math.sqrt(min(self.channels, 2))
    return View(name, windows, sampling, tuple(hmms), self.scores, self.root, length)
