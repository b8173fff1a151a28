"""What the network trains on: batches of aligned inputs, and the loss of a batch.

The HMMs score each recording once. A batch is one sequence of whole utterances, or of
excerpts of long ones, with gaps between them, so it has one shape and little padding.
Its loss is a lattice-free sequence loss, and some cross-entropy.
"""

import functools
import math
import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm, neural
from jaxsvm.arrays import AnyArray
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.neural import Encoder
from jaxsvm.neural.network import GAP, Network
from jaxsvm.parallel import runner
from jaxsvm.systems.methods.options import DeepOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import alignment

UNKNOWN = -1
# With more pdfs than this, the inputs and the denominator graph are of classes of them.
MOST_CLASSES = 400
# The network takes a step for about this much time.
_STEP_SECONDS = 0.03
# Rows past this many bytes go to a temporary file.
_MEMORY_BYTES = 2**28
# Longer recordings are cut up, so that a batch has several speakers.
_EXCERPT_SECONDS = 5.0
# The means and variances of the features come from this many recordings.
_SAMPLE = 400
# An excerpt is made faster or slower by up to this log ratio.
_TEMPO = 0.1
# Runs of up to this many steps are hidden from the network, at this rate a step.
_MASK_STEPS, _MASK_RATE = 4, 0.04
# This share of the excerpts lacks the HMMs' posteriors, so that features are learned.
_WITHOUT_POSTERIORS = 0.3
# The spread of the random affine map of an excerpt's cepstra, as a new voice gives.
_MIXING, _OFFSET = 0.25, 0.3
# The recursions run side by side on chunks of this many steps, with free ends.
CHUNK = 64
# The numerator's boundaries may lie this many steps from the alignment's.
_TOLERANCE = 2
# Cross-entropy alone tells the pdfs of one class apart, so where classes have several
# it weighs more.
_CROSS_ENTROPY_WEIGHT, _WEIGHT_WITH_CLASSES = 0.2, 0.7
# It also makes them this much surer than a search should take them to be.
_SHARPNESS = 2.5


class Batch(NamedTuple):
  """`Encoder.rows`, and for each step its pdf and whether the network may see it."""

  rows: Float[AnyArray, "*device time row"]
  pdfs: Int[AnyArray, "*device step"]
  visible: Float[AnyArray, "*device step"]


class Excerpt(NamedTuple):
  """Aligned rows from number `first` on, and the id of the recording they copy."""

  first: int
  pdfs: Int[np.ndarray, " time"]
  original: str


