"""Transcribes recordings.

  jaxsvm decode --data=DATA --model=MODEL --output=FILE [--vts] [--lm=FILE]
                [--lexicon=FILE] [--lattices=DIR] [--grammar=FILE] [--reject=P]

Every utterance gets a line. One that cannot be read or decoded is listed, and its line
has no words. Nor has that of silence or steady noise. In a .ctm, .csv or .tsv file,
each word has the probability that it is right.
"""

from absl import flags, logging

from jaxsvm.cli import common
from jaxsvm.data import timelines
from jaxsvm.data.corpus import Corpus
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import files, slf, subtitles
from jaxsvm.formats.sentences import read_language_model
from jaxsvm.formats.text import some_lines
from jaxsvm.formats.transcripts import Tiers, is_for_textgrids, write_words
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.inventory import PAUSE
from jaxsvm.lattice.graph import Lattice
from jaxsvm.parallel import runner
from jaxsvm.systems import recognition, vocabulary
from jaxsvm.systems.confidence import rejection
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import lattice_rules

_SEARCH_FLAGS = {
  "language_scale": "The weight of the language model.",
  "word_penalty": "Added to the log-likelihood for each word.",
  "beam": "The width of lattices, in scaled log units.",
  "search_beam": "The width of a pruned search, in the same units.",
}
_ENDINGS_WITH_CONFIDENCES = (".ctm", ".csv", ".tsv")
_SPOTTING_THRESHOLD = 0.5


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(
    values,
    True,
    data=common.DATA,
    model="The model file.",
    output="The transcripts; an ending such as .ctm, .mlf or .srt picks the format.",
  )
  common.define_paths(
    values,
    False,
    lm="An ARPA model or a text of sentences, to replace the model's own LM.",
    lexicon=common.LEXICON,
    encoder=common.MOVED_ENCODER,
    grammar=common.GRAMMAR,
    lattices="A folder for an SLF lattice of each utterance.",
  )
  common.define_vts_flags(values)
  for name, text in _SEARCH_FLAGS.items():
    flags.DEFINE_float(
      name, None, f"{text} By default the model's.", flag_values=values
    )
  flags.DEFINE_integer(
    "max_active", None, "The phones that a pruned search keeps.", 1, flag_values=values
  )
  flags.DEFINE_bool(
    "exact", None, "Prune nothing; by default, for few words without triphones.", values
  )
  flags.DEFINE_bool(
    "pauses", True, "Allow pauses that --grammar does not have.", values
  )
  flags.DEFINE_bool("isolated", None, "One word an utterance, or any number.", values)
  flags.DEFINE_float(
    "reject",
    None,
    "Drop words of less confidence than this. 0 keeps even those in silence.",
    0,
    1,
    flag_values=values,
  )
  flags.DEFINE_bool(
    "spot", False, "Find the words amid other speech; --reject is then 0.5.", values
  )
  flags.DEFINE_bool(
    "confidences",
    None,
    "Give them in a .ctm, .csv or .tsv file. On, except for a model of format 1.",
    values,
  )
  flags.DEFINE_bool("rescore", True, "Apply the model's second pass, if any.", values)
  flags.DEFINE_enum(
    "rule", "map", lattice_rules.RULES, "How to pick the words from a lattice.", values
  )
  common.define_transcripts_flag(values)
  common.define_corpus_flags(values)


