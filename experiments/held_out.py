"""The cross-validation that the two experiments on confusion pairs share.

Each fold is decoded by the HMMs that were trained without it. Its SVMs are trained on
the other folds' lattices, and the way that they vote is chosen on the other folds too.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from experiments import common
from jaxsvm.data.speech import Recording
from jaxsvm.language.inventory import PAUSE
from jaxsvm.lattice import Lattice
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.confusion import rescorer as confusion
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion import training as confusion_training
from jaxsvm.systems.methods.confusion.rescorer import Combination
from jaxsvm.systems.methods.confusion.sets import Pair, Sets
from jaxsvm.systems.search import decoding

TASK = "an4"


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOut:
  """The held-out speech of all folds, end to end. `name` begins its stages' names."""

  space: common.Workspace
  name: str
  folds: Sequence[common.Fold]

  @functools.cached_property
  def speech(self) -> list[Recording]:
    return [x for fold in self.folds for x in fold.test]

  @functools.cached_property
  def fold(self) -> np.ndarray:
    """The fold of each recording."""
    return np.repeat(range(len(self.folds)), [len(x.test) for x in self.folds])

  @property
  def part(self) -> Part:
    """All the speech, with a model that is good only for its vocabulary."""
    return Part(self.folds[0].model, self.speech)

  def stage(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    return self.space.stage(f"{self.name}-{name}", lambda: compute(*arguments))

  @functools.cache  # noqa: B019
  def lattices(self, number: int) -> list[Lattice | None]:
    """Those of one fold."""

    def compute(fold: common.Fold) -> list[tuple]:
      decoded = decoding.first_pass(fold.model, fold.test, lattices=True)
      return [tuple(x.lattice or ()) for x in decoded]

    saved = self.stage(f"lattices{number}", compute, self.folds[number])
    return [Lattice(*x) if x else None for x in saved]

  def all_lattices(self) -> Iterator[Lattice | None]:
    for number in range(len(self.folds)):
      yield from self.lattices(number)

  def sets(
    self, name: str = "sets", lattices: Callable[[int], list] | None = None
  ) -> Sets:
    """The confusion sets of each fold's lattices, or of others made from them."""

    def compute() -> tuple:
      folds = map(lattices or self.lattices, range(len(self.folds)))
      sets = confusion_sets.sets_of(self.part.model, [x for y in folds for x in y])
      return tuple(confusion_sets.with_truth(*self.part, sets))

    return Sets(*self.stage(name, compute))

  def without(self, number: int, sets: Sets) -> tuple[Part, Sets]:
    """What a fold's SVMs are trained on."""
    others = sets.take(self.fold[sets.recording] != number)
    return Part(self.folds[number].model, self.speech), others

  def outputs(
    self,
    name: str,
    fit: Callable[[int], Sequence[confusion.Confusion]],
    sets: Sets,
  ) -> np.ndarray:
    """The outputs of the rescorers that `fit` gives each fold, on its own sets."""

    def compute(number: int) -> np.ndarray:
      part, rows = Part(self.folds[number].model, self.speech), self.fold == number
      return confusion.outputs(fit(number), part, sets.take(rows[sets.recording]))

    numbers = range(len(self.folds))
    return np.hstack([self.stage(f"{name}{i}", compute, i) for i in numbers])

  def errors(self, sets: Sets, outputs: np.ndarray, way: Combination) -> np.ndarray:
    """The word errors in each recording."""
    return confusion_training.count_errors(self.part, sets, outputs, way)

  def consensus(self, sets: Sets) -> np.ndarray:
    return self.errors(sets, np.full(len(sets.word), np.nan), Combination())

  def vote(
    self, sets: Sets, outputs: np.ndarray, grid: Sequence[Combination]
  ) -> np.ndarray:
    """The reading that wins each set, at the setting that suits the other folds."""
    errors = np.array([self.errors(sets, outputs, x) for x in grid])
    choice = np.zeros(len(outputs), int)
    for number in range(len(self.folds)):
      best = grid[best_way(grid, errors[:, self.fold != number])]
      rows = self.fold[sets.recording] == number
      choice[rows] = best.choose(sets, outputs)[rows]
    return choice

  def chosen_errors(self, sets: Sets, choice: np.ndarray) -> np.ndarray:
    """The word errors in each recording, given the reading chosen in each set."""
    return self.errors(sets, 1 - 2 * choice, Combination("dimension"))

  def label(self, pair: Pair) -> str:
    words = self.part.model.inventory.words
    return "/".join("-" if x == PAUSE else words[x] for x in pair)


def best_way(grid: Sequence[Combination], errors: np.ndarray) -> int:
  """The combination that training's rule picks, given the errors of each."""
  usual = grid.index(confusion_training.usual_combination(grid))
  return tuning.best_supported(errors, (usual,))[0]


def ml_folds(space: common.Workspace) -> HeldOut:
  return HeldOut(space, f"{TASK}-confusion-ml", space.folds(TASK))


def wrong(sets: Sets, choice: np.ndarray) -> np.ndarray:
  """Whether the chosen reading of each set is not what was spoken."""
  return sets.word[np.arange(len(choice)), choice] != sets.truth


def hardest_pairs(sets: Sets, count: int) -> list[Pair]:
  """The pairs of real words whose rarer word is right in the most sets."""

  def rarer(pair: Pair) -> int:
    truth = sets.truth[sets.between(pair)]
    return min((truth == word).sum() for word in pair)

  pairs = confusion_sets.frequent_pairs(sets, len(sets.word))
  real = [x for x in pairs if PAUSE not in x]
  return sorted(real, key=rarer, reverse=True)[:count]
