"""Writes each utterance's features as an HTK parameter file, OUTPUT/<id>.htk.

jaxsvm features --data=DATA --output=DIR
                [--htk_config=FILE | --encoder=NAME | --model=MODEL]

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
from jaxsvm.frontend import FeatureExtractor, as_cepstral
from jaxsvm.parallel import runner


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(values, True, data=common.DATA, output="The folder to write.")
  common.define_paths(values, False, model="A model whose front end is to be used.")
  common.define_front_end_flags(values)
  common.define_transcripts_flag(values)
  common.define_corpus_flags(values)


def run(values: flags.FlagValues) -> None:
  corpus = common.start(values, needs_words=False)
  if values.model:
    common.refuse_front_end_flags(values, values.model)
  if values.htk_config and not any(x.has_audio for x in corpus):
    if runner.is_writer():
      export.write_converted(corpus, values.output, read_target(values.htk_config))
    return
  front_end: FeatureExtractor | None
  if values.model:
    front_end = common.read_model(values.model, values.encoder).front_end
  else:
    front_end = common.front_end_for(values, corpus)
  usual = front_end.frame_seconds if front_end else None
  kind = cepstra.htk_kind if (cepstra := as_cepstral(front_end)) else "USER"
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
