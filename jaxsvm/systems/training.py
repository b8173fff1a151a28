"""From transcribed speech to a tuned model, by any method."""

import dataclasses
import importlib
import math
from collections.abc import Iterator
from typing import Any

from absl import logging

from jaxsvm.data.augmentation import Augmentation, utterance_of
from jaxsvm.data.speech import Speech, checksums, stated_period, without_padding
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.frontend import FeatureExtractor
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram
from jaxsvm.noise import Mismatch
from jaxsvm.systems import aligner, starting, storage, tuning, vocabulary
from jaxsvm.systems.boundaries.placing import Boundaries
from jaxsvm.systems.confidence.training import calibrated
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods import METHODS
from jaxsvm.systems.model import FORMAT_VERSION, Model, plan_of
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.planning import Request
from jaxsvm.systems.search import memory
from jaxsvm.systems.vocabulary import check_language as check_language


def _module(name: str) -> Any:
  return importlib.import_module(f"jaxsvm.systems.methods.{name}")


def options_class(method: str) -> Any:
  """The dataclass of a method's options."""
  if method == "ml":
    return MlOptions
  if method == "boundaries":
    raise InputError("boundaries are learned from labelled phones, by train_boundaries")
  if method not in METHODS:
    raise InputError(f"no method {method!r}; choose from ml, {', '.join(METHODS)}")
  return getattr(_module("options"), METHODS[method].options)


def _options_for(method: str, options: Any, hmm_options: MlOptions) -> tuple[Any, Any]:
  """The method's options, with those that its name sets, and those of the HMMs."""
  kind = options_class(method)
  if options is None:
    options = hmm_options if method == "ml" else kind(**METHODS[method].preset)
  if not isinstance(options, kind):
    raise InputError(
      f"method {method!r} takes {kind.__name__}, not {type(options).__name__}"
    )
  if method != "ml":
    return dataclasses.replace(options, **METHODS[method].preset), hmm_options
  if hmm_options not in (MlOptions(), options):
    logging.warning("`options` and `hmm_options` differ, and the second are used")
    return hmm_options, hmm_options
  return options, options


def _initial(init: Model, method: str, keep_rescorers: bool) -> Model:
  """Returns the parts of the initial model that the method builds on."""
  if init.trained_in_format == 1:  # Its exact search was that release's, not a choice.
    init = init.with_search(exact=None)
  if init.correction and options_class(method) in (MlOptions, options_class("mmi")):
    logging.warning("The initial model's network is dropped, since its HMMs change")
    init = init.without_network()
  if init.rescorer and not keep_rescorers:
    logging.info("The initial model's second pass is dropped (or --keep_rescorers)")
    init = init.replace(
      rescorer=None, method=init.method if init.is_discriminative else "ml"
    )
  return init.replace(trained_in_format=FORMAT_VERSION)


def _caveats(job: Job, method: str, init: Model | None) -> Iterator[str]:
  """What a reader of the outcome must know about its start and its held-out speech."""
  start, held = job.final.model, {x.speaker for x in job.held_out}
  if init and method == "ml":
    yield "The retrained HMMs were not compared with the initial ones."
  elif init and (
    (init.rescorer and not start.rescorer)
    or (init.correction and (method in ("deep", "best") or not start.correction))
  ):
    yield "The start is the initial model less the second pass or network that it had."
  if not job.holds_out:
    return
  if (start.is_discriminative or start.rescorer) and held & {*start.speakers}:
    yield "The start has learned these speakers, so --dev would give a fairer measure."
  if {x.speaker for x in job.dev} & {x.speaker for x in job.trial.speech}:
    yield "The folds share speakers, so new speakers may fare worse."


def _fingerprint(data: list[Speech], request: Request, options: Any) -> str:
  """A digest that differs between runs that could not share their checkpoints."""
  init, language = request.init, request.language
  return storage.fingerprint(
    [([(x.id, x.words, x.speaker) for x in y], checksums(y)) for y in data],
    init and storage.contents(init),
    language and (language.words, language.arrays()),
    repr((options, request._replace(init=None, language=None))),
  )


