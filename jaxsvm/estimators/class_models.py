"""An HMM for each class, on the frames as they are given, in two forms.

`ClassModels` take symbols, missing values and weights. `WordModels` are the
recogniser's, with each class as a word, and give pairwise SVMs and second-order scores.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm import hmm
from jaxsvm.data.sequences import stretch
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.estimators import emissions, models
from jaxsvm.estimators.inputs import Examples, Features, Reader
from jaxsvm.language import inventory
from jaxsvm.scores import ScoreSpace
from jaxsvm.scores.first_order import signed_roots, softmax_derivatives
from jaxsvm.systems import kernels, ml
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.pairwise import rescorer as pairwise
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.scorer import frames_of

Table = Float[np.ndarray, "sequence class"]
Scores = Float[np.ndarray, "sequence class score"]
Parts = dict[str, Float[np.ndarray, "sequence *parameter"]]

_USERS = "the pairwise system and second-order scores"


class ClassModels(NamedTuple):
  """The HMMs, and the length to which a shorter sequence is stretched."""

  hmms: tuple[models.Model, ...]
  least_frames: int

  def _batches(
    self, sequences: Sequence[Features]
  ) -> Iterator[tuple[np.ndarray, models.Batch]]:
    stretched = [stretch(x, self.least_frames) for x in sequences]
    return models.batches(self.hmms[0].emissions, stretched)

  def log_likelihoods(self, sequences: Sequence[Features]) -> Table:
    """Returns the log-likelihood of each sequence's observed values under each HMM."""
    table = np.empty((len(sequences), len(self.hmms)))
    for rows, batch in self._batches(sequences):
      for column, model in enumerate(self.hmms):
        table[rows, column] = models.posteriors(model, batch).log_likelihoods
    return table

  def score_names(self, space: ScoreSpace) -> list[str]:
    """Names each score under one HMM by its kind, and its number within that kind."""
    frames = np.zeros((1, self.hmms[0].emissions.dimension), np.float32)
    ((_, batch),) = self._batches([frames])
    parts = _derivatives(self.hmms[0], batch, space)[1]
    return [f"{name}{i}" for name, part in parts.items() for i in range(part.size)]

  def scores(
    self, sequences: Sequence[Features], space: ScoreSpace
  ) -> tuple[Table, Scores]:
    """Returns `scores.fisher_scores` of the first order, for each sequence and HMM."""
    table = np.empty((len(sequences), len(self.hmms)))
    vectors = np.empty((*table.shape, len(self.score_names(space))), np.float32)
    for rows, batch in self._batches(sequences):
      divisor = batch.lengths if space.normalise_length else np.ones(len(rows))
      for column, model in enumerate(self.hmms):
        log_likelihoods, parts = _derivatives(model, batch, space)
        flat = [x.reshape(len(rows), -1) for x in parts.values()]
        joined = np.concatenate([np.zeros((len(rows), 0)), *flat], 1) / divisor[:, None]
        table[rows, column] = log_likelihoods / divisor
        vectors[rows, column] = signed_roots(joined) if space.root else joined
    return table, vectors

  def as_recogniser(self, reader: Reader) -> Model:
    """Returns the HMMs in the data's units, as a recogniser with a word a class."""
    words, matrices, parts = _words(len(self.hmms)), {}, []
    for word, (components, weights, transitions, _) in zip(words, self.hmms):
      assert transitions is not None
      if isinstance(components, emissions.Tables):
        assert reader.levels is not None
        components = components.as_gaussians(reader.levels)
      matrices[word], floor = transitions, components.floor
      means = components.means.reshape(*weights.shape, -1)
      parts.append((means, components.variances.reshape(means.shape), np.log(weights)))
    lexicon = {word: [(word,)] for word in words}
    phones, log_transitions = inventory.context_free(lexicon, matrices, silence=False)
    gaussians = hmm.Gaussians._make(np.concatenate(x, dtype="f") for x in zip(*parts))
    hmms = hmm.HmmSet(gaussians, log_transitions)
    model = Model(phones, hmms, floor, search=Search(isolated=True))
    return _in_data_units(model, reader)


def _derivatives(
  model: models.Model, batch: models.Batch, space: ScoreSpace
) -> tuple[Float[np.ndarray, " sequence"], Parts]:
  """Returns the log-likelihoods, and their gradients in the space's parameters."""
  assert model.transitions is not None
  out = models.posteriors(model, batch)
  sums, leaving = out.sums(batch), model.transitions[:-1]
  occupancy = sums[..., -1].reshape(-1, *model.weights.shape)
  of_arcs = softmax_derivatives(out.transitions[:, :-1], leaving)
  parts = model.emissions.derivatives(sums, space.scaling)
  parts["weights"] = softmax_derivatives(occupancy, model.weights)
  parts["transitions"] = of_arcs[:, leaving > 0]
  return out.log_likelihoods, {x: parts[x] for x in space.parameters if x in parts}


