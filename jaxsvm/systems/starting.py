"""Gets the HMMs that a method starts from, and the speech to train and tune it on."""

import dataclasses
import math

from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation, Variation
from jaxsvm.data.speech import Speech, report_skipped, total_frames, total_words
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.noise import MAGNITUDE
from jaxsvm.systems import adaptation, cross_fitting, planning, tuning, vocabulary
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import (
  Fold,
  Job,
  Part,
  among,
  copies_of,
  copy_count,
  with_copies,
)
from jaxsvm.systems.ml import baum_welch, recipes
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.planning import Request
from jaxsvm.systems.search import memory
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

# For whole words on cepstra, this is near the best from clean speech down to 0 dB.
# Narrower frames have smaller log-likelihoods, and those from an encoder larger ones.
_WHOLE_WORD_PENALTY, _USUAL_DIMENSION, _WIDE_FACTOR = -65.0, 39, 2.3
# Held-out speech gets up to this many copies, and this many frames of them.
_DEV_COPIES, _DEV_FRAMES = 4, 120_000
# More held-out words than this would slow tuning down and not change its answer. Fewer
# do for the search's two weights, and for a model whose noisy copies bring most errors.
_ENOUGH_WORDS, _FEWER_WORDS = 5000, 1400
# Below this, the errors of held-out speech can show only the grossest differences.
_FEW_DEV_WORDS = 200
# These lose nothing if the noise of their training speech is taken from its ends alone.
_ROUGHLY_ADAPTED = ("svm", "structured", "multiclass", "cml")


def first_part(speech: Speech, request: Request) -> Part:
  """The flat or the initial model, with its plan, and the speech that it can align."""
  speech = _transcribed(speech, "training")
  if request.init:
    model = _configured(request.init, request, speech)
    speech, request = alignable(model.inventory, speech), request._replace(init=model)
  else:
    if request.language:
      spoken = sorted({word for x in speech for word in x.words or ()})
      vocabulary.check_language(request.language, list(request.lexicon or spoken))
    model, speech = _flat(speech, request)
  return Part(model.replace(plan=planning.make_plan(request, model, speech)), speech)


def is_tunable(model: Model, method: str) -> bool:
  """Whether a training uses dev speech, as all do but `ml` on isolated words."""
  return not (method == "ml" and model.search.isolated)


def prepare_job(
  first: Part, dev: Speech, request: Request, checkpoints: Checkpoints
) -> Job:
  """Trains any ML models needed, cross-fits them and tunes the search.

  The speech is then adapted, unless the method is `ml` and has no more use for it.
  """
  is_ml = request.method == "ml"
  model = checkpoints.once("hmms", lambda: _hmms(first, request, checkpoints))
  start, isolated = first._replace(model=model), model.search.isolated
  uses_dev = is_tunable(model, request.method)
  job = Job(start, start, [], checkpoints, request.augmentation)
  if job.plan.adaptive_training or (uses_dev and not model.vts_by_default):
    job = job.adapted()
  if job.plan.adaptive_training:
    job = _trained_through_vts(job)
  if not uses_dev:
    return job.announcing("Nothing is tuned, since every utterance is one word.")
  # With dev speech, `ml` has no use for folds.
  count = 1 if dev and is_ml else cross_fitting.FOLDS
  enough = _FEWER_WORDS if is_ml or _gets_noisier_copies(job) else _ENOUGH_WORDS
  job = cross_fitted(job, first.speech, dev, count, enough)
  memory.watch(job.held_out)
  if job.dev and not (isolated or _is_tuned(request, first.speech, dev)):
    job = tuning.with_tuned_search(job)
  return job if is_ml else job.adapted(roughly=request.method in _ROUGHLY_ADAPTED)


def _is_tuned(request: Request, speech: Speech, dev: Speech) -> bool:
  """Whether the weights of the initial model's search are to stay as they are."""
  init = request.init
  if not init:
    return False
  if init.rescorer:  # It was trained under those weights.
    return True
  if (
    request.method == "ml" or request.mismatch or request.language
  ):  # The scores change.
    return False
  if init.method != "ml":  # Its held-out errors may flatter it.
    return True
  # An ML model was tuned in just this way, unless the data brings something new.
  is_new = dev or request.augmentation.noises or init.search.isolated
  return not is_new and {x.speaker for x in speech} <= {*init.speakers}