def default_method(model: Model) -> str:
  """Pairwise SVMs for a few words, and for many the margin method that gains most."""
  if 2 <= len(model.inventory.words) <= _module("options").MOST_PAIRWISE_WORDS:
    return "svm"
  # A network or a second pass would be lost if the HMMs changed.
  return "confusion" if model.correction or model.rescorer else "sme_fc"


@memory.remembering()
def train(
  speech: Speech,
  method: str | None = None,
  options: Any = None,
  *,
  dev: Speech | None = None,
  init: Model | None = None,
  front_end: FeatureExtractor | None = None,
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
  frame_seconds: float | None = None,
) -> Model:
  """Trains a recogniser.

  Args:
    speech: The training data.
    method: "ml", or a key of `METHODS`; by default, one that suits the vocabulary.
    options: An instance of `options_class(method)`; by default, its defaults. For
      "ml" it is an `MlOptions`, as `hmm_options` is.
    dev: For tuning. Without it, each fold of the speakers is held out in turn, and the
      final model is trained on them all. `plan.outcome` of the result gives the gain.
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
    frame_seconds: The time between frames, for features that do not state it and have
      no front end; by default, 0.01.
  """
  if init and lexicon:
    raise InputError("an initial model has its own lexicon; give one or the other")
  if (augmentation.noises or augmentation.copies) and not any(
    map(utterance_of, speech)
  ):
    raise InputError("augmentation needs audio, and the training data is features")
  if keep_rescorers and (not init or method == "ml"):
    raise InputError("rescorers can be kept only from an initial model whose HMMs stay")
  if frame_seconds is not None and (init or front_end or stated_period(speech)):
    logging.warning("Ignoring --frame_seconds: the model or its features have a period")
    frame_seconds = None
  if dev and stated_period(dev):
    stated_period([*speech, *dev])  # Warns if the two differ.
  if frame_seconds is not None and not 0 < frame_seconds < math.inf:
    raise InputError(f"frame_seconds must be above 0, not {frame_seconds}")
  # Until the vocabulary is known, the usual method stands in for the default.
  is_default, method = method is None and options is None, method or "svm"
  options, hmm_options = _options_for(method, options, hmm_options)
  if given := init:
    init = _initial(init, method, keep_rescorers).for_frames_of(speech)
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
  request = Request(
    method,
    init,
    front_end,
    lexicon,
    language,
    vts,
    hmm_options,
    augmentation,
    frame_seconds,
  )
  first = starting.first_part(speech, request)
  spelt = vocabulary.with_spellings(first.model.replace(language=language))
  if is_default:
    method = default_method(spelt)
    options, _ = _options_for(method, None, hmm_options)
    reason = (
      f"The method is {method}, for {len(spelt.inventory.words):,} words (or --method)."
    )
    plan = plan_of(first.model).announcing(reason)
    first = first._replace(model=first.model.replace(plan=plan))
  module = _module(METHODS[method].module) if method != "ml" else None
  if check := getattr(module, "check", None):
    check(spelt, options)
  dev = (
    starting.usable_dev(spelt, dev)
    if dev and starting.is_tunable(spelt, method)
    else []
  )
  checkpoints = storage.Checkpoints()
  if checkpoint_folder and not storage.can_hold(init.front_end if init else front_end):
    logging.warning("No checkpoints are saved, since they cannot hold your front end")
  elif checkpoint_folder:
    key = _fingerprint([speech, dev], request, options)
    checkpoints = storage.Checkpoints(checkpoint_folder, key)
  job = starting.prepare_job(first, dev, request, checkpoints)
  model = module.train(job, options) if module else job.final.model
  if outcome := plan_of(model).outcome:
    model = tuning.with_outcome(
      model, " ".join([outcome, *_caveats(job, method, given)])
    )
  model = model.replace(calibration=None)
  if calibrate:
    model = calibrated(model, job, speech, other_speech)
  if model.cepstral_front_end:  # Feature files may have had another period than audio.
    model = model.replace(feature_period=None)
  if not init and model.front_end and model.inventory.has_phones:
    model = model.replace(boundaries=Boundaries())
  return model.replace(verbatim=verbatim)