def pdf_classes(model: Model) -> Int[np.ndarray, " pdf"]:
  """Gives each pdf a class: its own or, among many, its phone and its place there."""
  inventory, count = model.inventory, model.pdf_count
  if count <= MOST_CLASSES:
    return np.arange(count, dtype=np.int32)
  unit_phone = np.zeros(len(inventory.unit_pdfs), int)
  unit_phone[inventory.units] = np.arange(len(inventory.phones))[:, None, None]
  unit, state = np.nonzero(inventory.unit_pdfs >= 0)
  states = np.bincount(unit)[unit]
  places = np.minimum(states, max(MOST_CLASSES // len(inventory.phones), 1))
  keys, place = np.zeros(count, int), state * places // states
  keys[inventory.unit_pdfs[unit, state]] = unit_phone[unit] * MOST_CLASSES + place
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
  sample = list(map(frames_of, splits.one_in(speech, math.ceil(len(speech) / _SAMPLE))))
  sums = runner.Batches(sample, "standardising", width=0.1).map(_feature_sums)
  counts, means, squares = np.moveaxis(np.array(sums, float), 1, 0)
  mean = (counts * means).sum(0) / counts.sum(0)
  variance = (squares + counts * (means - mean) ** 2).sum(0) / counts.sum(0)
  precision = np.where(variance > 0, variance, 1) ** -0.5
  classes = pdf_classes(model)
  gains = np.ones(classes.max() + 1, np.float32)
  frames = np.arange(model.frames_in(_STEP_SECONDS), dtype=np.int32)
  return Encoder(np.float32(mean), np.float32(precision), classes, gains, frames)


def alignments(model: Model, speech: Speech) -> list[Int[np.ndarray, " time"]]:
  """Aligns frames with pdfs. A copy takes its original's, stretched to its length."""
  originals = [x for x in speech if splits.original(x.id) == x.id]
  paths = alignment.read_paths(
    model, originals, lambda _, *path: alignment.StatePath(*path).pdfs.astype(np.int32)
  )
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
    self.excerpts: list[Excerpt] = []
    self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, prefix="jaxsvm-")  # noqa: SIM115
    cepstra = model.cepstral_front_end
    self._statics = cepstra.static_dimension if cepstra else 0
    if cepstra and model.projection is not None:  # It leaves no deltas.
      self._statics = len(encoder.mean)
    aligned = [x for x in zip(speech, alignments(model, speech)) if len(x[1])]
    if not aligned:
      raise InputError("the HMMs cannot align any transcript")
    chunks = list(runner.chunks(aligned, [len(pdfs) for _, pdfs in aligned]))
    width = max(model.hmms.gaussians.log_weights.size / 1000, 1)
    acoustics = model.scorer.acoustics if base_scores else None
    first, longest = 0, model.frames_in(_EXCERPT_SECONDS)
    for chunk in runner.progress(chunks, "scoring"):
      frames = [frames_of(recording) for recording, _ in chunk]
      batches = runner.Batches(frames, "scoring", width=width, cost=len(chunks))
      for (recording, pdfs), rows in zip(chunk, batches.map(_rows, acoustics, encoder)):
        self._file.write(rows[: len(pdfs)].tobytes())
        for part in np.array_split(pdfs, math.ceil(len(pdfs) / longest)):
          self.excerpts.append(Excerpt(first, part, splits.original(recording.id)))
          first += len(part)

  def close(self) -> None:
    """Frees the rows."""
    self._file.close()

  def batches(
    self, excerpts: Sequence[Excerpt], steps: int, random: np.random.Generator
  ) -> Iterator[Batch]:
    """Endless batches of `steps` steps of the network, in shuffled epochs."""
    parts: list[Batch] = []
    while True:
      for index in random.permutation(len(excerpts)):
        parts.append(self._varied(excerpts[index], random))
        if sum(len(x.pdfs) for x in parts) >= steps:
          rows, pdfs, visible = map(np.concatenate, zip(*parts))
          yield Batch(
            rows[: steps * self.encoder.stride], pdfs[:steps], visible[:steps]
          )
          parts = []

  def _varied(self, excerpt: Excerpt, random: np.random.Generator) -> Batch:
    """Gives an excerpt a random tempo, phase, distortion and masks, and then a gap."""
    stride, width = self.encoder.stride, self.encoder.row_size
    length, size = len(excerpt.pdfs), 2 * width
    self._file.seek(excerpt.first * size)
    # The zeros after the excerpt also serve as the frame before it.
    rows = np.frombuffer(self._file.read(length * size) + bytes(size), np.float16)
    rate = math.exp(random.uniform(-_TEMPO, _TEMPO))
    steps = math.ceil(length / rate / stride)
    times = (np.arange((steps + GAP) * stride) * rate).astype(int)
    times = np.minimum(times + random.integers(stride) - stride // 2, length)
    visible = np.ones(steps + GAP, np.float32)
    for start in random.integers(steps, size=random.poisson(_MASK_RATE * steps)):
      visible[start : start + random.integers(_MASK_STEPS) + 1] = 0
    pdfs = np.append(excerpt.pdfs, np.int32(UNKNOWN))[times[stride // 2 :: stride]]
    rows = rows.reshape(-1, width)[times]
    if random.random() < _WITHOUT_POSTERIORS:
      rows[:, : len(self.encoder.gains)] = 0
    self._mix_cepstra(rows, random)
    return Batch(rows, pdfs, visible)

  def _mix_cepstra(self, rows: np.ndarray, random: np.random.Generator) -> None:
    """Applies one map near the identity to the statics and to each order of deltas."""
    features, size = rows[:, len(self.encoder.gains) : -1], self._statics
    if size and not features.shape[1] % size:
      matrix = np.eye(size) + random.normal(0, _MIXING / size**0.5, (size, size))
      mixed = features.astype(np.float32).reshape(-1, size) @ matrix.astype(np.float32)
      mixed = mixed.reshape(features.shape)
      mixed[:, :size] += random.normal(0, _OFFSET, size) * rows[:, -1:]
      features[:] = mixed


class Objective(NamedTuple):
  """The loss, which takes outputs as log-likelihoods of pdfs, up to a constant.

  Attributes:
    encoder: Makes the inputs, and gives the classes of pdfs.
    graph: The denominator: a bigram of the classes at successive steps.
    log_prior: The log of each pdf's share of all frames.
    log_share: The log of each pdf's share of its class.
    loss: The name of the sequence loss, or "cross_entropy".
    margin: The margin for each wrong step.
  """

  encoder: Encoder
  graph: hmm.Graph
  log_prior: Float[AnyArray, " pdf"]
  log_share: Float[AnyArray, " pdf"]
  loss: str
  margin: float

  def __call__(self, network: Network, batch: Batch) -> Float[Array, ""]:
    """The mean over a batch's steps, in O(steps x (parameters + classes^2))."""
    inputs = self.encoder.inputs(batch.rows.astype(jnp.float32))
    last = jnp.arange(inputs.shape[1]) == inputs.shape[1] - 1
    outputs = network(inputs * jnp.where(last, 1, batch.visible[:, None]))
    return self.of_outputs(outputs, batch.pdfs)

  def of_outputs(
    self, outputs: Float[Array, "step pdf"], pdfs: Int[Array, " step"]
  ) -> Float[Array, ""]:
    """The mean loss of any scores, given each step's aligned pdf, or `UNKNOWN`."""
    has_classes, known = len(self.encoder.gains) < outputs.shape[1], pdfs != UNKNOWN
    sharpness = _SHARPNESS if has_classes else 1
    columns = sharpness * outputs.T + self.log_share[:, None]
    scores = self.encoder.by_class(columns.T) / sharpness
    # A class's prior, which is the same by any of its pdfs, turns scores to posteriors.
    of_class = self.log_prior - self.log_share
    priors = jnp.zeros(scores.shape[1]).at[self.encoder.classes].set(of_class)
    steps, classes = jnp.arange(len(pdfs)), jnp.asarray(self.encoder.classes)[pdfs]
    right = columns[pdfs, steps] + jnp.asarray(of_class)[pdfs]
    if has_classes:
      right += (1 - sharpness) * scores[steps, classes]
    cross_entropy = jnp.sum(jax.nn.logsumexp(scores + priors, 1) - right, where=known)
    if self.loss == "cross_entropy":
      return cross_entropy / len(outputs)
    scores *= known[:, None]
    classes = jnp.where(known, classes, UNKNOWN)
    reference = neural.near_alignment(classes, scores.shape[1], _TOLERANCE)
    chunks = (x.reshape(-1, CHUNK, scores.shape[1]) for x in (scores, reference))
    loss = getattr(neural, self.loss)
    if self.loss in ("hinge", "softmax_margin"):
      loss = functools.partial(loss, margin=self.margin)
    losses = jax.vmap(loss, (None, 0, 0, None))(self.graph, *chunks, CHUNK)
    weight = _WEIGHT_WITH_CLASSES if has_classes else _CROSS_ENTROPY_WEIGHT
    return (losses.sum() + weight * cross_entropy) / len(outputs)


def objective_for(
  encoder: Encoder, excerpts: Sequence[Excerpt], options: DeepOptions
) -> Objective:
  """Counts the pdfs of some alignments, and the pairs of classes a step apart."""
  classes, size = encoder.classes, len(encoder.gains)
  counts = np.ones(len(classes))
  for excerpt in excerpts:
    np.add.at(counts, excerpt.pdfs, 1)
  prior = np.float32(np.log(counts / counts.sum()))
  share = np.float32(np.log(counts / np.bincount(classes, counts)[classes]))
  graph = neural.bigram_graph((classes[x.pdfs] for x in excerpts), size, encoder.stride)
  return Objective(encoder, graph, prior, share, options.loss, options.margin)
