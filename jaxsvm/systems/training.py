"""From transcribed speech to a tuned model, by any method."""

import dataclasses
import importlib
from typing import Any, NamedTuple

from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation, utterance_of
from jaxsvm.data.speech import Speech, checksums
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram
from jaxsvm.language.smoothing import estimate_ngram
from jaxsvm.noise import Mismatch
from jaxsvm.systems import adaptation, copies, ml, storage, tuning
from jaxsvm.systems.adaptation import vts as compensation
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods import METHODS
from jaxsvm.systems.ml import MlOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.search.alignment import alignable

_RETRAINS_HMMS = {
  name for name, method in METHODS.items() if method.package == "methods.discriminative"
}
# Below this, the errors of a dev set can show only the grossest differences.
_FEW_DEV_WORDS = 200


def _module(method: str, name: str) -> Any:
  if method not in METHODS:
    raise InputError(f"no method {method!r}; choose from ml, {', '.join(METHODS)}")
  return importlib.import_module(f"jaxsvm.systems.{METHODS[method].package}.{name}")


def options_class(method: str) -> type:
  """The dataclass of a method's options."""
  return getattr(_module(method, "options"), METHODS[method].options)


def check_language(language: NGram, words: list[str]) -> None:
  """Lists the words that a language model lacks; fails if it has no `<unk>`."""
  language.indices(words)
  if missing := language.missing(words):
    logging.warning("The language model takes these as <unk>: %s", " ".join(missing))


def _estimated_language(model: Model, speech: Speech) -> NGram:
  inventory = model.inventory
  sentences = [
    [inventory.words[i] for i in inventory.indices(x.words or ())] for x in speech
  ]
  return estimate_ngram(sentences, inventory.words)


def _transcribed(speech: Speech, what: str) -> Speech:
  if missing := [x.id for x in speech if x.words is None]:
    if len(missing) == len(speech):
      raise InputError(f"the {what} data has no transcripts")
    logging.warning("Skipped, for want of a transcript: %s", " ".join(missing))
  return [x for x in speech if x.words is not None]


class _Start(NamedTuple):
  """The arguments of `train` that decide its first HMMs."""

  init: Model | None
  front_end: FrontEnd | None
  lexicon: Lexicon | None
  language: NGram | None
  vts: Mismatch | None
  hmm_options: MlOptions
  augmentation: Augmentation


def _prepare_job(
  speech: Speech,
  dev: Speech | None,
  start: _Start,
  method: str,
  checkpoints: storage.Checkpoints,
) -> Job:
  """Gets the ML models that a method starts from, and the data to tune it on."""
  init, front_end, lexicon, language, vts, hmm_options, augmentation = start
  speech, dev = _transcribed(speech, "training"), dev and _transcribed(dev, "dev")
  spoken = sorted({word for x in speech for word in x.words or ()})
  isolated = all(len(x.words or ()) == 1 for x in speech)
  if lexicon:
    ml.check_lexicon(lexicon, speech)
  if language:
    check_language(language, list(init.inventory.words if init else lexicon or spoken))
  if init:
    init.inventory.indices(spoken)  # Names any word that it lacks.
    isolated = isolated and init.search.isolated
    init = init.replace(language=language or init.language)
    init = init.with_search(isolated=isolated)
    init = compensation.with_vts(init, vts) if vts else init
    speech = alignable(init.inventory, speech)
  tuned = method != "ml" or not isolated
  heard = {x.speaker for x in speech} <= {*init.speakers} if init else False
  if init and heard and init.method in _RETRAINS_HMMS and not dev:
    # Its errors on them say nothing, and nor would those of an ML copy without them.
    logging.info("The initial model has learned every speaker, so defaults are kept")
    tuned = False
  rest, held = (speech, dev or []) if dev or not tuned else splits.hold_out(speech)
  split = len(rest) < len(speech)

  def finished(model: Model, data: Speech) -> Model:
    if init is None and lexicon and not language and not model.search.isolated:
      return model.replace(language=_estimated_language(model, data))
    return model.replace(language=language or model.language)

  if saved := checkpoints.load("hmms"):
    trial, final = saved
  elif init is None:
    trial = finished(
      ml.train_ml(rest, front_end, lexicon, hmm_options, checkpoints), rest
    )
    final = (
      finished(ml.retrain(trial, speech, hmm_options, checkpoints), speech)
      if split
      else trial
    )
    if vts:
      trial, final = (compensation.with_vts(x, vts) for x in (trial, final))
  else:
    reestimate = method == "ml" and not init.vts
    final = ml.retrain(init, speech, hmm_options, checkpoints) if reestimate else init
    seen = split and not final.vts and {x.speaker for x in held} & {*final.speakers}
    trial = ml.retrain(final, rest) if seen else final
  checkpoints.save("hmms", (trial, final))

  if tuned and (words := sum(len(x.words or ()) for x in held)) < _FEW_DEV_WORDS:
    logging.warning(
      "Only %d words are held out for tuning, too few to leave most defaults", words
    )
  held = adaptation.adapt(trial, copies.widened(trial, held, augmentation))
  if not final.rescorer and (vts or not init or init.method == "ml"):
    trial = tuning.tune_search(trial, held)
  final = final.with_search(**vars(trial.search) | {"isolated": final.search.isolated})
  whole = Part(final, speech)
  return Job(
    whole, Part(trial, rest) if split else whole, held, checkpoints, augmentation
  )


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


