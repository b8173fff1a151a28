"""The commands with default flags, on speakers, noises and microphones that are new.

  python -m experiments.unseen --tasks=tasks --work=work [--splits=0,1,2,test]
      [--only=words,noise,microphone,an4,hour,plain,adapted]
      [--methods=svm,structured] [--phone_methods=sme_fc,mmi]

Splits 0 to 2 are folds of the training and dev speakers, and defaults are chosen on
them alone. Each also leaves out one of the three training noises.
"""

import dataclasses
import functools
import pathlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import flags

from experiments import common
from experiments.benchmarks import timing
from jaxsvm.data import export, mixing, splits
from jaxsvm.data.corpus import Corpus, Utterance, write_kaldi_folder
from jaxsvm.data.mixing import Condition
from jaxsvm.systems import tuning

FOLDS = ("0", "1", "2")
SPLITS = (*FOLDS, "test")
BOOKS = {
  "hour": "One hour, its own bigram, no `--dev`",
  "plain": "Four hours, `5k`, no speaker adaptation",
  "adapted": "Four hours, `5k`",
}
CHECKS = ("words", "noise", "microphone", "an4", *BOOKS)
_AS_PRINTED = "--copies=0 --noadaptive_training --noroot"
# The flags of each system that is trained in noise.
SYSTEMS = {
  "ml": "--method=ml",
  "svm": "--method=svm",
  "structured": "--method=structured",
  "svm-on-clean-hmms": "--method=svm --noadaptive_training",
  "structured-on-clean-hmms": "--method=structured --noadaptive_training",
  "svm-as-printed": f"--method=svm {_AS_PRINTED} --scores=means --nopooled "
  "--dimensions=1500 --context_frames=0",
  "structured-as-printed": f"--method=structured {_AS_PRINTED} --scores=none "
  "--noresegment --kernel=polynomial",
  "mce": "--method=mce",
  "sme_fc": "--method=sme_fc",
}
METHODS = ("ml", "svm", "structured")
PHONE_METHODS = ("sme_fc",)
# An hour of `books` is one utterance in this many.
_HOURS = 4
# Each test utterance comes in this many conditions of each set, drawn at random.
_ROUNDS = 3
_TRAINING_NOISES = tuple(dict.fromkeys(x.noise for x in mixing.TRAINING_CONDITIONS))
_DIGITS = frozenset(
  ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
)
QUICK_FLAGS = ("--states=3", "--mixtures=1", "--iterations=1", "--copies=0")


class Result(NamedTuple):
  """Some utterances, and each system's errors in them. The first is the baseline."""

  utterances: list[Utterance]
  errors: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Trial:
  """One split of one task, and a folder for its data, models and transcripts."""

  space: common.Workspace
  task: str
  split: str

  @property
  def name(self) -> str:
    return f"unseen-{self.task}-{self.split}"

  def path(self, name: str) -> pathlib.Path:
    return self.space.work / self.name / name

  def speakers(self) -> tuple[list[Utterance], list[Utterance]]:
    """The utterances to train on, and those of other speakers to test on."""
    train, dev = (list(self.space.corpus(self.task, x)) for x in ("train", "dev"))
    if self.split == "test" and self.task == "an4":  # Its dev is cut from its training.
      train += dev
    if self.split == "test":
      return train, list(self.space.corpus(self.task, "test"))
    pooled: Any = train + dev
    folds: Any = splits.folds(pooled, len(FOLDS))
    return folds[int(self.split)]

  def mixed(
    self, name: str, utterances: Iterable[Utterance], conditions: Sequence[Condition]
  ) -> list[Utterance]:
    """Each utterance in one of the conditions, with `name` after its id."""
    noises = mixing.find_noises([self.space.tasks / "noise"])
    corpus, seed = Corpus(name, tuple(utterances)), sum(name.encode())
    (mixed,) = export.mix_corpus(
      corpus, noises, conditions, self.path(name), "spread", seed
    ).values()
    return [dataclasses.replace(x, id=f"{x.id}@{name}") for x in mixed]

  def train(self, name: str, utterances: list[Utterance], *more: str) -> pathlib.Path:
    """Runs `jaxsvm train`, unless this code already has."""
    model, data = self.path(f"{name}.model"), self.path(f"{name}-train")

    def run() -> str:
      write_kaldi_folder(data, utterances, keep_ids=True)
      small = QUICK_FLAGS if self.space.quick else ()
      arguments = "train", f"--data={data}", f"--model={model}", *small, *more
      return timing.output_of("jaxsvm", arguments)

    self.space.stage(f"{self.name}-{name}", run)
    return model

  def errors(
    self, name: str, model: pathlib.Path, utterances: list[Utterance], *more: str
  ) -> np.ndarray:
    """Runs `jaxsvm decode`, and counts the errors in each utterance."""
    data, output = self.path(f"{name}-test"), self.path(f"{name}.txt")

    def run() -> np.ndarray:
      write_kaldi_folder(data, utterances, keep_ids=True)
      paths = f"--data={data}", f"--model={model}", f"--output={output}"
      timing.output_of("jaxsvm", ["decode", *paths, *more])
      heard = {x[0]: x[1:] for x in map(str.split, output.read_text().splitlines())}
      spoken: Any = utterances
      return tuning.word_errors(spoken, [heard[x.id] for x in utterances])

    return self.space.stage(f"{self.name}-{name}-errors", run)


