"""What the network trains on: aligned rows of inputs, spooled and drawn in batches.

The HMMs score each recording once. A batch is one sequence of whole utterances, or of
pieces of long ones, with gaps between them, so it has one shape and little padding.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.arrays import AnyArray
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.language.graphs import Sentence
from jaxsvm.neural.correction import STRIDE, Encoder
from jaxsvm.neural.network import GAP
from jaxsvm.parallel import runner
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import alignment

UNKNOWN = -1
# With more pdfs than this, the inputs and the denominator graph are of classes of them.
MOST_CLASSES = 400
# Rows past this many bytes go to a temporary file.
_MEMORY_BYTES = 2**28
# Scores are held for about this many frames at a time.
_CHUNK_FRAMES = 100_000
# Longer recordings are cut up, so that a batch has several speakers.
_PIECE_FRAMES = 500
# The means and variances of the features come from this many recordings.
_SAMPLE = 400
# A piece is made faster or slower by up to this log ratio.
_TEMPO = 0.1
# Runs of up to this many steps are hidden from the network, at this rate a step.
_MASK_STEPS, _MASK_RATE = 4, 0.04
# This share of the pieces lacks the HMMs' posteriors, so that the features are learned.
_WITHOUT_POSTERIORS = 0.3
# The spread of a piece's random affine map of its cepstra, as a new voice might give.
_MIXING, _OFFSET = 0.25, 0.3

Alignment = Int[np.ndarray, " time"]


class Batch(NamedTuple):
  """`Encoder.rows`, and for each step its pdf and whether the network may see it."""

  rows: Float[AnyArray, "*device time row"]
  pdfs: Int[AnyArray, "*device step"]
  visible: Float[AnyArray, "*device step"]


class Piece(NamedTuple):
  """Aligned rows from number `first` on, and the id of the recording they copy."""

  first: int
  pdfs: Alignment
  original: str


def is_large(model: Model) -> bool:
  """Whether a model has more tied triphone states than there may be classes."""
  return model.inventory.has_context and model.pdf_count > MOST_CLASSES


def pdf_classes(model: Model) -> Int[np.ndarray, " pdf"]:
  """Each pdf alone or, if there are many, by its phone and its place in the phone."""
  inventory, count = model.inventory, model.pdf_count
  if count <= MOST_CLASSES:
    return np.arange(count, dtype=np.int32)
  unit_phone = np.zeros(len(inventory.unit_pdfs), int)
  unit_phone[inventory.units] = np.arange(len(inventory.phones))[:, None, None]
  unit, state = np.nonzero(inventory.unit_pdfs >= 0)
  states = np.bincount(unit)[unit]
  places = np.minimum(states, max(MOST_CLASSES // len(inventory.phones), 1))
  keys = np.zeros(count, int)
  keys[inventory.unit_pdfs[unit, state]] = (
    unit_phone[unit] * MOST_CLASSES + state * places // states
  )
  classes = np.unique(keys, return_inverse=True)[1].astype(np.int32)
  return classes if classes.max() + 1 < count else np.arange(count, dtype=np.int32)


def _feature_sums(frames: Frames) -> Float[Array, "3 dim"]:
  """The count and the mean of the features, and their sum of squares about it."""
  features = frames.network_features
  real = jnp.arange(len(features))[:, None] < frames.length
  mean = jnp.where(real, features, 0).sum(0) / jnp.maximum(frames.length, 1)
  squares = jnp.where(real, jnp.square(features - mean), 0).sum(0)
  return jnp.stack([jnp.full_like(mean, frames.length), mean, squares])


def fit_encoder(model: Model, speech: Speech) -> Encoder:
  """Standardises the features of some adapted speech."""
  sample = list(map(frames_of, speech[:: math.ceil(len(speech) / _SAMPLE)]))
  sums = runner.Batches(sample, "standardising", width=0.1).map(_feature_sums)
  counts, means, squares = np.moveaxis(np.array(sums, float), 1, 0)
  mean = (counts * means).sum(0) / counts.sum(0)
  variance = (squares + counts * (means - mean) ** 2).sum(0) / counts.sum(0)
  precision = np.where(variance > 0, variance, 1) ** -0.5
  classes = pdf_classes(model)
  gains = np.ones(classes.max() + 1, np.float32)
  return Encoder(mean.astype(np.float32), precision.astype(np.float32), classes, gains)


def alignments(model: Model, speech: Speech) -> list[Alignment]:
  """Each frame's pdf, or none. A copy takes its original's, stretched to its length."""

  def pdfs(_: int, sentence: Sentence, states: np.ndarray, __: object) -> Alignment:
    return sentence.wiring.pdfs[sentence.wiring.column[states]].astype(np.int32)

  originals = [x for x in speech if splits.original(x.id) == x.id]
  paths = alignment.read_paths(model, originals, pdfs)
  by_id = {recording.id: path for recording, path in zip(originals, paths)}
  stretched = []
  for recording in speech:
    path, length = by_id[splits.original(recording.id)], len(recording.features)
    times = (2 * np.arange(length) + 1) * len(path) // (2 * length)
    stretched.append(path[times] if len(path) else path)
  return stretched


def _rows(acoustics: Acoustics | None, encoder: Encoder, frames: Frames) -> Array:
  if acoustics:
    base = acoustics.scores(frames)
  else:  # Every class is as likely. XLA would take seconds to fold constant zeros.
    base = jnp.tile(0 * frames.features[:, :1], len(encoder.gains))
    encoder = encoder._replace(classes=np.arange(len(encoder.gains)))
  rows = encoder.rows(frames.network_features, base, frames.length)
  return rows.astype(jnp.float16)


class Examples:
  """The rows of adapted speech and its copies. Memory holds only their alignments."""

  def __init__(self, model: Model, speech: Speech, base_scores: bool = True) -> None:
    """Without `base_scores`, the HMMs only align the speech."""
    encoder = fit_encoder(model, speech)
    self.encoder = encoder = encoder._replace(gains=encoder.gains * base_scores)
    self.pieces: list[Piece] = []
    self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, prefix="jaxsvm-")  # noqa: SIM115
    self._classes, self._width = len(encoder.gains), encoder.row_size
    self._statics = (
      model.cepstral_front_end.static_dimension if model.cepstral_front_end else 0
    )
    if model.projection is not None:  # It leaves no deltas.
      self._statics = len(encoder.mean)
    aligned = [x for x in zip(speech, alignments(model, speech)) if len(x[1])]
    if not aligned:
      raise InputError("the HMMs cannot align any transcript")
    ends, first = np.cumsum([len(pdfs) for _, pdfs in aligned]), 0
    starts = np.flatnonzero(np.diff(ends // _CHUNK_FRAMES, prepend=-1)).tolist()
    width = max(model.hmms.gaussians.log_weights.size / 1000, 1)
    acoustics = model.scorer.acoustics if base_scores else None
    for start, end in zip(runner.progress(starts, "scoring"), [*starts[1:], None]):
      frames = [frames_of(recording) for recording, _ in aligned[start:end]]
      batches = runner.Batches(frames, "scoring", width=width, cost=len(starts))
      scored = batches.map(_rows, acoustics, encoder)
      for (recording, pdfs), rows in zip(aligned[start:end], scored):
        self._file.write(rows[: len(pdfs)].tobytes())
        for part in np.array_split(pdfs, math.ceil(len(pdfs) / _PIECE_FRAMES)):
          self.pieces.append(Piece(first, part, splits.original(recording.id)))
          first += len(part)

  def close(self) -> None:
    """Frees the rows."""
    self._file.close()

  def batches(
    self, pieces: Sequence[Piece], steps: int, random: np.random.Generator
  ) -> Iterator[Batch]:
    """Endless batches of `steps` steps of the network, in shuffled epochs."""
    parts: list[Batch] = []
    while True:
      for index in random.permutation(len(pieces)):
        parts.append(self._varied(pieces[index], random))
        if sum(len(x.pdfs) for x in parts) >= steps:
          rows, pdfs, visible = map(np.concatenate, zip(*parts))
          yield Batch(rows[: steps * STRIDE], pdfs[:steps], visible[:steps])
          parts = []

  def _varied(self, piece: Piece, random: np.random.Generator) -> Batch:
    """A piece at a random tempo and phase, distorted and partly hidden; then a gap."""
    length, size = len(piece.pdfs), 2 * self._width
    self._file.seek(piece.first * size)
    # The zeros after the piece also serve as the frame before it.
    rows = np.frombuffer(self._file.read(length * size) + bytes(size), np.float16)
    rate = math.exp(random.uniform(-_TEMPO, _TEMPO))
    steps = math.ceil(length / rate / STRIDE)
    times = (np.arange((steps + GAP) * STRIDE) * rate).astype(int)
    times = np.minimum(times + random.integers(STRIDE) - STRIDE // 2, length)
    visible = np.ones(steps + GAP, np.float32)
    for start in random.integers(steps, size=random.poisson(_MASK_RATE * steps)):
      visible[start : start + random.integers(_MASK_STEPS) + 1] = 0
    pdfs = np.append(piece.pdfs, np.int32(UNKNOWN))[times[STRIDE // 2 :: STRIDE]]
    rows = rows.reshape(-1, self._width)[times]
    if random.random() < _WITHOUT_POSTERIORS:
      rows[:, : self._classes] = 0
    self._mix_cepstra(rows, random)
    return Batch(rows, pdfs, visible)

  def _mix_cepstra(self, rows: np.ndarray, random: np.random.Generator) -> None:
    """Applies one map near the identity to the statics and to each order of deltas."""
    features, size = rows[:, self._classes : -1], self._statics
    if size and not features.shape[1] % size:
      matrix = np.eye(size) + random.normal(0, _MIXING / size**0.5, (size, size))
      mixed = features.astype(np.float32).reshape(-1, size) @ matrix.astype(np.float32)
      mixed = mixed.reshape(features.shape)
      mixed[:, :size] += random.normal(0, _OFFSET, size) * rows[:, -1:]
      features[:] = mixed
