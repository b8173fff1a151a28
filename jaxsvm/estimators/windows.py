"""Frames that describe a window of a sequence: its shape, or its symbols."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.estimators import emissions
from jaxsvm.estimators.inputs import Features

Indices = Int[np.ndarray, "*#frame"]
WindowFrames = Float[np.ndarray, "*frame dim"]

# The dimension that gives a frame's place in its sequence belongs to no channel.
NO_CHANNEL = -1
# A wide window is averaged over this many parts first, so that width costs nothing.
_PARTS = 16
# Amplitudes are floored at this share of their median, and at this many deviations.
_QUIET, _SILENT = 0.05, 1e-6
# A window with a smaller share of its values observed is itself missing.
_LEAST_OBSERVED = 1 / 3


class Signals:
  """A batch of sequences, with running sums from which any window's mean follows."""

  def __init__(self, sequences: Sequence[Features], margin: int) -> None:
    """Lays sequences end to end, with margins of over half the widest window."""
    self.sequences = sequences
    self.lengths = np.array([len(x) for x in sequences])
    sizes = self.lengths + 2 * margin
    self._origins = sizes.cumsum() - sizes + margin
    self._bounds = [1, *(sizes.cumsum() + 1).tolist()]
    row = np.repeat(np.arange(len(sizes)), sizes)
    time = np.arange(sizes.sum()) - self._origins[row]
    nearest = np.clip(time, 0, self.lengths[row] - 1)
    self._outside = nearest != time
    self._source = (self.lengths.cumsum() - self.lengths)[row] + nearest
    self._joined = np.concatenate(sequences).T

  def index(self, rows: Indices, times: Indices) -> Indices:
    """Returns where these times of these sequences lie in the arrays below."""
    return self._origins[rows] + times

  def _running(self, values: np.ndarray) -> Float[np.ndarray, "channel place+1"]:
    """Returns running sums that restart at each sequence, to keep rounding apart."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[:, 1:] = values
    for start, end in itertools.pairwise(self._bounds):
      np.add.accumulate(sums[:, start:end], 1, out=sums[:, start:end])
    return sums

  @functools.cached_property
  def symbols(self) -> Float[np.ndarray, "channel place"]:
    """The values, which are missing in the margins."""
    return np.where(self._outside, np.nan, self._joined[:, self._source])

  @functools.cached_property
  def _filled(self) -> Float[np.ndarray, "channel place"]:
    """The values, with lines across gaps, and the end values held in the margins."""
    if self.observed_sums is None:
      return self._joined[:, self._source]
    return np.concatenate(list(map(_interpolated, self.sequences))).T[:, self._source]

  @functools.cached_property
  def sums(self) -> Float[np.ndarray, "channel place+1"]:
    return self._running(self._filled)

  @functools.cached_property
  def step_sums(self) -> Float[np.ndarray, "channel place+1"]:
    """The running sums of the squared change from each time to the next."""
    steps = np.diff(self._filled, prepend=self._filled[:, :1]) * ~self._outside
    return self._running(steps * steps)

  @functools.cached_property
  def observed_sums(self) -> Float[np.ndarray, "channel place+1"] | None:
    """The running counts of observed values; None if none is missing."""
    observed = ~np.isnan(self._joined)
    return None if observed.all() else self._running(observed[:, self._source])


def _interpolated(frames: Features) -> Features:
  filled, times = np.nan_to_num(frames), np.arange(len(frames))
  for channel, missing in zip(filled.T, np.isnan(frames).T):
    if missing.any() and not missing.all():
      channel[missing] = np.interp(times[missing], times[~missing], channel[~missing])
  return filled


@dataclasses.dataclass(frozen=True, eq=False)
class Shapes:
  """Describes a window of each channel by its first cosine coefficients.

  The first three are a smoothed value, delta and delta-delta; more make a delay
  embedding. A frame costs O(channels x cosines), whatever the width.

  Attributes:
    width: How many times the window spans.
    channels: The channels that are described.
    cosines: How many coefficients, the mean among them.
    normalised: Whether the others are divided by their amplitude, whose logarithm is
      appended, so that a shape is the same at any size.
    roughness: Whether to append the log size of the steps from time to time, against
      the amplitude. It tells of detail that the cosines are too slow for.
    position: Whether to append the window's place in its sequence, from 0 to 1.
    quiet: The floors of each channel's amplitude and steps, which `fitted` sets.
    centre: What is subtracted from each frame, which `fitted` sets.
    scale: What a frame is then divided by, which `fitted` sets.
  """

  width: int
  channels: Int[np.ndarray, " channel"]
  cosines: int
  normalised: bool = True
  roughness: bool = False
  position: bool = False
  quiet: Float[np.ndarray, "2 channel"] | None = None
  centre: Float[np.ndarray, " dim"] | float = 0.0
  scale: Float[np.ndarray, " dim"] | float = 1.0

  @property
  def channel_of(self) -> Int[np.ndarray, " dim"]:
    """The channel that each dimension of a frame describes."""
    each = min(self.cosines, self.width) + self.normalised + self.roughness
    channels = np.repeat(self.channels, each)
    return np.append(channels, NO_CHANNEL) if self.position else channels

  def fitted(self, signals: Signals, rows: Indices, times: Indices) -> "Shapes":
    """Sets the floors and the standardisation from a sample of windows."""
    _, sizes = self._measure(signals, signals.index(rows, times - self.width // 2))
    medians = np.median(sizes.reshape(2, len(self.channels), -1), -1)
    floored = dataclasses.replace(self, quiet=np.maximum(_QUIET * medians, _SILENT))
    frames = floored.frames(signals, rows, times)
    centre, variance = emissions.moments(frames.reshape(-1, frames.shape[-1]))
    return dataclasses.replace(floored, centre=centre, scale=np.sqrt(variance))

  def frames(self, signals: Signals, rows: Indices, times: Indices) -> WindowFrames:
    """Returns a frame for the window around each given time of each given row."""
    assert self.quiet is not None
    starts = signals.index(rows, times - self.width // 2)
    coefficients, sizes = self._measure(signals, starts)
    amplitude, steps = sizes + self.quiet[..., None]
    parts = [coefficients]
    if self.normalised:
      coefficients[:, 1:] /= amplitude[:, None]
      parts.append(np.log(amplitude)[:, None])
    if self.roughness:
      parts.append(np.log(steps / amplitude)[:, None])
    described = np.concatenate(parts, 1)
    if (sums := signals.observed_sums) is not None:
      missing = self._means(sums, starts) < _LEAST_OBSERVED
      described = np.where(missing[:, None], np.nan, described)
    frames = described.reshape(-1, starts.size)
    if self.position:
      place = (times + 0.5) / signals.lengths[rows]
      frames = np.concatenate([frames, place.reshape(1, -1)], dtype=np.float32)
    return ((frames.T - self.centre) / self.scale).reshape(*starts.shape, -1)

  def _means(
    self, sums: Float[np.ndarray, "_ place"], starts: Indices
  ) -> Float[np.ndarray, "channel frame"]:
    chosen, starts = self.channels[:, None], starts.ravel()
    return (sums[chosen, starts + self.width] - sums[chosen, starts]) / self.width

  def _measure(
    self, signals: Signals, starts: Indices
  ) -> tuple[
    Float[np.ndarray, "channel cosine frame"], Float[np.ndarray, "2 channel frame"]
  ]:
    """Returns each window's coefficients; and its amplitude and its steps' size."""
    edges, basis = _basis(self.width, self.cosines)
    places = edges[:, None] + starts.ravel()
    coefficients = np.array(
      [basis @ signals.sums[channel].take(places) for channel in self.channels],
      np.float32,
    )
    squares = np.zeros((2, len(self.channels), starts.size), np.float32)
    squares[0] = (coefficients[:, 1:] ** 2).sum(1)
    if self.roughness:
      squares[1] = np.maximum(self._means(signals.step_sums, starts), 0)
    return coefficients, np.sqrt(squares)


@functools.cache
def _basis(
  width: int, cosines: int
) -> tuple[Int[np.ndarray, " edge"], Float[np.ndarray, "cosine edge"]]:
  """Returns the edges of a window's parts, and the map from sums there to cosines."""
  edges = np.linspace(0, width, min(width, _PARTS) + 1).round().astype(int)
  angles = np.pi * (np.arange(width) + 0.5) / width
  waves = np.cos(np.arange(min(cosines, width))[:, None] * angles) / width
  of_parts = np.add.reduceat(waves, edges[:-1], 1) / np.diff(edges)
  return edges, -np.diff(of_parts, prepend=0, append=0)


class Words(NamedTuple):
  """Describes a window of each of some channels by its `width` symbols."""

  width: int
  channels: Int[np.ndarray, " channel"]

  @property
  def channel_of(self) -> Int[np.ndarray, " dim"]:
    """The channel that each dimension of a frame comes from."""
    return np.repeat(self.channels, self.width)

  def fitted(self, signals: Signals, rows: Indices, times: Indices) -> "Words":
    return self

  def frames(self, signals: Signals, rows: Indices, times: Indices) -> WindowFrames:
    """Returns a frame for the window around each given time of each given row."""
    starts = signals.index(rows, times - self.width // 2)
    offsets = np.tile(np.arange(self.width), len(self.channels))
    return signals.symbols[self.channel_of, starts[..., None] + offsets]


Windows = Shapes | Words
