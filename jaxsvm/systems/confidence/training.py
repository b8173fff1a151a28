"""Fits a trained model's confidences, and names the transcripts that look wrong.

One alignment of the training speech gives the fits and the verifier's examples. One
decoding of some dev speech gives words that are right and wrong, for the weights.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from absl import logging

from jaxsvm.data import splits
from jaxsvm.data.augmentation import Variation
from jaxsvm.data.speech import Recording, Speech, chunks
from jaxsvm.language.inventory import fold
from jaxsvm.parallel import host
from jaxsvm.report.errors import align
from jaxsvm.systems import adaptation, copies, recognition
from jaxsvm.systems.confidence import evidence, steadiness
from jaxsvm.systems.confidence.calibration import Calibration, default_calibration
from jaxsvm.systems.confidence.evidence import Evidence
from jaxsvm.systems.confidence.logistic import fit_logistic
from jaxsvm.systems.confidence.verifier import (
  OTHER,
  Examples,
  Verifier,
  fit_verifier,
  supervectors,
)
from jaxsvm.systems.job import Job
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, fit, long_recordings

# With less speech than this, or fewer dev words, a fit would say nothing.
_LEAST_FRAMES, _LEAST_DEV_WORDS = 3000, 150
# Dev speech, and speech of other words, is sampled down to this many frames.
_MOST_DECODED_FRAMES = 50_000
_MOST_VERIFIED_WORDS = 200
_MOST_EXAMPLES, _MOST_OTHER_EXAMPLES = 1800, 600
# If the model expects noise, one utterance in this many is heard in it.
_NOISY_ONE_IN = 3
_NOISE = Variation(speed=0.0, snrs=(3.0, 28.0))
_LEAST_SPEAKERS = 5
# A weight may move by about this many log odds for a standard deviation of its cue.
_WEIGHT_DEVIATION, _BIAS_DEVIATION = 0.3, 2.0
# A word may be steady if over this share of a sample of its recordings are.
_STEADY_SAMPLE, _STEADY_SHARE = 10, 0.15

# An utterance, its words, and the frames at which each enters its states.
_Aligned = tuple[Recording, list[int], list[np.ndarray]]


def calibrated(model: Model, job: Job, speech: Speech, other: Speech = ()) -> Model:
  """The model with its `Calibration`.

  Args:
    model: What the job's method trained.
    job: Its data.
    speech: The training speech before any adaptation.
    other: Speech or noise that holds none of the model's words.
  """
  calibration = default_calibration(model)
  if sum(len(x.features) for x in speech) >= _LEAST_FRAMES:
    calibration = _fitted(model, job, other)
  steady = _steady_words(model, speech)
  return model.replace(
    calibration=dataclasses.replace(calibration, steady_words=steady)
  )


def _fitted(model: Model, job: Job, other: Speech) -> Calibration:
  spoken = {word for x in job.final.speech for word in x.words or ()}
  verified = len(spoken) <= _MOST_VERIFIED_WORDS
  aligned = _check_transcripts(model, job.final.speech, verified)
  unknown = _measured(model, _spread(_pieces(model, other)), verified)[0]
  examples = _examples(model, job, aligned, unknown) if aligned else None
  calibration = default_calibration(model, examples and fit_verifier(examples))
  dev = _spread(
    [x for x in job.dev if len(x.features) <= long_recordings.LONGEST_PIECE]
  )
  if sum(len(x.words or ()) for x in dev) < _LEAST_DEV_WORDS:
    return calibration
  trial, verifier = model, calibration.verifier
  if (
    job.trial is not job.final
  ):  # The model and its verifier have since met dev speech.
    trial, verifier = job.trial.model, examples and _without(examples, job.dev)
  weights = fit_weights(
    dataclasses.replace(calibration, verifier=verifier),
    *_measured(trial, dev, verified),
    unknown if verifier is None else (),
  )
  return dataclasses.replace(calibration, weights=weights)


def _check_transcripts(model: Model, speech: Speech, keep: bool) -> list[_Aligned]:
  """Warns of transcripts that fit badly. May return the alignments of the rest."""
  # Training takes such speech to be clean, so it needs no noise model.
  clean = model.replace(vts=None) if model.vts_by_default else model
  plain, aligned = clean.without_network(), []
  fits: dict[str, float] = {}
  speech = alignment.alignable(model.inventory, speech, quiet=True)
  for chunk in chunks(adaptation.adapt(plain, speech, transcribed=True)):
    paths = alignment.state_paths(plain, chunk)
    fits |= dict(zip((x.id for x in chunk), fit.fit_scores(plain, chunk, paths)))
    for recording, path in zip(chunk, paths):
      if keep and (visits := evidence.visits_of(model, path)):
        words = list(model.inventory.indices(recording.words or ()))
        aligned.append((recording, words, visits))
  fit.warn_of_suspects(fits)
  wrong = set(fit.suspects(fits))
  return [x for x in aligned if x[0].id not in wrong]


def _spread(speech: Speech) -> Speech:
  """An even sample of at most about `_MOST_DECODED_FRAMES` frames."""
  share = _MOST_DECODED_FRAMES / max(sum(len(x.features) for x in speech), 1)
  return [speech[i] for i in _evenly(len(speech), math.ceil(share * len(speech)))]


def _evenly(count: int, most: int) -> list[int]:
  return [i * count // min(count, most) for i in range(min(count, most))]


def _pieces(model: Model, speech: Speech) -> Speech:
  """Speech without transcripts, in pieces that the model could be given to decode."""
  if not model.search.isolated:
    return [x.recording._replace(words=()) for x in long_recordings.cut(model, speech)]
  size = round(1 / model.frame_seconds)
  return [
    x._replace(features=x.features[start : start + size + size // 2], words=())
    for x in speech
    for start in range(0, max(len(x.features) - size // 2, 1), size)
  ]


def _measured(
  model: Model, speech: Speech, vectors: bool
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
  return evidence.gather(model, adapted, decoded, vectors), right


def fit_weights(
  start: Calibration,
  measured: Sequence[Evidence],
  right: Sequence[bool],
  unknown: Sequence[Evidence] = (),
) -> np.ndarray:
  """The weights that best predict which words are right, near those of `start`.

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
  weights = fit_logistic(design - means, labels, counts, prior, deviations)
  weights[-1] -= means @ weights
  logging.info(
    "Calibrated confidences on %d dev words, %d wrong", known, known - sum(right)
  )
  return weights


