"""HMMs against pairwise SVMs on the clean whole-word tasks, with default settings.

  python -m experiments.baselines --tasks=tasks --work=work [--quick]

The `words` test set has few errors, so that task is also cross-validated by speaker
over its training and dev parts, and shown with the papers' smaller HMMs.
"""

import functools

import numpy as np

from experiments import common
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.systems import MlOptions, Model, SvmOptions

_FOLDS = 4


def both(model: Model, speech: Speech) -> np.ndarray:
  """The errors of the HMMs alone, and with the SVMs."""
  return np.stack(
    [common.errors(x, speech) for x in (model.replace(rescorer=None), model)]
  )


def on_test(space: common.Workspace, task: str, **start: object) -> np.ndarray:
  train, dev, test = (space.speech(task, x) for x in ("train", "dev", "test"))
  start = start or {"init": space.baseline(task)}
  return both(space.train(task, train, "svm", dev=dev, **start), test)


def on_fold(space: common.Workspace, train: Speech, test: Speech) -> np.ndarray:
  """Uses the untuned C and epsilon, so no speakers are split off."""
  hmms = space.train("words", train)
  options = SvmOptions(c=1, epsilon=1)
  return both(
    space.train("words", train, "svm", options=options, init=hmms, dev=train[:1]), test
  )


def run(space: common.Workspace) -> None:
  rows = []

  def add(name: str, speech: Speech, errors: np.ndarray) -> None:
    words = sum(len(x.words or ()) for x in speech)
    rates = [common.wer(speech, x) for x in errors]
    rows.append([name, words, *rates, common.gain(speech, *errors)])

  for task in ("words",) if space.quick else ("words", "strings", "digits"):
    errors = space.stage(f"baselines-{task}", functools.partial(on_test, space, task))
    add(f"`{task}` test", space.speech(task, "test"), errors)
  if not space.quick:
    small = functools.partial(
      on_test, space, "words", hmm_options=MlOptions(mixtures=3)
    )
    errors = space.stage("baselines-small", small)
    add("`words` test, `--mixtures=3`", space.speech("words", "test"), errors)
    folds = splits.folds(
      space.speech("words", "train") + space.speech("words", "dev"), _FOLDS
    )
    parts = [
      space.stage(f"baselines-fold{i}", functools.partial(on_fold, space, *fold))
      for i, fold in enumerate(folds)
    ]
    tested = [x for _, test in folds for x in test]
    add(f"`words`, {_FOLDS}-fold", tested, np.concatenate(parts, 1))
  header = "Data", "Words", "`ml` WER %", "`svm` WER %", "Errors removed (95% interval)"
  space.report("baselines", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
