"""What can be measured about a decoded word, whichever method chose it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import arc_log_posteriors
from jaxsvm.parallel import host
from jaxsvm.systems.confidence import verifier
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import alignment, decoding, fit
from jaxsvm.systems.search.alignment import StatePath, run_starts

# The columns of `Evidence.cues`. Their order is part of the model format.
CUES = (
  "odds",  # The log odds of its lattice posterior, averaged with a second pass's.
  "flat odds",  # The same at a lower acoustic scale, which more rivals survive.
  "neighbours",  # The lower flat odds of the words on either side, up to `_SURE`.
  "shortfall",  # The root shortfall from the background, averaged over its states.
  "above silence",  # The log of its lead over silence a frame, up to `_AUDIBLE`.
  "hurried",  # The share of its states that it leaves after one frame.
  "uneven",  # The standard deviation of its states' log durations over their means.
  "length",  # The log of its frames.
  "surroundings",  # The mean shortfall cue of the utterance's words.
)
_LEAST_POSTERIOR = 1e-4
_FLATTER = 0.3
_SURE, _AUDIBLE = 3.0, 5.0
# The acoustic cues of a word that is too short for its own HMM.
_UNFIT = (3.0, 0.0, 1.0, 1.0, 2.0, 3.0)


class Evidence(NamedTuple):
  """A row for each word of an utterance. There may be no `vectors`."""

  words: Int[np.ndarray, " word"]
  cues: Float[np.ndarray, "word cue"]
  vectors: Float[np.ndarray, "_ part 2 dim"] | None


def gather(
  model: Model, speech: Speech, decoded: Sequence[Decoded], vectors: bool
) -> list[Evidence]:
  """Aligns adapted speech to its decoded words, and measures each of them."""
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
    if not vectors:
      return Evidence(labels, cues, None)
    features = np.asarray(speech[index].features)
    visits = visits or [np.array([x.start, max(x.end, x.start + 1)]) for x in words]
    return Evidence(
      labels, cues, verifier.supervectors(model.cepstral_front_end, features, visits)
    )

  return host.map_owned(measure, [x.features for x in speech], "weighing words")


def visits_of(model: Model, path: StatePath) -> list[Int[np.ndarray, " bound"]]:
  """For each word of a path, the frames at which it enters a state, and its end."""
  entered = np.r_[run_starts(path.states), len(path.states)]
  return [
    entered[entered.searchsorted(x.start) : entered.searchsorted(x.end) + 1]
    for x in alignment.segments_of(model.inventory, path)
    if x.word >= 0
  ]


def _acoustic_cues(
  model: Model, path: StatePath, frames: fit.FrameFit, visits: Sequence[np.ndarray]
) -> Float[np.ndarray, "word 6"]:
  """The cues from "shortfall" on. Each state counts once, however long it lasts."""
  starts, ends = (np.concatenate([x[part] for x in visits]) for part in np.s_[:-1, 1:])
  counts = np.array([len(x) - 1 for x in visits])
  durations, firsts = ends - starts, counts.cumsum() - counts

  def by_state(values: np.ndarray) -> np.ndarray:
    sums = np.r_[0, values.cumsum(dtype=float)]
    return (sums[ends] - sums[starts]) / durations

  def by_word(values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, firsts, dtype=float) / counts

  loops = np.asarray(path.sentence.wiring.bands)[0, path.states[starts]]
  stay = np.exp(embedded.weight(np.asarray(model.hmms.log_transitions), loops))
  stretch = np.log(durations * np.maximum(1 - stay, 1e-3))
  shortfall = by_word(np.sqrt(by_state(frames.shortfall).clip(min=0)))
  return np.c_[
    shortfall,
    np.log1p(by_word(by_state(frames.above_silence)).clip(0, _AUDIBLE)),
    by_word(durations == 1),
    np.sqrt(np.maximum(by_word(stretch**2) - by_word(stretch) ** 2, 0)),
    np.log(by_word(durations) * counts),
    np.full(len(counts), shortfall.mean()),
  ]


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
  return scipy.special.logit(probabilities.clip(_LEAST_POSTERIOR, 1 - _LEAST_POSTERIOR))


def _lattice_cues(
  model: Model, decoded: Decoded, words: Sequence[Segment]
) -> Float[np.ndarray, "word 3"]:
  """A word's posterior is that of all the arcs of it that cover its middle frame."""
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
