"""The confusion networks of a corpus as one table, with the words that were spoken.

Gales and Layton, "Training Augmented Models using SVMs", Section 5. The empty word,
which a set holds where some paths have no word, is `PAUSE`.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice, confusion
from jaxsvm.systems import cross_fitting
from jaxsvm.systems.job import Part
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import lattice_rules
from jaxsvm.systems.training_lattices import training_lattices

ABSENT = -2  # The word of a column that a set does not fill, or of an unknown truth.
# Two hypotheses compete; the others tell which sets are examples of a pair.
_HYPOTHESES = 4
# Log-posterior ratios are clipped to this, which also stands for no competitor.
_SUREST = 10.0
# A competitor with a lower log posterior does not count as a confusion.
_LEAST_COMPETITOR = -5.0
# In finding the truth, posteriors only break ties between equally wrong alignments.
_TIE_WEIGHT = 1e-5

Pair = tuple[int, int]
Rows = Int[np.ndarray, " row"]


class Sets(NamedTuple):
  """A row for each confusion set, in order, and a column for each top hypothesis.

  Times are in frames. The empty word has the times of its best competitor. `log_doubt`
  is the log of one less the best posterior.
  """

  recording: Int[np.ndarray, " set"]
  truth: Int[np.ndarray, " set"]
  log_doubt: Float[np.ndarray, " set"]
  word: Int[np.ndarray, "set hypothesis"]
  start: Int[np.ndarray, "set hypothesis"]
  end: Int[np.ndarray, "set hypothesis"]
  tag: Int[np.ndarray, "set hypothesis"]
  score: Float[np.ndarray, "set hypothesis"]
  log_posterior: Float[np.ndarray, "set hypothesis"]

  def take(self, rows: Rows | Bool[np.ndarray, " set"]) -> "Sets":
    return Sets(*(column[rows] for column in self))

  def between(self, pair: Pair) -> Bool[np.ndarray, " set"]:
    """Which sets, when pruned to two words, hold exactly these."""
    return np.isin(self.word[:, 0], pair) & np.isin(self.word[:, 1], pair)

  def signs(self, pair: Pair) -> Int[np.ndarray, " set"]:
    """1 where the pair's first word is the likeliest, and otherwise -1."""
    return np.where(self.word[:, 0] == pair[0], 1, -1)

  def spans(self, pair: Pair) -> Int[np.ndarray, "set 2"]:
    """The earliest start and the latest end of the pair's words: the longest times."""
    timed = np.isin(self.word, [word for word in pair if word != PAUSE] or pair)
    start = self.start.min(1, where=timed, initial=np.iinfo(np.int32).max)
    return np.column_stack([start, self.end.max(1, where=timed, initial=0)])

  def ratios(self, pair: Pair) -> Float[np.ndarray, " set"]:
    """F(w1) - F(w2), clipped so that it is finite where a set lacks one of them."""
    first, second = (
      self.log_posterior.max(1, where=self.word == word, initial=-_SUREST)
      for word in pair
    )
    return first - second

  def of_recordings(self, count: int) -> list[slice]:
    """Returns the rows of each recording."""
    bounds = np.searchsorted(self.recording, np.arange(count + 1)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(bounds)))


def _blank(size: int) -> Sets:
  shape = size, _HYPOTHESES
  return Sets(
    np.zeros(size, np.int32),
    np.full(size, ABSENT, np.int32),
    np.zeros(size),
    np.full(shape, ABSENT, np.int32),
    *np.zeros((3, *shape), np.int32),
    np.zeros(shape),
    np.full(shape, -np.inf),
  )  # type: ignore[call-arg]


def _network(model: Model, lattice: Lattice | None) -> Sets:
  if lattice is None:
    return _blank(0)
  lattice = lattice_rules.small_enough_to_align(lattice, lattice.scores())
  network = confusion.confusion_network(lattice, lattice.scores())
  sets = _blank(len(network))
  for row, hypotheses in enumerate(network):
    sets.log_doubt[row] = confusion.log_doubt(hypotheses)
    for column, hypothesis in enumerate(hypotheses[:_HYPOTHESES]):
      place = row, column
      sets.word[place], sets.log_posterior[place] = PAUSE, hypothesis.log_posterior
      sets.start[place] = round(hypothesis.start / model.frame_seconds)
      sets.end[place] = round(hypothesis.end / model.frame_seconds)
      for arc in hypothesis.arcs:
        sets.word[place], sets.tag[place] = lattice.word[arc], lattice.tag[arc]
        sets.score[place] = lattice.acoustic[arc]
  return sets


def join(parts: Sequence[Sets], recordings: Sequence[Sequence[int]]) -> Sets:
  """Merges tables, given the new number of each recording of each."""
  renumbered = (
    x._replace(recording=np.asarray(numbers, np.int32)[x.recording])
    for x, numbers in zip(parts, recordings)
  )
  sets = Sets(*map(np.concatenate, zip(_blank(0), *renumbered)))
  return sets.take(sets.recording.argsort(kind="stable"))


def subset(sets: Sets, kept: Bool[np.ndarray, " recording"]) -> Sets:
  """The sets of some recordings, which are numbered afresh."""
  return join([sets.take(kept[sets.recording])], [(kept.cumsum() - 1).tolist()])