def usable_dev(model: Model, dev: Speech) -> Speech:
  """The dev speech that has transcripts and is long enough for them.

  Raises:
    InputError: None is, or the model lacks most of its words.
  """
  dev, find = _transcribed(dev, "dev"), model.inventory.find
  unknown = [word for x in dev for word in x.words or () if find(word) is None]
  names = some_of(sorted(set(unknown)))
  if 2 * len(unknown) > total_words(dev):
    raise InputError(f"its vocabulary lacks most words of the dev data: {names}")
  if unknown:
    logging.warning("Dev words outside the vocabulary count as errors: %s", names)
  known = [x for x in dev if None not in map(find, x.words or ())]
  short = {*map(id, known)} - {*map(id, alignable(model.inventory, known, quiet=True))}
  reason = "the dev utterance {} cannot be aligned with its transcript"
  report_skipped({x.id: reason.format(x.id) for x in dev if id(x) in short}, len(dev))
  return [x for x in dev if id(x) not in short]


def _hmms(first: Part, request: Request, checkpoints: Checkpoints) -> Model:
  """Gives the flat or the initial model the ML training that the request calls for."""
  (model, speech), plan = first, plan_of(first.model)
  is_ml = request.method == "ml"
  if not request.init:
    model = _with_usual_penalty(recipes.train_flat(*first, checkpoints))
    model = _completed(vts.with_speech_level(model, speech), speech, request)
    voices = Augmentation(copies=plan.voice_copies, seed=request.augmentation.seed)
    model = _retrained_with_copies(Part(model, speech), plan.voice_copies, voices)
  # Noisy speech must not train clean HMMs.
  elif is_ml and (model.vts_by_default or not model.vts):
    model = recipes.retrain(model, speech, plan.hmm_options, checkpoints)
  if is_ml and not plan.noisy_speech:
    if count := copy_count(Part(model, speech), request.augmentation, 0):
      reason = f"Augmented copies of each utterance for the HMMs: {count}."
      model = model.replace(plan=plan.announcing(reason))
    model = _retrained_with_copies(Part(model, speech), count, request.augmentation)
  return model.replace(method="ml") if is_ml else model


def _retrained_with_copies(part: Part, count: int, augmentation: Augmentation) -> Model:
  """The HMMs, re-estimated with copies. Those with VTS stay models of clean speech."""
  model, speech = part
  if not count:
    return model
  variation = Variation(noisy=0.0) if model.vts else Variation()
  copies = copies_of(model, speech, count, augmentation, variation)
  speech = [*speech, *alignable(model.inventory, copies, quiet=True)]
  retrained = recipes.retrain(model, speech, plan_of(model).hmm_options)
  return retrained.replace(speakers=model.speakers)


def _trained_through_vts(job: Job) -> Job:
  """An adapted job with new HMMs, from its speech and a copy in any noises given."""

  def trained() -> Model:
    copied = with_copies(job, usual=0, user="adaptive training")
    return baum_welch.through_vts(*copied.final, job.plan.hmm_options.frozen)

  model = job.checkpoints.once("adaptive training", trained)
  return job.with_models(lambda _: model)


def cross_fitted(
  job: Job,
  unadapted: Speech,
  dev: Speech,
  count: int = cross_fitting.FOLDS,
  enough: int = _ENOUGH_WORDS,
) -> Job:
  """The job in folds, to be tested on dev speech or on `enough` words of its own."""
  model, speech = job.final
  dealt = cross_fitting.deal(unadapted, count)
  trained = [among(speech, x) for x in dealt]
  models = cross_fitting.fold_models(model, trained)
  folds = list(map(Fold, models, trained))
  if dev:
    folds.append(Fold(model, (), dev))
  elif len(folds) > 1:
    fair = (
      dealt if model.inventory.has_phones else cross_fitting.with_words_of_others(dealt)
    )
    folds = list(map(Fold, models, trained, cross_fitting.to_decode(fair, enough)))
  if not (held := [x for fold in folds for x in fold.dev]):
    return job.announcing(
      "Nothing is tuned, since no word is said often enough to hold out."
    )
  if (words := total_words(held)) < _FEW_DEV_WORDS:
    logging.warning("%d held-out words are too few to leave most defaults", words)
  copies = _noisier_copies(job, held)
  for number, (own, _, raw) in enumerate(folds):
    raw = [*raw, *among(copies, raw)]
    if not dev:
      raw = alignable(own.inventory, raw, quiet=True)
    adapted = adaptation.adapt(own, raw, held_out=not dev)
    folds[number] = folds[number]._replace(dev=adapted)
  source = "dev speech" if dev else f"training speech, held out in {len(folds)} folds"
  return job.with_folds(folds).announcing(
    f"Errors are counted on {words:,} words of {source}."
  )


