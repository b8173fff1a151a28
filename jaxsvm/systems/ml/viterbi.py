"""Viterbi training, for long utterances: align within a beam, then fit, in turn.

As in Kaldi's recipes, an alignment is used many times: for EM, for the trees and for
the projection. Every step costs time in proportion to the frames.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech, chunks
from jaxsvm.errors import InputError
from jaxsvm.hmm import reestimation
from jaxsvm.language import tying
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.systems import adaptation
from jaxsvm.systems.acoustics import frames_of
from jaxsvm.systems.adaptation import projection
from jaxsvm.systems.ml import mixtures, triphones
from jaxsvm.systems.ml.baum_welch import CURVE
from jaxsvm.systems.ml.options import MlOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import beam_alignment
from jaxsvm.systems.search.alignment import sentence_of
from jaxsvm.systems.storage import Checkpoints

if TYPE_CHECKING:
  from jaxsvm.pruned.alignment import Path

# Of each dimension's variance. Hours of speech need less than `training`'s floors.
VARIANCE_FLOOR = 0.02
# The flat start takes the shortest utterances, up to this many frames.
_STARTING_FRAMES = 200_000
# The Gaussians of a state after each of its alignments.
_STARTING_MIXTURES = (1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 4, 4, 4)
_SMALL_MIXTURES, _MOST_MIXTURES = 4, 12
_FRAMES_PER_GAUSSIAN = 60
_STATES_PER_ROOT_FRAME = 1.2
_SPLICE = 4
# Tuning starts from these, which suit read speech.
_LANGUAGE_SCALE, _WORD_PENALTY = 14.0, -25.0


class Alignment(NamedTuple):
  """Each recording's contexts, or none for no path; all the pronunciations used."""

  speech: Speech
  contexts: list[triphones.Contexts]
  spoken: Int[np.ndarray, " word"] = np.zeros(0, int)

  def pdfs(self, inventory: Inventory) -> list[Int[np.ndarray, " time"]]:
    return [triphones.pdfs_of(inventory, x) for x in self.contexts]


