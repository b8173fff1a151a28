"""Describes a model or a corpus.

  jaxsvm info --model=FILE [--plot=curves.png]
  jaxsvm info --data=DATA

Every file of a corpus is read, and those that are unreadable, empty or clipped are
listed. Given both, the corpus's words that the model lacks are listed too.
"""

from absl import flags

from jaxsvm.cli import common, summaries
from jaxsvm.data.corpus import read_corpus
from jaxsvm.errors import InputError, naming
from jaxsvm.report import plots
from jaxsvm.systems import storage


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(
    values,
    False,
    model="A model file.",
    data=common.DATA,
    plot="A picture of the model's training curves: .png, .pdf or .svg.",
  )
  common.define_transcripts_flag(values)
  flags.DEFINE_bool("allow_commands", False, "Run the commands in a wav.scp.", values)


def _print(rows: summaries.Rows) -> None:
  for name, text in rows:
    print(f"{name:<17} {text}")


def run(values: flags.FlagValues) -> None:
  if not (values.model or values.data):
    raise InputError("give --model=FILE or --data=DATA")
  if values.plot and not values.model:
    raise InputError("--plot draws training curves, so it needs --model")
  model = storage.load_model(values.model) if values.model else None
  if model:
    _print([("Model", values.model), *summaries.describe_model(model)])
    if values.plot:
      with naming(values.model):
        curves = plots.training_curves(model.curves)
      plots.save(curves, values.plot)
  if values.data:
    corpus = read_corpus(
      values.data, allow_commands=values.allow_commands, transcripts=values.transcripts
    )
    _print([("Corpus", corpus.name), *summaries.describe_corpus(corpus, model)])
