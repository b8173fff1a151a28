"""The flags and steps that the commands which read a corpus share."""

import os

from absl import flags, logging

from jaxsvm import frontend, noise
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.data.encoder import EncoderFrontEnd, encoder_front_end
from jaxsvm.data.speech import Recording, load_speech, usual_rate
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import slf
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.grammars import read_grammar
from jaxsvm.formats.htk_config import is_for_audio, read_htk_config
from jaxsvm.language.inventory import SPELLING, is_spelt
from jaxsvm.parallel import cluster
from jaxsvm.systems import storage, vocabulary
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.model import Model

# Recordings at higher rates are brought down to this, above which speech has little.
_HIGHEST_DEFAULT_RATE = 16_000
_CEPSTRAL_FLAGS = "htk_config", "front_end", "normalisation"
DATA = "A Kaldi data folder, a CSV, TSV or JSON manifest, or a folder of audio."
LEXICON = "More words and pronunciations, in the model's phones."
GRAMMAR = "JSGF, HParse's notation or an SLF network, for transcripts to follow."
MOVED_ENCODER = "The folder or name of the model's encoder, if it is not where it was."
_ENCODER = (
  "A Whisper encoder to use in place of MFCCs: a name on the Hugging Face hub, such as "
  "openai/whisper-base, or a folder."
)


def define_paths(values: flags.FlagValues, required: bool, **texts: str) -> None:
  """Defines a flag for each keyword, with its help."""
  for name, text in texts.items():
    flags.DEFINE_string(name, None, text, flag_values=values)
    if required:
      flags.register_validator(name, bool, f"--{name} is required. {text}", values)


def define_transcripts_flag(values: flags.FlagValues) -> None:
  """Defines the flag that says where the words and label files of `--data` are."""
  define_paths(
    values,
    False,
    transcripts="A file or folder of them, if --data has none. For a folder that can "
    "be read in two ways: .txt, .lab, .TextGrid, .srt, .vtt, subfolders or none.",
  )


def define_corpus_flags(values: flags.FlagValues) -> None:
  """The flags of `start`, besides `--data`."""
  define_paths(
    values, False, cache="A folder that keeps features and training lattices."
  )
  flags.DEFINE_bool("allow_commands", False, "Run the commands in a wav.scp.", values)
  flags.DEFINE_bool(
    "fill_silence", True, "Put background noise in place of digital silence.", values
  )
  flags.DEFINE_integer(
    "devices", 1, "Local devices to shard over; 0 for all.", 0, flag_values=values
  )
  flags.DEFINE_bool(
    "distributed", False, "Run as one of many Slurm, MPI or TPU tasks.", values
  )
  define_paths(values, False, coordinator="Or name process 0 yourself, as host:port.")
  flags.DEFINE_integer(
    "processes", None, "How many join --coordinator.", flag_values=values
  )
  flags.DEFINE_integer("process_id", None, "Which of them this is.", flag_values=values)


def define_front_end_flags(values: flags.FlagValues) -> None:
  define_paths(values, False, encoder=_ENCODER)
  flags.DEFINE_list(
    "encoder_layers",
    None,
    "Its layers to use: the one two thirds up by default; training on over 400 words "
    "adds the last.",
    values,
  )
  define_paths(values, False, htk_config="An HCopy configuration for the front end.")
  flags.DEFINE_enum(
    "front_end", None, ["htk", "etsi"], "Its style; htk by default.", values
  )
  flags.DEFINE_integer(
    "sample_rate",
    None,
    "The rate to resample to; by default the data's, up to 16000.",
    flag_values=values,
  )
  flags.DEFINE_enum(
    "normalisation",
    None,
    ["none", "utterance", "speaker"],
    "Whose mean to remove from the features; by default the speaker's with a lexicon.",
    values,
  )


def define_vts_flags(values: flags.FlagValues) -> None:
  flags.DEFINE_bool(
    "vts",
    None,
    "Compensate the HMMs to each utterance's noise and channel. A model "
    "remembers it, and new whole-word models have it.",
    values,
  )
  flags.DEFINE_float(
    "vts_gamma", None, "1 adds magnitudes (default), 2 powers.", flag_values=values
  )
  flags.DEFINE_float("vts_alpha", None, "The phase-sensitive term.", flag_values=values)


def mismatch(
  values: flags.FlagValues, stored: noise.Mismatch | None
) -> noise.Mismatch | None:
  """The mismatch function that the flags ask for, else the one that the model has."""
  tuned = values.vts_gamma is not None or values.vts_alpha is not None
  if values.vts is False or not (values.vts or stored):
    if tuned:
      raise InputError("--vts_gamma and --vts_alpha go with --vts")
    return None
  if not tuned:
    return stored or noise.MAGNITUDE
  default = 1.0 if values.vts_alpha is None else 2.0
  gamma = default if values.vts_gamma is None else values.vts_gamma
  return noise.Mismatch(gamma, values.vts_alpha or 0.0)


