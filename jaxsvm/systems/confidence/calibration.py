"""Turns the evidence about a word into the probability that it is right.

P(right) = P(a known word | the verifier) P(right | a known word, all the cues). Both
are logistic. A model without a verifier has only the second, which then has to notice
unknown words and noises by their poor fit.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import arc_log_posteriors
from jaxsvm.parallel import runner
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.confidence.verifier import Supervectors, Verifier, supervectors
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import alignment, decoding, fit
from jaxsvm.systems.search.alignment import StatePath, run_starts

# The columns of `Evidence.cues`. Their order is part of the model format.
_CUES = (
  "odds",  # The log odds of its lattice posterior, averaged with a second pass's.
  "flat odds",  # The same at a lower acoustic scale, which more rivals survive.
  "neighbours",  # The lower flat odds of the words on either side, up to `_SURE`.
  "misfit",  # The root of its distance below the background, averaged over its states.
  "above silence",  # The log of its lead over silence a frame, up to `_AUDIBLE`.
  "hurried",  # The share of its states that it leaves after one frame.
  "uneven",  # The standard deviation of its states' log durations over their means.
  "length",  # The log of its frames.
  "surroundings",  # The mean misfit of the utterance's words.
)
_LEAST_POSTERIOR = 1e-4
_FLATTER = 0.3
_SURE, _AUDIBLE = 3.0, 5.0
# The acoustic cues of a word that is too short for its own HMM.
_UNFIT = (3.0, 0.0, 1.0, 1.0, 2.0, 3.0)

# The weights of the cues, of the verifier's log ratio and of 1, for a model that has
# not been calibrated. They are rounded from fits on the benchmarks' dev speakers.
_DEFAULT_WEIGHTS = {
  "words": (0.15, 0.1, 0.05, -1.7, 4, -0.7, -1.4, 0, 0, 0, -3.2),
  "verified words": (0.15, 0.2, 0.1, -0.5, 0, 0, 0, 0, 0, 0.5, 1.8),
  # These were fitted on streams in which most of what is said is no command.
  "amid speech": (0.2, 0, 0, -1.1, 1.5, 0, -3.9, 0, 0, 0.9, -0.4),
  "phones": (0.45, 0, 0.1, -0.8, 3, 0.8, -1.6, 0.4, -0.9, 0.2, -4.6),
}
_DEFAULT_FRAME_SECONDS = 0.01  # The frame period of those fits.
# The share of unknown words that is expected in commands, and in connected speech.
_UNKNOWN_COMMANDS, _UNKNOWN_WORDS = 0.15, 0.03
# The verifier's log ratio for a word that it has no examples of.
_USUAL_RATIO = 1.5
# Three decimals of a CTM file must not round a confidence to certainty.
_LEAST_PROBABILITY = 1e-3


class Evidence(NamedTuple):
  """What was measured of each word of an utterance. `vectors` are for a verifier."""

  words: Int[np.ndarray, " word"]
  cues: Float[np.ndarray, "word cue"]
  vectors: Supervectors | None


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
  """What a model knows about its own mistakes.

  Attributes:
    weights: The weight of each column of `design`.
    verifier: Checks words against examples, if the vocabulary is small.
    unknown_share: The prior probability that a word is outside the vocabulary.
    steady_words: The words that were steady sounds in training, so are never silence.
  """

  weights: Float[np.ndarray, " column"]
  verifier: Verifier | None = None
  unknown_share: float = _UNKNOWN_WORDS
  steady_words: tuple[int, ...] = ()

  def fits(self, model: Model) -> bool:
    """Whether its parts agree with each other and the model, as a file's may not."""
    return (
      self.weights.shape == (len(_CUES) + 2,)
      and checks.finite(self.weights)
      and 0 < self.unknown_share < 1
      and checks.all_of(self.steady_words, int)
      and isinstance(self.verifier, Verifier | None)
      and (self.verifier is None or self.verifier.fits(model))
    )

  def design(self, measured: Evidence) -> Float[np.ndarray, "word column"]:
    """Returns the cues of each word, the verifier's log ratio, and 1."""
    ratios = np.zeros(len(measured.words))
    if self.verifier and measured.vectors is not None:
      ratios = self.verifier.log_ratios(measured.vectors, measured.words)
    ratios = np.nan_to_num(ratios, nan=_USUAL_RATIO)
    return np.c_[measured.cues, ratios, np.ones(len(ratios))]

  def probabilities(self, measured: Evidence) -> Float[np.ndarray, " word"]:
    """Returns the probability that each word is right."""
    design = self.design(measured)
    right = scipy.special.expit(design @ self.weights)
    if self.verifier:
      prior = scipy.special.logit(self.unknown_share)
      right *= scipy.special.expit(design[:, len(_CUES)] - prior)
    return right.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)


def default_calibration(model: Model, verifier: Verifier | None = None) -> Calibration:
  """Returns the usual weights for this kind of model."""
  kind = "verified words" if verifier else "words"
  kind = "phones" if model.inventory.has_phones else kind
  share = _UNKNOWN_COMMANDS if model.search.isolated else _UNKNOWN_WORDS
  weights = np.array(_DEFAULT_WEIGHTS[kind], float)
  # A word of one duration has fewer frames if they are further apart.
  stretch = np.log(model.frame_seconds / _DEFAULT_FRAME_SECONDS)
  weights[-1] += weights[_CUES.index("length")] * stretch
  return Calibration(weights, verifier, share)