def fit(
  examples: Examples,
  symbols: int,
  options: models.Options,
  random: np.random.RandomState,
) -> ClassModels:
  """Trains an HMM for each class that has examples, in order."""
  frames = np.concatenate(examples.sequences)
  start = emissions.of_all_frames(frames, symbols, options.variance_floor)
  least, hmms = models.least_frames(options.states, options.topology), []
  for label in np.unique(examples.classes):
    own = examples.take(examples.classes == label)
    sequences = [stretch(x, least) for x in own.sequences]
    hmms.append(models.train_hmm(start, sequences, own.weights, options, random))
  return ClassModels(tuple(hmms), least)


class WordModels(NamedTuple):
  """A recogniser and its `stacked` HMMs, with the methods of `ClassModels`."""

  model: Model
  hmms: hmm.Hmm
  least_frames: int

  def _segments(self, sequences: Sequence[Features]) -> list[Any]:
    return [
      frames_of(Recording("", x)) for x in _complete(sequences, self.least_frames)
    ]

  def log_likelihoods(self, sequences: Sequence[Features]) -> Table:
    space = ScoreSpace((), normalise_length=False)
    return self.scores(sequences, space)[0].astype(float)

  def score_names(self, space: ScoreSpace) -> list[str]:
    return [f"score{i}" for i in range(kernels.score_size(self.hmms, space))]

  def scores(
    self, sequences: Sequence[Features], space: ScoreSpace
  ) -> tuple[Table, Scores]:
    segments = self._segments(sequences)
    rows = kernels.score_all(self.model, self.hmms, space, segments)
    log_likelihoods, derivatives = map(np.array, zip(*rows))
    return log_likelihoods, derivatives

  def as_recogniser(self, reader: Reader) -> Model:
    return _in_data_units(self.model, reader)

  def worst_contests(
    self, sequences: Sequence[Features], svms: pairwise.Pairwise
  ) -> Table:
    """Returns each class's worst contest, but with the vote's winner in the lead."""
    decisions = svms.decisions(svms.terms(self.model, self._segments(sequences)))
    chosen = pairwise.winners(decisions, self.log_likelihoods(sequences).argmax(1))
    table = np.where(np.eye(decisions.shape[1], dtype=bool), np.inf, decisions).min(2)
    rows, table = np.arange(len(table)), table.astype(float)
    behind = table.argmax(1) != chosen
    table[rows[behind], chosen[behind]] = table[behind].max(1) + 1e-3
    return table


def fit_words(
  examples: Examples, symbols: int, options: models.Options
) -> tuple[WordModels, Part]:
  """Trains a recogniser of the classes. Also returns it with its training speech."""
  if symbols:
    raise InputError(f'{_USERS} need measurements; for integers, emissions="gaussian"')
  if (examples.weights != 1).any():
    raise InputError(f"{_USERS} take no sample_weight or class_weight")
  words = _words(examples.classes.max() + 1)
  least = models.least_frames(options.states, options.topology)
  features = _complete(examples.sequences, least)
  speech = [
    Recording(str(index), x, (words[code],))
    for index, (x, code) in enumerate(zip(features, examples.classes))
  ]
  shape = ml.MlOptions(silence=False, dimension=0, **dataclasses.asdict(options))
  model = ml.train_ml(speech, options=shape)
  return WordModels(model, stacked(model), least), Part(model, speech)


def stacked(model: Model) -> hmm.Hmm:
  """Returns the HMMs of a recogniser's words, stacked along a first axis."""
  return kernels.word_models(model, range(len(model.inventory.words)))


def _words(classes: int) -> list[str]:
  """Spells the classes' codes at one width, so that they sort as numbers do."""
  return [f"{code:0{len(str(classes))}}" for code in range(classes)]


def _complete(sequences: Sequence[Features], least_frames: int) -> list[Features]:
  """Refuses missing values, and stretches the sequences that are too short."""
  for index, sequence in enumerate(sequences):
    if np.isnan(sequence).any():
      raise InputError(f"sequence {index}: holds NaN, which {_USERS} cannot take")
  return [stretch(x, least_frames) for x in sequences]


def _in_data_units(model: Model, reader: Reader) -> Model:
  """Turns a model of standardised frames into one of the reader's input."""
  old, spread = model.hmms.gaussians, reader.scale**2
  gaussians = old._replace(
    means=np.asarray(old.means * reader.scale + reader.centre, np.float32),
    variances=np.asarray(old.variances * spread, np.float32),
  )
  return model.replace(
    hmms=model.hmms._replace(gaussians=gaussians),
    variance_floor=np.asarray(model.variance_floor * spread, np.float32),
  )
