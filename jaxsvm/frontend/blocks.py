"""Many waveforms of any lengths to features, through one compiled shape.

Static coefficients depend on one frame each. So the frames of all the waveforms are
packed end to end into blocks of a fixed size, with no padding between them.
"""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Float, Real

from jaxsvm.errors import InputError
from jaxsvm.frontend import cepstra, trajectories
from jaxsvm.frontend.settings import FrontEnd

_BLOCK_FRAMES = 512  # Small enough for a block's spectra to stay in the CPU's cache.
_BLOCKS_IN_FLIGHT = 4
_PIECE_SAMPLES = 1 << 20

_static_features = jax.jit(cepstra.static_features, static_argnums=0)


class FeatureExtractor(Protocol):
  """Any front end: it turns samples into frames, and states their period.

  `FrontEnd` is the one that makes cepstra. With another, all works but what needs
  cepstra: VTS, mean normalisation, the rejection of steady noise and export to HTK.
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


def as_cepstral(front_end: FeatureExtractor | None) -> FrontEnd | None:
  """Returns the front end if it makes cepstra or filterbanks, and otherwise None."""
  return front_end if isinstance(front_end, FrontEnd) else None


def _pieces(front_end: FrontEnd, waveform: np.ndarray) -> Iterator[np.ndarray]:
  """The waveform a piece at a time, scaled and, for ETSI, with its offset removed."""
  state = np.zeros(1)
  for start in range(0, len(waveform), _PIECE_SAMPLES):
    piece = waveform[start : start + _PIECE_SAMPLES]
    if piece.dtype.kind != "f":
      piece = piece / cepstra.FULL_SCALE
    if front_end.style == "etsi":
      from scipy import signal  # Slow to import, and no other style needs it.

      piece, state = signal.lfilter([1, -1], [1, -cepstra.OFFSET_POLE], piece, zi=state)
    yield piece


def _frames(front_end: FrontEnd, waveform: np.ndarray) -> Iterator[np.ndarray]:
  """Runs of consecutive frames, in the form that `static_features` takes."""
  width, shift = front_end.window_samples + 1, front_end.shift_samples
  held, start = np.zeros(1, np.float32), 0
  for piece in _pieces(front_end, waveform):
    held = np.concatenate([held, piece], dtype=np.float32)
    if len(held) - start >= width:
      run = np.lib.stride_tricks.sliding_window_view(held[start:], width)[::shift]
      start += len(run) * shift
      yield run
    held, start = held[start:], max(start - len(held), 0)


def _blocks(runs: Iterable[np.ndarray], width: int) -> Iterator[np.ndarray]:
  """Repacks runs of frames into full blocks; zeros fill the last."""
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


def _all_statics(front_end: FrontEnd, waveforms: Sequence[np.ndarray]) -> np.ndarray:
  """The statics of every frame. The host packs blocks while the device computes."""
  runs = (run for waveform in waveforms for run in _frames(front_end, waveform))
  done = [np.empty((0, front_end.static_dimension), np.float32)]
  running: collections.deque[jax.Array] = collections.deque()
  for block in _blocks(runs, front_end.window_samples + 1):
    running.append(_static_features(front_end, block))
    if len(running) > _BLOCKS_IN_FLIGHT:
      done.append(np.array(running.popleft()))
  return np.concatenate([*done, *map(np.asarray, running)])


def extract(
  front_end: FrontEnd, waveforms: Sequence[Real[np.ndarray, " _sample"]]
) -> list[Float[np.ndarray, "_time dim"]]:
  """The float32 features of each waveform, whatever the others are.

  A waveform shorter than a window gives no frames, and NaN samples spoil only their own
  waveform. Normalisation by "speaker" is left to `normalise_speaker`. Working memory is
  a small multiple of the result.

  Args:
    front_end: The settings.
    waveforms: At its sample rate; floats in [-1, 1], or integers on the 16-bit scale.
  """
  waveforms = [np.asarray(waveform) for waveform in waveforms]
  for index, waveform in enumerate(waveforms):
    if waveform.ndim != 1 or waveform.dtype.kind not in "fi":
      raise InputError(
        f"waveform {index}: expected one channel of floats or signed integers, not"
        f" {waveform.dtype} of shape {waveform.shape}"
      )
  statics = _all_statics(front_end, waveforms)
  ends = np.cumsum([front_end.frame_count(len(waveform)) for waveform in waveforms])
  return [
    trajectories.complete(front_end, own, len(own))
    for own in np.split(statics, ends.astype(int))[:-1]
  ]
