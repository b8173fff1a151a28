"""The recogniser's own parts, with each class as a word and each sequence as speech.

They give the estimators the pairwise SVMs and second-order scores. Estimators pickled
by the first release hold these models too.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsvm import hmm
from jaxsvm.data.sequences import stretch
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.estimators import inputs, training
from jaxsvm.estimators.examples import Examples
from jaxsvm.scores import ScoreSpace
from jaxsvm.systems import ml
from jaxsvm.systems.acoustics import Frames, frames_of
from jaxsvm.systems.job import Part
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.methods.pairwise import rescorer as pairwise
from jaxsvm.systems.model import Model

Table = Float[np.ndarray, "sequence class"]
_USERS = "the pairwise system and second-order scores"


def train(
  examples: Examples, symbols: int, options: training.Options
) -> tuple[Part, hmm.Hmm]:
  """The model with its training speech, and the stacked HMM of each class."""
  if symbols:
    raise InputError(f'{_USERS} need measurements; for integers, emissions="gaussian"')
  if (examples.weights != 1).any():
    raise InputError(f"{_USERS} take no sample_weight or class_weight")
  classes = examples.classes.max() + 1
  width = len(str(classes))  # Equal widths sort as the codes do.
  features = _complete(examples.sequences, options.states, options.topology)
  speech = [
    Recording(str(index), x, (f"{code:0{width}}",))
    for index, (x, code) in enumerate(zip(features, examples.classes))
  ]
  shape = ml.MlOptions(
    options.states,
    options.topology,
    options.mixtures,
    silence=False,
    iterations=options.iterations,
    variance_floor=options.variance_floor,
    frozen=options.frozen,
  )
  model = ml.train_ml(speech, options=shape)
  return Part(model, speech), segment_scores.word_models(model, range(classes))


def _complete(
  sequences: Sequence[inputs.Frames], states: int, topology: str
) -> list[inputs.Frames]:
  for index, sequence in enumerate(sequences):
    if np.isnan(sequence).any():
      raise InputError(f"sequence {index}: holds NaN, which {_USERS} cannot take")
  return [stretch(x, 1 if topology == "ergodic" else states) for x in sequences]


def frames(
  sequences: Sequence[inputs.Frames], states: int, topology: str
) -> list[Frames]:
  """The sequences as the recogniser takes them, stretched if they are too short."""
  return [frames_of(Recording("", x)) for x in _complete(sequences, states, topology)]


def scores(
  model: Model, hmms: hmm.Hmm, space: ScoreSpace, segments: Sequence[Frames]
) -> tuple[Table, Float[np.ndarray, "sequence class score"]]:
  """Each sequence's log-likelihood under each HMM, and its derivatives."""
  rows = segment_scores.score_all(model, hmms, space, segments)
  log_likelihoods, derivatives = map(np.array, zip(*rows))
  return log_likelihoods, derivatives


def log_likelihoods(model: Model, hmms: hmm.Hmm, segments: Sequence[Frames]) -> Table:
  space = ScoreSpace((), normalise_length=False)
  return scores(model, hmms, space, segments)[0].astype(float)


def worst_contests(
  model: Model, hmms: hmm.Hmm, svms: pairwise.Pairwise, segments: Sequence[Frames]
) -> Table:
  """Each class's worst contest, raised if need be so that the vote's winner leads."""
  decisions = svms.decisions(svms.terms(model, segments))
  chosen = pairwise.winners(decisions, log_likelihoods(model, hmms, segments).argmax(1))
  table = np.where(np.eye(decisions.shape[1], dtype=bool), np.inf, decisions).min(2)
  rows, table = np.arange(len(table)), table.astype(float)
  behind = table.argmax(1) != chosen
  table[rows[behind], chosen[behind]] = table[behind].max(1) + 1e-3
  return table
