"""A pretrained encoder as a front end. A model file names it, and holds no weights."""

import collections
import dataclasses
import functools
import hashlib
import itertools
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.whisper import depth_of, read_whisper
from jaxsvm.frontend import whisper
from jaxsvm.frontend.whisper import FRAME_SAMPLES, SAMPLE_RATE, Whisper
from jaxsvm.parallel import buckets

# `experiments/encoder_projections.py` makes these from read English.
PROJECTIONS = pathlib.Path(__file__).with_name("projections.npz")
# Whisper always heard silence at the end, so each window gets this many frames of it.
_TRAILING_FRAMES = 8
# A window of a long recording is this share of the longest that the encoder takes, and
# has this share of itself as context at each end.
_WINDOW_SHARE, _CONTEXT_SHARE = 2 / 3, 0.075
# HMMs do best this far up an encoder, but need at least this many blocks.
_USUAL_DEPTH, _FEWEST_BLOCKS = 2 / 3, 4
# Short windows are batched up to this many frames, so that the weights are read less.
_BATCH_FRAMES = 512
_QUICK_BFLOAT16_SINCE = (0, 10)  # The release of JAX.


class _Window(NamedTuple):
  """Frames [start, end) of a waveform, of which [first, last) are kept."""

  waveform: int
  start: int
  first: int
  last: int
  end: int


