"""`--method=boundaries`: learns from corrected phone times, by a structured SVM."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from absl import logging
from jaxtyping import Float

from jaxsvm.data import splits
from jaxsvm.data.augmentation import utterance_of
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.formats.words import TimedWord, within
from jaxsvm.parallel import runner
from jaxsvm.report.boundaries import paired, summary
from jaxsvm.structured import cutting_plane, segmentation
from jaxsvm.structured.segmentation import FREE
from jaxsvm.systems import aligner, tuning
from jaxsvm.systems.boundaries import features, placing
from jaxsvm.systems.boundaries.features import STEP_SECONDS, UNTRAINED, Edges
from jaxsvm.systems.boundaries.placing import Boundaries
from jaxsvm.systems.model import FORMAT_VERSION, Model

# The cost of each example's slack, and the duality gap to stop at.
_COST, _TOLERANCE = 0.03, 0.03
# An example is a run of up to this many boundaries. The solver can mix the outputs of
# different examples, so short ones need fewer searches.
_RUN = 4
_CLASSES = 6
# An hour of speech has about this many boundaries, whose features take 0.4 GB.
_MOST_BOUNDARIES = 40_000
_FOLDS = 4
# With less than this share of the aligned phones among the labels, their names differ.
_LEAST_MATCHED = 0.4


class _Example(NamedTuple):
  """A piece of a recording, with the right time of each boundary, or NaN."""

  recording: Recording
  span: tuple[float, float]
  edges: Edges
  right: Float[np.ndarray, " boundary"]


def check(model: Model) -> None:
  if not (model.inventory.has_phones and model.front_end):
    raise InputError(
      "boundaries need a model of phones, trained on audio with --lexicon"
    )


def _examples(
  model: Model, speech: Speech, phones: Mapping[str, Sequence[TimedWord]]
) -> list[_Example]:
  """Aligns the speech, and pairs the edges of its phones with the labelled ones."""
  assert model.front_end
  results = aligner.force_align(model.replace(boundaries=None), speech)
  pieces, matched = [], 0
  for recording, result in zip(speech, results):
    pairs = paired(phones[recording.id], result.phones)
    right = {x.end: true.end for true, x in pairs}
    right |= {x.start: true.start for true, x in pairs}
    matched += len(pairs)
    for start, end, _, _ in result.pieces:
      own = within(result.phones, start, end)
      if any(x.start in right for x in own):
        pieces.append((recording, (start, end), own, right))
  total = sum(len(x.phones) for x in results)
  if matched <= _LEAST_MATCHED * total:
    labelled = sorted({x.word for y in phones.values() for x in y})
    raise InputError(
      f"only {matched:,} of {total:,} aligned phones are among the labels, which are "
      f"{some_of(labelled)}; the model's are {some_of(list(model.inventory.phones))}"
    )
  examples, rate = [], model.front_end.sample_rate
  most = max(len(pieces) * _MOST_BOUNDARIES // total, 1)
  for recording, span, own, right in splits.evenly(pieces, most):
    if utterance := utterance_of(recording):
      edges = features.edges_of(utterance, rate, own)
      times = np.array([right.get(x, np.nan) for x in edges.times.tolist()])
      examples.append(_Example(recording, span, edges, times))
  return examples


def _fit(examples: Sequence[_Example]) -> Boundaries:
  """Trains on the boundaries whose right time is among their candidates."""
  edges = [x.edges for x in examples]
  errors = np.concatenate(
    [abs(x.edges.steps * STEP_SECONDS - x.right[:, None]) for x in examples]
  )
  if not (usable := errors.min(1) < STEP_SECONDS).any():
    return Boundaries()
  spectra = np.concatenate([x.spectra for x in edges])
  classes, _ = scipy.cluster.vq.kmeans(
    spectra, min(_CLASSES, len(spectra)), iter=2, seed=0
  )
  shape = Boundaries(tuple(sorted({name for x in edges for name in x.names})), classes)
  candidates = segmentation.Candidates(
    np.concatenate([shape.contexts(x) for x in edges])[usable],
    np.concatenate([x.features for x in edges])[usable],
  )
  room = np.concatenate([np.r_[x.room[:-1], FREE] for x in edges])
  room = np.where(np.roll(usable, -1), room, FREE)[usable]
  room[_RUN - 1 :: _RUN] = FREE
  right = errors[usable].argmin(1)
  losses = placing.loss((np.arange(errors.shape[1]) - right[:, None]) * STEP_SECONDS)
  bias = losses + candidates.features @ UNTRAINED
  problem = segmentation.SegmentationProblem(candidates, room, right, bias)
  cost = _COST * len(problem.references.bias)
  solution = cutting_plane.solve(problem, problem.references, cost, _TOLERANCE)
  return shape._replace(matrix=problem.matrix(solution.weights))


def _errors(boundaries: Boundaries, examples: Sequence[_Example]) -> np.ndarray:
  errors = np.concatenate(
    [boundaries.times(x.edges, x.span) - x.right for x in examples]
  )
  return errors[np.isfinite(errors)]


def _held_out(examples: Sequence[_Example]) -> tuple[bool, str]:
  """Returns whether training helps on pieces that it has not heard, and how much."""
  pieces = [x.recording._replace(id=str(i)) for i, x in enumerate(examples)]
  if len(folds := splits.folds(pieces, _FOLDS)) < 2:
    return True, "There was too little speech to hold any out."
  errors = []
  for parts in runner.progress(folds, "cross-validating"):
    train, test = ([examples[int(x.id)] for x in part] for part in parts)
    errors.append(_errors(_fit(train), test))
  before, after = (
    summary(_errors(Boundaries(), examples)),
    summary(np.concatenate(errors)),
  )
  helps = after.mean_ms < before.mean_ms
  return helps, (
    f"On {after.edges:,} held-out boundaries, the mean error went from "
    f"{before.mean_ms:.1f} to {after.mean_ms:.1f} ms, and the share within 10 ms from "
    f"{before.within_10_ms:.0f}% to {after.within_10_ms:.0f}%"
    + ("." if helps else ", so the labels are not used.")
  )


def train_boundaries(
  model: Model, speech: Speech, phones: Mapping[str, Sequence[TimedWord]]
) -> Model:
  """Returns a model that `force_align` uses to place boundaries as some labels do.

  Args:
    model: Any model of phones that takes audio. Its HMMs stay as they are.
    speech: Transcribed recordings that `load_speech` made of audio, unadapted.
    phones: The labelled phones of each recording, by its id, timed from its start.
  """
  check(model)
  speech = [x for x in speech if x.words and phones.get(x.id) and utterance_of(x)]
  if not speech:
    raise InputError("no recording has audio, words and labelled phones")
  examples = _examples(model, speech, phones)
  logging.info(
    "Learning from %d labelled boundaries",
    sum(np.isfinite(x.right).sum() for x in examples),
  )
  helps, outcome = _held_out(examples)
  trained = model.replace(
    boundaries=_fit(examples) if helps else Boundaries(),
    trained_in_format=FORMAT_VERSION,
  )
  return tuning.with_outcome(trained, outcome)
