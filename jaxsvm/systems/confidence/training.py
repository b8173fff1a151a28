"""Fits a trained model's confidences, and names the transcripts that look wrong.

One alignment of the training speech gives the fits and the verifier's examples. One
decoding of some dev speech gives words that are right and wrong, for the weights.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Variation
from jaxsvm.data.speech import Recording, Speech, chunks, total_frames
from jaxsvm.language.inventory import fold
from jaxsvm.parallel import runner
from jaxsvm.report.errors import align
from jaxsvm.systems import adaptation, long_recordings, recognition
from jaxsvm.systems.adaptation import projection
from jaxsvm.systems.confidence import calibration, rejection, verifier
from jaxsvm.systems.confidence.calibration import Calibration, Evidence
from jaxsvm.systems.job import Job, copies_of
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.search import alignment, fit

# With less speech than this, or fewer dev words, a fit would say nothing.
_LEAST_SECONDS, _LEAST_DEV_WORDS = 30.0, 150
# Dev speech, and speech of other words, is sampled down to this length.
_MOST_DECODED_SECONDS = 500.0
_MOST_VERIFIED_WORDS = 200
_MOST_EXAMPLES, _MOST_OTHER_EXAMPLES = 1800, 600
# If the model expects noise, one utterance in this many is heard in it.
_NOISY_ONE_IN = 3
# Words with fewer examples than this get copies of them all, up to so many.
_ENOUGH_EXAMPLES, _MOST_COPIES = 30, 6
_NOISE = Variation(speed=0.0, snrs=(3.0, 28.0))
_LEAST_SPEAKERS = 5
# A weight may move by about this many log odds for a standard deviation of its cue.
_WEIGHT_DEVIATION, _BIAS_DEVIATION = 0.3, 2.0
# A word may be steady if over this share of a sample of its recordings are.
_STEADY_SAMPLE, _STEADY_SHARE = 10, 0.15

# An utterance, its words, and the frames at which each enters its states.
_Aligned = tuple[Recording, list[int], list[np.ndarray]]


def calibrated(model: Model, job: Job, speech: Speech, other: Speech = ()) -> Model:
  """Gives a model its `Calibration`.

  Args:
    model: What the job's method trained.
    job: The data that it was trained and tuned on.
    speech: The training speech before any adaptation.
    other: Speech or noise that holds none of the model's words.
  """
  longest = model.frames_in(long_recordings.LONGEST_SECONDS)
  dev = _sample(model, [x for x in job.dev if len(x.features) <= longest])
  spoken = collections.Counter(y for x in job.final.speech for y in x.words or ())
  is_enough = total_frames(speech) >= model.frames_in(_LEAST_SECONDS)
  verifies = len(spoken) <= _MOST_VERIFIED_WORDS and spoken.total() > len(spoken)
  tunes = is_enough and sum(len(x.words or ()) for x in dev) >= _LEAST_DEV_WORDS
  reason = (
    f"Confidences get {'a' if verifies else 'no'} verifier and "
    f"{'fitted' if tunes else 'default'} weights. A verifier needs at most "
    f"{_MOST_VERIFIED_WORDS} different words, some said twice, and a fit needs "
    f"{_LEAST_DEV_WORDS} dev words and {_LEAST_SECONDS:.0f} s of speech."
  )
  plan = plan_of(model).announcing(reason)
  if other and not (verifies or tunes):
    logging.warning("Ignoring --other_speech, which needs a verifier or a fit")
  fitted = calibration.default_calibration(model)
  if is_enough or verifies:
    fitted = _fitted(model, job, dev if tunes else (), other, verifies)
  fitted = dataclasses.replace(fitted, steady_words=_steady_words(model, speech))
  return model.replace(calibration=fitted, plan=plan)


def _fitted(
  model: Model, job: Job, dev: Speech, other: Speech, verifies: bool
) -> Calibration:
  """Fits a verifier if asked, and the weights if there is dev speech."""
  slope_frames = model.frames_in(verifier.SLOPE_SECONDS) if verifies else 0
  aligned = _check_transcripts(model, job.final.speech, verifies)
  unknown, _ = _measured(model, _sample(model, _pieces(model, other)), slope_frames)
  examples = _examples(model, job, aligned, unknown, slope_frames) if aligned else None
  checker = examples and verifier.fit_verifier(examples, slope_frames)
  start = calibration.default_calibration(model, checker)
  if not dev:
    return start
  # The model and its verifier may since have met the dev speech.
  trial = job.trial.model if job.holds_out else model
  if job.holds_out and examples:
    met = np.isin(examples.groups, [y for x in job.dev for y in (x.speaker, x.id)])
    examples = verifier.Examples._make(x[~met] for x in examples)
    checker = verifier.fit_verifier(examples, slope_frames)
  weights = _fit_weights(
    dataclasses.replace(start, verifier=checker),
    *_measured(trial, dev, slope_frames),
    unknown if checker is None else (),
  )
  return dataclasses.replace(start, weights=weights)


def _check_transcripts(model: Model, speech: Speech, keep: bool) -> list[_Aligned]:
  """Warns of transcripts that fit badly. May return the alignments of the rest."""
  # Training takes such speech to be clean, so it needs no noise model.
  if model.vts_by_default:
    model, speech = model.replace(vts=None), [x._replace(noise=None) for x in speech]
  plain, aligned = model.without_network(), []
  fits: dict[str, float] = {}
  speech = alignment.alignable(model.inventory, speech, quiet=True)
  for chunk in chunks(adaptation.adapt(plain, speech, transcribed=True)):
    paths = alignment.state_paths(plain, chunk)
    for x, score in zip(chunk, fit.fit_scores(plain, chunk, paths)):
      fits[x.id] = fit.tempered(score, len(x.features) * model.frame_seconds)
    for recording, path in zip(chunk, paths):
      if keep and (visits := calibration.visits_of(model, path)):
        words = list(model.inventory.indices(recording.words or ()))
        aligned.append((recording, words, visits))
  fit.warn_of_suspects(fits)
  wrong = set(fit.suspects(fits))
  return [x for x in aligned if x[0].id not in wrong]


def _sample(model: Model, speech: Speech) -> Speech:
  """Returns an even sample of at most about `_MOST_DECODED_SECONDS`."""
  frames = max(total_frames(speech), 1)
  share = model.frames_in(_MOST_DECODED_SECONDS) / frames
  return splits.evenly(speech, math.ceil(share * len(speech)))


def _pieces(model: Model, speech: Speech) -> Speech:
  """Cuts speech into pieces that the model could decode, with empty transcripts."""
  if not model.search.isolated:
    return [x.recording._replace(words=()) for x in long_recordings.cut(model, speech)]
  size = model.frames_in(1.0)
  return [
    x._replace(features=x.features[start : start + size + size // 2], words=())
    for x in speech
    for start in range(0, max(len(x.features) - size // 2, 1), size)
  ]


def _measured(
  model: Model, speech: Speech, slope_frames: int
) -> tuple[list[Evidence], list[bool]]:
  """Decodes speech. Returns the evidence about its words, and whether each is right."""
  if not speech:
    return [], []
  adapted = adaptation.adapt(model, speech)
  decoded = recognition.all_passes(model, adapted, lattices=True)
  right = [
    said == heard
    for recording, result in zip(speech, decoded)
    for said, heard in align(
      *([*map(fold, x)] for x in (recording.words or (), model.words(result.segments)))
    )
    if heard is not None
  ]
  return calibration.gather(model, adapted, decoded, slope_frames), right


def _fit_weights(
  start: Calibration,
  measured: Sequence[Evidence],
  right: Sequence[bool],
  unknown: Sequence[Evidence],
) -> np.ndarray:
  """Returns the weights that best predict which words are right, near `start`'s.

  Words that were decoded from `unknown` speech are wrong, and count for its share.
  """
  design = np.concatenate([start.design(x) for x in (*measured, *unknown)])
  if not (known := len(right)):
    return start.weights
  labels = np.pad(np.array(right, float), (0, len(design) - known))
  share = start.unknown_share * known / max(len(design) - known, 1)
  counts = np.where(np.arange(len(design)) < known, 1, min(share, 1))
  means, spreads = np.r_[design[:, :-1].mean(0), 0], design[:, :-1].std(0)
  deviations = np.r_[_WEIGHT_DEVIATION / np.maximum(spreads, 0.1), _BIAS_DEVIATION]
  prior = np.r_[start.weights[:-1], start.weights[-1] + means @ start.weights]
  weights = verifier.fit_logistic(design - means, labels, counts, prior, deviations)
  weights[-1] -= means @ weights
  logging.info(
    "Calibrated confidences on %d dev words, %d wrong", known, known - sum(right)
  )
  return weights


def _examples(
  model: Model,
  job: Job,
  aligned: Sequence[_Aligned],
  unknown: Sequence[Evidence],
  slope_frames: int,
) -> verifier.Examples:
  """Takes an even sample of each word's examples, some in noise, and of the unknown."""
  places = collections.defaultdict(list)
  for row, (_, words, _) in enumerate(aligned):
    for column, word in enumerate(words):
      places[word].append((row, column))
  sizes = np.array([*map(len, places.values())])
  caps = np.arange(_MOST_EXAMPLES + 1)
  most = caps[np.minimum(sizes, caps[:, None]).sum(1) <= _MOST_EXAMPLES][-1]
  chosen = collections.defaultdict(list)
  for spots in places.values():
    for row, column in splits.evenly(spots, most):
      chosen[row].append(column)
  rows = sorted(chosen)
  sources = [(row, aligned[row][0]) for row in rows]
  if model.suits_noise and job.augmentation.copies != 0:
    count = min(_ENOUGH_EXAMPLES // int(np.median(sizes)), _MOST_COPIES)
    # Copies of a word's only take would pass for more takes, and reject all others.
    sample = {
      x.id: row
      for row, x in sources[:: 1 if count else _NOISY_ONE_IN]
      if any(len(places[word]) > 1 for word in aligned[row][1])
    }
    originals = [aligned[row][0] for row in sample.values()]
    noisy = copies_of(model, originals, max(count, 1), job.augmentation, _NOISE)
    noisy = projection.project(model, noisy)
    if noisy and most < sizes.max():  # There is no room for both.
      sources = [(row, x) for row, x in sources if x.id not in sample]
    sources += [(sample[splits.original(x.id)], x) for x in noisy]

  def vectors_of(index: int) -> np.ndarray:
    row, recording = sources[index]
    visits = [aligned[row][2][column] for column in chosen[row]]
    features = np.asarray(recording.features)
    return verifier.supervectors(model, features, visits, slope_frames)

  vectors = runner.map_host(vectors_of, [x.features for _, x in sources], "examples")
  by_speaker = len({x.speaker for x, _, _ in aligned}) >= _LEAST_SPEAKERS
  labels = [
    (aligned[row][1][column], splits.original(x.speaker if by_speaker else x.id))
    for row, x in sources
    for column in chosen[row]
  ]
  others = [y for x in unknown if x.vectors is not None for y in x.vectors]
  for i in splits.evenly(range(len(others)), _MOST_OTHER_EXAMPLES):
    vectors.append(others[i][None])
    labels.append((verifier.OTHER, f"other {10 * i // len(others)}"))
  return verifier.Examples(np.concatenate(vectors), *map(np.array, zip(*labels)))


def _steady_words(model: Model, speech: Speech) -> tuple[int, ...]:
  """Returns the words whose recordings are often steady, as a class of noises is."""
  alone, steady_words = collections.defaultdict(list), []
  for recording in speech:
    if recording.words and len(recording.words) == 1:
      alone[model.inventory.find(recording.words[0])].append(recording)
  for word in sorted(word for word in alone if word is not None):
    sample = splits.evenly(alone[word], _STEADY_SAMPLE)
    spans = [[(0, len(x.features))] for x in sample]
    if np.mean(rejection.steady_spans(model, sample, spans)) > _STEADY_SHARE:
      steady_words.append(word)
  return tuple(steady_words)
