"""Writes copies of a corpus: in another format, or mixed with noise."""

import functools
import os
import pathlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import tqdm
from absl import logging

from jaxsvm.data import mixing
from jaxsvm.data.corpus import (
  Corpus,
  Utterance,
  load_audio,
  load_features,
  write_kaldi_folder,
  write_manifest,
)
from jaxsvm.data.mixing import Condition
from jaxsvm.data.utterance import load_parameters
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, htk_parameters
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import some_lines, some_of
from jaxsvm.formats.words import as_id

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


def _as_kind(source: htk_parameters.Parameters, kind: str, name: StrPath) -> np.ndarray:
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
  try:
    return htk_parameters.convert_kind(source, htk_parameters.Target(kind))
  except InputError as error:
    raise InputError(f"{name}: the input {error}") from error


def write_features(
  path: StrPath, parameters: htk_parameters.Parameters, options: Options
) -> None:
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
  written = []

  def add(utterance: Utterance) -> pathlib.Path:
    path = pathlib.Path(folder, files.file_name(utterance.id, ending))
    written.append(Utterance(utterance.id, utterance.words, utterance.speaker, path))
    return path

  def load(utterance: Utterance) -> tuple[audio.Samples, int]:
    if rate := options.raw_rate:
      return audio.read_raw_audio(utterance.path, rate), rate
    return load_audio(utterance)

  if ending in audio.FORMATS:
    for utterance, recording in _loaded(corpus, load):
      write_recording(add(utterance), recording, options)
  elif ending in features.ENDINGS:
    for utterance, parameters in _loaded(corpus, load_parameters):
      write_features(add(utterance), parameters, options)
  else:
    known = ", ".join([*audio.FORMATS, *sorted(features.ENDINGS)])
    raise InputError(f"cannot write {ending} files; choose from {known}")
  write_manifest(os.path.join(folder, MANIFEST_NAME), written)


def write_converted(
  corpus: Corpus, folder: StrPath, target: htk_parameters.Target
) -> None:
  """Writes each utterance's stored features as an HTK file of the target's kind."""

  def load(utterance: Utterance) -> htk_parameters.Parameters:
    source = load_parameters(utterance)
    try:
      return source._replace(features=htk_parameters.convert_kind(source, target))
    except InputError as error:
      raise InputError(f"{utterance.path}: {error}") from error

  for utterance, (matrix, period, _) in _loaded(corpus, load):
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
  for utterance in corpus:
    try:
      content = load(utterance)
    except InputError as error:
      faults.append(f"{utterance.id}: {error}")
    else:
      yield utterance, content
  if faults and len(faults) == len(corpus):
    raise InputError(f"{corpus.name}: nothing could be converted; {faults[0]}")
  for line in some_lines([f"skipped {fault}" for fault in faults]):
    logging.warning("%s", line)


def _check(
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


def _copy(
  utterance: Utterance, condition: Condition, output: pathlib.Path, layout: str
) -> tuple[pathlib.Path, Utterance]:
  """The data folder that a noisy copy belongs to, and its entry there."""
  folder = output / condition.name if layout == "separate" else output
  name = utterance.id + f"-{as_id(condition.name)}" * (layout == "pooled")
  path = folder / "audio" / files.file_name(name, ".wav")
  return folder, Utterance(name, utterance.words, utterance.speaker, path)


def _mixtures(
  utterance: Utterance,
  conditions: Sequence[Condition],
  noise_at: Callable[[str, int], audio.Samples],
  seed: int,
  faults: list[str],
) -> Iterator[tuple[Condition, audio.Samples, int]]:
  """The mixtures that can be made, with their rate; `faults` explains each other."""
  try:
    speech, rate = load_audio(utterance)
  except InputError as error:
    faults.append(f"Left out {utterance.id}: {error}")
    return
  for condition in conditions:
    noise = noise_at(condition.noise, rate)
    try:
      yield (
        condition,
        mixing.mix(speech, noise, rate, condition, utterance.id, seed),
        rate,
      )
    except InputError as error:
      faults.append(f"Left out of {condition.name}: {error}")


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
  _check(noises, conditions, layout)
  recordings = {
    name: audio.read_audio(noises[name]) for name in {c.noise for c in conditions}
  }
  noise_at = functools.cache(lambda name, rate: audio.resample(*recordings[name], rate))
  inputs = {u.path.resolve() for u in corpus} | {pathlib.Path(corpus.name).resolve()}
  folders: dict[pathlib.Path, list[Utterance]] = {}
  faults: list[str] = []
  for utterance in tqdm.tqdm(corpus, "Mixing", disable=None, leave=False):
    own = conditions
    if layout == "spread":
      own = [conditions[mixing.generator(seed, utterance.id).integers(len(conditions))]]
    for condition, mixture, rate in _mixtures(utterance, own, noise_at, seed, faults):
      folder, copy = _copy(utterance, condition, output, layout)
      if {copy.path.resolve(), folder.resolve()} & inputs:
        raise InputError(f"{folder}: holds the clean speech; use another folder")
      audio.write_audio(copy.path, mixture, rate)
      folders.setdefault(folder, []).append(copy)
  for line in some_lines(faults):
    logging.warning("%s", line)
  if not folders:
    raise InputError(f"{corpus.name}: no utterance could be mixed")
  for folder, utterances in folders.items():
    write_kaldi_folder(folder, utterances, keep_ids=True)
  return folders