def amid_speech(model: Model) -> Model:
  """Returns a copy whose confidences expect most speech to be outside its words."""
  own = model.calibration or default_calibration(model)
  if own.verifier and not model.inventory.has_phones:
    weights = np.array(_DEFAULT_WEIGHTS["amid speech"], float)
    # Those weights have the verifier's whole say.
    own = dataclasses.replace(own, weights=weights, unknown_share=_LEAST_PROBABILITY)
  return model.replace(calibration=own)


def with_confidences(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Gives each word its confidence. It takes adapted speech, and lattices."""
  calibration = model.calibration or default_calibration(model)
  verifier = calibration.verifier
  measured = gather(model, speech, decoded, verifier.slope_frames if verifier else 0)

  def revised(result: Decoded, words: Evidence) -> Decoded:
    values = iter(calibration.probabilities(words).tolist())
    segments = [
      x._replace(confidence=next(values)) if x.word >= 0 else x for x in result.segments
    ]
    return result._replace(segments=segments)

  return list(map(revised, decoded, measured))


def gather(
  model: Model, speech: Speech, decoded: Sequence[Decoded], slope_frames: int
) -> list[Evidence]:
  """Aligns adapted speech to its decoded words, and measures each of them.

  `slope_frames` is as for `supervectors`, or 0 if no verifier needs those.
  """
  spoken = [x._replace(words=model.words(y.segments)) for x, y in zip(speech, decoded)]
  paths = alignment.state_paths(model.without_network(), spoken)
  fits = fit.frame_fits(model, speech, paths)

  def measure(index: int) -> Evidence:
    words = [x for x in decoded[index].segments if x.word >= 0]
    visits = visits_of(model, paths[index])
    acoustic = np.tile(_UNFIT, (len(words), 1))
    if visits:
      acoustic = _acoustic_cues(model, paths[index], fits[index], visits)
    cues = np.c_[_lattice_cues(model, decoded[index], words), acoustic]
    labels = np.array([x.word for x in words], int)
    if not slope_frames:
      return Evidence(labels, cues, None)
    features = np.asarray(speech[index].features)
    visits = visits or [np.array([x.start, max(x.end, x.start + 1)]) for x in words]
    return Evidence(labels, cues, supervectors(model, features, visits, slope_frames))

  return runner.map_host(measure, [x.features for x in speech], "weighing words")


def visits_of(model: Model, path: StatePath) -> list[Int[np.ndarray, " bound"]]:
  """Returns the frames at which each word of a path enters a state, and its end."""
  entered = np.r_[run_starts(path.states), len(path.states)]
  return [
    entered[entered.searchsorted(x.start) : entered.searchsorted(x.end) + 1]
    for x in alignment.segments_of(model.inventory, path)
    if x.word >= 0
  ]


def _acoustic_cues(
  model: Model, path: StatePath, frames: fit.FrameFit, visits: Sequence[np.ndarray]
) -> Float[np.ndarray, "word 6"]:
  """Returns the cues from "misfit" on. A state counts once, however long it lasts."""
  starts, ends = (np.concatenate([x[part] for x in visits]) for part in np.s_[:-1, 1:])
  counts = np.array([len(x) - 1 for x in visits])
  durations, firsts = ends - starts, counts.cumsum() - counts

  def by_state(values: np.ndarray) -> np.ndarray:
    sums = np.r_[0, values.cumsum(dtype=float)]
    return (sums[ends] - sums[starts]) / durations

  def by_word(values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, firsts, dtype=float) / counts

  loops = np.asarray(path.sentence.tied_graph.bands)[0, path.states[starts]]
  stay = np.exp(embedded.weight(np.asarray(model.hmms.log_transitions), loops))
  stretch = np.log(durations * np.maximum(1 - stay, 1e-3))
  misfit = by_word(np.sqrt(by_state(frames.below_best).clip(min=0)))
  return np.c_[
    misfit,
    np.log1p(by_word(by_state(frames.above_silence)).clip(0, _AUDIBLE)),
    by_word(durations == 1),
    np.sqrt(np.maximum(by_word(stretch**2) - by_word(stretch) ** 2, 0)),
    np.log(by_word(durations) * counts),
    np.full(len(counts), misfit.mean()),
  ]


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
  return scipy.special.logit(probabilities.clip(_LEAST_POSTERIOR, 1 - _LEAST_POSTERIOR))


def _lattice_cues(
  model: Model, decoded: Decoded, words: Sequence[Segment]
) -> Float[np.ndarray, "word 3"]:
  """Returns the first three cues, from the arcs of each word that cover its middle."""
  odds, lattice = np.zeros((2, len(words))), decoded.lattice
  if lattice is not None and words:
    word, start, end = np.array([(x.word, x.start, x.end) for x in words]).T[..., None]
    times, middle = decoding.node_frames(model, lattice), (start + end) // 2
    covers = (times[lattice.source] <= middle) & (middle < times[lattice.target])
    covers &= lattice.word == word
    for row, scale in zip(odds, (1, _FLATTER)):
      posteriors = np.exp(arc_log_posteriors(lattice, scale * lattice.scores()))
      row[:] = _log_odds(covers @ posteriors)
  second = _log_odds(np.array([x.confidence for x in words], float))
  odds = np.where(np.isnan(second), odds, (odds + second * [[1], [_FLATTER]]) / 2)
  beside = np.pad(odds[1].clip(-_SURE, _SURE), 1, constant_values=_SURE)
  return np.c_[odds.T, np.minimum(beside[:-2], beside[2:])]
