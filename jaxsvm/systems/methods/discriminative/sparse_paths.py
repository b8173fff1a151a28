"""`FixedPaths` for large vocabularies: each recording's cells are listed, on disk."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.data.store import Spooled
from jaxsvm.discriminative import SignedMoments
from jaxsvm.language.inventory import Inventory, word_position
from jaxsvm.lattice.graph import expand_ranges
from jaxsvm.parallel import cluster, host
from jaxsvm.pruned import alignment, densities
from jaxsvm.systems.model import Model

# A cell whose weight is below this share of the largest is left out.
_NEGLIGIBLE = 1e-4


class _Cells(NamedTuple):
  """Those of a recording, and the one at each frame of each of its paths."""

  times: Int[np.ndarray, " cell"]
  pdfs: Int[np.ndarray, " cell"]
  steps: Int[np.ndarray, " step"]


class _Tables(NamedTuple):
  """Each recording's cells, each segment's path, and what frames are of known words."""

  cells: list[_Cells]
  path: Int[np.ndarray, " segment"]
  lengths: Int[np.ndarray, " path"]
  is_known: Bool[np.ndarray, " frame"]


def _units(
  inventory: Inventory, tags: Int[np.ndarray, " tag"]
) -> tuple[Int[np.ndarray, " phone"], Int[np.ndarray, "tag 2"]]:
  """The units of all the tags end to end, and where each tag's begin and end."""
  spoken, before, after = inventory.untag(tags)
  words = [inventory.pronunciations[x].phones for x in spoken.tolist()]
  phones = np.fromiter(itertools.chain(*words), int)
  sizes = np.fromiter(map(len, words), int)
  ends = sizes.cumsum()
  left, right = np.roll(phones, 1), np.roll(phones, -1)
  left[ends - sizes], right[ends - 1] = before, after
  place = word_position(expand_ranges(0 * sizes, sizes), sizes.repeat(sizes))
  index = np.c_[left, phones, right, place] % inventory.units.shape
  return inventory.units[tuple(index.T)].astype(np.int32), np.c_[ends - sizes, ends]


