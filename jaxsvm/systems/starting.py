"""Gets the HMMs that a method starts from, and the speech to train and tune it on."""

import dataclasses
import math

from absl import logging

from jaxsvm.data.augmentation import Augmentation, Variation
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.noise import MAGNITUDE
from jaxsvm.systems import adaptation, planning, tuning, vocabulary
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import Job, Part, copies_of
from jaxsvm.systems.ml import recipes
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.planning import Request
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

# For whole words on cepstra, this is near the best from clean speech down to 0 dB.
_WHOLE_WORD_PENALTY = -65.0
# Dev speech gets up to this many copies, and this many frames of them.
_DEV_COPIES, _DEV_FRAMES = 4, 120_000


def prepare_job(
  speech: Speech, dev: Speech | None, request: Request, checkpoints: Checkpoints
) -> Job:
  """Makes the plan, trains any ML models needed, and tunes the search."""
  speech, dev = _transcribed(speech, "training"), _transcribed(dev or [], "dev")
  isolated = all(len(x.words or ()) == 1 for x in speech)
  init = request.init and _configured(request.init, request, speech, isolated)
  request = request._replace(init=init)
  if init:
    speech, isolated = alignable(init.inventory, speech), init.search.isolated
  elif request.language:
    spoken = sorted({word for x in speech for word in x.words or ()})
    vocabulary.check_language(request.language, list(request.lexicon or spoken))
  rest, dev, reason = planning.split_for_tuning(request, speech, dev, isolated)
  first = Part(init, rest) if init else _flat(rest, request)
  plan = planning.make_plan(request, first.model, speech, reason)
  first = first._replace(model=first.model.replace(plan=plan))

  def trial_and_final() -> tuple[Model, Model]:
    if init:
      return _from_init(first, speech, request.method, checkpoints)
    return _from_flat(first, rest, speech, request, checkpoints)

  trial, final = checkpoints.once("hmms", trial_and_final)
  job = Job(
    Part(final, speech), Part(trial, rest), dev, checkpoints, request.augmentation
  )
  dev = adaptation.adapt(trial, _with_noisier_copies(job))
  is_tuned = init and "ml" not in (init.method, request.method) and not request.mismatch
  if not (is_tuned or final.rescorer):
    trial = tuning.tune_search(trial, dev)
  final = final.with_search(**vars(trial.search) | {"isolated": final.search.isolated})
  whole = Part(final, speech)
  part = Part(trial, rest) if len(rest) < len(speech) else whole
  return job._replace(final=whole, trial=part, dev=dev)


def retrained_with_copies(
  part: Part, count: int, augmentation: Augmentation, options: MlOptions
) -> Model:
  """The HMMs, re-estimated with copies. Those with VTS stay models of clean speech."""
  model, speech = part
  if not count:
    return model
  variation = Variation(noisy=0.0) if model.vts else Variation()
  copies = copies_of(model, speech, count, augmentation, variation)
  speech = [*speech, *alignable(model.inventory, copies, quiet=True)]
  return recipes.retrain(model, speech, options).replace(speakers=model.speakers)


