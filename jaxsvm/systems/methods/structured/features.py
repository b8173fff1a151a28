"""The features of a lattice's segments, under HMMs compensated for each utterance.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eq. 12, and the derivative features that they leave as future work. A word is scored
as if it stood alone, without its neighbours' phones as contexts.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.discriminative.separation import arc_frames
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.language.inventory import PAUSE
from jaxsvm.lattice import Lattice
from jaxsvm.parallel import buckets, runner
from jaxsvm.scores.first_order import signed_roots
from jaxsvm.structured import Segments, segments
from jaxsvm.structured.cache import NO_PART
from jaxsvm.systems.kernels import graphs_alone
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.training_lattices import LatticeBatch

# In a larger vocabulary, only the commonest words give likelihood features.
MOST_WORDS = 24
# In a large vocabulary, only these many words have weights of their own.
MOST_LABELLED_WORDS = 100
# A model that is further than this behind the best, per frame, is simply wrong.
_FLOOR = -8.0
# These bring likelihood ratios per frame, and durations, near unit size.
_RATIO_UNIT, _DURATION_UNIT = 2.0, 50.0
# The length of each kind of feature, where that is fixed.
_LIKELIHOOD_LENGTH, _LEAST_SPREAD = 2.0, 0.1
_ROOT_LENGTHS = {"means": 4.0, "variances": 4.0, "weights": 2.0, "hidden": 4.0}
# A state's usual frames, and the gains of its log duration and of the word's squared.
_STATE_FRAMES, _STATE_GAIN, _SQUARE_GAIN = 3.0, 0.5, 2.0
_LEAST_ROWS = 128
# Against a frame of Baum-Welch: at least this, or one for each so many Gaussians.
_WORK_PER_FRAME, _GAUSSIANS_PER_UNIT = 6, 1000

Table = Int[np.ndarray, "segment 3"]  # Each one's pronunciation, start and end.


class SegmentLattices(LatticeBatch):
  """Lattices whose distinct segments too are numbered through the corpus.

  Attributes:
    tables: The distinct segments of each lattice.
    table: All of those, end to end.
    segment: Each arc's segment, or `NO_PART` if it is a null arc.
  """

  def __init__(self, model: Model, graphs: Sequence[Lattice]) -> None:
    super().__init__(graphs)
    tags = self.join("tag")
    frames = np.hstack([arc_frames(x, model.frame_seconds) for x in graphs])
    rows = np.c_[self.owner, tags // len(model.inventory.units) ** 2, *frames][
      tags >= 0
    ]
    keys = np.ravel_multi_index(tuple(rows.T), rows.max(0) + 1)
    self.segment = np.full(len(tags), NO_PART)
    _, firsts, self.segment[tags >= 0], _ = np.unique_all(keys)
    self.table = rows[firsts, 1:].astype(np.int32)
    bounds = rows[firsts, 0].searchsorted(np.arange(1, len(graphs)))
    self.tables = np.split(self.table, bounds)

  def on_arcs(self, values: Float[np.ndarray, " segment"]) -> Float[np.ndarray, " arc"]:
    """Gives each arc the value of its segment, and null arcs zero."""
    return np.append(values, 0)[self.segment]

  def on_segments(
    self, values: Float[np.ndarray, " arc"]
  ) -> Float[np.ndarray, " segment"]:
    """Adds up the values of each segment's arcs."""
    return np.bincount(self.segment - NO_PART, values)[1:]


@dataclasses.dataclass(frozen=True)
class SegmentSpace:
  """What describes a segment.

  Attributes:
    models: The pronunciations whose log-likelihoods are features.
    derivatives: The kinds of `Derivatives`, of the segment's own word, that follow,
      and perhaps "durations".
    root: Whether each kind of feature has a fixed length, so that noise does not shrink
      it beside the others. Derivatives then become their signed roots.
    labelled: In a large vocabulary, the pronunciations with weights of their own. The
      other words share a label, without derivatives, and so do the pauses.
  """

  models: tuple[int, ...]
  derivatives: tuple[str, ...] = ()
  root: bool = False
  labelled: tuple[int, ...] = ()

  @property
  def width(self) -> int:
    """The features before the derivatives: the models', a duration and a constant.

    With `root`, the spread of the models' likelihoods and the best of them follow.
    """
    return len(self.models) + (4 if self.root else 2)

  def labels(self, model: Model) -> Int[np.ndarray, " pronunciation"]:
    """The label of each pronunciation."""
    words = np.array([x.word for x in model.inventory.pronunciations])
    if not self.labelled:
      return np.arange(len(words), dtype=np.int32)
    labels = len(self.labelled) + (words == PAUSE).astype(np.int32)
    labels[[*self.labelled]] = np.arange(len(self.labelled))
    return labels

  def label_count(self, model: Model) -> int:
    """How many labels there are, each with its own weights."""
    return len(self.labelled) + 2 if self.labelled else len(self.labels(model))

  def without_derivatives(self) -> "SegmentSpace":
    return dataclasses.replace(self, derivatives=())


def segment_space(
  model: Model, speech: Speech, derivatives: tuple[str, ...] = (), root: bool = False
) -> SegmentSpace:
  """Takes the first pronunciation of each word, and of any pause."""
  inventory = model.inventory
  spoken = (word for x in speech for word in inventory.indices(x.words or ()))
  counts = collections.Counter(word for word in spoken if word != inventory.garbage)
  ranked = sorted(range(len(inventory.words)), key=lambda x: -counts[x])
  words = ranked[:MOST_WORDS]
  common = ranked[:MOST_LABELLED_WORDS] if plan_of(model).large_vocabulary else []
  labelled = tuple(x for word in sorted(common) for x in inventory.variants[word])
  models = [x for word in (*sorted(words), PAUSE) for x in inventory.variants[word][:1]]
  return SegmentSpace(tuple(models), derivatives, root, labelled=labelled)