def _configured(values: flags.FlagValues) -> Model:
  model = common.load_model(values, values.model)
  if values.lm:  # New words would otherwise join the model's own LM.
    model = model.replace(language=None)
  model = common.with_lexicon(values, model)
  if not values.rescore:
    model = model.replace(rescorer=None)
  if values.grammar:
    if values.lm or values.isolated:
      raise InputError(
        "--grammar says which words may follow; drop --lm and --isolated"
      )
    model = common.with_grammar(model, values.grammar, values.pauses)
    if model.grammar.free_pauses and model.inventory.variants[PAUSE]:
      logging.warning(
        "%s: a pause is allowed around every word; --nopauses follows it exactly, as "
        "HVite does",
        values.grammar,
      )
  elif not values.pauses:
    raise InputError("--nopauses goes with --grammar")
  if values.lm:
    language = read_language_model(values.lm, model.inventory.words)
    with naming(values.lm):
      model = vocabulary.with_language(model, language)
  if model.dictionary and len(model.inventory.words) == 1 and not values.grammar:
    raise InputError(
      f"{values.model}: has no words of its own; give --grammar, --lm or --lexicon"
    )
  settings = *_SEARCH_FLAGS, "max_active", "exact", "isolated"
  names = [name for name in settings if values[name].present]
  model = model.with_search(**{name: values[name].value for name in names})
  if values.rule != "map":
    if model.rescorer:
      raise InputError(
        f"--rule={values.rule} replaces the second pass; add --norescore"
      )
    model = model.replace(
      rescorer=lattice_rules.ByRule(lattice_rules.Rule(values.rule))
    )
  if values.spot and values.isolated:
    raise InputError("--spot finds any number of words; drop --isolated")
  with naming(values.model):
    return rejection.spotter(model) if values.spot else model


def _what_is_written(values: flags.FlagValues, model: Model) -> tuple[bool, bool]:
  """Whether the output gets confidences, and whether it gets lattice posteriors.

  The first release gave only the second, in a CTM file, for words from the lattice.
  """
  ending = files.ending(values.output)
  is_asked = values.confidences or values.spot or values.reject
  if values.confidences is False:
    return False, False
  if model.trained_in_format == 1 and not is_asked:
    return False, ending == ".ctm" and (not model.rescorer or values.rule != "map")
  return ending in _ENDINGS_WITH_CONFIDENCES, False


def run(values: flags.FlagValues) -> None:
  common.check_output(values.output)
  corpus = common.start(values, needs_words=False)
  timelines.check_subtitles(values.output, corpus)
  model = _configured(values)
  speech = common.speech_for(values, corpus, model)
  model = model.for_frames_of(speech)
  reject = values.reject
  if values.spot and reject is None:
    reject = _SPOTTING_THRESHOLD
  confidences, posteriors = _what_is_written(values, model)
  results = recognition.recognise_each(
    model,
    speech,
    bool(values.lattices) or posteriors,
    confidences=confidences,
    reject=reject,
  )
  transcripts: dict[str, list[TimedWord]] = {x.id: [] for x in corpus}
  unfit = []
  for recording, decoded in zip(speech, results):
    if not runner.is_writer():
      continue
    if not decoded.segments:
      unfit.append(f"{recording.id}: no word fits its {len(recording.features)} frames")
    words = recognition.timed_words(model, decoded.segments)
    if posteriors and decoded.lattice is not None:
      words = _with_posteriors(model, decoded.lattice, values.rule)
    elif not confidences:
      words = [word._replace(confidence=None) for word in words]
    if files.ending(values.output) == ".mlf":
      words = recognition.on_frame_grid(model, words)
    transcripts[recording.id] = words
    if values.lattices and decoded.lattice is not None:
      slf.save_lattice(values.lattices, recording.id, decoded.lattice)
  for line in some_lines(unfit):
    logging.warning("%s", line)
  if runner.is_writer():
    _write(values.output, corpus, {k: Tiers(x) for k, x in transcripts.items()})


def _with_posteriors(model: Model, lattice: Lattice, rule: str) -> list[TimedWord]:
  def at(seconds: float) -> float:  # A lattice's times count whole frames.
    return model.seconds_at(seconds / model.frame_seconds)

  words = lattice_rules.transcribe(lattice, lattice_rules.Rule(rule))
  return [x._replace(start=at(x.start), end=at(x.end)) for x in words]


def _write(path: str, corpus: Corpus, timed: dict[str, Tiers]) -> None:
  if is_for_textgrids(path):
    write_words(path, timelines.with_lengths(corpus, timed))
  elif files.ending(path) in subtitles.ENDINGS:
    timelines.write_subtitles(path, corpus, timed, as_written=False)
  else:
    write_words(path, timed)