def _gets_noisier_copies(job: Job) -> bool:
  wanted = job.augmentation
  return wanted.copies != 0 and bool(job.final.model.vts or wanted.noises)


def _noisier_copies(job: Job, dev: Speech) -> Speech:
  """Copies of held-out speech in more noise, if the model is to work in noise.

  Settings that suit only the conditions of the training data fail outside them.
  """
  if not _gets_noisier_copies(job):
    return []
  frames = total_frames(dev)
  count = min(_DEV_COPIES if job.expects_noise else 1, _DEV_FRAMES // frames)
  # A small dev set gets several copies, and a large one a copy of a sample.
  sample = splits.one_in(dev, math.ceil(frames / _DEV_FRAMES))
  return copies_of(job.final.model, sample, max(count, 1), job.augmentation)


def _transcribed(speech: Speech, what: str) -> Speech:
  if missing := [x.id for x in speech if x.words is None]:
    if len(missing) == len(speech):
      raise InputError(f"the {what} data has no transcripts")
    logging.warning("Skipped, for want of a transcript: %s", some_of(missing))
  return [x for x in speech if x.words is not None]


def _with_usual_penalty(model: Model) -> Model:
  is_whole_words = not model.inventory.has_phones
  if is_whole_words and not model.search.word_penalty:
    narrow = min(model.dimension / _USUAL_DIMENSION, 1)
    share = 1 if model.cepstral_front_end else narrow
    share *= _WIDE_FACTOR if model.reduces_frames else 1
    return model.with_search(word_penalty=round(share * _WHOLE_WORD_PENALTY, 0))
  return model


def _configured(init: Model, request: Request, speech: Speech) -> Model:
  """The initial model with the language model, grammar and VTS that were asked for."""
  if init.inventory.has_phones and not (init.correction or init.rescorer):
    init = vocabulary.for_training(init, speech)
  spoken = {word for x in speech for word in x.words or ()}
  init.inventory.indices(sorted(spoken))  # Names any word that it still lacks.
  if init.search.isolated and any(len(x.words or ()) != 1 for x in speech):
    init = _with_usual_penalty(init.with_search(isolated=False))
  if request.language:
    init = vocabulary.with_language(init, request.language)
  if request.mismatch:
    return vts.with_vts(init, request.mismatch)
  return init.replace(vts=None) if request.vts is False else init


def _flat(speech: Speech, request: Request) -> Part:
  options = request.hmm_options
  if request.mismatch:  # VTS compensates cepstra.
    options = dataclasses.replace(options, splice=0, dimension=0)
  model, speech = recipes.flat_model(
    speech, request.front_end, request.lexicon, options, request.frame_seconds
  )
  if request.mismatch:
    vts.with_vts(model, request.mismatch)  # Refuses now, and not after the training.
  return Part(model, speech)


def _completed(model: Model, speech: Speech, request: Request) -> Model:
  """New HMMs with their language model, and with VTS where the plan has it."""
  language = request.language
  if request.lexicon and not language and not model.search.isolated:
    language = cross_fitting.transcripts_model(model, speech)
  model = vocabulary.with_spellings(model.replace(language=language))
  if request.mismatch:
    model = vts.with_vts(model, request.mismatch)
  elif plan_of(model).default_vts:
    model = model.replace(vts=MAGNITUDE, vts_by_default=True)
  return vts.with_noise_gaussians(model)
