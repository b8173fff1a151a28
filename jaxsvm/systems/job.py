"""What a training method that starts from ML models is given, and copies to add."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation, Variation, make_copies, utterance_of
from jaxsvm.data.speech import Recording, Speech, total_frames
from jaxsvm.systems import adaptation
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.plan import Plan
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

# By default, copies add at most this many frames: about seven hours.
_MOST_FRAMES = 2_500_000
# An encoder's are far dearer, so they are held to three hours.
_MOST_ENCODED_FRAMES = 540_000
_MILDER_DB = 10


class Part(NamedTuple):
  """A model to build on, and alignable speech with any noise models that it needs."""

  model: Model
  speech: Speech


class Fold(NamedTuple):
  """Some speakers, and the starting model as it would be if it had never heard them.

  Attributes:
    model: That model.
    speech: Their training speech, with any copies. The user's dev speakers have none.
    dev: Their speech to count errors on, adapted as in decoding. The training speakers
      have none if the user gave dev data.
  """

  model: Model
  speech: Speech
  dev: Speech = ()


class Job(NamedTuple):
  """A starting model, and the speech to train and tune a method on.

  A method is tuned by training it without each of `tested` in turn. One that is too
  dear for that tunes on `trial` against `dev`, which stand for the first of them.

  Attributes:
    final: The starting model and all the training data.
    trial: `final` itself if the user gave dev data. Otherwise it lacks the speakers
      of `dev`.
    dev: May be empty, for a tiny corpus; then a method keeps its default settings.
    checkpoints: For stages that take long.
    augmentation: What the user asked for; see `with_copies`.
    cross_fitted: What `with_folds` set.
  """

  final: Part
  trial: Part
  dev: Speech
  checkpoints: Checkpoints = Checkpoints()
  augmentation: Augmentation = Augmentation()
  cross_fitted: tuple[Fold, ...] = ()

  @property
  def plan(self) -> Plan:
    return plan_of(self.final.model)

  @property
  def folds(self) -> tuple[Fold, ...]:
    """All the speech. Without cross-fitting, the folds are `trial` and the rest."""
    if self.cross_fitted:
      return self.cross_fitted
    kept = set(map(_source, self.trial.speech))
    rest = [x for x in self.final.speech if _source(x) not in kept]
    others = Fold(self.final.model, self.trial.speech)
    return others, Fold(self.trial.model, rest, self.dev)

  @property
  def tested(self) -> dict[int, Fold]:
    """The folds to count errors on, by their numbers."""
    return {number: fold for number, fold in enumerate(self.folds) if fold.dev}

  @property
  def held_out(self) -> Speech:
    """The dev speech of all those folds, end to end."""
    return [x for fold in self.folds for x in fold.dev]

  @property
  def parts(self) -> list[Part]:
    """Each fold's training speech, with the model that has not heard it."""
    return [Part(fold.model, fold.speech) for fold in self.folds if fold.speech]

  @property
  def holds_out(self) -> bool:
    """Whether `dev` is training speech, so that a last fit must follow the tuning."""
    return self.trial is not self.final

  @property
  def expects_noise(self) -> bool:
    """Whether the user gave noises or asked for VTS, and so means to work in noise."""
    model = self.final.model
    return bool(self.augmentation.noises or (model.vts and not model.vts_by_default))

  def with_folds(self, folds: Sequence[Fold]) -> "Job":
    """The job with these folds, all of whose speech it trains on."""
    final = self.final._replace(speech=[x for fold in folds for x in fold.speech])
    job = self._replace(final=final, trial=final, cross_fitted=tuple(folds))
    first = next(iter(job.tested.values()), Fold(final.model, ()))
    if not first.speech:
      return job._replace(dev=first.dev)
    rest = [x for fold in folds if fold is not first for x in fold.speech]
    return job._replace(trial=Part(first.model, rest), dev=first.dev)

  def with_models(self, change: Callable[[Model], Model]) -> "Job":
    """The job with `change` applied to the starting model, and to each fold's."""
    job = self._replace(final=self.final._replace(model=change(self.final.model)))
    return job.with_folds([x._replace(model=change(x.model)) for x in self.folds])

  def adapted(self, roughly: bool = False) -> "Job":
    """The job without the speech that cannot be aligned, and with the rest adapted.

    `roughly` is as in `with_copies`.
    """
    folds = (x._replace(speech=_adapted(*x[:2], roughly)) for x in self.folds)
    return self.with_folds([*folds])

  def announcing(self, reason: str) -> "Job":
    """Logs a method's choice, and adds it to the plan of the job's models."""
    plan = self.plan.announcing(reason)
    return self.with_models(lambda model: model.replace(plan=plan))


