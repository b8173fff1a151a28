"""Segments of speech whose state paths are found once and then rescored many times.

A cell is one frame under one mixture, and a path's score is a sum of cells. The paths
of a lattice share most of their cells and use few of all that there are. So recordings
are cut into pieces, and each piece meets only the mixtures that its paths use, in tiles
of one shape. Under VTS a tile's mixtures are compensated to its recording's noise, and
its statistics are taken back to the clean Gaussians.
"""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.discriminative import SignedMoments, signed_moments
from jaxsvm.hmm import embedded
from jaxsvm.hmm.embedded import Wiring
from jaxsvm.language import graphs
from jaxsvm.lattice.graph import expand_ranges
from jaxsvm.parallel import buckets
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import alignment

_PIECE_FRAMES = 64
_TILE_MIXTURES = 16
# The work of a frame of a tile, against that of a Baum-Welch pass.
_TILE_WIDTH = 0.5
# A mixture whose occupancy in a piece is below this share of the largest is left out.
_NEGLIGIBLE = 1e-5
_FRAMES_WORTH_GROUPING = 200_000
_SHORT_FRAMES = 32


def _best_pdfs(
  model: Model, examples: Sequence[tuple[Frames, Wiring]]
) -> list[Int[np.ndarray, " time"]]:
  def pdfs(index: int, states: np.ndarray, _: np.ndarray) -> np.ndarray:
    wiring = examples[index][1]
    return wiring.pdfs[wiring.column[states]]

  return alignment.viterbi_paths(model, examples, pdfs)


def _align(
  model: Model,
  speech: Speech,
  wirings: Sequence[Wiring],
  rows: Int[np.ndarray, "row 4"],
) -> Int[np.ndarray, " step"]:
  """The mixture at each frame of each (recording, start, end, wiring), end to end."""
  lengths = (rows[:, 2] - rows[:, 1]).tolist()
  sizes = [buckets.round_up(len(x.column)) for x in wirings]
  # Short words are not padded like long ones, if the work repays the compilations.
  grouped = sum(lengths) > _FRAMES_WORTH_GROUPING
  groups: dict[object, dict[int, tuple]] = collections.defaultdict(dict)
  for row, (recording, start, end, kind) in enumerate(rows.tolist()):
    shape = sizes[kind], buckets.round_up(max(end - start, _SHORT_FRAMES))
    example = frames_of(speech[recording], start, end), wirings[kind]
    groups[grouped and shape][row] = example
  paths: dict[int, np.ndarray] = {}
  for group in groups.values():
    paths.update(zip(group, _best_pdfs(model, list(group.values()))))
  return np.concatenate([paths[row] for row in range(len(rows))])


def _distinct_wirings(
  model: Model, tags: Int[np.ndarray, " segment"]
) -> tuple[list[Wiring], Int[np.ndarray, " segment"]]:
  """Tags whose states are tied alike share a wiring."""
  distinct, inverse = np.unique(tags, return_inverse=True)
  wirings = [graphs.tag_wiring(model.inventory, tag) for tag in distinct.tolist()]
  first: dict[bytes, int] = {}
  kinds = [
    first.setdefault(x.pdfs[x.column].tobytes(), i) for i, x in enumerate(wirings)
  ]
  return wirings, np.array(kinds)[inverse]


def _tile_scores(
  acoustics: Acoustics, tile: tuple[Frames, Array]
) -> Float[Array, "column time"]:
  frames, pdfs = tile
  scores = acoustics.of_pdfs(pdfs).scores(frames)
  return jnp.pad(scores.T, ((0, 0), (0, _PIECE_FRAMES - len(scores))))


def _one_tile_moments(
  acoustics: Acoustics, frames: Frames, pdfs: Array, occupancies: Array
) -> SignedMoments:
  clean = embedded.select(acoustics.hmms.gaussians, pdfs)
  moments, against = signed_moments(
    acoustics.compensate(clean, frames),
    frames.features,
    occupancies[:, : len(frames.features)].T,
  )
  return SignedMoments(acoustics.clean_moments(clean, moments, frames), against)


def _tile_moments(
  acoustics: Acoustics, tiles: tuple[Frames, Array, Array]
) -> tuple[SignedMoments, None]:
  hmms, (_, pdfs, _) = acoustics.hmms, tiles
  moments, against = jax.vmap(_one_tile_moments, (None, 0, 0, 0))(acoustics, *tiles)
  pooled = jnp.zeros_like(hmms.gaussians.log_weights).at[pdfs].add(against)
  return SignedMoments(embedded.pool(hmms, pdfs, moments), pooled), None


