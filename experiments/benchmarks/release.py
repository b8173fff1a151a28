"""Compares whole commands with those of release 0.2.0, in time and in errors.

  python -m experiments.benchmarks.release --tasks=tasks --work=work [--splits=0,1,test]
      [--only=words,an4,structured,best,books]

It needs a git clone. Every command has default flags and one core, and each recipe
starts with empty caches. The split `test` gives the times, so nothing else should be
running then. The others are folds of the training and dev speakers, which give errors
enough to compare.
"""

import dataclasses
import os
import pathlib
import sys
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import flags

from experiments import common, provenance, unseen
from experiments.commands import Cost, timed
from jaxsvm.data.corpus import Utterance, write_kaldi_folder
from jaxsvm.systems import tuning

RELEASE = "a2e3ec8"
SPLITS = ("0", "1", "test")
_TITLES = {
  "words": "`words`, the default method",
  "an4": "`an4`, `sme_fc`",
  "structured": "`strings`, `structured --vts`",
  "best": "`strings`, `best`",
  "books": "`books`, `ml`",
}


class Recipe(NamedTuple):
  """The flags of each training by its name, and the utterances to decode at the end.

  Each training after the first starts from the model before it.
  """

  trainings: dict[str, list[str]]
  test: list[Utterance]


class Outcome(NamedTuple):
  """What each training and then the decoding cost, and the errors in each utterance."""

  costs: list[Cost]
  errors: np.ndarray


def _trial(space: common.Workspace, name: str, split: str) -> unseen.Trial:
  return unseen.Trial(
    space, name if name in ("words", "an4", "books") else "strings", split
  )


def _data(trial: unseen.Trial, name: str, utterances: list[Utterance]) -> str:
  write_kaldi_folder(path := trial.path(name).resolve(), utterances, keep_ids=True)
  return f"--data={path}"


def _recipe(name: str, trial: unseen.Trial) -> Recipe:
  """Whole words are tested clean and, once more, in noises that training lacks."""
  (train, test), folder = trial.speakers(), trial.space.tasks / trial.task
  clean = _data(trial, "clean", train)
  if name in ("an4", "books"):
    language = folder / ("an4.lm" if name == "an4" else "5k.arpa.gz")
    ml = [clean, "--method=ml", f"--lexicon={folder}/{name}.dic", f"--lm={language}"]
    margin = {"`train --method=sme_fc --init`": [clean, "--method=sme_fc"]}
    return Recipe({"`train --method=ml`": ml} | (margin if name == "an4" else {}), test)
  heard, sets = unseen.noise_conditions(trial.split)
  test = [*test, *trial.mixed("B-0", test, sets["B"])]
  if name == "words":
    return Recipe({"`train`": [clean]}, test)
  if name == "best":
    return Recipe({"`train --method=best`": [clean, "--method=best"]}, test)
  noisy = _data(trial, "noisy", trial.mixed("training", train, heard))
  trainings = {
    "`train --method=ml`": [clean, "--method=ml"],
    "`train --method=structured --init --vts`": [noisy, "--method=structured", "--vts"],
  }
  return Recipe(trainings, test)


def _follow(recipe: Recipe, trial: unseen.Trial, checkout: pathlib.Path) -> Outcome:
  """Runs a recipe's commands with the library that is in a folder."""
  with tempfile.TemporaryDirectory() as folder:
    caches = "JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR"
    environment = os.environ | {name: f"{folder}/{name}" for name in caches}
    one_core = "taskset", "-c", min(os.sched_getaffinity(0))

    def jaxsvm(*arguments: str) -> Cost:
      command = *one_core, sys.executable, "-m", "jaxsvm", *arguments
      return timed(*command, env=environment, cwd=checkout, stdout=sys.stderr)

    costs, model = [], ""
    for number, arguments in enumerate(recipe.trainings.values()):
      start, model = [f"--init={model}"] * bool(model), f"{folder}/{number}.model"
      small = unseen.QUICK_FLAGS if trial.space.quick else ()
      costs.append(jaxsvm("train", *arguments, *start, *small, f"--model={model}"))
    data, output = _data(trial, "test", recipe.test), pathlib.Path(folder, "words.txt")
    costs.append(jaxsvm("decode", data, f"--model={model}", f"--output={output}"))
    heard = {x[0]: x[1:] for x in map(str.split, output.read_text().splitlines())}
  spoken: Any = recipe.test
  return Outcome(costs, tuning.word_errors(spoken, [heard[x.id] for x in spoken]))


def _outcome(
  name: str, recipe: Recipe, trial: unseen.Trial, is_release: bool
) -> Outcome:
  space, checkout = trial.space, provenance.ROOT
  if is_release:
    space.work.mkdir(parents=True, exist_ok=True)
    checkout = provenance.check_out(RELEASE, space.work)
    if trial.split != "test":  # Its errors, unlike its times, hold for any later code.
      space = dataclasses.replace(space, code=RELEASE)

  def compute() -> tuple[np.ndarray, np.ndarray]:
    costs, errors = _follow(recipe, trial, checkout)
    return np.array(costs), errors

  stage = f"{'release' if is_release else 'now'}-{name}-{trial.split}"
  costs, errors = space.stage(stage, compute)
  return Outcome([Cost(*row) for row in costs.tolist()], errors)


def _error_row(title: str, results: Sequence[tuple[Recipe, Outcome, Outcome]]) -> list:
  recipes, *sides = zip(*results)
  speech: Any = [x for recipe in recipes for x in recipe.test]
  before, after = (np.hstack([x.errors for x in side]) for side in sides)
  rates = common.wer(speech, before), common.wer(speech, after)
  words = sum(len(x.words) for x in speech)
  return [title, f"{words:,}", *rates, common.gain(speech, before, after)]


def run(space: common.Workspace, names: Sequence[str], splits: Sequence[str]) -> None:
  times, errors = [], []
  for name in names:
    results, title = {}, _TITLES[name]
    for split in (x for x in splits if x == "test" or name != "books"):
      recipe = _recipe(name, trial := _trial(space, name, split))
      old, new = (_outcome(name, recipe, trial, x) for x in (True, False))
      results[split] = recipe, old, new
    if test := results.pop("test", None):
      steps = *test[0].trainings, "`decode`"
      for step, (was, held), (now, holds) in zip(steps, test[1].costs, test[2].costs):
        seconds = f"{was:.0f}", f"{now:.0f}", f"{was / now:.1f}"
        times.append([title, step, *seconds, f"{held:.1f}", f"{holds:.1f}"])
    if results:
      errors.append(_error_row(f"{title}: {len(results)} folds", [*results.values()]))
    if test:
      errors.append(_error_row(f"{title}: test", [test]))
  if times:
    header = "Recipe", "Command", "0.2.0, s", "Now, s", "Ratio", "0.2.0, GB", "Now, GB"
    space.report("speed-release", common.table(header, times))
  header_of_errors = "Recipe", "Words", "0.2.0, WER %", "Now", "Removed"
  space.report("errors-release", common.table(header_of_errors, errors))


if __name__ == "__main__":
  _ONLY = flags.DEFINE_list("only", [*_TITLES], "Recipes to follow.")
  _SPLITS = flags.DEFINE_list("splits", [*SPLITS], "Folds, and the test speakers.")
  common.main(lambda space: run(space, _ONLY.value, _SPLITS.value))
