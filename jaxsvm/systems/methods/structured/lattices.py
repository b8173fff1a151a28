"""The lattices of a corpus as one list of arcs, searched through the batch runner."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvm import lattice as lattices
from jaxsvm.lattice import Lattice, PackedLattices
from jaxsvm.parallel.runner import Batches
from jaxsvm.structured.cache import NO_PART
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding

# This many lattices, packed together, are one example for the runner.
_GROUP = 128
# As a `width`, this gives each device one example at a time.
ALONE = 1e6

Table = Int[np.ndarray, "segment 3"]  # Each one's pronunciation, start and end.


def arc_table(model: Model, lattice: Lattice, labels: Int[np.ndarray, " arc"]) -> Table:
  """A row of label, first frame and end frame for each arc."""
  frames = decoding.node_frames(model, lattice)
  return np.column_stack([labels, frames[lattice.source], frames[lattice.target]])


def distinct_segments(
  model: Model, lattice: Lattice
) -> tuple[Table, Int[np.ndarray, " arc"]]:
  """The segments of a decoder's lattice, and each arc's, or `NO_PART` if it is null."""
  real = lattice.tag >= 0
  rows = arc_table(model, lattice, lattice.tag // len(model.inventory.units) ** 2)[real]
  keys = np.ravel_multi_index(tuple(rows.T), rows.max(0) + 1)
  _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
  segment = np.full(lattice.num_arcs, NO_PART)
  segment[real] = inverse
  return rows[firsts].astype(np.int32), segment


class SegmentLattices:
  """Lattices whose arcs, and whose distinct segments, are numbered through the corpus.

  Attributes:
    lattices: As given.
    tables: The distinct segments of each.
    table: Those of all.
    segment: Each arc's segment, or `NO_PART`.
    owner: Each arc's lattice.
  """

  def __init__(self, model: Model, graphs: Sequence[Lattice]) -> None:
    self.lattices = graphs
    self.tables, local = zip(*(distinct_segments(model, x) for x in graphs))
    self.table = np.concatenate(self.tables)
    firsts = np.cumsum([0, *map(len, self.tables)])
    self.owner = np.arange(len(graphs)).repeat([x.num_arcs for x in graphs])
    within = np.concatenate(local)
    self.segment = np.where(within == NO_PART, NO_PART, within + firsts[self.owner])
    self._bounds = self.owner.searchsorted(np.arange(len(graphs) + 1))
    # A packed graph cannot be padded with zeros, so only equal shapes share a batch.
    self._groups = collections.defaultdict(list)
    for first in range(0, len(graphs), _GROUP):
      last = min(first + _GROUP, len(graphs))
      packed = lattices.pack(graphs[first:last])
      arcs = slice(self._bounds[first], self._bounds[last])
      self._groups[packed.rows.shape, last - first].append((packed, arcs, first, last))

  def on_arcs(self, values: Float[np.ndarray, " segment"]) -> Float[np.ndarray, " arc"]:
    """Gives each arc the value of its segment, and null arcs zero."""
    return np.append(values, 0)[self.segment]

  def on_segments(
    self, values: Float[np.ndarray, " arc"]
  ) -> Float[np.ndarray, " segment"]:
    """Adds up the values of each segment's arcs."""
    return np.bincount(self.segment - NO_PART, values)[1:]

  def split(self, values: np.ndarray) -> list[np.ndarray]:
    """Each lattice's part of a value for each arc."""
    return np.split(values, self._bounds[1:-1])

  def viterbi(self, scores: Float[np.ndarray, " arc"]) -> Bool[np.ndarray, " arc"]:
    """Whether each arc is on its lattice's best path."""
    return self._run(_viterbi, scores)[1] > 0

  def forward_backward(
    self, scores: Float[np.ndarray, " arc"]
  ) -> tuple[Float[np.ndarray, " lattice"], Float[np.ndarray, " arc"]]:
    """The log of each lattice's summed path weights, and each arc's posterior."""
    return self._run(_forward_backward, scores)

  def _run(
    self, function: Callable[..., Any], scores: Float[np.ndarray, " arc"]
  ) -> tuple[Float[np.ndarray, " lattice"], Float[np.ndarray, " arc"]]:
    totals, values = np.zeros(len(self.lattices)), np.zeros(len(scores))
    for groups in self._groups.values():
      examples = [
        (np.zeros(1, bool), packed, _padded(scores[arcs], len(packed.source)))
        for packed, arcs, *_ in groups
      ]
      results = Batches(examples, "searching", width=ALONE).reduce(function)[1]
      for (_, arcs, first, last), (total, value) in zip(groups, results):
        totals[first:last], values[arcs] = total, value[: arcs.stop - arcs.start]
    return totals, values


def _padded(scores: Float[np.ndarray, " arc"], size: int) -> Float[np.ndarray, " size"]:
  return np.pad(scores.astype(np.float32), (0, size - len(scores)))


# The runner rounds up the length of the first leaf, which is only there to take that.
_Groups = tuple[Array, PackedLattices, Float[Array, "group arc"]]


def _viterbi(groups: _Groups) -> tuple[None, Any]:
  return None, jax.lax.map(lambda x: tuple(lattices.viterbi(*x)), groups[1:])


def _forward_backward(groups: _Groups) -> tuple[None, Any]:
  found = jax.lax.map(lambda x: lattices.forward_backward(*x), groups[1:])
  return None, (found.log_total, found.posteriors)
