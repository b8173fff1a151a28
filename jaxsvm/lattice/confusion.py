"""Confusion networks: a lattice as a row of independent choices between words.

All paths are aligned to one word string at once, as in Xu, Povey, Mangu and Zhu,
"Minimum Bayes Risk Decoding and System Combination Based on a Recursion for Edit
Distance". A string of n words has 2n + 1 slots, numbered from 1: the even ones hold its
words and the odd ones the gaps around them. A path puts one word or none into each
slot, in order. Where a path has two or more extra words in one gap, all but one fall
between slots. We depart from the paper in breaking ties of edit distance by nearness in
time.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxsvm import limits
from jaxsvm.aliases import formerly
from jaxsvm.errors import InputError
from jaxsvm.lattice.graph import NO_WORD, Lattice
from jaxsvm.lattice.search import arrivals_by_level, best_path, sweep

# Both are far below one error, and only break ties.
_COST_BETWEEN_SLOTS = 1e-5
_COST_OF_DISTANCE = 1e-6
_MAX_REALIGNMENTS = 10
# A deletion that wins by less than this may owe it to how its competitors were aligned.
_SURE_DELETION = np.log(2 / 3)
# Homophones tie; the one on the best path stays.
_PIVOT_BONUS = 1 + 1e-9


class SlotAlignment(NamedTuple):
  """How paths that have filled q slots after an arc got there, for q = 0 to 2n + 1.

  Attributes:
    probability: Each arc's probability among the paths into its target.
    slot: The last slot that was not left empty after the arc's word.
    fills: Whether the word went into that slot. If not, it fell after it.
    risk: The expected edit distance from the string; an upper bound, as paths that meet
      at a node share their alignment from there on.
  """

  probability: Float[np.ndarray, " arc"]
  slot: Int[np.ndarray, "arc position"]
  fills: Bool[np.ndarray, "arc position"]
  risk: float


def align(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], pivot: Int[np.ndarray, " word"]
) -> SlotAlignment:
  """Aligns the lattice to the words on the arcs `pivot`; costs arcs x words."""
  positions = 2 * len(pivot) + 2
  if lattice.num_arcs * positions > limits.MAX_LATTICE_ALIGNMENT_CELLS:
    raise InputError(
      f"{lattice.num_arcs:,} arcs are too many to align to {len(pivot):,} words; "
      "prune the lattice or split the utterance"
    )
  probability = _arc_probabilities(lattice, scores)
  filling = _filling_costs(lattice, pivot)
  falling = (lattice.word != NO_WORD)[:, None] * (1 + _COST_BETWEEN_SLOTS)
  # The expected distance less the pivot's words so far, so that empty slots are free.
  distance = np.zeros((lattice.num_nodes, positions))
  fills = np.zeros((lattice.num_arcs, positions), bool)
  is_lowest = np.empty_like(fills)
  for nodes, arcs, firsts in arrivals_by_level(lattice):
    before = distance[lattice.source[arcs]]
    cost, filled = before + falling[arcs], before[:, :-1] + filling[arcs]
    fills[arcs, 1:] = filled <= cost[:, 1:]
    np.minimum(cost[:, 1:], filled, out=cost[:, 1:])
    lowest = np.minimum.accumulate(cost, axis=1)
    is_lowest[arcs] = cost == lowest
    distance[nodes] = np.add.reduceat(lowest * probability[arcs, None], firsts)
  slot = np.maximum.accumulate(is_lowest * np.arange(positions, dtype=np.int32), axis=1)
  risk = float(distance[-1, -1]) + len(pivot)
  return SlotAlignment(probability, slot, np.take_along_axis(fills, slot, 1), risk)


def occupancies(
  lattice: Lattice, alignment: SlotAlignment
) -> tuple[Float[np.ndarray, "arc position"], Float[np.ndarray, " position"]]:
  """Returns the posterior of having filled q slots after each arc, and before all."""
  positions = alignment.slot.shape[1]
  origin = lattice.source[:, None] * positions + alignment.slot - alignment.fills
  at_node = np.zeros((lattice.num_nodes, positions))
  at_node[-1, -1] = 1
  for _, arcs, _ in reversed(arrivals_by_level(lattice)):
    mass = at_node[lattice.target[arcs]] * alignment.probability[arcs, None]
    np.add.at(at_node.reshape(-1), origin[arcs].ravel(), mass.ravel())
  return at_node[lattice.target] * alignment.probability[:, None], at_node[0]


def mass_of_spans(
  after: Int[np.ndarray, " span"],
  through: Int[np.ndarray, " span"],
  mass: Float[np.ndarray, " span"],
  size: int,
) -> Float[np.ndarray, " size"]:
  """For each j, sums the mass of spans with after < j <= through.

  Nothing is subtracted, so a sum of 1e-30 beside one of 1 keeps its digits.
  """
  table = np.bincount(after * size + through, mass, size * size).reshape(size, size)
  return np.append(0.0, np.triu(table.cumsum(axis=0), 1).sum(axis=1)[:-1])


def _arc_probabilities(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> Float[np.ndarray, " arc"]:
  alpha = sweep(lattice, scores, np.logaddexp)
  total = np.where(alpha > -np.inf, alpha, 0)
  probability = np.exp(
    np.minimum(alpha[lattice.source] + scores - total[lattice.target], 0)
  )
  sums = np.bincount(lattice.target, probability)[lattice.target]
  return probability / np.where(sums > 0, sums, 1)


def _filling_costs(
  lattice: Lattice, pivot: Int[np.ndarray, " word"]
) -> Float[np.ndarray, "arc slot"]:
  """Returns the cost of each arc's word in each slot, over leaving the slot empty."""
  times = lattice.times / max(np.ptp(lattice.times), 1.0)
  start, end = times[lattice.source], times[lattice.target]
  inner = np.column_stack([start[pivot], end[pivot]]).ravel()
  edges = np.concatenate([times[:1], inner, times[-1:]])
  cost = np.abs((start + end)[:, None] - (edges[:-1] + edges[1:])) * _COST_OF_DISTANCE
  cost[:, 0::2] += 1
  cost[:, 1::2] -= lattice.word[:, None] == lattice.word[pivot]
  cost[lattice.word == NO_WORD] = np.inf
  return cost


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


def has_words(hypotheses: ConfusionSet) -> bool:
  """Returns whether any hypothesis of the set is not a deletion."""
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
  arc, position = used = np.nonzero(after_arcs)
  mass, slot, fills = after_arcs[used], alignment.slot[used], alignment.fills[used]
  size = len(at_start)
  empty = mass_of_spans(slot, position, mass, size) + at_start[::-1].cumsum()[::-1]
  hypotheses: list[list] = [[(mass, ())] for mass in empty.tolist()]

  arc, slot, mass = arc[fills], slot[fills], mass[fills]
  best, totals = pool(mass, lattice.word[arc], slot)
  for j, total, best_arc in zip(slot[best], totals.tolist(), arc[best].tolist()):
    hypotheses[j].append((total, (best_arc,)))
  return confusion_sets(lattice, hypotheses[1:], pivot), alignment.risk