def _with_noisier_copies(job: Job) -> Speech:
  """The dev speech, with copies in more noise if the model is to work in noise.

  Settings that suit only the conditions of the training data fail outside them.
  """
  model, dev, augmentation = job.trial.model, job.dev, job.augmentation
  if not dev or augmentation.copies == 0 or not (model.vts or augmentation.noises):
    return dev
  frames = total_frames(dev)
  count = min(_DEV_COPIES if job.expects_noise else 1, _DEV_FRAMES // frames)
  # A small dev set gets several copies, and a large one a copy of a sample.
  sample = dev if count else dev[:: frames // _DEV_FRAMES + 1]
  return [*dev, *copies_of(model, sample, max(count, 1), augmentation)]


def _transcribed(speech: Speech, what: str) -> Speech:
  if missing := [x.id for x in speech if x.words is None]:
    if len(missing) == len(speech):
      raise InputError(f"the {what} data has no transcripts")
    logging.warning("Skipped, for want of a transcript: %s", some_of(missing))
  return [x for x in speech if x.words is not None]


def _with_usual_penalty(model: Model) -> Model:
  is_whole_words = not model.inventory.has_phones
  if is_whole_words and model.cepstral_front_end and not model.search.word_penalty:
    return model.with_search(word_penalty=_WHOLE_WORD_PENALTY)
  return model


def _configured(init: Model, request: Request, speech: Speech, isolated: bool) -> Model:
  """The initial model with the language model, grammar and VTS that were asked for."""
  if init.inventory.has_phones and not (init.correction or init.rescorer):
    init = vocabulary.for_transcripts(init, speech)
  spoken = {word for x in speech for word in x.words or ()}
  init.inventory.indices(sorted(spoken))  # Names any word that it still lacks.
  if init.search.isolated and not isolated:
    init = _with_usual_penalty(init.with_search(isolated=False))
  if request.language:
    init = vocabulary.with_language(init, request.language)
  if request.mismatch:
    return vts.with_vts(init, request.mismatch)
  return init.replace(vts=None) if request.vts is False else init


def _from_init(
  initial: Part, speech: Speech, method: str, checkpoints: Checkpoints
) -> tuple[Model, Model]:
  """The model to tune with, which should not know the dev speakers, and the last."""
  model, rest = initial
  if model.vts and not model.vts_by_default:  # Noisy speech must not train clean HMMs.
    return model, model
  options = plan_of(model).hmm_options
  if method == "ml":
    model = recipes.retrain(model, speech, options, checkpoints).replace(method="ml")
  held = {x.speaker for x in speech} - {x.speaker for x in rest}
  if held & {*model.speakers} and not (model.is_discriminative or model.rescorer):
    return recipes.retrain(model, rest, MlOptions(viterbi=options.viterbi)), model
  return model, model


def _flat(speech: Speech, request: Request) -> Part:
  options = request.hmm_options
  if request.mismatch:  # VTS compensates cepstra.
    options = dataclasses.replace(options, splice=0)
  model, speech = recipes.flat_model(
    speech, request.front_end, request.lexicon, options
  )
  period = model.feature_period or request.frame_seconds
  return Part(model.replace(feature_period=period), speech)


def _from_flat(
  flat: Part, rest: Speech, speech: Speech, request: Request, checkpoints: Checkpoints
) -> tuple[Model, Model]:
  """ML models of the speech without the dev speakers, and of all of it."""
  plan, options = plan_of(flat.model), plan_of(flat.model).hmm_options
  trial = _with_usual_penalty(recipes.train_flat(*flat, checkpoints))
  trial = final = vts.with_speech_level(trial, speech)
  if holds_out := len(rest) < len(speech):
    if plan.has_lexicon:
      final = vocabulary.for_transcripts(trial, speech, quiet=True)
    if plan.has_lexicon and not options.viterbi:
      # Phones have heard most of the speech already, and Baum-Welch is dear for them.
      iterations = math.ceil(options.iterations / 2)
      options = dataclasses.replace(options, iterations=iterations)
    final = recipes.retrain(final, speech, options, checkpoints)
  whole, voices = Part(_completed(final, speech, request), speech), plan.voice_copies
  augmentation = Augmentation(seed=request.augmentation.seed)
  final = retrained_with_copies(whole, voices, augmentation, options)
  return _completed(trial, rest, request) if holds_out else final, final


def _completed(model: Model, speech: Speech, request: Request) -> Model:
  """New HMMs with their language model, and with VTS where the plan has it."""
  inventory, language = model.inventory, request.language
  if request.lexicon and not language and not model.search.isolated:
    sentences = [
      [inventory.words[i] for i in inventory.indices(x.words or ())] for x in speech
    ]
    language = estimate_ngram(sentences, inventory.words)
  model = vocabulary.with_spellings(model.replace(language=language))
  if request.mismatch:
    model = vts.with_vts(model, request.mismatch)
  elif plan_of(model).default_vts:
    model = model.replace(vts=MAGNITUDE, vts_by_default=True)
  return vts.with_noise_gaussians(model)