def _fingerprint(data: list[Speech], start: _Start, method: str, options: Any) -> str:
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
  vts: Mismatch | None = None,
  hmm_options: MlOptions = MlOptions(),
  checkpoint_folder: StrPath | None = None,
  keep_rescorers: bool = False,
  augmentation: Augmentation = Augmentation(),
) -> Model:
  """Trains a recogniser.

  Args:
    speech: The training data.
    method: "ml", or a key of `METHODS`.
    options: An instance of `options_class(method)`; by default, its defaults.
    dev: For tuning. Without it, speakers are split off `speech` for tuning, and the
      final model is then trained on all of it.
    init: HMMs to start from. Otherwise ML models are trained first.
    front_end: The one that made the features, if there is no `init`.
    lexicon: Pronunciations, for phone models instead of whole words.
    language: The language model. With a lexicon and none, a bigram is estimated.
    vts: The mismatch function, to compensate clean `init` models for noisy `speech`.
    hmm_options: For ML training.
    checkpoint_folder: Where stages are saved, so that a killed run resumes.
    keep_rescorers: Whether the second passes of `init` stay. The new one is then
      trained on their output, and runs after them.
    augmentation: Its noises and copies need speech that `load_speech` made of audio.
  """
  if init and lexicon:
    raise InputError("an initial model has its own lexicon; give one or the other")
  if (augmentation.noises or augmentation.copies) and not any(
    map(utterance_of, speech)
  ):
    raise InputError("augmentation needs audio, and the training data is features")
  if keep_rescorers and (not init or method == "ml"):
    raise InputError("rescorers can be kept only from an initial model whose HMMs stay")
  if init and not keep_rescorers:
    init = init.replace(rescorer=None)
  if method != "ml" and options is None:
    options = options_class(method)(**METHODS[method].preset)
  elif method in METHODS:  # The method's name decides its criterion.
    options = dataclasses.replace(options, **METHODS[method].preset)
  start = _Start(init, front_end, lexicon, language, vts, hmm_options, augmentation)
  checkpoints = storage.Checkpoints()
  if checkpoint_folder:
    key = _fingerprint([speech, dev or []], start, method, options)
    checkpoints = storage.Checkpoints(checkpoint_folder, key)
  job = _prepare_job(speech, dev, start, method, checkpoints)
  if method == "ml":
    return job.final.model.replace(method="ml")
  return _module(method, "training").train(ready(job), options)
