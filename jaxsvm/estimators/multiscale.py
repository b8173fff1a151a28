"""A score-space of many small models, each of which sees windows of one width.

Mixtures of short and long windows tell which shapes occur, and mixtures that also see
a window's position tell where. An HMM for each class follows the order of events
however their timing varies. All sizes come from the lengths and channels of the data.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.errors import InputError
from jaxsvm.estimators import emissions, models, training
from jaxsvm.estimators.examples import Examples
from jaxsvm.estimators.inputs import Frames
from jaxsvm.estimators.views import Sampling, View
from jaxsvm.estimators.windows import Shapes, Signals, Windows, Words
from jaxsvm.parallel.buckets import round_up

SCORES = ("weights", "means", "variances")
VARIANCE_FLOOR = 0.3
ITERATIONS = 1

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


class Multiscale(NamedTuple):
  """The views, whose vectors are joined into one of unit length."""

  views: tuple[View, ...]
  symbols: int

  @property
  def size(self) -> int:
    return sum(view.size for view in self.views)

  def _signals(self, sequences: Sequence[Frames]) -> Signals:
    return Signals(sequences, max(view.windows.width for view in self.views) // 2 + 1)

  def vectors(self, sequences: Sequence[Frames]) -> Float[np.ndarray, "sequence score"]:
    """A row for each sequence, in time linear in their number."""
    vectors = np.empty((len(sequences), self.size), np.float32)
    ends = np.cumsum([view.size for view in self.views])
    width = min(sequences[0].shape[1], 8) * max(self.symbols, 2)
    for rows in models.similar_lengths(sequences, width):
      signals = self._signals([sequences[row] for row in rows])
      for view, end in zip(self.views, ends):
        vectors[rows, end - view.size : end] = view.vectors(signals)
    return vectors

  def contributions(
    self, sequence: Frames, coefficients: Float[np.ndarray, " score"]
  ) -> Float[np.ndarray, "time channel"]:
    """Each value's part in `coefficients @ vector`."""
    signals = self._signals([sequence])
    parts = np.split(coefficients, np.cumsum([view.size for view in self.views])[:-1])
    return np.sum([v.contributions(signals, x) for v, x in zip(self.views, parts)], 0)


def default_states(typical_length: int) -> int:
  return int(np.clip(2 * typical_length // 3, 1, _MOST_STATES))


def fit(
  examples: Examples,
  symbols: int,
  options: training.Options,
  scores: Sequence[str],
  root: bool,
  random: np.random.RandomState,
) -> Multiscale:
  """Trains every view's models.

  Args:
    examples: In random order, since large sets are cut short.
    symbols: The size of the alphabet, or 0 for measurements.
    options: For the HMMs of the classes.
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


class _Builder:
  """Sizes and trains the views of one training set."""

  def __init__(
    self,
    examples: Examples,
    symbols: int,
    scores: tuple[str, ...],
    root: bool,
    random: np.random.RandomState,
  ) -> None:
    self.examples, self.symbols, self.random = examples, symbols, random
    self.scores, self.root = scores, root
    self.channels = examples.sequences[0].shape[1]
    self.length = int(np.median([len(x) for x in examples.sequences]))
    sizes = np.cumsum([x.size for x in examples.sequences[:_SAMPLE_FRAMES]])
    count = int(np.searchsorted(sizes, _SAMPLE_VALUES)) + 1
    sample = examples.sequences[: min(count, _SAMPLE_FRAMES)]
    self.signals = Signals(sample, self.length // 2 + _NARROWEST)

  def _sample(self, windows: Windows) -> tuple[Windows, Float[np.ndarray, "frame dim"]]:
    """The windows, fitted to frames drawn evenly from the sequences; and the frames."""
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
    """For each scale, a name and the windows of each group of channels."""
    if self.symbols:
      for width in _WORD_WIDTHS:
        yield "words", [Words(width, x) for x in self._groups(2)]
      return
    for width in self._widths(0.4):
      yield "shapes", [Shapes(width, x, 8, roughness=True) for x in self._groups(2)]
    for width in self._widths(0.7):
      yield "places", [Shapes(width, x, 6, position=True) for x in self._groups(3)]

  def mixture_views(self) -> Iterator[View]:
    """Mixtures that know nothing of the classes."""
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
        mixture = training.train_mixture(start, frames, components, self.random)
        name, length = f"{kind}{windows.width}_{index}", len(groups) ** -0.5
        yield View(
          name, windows, Sampling(hop), (mixture,), self.scores, self.root, length
        )

  def _frames(
    self, windows: Windows, sampling: Sampling, examples: Examples
  ) -> list[Frames]:
    signals = Signals(examples.sequences, windows.width // 2 + 1)
    times, counts = sampling.times(signals.lengths)
    frames = windows.frames(signals, np.arange(len(times))[:, None], times)
    return [x[:count] for x, count in zip(frames, counts)]

  def rigid_view(self) -> View:
    """A chain with a state for each frame, whose scores are the standardised values.

    They suit sequences that are aligned already, such as spectra.
    """
    states = min(self.length, _RIGID_STATES)
    channels = self.random.permutation(self.channels)[:_HMM_CHANNELS]
    width, sampling = math.ceil(self.length / states), Sampling(math.inf, states)
    windows, sample = self._sample(Shapes(width, channels, 1, normalised=False))
    examples = self.examples.take(slice(_HMM_SEQUENCES))
    model = training.train_hmm(
      emissions.of_all_frames(sample, 0, _RIGID_FLOOR),
      self._frames(windows, sampling, examples),
      examples.weights,
      training.Options(states, 1, "chain", 0, _RIGID_FLOOR, ()),
      self.random,
    )
    return View("rigid", windows, sampling, (model,), ("means",), False, 1)

  def hmm_views(self, options: training.Options) -> Iterator[View]:
    """HMMs of the classes, on symbols or on values and deltas, normalised or not."""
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
    options: training.Options,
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
        training.train_hmm(start, sequences, own.weights, options, self.random, power)
      )
    # With several channels, the order of events told more in cross-validation.
    length = math.sqrt(min(self.channels, 2))
    return View(name, windows, sampling, tuple(hmms), self.scores, self.root, length)
