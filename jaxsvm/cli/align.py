"""Finds the times of known words.

  jaxsvm align --data=DATA --model=MODEL --output=FILE [--lexicon=FILE] [--vts]

A word without a pronunciation gets a garbage model. An utterance whose transcript
does not fit is listed and left out.
"""

from absl import flags

from jaxsvm.cli import common
from jaxsvm.formats.transcripts import write_transcripts
from jaxsvm.parallel import cluster
from jaxsvm.systems import adaptation, recognition, vocabulary, written_text
from jaxsvm.systems.search import alignment


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(
    values,
    True,
    data=common.DATA,
    model="The model file.",
    output="A .ctm, .TextGrid or .mlf file.",
  )
  common.define_paths(values, False, lexicon=common.LEXICON)
  flags.DEFINE_bool(
    "verbatim", None, "Take punctuation as part of words; as the model does.", values
  )
  common.define_transcripts_flag(values)
  common.define_vts_flags(values)
  common.define_corpus_flags(values)


def run(values: flags.FlagValues) -> None:
  common.check_output(values.output)
  corpus = common.start(values)
  model = common.with_lexicon(values, common.load_model(values, values.model))
  speech = common.speech_for(values, corpus, model)
  model = written_text.with_verbatim(model, values.verbatim, speech)
  texts = {x.id: x.words or () for x in speech}
  speech = written_text.normalised(model, speech)
  model = vocabulary.for_transcripts(model, speech)
  with common.naming(corpus.name):
    speech = alignment.alignable(model.inventory, speech)
  aligned = alignment.align(model, adaptation.adapt(model, speech, transcribed=True))
  if cluster.is_writer():
    words = {
      recording.id: written_text.as_written(
        model, texts[recording.id], recognition.timed_words(model, segments)
      )
      for recording, segments in zip(speech, aligned)
    }
    write_transcripts(values.output, words)
