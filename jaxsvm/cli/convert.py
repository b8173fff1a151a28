"""Changes the format of a corpus, a model, or a file of any other kind.

  jaxsvm convert --input=words.mlf --output=words.ctm
  jaxsvm convert --input=hmmdefs --dictionary=dict --output=my.model
  jaxsvm convert --input=my.model --output=htk/

The output's ending names the format. The two names tell what kind of thing is being
converted; where they do not, --kind does.
"""

import os
import re
from collections.abc import Collection
from typing import Any

from absl import flags

from jaxsvm.data import corpus, export, references
from jaxsvm.data.utterance import load_parameters
from jaxsvm.errors import InputError
from jaxsvm.formats import arpa, audio, dictionary, features, files, slf, transcripts
from jaxsvm.formats.htk_lexicon import EXPANSIONS
from jaxsvm.formats.sentences import read_language_model

_TABLES = (".csv", ".tsv")
_TRANSCRIPTS = ("", ".txt", ".trn", ".ctm", ".mlf", ".textgrid", *_TABLES)
_KIND_OF_OUTPUT: dict[str, Collection[str]] = {
  "lattice": (".slf", ".lat"),
  "ngram": (".arpa", ".lm"),
  "audio": audio.ENDINGS,
  "features": {*features.ENDINGS, ".ark"},
}
_DICTIONARY = re.compile(r"^lexicon|^dict$|.\.(dic|dict|lex)(\.gz)?$", re.IGNORECASE)
_HTK_MODEL = re.compile(rb'(\xef\xbb\xbf)?\s*(~[a-z][\s"<]|<BEGINHMM>)', re.IGNORECASE)
_OUR_MODEL = re.compile(rb"PK.{28}header\.json", re.DOTALL)
_SNIFFED_BYTES = 64
_HTK_PATHS = {
  "tied_list": "An HTK model's list of logical names.",
  "dictionary": "Its dictionary; without one, each HMM is a word.",
  "htk_config": "Its HCopy configuration; without one, it takes feature files.",
}


def _options(values: flags.FlagValues) -> export.Options:
  return export.Options(values.rate, values.htk_kind, values.period, values.raw_rate)


def _read_corpus(values: flags.FlagValues) -> corpus.Corpus:
  return corpus.read_corpus(
    values.input, allow_commands=values.allow_commands, transcripts=values.transcripts
  )


def _convert_audio(values: flags.FlagValues) -> None:
  if values.raw_rate:
    recording = audio.read_raw_audio(values.input, values.raw_rate), values.raw_rate
  else:
    recording = audio.read_audio(values.input, channel=values.channel)
  export.write_recording(values.output, recording, _options(values))


def _convert_features(values: flags.FlagValues) -> None:
  source = _read_corpus(values)
  if source.utterances[0].has_audio:
    raise InputError(f"{values.input}: is audio; jaxsvm features computes features")
  if files.ending(values.output) == ".ark":
    export.write_archive(source, values.output)
  elif len(source) > 1:
    raise InputError(
      f"{values.input}: holds {len(source)} utterances; write an .ark file, or a "
      f"folder with --each={files.ending(values.output)}"
    )
  else:
    parameters = load_parameters(source.utterances[0])
    export.write_features(values.output, parameters, _options(values))


def _convert_dictionary(values: flags.FlagValues) -> None:
  dictionary.write_dictionary(values.output, dictionary.read_dictionary(values.input))


def _convert_corpus(values: flags.FlagValues) -> None:
  source = _read_corpus(values)
  if values.each:
    ending = "." + values.each.lower().lstrip(".")
    export.write_each(source, values.output, ending, _options(values))
  elif values.rate or values.raw_rate:
    raise InputError("--rate rewrites audio, so it needs a format such as --each=.wav")
  elif files.ending(values.output) in _TABLES:
    corpus.write_manifest(values.output, source)
  else:
    corpus.write_kaldi_folder(values.output, source, keep_ids=values.keep_ids)


def _convert_transcripts(values: flags.FlagValues) -> None:
  utterances = references.read_references(values.input).transcripts
  transcripts.write_transcripts(values.output, utterances)


def _convert_lattice(values: flags.FlagValues) -> None:
  network = slf.read_network(values.input)
  lattice = slf.as_lattice(network, values.input)
  slf.write_lattice(values.output, lattice, network.utterance)


def _convert_ngram(values: flags.FlagValues) -> None:
  arpa.write_arpa(values.output, read_language_model(values.input))


