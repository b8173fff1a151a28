"""Search in one lattice, in float64 NumPy: nothing here compiles.

`scores` holds one score per arc, such as `lattice.scores()`. A path is an array of arc
indices, from the start to the end.
"""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.errors import InputError
from jaxsvm.lattice.graph import NO_WORD, Lattice


class Hypothesis(NamedTuple):
  """A word string, with its best path and that path's score."""

  words: tuple[str, ...]
  path: Int[np.ndarray, " step"]
  score: float


class Oracle(NamedTuple):
  """The fewest word errors that any path makes, and such a path."""

  errors: int
  path: Int[np.ndarray, " step"]


class Arrivals(NamedTuple):
  """One level's nodes and the arcs into them, for `ufunc.reduceat(..., firsts)`."""

  nodes: slice
  arcs: Int[np.ndarray, " arc"]
  firsts: Int[np.ndarray, " node"]


def arrivals_by_level(lattice: Lattice) -> list[Arrivals]:
  """Groups the arcs by target, for recursions that carry a vector for each node."""
  order = np.argsort(lattice.target, kind="stable")
  firsts = lattice.target[order].searchsorted(np.arange(lattice.num_nodes + 1))
  bounds = lattice.level.searchsorted(np.arange(1, lattice.level[-1] + 2)).tolist()
  return [
    Arrivals(slice(a, b), order[firsts[a] : firsts[b]], firsts[a:b] - firsts[a])
    for a, b in itertools.pairwise(bounds)
  ]


def sweep(
  lattice: Lattice,
  scores: Float[np.ndarray, " arc"],
  add: np.ufunc,
  reverse: bool = False,
) -> Float[np.ndarray, " node"]:
  """Adds up paths from the start to each node, or in reverse from each to the end.

  `add` is `np.maximum` or `np.logaddexp`. The cost is linear in the arcs.
  """
  if np.shape(scores) != (lattice.num_arcs,) or not np.max(scores) < np.inf:
    raise InputError(f"expected {lattice.num_arcs} arc scores, none NaN or +inf")
  step = -1 if reverse else 1
  origin, destination = (lattice.source, lattice.target)[::step]
  value = np.full(lattice.num_nodes, -np.inf)
  value[-1 if reverse else 0] = 0
  for arcs in lattice.arcs_by_level()[::step]:
    add.at(value, destination[arcs], value[origin[arcs]] + scores[arcs])
  if not np.isfinite(value[0 if reverse else -1]):
    raise InputError("no path through the lattice has a finite score")
  return value


def arc_log_posteriors(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> Float[np.ndarray, " arc"]:
  """Returns each arc's log posterior: its fraction of the summed path weights."""
  alpha = sweep(lattice, scores, np.logaddexp)
  beta = sweep(lattice, scores, np.logaddexp, reverse=True)
  return alpha[lattice.source] + scores + beta[lattice.target] - alpha[-1]


def best_path(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> Int[np.ndarray, " step"]:
  """Returns the path with the highest score. Ties break as in `viterbi`."""
  best = sweep(lattice, scores, np.maximum)
  arcs = np.flatnonzero(best[lattice.source] + scores >= best[lattice.target])
  entering = np.full(lattice.num_nodes, lattice.num_arcs)
  np.minimum.at(entering, lattice.target[arcs], arcs)
  path = [entering[-1]]
  while node := lattice.source[path[-1]]:
    path.append(entering[node])
  return np.array(path[::-1])


def n_best(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], count: int
) -> list[Hypothesis]:
  """Returns the best `count` distinct word strings, best first.

  This is A* search with the exact heuristic over pairs of a word prefix and a node, so
  a string's other alignments are dropped where they meet its best. It visits each arc
  at most `count` times, and usually few arcs at all.
  """
  paths = itertools.islice(_distinct_paths(lattice, scores), count)
  return [Hypothesis(lattice.words(p), p, float(scores[p].sum())) for p in paths]


def _distinct_paths(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> Iterator[Int[np.ndarray, " step"]]:
  to_end = sweep(lattice, scores, np.maximum, reverse=True)
  onward = scores + to_end[lattice.target]
  alive = np.flatnonzero(onward > -np.inf)
  regrets = to_end[lattice.source[alive]] - onward[alive]
  order = np.lexsort((regrets, lattice.source[alive]))
  arcs, regret = alive[order], regrets[order].tolist()
  firsts = lattice.source[arcs].searchsorted(np.arange(lattice.num_nodes + 1)).tolist()
  target, word = lattice.target[arcs].tolist(), lattice.word[arcs].tolist()

  # An arc is queued only when its next better sibling leaves the queue. The newest of
  # tied entries goes first, so that equal scores cannot make the search breadth-first.
  queue: list[tuple] = []
  clock = itertools.count(0, -1)

  def offer(node: int, arc: int, before: float, prefix: int, trail: tuple) -> None:
    if arc < firsts[node + 1]:
      entry = (before + regret[arc], next(clock), node, arc, before, prefix, trail)
      heapq.heappush(queue, entry)

  prefixes: dict[tuple[int, int], int] = {}
  visited = set()
  offer(0, 0, 0.0, 0, ())
  while queue:
    total, _, node, arc, before, prefix, trail = heapq.heappop(queue)
    offer(node, arc + 1, before, prefix, trail)
    if word[arc] != NO_WORD:
      prefix = prefixes.setdefault((prefix, word[arc]), len(prefixes) + 1)
    node, trail = target[arc], (arc, trail)
    if (prefix, node) not in visited:
      visited.add((prefix, node))
      offer(node, firsts[node], total, prefix, trail)
      if node == lattice.num_nodes - 1:
        yield arcs[_unlink(trail)[::-1]]


def _unlink(trail: tuple) -> list[int]:
  items = []
  while trail:
    item, trail = trail
    items.append(item)
  return items


def oracle(lattice: Lattice, reference: Sequence[str]) -> Oracle:
  """Finds the path nearest to `reference` in edit distance; costs arcs x words."""
  spellings = np.array([*lattice.vocabulary, None], object)
  used, inverse = np.unique(lattice.word, return_inverse=True)
  matches = (spellings[used, None] == np.array(reference, object))[inverse]
  is_word = lattice.word != NO_WORD
  # errors[node, q] + q is the distance to the first q words, so deletions are free.
  errors = np.zeros((lattice.num_nodes, len(reference) + 1), np.int32)

  def extend(arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before = errors[lattice.source[arcs]]
    inserted = before + is_word[arcs, None]
    best = inserted.copy()
    np.minimum(best[:, 1:], before[:, :-1] - matches[arcs], out=best[:, 1:])
    return best, best < inserted

  for nodes, arcs, firsts in arrivals_by_level(lattice):
    arrived = np.minimum.reduceat(extend(arcs)[0], firsts)
    errors[nodes] = np.minimum.accumulate(arrived, axis=1)

  path, node, position = [], lattice.num_nodes - 1, len(reference)
  while node:
    arcs = np.flatnonzero(lattice.target == node)
    best, aligned = extend(arcs)
    row, position = divmod(int(best[:, : position + 1].argmin()), position + 1)
    position -= int(aligned[row, position])
    path.append(arcs[row])
    node = lattice.source[arcs[row]]
  return Oracle(int(errors[-1, -1]) + len(reference), np.array(path[::-1]))
