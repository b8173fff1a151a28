"""Trains a model from transcribed recordings.

  jaxsvm train --data=DATA --model=OUT [--method=NAME] [--init=MODEL] [--dev=DATA]
               [--lexicon=FILE] [--lm=FILE] [--vts] [--noises=DIR] [--encoder=NAME]

With --method=NAME, --help adds the flags of that method. --method=boundaries learns to
place an aligner's boundaries, from TextGrids that you have corrected.
A killed run resumes from OUT.checkpoints when the same command is given again.
"""

import collections
import functools
import os
from typing import Any

from absl import flags, logging

from jaxsvm.cli import common, options
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.data.folder import BY_SUBFOLDER
from jaxsvm.data.references import labelled_phones
from jaxsvm.data.speech import load_speech
from jaxsvm.errors import InputError, naming
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.htk_config import read_target
from jaxsvm.formats.sentences import read_language_model
from jaxsvm.formats.text import quietly, some_of
from jaxsvm.frontend import FrontEnd, cepstral_transform
from jaxsvm.language import spelling
from jaxsvm.language.inventory import SPELLING, Lexicon, spelling_lexicon
from jaxsvm.systems import english, ml, storage, training, training_lattices, vocabulary
from jaxsvm.systems.boundaries import training as boundaries
from jaxsvm.systems.model import MOST_EXACT, Model, plan_of

_BOUNDARIES = "boundaries"
_OF_BOUNDARIES = "data", "model", "method", "init", "lexicon", "transcripts", "encoder"
_USUAL_FLAGS = (
  *("data", "model", "method", "init", "dev", "lexicon", "lm", "transcripts"),
  *("encoder", "vts", "noises", "copies", "other_speech", "keep_rescorers", "verbatim"),
  *("states", "mixtures", "sample_rate", "htk_config", "cache", "devices", "seed"),
)


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(values, True, data=common.DATA, model="The model file to write.")
  common.define_paths(
    values,
    False,
    init="A model to start from; otherwise ML models are trained first.",
    dev="Data for tuning; otherwise the speakers of --data are held out in turn.",
    dev_transcripts="As --transcripts, which serves if --dev has no words of its own.",
    lexicon="Pronunciations, for triphones instead of whole words; or `spelling`.",
    lm="An ARPA model or sentences; with a lexicon and none, a bigram is estimated.",
    other_speech="Speech or noise with none of the words, for better confidences.",
  )
  common.define_transcripts_flag(values)
  flags.DEFINE_enum(
    "method",
    None,
    ["ml", *training.METHODS, _BOUNDARIES],
    "What to train; by default svm for up to 64 words, and else sme_fc.",
    values,
  )
  flags.DEFINE_bool(
    "keep_rescorers", False, "Stack the new second pass on those of --init.", values
  )
  flags.DEFINE_bool(
    "verbatim", False, "Keep the case and punctuation of transcripts.", values
  )
  flags.DEFINE_bool(
    "calibrate", True, "Fit confidences, and list transcripts that look wrong.", values
  )
  common.define_front_end_flags(values)
  flags.DEFINE_float(
    "frame_seconds",
    None,
    "The time between frames, for feature files that do not state it; by default 0.01.",
    flag_values=values,
  )
  common.define_vts_flags(values)
  common.define_corpus_flags(values)
  methods = collections.defaultdict(list)
  for method in training.METHODS:
    methods[training.options_class(method)].append(method)
  classes = {"augmentation": Augmentation, "HMMs": ml.MlOptions}
  classes |= {", ".join(names): cls for cls, names in methods.items()}
  options.define(values, classes)


def brief_help(values: flags.FlagValues) -> dict[str, str]:
  """The usual flags and those of any method that was named, each with its help."""
  texts = {name: values[name].help for name in values}
  texts |= options.help_of(Augmentation) | options.help_of(ml.MlOptions)
  shown = {name: texts[name] for name in _USUAL_FLAGS}
  if values["method"].present and values["method"].value != _BOUNDARIES:
    shown |= options.help_of(training.options_class(str(values["method"].value)))
  return shown


def _method_options(values: flags.FlagValues) -> Any:
  """The chosen method's options. A flag of another method is a mistake."""
  method = values.method or "svm"
  kind = training.options_class(method)
  mine = options.given(values, kind)
  for other in map(training.options_class, training.METHODS):
    if stray := options.given(values, other).keys() - mine.keys():
      fault = (
        f"does not apply to --method={method}" if values.method else "needs --method"
      )
      raise InputError(f"--{min(stray)} {fault}")
  if method == "ml" or not (values.method or mine):
    return None
  return kind(**mine, **training.METHODS[method].preset)


def _transcribed(corpus: Corpus) -> Corpus:
  if all(x.words is None for x in corpus):
    raise InputError(
      f"{corpus.name}: has no transcripts, and training needs them; give --transcripts "
      f"(it was read as {corpus.layout})"
    )
  logging.info("Read %s as %s: %d utterances", corpus.name, corpus.layout, len(corpus))
  return corpus


