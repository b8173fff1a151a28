"""Writes noisy copies of a corpus as Kaldi data folders."""

import functools
import pathlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import tqdm
from absl import logging

from jaxsvm.data import mixing
from jaxsvm.data.corpus import Corpus, Utterance, load_audio, write_kaldi_folder
from jaxsvm.data.mixing import Condition
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, files
from jaxsvm.formats.text import some_lines, some_of
from jaxsvm.formats.words import as_id

__all__ = ["LAYOUTS", "mix_corpus"]

LAYOUTS = ("separate", "pooled", "spread")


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
