"""What a training method that starts from ML models is given, and copies to add."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation, Variation, make_copies, utterance_of
from jaxsvm.data.speech import Recording, Speech, total_frames
from jaxsvm.systems import adaptation
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.plan import Plan
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

# By default, copies add at most this many frames: about seven hours.
_MOST_FRAMES = 2_500_000
_MILDER_DB = 10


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
    augmentation: What the user asked for; see `with_copies`.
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

  @property
  def expects_noise(self) -> bool:
    """Whether the user gave noises or asked for VTS, and so means to work in noise."""
    model = self.final.model
    return bool(self.augmentation.noises or (model.vts and not model.vts_by_default))

  def with_speech(self, speech: Speech, most_in_trial: int | None = None) -> "Job":
    """The job with other versions of its recordings, or with copies of them."""
    final = self.final._replace(speech=speech)
    ids = {recording.id for recording in self.trial.speech}
    kept = [x for x in speech if x.id in ids or splits.original(x.id) in ids]
    trial = self.trial._replace(speech=kept[:most_in_trial])
    return self._replace(final=final, trial=trial if self.holds_out else final)

  def adapted(self) -> "Job":
    """The job without the speech that cannot be aligned, and with the rest adapted."""
    return self.with_speech(_adapted(*self.final))

  def announcing(self, reason: str) -> "Job":
    """Logs a method's choice, and adds it to the plan of the job's models."""
    plan = self.plan.announcing(reason)
    return self.map(lambda part: part._replace(model=part.model.replace(plan=plan)))

  def map(self, change: Callable[[Part], Part]) -> "Job":
    """The job with `change` applied to each part; once, if the two are the same."""
    final = change(self.final)
    trial = change(self.trial) if self.holds_out else final
    return self._replace(final=final, trial=trial)


def _adapted(model: Model, speech: Speech) -> Speech:
  speech = alignable(model.inventory, speech, quiet=True)
  return adaptation.adapt(model, speech, transcribed=True)


def copies_of(
  model: Model,
  speech: Speech,
  count: int,
  augmentation: Augmentation,
  variation: Variation = Variation(),
) -> list[Recording]:
  """Unadapted copies, which get noise only if there are noises or the model has VTS."""
  if (front_end := model.front_end) is None:
    return []
  if not (model.vts or augmentation.noises):
    variation = variation._replace(noisy=0.0)
  normalisation = getattr(front_end, "normalisation", None)
  by_speaker = model.speaker_adaptive or normalisation == "speaker"
  return make_copies(speech, front_end, count, augmentation, variation, by_speaker)


def copy_count(speech: Speech, augmentation: Augmentation, usual: int) -> int:
  """The user's number of copies, or a method's usual one, cut to suit the corpus."""
  if augmentation.copies is not None:
    return augmentation.copies
  if not any(map(utterance_of, speech)):
    return 0
  count = min(usual, _MOST_FRAMES // total_frames(speech))
  return max(count, 1) if augmentation.noises else count


def with_copies(
  job: Job,
  usual: int,
  variation: Variation = Variation(),
  for_tuning: int | None = None,
  milder: bool = True,
  user: str = "the method",
) -> Job:
  """The job with adapted, alignable copies after the originals in each of its parts.

  Args:
    job: An adapted job.
    usual: The method's usual number of copies of each recording.
    variation: The ranges of the distortions.
    for_tuning: The most copies of each for a part that only serves to choose settings.
    milder: Whether the copies get less noise if the job expects none.
    user: What the copies are for, in the words of the plan.
  """
  model, speech = job.final
  count = copy_count(speech, job.augmentation, usual)
  if count or (usual and any(map(utterance_of, speech))):
    job = job.announcing(f"Augmented copies of each utterance for {user}: {count}.")
  if not count:
    return job
  if milder and not job.expects_noise:
    low, high = variation.snrs
    variation = variation._replace(snrs=(low + _MILDER_DB, high + 2 * _MILDER_DB))
  copies = copies_of(model, speech, count, job.augmentation, variation)
  most = None if for_tuning is None else (1 + for_tuning) * len(job.trial.speech)
  return job.with_speech([*speech, *_adapted(model, copies)], most)
