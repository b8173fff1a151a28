"""Writes copies of a corpus: in another format, or mixed with noise."""

import functools
import os
import pathlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from absl import logging

from jaxsvm.data import mixing
from jaxsvm.data.corpus import Corpus, write_kaldi_folder, write_manifest
from jaxsvm.data.mixing import Condition
from jaxsvm.data.utterance import Utterance, load_audio, load_features, load_parameters
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import audio, features, files, htk_parameters
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import Parameters, Target
from jaxsvm.formats.text import some_lines, some_of
from jaxsvm.formats.words import as_id
from jaxsvm.parallel import progress

_Content = TypeVar("_Content")

MANIFEST_NAME = "manifest.tsv"
__all__ = ["LAYOUTS", "mix_corpus"]

LAYOUTS = ("separate", "pooled", "spread")


class Options(NamedTuple):
  """What to write, where the format asks. None keeps what the source says."""

  rate: int | None = None
  htk_kind: str | None = None
  period: float | None = None
  raw_rate: int | None = None  # Of input with no header.


def write_recording(
  path: StrPath, recording: tuple[audio.Samples, int], options: Options
) -> None:
  """Writes samples and their rate, resampled if the options name another."""
  samples, rate = recording
  new_rate = options.rate or rate
  audio.write_audio(path, audio.resample(samples, rate, new_rate), new_rate)


def _as_kind(source: Parameters, kind: str, name: StrPath) -> np.ndarray:
  """Converts as HTK would. Features of no stated kind take the name, if it fits."""
  base = htk_parameters.kind_parts(kind)[0]
  fits = (
    source.features.shape[1] % htk_parameters.kind_blocks(kind) == 0
    or "_N" in kind.upper()
  )
  if kind.upper() == "USER" or (source.kind == "USER" and fits):
    return source.features
  if source.kind == "USER":  # They can only be the statics.
    statics = "_".join([base, *htk_parameters.kind_parts(kind)[1] & set("0E")])
    source = source._replace(kind=statics)
  with naming(f"{name}: the input"):
    return htk_parameters.convert_kind(source, Target(kind))


def write_features(path: StrPath, parameters: Parameters, options: Options) -> None:
  """Writes a NumPy file if the name ends in `.npy`, else an HTK parameter file."""
  matrix, period, kind = parameters
  if options.htk_kind:
    matrix = _as_kind(parameters, options.htk_kind, path)
  if files.ending(path) == ".npy":
    with files.atomic_write(path) as stream:
      np.save(stream, matrix)
  else:
    period, kind = options.period or period, options.htk_kind or kind
    htk_parameters.write_parameters(path, matrix, period, kind)


def write_each(corpus: Corpus, folder: StrPath, ending: str, options: Options) -> None:
  """Writes a file for each utterance, and a manifest of them. Segments are cut out."""
  if ending not in audio.FORMATS and ending not in features.ENDINGS:
    known = ", ".join([*audio.FORMATS, *sorted(features.ENDINGS)])
    raise InputError(f"cannot write {ending} files; choose from {known}")

  def load(utterance: Utterance) -> Any:
    if ending in features.ENDINGS:
      return load_parameters(utterance)
    if rate := options.raw_rate:
      return audio.read_raw_audio(utterance.path, rate), rate
    return load_audio(utterance)

  write = write_features if ending in features.ENDINGS else write_recording
  written = []
  for utterance, content in _loaded(corpus, load):
    path = pathlib.Path(folder, files.file_name(utterance.id, ending))
    write(path, content, options)
    written.append(Utterance(utterance.id, utterance.words, utterance.speaker, path))
  write_manifest(os.path.join(folder, MANIFEST_NAME), written)


def write_converted(corpus: Corpus, folder: StrPath, target: Target) -> None:
  """Writes each utterance's stored features as an HTK file of the target's kind."""

  def load(utterance: Utterance) -> tuple[np.ndarray, float | None]:
    source = load_parameters(utterance)
    with naming(utterance.path):
      return htk_parameters.convert_kind(source, target), source.period

  for utterance, (matrix, period) in _loaded(corpus, load):
    path = pathlib.Path(folder, files.file_name(utterance.id, ".htk"))
    htk_parameters.write_parameters(path, matrix, period, target.kind)


