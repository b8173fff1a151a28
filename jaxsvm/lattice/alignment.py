"""Aligns all the paths of a lattice to one word string at once.

The recursion is that of Xu, Povey, Mangu and Zhu, "Minimum Bayes Risk Decoding and
System Combination Based on a Recursion for Edit Distance". A string of n words has
2n + 1 slots, numbered from 1: the even ones hold its words and the odd ones the gaps
around them. A path puts one word or none into each slot, in order. Where a path has two
or more extra words in one gap, all but one fall between slots. We depart from the paper
in breaking ties of edit distance by nearness in time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.lattice.graph import NO_WORD, Lattice
from jaxsvm.lattice.search import arrivals_by_level, sweep
from jaxsvm.renaming import formerly

# Both are far below one error, and only break ties.
_COST_BETWEEN_SLOTS = 1e-5
_COST_OF_DISTANCE = 1e-6


@formerly(probability="share")
class Alignment(NamedTuple):
  """How paths that have filled q slots after an arc got there, for q = 0 to 2n + 1.

  Attributes:
    probability: That of each arc among the paths into its target.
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
) -> Alignment:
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
  return Alignment(probability, slot, np.take_along_axis(fills, slot, 1), risk)


def occupancies(
  lattice: Lattice, alignment: Alignment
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
  """What putting each arc's word in each slot costs, over leaving the slot empty."""
  times = lattice.times / max(np.ptp(lattice.times), 1.0)
  start, end = times[lattice.source], times[lattice.target]
  inner = np.column_stack([start[pivot], end[pivot]]).ravel()
  edges = np.concatenate([times[:1], inner, times[-1:]])
  cost = np.abs((start + end)[:, None] - (edges[:-1] + edges[1:])) * _COST_OF_DISTANCE
  cost[:, 0::2] += 1
  cost[:, 1::2] -= lattice.word[:, None] == lattice.word[pivot]
  cost[lattice.word == NO_WORD] = np.inf
  return cost