def _examples(
  model: Model, job: Job, aligned: Sequence[_Aligned], unknown: Sequence[Evidence]
) -> Examples:
  """An even sample of each word's examples, some in noise, and of unknown words."""
  places = collections.defaultdict(list)
  for row, (_, words, _) in enumerate(aligned):
    for column, word in enumerate(words):
      places[word].append((row, column))
  sizes = np.array([*map(len, places.values())])
  caps = np.arange(_MOST_EXAMPLES + 1)
  most = caps[np.minimum(sizes, caps[:, None]).sum(1) <= _MOST_EXAMPLES][-1]
  chosen = collections.defaultdict(list)
  for spots in places.values():
    for row, column in (spots[i] for i in _evenly(len(spots), most)):
      chosen[row].append(column)
  rows = sorted(chosen)
  sources = [(row, aligned[row][0]) for row in rows]
  if model.vts and job.augmentation.copies != 0:
    sample = {x.id: row for row, x in sources[::_NOISY_ONE_IN]}
    originals = [aligned[row][0] for row in sample.values()]
    noisy = copies.copies_of(model, originals, 1, job.augmentation, _NOISE)
    if noisy and most < sizes.max():  # There is no room for both.
      sources = [(row, x) for row, x in sources if x.id not in sample]
    sources += [(sample[splits.original(x.id)], x) for x in noisy]

  def vectors_of(index: int) -> np.ndarray:
    row, recording = sources[index]
    visits = [aligned[row][2][column] for column in chosen[row]]
    return supervectors(
      model.cepstral_front_end, np.asarray(recording.features), visits
    )

  vectors = host.map_owned(vectors_of, [x.features for _, x in sources], "examples")
  by_speaker = len({x.speaker for x, _, _ in aligned}) >= _LEAST_SPEAKERS
  labels = [
    (aligned[row][1][column], splits.original(x.speaker if by_speaker else x.id))
    for row, x in sources
    for column in chosen[row]
  ]
  others = [y for x in unknown if x.vectors is not None for y in x.vectors]
  for i in _evenly(len(others), _MOST_OTHER_EXAMPLES):
    vectors.append(others[i][None])
    labels.append((OTHER, f"other {10 * i // len(others)}"))
  return Examples(np.concatenate(vectors), *map(np.array, zip(*labels)))


def _without(examples: Examples, dev: Speech) -> Verifier | None:
  names = [name for x in dev for name in (x.speaker, x.id)]
  return fit_verifier(examples.take(~np.isin(examples.groups, names)))


def _steady_words(model: Model, speech: Speech) -> tuple[int, ...]:
  """The words whose recordings are often steady, as those of a class of noises are."""
  alone = collections.defaultdict(list)
  for recording in speech:
    if recording.words and len(recording.words) == 1:
      alone[model.inventory.find(recording.words[0])].append(recording)
  alone.pop(None, None)
  sample = [
    (word, x[i]) for word, x in alone.items() for i in _evenly(len(x), _STEADY_SAMPLE)
  ]
  spans = [[(0, len(x.features))] for _, x in sample]
  steady = steadiness.steady_spans(
    model.cepstral_front_end, [x for _, x in sample], spans
  )
  votes: dict[Any, float] = collections.defaultdict(float)
  for (word, _), (is_steady,) in zip(sample, steady):
    votes[word] += is_steady - _STEADY_SHARE
  return tuple(sorted(word for word, vote in votes.items() if vote > 0))