def sets_of(model: Model, lattices: Sequence[Lattice | None]) -> Sets:
  """The confusion sets of the decoder's lattices, without their truth."""
  networks = [_network(model, lattice) for lattice in lattices]
  return join(networks, np.arange(len(lattices))[:, None].tolist())


def _spoken(sets: Sets, reference: Sequence[int]) -> Int[np.ndarray, " set"]:
  """The word of the reference that falls in each set, by least edit distance."""
  candidates = np.array([PAUSE, *reference])
  held = sets.word[:, None] == candidates[:, None]
  costs = np.where(held, -_TIE_WEIGHT * sets.log_posterior[:, None], 1).min(2)
  ramp = np.arange(len(candidates), dtype=float)
  best, moves = ramp, []
  for cost in costs:
    empty, filled = best + cost[0], np.r_[np.inf, best[:-1] + cost[1:]]
    entered = np.minimum(empty, filled) - ramp
    lowest = np.minimum.accumulate(entered)  # Skips words that fall in no set.
    moves.append((entered == lowest, filled < empty))
    best = lowest + ramp
  truth, position = np.full(len(costs), PAUSE), len(reference)
  for row, (stops, fills) in reversed(list(enumerate(moves))):
    position = np.flatnonzero(stops[: position + 1])[-1]
    if fills[position]:
      truth[row], position = candidates[position], position - 1
  return truth


def with_truth(model: Model, speech: Speech, sets: Sets) -> Sets:
  """Fills in `truth` from the transcripts."""
  truth = sets.truth.copy()
  for recording, rows in zip(speech, sets.of_recordings(len(speech))):
    indices = map(model.inventory.find, recording.words or ())
    reference = [ABSENT - 1 if word is None else word for word in indices]
    truth[rows] = _spoken(Sets(*(x[rows] for x in sets)), reference)
  return sets._replace(truth=np.maximum(truth, ABSENT))


def decode_sets(model: Model, speech: Speech) -> Sets:
  """The confusion sets of transcribed speech, with their truth."""
  number = {id(recording): index for index, recording in enumerate(speech)}
  parts, recordings = [], []
  for chunk in training_lattices(model, speech, align=False):
    parts.append(sets_of(model, [x.lattice for x in chunk]))
    recordings.append([number[id(x.recording)] for x in chunk])
  return with_truth(model, speech, join(parts, recordings))


def fold_sets(speech: Speech, folds: Sequence[Part]) -> Sets:
  """The confusion sets of some speech, given its folds and the model for each."""
  number = {id(recording): index for index, recording in enumerate(speech)}
  numbers = [[number[id(x)] for x in fold.speech] for fold in folds]
  return join([decode_sets(*fold) for fold in folds], numbers)


def training_sets(part: Part) -> Sets:
  """Returns confusion sets of the training speech, about as hard as new speech's.

  HMMs make too few errors on their own training data, so they are cross-fitted.
  """
  folds = cross_fitting.deal(part.speech)
  models = cross_fitting.fold_models(part.model, folds)
  return fold_sets(part.speech, list(map(Part, models, folds)))


def frequent_pairs(sets: Sets, count: int) -> list[Pair]:
  """The commonest confusions in which one of the two words was right, in order."""
  close = sets.log_posterior[:, 1] > _LEAST_COMPETITOR
  right = (sets.word[:, :2] == sets.truth[:, None]).any(1)
  pairs = np.sort(sets.word[close & right, :2]).tolist()
  counts = collections.Counter((first, second) for first, second in pairs)
  return sorted(counts, key=lambda pair: (-counts[pair], pair))[:count]


def transcripts(
  model: Model, sets: Sets, choice: Int[np.ndarray, " set"], count: int
) -> list[list[str]]:
  """The words of `count` recordings, given the column chosen in each set."""
  words, names = sets.word[np.arange(len(choice)), choice], model.inventory.words
  return [
    [names[word] for word in words[rows].tolist() if word >= 0]
    for rows in sets.of_recordings(count)
  ]


def revise(
  decoded: Sequence[Decoded],
  sets: Sets,
  choice: Int[np.ndarray, " set"],
  confidence: Float[np.ndarray, " set"],
) -> list[Decoded]:
  """Puts the chosen words, with ordered times, among the pauses that they leave."""
  columns = sets.word, sets.start, sets.end, sets.tag, sets.score
  chosen = [*(x[np.arange(len(choice)), choice] for x in columns), confidence]
  revised = []
  for result, rows in zip(decoded, sets.of_recordings(len(decoded))):
    word, start, end, *rest = (x[rows][chosen[0][rows] >= 0] for x in chosen)
    start, end = (x.astype(int) for x in confusion.ordered_times(start, end))
    words = map(Segment, *(x.tolist() for x in (word, start, end, *rest)))
    pauses = [
      x
      for x in result.segments
      if x.word == PAUSE and not ((start < x.end) & (end > x.start)).any()
    ]
    segments = sorted([*words, *pauses], key=lambda x: (x.start, x.end))
    revised.append(result._replace(segments=segments))
  return revised