def _spoken(model: Model, space: SegmentSpace) -> Sequence[int]:
  """The pronunciations with derivatives. Pauses have none, so graphs stay chains."""
  words = [x.word for x in model.inventory.pronunciations]
  return space.labelled or range(
    1 + max(i for i, word in enumerate(words) if word != PAUSE)
  )


def feature_count(model: Model, space: SegmentSpace) -> int:
  """The length of a segment's feature vector."""
  if not space.derivatives:
    return space.width
  states = graphs_alone(model, _spoken(model, space))[1].shape[1]
  mixes = model.hmms.gaussians.log_weights.shape[1]
  hidden = segments.HIDDEN_REGIONS * model.scorer.hidden_width
  sizes = {"weights": states * mixes, "hidden": hidden, "durations": states + 1}
  usual = segments.REGIONS * model.dimension
  return space.width + sum(sizes.get(name, usual) for name in space.derivatives)


def _durations(
  shares: Float[Array, "segment state"], lengths: Float[Array, "segment 1"]
) -> Float[Array, "segment state+1"]:
  """The log duration of each visited state, and the square of that of the segment.

  HMMs let a word shrink or stretch cheaply, as an inserted word does, or the neighbour
  of a deleted one. With the square, the learned score has a log-normal duration model.
  """
  states = jnp.log((shares * lengths + 0.5) / _STATE_FRAMES) * (shares > 0)
  square = jnp.log(lengths / _DURATION_UNIT) ** 2
  return jnp.hstack([_STATE_GAIN * states, _SQUARE_GAIN * square])


def _measure(
  scorer: FrameScorer,
  bank: segments.Bank,
  word_models: tuple[hmm.Graph, Int[Array, "pronunciation state"]] | None,
  space: SegmentSpace,
  example: tuple[Frames, Int[Array, "segment 3"]],
) -> tuple[Float[Array, "segment model"], Float[Array, "segment feature"]]:
  (frames, table), acoustics = example, scorer.acoustics
  gaussians = acoustics.compensate(acoustics.hmms.gaussians, frames)
  components = mixtures.component_scores(gaussians, frames.features)
  densities, responsibilities = mixtures.mix(components)
  scores = densities if scorer.is_gaussian else scorer.scores(frames)
  scores -= scores.max(1, keepdims=True)  # Alike for all models, and kinder to float32.
  totals = segments.segment_log_likelihoods(bank, scores, table[:, 1], table[:, 2])
  best = jnp.nan_to_num(totals.max(1, keepdims=True), neginf=0)
  ratios = totals - best
  lengths = jnp.maximum(table[:, 2:] - table[:, 1:2], 1).astype(ratios.dtype)
  floored = jnp.maximum(ratios / lengths, _FLOOR)
  centred = (floored - floored.mean(1, keepdims=True)) / _RATIO_UNIT
  parts = [centred, jnp.log(lengths / _DURATION_UNIT), jnp.ones_like(lengths)]
  if space.root:
    spread = jnp.linalg.norm(centred, axis=1, keepdims=True) + _LEAST_SPREAD
    parts[0] = _LIKELIHOOD_LENGTH * centred / spread
    parts += [jnp.log(spread), jnp.maximum(best / lengths, _FLOOR) / _RATIO_UNIT]
  if word_models:
    hidden = scorer.hidden(frames) if "hidden" in space.derivatives else None
    derivatives = segments.all_derivatives(
      gaussians, *word_models, frames.features, scores, responsibilities, table, hidden
    )
    for name in space.derivatives:
      if name == "durations":
        shares = derivatives.weights.reshape(len(table), word_models[1].shape[1], -1)
        parts.append(_durations(shares.sum(-1) / segments.WEIGHT_SCALE, lengths))
        continue
      part = getattr(derivatives, name)
      gain = _ROOT_LENGTHS[name] / part.shape[1] ** 0.5
      parts.append(gain * signed_roots(part) if space.root else part)
  return ratios, jnp.hstack(parts)


def _measure_batch(*arguments: Any) -> tuple[None, Any]:
  """Measures one utterance after another, so that each loops only over what it has."""
  return None, jax.lax.map(functools.partial(_measure, *arguments[:-1]), arguments[-1])


def measure(
  model: Model, space: SegmentSpace, speech: Speech, tables: Sequence[Table]
) -> tuple[Float[np.ndarray, "segment model"], Segments]:
  """The log-likelihoods less the best, and the features, of all segments in order.

  Raw log-likelihoods are huge and nearly collinear, so unlike those of Eq. 12 the
  features are taken per frame, floored and centred.
  """
  labels = space.labels(model)
  tables = [np.c_[labels[x[:, 0]], x[:, 1:]] for x in tables]

  def padded(table: Table) -> Table:
    return buckets.pad_rows(table, buckets.round_up(max(len(table), _LEAST_ROWS)))

  def trim(index: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [x[: len(tables[index])].copy() for x in arrays]

  examples = [(frames_of(x), padded(table)) for x, table in zip(speech, tables)]
  width = model.hmms.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT
  batches = runner.Batches(
    examples, "scoring segments", width=max(width, _WORK_PER_FRAME)
  )
  bank = segments.make_bank(*graphs_alone(model, space.models))
  word_models = (
    graphs_alone(model, _spoken(model, space)) if space.derivatives else None
  )
  shared = model.scorer, bank, word_models, space
  rows = batches.reduce(_measure_batch, *shared, finish=trim)[1]
  ratios, features = map(np.concatenate, zip(*rows))
  return ratios, Segments(np.concatenate(tables)[:, 0], features)
