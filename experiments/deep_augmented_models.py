"""Deep augmented models: `--method=best` on each task, and what each part is worth.

  python -m experiments.deep_augmented_models --tasks=tasks --work=work
      [--only=strings,digits,words,an4,folds,ablations,second_passes] [--effort=1]

`strings` and `digits` are trained with noises N2 to N4 alone, from the first half of
each recording. Each test utterance comes in five conditions of each set.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import soundfile
from absl import flags

from experiments import common, linear_correction
from jaxsvm import systems
from jaxsvm.data import mixing, splits
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.speech import Speech
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems import adaptation, training, tuning
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.deep import training as deep
from jaxsvm.systems.methods.deep.examples import Examples, objective_for
from jaxsvm.systems.methods.options import LOSSES, DeepOptions
from jaxsvm.systems.model import Model

PARTS = ("strings", "digits", "words", "an4", "folds", "ablations", "second_passes")
SECOND_PASSES = ("svm", "confusion", "structured")
_CONDITIONS_EACH, _FOLDS = 5, 3
# The ablations are smaller than the default, so that there can be many.
_SMALL, _SMALL_COPIES = DeepOptions(steps=500, width=128), 3
_QUICK = DeepOptions(steps=4, width=16, depth=1)
_HEADER = "Data", "Words", "HMMs, WER %", "`best`, WER %", "Errors removed"


def training_noises(space: common.Workspace, task: str) -> tuple[str, ...]:
  """A folder with the first half of each noise that training may hear."""
  rate, folder = space.front_end(task).sample_rate, space.work / f"{task}-noises"
  noises = mixing.read_noises(space.tasks / "noise", rate)
  folder.mkdir(parents=True, exist_ok=True)
  for name in {x.noise for x in mixing.TRAINING_CONDITIONS}:
    first_half = noises[name][: len(noises[name]) // 2]
    soundfile.write(folder / f"{name}.wav", first_half, rate, "FLOAT")
  return (str(folder),)


def train(
  space: common.Workspace, task: str, speech: Speech, **arguments: Any
) -> Model:
  """As `jaxsvm train` does it, speaker adaptation included."""
  hmms = common.QUICK_HMMS if space.quick else systems.MlOptions()
  return space.train(task, speech, hmm_options=hmms, **arguments)


def hmms_of(space: common.Workspace, task: str) -> Model:
  """The default ML model of the training split."""
  speech, dev = (space.speech(task, split) for split in ("train", "dev"))
  return space.stage(f"deep-{task}-ml", lambda: train(space, task, speech, dev=dev))


def best_of(space: common.Workspace, task: str, effort: float) -> Model:
  """`--method=best` from `hmms_of`, tuned on the dev split."""

  def compute() -> Model:
    noises = training_noises(space, task) if task in ("strings", "digits") else ()
    start, init = time.process_time(), hmms_of(space, task)
    model = train(
      space,
      task,
      space.speech(task, "train"),
      method="best",
      options=systems.BestOptions(effort),
      dev=space.speech(task, "dev"),
      init=init,
      augmentation=Augmentation(noises),
    )
    print(f"{task}: trained in {time.process_time() - start:.0f} processor seconds")
    return model

  return space.stage(f"deep-{task}-best-{effort:g}", compute)


def _row(title: str, speech: Speech, before: np.ndarray, after: np.ndarray) -> list:
  rates = (common.wer(speech, errors) for errors in (before, after))
  words = sum(len(x.words or ()) for x in speech)
  return [title, words, *rates, common.gain(speech, before, after)]


def _test_set(space: common.Workspace, task: str, name: str) -> Speech:
  return space.noisy(task, "test", mixing.TEST_SETS[name], rounds=_CONDITIONS_EACH)


def headline(space: common.Workspace, task: str, effort: float) -> None:
  """The ML models, with VTS or fMLLR, against `best` on the task's test speech."""
  hmms, best = hmms_of(space, task), best_of(space, task, effort)

  def row(name: str, speech: Speech, *models: Model) -> list:
    stage = f"deep-{task}-{name}-{effort:g}-errors"
    errors = space.stage(stage, lambda: tuple(common.errors(x, speech) for x in models))
    return _row(f"`{task}` {name}", speech, *errors)

  rows = [row("test", space.speech(task, "test"), hmms, best)]
  if task in ("strings", "digits"):
    for name in mixing.TEST_SETS:
      rows.append(row(f"set {name}", _test_set(space, task, name), hmms, best))
  if hmms.language:
    sentences = [x.words or () for x in space.speech(task, "train")]
    trigram = estimate_ngram(sentences, hmms.inventory.words, order=3)
    dev = adaptation.adapt(hmms, space.speech(task, "dev"))
    models = (
      tuning.tune_search(x.replace(language=trigram), dev) for x in (hmms, best)
    )
    rows.append(row("test with a trigram", space.speech(task, "test"), *models))
  space.report(f"deep-{task}", common.table(_HEADER, rows))


