"""The word lattice, and the constructor that sorts, trims and checks a list of arcs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxsvm.errors import InputError

NO_WORD = -1
# What an arc holds besides its two ends.
ARC_FIELDS = ("word", "acoustic", "language", "tag", "marker")


class Lattice(NamedTuple):
  """An acyclic graph of hypotheses, in which every arc lies on a complete path.

  Build one with `make_lattice`. Node 0 is the start and the last node is the end.
  Nodes are sorted by level and arcs by source, so both are in topological order, and
  so are the arcs of a path. Scores and scales may be changed with `_replace`.

  Attributes:
    times: Each node's time in seconds.
    level: The number of arcs on the longest path from the start to each node.
    source: The node that each arc leaves.
    target: The node that each arc enters.
    word: An index into `vocabulary`, or -1 for silence, null arcs and markers.
    acoustic: Unscaled natural-log likelihoods.
    language: Unscaled natural-log language model probabilities.
    tag: The caller's own integer, which every operation carries along. Null arcs that
      an operation adds have -1.
    marker: For an arc without a word, an index into `markers`, or -1.
    vocabulary: The words.
    markers: A file's labels that are not words, such as `<s>` and `sil`.
    language_scale: The weight of `language` against `acoustic`.
    word_penalty: Added to `acoustic` for each word, as in HTK.
  """

  times: Float[np.ndarray, " node"]
  level: Int[np.ndarray, " node"]
  source: Int[np.ndarray, " arc"]
  target: Int[np.ndarray, " arc"]
  word: Int[np.ndarray, " arc"]
  acoustic: Float[np.ndarray, " arc"]
  language: Float[np.ndarray, " arc"]
  tag: Int[np.ndarray, " arc"]
  marker: Int[np.ndarray, " arc"]
  vocabulary: tuple[str, ...]
  markers: tuple[str, ...]
  language_scale: float
  word_penalty: float

  @property
  def num_nodes(self) -> int:
    return len(self.times)

  @property
  def num_arcs(self) -> int:
    return len(self.source)

  def scores(self, acoustic_scale: float | None = None) -> Float[np.ndarray, " arc"]:
    """Returns acoustic_scale * (acoustic + word_penalty) + language for each arc.

    The scale defaults to 1 / language_scale. If that is 1 / 0, the result is the
    bracket alone.
    """
    acoustic = self.acoustic + self.word_penalty * (self.word != NO_WORD)
    if acoustic_scale is not None:
      return acoustic_scale * acoustic + self.language
    if self.language_scale == 0:
      return acoustic
    return acoustic / self.language_scale + self.language

  def words(
    self, path: Int[np.ndarray, " step"] | Bool[np.ndarray, " arc"]
  ) -> tuple[str, ...]:
    """Returns the words on the arcs that are listed, or marked."""
    return tuple(self.vocabulary[w] for w in self.word[path].tolist() if w != NO_WORD)

  def arcs_by_level(self) -> list[slice]:
    """Returns runs of arcs whose sources are all entered by earlier runs only."""
    levels = np.arange(self.level[-1] + 1)
    bounds = np.searchsorted(self.level[self.source], levels).tolist()
    return list(map(slice, bounds[:-1], bounds[1:]))


def make_lattice(
  times: ArrayLike,
  source: ArrayLike,
  target: ArrayLike,
  word: ArrayLike,
  acoustic: ArrayLike = 0.0,
  language: ArrayLike = 0.0,
  *,
  vocabulary: Sequence[str],
  tag: ArrayLike | None = None,
  marker: ArrayLike = NO_WORD,
  markers: Sequence[str] = (),
  start: int = 0,
  end: int = -1,
  language_scale: float = 1.0,
  word_penalty: float = 0.0,
) -> Lattice:
  """Builds a lattice from nodes and arcs in any order, in time linear in the arcs.

  The arguments are those of `Lattice`; a scalar stands for every arc. `start` and `end`
  index `times`, and `tag` defaults to each arc's place in the input. Arcs that score
  -inf or lie on no complete path are dropped.

  Raises:
    InputError: The graph is empty, cyclic or disconnected, or a value is out of range.
  """
  times = np.asarray(times, np.float64)
  count = np.size(source)
  if count == 0:
    raise InputError("the lattice is empty: it has no arcs")
  arcs = {
    "source": _indices("source", source, count, 0, len(times)),
    "target": _indices("target", target, count, 0, len(times)),
    "word": _indices("word", word, count, NO_WORD, len(vocabulary)),
    "marker": _indices("marker", marker, count, NO_WORD, len(markers)),
    "acoustic": _log_scores("acoustic", acoustic, count),
    "language": _log_scores("language", language, count),
    "tag": _per_arc("tag", np.arange(count) if tag is None else tag, count, np.int64),
  }
  if not np.isfinite(times).all():
    raise InputError("a node's time is not a finite number")
  if not (0 <= language_scale < np.inf and np.isfinite(word_penalty)):
    raise InputError("the LM scale must be at least 0, and it and the penalty finite")
  if not all(-len(times) <= node < len(times) for node in (start, end)):
    raise InputError(f"the start or the end is not one of the {len(times)} nodes")

  kept = np.flatnonzero(np.minimum(arcs["acoustic"], arcs["language"]) > -np.inf)
  source, target = arcs.pop("source")[kept], arcs.pop("target")[kept]
  start, end = start % len(times), end % len(times)
  useful = _on_complete_paths(source, target, len(times), start, end)
  kept, source, target = kept[useful], source[useful], target[useful]
  level = _levels(source, target, len(times), start)

  nodes = np.lexsort((times, level))[np.count_nonzero(level < 0) :]
  rank = np.empty(len(times), np.int32)
  rank[nodes] = np.arange(len(nodes))
  order = np.argsort(rank[source], kind="stable")
  kept = kept[order]
  return Lattice(
    times=times[nodes],
    level=level[nodes],
    source=rank[source[order]],
    target=rank[target[order]],
    **{name: values[kept] for name, values in arcs.items()},
    vocabulary=tuple(vocabulary),
    markers=tuple(markers),
    language_scale=float(language_scale),
    word_penalty=float(word_penalty),
  )


def copy_arcs(
  lattice: Lattice, arcs: Int[np.ndarray, " arc"], **changes: Any
) -> Lattice:
  """Builds a lattice from copies of some arcs; `changes` go to `make_lattice`."""
  fields = lattice._asdict()
  del fields["level"]
  for name in ("source", "target", *ARC_FIELDS):
    fields[name] = fields[name][arcs]
  return make_lattice(**(fields | changes))


def expand_ranges(
  firsts: Int[np.ndarray, " range"], counts: Int[np.ndarray, " range"]
) -> Int[np.ndarray, " item"]:
  """Concatenates range(first, first + count) for each pair."""
  offsets = (firsts + counts - counts.cumsum()).repeat(counts)
  return offsets + np.arange(len(offsets))


def _per_arc(name: str, values: ArrayLike, count: int, dtype: type) -> np.ndarray:
  array: np.ndarray = np.asarray(values, dtype)
  if array.shape not in ((), (count,)):
    raise InputError(f"{name} has shape {array.shape}, but there are {count} arcs")
  return array if array.ndim else np.full(count, array)


def _indices(
  name: str, values: ArrayLike, count: int, low: int, high: int
) -> Int[np.ndarray, " arc"]:
  array = _per_arc(name, values, count, np.int64)
  if array.min() < low or array.max() >= high:
    arc = np.argmax((array < low) | (array >= high))
    raise InputError(f"arc {arc}: {name} {array[arc]} is outside {low} to {high - 1}")
  return array.astype(np.int32)


def _log_scores(name: str, values: ArrayLike, count: int) -> Float[np.ndarray, " arc"]:
  array = _per_arc(name, values, count, np.float64)
  if not array.max() < np.inf:
    arc = np.argmin(array < np.inf)
    raise InputError(f"arc {arc}: the {name} score is {array[arc]}")
  return array


def _on_complete_paths(
  source: Int[np.ndarray, " arc"],
  target: Int[np.ndarray, " arc"],
  num_nodes: int,
  start: int,
  end: int,
) -> Bool[np.ndarray, " arc"]:
  arcs = np.ones(len(source)), (source, target)
  graph = scipy.sparse.csr_array(arcs, (num_nodes,) * 2)
  reached, ending = np.zeros((2, num_nodes), bool)
  visit = scipy.sparse.csgraph.breadth_first_order
  reached[visit(graph, start, return_predecessors=False)] = True
  ending[visit(graph.T, end, return_predecessors=False)] = True
  useful = reached[source] & ending[target]
  if not useful.any():
    raise InputError(
      "the lattice is disconnected: no path leads from its start to its end"
    )
  return useful


def _levels(
  source: Int[np.ndarray, " arc"],
  target: Int[np.ndarray, " arc"],
  num_nodes: int,
  start: int,
) -> Int[np.ndarray, " node"]:
  """Kahn's topological sort, a level at a time. Nodes without arcs get -1."""
  successors = target[np.argsort(source, kind="stable")].astype(np.intp)
  leaving = np.bincount(source, minlength=num_nodes)
  firsts = leaving.cumsum() - leaving
  waiting = np.bincount(target, minlength=num_nodes)
  level = np.full(num_nodes, -1, np.int32)
  place = np.empty(num_nodes, np.intp)
  frontier = np.array([start] if waiting[start] == 0 else [], np.intp)
  depth = 0
  while len(frontier):
    level[frontier] = depth
    entered = successors[expand_ranges(firsts[frontier], leaving[frontier])]
    np.subtract.at(waiting, entered, 1)
    freed = entered[waiting[entered] == 0]
    place[freed] = places = np.arange(len(freed))
    frontier = freed[place[freed] == places]  # Each node once, without a sort.
    depth += 1
  if waiting.any():
    raise InputError("the lattice is cyclic: a path returns to a node that it has left")
  return level