def clean_words(space: common.Workspace, split: str) -> Result:
  """`--method=ml` against the default method."""
  trial = Trial(space, "words", split)
  train, test = trial.speakers()
  ml = trial.train("ml", train, "--method=ml")
  models = {"ml": ml, "svm": trial.train("svm", train, f"--init={ml}")}
  return Result(test, {x: trial.errors(x, model, test) for x, model in models.items()})


def from_ml(
  trial: Trial,
  name: str,
  data: tuple[list[Utterance], list[Utterance]],
  methods: Sequence[str],
  ml_flags: Sequence[str] = (),
  common_flags: Sequence[str] = (),
) -> Result:
  """Trains and tests ML triphones, and each method from them with `--init`."""
  (train, test), folder = data, trial.space.tasks / trial.task
  lexicon = f"--lexicon={folder}/{trial.task}.dic"
  ml = trial.train(
    f"{name}-ml", train, "--method=ml", lexicon, *ml_flags, *common_flags
  )
  errors = {"ml": trial.errors(f"{name}-ml", ml, test)}
  for method in methods:
    model = trial.train(
      f"{name}-{method}", train, f"--method={method}", f"--init={ml}", *common_flags
    )
    errors[method] = trial.errors(f"{name}-{method}", model, test)
  return Result(test, errors)


def an4(space: common.Workspace, split: str, methods: Sequence[str]) -> Result:
  trial, language = Trial(space, "an4", split), f"--lm={space.tasks}/an4/an4.lm"
  return from_ml(trial, "all", trial.speakers(), methods, [language])


def books(space: common.Workspace, name: str, methods: Sequence[str]) -> Result:
  """One of `BOOKS`. The `5k` LM covers the dev words, so that is tuned on them."""
  trial, folder = Trial(space, "books", "test"), space.tasks / "books"
  train, test = trial.speakers()
  if name == "hour":
    return from_ml(trial, name, (train[::_HOURS], test), methods)
  ml_flags = [
    f"--lm={folder}/5k.arpa.gz",
    *["--nospeaker_adaptive"] * (name == "plain"),
  ]
  return from_ml(trial, name, (train, test), methods, ml_flags, [f"--dev={folder}/dev"])


def noise_conditions(split: str) -> tuple[list[Condition], dict[str, Sequence]]:
  """Those of training, and of each test set.

  A fold's set B is two noises that training lacks, and its set C is those through the
  telephone channel. It hears no noise of the test speakers' set B.
  """
  if split == "test":
    return list(mixing.TRAINING_CONDITIONS), dict(mixing.TEST_SETS)
  left_out = _TRAINING_NOISES[int(split)]
  training = [x for x in mixing.TRAINING_CONDITIONS if x.noise != left_out]
  new = functools.partial(mixing.conditions, (left_out, "train"), mixing.SNRS, "first")
  return training, {"B": new(), "C": new(telephone=True)}


def noisy_strings(
  space: common.Workspace, split: str, methods: Sequence[str]
) -> Result:
  """Trains at 10 to 20 dB, and tests from 20 to 0 dB and on clean speech."""
  trial = Trial(space, "strings", split)
  (train, test), (heard, sets) = trial.speakers(), noise_conditions(split)
  noisy_train = trial.mixed("training", train, heard)
  tests = [dataclasses.replace(x, id=f"{x.id}@clean-") for x in test]
  for name, conditions in sets.items():
    for number in range(_ROUNDS):
      tests += trial.mixed(f"{name}-{number}", test, conditions)
  clean = trial.train("clean", train, "--method=ml")
  errors = {"decode --vts": trial.errors("clean", clean, tests, "--vts")}
  for method in methods:
    start = *SYSTEMS[method].split(), f"--init={clean}", "--vts"
    model = trial.train(method, noisy_train, *start)
    errors[method] = trial.errors(method, model, tests)
  return Result(tests, errors)


