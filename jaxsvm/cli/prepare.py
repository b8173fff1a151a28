"""Lays out a benchmark task as Kaldi data folders: OUTPUT/train, dev and test.

jaxsvm prepare --task=digits --source=free-spoken-digit-dataset --output=digits
jaxsvm prepare --task=noise --download --output=noise
"""

from absl import flags

from jaxsvm.data.benchmarks import download, tasks
from jaxsvm.errors import InputError


def define_flags(values: flags.FlagValues) -> None:
  flags.DEFINE_enum(
    "task",
    None,
    [*tasks.CORPUS_OF_TASK, "noise"],
    "A task, or the noises of the test sets.",
    values,
    required=True,
  )
  flags.DEFINE_string("output", None, "The folder to write.", values, required=True)
  flags.DEFINE_string("source", None, "A local copy of the corpus.", values)
  flags.DEFINE_bool("download", False, "Fetch the corpus from its origin.", values)
  flags.DEFINE_string("cache", None, "For downloads; ~/.cache/jaxsvm/corpora.", values)
  flags.DEFINE_integer(
    "rounds", 1, "Uses of each clip in strings and digits.", 1, flag_values=values
  )
  flags.DEFINE_integer("seed", 0, "For shuffling.", flag_values=values)


def run(values: flags.FlagValues) -> None:
  if bool(values.source) == values.download:
    raise InputError("give either --source=FOLDER or --download")
  corpus = tasks.CORPUS_OF_TASK.get(values.task, values.task)
  if values.download and corpus not in download.ORIGINS:
    raise InputError(f"{corpus} cannot be fetched; give a copy of it as --source")
  source = values.source or download.fetch(corpus, values.cache)
  if values.task == "noise":
    print(f"{values.output}: {', '.join(tasks.prepare_noises(source, values.output))}")
    return
  splits = tasks.prepare(values.task, source, values.output, values.rounds, values.seed)
  for split, clips in splits.items():
    words = sum(len(clip.words or ()) for clip in clips)
    speakers = len({clip.speaker for clip in clips})
    print(f"{split}: {len(clips)} utterances, {words} words, {speakers} speakers")
