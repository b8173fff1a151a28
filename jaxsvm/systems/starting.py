"""Gets the HMMs that a method starts from, and the speech to train and tune it on."""

import dataclasses
import math
from typing import NamedTuple

from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram, estimate_ngram
from jaxsvm.noise import MAGNITUDE, Mismatch
from jaxsvm.systems import adaptation, copies, ml, tuning, vocabulary
from jaxsvm.systems.adaptation import vts as compensation
from jaxsvm.systems.adaptation.pauses import with_noise_gaussians
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.ml import viterbi
from jaxsvm.systems.model import Model
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

# For whole words on cepstra, this is near the best from clean speech down to 0 dB.
_WHOLE_WORD_PENALTY = -65.0
# Below this, the errors of a dev set can show only the grossest differences.
_FEW_DEV_WORDS = 200


class Start(NamedTuple):
  """The arguments of `train` that decide its first HMMs."""

  init: Model | None
  front_end: FrontEnd | None
  lexicon: Lexicon | None
  language: NGram | None
  vts: Mismatch | bool | None
  hmm_options: ml.MlOptions
  augmentation: Augmentation

  @property
  def mismatch(self) -> Mismatch | None:
    """The mismatch function, if VTS was asked for."""
    return MAGNITUDE if self.vts is True else self.vts or None


def prepare_job(
  speech: Speech,
  dev: Speech | None,
  start: Start,
  method: str,
  checkpoints: Checkpoints,
) -> Job:
  """Trains any ML models needed, holds out dev speech, and tunes the search."""
  speech, dev = _transcribed(speech, "training"), _transcribed(dev or [], "dev")
  spoken = sorted({word for x in speech for word in x.words or ()})
  isolated = all(len(x.words or ()) == 1 for x in speech)
  init = start.init and _configured(start.init, start, speech, isolated)
  if start.language and not init:
    vocabulary.check_language(start.language, list(start.lexicon or spoken))
  if init:
    speech, isolated = alignable(init.inventory, speech), init.search.isolated

  rest = speech
  if method == "ml" and isolated:
    dev = []
  elif init and method != "ml" and not dev and _has_learned(init, speech):
    logging.info("The initial model has learned every speaker, so defaults are kept")
  else:
    rest, dev = (speech, dev) if dev else splits.hold_out(speech)
    if (count := sum(len(x.words or ()) for x in dev)) < _FEW_DEV_WORDS:
      logging.warning("%d dev words are too few to leave most defaults", count)

  def first_models() -> tuple[Model, Model]:
    if init is None:
      return _from_nothing(rest, speech, start, checkpoints)
    return _from_init(init, rest, speech, method, start, checkpoints)

  trial, final = checkpoints.once("hmms", first_models)
  dev = adaptation.adapt(trial, copies.widened(trial, dev, start.augmentation))
  is_tuned = init and init.method != "ml" and method != "ml" and not start.mismatch
  if not (is_tuned or final.rescorer):
    trial = tuning.tune_search(trial, dev)
  final = final.with_search(**vars(trial.search) | {"isolated": final.search.isolated})
  whole = Part(final, speech)
  part = Part(trial, rest) if len(rest) < len(speech) else whole
  return Job(whole, part, dev, checkpoints, start.augmentation)


def ready(job: Job) -> Job:
  """Drops what cannot be aligned, and adapts the rest."""
  model = job.final.model
  speech = adaptation.adapt(
    model, alignable(model.inventory, job.final.speech, quiet=True), transcribed=True
  )
  final = Part(model, speech)
  if job.trial is job.final:
    return job._replace(final=final, trial=final)
  ids = {x.id for x in job.trial.speech}
  trial = Part(job.trial.model, [x for x in speech if x.id in ids])
  return job._replace(final=final, trial=trial)


def _transcribed(speech: Speech, what: str) -> Speech:
  if missing := [x.id for x in speech if x.words is None]:
    if len(missing) == len(speech):
      raise InputError(f"the {what} data has no transcripts")
    logging.warning("Skipped, for want of a transcript: %s", some_of(missing))
  return [x for x in speech if x.words is not None]