def other_microphones(space: common.Workspace) -> dict[str, Result]:
  """Models of FSDD's six speakers on the digits of three corpora."""
  trial = Trial(space, "digits", "test")
  train, matched = trial.speakers()
  ml = trial.train("ml", train, "--method=ml")
  svm = trial.train("svm", train, f"--init={ml}")
  plain = trial.train("plain", train, "--method=ml", "--novts")
  models = {"ml --novts": plain, "ml": ml, "svm": svm}

  def digits(task: str, split: str) -> list[Utterance]:
    corpus = space.corpus(task, split)
    return [x for x in corpus if {y.lower() for y in x.words or ("",)} <= _DIGITS]

  def result(name: str, test: list[Utterance]) -> Result:
    errors = {x: trial.errors(f"{y.stem}-{name}", y, test) for x, y in models.items()}
    return Result(test, errors)

  return {
    "FSDD's test takes": result("fsdd", matched),
    "`words` dev, its four digits": result("commands", digits("words", "dev")),
    "AN4's digit-only utterances": result("an4", digits("an4", "all")),
  }


def _pooled(results: Sequence[Result]) -> Result:
  errors = {x: np.hstack([y.errors[x] for y in results]) for x in results[0].errors}
  return Result([x for result in results for x in result.utterances], errors)


def _subset(result: Result, sets: Iterable[str]) -> Result:
  marks = [f"@{name}-" for name in sets]
  rows = [i for i, x in enumerate(result.utterances) if any(y in x.id for y in marks)]
  errors = {name: counts[rows] for name, counts in result.errors.items()}
  return Result([result.utterances[i] for i in rows], errors)


def _by_row(results: dict[str, Result]) -> dict[str, Result]:
  """The folds together, and then the test speakers."""
  folds = [result for split, result in results.items() if split != "test"]
  rows = {f"{len(folds)} of {len(FOLDS)} folds": _pooled(folds)} if folds else {}
  return rows | ({"Test": results["test"]} if "test" in results else {})


def noise_table(results: dict[str, Result]) -> str:
  """A row for each system, with its WER in each set and its gain over all of them."""
  rows = []
  for title, result in _by_row(results).items():
    sets = list(noise_conditions("test" if title == "Test" else FOLDS[0])[1])
    parts: Any = [_subset(result, [name]) for name in ("clean", *mixing.TEST_SETS)]
    parts.append(noisy := _subset(result, sets))
    baseline = next(iter(noisy.errors.values()))
    for name, errors in noisy.errors.items():
      rates = [common.wer(x, y[name]) if x else "" for x, y in parts]
      gain = "" if errors is baseline else common.gain(parts[-1][0], baseline, errors)
      rows.append([title, f"`{name}`", *rates, gain])
  header = ["Speakers", "System", "Clean", *mixing.TEST_SETS, "All noises", "Removed"]
  return common.table(header, rows)


def table(rows: dict[str, Result]) -> str:
  """Each system's WER, and the share of the baseline's errors that it removes."""
  baseline, *others = next(iter(rows.values())).errors
  header = ["Data", "Words", f"`{baseline}`"]
  header += [title for name in others for title in (f"`{name}`", "Removed")]
  lines = []
  for title, result in rows.items():
    speech: Any = result.utterances
    before = result.errors[baseline]
    line = [title, sum(len(x.words) for x in speech), common.wer(speech, before)]
    for after in (result.errors[name] for name in others):
      line += [common.wer(speech, after), common.gain(speech, before, after)]
    lines.append(line)
  return common.table(header, lines)


def run(
  space: common.Workspace,
  checks: Sequence[str] = CHECKS,
  methods: Sequence[str] = METHODS,
  chosen: Sequence[str] = SPLITS,
  phone_methods: Sequence[str] = PHONE_METHODS,
) -> None:
  if "words" in checks:
    results = {split: clean_words(space, split) for split in chosen}
    space.report("unseen-words", table(_by_row(results)))
  if "noise" in checks:
    check = functools.partial(noisy_strings, space, methods=methods)
    results = {split: check(split) for split in chosen}
    space.report("unseen-noise", noise_table(results))
  if "microphone" in checks:
    space.report("unseen-microphones", table(other_microphones(space)))
  if "an4" in checks:
    results = {split: an4(space, split, phone_methods) for split in chosen}
    space.report("unseen-an4", table(_by_row(results)))
  if rows := {BOOKS[x]: books(space, x, phone_methods) for x in BOOKS if x in checks}:
    space.report("unseen-books", table(rows))


if __name__ == "__main__":
  _ONLY = flags.DEFINE_list("only", list(CHECKS), "The checks to run.")
  _METHODS = flags.DEFINE_list("methods", list(METHODS), "The methods to try in noise.")
  _SPLITS = flags.DEFINE_list("splits", list(SPLITS), "Folds, and the test speakers.")
  _PHONES = flags.DEFINE_list(
    "phone_methods", list(PHONE_METHODS), "Those for triphones."
  )
  common.main(
    lambda x: run(x, _ONLY.value, _METHODS.value, _SPLITS.value, _PHONES.value)
  )
