"""What any front end is, and the steps that need none of its settings.

Deltas and normalisation compute with the library of their argument, JAX or NumPy. So
one definition serves a padded batch under `jit`, and utterances of any length on the
host with no compiling.
"""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Real

_BLOCK_FRAMES = 512  # Small enough for a block's spectra to stay in the CPU's cache.
_BLOCKS_IN_FLIGHT = 4
Features = TypeVar("Features", Float[Array, "time dim"], Float[np.ndarray, "time dim"])
Length = int | Int[Array, ""]


class FeatureExtractor(Protocol):
  """Any front end: it turns samples into frames, and states their period.

  `FrontEnd` is the one that makes cepstra. With another, all works but what needs
  cepstra: VTS, mean normalisation, the rejection of steady noise and export to HTK.
  It may also have `first_centre`, the time of the middle of its first frame.
  """

  @property
  def sample_rate(self) -> int:
    """The rate of the waveforms that it takes, in Hz."""

  @property
  def dimension(self) -> int:
    """The number of values in a frame."""

  @property
  def frame_seconds(self) -> float:
    """The time from one frame to the next."""

  def extract(
    self, waveforms: Sequence[Real[np.ndarray, " _sample"]]
  ) -> list[Float[np.ndarray, "_time dim"]]:
    """Returns the frames of each waveform, whose samples are floats in [-1, 1]."""


def extract(
  front_end: FeatureExtractor, waveforms: Sequence[Real[np.ndarray, " _sample"]]
) -> list[Float[np.ndarray, "_time dim"]]:
  """Returns the features of each waveform, as `front_end.extract` does."""
  return front_end.extract(waveforms)


def windows(
  pieces: Iterable[np.ndarray], width: int, shift: int
) -> Iterator[np.ndarray]:
  """Yields runs of the windows of a waveform, before which there is one zero sample."""
  held, start = np.zeros(1, np.float32), 0
  for piece in pieces:
    held = np.concatenate([held, piece], dtype=np.float32)
    if len(held) - start >= width:
      run = np.lib.stride_tricks.sliding_window_view(held[start:], width)[::shift]
      start += len(run) * shift
      yield run
    held, start = held[start:], max(start - len(held), 0)


def _blocks(runs: Iterable[np.ndarray], width: int) -> Iterator[np.ndarray]:
  """Repacks runs of windows into full blocks; zeros fill the last."""
  block, used = np.empty((_BLOCK_FRAMES, width), np.float32), 0
  for run in runs:
    while len(run):
      taken = min(len(run), _BLOCK_FRAMES - used)
      block[used : used + taken] = run[:taken]
      run, used = run[taken:], used + taken
      if used == _BLOCK_FRAMES:
        yield block
        block, used = np.empty_like(block), 0
  if used:
    block[used:] = 0
    yield block


def map_windows(
  function: Callable[[np.ndarray], jax.Array], runs: Iterable[np.ndarray], width: int
) -> list[np.ndarray]:
  """Applies a compiled function to the windows of all the runs, a block at a time.

  The windows are packed end to end, so that one shape serves waveforms of any lengths.
  The host packs blocks while the device computes.
  """
  done = []
  running: collections.deque[jax.Array] = collections.deque()
  for block in _blocks(runs, width):
    running.append(function(block))
    if len(running) > _BLOCKS_IN_FLIGHT:
      done.append(np.array(running.popleft()))
  return [*done, *map(np.asarray, running)]


def fill_padding(features: Any, length: Length, value: float = 0.0) -> Any:
  """Sets the rows from `length` on to `value`."""
  xp = features.__array_namespace__()
  return xp.where(xp.arange(len(features))[:, None] < length, features, value)


def _deltas(features: Any, length: Length, window: int) -> Any:
  xp = features.__array_namespace__()
  count = len(features)
  times = xp.maximum(xp.minimum(xp.arange(-window, count + window), length - 1), 0)
  extended = features[times]
  lags = range(1, window + 1)
  total = sum(
    lag * (extended[window + lag :][:count] - extended[window - lag :][:count])
    for lag in lags
  )
  return total / (2 * sum(lag**2 for lag in lags))


def add_deltas(
  features: Features,
  length: Length,
  order: int = 2,
  window: int = 2,
  acceleration_window: int | None = None,
) -> Features:
  """Appends `order` orders of regression coefficients; padding comes back as zeros.

  d_t = sum_k k (c_{t+k} - c_{t-k}) / (2 sum_k k^2) for k up to `window`, with the first
  and last real frames repeated (Young et al., "The HTK Book"). Higher orders use
  `acceleration_window` if it is given. The cost is linear in time.
  """
  xp = features.__array_namespace__()
  if not len(features):
    return xp.tile(features, (1, order + 1))
  blocks = [fill_padding(features, length)]
  for _ in range(order):
    blocks.append(_deltas(blocks[-1], length, window))
    window = acceleration_window or window
  return fill_padding(xp.concatenate(blocks, axis=1), length)


def subtract_mean(features: Features, length: Length) -> Features:
  """Cepstral mean normalisation (CMN) of `length` frames; padding becomes zeros."""
  xp = features.__array_namespace__()
  real = fill_padding(features, length)
  mean = real.sum(axis=0) / xp.maximum(length, 1).astype(real.dtype)
  return fill_padding(real - mean, length)