def _configured(init: Model, start: Start, speech: Speech, isolated: bool) -> Model:
  """The initial model with the language model, grammar and VTS that were asked for."""
  has_phones = any(len(x.phones) > 1 for x in init.inventory.pronunciations)
  if has_phones and not (init.correction or init.rescorer):
    init = vocabulary.for_transcripts(init, speech)
  spoken = {word for x in speech for word in x.words or ()}
  init.inventory.indices(sorted(spoken))  # Names any word that it still lacks.
  if init.search.isolated and not isolated:
    init = _with_usual_penalty(init.with_search(isolated=False))
  if start.language:
    init = vocabulary.with_language(init, start.language)
  if start.mismatch:
    return compensation.with_vts(init, start.mismatch)
  return init.replace(vts=None) if start.vts is False else init


def _with_usual_penalty(model: Model) -> Model:
  is_whole_words = all(len(x.phones) == 1 for x in model.inventory.pronunciations)
  if is_whole_words and model.cepstral_front_end and not model.search.word_penalty:
    return model.with_search(word_penalty=_WHOLE_WORD_PENALTY)
  return model


def _has_learned(model: Model, speech: Speech) -> bool:
  """Whether a model was trained discriminatively on all these speakers.

  Its errors on any of them then say nothing. Nor would those of a copy that forgot
  them by ML training, which would be another kind of model.
  """
  return model.is_discriminative and {x.speaker for x in speech} <= {*model.speakers}


def _from_nothing(
  rest: Speech, speech: Speech, start: Start, checkpoints: Checkpoints
) -> tuple[Model, Model]:
  """ML models of the speech without the dev speakers, and of all of it."""
  options = start.hmm_options
  if start.mismatch:  # VTS compensates cepstra.
    options = dataclasses.replace(options, splice=0)
  trial = ml.train_ml(rest, start.front_end, start.lexicon, options, checkpoints)
  trial = compensation.with_speech_level(_with_usual_penalty(trial), speech)

  def last(model: Model) -> Model:
    part = Part(_completed(model, speech, start), speech)
    return copies.for_few_speakers(part, start.augmentation, options)

  if len(rest) == len(speech):
    return (last(trial),) * 2
  final = (
    vocabulary.for_transcripts(trial, speech, quiet=True) if start.lexicon else trial
  )
  if start.lexicon and not viterbi.is_suited(final, speech, options):
    # Phones have heard most of the speech already, and Baum-Welch is dear for them.
    options = dataclasses.replace(options, iterations=math.ceil(options.iterations / 2))
  final = ml.retrain(final, speech, options, checkpoints)
  return _completed(trial, rest, start), last(final)


def _completed(model: Model, speech: Speech, start: Start) -> Model:
  """New HMMs with their language model, and with VTS where it is asked for or usual."""
  inventory, language = model.inventory, start.language
  if start.lexicon and not language and not model.search.isolated:
    sentences = [
      [inventory.words[i] for i in inventory.indices(x.words or ())] for x in speech
    ]
    language = estimate_ngram(sentences, inventory.words)
  model = vocabulary.with_spellings(model.replace(language=language))
  if start.mismatch:
    return with_noise_gaussians(compensation.with_vts(model, start.mismatch))
  # Phone models have CMVN and fMLLR to meet another microphone.
  is_usual = not (start.lexicon or model.speaker_adaptive or model.speech_level is None)
  if start.vts is None and is_usual:
    return with_noise_gaussians(model.replace(vts=MAGNITUDE, vts_by_default=True))
  return model


def _from_init(
  init: Model,
  rest: Speech,
  speech: Speech,
  method: str,
  start: Start,
  checkpoints: Checkpoints,
) -> tuple[Model, Model]:
  """The model to tune with, which should not know the dev speakers, and the last."""
  if init.vts and not init.vts_by_default:  # Noisy speech must not train clean HMMs.
    return init, init
  final = init
  if method == "ml":
    final = ml.retrain(init, speech, start.hmm_options, checkpoints).replace(
      method="ml"
    )
  held = {x.speaker for x in speech} - {x.speaker for x in rest}
  can_forget = not (final.is_discriminative or final.rescorer)
  if can_forget and held & {*final.speakers}:
    return ml.retrain(final, rest), final
  return final, final
