"""Writes a corpus's own audio or features in another format."""

import os
import pathlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from absl import logging

from jaxsvm.data.corpus import (
  Corpus,
  Utterance,
  load_audio,
  load_features,
  write_manifest,
)
from jaxsvm.data.utterance import load_parameters
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, htk_kinds, htk_parameters, kaldi
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import some_lines

_Content = TypeVar("_Content")

MANIFEST_NAME = "manifest.tsv"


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
  base = htk_kinds.parts(kind)[0]
  fits = source.features.shape[1] % htk_kinds.orders(kind) == 0 or "_N" in kind.upper()
  if kind.upper() == "USER" or (source.kind == "USER" and fits):
    return source.features
  if source.kind == "USER":  # They can only be the statics.
    statics = "_".join([base, *htk_kinds.parts(kind)[1] & set("0E")])
    source = source._replace(kind=statics)
  try:
    return htk_kinds.converted(source, htk_kinds.Target(kind))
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


def write_converted(corpus: Corpus, folder: StrPath, target: htk_kinds.Target) -> None:
  """Writes each utterance's stored features as an HTK file of the target's kind."""

  def load(utterance: Utterance) -> htk_parameters.Parameters:
    source = load_parameters(utterance)
    try:
      return source._replace(features=htk_kinds.converted(source, target))
    except InputError as error:
      raise InputError(f"{utterance.path}: {error}") from error

  for utterance, (matrix, period, _) in _loaded(corpus, load):
    path = pathlib.Path(folder, files.file_name(utterance.id, ".htk"))
    htk_parameters.write_parameters(path, matrix, period, target.kind)


def write_archive(corpus: Corpus, path: StrPath) -> None:
  """Writes all features to a Kaldi archive, and an scp file of the same stem."""
  matrices = ((u.id, matrix) for u, matrix in _loaded(corpus, load_features))
  kaldi.write_archive(path, matrices, pathlib.Path(path).with_suffix(".scp"))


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
