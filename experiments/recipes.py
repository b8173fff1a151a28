"""Trains and tests systems through the command line, and keeps each finished command.

A `System` is some flags, and a `Split` is some speech. The experiments only list those,
so tables that have a system in common train it once.
"""

import dataclasses
import pathlib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments import common
from experiments.commands import Cost, jaxsvm
from jaxsvm.data import export, mixing, splits
from jaxsvm.data.corpus import Corpus, Utterance, read_corpus, write_kaldi_folder
from jaxsvm.formats.transcripts import read_words
from jaxsvm.systems import storage, tuning

FOLDS = 3
# Each test string comes in this many conditions of a set of noises, drawn at random.
_ROUNDS = 3
_LANGUAGE_MODELS = {"an4": "an4.lm", "books": "5k.arpa.gz"}


class System(NamedTuple):
  """What `jaxsvm train` and `jaxsvm decode` are told, besides their files.

  Attributes:
    training: The flags of `train`.
    start: The system whose model is `--init`.
    noisy: Whether it trains on a noisy copy of the training speech.
    decoding: The flags of `decode`.
  """

  training: str
  start: "System | None" = None
  noisy: bool = False
  decoding: str = ""

  def then(self, training: str, noisy: bool = False) -> "System":
    return System(training, self, noisy)

  def decoded(self, decoding: str) -> "System":
    return self._replace(decoding=decoding)


ML = System("--method=ml")
# The papers' triphones do not adapt to speakers.
UNADAPTED = System("--method=ml --nospeaker_adaptive")
ENCODER = System("--method=ml --encoder=openai/whisper-base")


class Split(NamedTuple):
  """The speech to train on and to test on.

  Attributes:
    task: Such as "an4".
    fold: That of a cross-validation over all the task's speakers. By default, the
      task's own training and test speakers.
    noises: The set of noises, "A", "B" or "C", to add to the test speech.
  """

  task: str
  fold: int | None = None
  noises: str = ""


def folds(task: str) -> list[Split]:
  return [Split(task, number) for number in range(FOLDS)]


class Result(NamedTuple):
  """Test utterances, and a system's errors in each."""

  utterances: list[Utterance]
  errors: np.ndarray


def pooled(results: Sequence[Result]) -> Result:
  utterances = [x for result in results for x in result.utterances]
  return Result(utterances, np.hstack([x.errors for x in results]))


class Runner:
  """Runs commands, unless this library and this module have run them already."""

  def __init__(self, space: common.Workspace) -> None:
    self._space = dataclasses.replace(space, module=__name__)

  def result(self, system: System, parts: Iterable[Split]) -> Result:
    """The errors of a system in some splits together."""
    results = []
    for split in parts:
      utterances: Any = list(read_corpus(self._data(split, "test")))
      heard = read_words(self.decode(system, split)[0])
      errors = tuning.word_errors(utterances, (heard[x.id] for x in utterances))
      results.append(Result(utterances, errors))
    return pooled(results)

  def train(self, system: System, split: Split) -> tuple[pathlib.Path, Cost]:
    """Returns the model file, and what its last `train` command cost."""
    split, folder = split._replace(noises=""), self._space.tasks / split.task
    data = self._data(split, "noisy" if system.noisy else "train")
    arguments = [*system.training.split(), f"--data={data}"]
    if system.start:
      arguments.append(f"--init={self.train(system.start, split)[0]}")
    elif language := _LANGUAGE_MODELS.get(split.task):
      arguments += [f"--lexicon={folder}/{split.task}.dic", f"--lm={folder}/{language}"]
    if split.task == "books":  # Its LM covers the dev words, and not the training ones.
      arguments += [f"--dev={folder}/dev", f"--cache={self._folder / 'cache'}"]
    return self._run("train", arguments, "model", _name(split, system.training))

  def decode(self, system: System, split: Split) -> tuple[pathlib.Path, Cost]:
    """Returns the file of transcripts, and what `decode` cost."""
    paths = (
      f"--model={self.train(system, split)[0]}",
      f"--data={self._data(split, 'test')}",
    )
    name = _name(split, f"{system.training} {system.decoding}")
    return self._run("decode", [*system.decoding.split(), *paths], "output", name)

  @property
  def _folder(self) -> pathlib.Path:
    return self._space.work / "recipes" / self._space.key

  def _run(
    self, command: str, arguments: list[str], flag: str, name: str
  ) -> tuple[pathlib.Path, Cost]:
    name = f"{name}-{storage.fingerprint(command, *arguments)[:8]}"
    path = self._folder / f"{name}.{'model' if flag == 'model' else 'txt'}"
    cost = self._space.stage(
      name, lambda: tuple(jaxsvm(command, *arguments, f"--{flag}={path}"))
    )
    return path, Cost(*cost)

  def _data(self, split: Split, part: str) -> pathlib.Path:
    """The Kaldi folder of a split's "train", "noisy" or "test" speech."""
    folder = self._folder / _name(split, part)

    def write() -> str:
      utterances = self._speakers(split)[part == "test"]
      if part == "noisy":
        utterances = self._mixed("training", utterances, mixing.TRAINING_CONDITIONS)
      elif split.noises:
        names = [f"{split.noises}-{number}" for number in range(_ROUNDS)]
        conditions = mixing.TEST_SETS[split.noises]
        utterances = [x for y in names for x in self._mixed(y, utterances, conditions)]
      write_kaldi_folder(folder, utterances, keep_ids=True)
      return folder.name

    return self._folder / self._space.stage(folder.name, write)

  def _speakers(self, split: Split) -> tuple[list[Utterance], list[Utterance]]:
    train, dev, test = (
      list(self._space.corpus(split.task, x)) for x in ("train", "dev", "test")
    )
    if split.fold is None:
      return train, test
    everyone: Any = train + dev + test  # Utterances have all that `folds` reads.
    parts: Any = splits.folds(everyone, FOLDS)
    return parts[split.fold]

  def _mixed(
    self, name: str, utterances: list[Utterance], conditions: Sequence[mixing.Condition]
  ) -> list[Utterance]:
    """Each utterance in one of the conditions, with `name` after its id."""
    noises = mixing.find_noises([self._space.tasks / "noise"])
    corpus, seed = Corpus(name, tuple(utterances)), sum(name.encode())
    folder = self._folder / f"audio-{storage.fingerprint(name, repr(utterances))[:8]}"
    (mixed,) = export.mix_corpus(
      corpus, noises, conditions, folder, "spread", seed
    ).values()
    return [dataclasses.replace(x, id=f"{x.id}@{name}") for x in mixed]


def _name(split: Split, text: str) -> str:
  words = [split.task, "" if split.fold is None else f"fold{split.fold}", split.noises]
  return "-".join(filter(None, [*words, *re.findall(r"\w+", text)[:4]]))
