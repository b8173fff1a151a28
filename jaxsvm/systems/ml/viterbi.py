"""Viterbi training, for long utterances: align within a beam, then fit, in turn.

As in Kaldi's recipes, an alignment is used many times: for EM, for the trees and for
the projection. Every step costs time in proportion to the frames.
"""

import dataclasses
import math

import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import hmm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.language import tying
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.systems import adaptation
from jaxsvm.systems.adaptation import projection
from jaxsvm.systems.ml import mixtures, triphones
from jaxsvm.systems.ml.baum_welch import CURVE
from jaxsvm.systems.ml.realignment import Alignment, iterate, realigned
from jaxsvm.systems.model import Model
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.search.alignment import sentence_of
from jaxsvm.systems.storage import Checkpoints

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
# The trees and mixtures are grown on about this many frames at most, or 11 hours.
_MOST_HELD_FRAMES = 4_000_000
# More speech gets up to this many times the states, with about 600 such frames each.
_MOST_SHARE = 2.5
# Tuning starts from these, which suit read speech.
_LANGUAGE_SCALE, _WORD_PENALTY = 14.0, -25.0


def is_suited(model: Model, speech: Speech, options: MlOptions) -> bool:
  """Whether it was asked for or, unasked, the transcripts are long."""
  if any(x.noise is not None for x in speech):  # Only Baum-Welch goes through VTS.
    return False
  if options.viterbi is not None:
    return options.viterbi
  sample = speech[:: len(speech) // 1000 + 1]
  return alignment.beam_is_worthwhile(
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
    model, aligned = realigned(model, sample, options.frozen)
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
  """`model` with new trees of single Gaussians, and `share` times the usual states."""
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
  front_end, width = model.cepstral_front_end, 1 + 2 * (options.splice or _SPLICE)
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
  model, aligned = realigned(monophones, speech, options.frozen)
  model = _tied(monophones, model, aligned, options, share=0.5)
  model = _fitted(model, aligned, options, _SMALL_MIXTURES)
  return _projected(*realigned(model, speech, options.frozen), options)[0]


def _with_priors(
  inventory: Inventory, spoken: Int[np.ndarray, " pronunciation"]
) -> Inventory:
  """Each pronunciation's count plus one, over that of its word's commonest."""
  words = np.array([x.word for x in inventory.pronunciations])
  counts = spoken + 1.0
  most = np.zeros(len(inventory.words) + 1)
  np.maximum.at(most, words, counts)
  priors = np.where(words == PAUSE, 0, np.log(counts / most[words]))
  return dataclasses.replace(inventory, log_priors=priors.astype(np.float32))


def _stride(speech: Speech) -> int:
  """Every so many recordings have alignments and frames that fit in memory."""
  return math.ceil(sum(len(x.features) for x in speech) / _MOST_HELD_FRAMES)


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
  sample = splits.one_in(speech, _stride(speech))

  def small() -> Model:
    return _small_triphones(monophones, sample, options) if has_context else monophones

  def grown() -> Model:
    model = checkpoints.once("small", small).replace(speaker_adaptive=adaptive)
    adapted = adaptation.adapt(model, sample, transcribed=True)
    model, aligned = realigned(model, adapted, options.frozen)
    if has_context:
      # The last rounds have all the speech, which can support more states.
      share = (
        1.0 if options.tied_states else min(math.sqrt(_stride(speech)), _MOST_SHARE)
      )
      model = _tied(monophones, model, aligned, options, share)
      logging.info("Tied the triphones into %d states", model.pdf_count)
    return _fitted(model, aligned, options, options.mixtures or _MOST_MIXTURES)

  model = checkpoints.once("grown", grown)
  adapted = adaptation.adapt(model, speech, transcribed=True)
  return reestimate(model, adapted, options, checkpoints, "trained")


def reestimate(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  """Aligns adapted speech and fits to it, half of `options.iterations` times.

  Mixtures are split only on speech, or a sample of it, that fits in memory.
  """
  model = model.replace(speakers=tuple(sorted({x.speaker for x in speech})))
  done, model = checkpoints.load(stage) or (0, model)
  rounds, stride = math.ceil(options.iterations / 2), _stride(speech)
  for iteration in range(done, rounds):
    if stride == 1 or (options.mixtures and not iteration):
      model, aligned = realigned(model, splits.one_in(speech, stride), options.frozen)
      model, spoken = _fitted(model, aligned, options, options.mixtures), aligned.spoken
    if stride > 1:
      model, spoken = iterate(model, speech, options.frozen)
    if iteration == rounds - 1:
      model = model.replace(inventory=_with_priors(model.inventory, spoken))
    checkpoints.save(stage, (iteration + 1, model))
  count = np.isfinite(model.hmms.gaussians.log_weights).sum()
  logging.info("%d Gaussians: %s %.3f", count, CURVE, model.curves[CURVE][-1])
  return model
