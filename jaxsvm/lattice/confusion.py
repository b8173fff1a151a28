"""Confusion networks: a lattice as a row of independent choices between words."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jaxsvm.lattice.alignment import align, mass_of_spans, occupancies
from jaxsvm.lattice.graph import NO_WORD, Lattice
from jaxsvm.lattice.search import best_path
from jaxsvm.renaming import formerly

_MAX_REALIGNMENTS = 10
# A deletion that wins by less than this may owe it to how its competitors were aligned.
_SURE_DELETION = np.log(2 / 3)
# Homophones tie; the one on the best path stays.
_PIVOT_BONUS = 1 + 1e-9


class Alternative(NamedTuple):
  """One hypothesis for a segment of the lattice.

  Attributes:
    words: Its words: at most one in a confusion network, and none for a deletion.
    arcs: The likeliest arc of each word.
    start: When the first arc starts. A deletion has the times of its best competitor.
    end: When the last arc ends.
    log_posterior: Accurate down to about -700, below which a hypothesis is left out.
  """

  words: tuple[str, ...]
  arcs: tuple[int, ...]
  start: float
  end: float
  log_posterior: float


# Hypotheses for one segment, likeliest first. Their posteriors sum to one.
ConfusionSet = tuple[Alternative, ...]
_Hypothesis = tuple[float, tuple[int, ...]]  # A probability mass, and word arcs.


def confusion_network(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> list[ConfusionSet]:
  """Returns the confusion sets in order. Their first hypotheses are the consensus.

  This is the network of Gales and Layton, "Training Augmented Models using SVMs",
  Section 5, built by edit distance instead of clustering: align every path to the best
  one, take each slot's likeliest word, and repeat until the words stay the same. No
  round raises the expected word errors, and each costs arcs x words. If a deletion
  wins narrowly, its best competitor gets a second search, and the lower risk is kept.
  """
  slots, risk = _settle(lattice, scores, word_arcs(lattice, best_path(lattice, scores)))
  narrow = [not s[0].words and s[0].log_posterior < _SURE_DELETION for s in slots]
  if any(narrow):
    longer = chosen_arcs(s[1] if again else s[0] for s, again in zip(slots, narrow))
    other_slots, other_risk = _settle(lattice, scores, longer)
    slots = other_slots if other_risk < risk else slots
  return [hypotheses for hypotheses in slots if has_words(hypotheses)]


def word_confidences(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], arcs: Int[np.ndarray, " word"]
) -> Float[np.ndarray, " word"]:
  """Returns the posterior of each word of a hypothesis, given as its word arcs."""
  slots = _slots(lattice, scores, arcs)[0][1::2]
  return np.array(
    [
      sum(np.exp(each.log_posterior) for each in hypotheses if each.words == (word,))
      for word, hypotheses in zip(lattice.words(arcs), slots)
    ]
  )


@formerly(hypotheses="readings")
def keep_best(hypotheses: ConfusionSet, count: int = 2) -> ConfusionSet:
  """Prunes a set to its likeliest hypotheses, and makes those sum to one again."""
  kept = hypotheses[:count]
  total = float(np.logaddexp.reduce([each.log_posterior for each in kept]))
  return tuple(each._replace(log_posterior=each.log_posterior - total) for each in kept)


@formerly(hypotheses="readings")
def log_doubt(hypotheses: ConfusionSet) -> float:
  """log(1 - the best posterior), summed over the competitors so as not to cancel."""
  return float(np.logaddexp.reduce([each.log_posterior for each in hypotheses[1:]]))


def ordered_times(
  start: Real[np.ndarray, " word"], end: Real[np.ndarray, " word"]
) -> tuple[Real[np.ndarray, " word"], Real[np.ndarray, " word"]]:
  """Moves the times of words from different paths so that none overlaps the next.

  Times already in order stay. Two words that overlap meet half way.
  """
  edges = np.column_stack([start, end]).ravel()
  latest = np.maximum.accumulate(edges)
  earliest = np.minimum.accumulate(edges[::-1])[::-1]
  edges = (latest + earliest) / 2
  return edges[0::2], edges[1::2]


def word_arcs(
  lattice: Lattice, path: Int[np.ndarray, " step"]
) -> Int[np.ndarray, " word"]:
  """Returns the arcs of a path that carry words."""
  return path[lattice.word[path] != NO_WORD]


def chosen_arcs(choices: Iterable[Alternative]) -> Int[np.ndarray, " word"]:
  """Concatenates the word arcs of one hypothesis from each set."""
  return np.array([arc for choice in choices for arc in choice.arcs], np.intp)


@formerly(hypotheses="readings")
def has_words(hypotheses: ConfusionSet) -> bool:
  return any(each.words for each in hypotheses)


@formerly(segments="stretches")
def confusion_sets(
  lattice: Lattice,
  segments: Iterable[Sequence[_Hypothesis]],
  pivot: Int[np.ndarray, " word"],
) -> list[ConfusionSet]:
  """Sorts and normalises each segment's hypotheses; ties go to the pivot's arcs."""
  favoured = set(pivot.tolist())

  def rank(hypothesis: _Hypothesis) -> float:
    return -hypothesis[0] * _PIVOT_BONUS ** len(favoured.intersection(hypothesis[1]))

  return [_confusion_set(lattice, sorted(each, key=rank)) for each in segments]


def _confusion_set(lattice: Lattice, hypotheses: Sequence[_Hypothesis]) -> ConfusionSet:
  hypotheses = [each for each in hypotheses if each[0] > 0]
  masses = np.array([mass for mass, _ in hypotheses])
  log_posteriors = (np.log(masses) - np.log(masses.sum())).tolist()
  competitor = next((arcs for _, arcs in hypotheses if arcs), (0,))
  return tuple(
    Alternative(
      tuple(lattice.vocabulary[lattice.word[arc]] for arc in arcs),
      arcs,
      float(lattice.times[lattice.source[(arcs or competitor)[0]]]),
      float(lattice.times[lattice.target[(arcs or competitor)[-1]]]),
      log_posterior,
    )
    for (_, arcs), log_posterior in zip(hypotheses, log_posteriors)
  )


def pool(
  mass: Float[np.ndarray, " item"], *keys: np.ndarray
) -> tuple[Int[np.ndarray, " group"], Float[np.ndarray, " group"]]:
  """Groups items with equal keys; returns each group's heaviest item and total mass."""
  order = np.lexsort((-mass, *keys))
  is_first = np.arange(len(order)) == 0
  for key in keys:
    is_first[1:] |= key[order[1:]] != key[order[:-1]]
  firsts = np.flatnonzero(is_first)
  return order[firsts], np.add.reduceat(mass[order], firsts)


