"""The features of a lattice's segments, under HMMs compensated for each utterance.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eq. 12, and the derivative features that they leave as future work. A word is scored
as if it stood alone, without its neighbours' phones as contexts.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import buckets
from jaxsvm.parallel.runner import Batches
from jaxsvm.scores.first_order import signed_roots
from jaxsvm.structured import Segments
from jaxsvm.structured.segments import (
  HIDDEN_REGIONS,
  REGIONS,
  Bank,
  all_derivatives,
  make_bank,
  segment_log_likelihoods,
)
from jaxsvm.systems.kernels.segment_scores import graphs_alone
from jaxsvm.systems.methods.structured.lattices import Table
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, Scorer, frames_of

# In a larger vocabulary, only the commonest words give likelihood features.
MOST_WORDS = 24
# Where the search is pruned, only these many have weights of their own.
_MOST_LABELLED_WORDS = 100
# A model that is further than this behind the best, per frame, is simply wrong.
_FLOOR = -8.0
# These bring likelihood ratios per frame, and durations, near unit size.
_RATIO_UNIT, _DURATION_UNIT = 2.0, 50.0
# The length of each kind of feature, where that is fixed.
_LIKELIHOOD_LENGTH, _LEAST_SPREAD = 2.0, 0.1
_ROOT_LENGTHS = {"means": 4.0, "variances": 4.0, "weights": 2.0, "hidden": 4.0}
_LEAST_ROWS = 128
# Against a frame of Baum-Welch: at least this, or one for each so many Gaussians.
_WORK_PER_FRAME, _GAUSSIANS_PER_UNIT = 6, 1000


@dataclasses.dataclass(frozen=True)
class SegmentSpace:
  """What describes a segment.

  Attributes:
    models: The pronunciations whose log-likelihoods are features.
    derivatives: Those of the segment's own word that follow; see `Derivatives`.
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
    return (
      len(self.labelled) + 2 if self.labelled else len(model.inventory.pronunciations)
    )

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
  words, common = ranked[:MOST_WORDS], ranked[: _MOST_LABELLED_WORDS * model.is_pruned]
  labelled = tuple(x for word in sorted(common) for x in inventory.variants[word])
  models = [x for word in (*sorted(words), PAUSE) for x in inventory.variants[word][:1]]
  return SegmentSpace(tuple(models), derivatives, root, labelled=labelled)


class _Models(NamedTuple):
  """The bank of Eq. 12, and the graph and mixtures of each word's pronunciations."""

  bank: Bank
  graphs: hmm.Graph | None
  pdfs: Int[np.ndarray, "pronunciation state"] | None


def _spoken(model: Model, space: SegmentSpace) -> Sequence[int]:
  """Pauses come after the words and get no derivatives, which keeps graphs chains."""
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
  sizes = {
    "weights": states * mixes,
    "hidden": HIDDEN_REGIONS * model.scorer.hidden_width,
  }
  usual = REGIONS * model.dimension
  return space.width + sum(sizes.get(name, usual) for name in space.derivatives)


def _models(model: Model, space: SegmentSpace) -> _Models:
  bank = make_bank(*graphs_alone(model, space.models))
  if not space.derivatives:
    return _Models(bank, None, None)
  return _Models(bank, *graphs_alone(model, _spoken(model, space)))


@jax.vmap
def _unit_roots(scores: Float[Array, " feature"]) -> Float[Array, " feature"]:
  return signed_roots(scores) / len(scores) ** 0.5


def _measure(
  scorer: Scorer,
  models: _Models,
  space: SegmentSpace,
  example: tuple[Frames, Int[Array, "segment 3"]],
) -> tuple[Float[Array, "segment model"], Float[Array, "segment feature"]]:
  (frames, table), acoustics = example, scorer.acoustics
  gaussians = acoustics.compensate(acoustics.hmms.gaussians, frames)
  components = mixtures.component_scores(gaussians, frames.features)
  densities, responsibilities = mixtures.mix(components)
  scores = densities if scorer.is_gaussian else scorer.scores(frames)
  scores -= scores.max(1, keepdims=True)  # Alike for all models, and kinder to float32.
  totals = segment_log_likelihoods(models.bank, scores, table[:, 1], table[:, 2])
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
  if models.graphs is not None:
    word_models = gaussians, models.graphs, models.pdfs
    hidden = scorer.hidden(frames) if "hidden" in space.derivatives else None
    derivatives = all_derivatives(
      *word_models, frames.features, scores, responsibilities, table, hidden
    )
    for name in space.derivatives:
      part = getattr(derivatives, name)
      parts.append(_ROOT_LENGTHS[name] * _unit_roots(part) if space.root else part)
  return ratios, jnp.hstack(parts)


def _measure_batch(*arguments: Any) -> tuple[None, Any]:
  """One utterance after another, so that each loops only over what it has."""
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
  width = max(
    model.hmms.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT, _WORK_PER_FRAME
  )
  batches = Batches(examples, "scoring segments", width=width)
  shared = model.scorer, _models(model, space), space
  rows = batches.reduce(_measure_batch, *shared, finish=trim)[1]
  ratios, features = map(np.concatenate, zip(*rows))
  return ratios, Segments(np.concatenate(tables)[:, 0], features)
