"""Adds augmented copies to a job's training speech, and widens its dev speech."""

from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Augmentation, Variation, make_copies, utterance_of
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.systems import adaptation, ml
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.model import Model
from jaxsvm.systems.search.alignment import alignable

# By default, copies add at most this many frames: about seven hours.
_MOST_FRAMES = 2_500_000
_MILDER_DB = 10
# HMMs of fewer speakers than this get copies, if there are frames for mixtures to hold
# the variety.
_FEW_SPEAKERS, _FEW_FRAMES, _VOICE_COPIES = 15, 30_000, 3
# Dev speech gets up to this many copies, and this many frames of them.
_DEV_COPIES, _DEV_FRAMES = 4, 120_000


def copies_of(
  model: Model,
  speech: Speech,
  count: int,
  augmentation: Augmentation,
  variation: Variation = Variation(),
) -> list[Recording]:
  """Unadapted copies, which get noise only if there are noises or the model has VTS."""
  if model.front_end is None:
    return []
  if not (model.vts or augmentation.noises):
    variation = variation._replace(noisy=0.0)
  normalisation = getattr(model.front_end, "normalisation", None)
  by_speaker = model.speaker_adaptive or normalisation == "speaker"
  return make_copies(
    speech, model.front_end, count, augmentation, variation, by_speaker
  )


def copy_count(speech: Speech, augmentation: Augmentation, usual: int) -> int:
  """The user's number of copies, or a method's usual one, cut to suit the corpus."""
  if augmentation.copies is not None:
    return augmentation.copies
  if not any(map(utterance_of, speech)):
    return 0
  count = min(usual, _MOST_FRAMES // sum(len(x.features) for x in speech))
  return max(count, 1) if augmentation.noises else count


def retrained(
  part: Part, augmentation: Augmentation, options: ml.MlOptions, usual: int
) -> Model:
  """The HMMs, re-estimated with copies. Those with VTS stay models of clean speech."""
  model, speech = part
  if not (count := copy_count(speech, augmentation, usual)):
    return model
  logging.info("Augmented copies of each utterance, for the HMMs: %d", count)
  variation = Variation(noisy=0.0) if model.vts else Variation()
  more = copies_of(model, speech, count, augmentation, variation)
  more = alignable(model.inventory, more, quiet=True)
  return ml.retrain(model, [*speech, *more], options).replace(speakers=model.speakers)


def for_few_speakers(
  part: Part, augmentation: Augmentation, options: ml.MlOptions
) -> Model:
  """Whole words that have heard few voices, with copies to stand in for others."""
  frames = sum(len(x.features) for x in part.speech)
  is_due = (
    len({x.speaker for x in part.speech}) < _FEW_SPEAKERS and frames > _FEW_FRAMES
  )
  if not is_due or augmentation.copies is not None or part.model.inventory.has_phones:
    return part.model
  return retrained(part, Augmentation(seed=augmentation.seed), options, _VOICE_COPIES)


def with_copies(
  job: Job,
  usual: int,
  variation: Variation = Variation(),
  for_tuning: int | None = None,
) -> Job:
  """The job with adapted, alignable copies after the originals in each of its parts.

  A part that serves only to choose settings gets at most `for_tuning` of each.
  """
  model, speech = job.final
  if not (count := copy_count(speech, job.augmentation, usual)):
    return job
  logging.info("Augmented copies of each utterance: %d", count)
  if model.vts_by_default and not job.augmentation.noises:  # No noise is expected.
    low, high = variation.snrs
    variation = variation._replace(snrs=(low + _MILDER_DB, high + 2 * _MILDER_DB))
  copies = copies_of(model, speech, count, job.augmentation, variation)
  copies = alignable(model.inventory, copies, quiet=True)
  final = Part(model, [*speech, *adaptation.adapt(model, copies, transcribed=True)])
  if job.trial is job.final:
    return job._replace(final=final, trial=final)
  ids = {recording.id for recording in job.trial.speech}
  kept = [x for x in final.speech if splits.original(x.id) in ids]
  most = None if for_tuning is None else (1 + for_tuning) * len(ids)
  return job._replace(final=final, trial=Part(job.trial.model, kept[:most]))


def widened(model: Model, dev: Speech, augmentation: Augmentation) -> Speech:
  """Dev speech with copies in more noise, if the model is meant to work in noise.

  Settings that suit only the conditions of the training data fail outside them.
  """
  if not dev or augmentation.copies == 0 or not (model.vts or augmentation.noises):
    return dev
  frames = sum(len(recording.features) for recording in dev)
  expects_noise = augmentation.noises or not model.vts_by_default
  count = min(_DEV_COPIES if expects_noise else 1, _DEV_FRAMES // frames)
  # A small dev set gets several copies, and a large one a copy of a sample.
  sample = dev if count else dev[:: frames // _DEV_FRAMES + 1]
  return [*dev, *copies_of(model, sample, max(count, 1), augmentation)]