def cross_validation(space: common.Workspace, effort: float) -> None:
  """On all of AN4's speakers, with no dev data but what each fold sets aside."""

  def errors(rest: Speech, held: Speech) -> tuple[np.ndarray, ...]:
    hmms, options = train(space, "an4", rest), systems.BestOptions(effort)
    best = train(space, "an4", rest, method="best", options=options, init=hmms)
    return tuple(common.errors(model, held) for model in (hmms, best))

  folds = splits.folds(space.speech("an4", "all"), 2 if space.quick else _FOLDS)
  results = [
    space.stage(f"deep-an4-fold{number}-{effort:g}", functools.partial(errors, *fold))
    for number, fold in enumerate(folds)
  ]
  speech = [recording for _, held in folds for recording in held]
  row = _row(f"`an4`, {len(folds)} folds", speech, *map(np.hstack, zip(*results)))
  space.report("deep-folds", common.table(_HEADER, [row]))


def _small_job(space: common.Workspace) -> Job:
  """`strings` with a few copies and no dev speech, so every default is kept."""
  part = Part(hmms_of(space, "strings"), space.speech("strings", "train"))
  augmentation = Augmentation(training_noises(space, "strings"), _SMALL_COPIES)
  return Job(part, part, [], augmentation=augmentation).adapted()


def _compare(
  space: common.Workspace, name: str, models: dict[str, Callable[[], Model]]
) -> str:
  """A table of errors on set B of `strings`, against those of the first model."""
  speech = _test_set(space, "strings", "B")
  speech = space.adapted("deep-strings-B", hmms_of(space, "strings"), speech)

  def count(model: Callable[[], Model]) -> np.ndarray:
    return common.errors(model(), speech)

  errors = {
    title: space.stage(f"deep-{name}-{row}", functools.partial(count, model))
    for row, (title, model) in enumerate(models.items())
  }
  first = next(iter(errors.values()))
  rows = [
    [title, common.wer(speech, counts), common.gain(speech, first, counts)]
    for title, counts in errors.items()
  ]
  return common.table(["System", "WER %", "Errors removed"], rows)


def ablations(space: common.Workspace) -> None:
  """Changes one thing at a time in a small run."""
  job, small = _small_job(space), _QUICK if space.quick else _SMALL
  hmms, speech = job.final.model, deep.augmented(job).final.speech
  copied, plain = Examples(hmms, speech), Examples(*job.final)

  def fitted(examples: Examples = copied, seed: int = 0, **changes: Any) -> Model:
    seeded = job._replace(augmentation=Augmentation(seed=seed))
    return deep.fit(seeded, examples, dataclasses.replace(small, **changes))

  def linear() -> Model:
    loss = objective_for(copied.encoder, copied.excerpts, small)
    return linear_correction.train(hmms, speech, loss, small.steps or 0)

  def usual() -> Model:
    return space.stage("deep-strings-small", fitted)

  variant = functools.partial
  models: dict[str, Callable[[], Model]] = {
    "VTS": lambda: hmms,
    "The network, by `softmax_margin`": usual,
    **{f"Seed {seed}": variant(fitted, seed=seed) for seed in (1, 2)},
    **{f"By `{loss}`": variant(fitted, loss=loss) for loss in LOSSES[1:]},
    "No copies": variant(fitted, plain),
    "No base scores, as input or in the sum": variant(
      fitted, base_scores=False, correction_weight=1.0
    ),
    "A linear correction on the means' derivatives": linear,
  }
  with contextlib.closing(copied), contextlib.closing(plain):
    space.report("deep-ablations", _compare(space, "ablation", models))


def second_passes(space: common.Workspace) -> None:
  """Each second pass with its defaults, on the network of `ablations`."""
  job, small = _small_job(space), _QUICK if space.quick else _SMALL
  first = space.stage("deep-strings-small", lambda: deep.train(job, small))

  def on_top(method: str) -> Model:
    augmentation = dataclasses.replace(job.augmentation, copies=1)
    return training.train(
      job.final.speech, method, init=first, augmentation=augmentation
    )

  models = {f"Then `{x}`": functools.partial(on_top, x) for x in SECOND_PASSES}
  table = _compare(space, "second-pass", {"The network": lambda: first, **models})
  space.report("deep-second-passes", table)


def run(
  space: common.Workspace, parts: Sequence[str] = PARTS, effort: float = 1
) -> None:
  for part in parts:
    if part == "folds":
      cross_validation(space, effort)
    elif part == "ablations":
      ablations(space)
    elif part == "second_passes":
      second_passes(space)
    else:
      headline(space, part, effort)


if __name__ == "__main__":
  _ONLY = flags.DEFINE_list("only", list(PARTS), "The parts to run.")
  _EFFORT = flags.DEFINE_float("effort", 1.0, "That of `--method=best`.")
  common.main(lambda space: run(space, _ONLY.value, _EFFORT.value))
