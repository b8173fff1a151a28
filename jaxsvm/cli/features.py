"""Writes each utterance's features as an HTK parameter file, OUTPUT/<id>.htk.

jaxsvm features --data=DATA --output=DIR [--htk_config=FILE]

Feature files are converted to the configuration's TARGETKIND. As in HCopy, digital
silence is left as it is, unless --fill_silence is given.
"""

import os

import numpy as np
from absl import flags

from jaxsvm.cli import common
from jaxsvm.data import export
from jaxsvm.data.speech import load_speech
from jaxsvm.formats import files
from jaxsvm.formats.htk_config import read_target
from jaxsvm.formats.htk_parameters import write_parameters
from jaxsvm.parallel import runner


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(values, True, data=common.DATA, output="The folder to write.")
  common.define_front_end_flags(values)
  common.define_transcripts_flag(values)
  common.define_corpus_flags(values)


def run(values: flags.FlagValues) -> None:
  corpus = common.start(values, needs_words=False)
  if values.htk_config and not any(x.has_audio for x in corpus):
    if runner.is_writer():
      export.write_converted(corpus, values.output, read_target(values.htk_config))
    return
  front_end = common.front_end_for(values, corpus)
  usual = front_end.frame_seconds if front_end else None
  kind = front_end.htk_kind if front_end else "USER"
  speech = load_speech(
    corpus,
    front_end,
    dimension=front_end.dimension if front_end else None,
    cache=values.cache,
    fill_silence=bool(values["fill_silence"].present and values.fill_silence),
  )

  def write(index: int) -> None:
    name, features, *_ = speech[index]
    path = os.path.join(values.output, files.file_name(name, ".htk"))
    period = getattr(features, "period", None) or usual
    write_parameters(path, np.asarray(features), period, kind)

  runner.map_host(write, [x.features for x in speech], "writing")