class FixedPaths:
  """The Viterbi state paths of some segments, under the model that they began with.

  Memory is four bytes for each frame of each distinct segment.
  """

  def __init__(
    self,
    model: Model,
    speech: Speech,
    segments: Int[np.ndarray, "segment 4"],
    passes: int = 1,
  ) -> None:
    """Aligns each (recording, start, end, tag); `passes` is as for `Batches`."""
    wirings, kinds = _distinct_wirings(model, segments[:, 3])
    rows = np.c_[segments[:, :3], kinds]
    keys = np.ravel_multi_index(tuple(rows.T), tuple(rows.max(0) + 1))
    _, kept, self._path, _ = np.unique_all(keys)
    recording, start, end, _ = rows[kept].T
    pdfs = _align(model, speech, wirings, rows[kept])
    self._acoustics, self._lengths = model.scorer.acoustics, end - start
    self._firsts = self._lengths.cumsum() - self._lengths

    cuts = [range(0, len(x.features), _PIECE_FRAMES) for x in speech]
    self._pieces = [
      frames_of(x, t, t + _PIECE_FRAMES)
      for x, times in zip(speech, cuts)
      for t in times
    ]
    origins = _PIECE_FRAMES * np.cumsum([0, *map(len, cuts)])
    times = expand_ranges(origins[recording] + start, self._lengths)
    # A column is one mixture over one piece.
    used = np.zeros((len(self._pieces), len(model.hmms.gaussians.means)), bool)
    used[times // _PIECE_FRAMES, pdfs] = True
    self._piece, self._pdf = (x.astype(np.int32) for x in np.nonzero(used))
    number = used.cumsum(dtype=np.int32).reshape(used.shape) - 1
    columns = number[times // _PIECE_FRAMES, pdfs]
    self._cells = (columns * _PIECE_FRAMES + times % _PIECE_FRAMES).astype(np.int32)
    self._tiles = self._tile(np.arange(len(self._pdf)))
    self._batches = Batches(
      self._examples(self._tiles), "scoring arcs", passes=passes, width=_TILE_WIDTH
    )

  def scores(self, gaussians: hmm.Gaussians) -> Float[np.ndarray, " segment"]:
    """Each segment's summed emission scores."""
    hmms = self._acoustics.hmms._replace(gaussians=gaussians)
    tiles = np.stack(
      self._batches.map(_tile_scores, self._acoustics._replace(hmms=hmms))
    )
    return self._sum(tiles[self._tiles >= 0])

  def _occupancies(
    self, weights: Float[np.ndarray, " segment"]
  ) -> Float[np.ndarray, "column time"]:
    weights = np.bincount(self._path, weights).repeat(self._lengths)
    cells = np.bincount(self._cells, weights, len(self._pdf) * _PIECE_FRAMES)
    return cells.astype(np.float32).reshape(-1, _PIECE_FRAMES)

  def excess(
    self, labels: Int[np.ndarray, " pdf"], weights: Float[np.ndarray, " segment"]
  ) -> Float[np.ndarray, "piece time"]:
    """At each frame, the sum of those labels' signed weights that are above zero."""
    size, columns = labels.max() + 1, np.arange(len(self._pdf))
    groups, group = np.unique_inverse(self._piece * size + labels[self._pdf])
    members = sparse.csr_array((np.ones(len(columns), np.float32), (group, columns)))
    by_label = (members @ self._occupancies(weights)).clip(min=0)
    firsts = np.searchsorted(groups // size, np.arange(len(self._pieces)))
    return np.add.reduceat(by_label, firsts)

  def statistics(
    self,
    hmms: hmm.HmmSet,
    weights: Float[np.ndarray, " segment"],
    frame_weights: Float[np.ndarray, "piece time"] | None = None,
  ) -> SignedMoments:
    """The moments of all the paths, each counted with its signed weight."""
    table = self._occupancies(weights)
    if frame_weights is not None:
      table *= frame_weights[self._piece]
    peaks = np.abs(table).max(1)
    tiles = self._tile(np.flatnonzero(peaks >= (_NEGLIGIBLE * peaks.max() or np.inf)))
    if not len(tiles):
      tiles = self._tiles[:1]
    occupancies = table[tiles] * (tiles >= 0)[..., None]
    examples = [(*x, y) for x, y in zip(self._examples(tiles), occupancies)]
    batches = Batches(examples, "accumulating", width=_TILE_WIDTH)
    return batches.reduce(_tile_moments, self._acoustics._replace(hmms=hmms))[0]

  def mismatches(
    self, labels: Int[np.ndarray, " pdf"], truth: Int[np.ndarray, " chosen"]
  ) -> Float[np.ndarray, " segment"]:
    """In each segment, the frames whose mixture's label is not that in `truth`.

    `truth` lists segments that cover each frame once.
    """
    paths = self._path[truth]
    cells = self._cells[expand_ranges(self._firsts[paths], self._lengths[paths])]
    column, time = np.divmod(cells, _PIECE_FRAMES)
    right = np.full((len(self._pieces), _PIECE_FRAMES), -1)
    right[self._piece[column], time] = labels[self._pdf[column]]
    return self._sum(labels[self._pdf, None] != right[self._piece])

  def _sum(self, table: np.ndarray) -> Float[np.ndarray, " segment"]:
    sums = np.add.reduceat(table.ravel()[self._cells], self._firsts, dtype=float)
    return sums[self._path]

  def _tile(self, columns: Int[np.ndarray, " column"]) -> Int[np.ndarray, "tile slot"]:
    """Deals sorted columns into tiles of one piece each; -1 is an empty slot."""
    counts = np.unique_counts(self._piece[columns]).counts
    slots = counts + -counts % _TILE_MIXTURES
    tiles = np.full(slots.sum(), -1)
    tiles[expand_ranges(slots.cumsum() - slots, counts)] = columns
    return tiles.reshape(-1, _TILE_MIXTURES)

  def _examples(self, tiles: Int[np.ndarray, "tile slot"]) -> list[tuple]:
    # An empty slot repeats a mixture of its own tile, which keeps the centring close.
    pdfs = self._pdf[np.where(tiles >= 0, tiles, tiles[:, :1])]
    return [
      (self._pieces[x], y) for x, y in zip(self._piece[tiles[:, 0]].tolist(), pdfs)
    ]