def _import_model(values: flags.FlagValues) -> None:
  from jaxsvm.systems import htk, storage

  model = htk.import_model(
    values.input,
    macros=values.macros,
    tied_list=values.tied_list,
    dictionary=values.dictionary,
    config=values.htk_config,
    sample_rate=values.rate,
    expansion=values.expansion,
  )
  if values.isolated is not None:
    model = model.with_search(isolated=values.isolated)
  storage.save_model(values.output, model)


def _export_model(values: flags.FlagValues) -> None:
  from jaxsvm.systems import htk, storage

  if os.path.isfile(values.output):
    raise InputError(f"{values.output}: is a file, and HTK's files need a folder")
  htk.export_model(values.output, storage.load_model(values.input))


KINDS = {
  "model": _export_model,
  "htk_model": _import_model,
  "lattice": _convert_lattice,
  "ngram": _convert_ngram,
  "audio": _convert_audio,
  "features": _convert_features,
  "dictionary": _convert_dictionary,
  "corpus": _convert_corpus,
  "transcripts": _convert_transcripts,
}


def _kind_of(source: str, output: str) -> str:
  """Tells what is being converted from the input's first bytes and the two names."""
  start, ending = files.read_start(source, _SNIFFED_BYTES), files.ending(output)
  if _OUR_MODEL.match(start):
    return "model"
  is_named = "hmmdefs" in os.path.basename(source) or files.ending(source) == ".mmf"
  if is_named or _HTK_MODEL.match(start) or os.path.isfile(f"{source}/hmmdefs"):
    return "htk_model"
  for kind, endings in _KIND_OF_OUTPUT.items():
    if ending in endings:
      return kind
  if any(_DICTIONARY.search(os.path.basename(path)) for path in (source, output)):
    return "dictionary"
  is_bare = not (ending or os.path.exists(output))
  is_list = ending in _TABLES or files.is_folder(output) or is_bare
  if is_list and os.path.basename(output) != "text" and references.is_corpus(source):
    return "corpus"
  if ending in _TRANSCRIPTS:
    return "transcripts"
  if not os.path.exists(source):
    raise InputError(f"{source}: no such file or folder")
  if ending in (".model", ".mmf"):
    raise InputError(
      f"{source}: is neither a jaxsvm model nor, by its name or first bytes, an HTK "
      "one; if it is HTK's, give --kind=htk_model"
    )
  raise InputError(f"{output}: an unknown ending; give --kind={'|'.join(KINDS)}")


def define_flags(values: flags.FlagValues) -> None:
  here: dict[str, Any] = {"flag_values": values}
  flags.DEFINE_string(
    "input", None, "The file or folder to read.", required=True, **here
  )
  flags.DEFINE_string("output", None, "The one to write.", required=True, **here)
  flags.DEFINE_enum("kind", None, list(KINDS), "What the input holds.", **here)
  flags.DEFINE_string(
    "each", None, "Write a corpus as files with this ending, and a manifest.", **here
  )
  flags.DEFINE_integer(
    "rate", None, "Hertz to resample to, or of an HTK model's audio.", 1, **here
  )
  flags.DEFINE_integer("raw_rate", None, "Hertz of headerless 16-bit input.", 1, **here)
  flags.DEFINE_integer(
    "channel", None, "Keep one channel of a file, from 0.", 0, **here
  )
  flags.DEFINE_string("htk_kind", None, "HTK output's kind, as in MFCC_0_C_K.", **here)
  flags.DEFINE_float(
    "period", None, "HTK output's seconds per frame.", 1e-7, 100, **here
  )
  flags.DEFINE_string("transcripts", None, "A corpus's, if they are apart.", **here)
  flags.DEFINE_bool("keep_ids", False, "Keep ids that Kaldi cannot sort.", **here)
  flags.DEFINE_bool("allow_commands", False, "Run the commands in wav.scp.", **here)
  for name, text in _HTK_PATHS.items():
    flags.DEFINE_string(name, None, text, **here)
  flags.DEFINE_multi_string(
    "macros", [], "Other definition files to read first.", **here
  )
  flags.DEFINE_enum(
    "expansion", None, EXPANSIONS, "Contexts; by default the least needed.", **here
  )
  flags.DEFINE_bool("isolated", None, "The HTK model says one word at a time.", **here)


def run(values: flags.FlagValues) -> None:
  name = values.kind or ("corpus" if values.each or values.transcripts else None)
  name = name or _kind_of(values.input, values.output)
  if values.channel is not None and name != "audio":
    raise InputError("--channel applies to a single audio file")
  stray = [
    x for x in (*_HTK_PATHS, "macros", "expansion", "isolated") if values[x].present
  ]
  if stray and name != "htk_model":
    raise InputError(f"--{stray[0]} applies to an HTK model as --input")
  KINDS[name](values)
