"""An HMM for each class, on the frames as they are given."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.data.sequences import stretch
from jaxsvm.estimators import emissions, models, training
from jaxsvm.estimators.examples import Examples
from jaxsvm.estimators.inputs import Frames
from jaxsvm.scores import ScoreSpace

Table = Float[np.ndarray, "sequence class"]
Parts = dict[str, Float[np.ndarray, "sequence *parameter"]]

# As in `scores.signed_roots`.
_LINEAR_BELOW = 0.01


class ClassModels(NamedTuple):
  """The HMMs, and the length to which a shorter sequence is stretched."""

  hmms: tuple[models.Model, ...]
  least_frames: int

  def _batches(
    self, sequences: Sequence[Frames]
  ) -> Iterator[tuple[np.ndarray, models.Batch]]:
    stretched = [stretch(x, self.least_frames) for x in sequences]
    return models.batches(self.hmms[0].emissions, stretched)

  def log_likelihoods(self, sequences: Sequence[Frames]) -> Table:
    """Those of the values that were observed."""
    table = np.empty((len(sequences), len(self.hmms)))
    for rows, batch in self._batches(sequences):
      for column, model in enumerate(self.hmms):
        table[rows, column] = models.posteriors(model, batch).log_likelihoods
    return table

  def score_names(self, space: ScoreSpace) -> list[str]:
    """For each score under one HMM, its kind and its number within that kind."""
    frames = np.zeros((1, self.hmms[0].emissions.dimension), np.float32)
    ((_, batch),) = self._batches([frames])
    parts = _derivatives(self.hmms[0], batch, space)[1]
    return [f"{name}{i}" for name, part in parts.items() for i in range(part.size)]

  def scores(
    self, sequences: Sequence[Frames], space: ScoreSpace
  ) -> tuple[Table, Float[np.ndarray, "sequence class score"]]:
    """`scores.fisher_scores` of the first order, for each sequence and HMM."""
    table = np.empty((len(sequences), len(self.hmms)))
    vectors = np.empty((*table.shape, len(self.score_names(space))), np.float32)
    for rows, batch in self._batches(sequences):
      divisor = batch.lengths if space.normalise_length else np.ones(len(rows))
      for column, model in enumerate(self.hmms):
        log_likelihoods, parts = _derivatives(model, batch, space)
        flat = [x.reshape(len(rows), -1) for x in parts.values()]
        joined = np.concatenate([np.zeros((len(rows), 0)), *flat], 1) / divisor[:, None]
        table[rows, column] = log_likelihoods / divisor
        vectors[rows, column] = _signed_roots(joined) if space.root else joined
    return table, vectors


def _derivatives(
  model: models.Model, batch: models.Batch, space: ScoreSpace
) -> tuple[Float[np.ndarray, " sequence"], Parts]:
  """Weights and transitions are differentiated through a softmax."""
  assert model.transitions is not None
  out = models.posteriors(model, batch)
  sums, counts = out.sums(batch), out.transitions[:, :-1]
  parts = model.emissions.derivatives(sums, space.scaling)
  occupancy, leaving = (
    sums[..., -1].reshape(-1, *model.weights.shape),
    model.transitions[:-1],
  )
  parts["weights"] = occupancy - model.weights * occupancy.sum(2, keepdims=True)
  parts["transitions"] = (counts - leaving * counts.sum(2, keepdims=True))[
    :, leaving > 0
  ]
  return out.log_likelihoods, {x: parts[x] for x in space.parameters if x in parts}


def _signed_roots(
  scores: Float[np.ndarray, "sequence score"],
) -> Float[np.ndarray, "sequence score"]:
  size = np.abs(scores).sum(1, keepdims=True) / max(scores.shape[1], 1)
  scores = scores / np.where(size > 0, size, 1)
  return scores / np.sqrt(np.abs(scores) + _LINEAR_BELOW)


def fit(
  examples: Examples,
  symbols: int,
  options: training.Options,
  random: np.random.RandomState,
) -> ClassModels:
  """An HMM for each class that has examples, in order."""
  frames = np.concatenate(examples.sequences)
  start = emissions.of_all_frames(frames, symbols, options.variance_floor)
  least, hmms = 1 if options.topology == "ergodic" else options.states, []
  for label in np.unique(examples.classes):
    own = examples.take(examples.classes == label)
    sequences = [stretch(x, least) for x in own.sequences]
    hmms.append(training.train_hmm(start, sequences, own.weights, options, random))
  return ClassModels(tuple(hmms), least)