def _windows(waveform: int, frames: int, longest: int) -> Iterator[_Window]:
  if frames <= longest:
    yield _Window(waveform, 0, 0, frames, frames)
    return
  context = int(longest * _WINDOW_SHARE * _CONTEXT_SHARE)
  count = -(-frames // (int(longest * _WINDOW_SHARE) - 2 * context))
  for first, last in itertools.pairwise(frames * n // count for n in range(count + 1)):
    start, end = max(first - context, 0), min(last + context, frames)
    yield _Window(waveform, start, first, last, end)


def _by_size(lengths: Sequence[int], longest: int) -> dict[int, list[_Window]]:
  """Groups the windows of some waveforms by the frames that they are padded to."""
  groups = collections.defaultdict(list)
  for index, frames in enumerate(lengths):
    for window in _windows(index, frames, longest - _TRAILING_FRAMES):
      length = window.end - window.start + _TRAILING_FRAMES
      size = buckets.round_up(length, 4 if length > _BATCH_FRAMES / 2 else 2)
      groups[min(size, longest)].append(window)
  return groups


def _padded(
  waveforms: Sequence[np.ndarray], windows: Sequence[_Window], count: int, size: int
) -> tuple[Float[np.ndarray, "window sample"], Int[np.ndarray, " window"]]:
  samples = np.zeros((count, size * FRAME_SAMPLES), np.float32)
  lengths = np.ones(count, np.int32)
  for row, (index, start, _, _, end) in enumerate(windows):
    # Half a frame is skipped, so that frame t is centred on its own 20 ms.
    span = waveforms[index][FRAME_SAMPLES // 2 + start * FRAME_SAMPLES :]
    span = span[: (end - start) * FRAME_SAMPLES]
    samples[row, : len(span)], lengths[row] = span, end - start + _TRAILING_FRAMES
  return samples, lengths


_encode_batch = jax.jit(jax.vmap(whisper.encode, (None, 0, 0, None)), static_argnums=3)


def _resolved(name: StrPath) -> str:
  return os.path.abspath(name) if os.path.isdir(name) else os.fspath(name)


def _has_quick_bfloat16() -> bool:
  """Whether this is a CPU that multiplies in it. Frames then change by about 1%."""
  if jax.default_backend() != "cpu" or jax.__version_info__ < _QUICK_BFLOAT16_SINCE:
    return False
  flags = pathlib.Path("/proc/cpuinfo")
  return flags.exists() and "avx512_bf16" in flags.read_text()


@functools.lru_cache(maxsize=1)
def _loaded(name: str, blocks: int) -> tuple[Whisper, str]:
  """The weights as they are to run, and their digest."""
  weights, digest = read_whisper(name, blocks), hashlib.sha256()
  for array in jax.tree.leaves(weights):
    digest.update(array.data)
  if _has_quick_bfloat16():
    halved = jax.tree.map(
      lambda x: x.astype(jnp.bfloat16) if x.ndim == 2 else x, weights.blocks
    )
    weights = weights._replace(blocks=halved)
  return jax.device_put(weights), digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class EncoderFrontEnd:
  """The frames of a frozen Whisper encoder. `encoder_front_end` makes one.

  Attributes:
    name: The encoder's name on the hub, or its folder.
    layers: The blocks whose outputs, side by side, make a frame.
    digest: The SHA-256 of the weights up to them. Other weights are refused.
    dimension: The size of a frame.
    sample_rate: Audio is brought to this rate first, so it sets the bandwidth.
  """

  name: str
  layers: tuple[int, ...]
  digest: str
  dimension: int
  sample_rate: int = SAMPLE_RATE

  @property
  def frame_seconds(self) -> float:
    return FRAME_SAMPLES / SAMPLE_RATE

  @property
  def first_centre(self) -> float:
    """The time of the middle of the first frame."""
    return 0.0

  @property
  def weights(self) -> Whisper:
    """The encoder, which is read on first use, and downloaded if need be."""
    weights, digest = _loaded(self.name, max(self.layers))
    if digest != self.digest:
      raise InputError(
        f"the encoder {self.name} has other weights than the model was trained with; "
        "give --encoder a folder with those, or train again"
      )
    return weights

  @property
  def projection_key(self) -> str:
    return " ".join([self.digest, *map(str, self.layers)])

  @property
  def ready_projection(self) -> Float[np.ndarray, "width dim"] | None:
    """An LDA of its frames that needs no data, if the package has one for them."""
    with np.load(PROJECTIONS) as stored:
      key = self.projection_key
      return stored[key].astype(np.float32) if key in stored else None

  def found_at(self, name: StrPath) -> "EncoderFrontEnd":
    """Returns the same front end, with its weights in another folder or repository."""
    return dataclasses.replace(self, name=_resolved(name))

  def extract(
    self, waveforms: Sequence[Real[np.ndarray, " _sample"]]
  ) -> list[Float[np.ndarray, "_time dim"]]:
    """Returns each waveform's frames. Past 30 s, they come from overlapping windows."""
    weights = self.weights
    heard = [audio.resample(x, self.sample_rate, SAMPLE_RATE) for x in waveforms]
    lengths = [len(x) // FRAME_SAMPLES for x in heard]
    frames = [np.empty((length, self.dimension), np.float32) for length in lengths]
    for size, windows in _by_size(lengths, len(weights.positions)).items():
      count = max(_BATCH_FRAMES // size, 1) if len(waveforms) > 1 else 1
      for number in range(0, len(windows), count):
        batch = windows[number : number + count]
        encoded = _encode_batch(
          weights, *_padded(heard, batch, count, size), self.layers
        )
        for (index, start, first, last, _), values in zip(batch, np.asarray(encoded)):
          frames[index][first:last] = values[first - start : last - start]
    return frames


def encoder_front_end(
  name: StrPath,
  layers: Sequence[int] | None = None,
  sample_rate: int = SAMPLE_RATE,
  large_vocabulary: bool = False,
) -> EncoderFrontEnd:
  """Returns the front end of a Whisper encoder, which needs the `encoders` extra.

  Args:
    name: A name on the Hugging Face hub, such as "openai/whisper-base", or a folder.
    layers: The blocks whose outputs make a frame, counted from 1; by default, the one
      two thirds of the way up.
    sample_rate: The rate of the waveforms that it is to be given.
    large_vocabulary: Whether the default also has the last layer. That knows more of
      the language, which helps with running text, but not with commands.
  """
  depth = depth_of(name := _resolved(name))
  usual = min(max(round(_USUAL_DEPTH * depth), _FEWEST_BLOCKS), depth)
  layers = tuple(
    dict.fromkeys(map(int, layers or [usual, *[depth] * large_vocabulary]))
  )
  if strays := [x for x in layers if not 1 <= x <= depth]:
    raise InputError(
      f"the encoder {name}: has layers 1 to {depth}, and not {strays[0]}"
    )
  weights, digest = _loaded(name, max(layers))
  dimension = len(layers) * weights.positions.shape[1]
  return EncoderFrontEnd(name, layers, digest, dimension, sample_rate)