def is_suited(model: Model, speech: Speech, options: MlOptions) -> bool:
  """Whether it was asked for or, unasked, the transcripts are long."""
  if any(x.noise is not None for x in speech):  # Only Baum-Welch goes through VTS.
    return False
  if options.viterbi is not None:
    return options.viterbi
  sample = speech[:: len(speech) // 1000 + 1]
  return beam_alignment.is_worthwhile(
    [(frames_of(x), sentence_of(model.inventory, x).wiring) for x in sample]
  )


def _uniform(inventory: Inventory, speech: Speech) -> Alignment:
  """Shares the frames equally among the states, with silence at both ends."""
  contexts, silence = [], inventory.variants[PAUSE][:1]
  for recording in speech:
    spoken = [
      inventory.variants[x][0] for x in inventory.indices(recording.words or ())
    ]
    states = [
      (0, phone, 0, slot, 0)
      for index in (*silence, *spoken, *silence)
      for phone in inventory.pronunciations[index].phones
      for slot in np.flatnonzero(inventory.unit_pdfs[phone] >= 0)
    ]
    length = len(recording.features)
    contexts.append(np.array(states)[np.arange(length) * len(states) // length])
  return Alignment(speech, contexts)


def _best_paths(model: Model, speech: Speech) -> list[tuple]:
  """For each recording: its contexts, pronunciations, transitions and score."""
  sentences = [sentence_of(model.inventory, x) for x in speech]

  def read(index: int, path: "Path") -> tuple:
    sentence, states = sentences[index], path.states
    firsts = states[np.diff(sentence.instance[states], prepend=-1) != 0]
    contexts = triphones.contexts_of(model.inventory, sentence, states)
    taken = np.unique_counts(path.factors)
    return contexts, sentence.pronunciation[firsts], taken, path.scores.sum()

  examples = [(frames_of(x), y.wiring) for x, y in zip(speech, sentences)]
  return beam_alignment.paths(model.hmms, examples, read)


def _realigned(
  model: Model, speech: Speech, options: MlOptions
) -> tuple[Model, Alignment]:
  """The best paths, and the model with the transition probabilities that they give."""
  old = model.hmms.log_transitions
  paths = (path for chunk in chunks(speech) for path in _best_paths(model, chunk))
  contexts, spoken, taken, scores = zip(*paths)
  if not (frames := sum(map(len, contexts))):
    raise InputError("no training utterance can be aligned with its transcript")
  if lost := [x.id for x, y in zip(speech, contexts) if not len(y)]:
    logging.warning("%d utterances did not align, such as %s", len(lost), lost[0])
  if "transitions" not in options.frozen:
    factors, counts = map(np.concatenate, zip(*taken))
    counts = np.bincount(factors, counts, 1 + old.size)[1:].reshape(old.shape)
    # One more of each, since no path would ever again take a transition of count 0.
    new = np.asarray(
      reestimation.probabilities(old, np.float32(counts + 1) * (old > -np.inf))
    )
    model = model.replace(hmms=model.hmms._replace(log_transitions=new))
  average = float(sum(scores) / frames)
  curves = model.curves | {CURVE: (*model.curves.get(CURVE, ()), average)}
  aligned = Alignment(speech, list(contexts), np.concatenate(spoken))
  return model.replace(curves=curves), aligned


def _fitted(
  model: Model, aligned: Alignment, options: MlOptions, most: int | None = None
) -> Model:
  """EM on the alignment, splitting up to `most` Gaussians where frames allow."""
  pdfs = aligned.pdfs(model.inventory)
  groups, frames = mixtures.grouped(aligned.speech, pdfs, model.pdf_count)
  wanted = np.isfinite(model.hmms.gaussians.log_weights).sum(1)
  if most and most == options.mixtures:
    wanted = np.maximum(wanted, most)
  elif most:
    supported = np.rint(frames / _FRAMES_PER_GAUSSIAN).astype(int)
    wanted = np.maximum(wanted, np.minimum(supported, most))
  return mixtures.grow(model, groups, wanted, options.frozen, iterations=2)


def _monophones(model: Model, speech: Speech, options: MlOptions) -> Model:
  """Starts from short utterances without unknown words, which are easiest to align."""
  inventory = model.inventory
  ranked = sorted(
    speech,
    key=lambda x: (
      inventory.garbage in inventory.indices(x.words or ()),
      len(x.features),
    ),
  )
  sizes = np.cumsum([len(x.features) for x in ranked])
  sample = ranked[: sizes.searchsorted(_STARTING_FRAMES) + 1]
  aligned = _uniform(inventory, sample)
  floor = _restarted(
    model, triphones.context_sums(aligned.speech, aligned.contexts), options
  ).variance_floor
  model = model.replace(variance_floor=floor)
  for size in _STARTING_MIXTURES:
    model = _fitted(model, aligned, options, min(size, options.mixtures or size))
    model, aligned = _realigned(model, sample, options)
  return model


def _restarted(model: Model, data: tying.ContextSums, options: MlOptions) -> Model:
  """A flat model of features that have changed, with a floor to suit them."""
  mean, variance = tying.gaussian(data.sums.sum(0), np.array(1e-6))
  shape = model.pdf_count, 1, len(mean)
  means, variances = (np.full(shape, x, np.float32) for x in (mean, variance))
  flat = hmm.Gaussians(means, variances, np.zeros(shape[:2], np.float32))
  floor: Float[np.ndarray, " dim"] = (
    options.variance_floor or VARIANCE_FLOOR
  ) * variance
  return model.replace(
    hmms=model.hmms._replace(gaussians=flat), variance_floor=floor.astype(np.float32)
  )


def _tied(
  monophones: Model, model: Model, aligned: Alignment, options: MlOptions, share: float
) -> Model:
  """`model` with new trees of single Gaussians, with this share of the final states."""
  frames = sum(map(len, aligned.contexts))
  states = options.tied_states or _STATES_PER_ROOT_FRAME * math.sqrt(frames)
  data = triphones.context_sums(aligned.speech, aligned.contexts)
  start = _restarted(monophones, data, options)
  hmms = start.hmms._replace(log_transitions=model.hmms.log_transitions)
  start = model.replace(
    inventory=start.inventory, hmms=hmms, variance_floor=start.variance_floor
  )
  return triphones.tied(start, data, round(share * states))


def _projected(
  model: Model, aligned: Alignment, options: MlOptions
) -> tuple[Model, Alignment]:
  """Moves the features, and a flat start, to the space of LDA and semi-tied axes."""
  front_end, width = model.front_end, 1 + 2 * (options.splice or _SPLICE)
  statics = front_end.static_dimension if front_end else model.dimension
  is_usual = front_end is not None and not options.frozen and options.splice is None
  if not (is_usual or options.splice) or width * statics < model.dimension:
    return model, aligned
  pdfs = aligned.pdfs(model.inventory)
  model = model.replace(
    projection=projection.estimate(aligned.speech, pdfs, width, statics)
  )
  aligned = aligned._replace(speech=projection.project(model, aligned.speech))
  model = _restarted(
    model, triphones.context_sums(aligned.speech, aligned.contexts), options
  )
  return _fitted(model, aligned, options, _SMALL_MIXTURES), aligned


def _small_triphones(monophones: Model, speech: Speech, options: MlOptions) -> Model:
  """Triphones that are good enough to align, and to fit the features' transforms."""
  model, aligned = _realigned(monophones, speech, options)
  model = _tied(monophones, model, aligned, options, share=0.5)
  model = _fitted(model, aligned, options, _SMALL_MIXTURES)
  return _projected(*_realigned(model, speech, options), options)[0]


def _with_priors(inventory: Inventory, aligned: Alignment) -> Inventory:
  """Each pronunciation's count plus one, over that of its word's commonest."""
  words = np.array([x.word for x in inventory.pronunciations])
  counts = np.bincount(aligned.spoken, minlength=len(words)) + 1.0
  most = np.zeros(len(inventory.words) + 1)
  np.maximum.at(most, words, counts)
  priors = np.where(words == PAUSE, 0, np.log(counts / most[words]))
  return dataclasses.replace(inventory, log_priors=priors.astype(np.float32))


def train(
  flat: Model,
  speech: Speech,
  options: MlOptions,
  checkpoints: Checkpoints,
  phones: bool,
) -> Model:
  """Takes a flat start to its full size, on alignable speech."""
  has_context = phones and options.triphones
  adaptive = (
    has_context if options.speaker_adaptive is None else options.speaker_adaptive
  )
  if phones:
    flat = flat.with_search(language_scale=_LANGUAGE_SCALE, word_penalty=_WORD_PENALTY)
  monophones = checkpoints.once("flat", lambda: _monophones(flat, speech, options))

  def small() -> Model:
    return _small_triphones(monophones, speech, options) if has_context else monophones

  def grown() -> Model:
    model = checkpoints.once("small", small).replace(speaker_adaptive=adaptive)
    adapted = adaptation.adapt(model, speech, transcribed=True)
    model, aligned = _realigned(model, adapted, options)
    if has_context:
      model = _tied(monophones, model, aligned, options, share=1.0)
      logging.info("Tied the triphones into %d states", model.pdf_count)
    return _fitted(model, aligned, options, options.mixtures or _MOST_MIXTURES)

  model = checkpoints.once("grown", grown)
  adapted = adaptation.adapt(model, speech, transcribed=True)
  return reestimate(model, adapted, options, checkpoints, "trained")


def reestimate(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  """Aligns adapted speech and fits to it, half of `options.iterations` times."""
  model = model.replace(speakers=tuple(sorted({x.speaker for x in speech})))
  done, model = checkpoints.load(stage) or (0, model)
  rounds = math.ceil(options.iterations / 2)
  for iteration in range(done, rounds):
    model, aligned = _realigned(model, speech, options)
    model = _fitted(model, aligned, options, options.mixtures)
    if iteration == rounds - 1:
      model = model.replace(inventory=_with_priors(model.inventory, aligned))
    checkpoints.save(stage, (iteration + 1, model))
  count = np.isfinite(model.hmms.gaussians.log_weights).sum()
  logging.info("%d Gaussians: %s %.3f", count, CURVE, model.curves[CURVE][-1])
  return model