def read_model(path: str, encoder: str | None) -> Model:
  """Reads a model, whose encoder is to be found at `encoder` if that is given."""
  model = storage.load_model(path)
  if not encoder:
    return model
  if not isinstance(model.front_end, EncoderFrontEnd):
    raise InputError(f"--encoder: {path} was trained without one")
  return model.replace(front_end=model.front_end.found_at(encoder))


def load_model(values: flags.FlagValues, path: str) -> Model:
  """Reads a model, with the encoder and the noise compensation that the flags ask."""
  model = read_model(path, values.encoder)
  wanted = mismatch(values, model.vts)
  if wanted is model.vts and not values.vts:
    return model
  with naming(path):
    return vts.with_vts(model, wanted) if wanted else model.replace(vts=None)


def with_lexicon(values: flags.FlagValues, model: Model) -> Model:
  """The model with the words of any `--lexicon`."""
  if values.lexicon == SPELLING:  # Such a model spells new words unasked.
    if not is_spelt(model.inventory):
      name = values.model or "the English model"
      raise InputError(f"{name}: was not trained with --lexicon={SPELLING}")
  elif values.lexicon:
    lexicon = read_dictionary(values.lexicon)
    with naming(values.lexicon):
      return vocabulary.with_lexicon(model, lexicon)
  return model


def with_grammar(model: Model, path: str, pauses: bool = True) -> Model:
  """The model held to a grammar, with or without `pauses` around every word."""
  if model.rescorer:
    logging.warning("The second pass could leave the grammar, so it is not applied")
  network = read_grammar(path)
  with naming(path):
    model = vocabulary.with_words(model, {*network.labels} - slf.MARKERS - {slf.NULL})
    return model.with_word_network(network, exact=not pauses)


def start(values: flags.FlagValues, needs_words: bool = True) -> Corpus:
  """Sets up the processes and devices, and lists `--data`."""
  address = values.coordinator, values.processes, values.process_id
  if values.distributed or address != (None, None, None):
    cluster.connect(*address, gpus=values.devices)
    if not cluster.is_writer():
      logging.set_verbosity(logging.ERROR)
  cluster.use_devices(values.devices or None)
  return read_corpus(
    values.data,
    allow_commands=values.allow_commands,
    transcripts=values.transcripts,
    needs_words=needs_words,
  )


def refuse_front_end_flags(values: flags.FlagValues, model: str) -> None:
  """Refuses the flags that describe a front end, for a model that has its own."""
  names = *_CEPSTRAL_FLAGS, "sample_rate", "encoder_layers"
  if stray := [name for name in names if values[name].present]:
    raise InputError(f"--{stray[0]}: {model} has its own front end")


def front_end_for(
  values: flags.FlagValues,
  corpus: Corpus,
  normalisation: str = "none",
  large_vocabulary: bool = False,
) -> frontend.FrontEnd | EncoderFrontEnd | None:
  """The front end that the flags describe; None for feature files of unknown origin."""
  corpus_rate = usual_rate(corpus)
  rate = values.sample_rate or min(corpus_rate or 0, _HIGHEST_DEFAULT_RATE)
  if values.encoder:
    if stray := [x for x in _CEPSTRAL_FLAGS if values[x].value]:
      raise InputError(f"--{stray[0]} is for cepstra, and --encoder takes their place")
    if not corpus_rate:
      raise InputError(f"{corpus.name}: has no readable audio for --encoder")
    if not all(map(str.isdecimal, values.encoder_layers or ())):
      raise InputError("--encoder_layers takes whole numbers, such as 4,6")
    return encoder_front_end(
      values.encoder, values.encoder_layers, rate, large_vocabulary
    )
  if values.encoder_layers:
    raise InputError("--encoder_layers goes with --encoder")
  if values.htk_config:
    if values.front_end or values.normalisation:
      raise InputError("--htk_config sets the whole front end; drop the other flags")
    if not (corpus_rate or is_for_audio(values.htk_config, values.sample_rate)):
      return None
    return read_htk_config(values.htk_config, values.sample_rate or corpus_rate)
  if not rate:
    return None
  return frontend.FrontEnd(
    rate,
    style=values.front_end or "htk",
    normalisation=values.normalisation or normalisation,
  )


def speech_for(
  values: flags.FlagValues, corpus: Corpus, model: Model
) -> list[Recording]:
  """The features that a model takes. Those of format 1 never had silence filled."""
  fills = model.trained_in_format > 1 or values["fill_silence"].present
  return load_speech(
    corpus,
    model.front_end,
    dimension=model.input_dimension,
    cache=values.cache,
    kind=model.feature_kind,
    fill_silence=bool(fills and values.fill_silence),
  )


def check_output(path: str) -> None:
  """Fails now, and not after the work, if a file plainly cannot be written."""
  if os.path.isdir(path):
    raise InputError(f"{path}: is a folder, and a file name is needed")
  if os.path.exists(path) and not os.path.isfile(path):
    return
  folder = os.path.dirname(os.path.abspath(path))
  while not os.path.exists(folder):
    folder = os.path.dirname(folder)
  if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
    raise InputError(f"{path}: cannot write in {folder}")
