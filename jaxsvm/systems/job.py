"""What a training method that starts from ML models is given."""

from typing import NamedTuple

from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.speech import Speech
from jaxsvm.systems.model import Model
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