def _dev(values: flags.FlagValues, corpus: Corpus) -> Corpus:
  """`--dev`, with the words of `--transcripts` unless it has its own."""
  read = functools.partial(
    read_corpus, values.dev, allow_commands=values.allow_commands
  )
  if values.dev_transcripts or not values.transcripts:
    return read(transcripts=values.dev_transcripts)
  with quietly():
    own = read(needs_words=False)
  if own.layout != BY_SUBFOLDER and any(x.words is not None for x in own):
    return read()
  paths = {x.id: os.path.realpath(x.path) for x in corpus}
  twins = [x.id for x in own if paths.get(x.id) not in (None, os.path.realpath(x.path))]
  if twins and os.path.exists(values.transcripts):
    raise InputError(
      f"{values.dev}: shares ids with --data ({some_of(twins)}); give --dev_transcripts"
    )
  return read(transcripts=values.transcripts)


def _lexicon(values: flags.FlagValues, corpus: Corpus) -> Lexicon | None:
  if values.lexicon != SPELLING:
    return read_dictionary(values.lexicon) if values.lexicon else None
  texts = [x.words for x in corpus if x.words]
  words = (
    {x for y in texts for x in y} if values.verbatim else spelling.vocabulary_of(texts)
  )
  if not (lexicon := spelling_lexicon(sorted(words))):
    raise InputError(f"{corpus.name}: its transcripts have no letters to spell with")
  return lexicon


def _train_boundaries(values: flags.FlagValues) -> Model:
  """Trains on top of --init, or of the English model."""
  shared = flags.FlagValues()
  common.define_corpus_flags(shared)
  own = flags.FlagValues()
  define_flags(own)
  allowed = *_OF_BOUNDARIES, *shared
  if stray := [x for x in own if values[x].present and x not in allowed]:
    raise InputError(f"--{stray[0]} does not apply to --method={_BOUNDARIES}")
  common.check_output(values.model)
  if not values.transcripts:
    values["transcripts"].value = ".TextGrid" if os.path.isdir(values.data) else None
  corpus = _transcribed(common.start(values))
  phones = labelled_phones(corpus)
  name = values.init or english.model_path()
  model = common.with_lexicon(values, common.load_model(values, name))
  with naming(name):
    boundaries.check(model)
  speech = common.speech_for(values, corpus, model)
  with naming(corpus.name):
    return boundaries.train_boundaries(model, speech, phones)


def run(values: flags.FlagValues) -> None:
  model = (_train_boundaries if values.method == _BOUNDARIES else _train)(values)
  storage.save_model(values.model, model)
  storage.Checkpoints(f"{values.model}.checkpoints").clear()
  logging.info("Wrote %s", values.model)
  if outcome := plan_of(model).outcome:
    logging.info("%s", outcome)


def _train(values: flags.FlagValues) -> Model:
  method_options = _method_options(values)
  hmm_options = ml.MlOptions(**options.given(values, ml.MlOptions))
  augmentation = Augmentation(**options.given(values, Augmentation))
  common.check_output(values.model)
  if values.vts and values.encoder:
    raise InputError("--vts compensates cepstra, so it cannot go with --encoder")
  corpus = _transcribed(common.start(values))
  dev = None
  if values.dev:
    dev = _transcribed(_dev(values, corpus))
  other = None
  if values.other_speech:
    if not values.calibrate:
      raise InputError("--other_speech is for confidences; drop --nocalibrate")
    other = read_corpus(
      values.other_speech, allow_commands=values.allow_commands, needs_words=False
    )
  init = common.load_model(values, values.init) if values.init else None
  lexicon = _lexicon(values, corpus)
  known = lexicon or (init.inventory.words if init else ())
  language = read_language_model(values.lm, known) if values.lm else None
  mismatch = None if init else common.mismatch(values, None)
  if init and not init.vts_by_default:
    mismatch = init.vts
  if lexicon:
    speller = vocabulary.speller_for(corpus, None, lexicon)
    spoken = corpus if values.verbatim else vocabulary.respelt(speller, corpus)
    ml.check_lexicon(lexicon, spoken, values.lexicon)
  if init:
    common.refuse_front_end_flags(values, values.init)
    front_end = init.front_end
  else:
    normalisation = "speaker" if lexicon and not mismatch else "none"
    words = spelling.vocabulary_of(x.words for x in corpus if x.words)
    is_large = len(words) > MOST_EXACT[False]
    front_end = common.front_end_for(values, corpus, normalisation, is_large)
    if mismatch:
      logging.warning("--vts without --init: the training data is taken to be clean")
      if isinstance(front_end, FrontEnd):
        cepstral_transform(front_end)
  size = init.input_dimension if init else front_end.dimension if front_end else None
  kind = init.feature_kind if init else None
  if values.htk_config and not front_end:
    kind = read_target(values.htk_config)
  load = functools.partial(
    load_speech, cache=values.cache, kind=kind, fill_silence=values.fill_silence
  )
  speech = load(corpus, front_end, dimension=size)
  size = speech[0].features.shape[1]
  held = dev and load(dev, front_end, dimension=size)
  unknown = other and load(other, front_end, dimension=size)
  folder = f"{values.model}.checkpoints"
  with naming(corpus.name), training_lattices.kept_in(values.cache):
    model = training.train(
      speech,
      values.method,
      method_options,
      dev=held or None,
      init=init,
      front_end=front_end,
      lexicon=lexicon,
      language=language,
      vts=mismatch or values.vts,
      hmm_options=hmm_options,
      checkpoint_folder=folder,
      augmentation=augmentation,
      keep_rescorers=values.keep_rescorers,
      verbatim=values.verbatim,
      calibrate=values.calibrate,
      other_speech=unknown or (),
      frame_seconds=values.frame_seconds,
    )
  return model.replace(feature_kind=kind)
