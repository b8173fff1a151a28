"""From transcribed speech to a tuned model, by any method."""

import dataclasses
import importlib
from typing import Any

from absl import logging

from jaxsvm.data.augmentation import Augmentation, utterance_of
from jaxsvm.data.speech import Speech, checksums, without_padding
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram
from jaxsvm.noise import Mismatch
from jaxsvm.systems import aligner, copies, storage, vocabulary
from jaxsvm.systems.adaptation import adaptive_training
from jaxsvm.systems.confidence.training import calibrated
from jaxsvm.systems.methods import METHODS
from jaxsvm.systems.ml import MlOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.starting import Start, prepare_job, ready
from jaxsvm.systems.vocabulary import check_language as check_language


def _module(method: str, name: str) -> Any:
  if method not in METHODS:
    raise InputError(f"no method {method!r}; choose from ml, {', '.join(METHODS)}")
  return importlib.import_module(f"jaxsvm.systems.{METHODS[method].package}.{name}")


def options_class(method: str) -> type:
  """The dataclass of a method's options."""
  return getattr(_module(method, "options"), METHODS[method].options)


def _fingerprint(data: list[Speech], start: Start, method: str, options: Any) -> str:
  """Differs between runs that could not share their checkpoints."""
  init, language = start.init, start.language
  return storage.fingerprint(
    [([(x.id, x.words, x.speaker) for x in y], checksums(y)) for y in data],
    init and storage.contents(init),
    language and (language.words, language.arrays()),
    repr((method, options, start._replace(init=None, language=None))),
  )


def train(
  speech: Speech,
  method: str = "svm",
  options: Any = None,
  *,
  dev: Speech | None = None,
  init: Model | None = None,
  front_end: FrontEnd | None = None,
  lexicon: Lexicon | None = None,
  language: NGram | None = None,
  vts: Mismatch | bool | None = None,
  hmm_options: MlOptions = MlOptions(),
  checkpoint_folder: StrPath | None = None,
  keep_rescorers: bool = False,
  augmentation: Augmentation = Augmentation(),
  verbatim: bool = False,
  calibrate: bool = True,
  other_speech: Speech = (),
) -> Model:
  """Trains a recogniser.

  Args:
    speech: The training data.
    method: "ml", or a key of `METHODS`.
    options: An instance of `options_class(method)`; by default, its defaults.
    dev: For tuning. Without it, speakers are split off `speech` for tuning, and the
      final model is then trained on all of it.
    init: HMMs to start from. Otherwise ML models are trained first. They also cut
      any long recordings into pieces.
    front_end: The one that made the features, if there is no `init`.
    lexicon: Pronunciations, for phone models instead of whole words.
    language: The language model. With a lexicon and none, a bigram is estimated.
    vts: The mismatch function, to compensate clean `init` models for noisy `speech`;
      True is the usual one. New whole-word models get VTS unless this is False.
    hmm_options: For ML training.
    checkpoint_folder: Where stages are saved, so that a killed run resumes.
    keep_rescorers: Whether the second passes of `init` stay. The new one is then
      trained on their output, and runs after them.
    augmentation: Its noises and copies need speech that `load_speech` made of audio.
    verbatim: Whether transcripts are taken as they stand. Otherwise a word that the
      vocabulary lacks loses its punctuation and case, here and in later alignments.
    calibrate: Whether to fit confidences, and to name transcripts that look wrong.
    other_speech: Speech or noise with none of the words, which confidences learn from.
  """
  if init and lexicon:
    raise InputError("an initial model has its own lexicon; give one or the other")
  if (augmentation.noises or augmentation.copies) and not any(
    map(utterance_of, speech)
  ):
    raise InputError("augmentation needs audio, and the training data is features")
  if keep_rescorers and (not init or method == "ml"):
    raise InputError("rescorers can be kept only from an initial model whose HMMs stay")
  changes_hmms = method == "ml" or options_class(method) is options_class("mmi")
  if init and init.correction and changes_hmms:
    logging.warning("The initial model's network is dropped, since its HMMs change")
    init = init.without_network()
  if init and not keep_rescorers:
    init = init.replace(rescorer=None)
  if method != "ml" and options is None:
    options = options_class(method)(**METHODS[method].preset)
  elif method in METHODS:  # The method's name decides its criterion.
    options = dataclasses.replace(options, **METHODS[method].preset)
  speech, dev = without_padding(speech), dev and without_padding(dev)
  if not verbatim:
    speller = vocabulary.speller_for(speech, init, lexicon)
    vocabulary.report_changes(speller, speech)
    speech = vocabulary.respelt(speller, speech)
    dev = dev and vocabulary.respelt(speller, dev)
  if not (init or lexicon):
    vocabulary.warn_of_rare_words(speech)
  if init:
    speech = aligner.cut_long(init, speech)
  start = Start(init, front_end, lexicon, language, vts, hmm_options, augmentation)
  checkpoints = storage.Checkpoints()
  if checkpoint_folder:
    key = _fingerprint([speech, dev or []], start, method, options)
    checkpoints = storage.Checkpoints(checkpoint_folder, key)
  job = prepare_job(speech, dev, start, method, checkpoints)
  is_noisy = augmentation.noises or (init and not job.final.model.vts_by_default)
  through_vts = is_noisy and adaptive_training.is_due(job.final.model, method)
  adapts = through_vts and hmm_options.adaptive_training
  if adapts or method != "ml":
    job = ready(job)
  if adapts:
    job = adaptive_training.train(job, hmm_options.frozen)
  if method == "ml":
    if through_vts and not adapts:
      logging.warning(
        "Without adaptive training, HMMs with VTS learn nothing from noisy speech, "
        "--noises or --copies"
      )
    model = job.final.model
    if not through_vts:
      model = copies.retrained(job.final, augmentation, hmm_options, usual=0)
    model = model.replace(method="ml")
  else:
    model = _module(method, "training").train(job, options)
  model = model.replace(calibration=None)
  if calibrate:
    model = calibrated(model, job, speech, other_speech)
  return model.replace(verbatim=verbatim)