def write_archive(corpus: Corpus, path: StrPath) -> None:
  """Writes all features to a Kaldi archive, and an scp file of the same stem."""
  matrices = ((u.id, matrix) for u, matrix in _loaded(corpus, load_features))
  features.write_archive(path, matrices, pathlib.Path(path).with_suffix(".scp"))


def _loaded(
  corpus: Corpus, load: Callable[[Utterance], _Content]
) -> Iterator[tuple[Utterance, _Content]]:
  """Yields the utterances that load and lists the rest; fails only if all do."""
  faults = []
  for utterance in progress.shown(corpus, "writing"):
    try:
      content = load(utterance)
    except InputError as error:
      faults.append(f"{utterance.id}: {error}")
    else:
      yield utterance, content
  if faults and len(faults) == len(corpus):
    raise InputError(f"{corpus.name}: nothing could be converted; {faults[0]}")
  for line in some_lines([f"Left out {fault}" for fault in faults]):
    logging.warning("%s", line)


def _check_conditions(
  noises: Mapping[str, pathlib.Path], conditions: Sequence[Condition], layout: str
) -> None:
  if layout not in LAYOUTS:
    raise InputError(f"no layout {layout!r}; choose from {', '.join(LAYOUTS)}")
  if not conditions:
    raise InputError("no noise and SNR to mix")
  if missing := sorted({condition.noise for condition in conditions} - set(noises)):
    raise InputError(f"no recording of {some_of(missing)} among {some_of([*noises])}")
  for condition in conditions:
    mixing.check_condition(condition)
    if any(other.name == condition.name and other != condition for other in conditions):
      raise InputError(f"two conditions are called {condition.name}; mix them apart")


def mix_corpus(
  corpus: Corpus,
  noises: Mapping[str, pathlib.Path],
  conditions: Sequence[Condition],
  output: pathlib.Path,
  layout: str = "separate",
  seed: int = 0,
) -> dict[pathlib.Path, list[Utterance]]:
  """Mixes and writes every utterance; one that fails is logged and left out.

  Args:
    corpus: The clean speech. Each utterance keeps its sample rate.
    noises: The recordings, by the names that the conditions use.
    conditions: What to mix.
    output: The folder to write.
    layout: "separate" gives each condition a subfolder. "pooled" puts them all in one,
      with the condition in the id. "spread" gives each utterance one of the conditions.
    seed: Gives other excerpts.

  Returns:
    The utterances of each data folder written.
  """
  conditions = list(dict.fromkeys(conditions))
  _check_conditions(noises, conditions, layout)
  recordings = {
    name: audio.read_audio(noises[name]) for name in {c.noise for c in conditions}
  }
  noise_at = functools.cache(lambda name, rate: audio.resample(*recordings[name], rate))
  inputs = {u.path.resolve() for u in corpus} | {pathlib.Path(corpus.name).resolve()}
  folders: dict[pathlib.Path, list[Utterance]] = {}
  faults: list[str] = []
  for utterance, (speech, rate) in _loaded(corpus, load_audio):
    own = conditions
    if layout == "spread":
      own = [conditions[mixing.generator(seed, utterance.id).integers(len(conditions))]]
    for condition in own:
      noise = noise_at(condition.noise, rate)
      try:
        mixture = mixing.mix(speech, noise, rate, condition, utterance.id, seed)
      except InputError as error:
        faults.append(f"Left out of {condition.name}: {error}")
        continue
      folder = output / condition.name if layout == "separate" else output
      name = utterance.id + f"-{as_id(condition.name)}" * (layout == "pooled")
      path = folder / "audio" / files.file_name(name, ".wav")
      if {path.resolve(), folder.resolve()} & inputs:
        raise InputError(f"{folder}: holds the clean speech; use another folder")
      audio.write_audio(path, mixture, rate)
      copy = Utterance(name, utterance.words, utterance.speaker, path)
      folders.setdefault(folder, []).append(copy)
  for line in some_lines(faults):
    logging.warning("%s", line)
  if not folders:
    raise InputError(f"{corpus.name}: no utterance could be mixed")
  for folder, utterances in folders.items():
    write_kaldi_folder(folder, utterances, keep_ids=True)
  return folders
