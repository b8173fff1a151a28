"""Pruning a lattice, and joining some side by side or end to end."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.errors import InputError
from jaxsvm.lattice.graph import ARC_FIELDS, NO_WORD, Lattice, copy_arcs, make_lattice
from jaxsvm.lattice.search import best_path, sweep

# Rounding must not split the arcs of a path that lies on the beam's edge.
_RELATIVE_ROUNDING = 1e-12


def prune(
  lattice: Lattice,
  scores: Float[np.ndarray, " arc"],
  beam: float = np.inf,
  max_arcs: int | None = None,
) -> Lattice:
  """Keeps the arcs whose best complete path is within `beam` of the best of all.

  Of those, at most the best `max_arcs` stay. The best path always stays whole.
  """
  if not beam >= 0:
    raise InputError(f"the beam must be at least 0, not {beam}")
  from_start = sweep(lattice, scores, np.maximum)
  to_end = sweep(lattice, scores, np.maximum, reverse=True)
  regret = to_end[0] - (from_start[lattice.source] + scores + to_end[lattice.target])
  within = regret <= beam + _RELATIVE_ROUNDING * abs(to_end[0])
  kept = np.flatnonzero(within & (regret < np.inf))
  if max_arcs is not None and len(kept) > max_arcs:
    path = best_path(lattice, scores)
    regret[path] = -np.inf
    kept = np.sort(np.argsort(regret, kind="stable")[: max(max_arcs, len(path))])
  return lattice if len(kept) == lattice.num_arcs else copy_arcs(lattice, kept)


def union(first: Lattice, second: Lattice) -> Lattice:
  """Returns the paths of both, which share only the start and the end.

  The scale, penalty and word indices of `first` hold. A path that is in both is in the
  result twice. To add a reference, make its alignment a lattice of one path.
  """
  vocabulary, word = _merge_labels(first.vocabulary, second.vocabulary, second.word)
  markers, marker = _merge_labels(first.markers, second.markers, second.marker)
  end = first.num_nodes - 1
  node = np.concatenate([[0], end + np.arange(1, second.num_nodes - 1), [end]])
  times = np.concatenate([first.times, second.times[1:-1]])
  times[0] = min(first.times[0], second.times[0])
  times[end] = max(first.times[-1], second.times[-1])
  second = second._replace(
    source=node[second.source], target=node[second.target], word=word, marker=marker
  )
  return make_lattice(
    times,
    **{
      name: np.concatenate([getattr(first, name), getattr(second, name)])
      for name in ("source", "target", *ARC_FIELDS)
    },
    vocabulary=vocabulary,
    markers=markers,
    start=0,
    end=end,
    language_scale=first.language_scale,
    word_penalty=first.word_penalty,
  )


def _merge_labels(
  first: tuple[str, ...], second: tuple[str, ...], indices: Int[np.ndarray, " arc"]
) -> tuple[tuple[str, ...], Int[np.ndarray, " arc"]]:
  """Extends `first` by `second`, and renumbers `indices` into `second` to match."""
  if first == second:
    return first, indices
  merged = {label: i for i, label in enumerate(dict.fromkeys(first + second))}
  return tuple(merged), np.array([*map(merged.get, second), NO_WORD])[indices]


def concatenate(lattices: Sequence[Lattice]) -> Lattice:
  """Makes each lattice's end node the next one's start."""
  nodes = np.cumsum([0, *(x.num_nodes - 1 for x in lattices)])

  def joined(field: str, offsets: np.ndarray = 0 * nodes) -> np.ndarray:
    return np.concatenate([getattr(x, field) + y for x, y in zip(lattices, offsets)])

  return make_lattice(
    np.concatenate([*(x.times[:-1] for x in lattices), lattices[-1].times[-1:]]),
    joined("source", nodes),
    joined("target", nodes),
    *map(joined, ("word", "acoustic", "language")),
    tag=joined("tag"),
    vocabulary=lattices[0].vocabulary,
    language_scale=lattices[0].language_scale,
    word_penalty=lattices[0].word_penalty,
  )
