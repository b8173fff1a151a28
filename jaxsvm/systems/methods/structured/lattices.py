"""The distinct segments of the lattices of a corpus."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.lattice import Lattice
from jaxsvm.structured.cache import NO_PART
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding
from jaxsvm.systems.training_lattices import LatticeBatch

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


class SegmentLattices(LatticeBatch):
  """Lattices whose distinct segments too are numbered through the corpus.

  Attributes:
    tables: The distinct segments of each.
    table: Those of all.
    segment: Each arc's segment, or `NO_PART`.
  """

  def __init__(self, model: Model, graphs: Sequence[Lattice]) -> None:
    super().__init__(graphs)
    self.tables, local = zip(*(distinct_segments(model, x) for x in graphs))
    self.table = np.concatenate(self.tables)
    firsts = np.cumsum([0, *map(len, self.tables)])
    within = np.concatenate(local)
    self.segment = np.where(within == NO_PART, NO_PART, within + firsts[self.owner])

  def on_arcs(self, values: Float[np.ndarray, " segment"]) -> Float[np.ndarray, " arc"]:
    """Gives each arc the value of its segment, and null arcs zero."""
    return np.append(values, 0)[self.segment]

  def on_segments(
    self, values: Float[np.ndarray, " arc"]
  ) -> Float[np.ndarray, " segment"]:
    """Adds up the values of each segment's arcs."""
    return np.bincount(self.segment - NO_PART, values)[1:]