def _settle(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], pivot: Int[np.ndarray, " word"]
) -> tuple[list[ConfusionSet], float]:
  """Realigns until the pivot is its own consensus."""
  for _ in range(_MAX_REALIGNMENTS):
    slots, risk = _slots(lattice, scores, pivot)
    previous, pivot = pivot, chosen_arcs(hypotheses[0] for hypotheses in slots)
    if np.array_equal(lattice.word[previous], lattice.word[pivot]):
      break
  return slots, risk


def _slots(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], pivot: Int[np.ndarray, " word"]
) -> tuple[list[ConfusionSet], float]:
  """Returns what paths put into the 2n + 1 slots around n words, and the risk."""
  alignment = align(lattice, scores, pivot)
  after_arcs, at_start = occupancies(lattice, alignment)
  arc, position = cells = np.nonzero(after_arcs)
  mass, slot, fills = after_arcs[cells], alignment.slot[cells], alignment.fills[cells]
  size = len(at_start)
  empty = mass_of_spans(slot, position, mass, size) + at_start[::-1].cumsum()[::-1]
  hypotheses: list[list] = [[(mass, ())] for mass in empty.tolist()]

  arc, slot, mass = arc[fills], slot[fills], mass[fills]
  best, totals = pool(mass, lattice.word[arc], slot)
  for j, total, best_arc in zip(slot[best], totals.tolist(), arc[best].tolist()):
    hypotheses[j].append((total, (best_arc,)))
  return confusion_sets(lattice, hypotheses[1:], pivot), alignment.risk
