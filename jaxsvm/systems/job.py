"""What a training method that starts from ML models is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.speech import Speech
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.plan import Plan
from jaxsvm.systems.storage import Checkpoints


class Part(NamedTuple):
  """A model to build on, and alignable speech with any noise models that it needs."""

  model: Model
  speech: Speech


class Job(NamedTuple):
  """Settings are tuned on `trial` against `dev`, and then used on `final`.

  Attributes:
    final: The starting model and all the training data.
    trial: `final` itself if the user gave dev data. Otherwise it lacks the speakers
      that were split off as `dev`.
    dev: May be empty, for a tiny corpus; then a method keeps its default settings.
    checkpoints: For stages that take long.
    augmentation: What the user asked for; see `copies.with_copies`.
  """

  final: Part
  trial: Part
  dev: Speech
  checkpoints: Checkpoints = Checkpoints()
  augmentation: Augmentation = Augmentation()

  @property
  def plan(self) -> Plan:
    return plan_of(self.final.model)

  @property
  def holds_out(self) -> bool:
    """Whether `dev` was split off, so that a last fit must follow the tuning."""
    return self.trial is not self.final

  def with_settings(self, reason: str, **settings: Any) -> "Job":
    """Logs a method's choices, and adds them to the plan of the job's models."""
    plan = self.plan.with_settings(reason, **settings)
    return self.map(lambda part: part._replace(model=part.model.replace(plan=plan)))

  def map(self, change: Callable[[Part], Part]) -> "Job":
    """The job with `change` applied to each part; once, if the two are the same."""
    final = change(self.final)
    trial = change(self.trial) if self.holds_out else final
    return self._replace(final=final, trial=trial)
