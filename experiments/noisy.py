"""The noisy tasks: VTS models, speech with its noise models, and errors, all saved.

Training speech has noises N2 to N4 at 10 to 20 dB. Dev speech has the conditions of
set A. Both take the first half of each noise recording, and test speech the second.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from experiments import common
from jaxsvm import noise
from jaxsvm.data import mixing
from jaxsvm.data.speech import Recording
from jaxsvm.systems import tuning
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.pairwise import training as pairwise_training
from jaxsvm.systems.methods.pairwise.rescorer import Pairwise
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding

T = TypeVar("T")
TASKS = ("strings", "digits")
SETS = tuple(mixing.TEST_SETS)
EPSILONS = (0.0, 0.5, 1.0, 2.0, 3.0, 5.0, 8.0)
_CONDITIONS = {
  "train": mixing.TRAINING_CONDITIONS,
  "dev": tuple(x._replace(part="first") for x in mixing.TEST_SETS["A"]),
  **mixing.TEST_SETS,
}
# In how many of its conditions each utterance comes, if not in all.
_ROUNDS = {"train": 3, "dev": 10}
_QUICK_ROUNDS = {"train": 1, "dev": 2, "A": 3, "B": 3, "C": 2}


@dataclasses.dataclass(frozen=True)
class NoisyTask:
  """A task in noise. A part is "train", "dev", or a test set: "A", "B" or "C".

  Attributes:
    workspace: Where the stages are saved.
    task: Such as "strings".
    style: Of the front end.
    gamma: Of the mismatch function.
  """

  workspace: common.Workspace
  task: str
  style: str = "htk"
  gamma: float = 1.0

  @property
  def name(self) -> str:
    return f"{self.task}-{self.style}-gamma{self.gamma:g}"

  def mixed(self, part: str, rounds: int | None = None) -> list[Recording]:
    """The noisy features, without noise models. Ids end in "@" and the condition."""
    conditions = _CONDITIONS[part]
    rounds = rounds or (_QUICK_ROUNDS if self.workspace.quick else _ROUNDS).get(part)
    split = "test" if part in SETS else part
    return self.workspace.noisy(self.task, split, conditions, self.style, rounds)

  def clean_model(self) -> Model:
    """The ML model of the clean speech, without compensation."""
    return self.workspace.baseline(self.task, self.style).replace(vts=None)

  def untuned_model(self) -> Model:
    """The clean model as `jaxsvm decode --vts` uses it."""
    return vts.with_vts(self.clean_model(), noise.Mismatch(self.gamma))

  def vts_model(self) -> Model:
    """The clean HMMs with compensation on and the word penalty tuned in noise."""
    return self.workspace.stage(
      f"{self.name}-vts",
      lambda: tuning.tune_search(self.untuned_model(), self.speech("dev")),
    )

  @functools.lru_cache(maxsize=3)  # noqa: B019
  def speech(self, part: str) -> list[Recording]:
    """The noisy features, each with its estimated noise model."""
    model = self.untuned_model() if part == "dev" else self.vts_model()
    return self.workspace.adapted(f"{self.name}-{part}", model, self.mixed(part))

  def stage(self, part: str, name: str, compute: Callable[[], T]) -> T:
    """`Workspace.stage`, for a result on one part."""
    return self.workspace.stage(f"{self.name}-{part}-{name}", compute)

  def job(self) -> Job:
    """What a method's `train` takes, in the papers' conditions.

    The HMMs stay as clean speech left them, and there are no augmented copies.
    """
    return common.job(self.vts_model(), self.speech("train"), self.speech("dev"))

  def svm_model(self) -> Model:
    """The VTS model with the default pairwise SVMs."""
    return self.workspace.stage(
      f"{self.name}-svm", lambda: pairwise_training.train(self.job())
    )

  def errors(self, system: str, model: Callable[[], Model], part: str) -> np.ndarray:
    """The errors of `model()` in each of `speech(part)`, saved under `system`."""
    return self.stage(
      part,
      f"{system}-errors",
      lambda: common.errors(model(), self.speech(part)),
    )

  def vts_errors(self, part: str) -> np.ndarray:
    return self.errors("vts", self.vts_model, part)

  def clean_errors(self, part: str) -> np.ndarray:
    """Without compensation."""
    return self.errors("clean", self.clean_model, part)

  def svm_errors(self, part: str) -> np.ndarray:
    return self.epsilon_errors(part)[0]

  def epsilon_errors(self, part: str) -> np.ndarray:
    """The SVMs' errors with the tuned epsilon, and then with each of `EPSILONS`."""

    def compute() -> np.ndarray:
      model, speech = self.svm_model(), self.speech(part)
      rescorer, decoded = model.rescorer, decoding.first_pass(model, speech)
      assert isinstance(rescorer, Pairwise)
      terms = rescorer.terms(model, rescorer.segments(speech, decoded))
      results = (
        dataclasses.replace(rescorer, epsilon=x).relabel(decoded, terms)
        for x in (rescorer.epsilon, *EPSILONS)
      )
      return np.stack([tuning.decoded_errors(model, speech, x) for x in results])

    return self.stage(part, "epsilon-errors", compute)

  def labels(self, part: str) -> list[Recording]:
    """`speech(part)` without features, which a resumed run need not compute again."""
    rows = self.stage(
      part,
      "labels",
      lambda: tuple((x.id, x.words, x.speaker) for x in self.speech(part)),
    )
    return [Recording(x[0], np.empty((0, 0)), *x[1:]) for x in rows]
