"""Cross-validation that keeps a task's dev speakers out of every fold, to tune on.

A method that starts from discriminative HMMs needs this, since those cannot be made to
forget their training speakers.
"""

import dataclasses
import pathlib
from typing import Any

from experiments import common, recipes
from experiments.commands import Cost
from experiments.recipes import Split, System
from jaxsvm.data import splits
from jaxsvm.data.corpus import Utterance


class Runner(recipes.Runner):
  def __init__(self, space: common.Workspace) -> None:
    self._space = dataclasses.replace(space, module=__name__)

  def train(self, system: System, split: Split) -> tuple[pathlib.Path, Cost]:
    dev = self._space.tasks / split.task / "dev"
    flags = f"{system.training} --dev={dev}"
    return super().train(system._replace(training=flags), split)

  def _speakers(self, split: Split) -> tuple[list[Utterance], list[Utterance]]:
    corpora = (self._space.corpus(split.task, x) for x in ("train", "test"))
    others: Any = [x for corpus in corpora for x in corpus]
    parts: Any = splits.folds(others, recipes.FOLDS)
    return parts[split.fold]