class SparsePaths:
  """The Viterbi state paths of some segments, under the model that they began with.

  Frames that a segment gives to the garbage word add nothing to the statistics, since
  its competitors may well have the right phones.
  """

  def __init__(
    self, model: Model, speech: Speech, segments: Int[np.ndarray, "segment 4"]
  ) -> None:
    """Aligns each (recording, start, end, tag)."""
    inventory, self._features = model.inventory, [x.features for x in speech]
    tags, kind = np.unique_inverse(segments[:, 3])
    table = np.c_[segments[:, :3], kind]
    keys = np.ravel_multi_index(tuple(table.T), tuple(table.max(0) + 1))
    _, kept, path, _ = np.unique_all(keys)
    recording, start, end, kind = table[kept].T
    bounds = recording.searchsorted(np.arange(len(speech) + 1))
    self._rows = list(itertools.starmap(slice, itertools.pairwise(bounds)))
    self._origins = np.cumsum([0, *map(len, self._features)])
    units, spans = _units(inventory, tags)
    shared = (
      densities.mixtures_of(model.hmms.gaussians),
      np.array(model.hmms.log_transitions, np.float32),
      inventory.unit_pdfs.astype(np.int32),
      inventory.unit_matrix.astype(np.int32),
    )

    def align(index: int) -> _Cells:
      rows, frames = self._rows[index], self._frames(index)
      own = np.c_[start[rows], end[rows], spans[kind[rows]]].astype(np.int64)
      pdfs = alignment.align_segments(*shared, units, own, frames)
      times = expand_ranges(start[rows], (end - start)[rows])
      keys, steps = np.unique_inverse(pdfs.astype(int) * len(frames) + times)
      return _Cells._make(
        np.int32(x) for x in (*np.divmod(keys, len(frames))[::-1], steps)
      )

    garbage = [] if inventory.garbage is None else inventory.variants[inventory.garbage]
    unknown = np.isin(inventory.untag(tags)[0], garbage)[kind]
    firsts = (self._origins[recording] + start)[unknown]
    is_known = np.ones(self._origins[-1], bool)
    is_known[expand_ranges(firsts, (end - start)[unknown])] = False
    aligned = host.map_owned(align, self._features, "aligning arcs")
    self._tables = Spooled(_Tables(aligned, path, end - start, is_known))

  def scores(self, gaussians: hmm.Gaussians) -> Float[np.ndarray, " segment"]:
    """Each segment's summed emission scores."""
    tables = self._tables.read()
    mixtures = densities.mixtures_of(gaussians)

    def work(index: int) -> np.ndarray:
      times, pdfs, _ = map(np.array, tables.cells[index])
      return self._sum(
        index, densities.scores(mixtures, self._frames(index), times, pdfs)
      )

    return np.concatenate(host.map_owned(work, self._features, "scoring arcs"))[
      tables.path
    ]

  def statistics(
    self,
    hmms: hmm.HmmSet,
    weights: Float[np.ndarray, " segment"],
    frame_weights: Float[np.ndarray, " frame"] | None = None,
  ) -> SignedMoments:
    """The moments of all the paths, each counted with its signed weight."""
    tables, sums = self._tables.read(), densities.Sums(hmms.gaussians)
    weights = np.bincount(tables.path, weights)
    scales = tables.is_known * (1 if frame_weights is None else frame_weights)
    least = _NEGLIGIBLE * np.abs(weights).max()
    for index in host.owned(self._features):
      times, pdfs, _ = tables.cells[index]
      gamma = self._occupancies(index, weights) * scales[self._origins[index] + times]
      kept = np.flatnonzero(np.abs(gamma) > least)
      sums.add(self._frames(index), times[kept], pdfs[kept], gamma[kept])
    return SignedMoments._make(cluster.total(sums.moments()))

  def excess(
    self, labels: Int[np.ndarray, " pdf"], weights: Float[np.ndarray, " segment"]
  ) -> Float[np.ndarray, " frame"]:
    """At each frame, the sum of those labels' signed weights that are above zero."""
    tables = self._tables.read()
    weights, size, parts = np.bincount(tables.path, weights), labels.max() + 1, []
    for index, (times, pdfs, _) in enumerate(tables.cells):
      gamma, length = self._occupancies(index, weights), len(self._features[index])
      by_label = np.bincount(times * size + labels[pdfs], gamma, length * size)
      parts.append(by_label.reshape(length, size).clip(min=0).sum(1))
    return np.concatenate(parts).astype(np.float32)

  def mismatches(
    self, labels: Int[np.ndarray, " pdf"], truth: Int[np.ndarray, " chosen"]
  ) -> Float[np.ndarray, " segment"]:
    """In each segment, the frames whose mixture's label is not that in `truth`.

    `truth` lists segments that cover each frame once.
    """
    tables = self._tables.read()
    is_true, parts = np.bincount(tables.path[truth], minlength=len(tables.lengths)), []
    for index, (times, pdfs, _) in enumerate(tables.cells):
      true = self._occupancies(index, is_true) > 0
      right = np.full(len(self._features[index]), -1)
      right[times[true]] = labels[pdfs[true]]
      parts.append(self._sum(index, labels[pdfs] != right[times]))
    return np.concatenate(parts)[tables.path]

  def _frames(self, index: int) -> Float[np.ndarray, "time dim"]:
    return np.array(self._features[index], np.float32, order="C")

  def _sum(self, index: int, values: np.ndarray) -> Float[np.ndarray, " path"]:
    """Adds up a value for each of a recording's cells along each of its paths."""
    tables = self._tables.read()
    lengths = tables.lengths[self._rows[index]]
    steps = values[tables.cells[index].steps]
    return np.add.reduceat(steps, lengths.cumsum() - lengths, dtype=float)

  def _occupancies(self, index: int, weights: np.ndarray) -> Float[np.ndarray, " cell"]:
    """Adds up a weight for each path in each of a recording's cells."""
    tables = self._tables.read()
    rows = self._rows[index]
    return np.bincount(
      tables.cells[index].steps, weights[rows].repeat(tables.lengths[rows])
    )