def _source(recording: Recording) -> tuple[str, str]:
  """What a recording shares with its copies, and with no other."""
  return splits.original(recording.id), splits.original(recording.speaker)


def among(speech: Speech, originals: Speech) -> list[Recording]:
  """Those recordings that are versions or copies of the originals."""
  sources = set(map(_source, originals))
  return [x for x in speech if _source(x) in sources]


def _adapted(model: Model, speech: Speech, roughly: bool = False) -> Speech:
  speech = alignable(model.inventory, speech, quiet=True)
  if roughly and model.vts and any(x.noise is None for x in speech):
    return vts.start_noise(model, speech)
  return adaptation.adapt(model, speech, transcribed=True)


def copies_of(
  model: Model,
  speech: Speech,
  count: int,
  augmentation: Augmentation,
  variation: Variation = Variation(),
) -> list[Recording]:
  """Unadapted copies, with noise only if there are noises or the model suits it."""
  if (front_end := model.front_end) is None:
    return []
  if not (model.suits_noise or augmentation.noises):
    variation = variation._replace(noisy=0.0)
  normalisation = getattr(front_end, "normalisation", None)
  by_speaker = model.speaker_adaptive or normalisation == "speaker"
  return make_copies(speech, front_end, count, augmentation, variation, by_speaker)


def copy_count(part: Part, augmentation: Augmentation, usual: int) -> int:
  """The user's number of copies, or a method's usual one, cut to suit the corpus."""
  if augmentation.copies is not None:
    return augmentation.copies
  if not any(map(utterance_of, part.speech)):
    return 0
  most = _MOST_ENCODED_FRAMES if part.model.has_encoder else _MOST_FRAMES
  count = min(usual, most // total_frames(part.speech))
  return max(count, 1) if augmentation.noises else count


def with_copies(
  job: Job,
  usual: int,
  variation: Variation = Variation(),
  milder: bool = True,
  user: str = "the method",
  roughly: bool = False,
) -> Job:
  """The job with adapted, alignable copies after the originals in each of its folds.

  Args:
    job: An adapted job.
    usual: The method's usual number of copies of each recording.
    variation: The ranges of the distortions.
    milder: Whether the copies get less noise if the job expects none.
    user: What the copies are for, in the words of the plan.
    roughly: Whether a copy's noise is taken from its ends and not estimated again,
      which would take longer than making it. It serves SVMs, but harms a network.
  """
  model, speech = job.final
  count = copy_count(job.final, job.augmentation, usual)
  if count or (usual and any(map(utterance_of, speech))):
    job = job.announcing(f"Augmented copies of each utterance for {user}: {count}.")
  if not count:
    return job
  if milder and not job.expects_noise:
    low, high = variation.snrs
    variation = variation._replace(snrs=(low + _MILDER_DB, high + 2 * _MILDER_DB))
  copies = copies_of(model, speech, count, job.augmentation, variation)

  def extended(fold: Fold) -> Fold:
    own = _adapted(fold.model, among(copies, fold.speech), roughly)
    return fold._replace(speech=[*fold.speech, *own])

  return job.with_folds(list(map(extended, job.folds)))
