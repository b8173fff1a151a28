"""Arcs whose state paths are found once, and then rescored under many Gaussians.

A path's score is a sum of emissions, each of which is one frame under one pdf. The
paths of a lattice share most of their emissions and use few of all that there are. So
one index lists the emissions in use, and they are scored in one of two ways.
"""

import abc
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.data.store import Spooled
from jaxsvm.discriminative import SignedMoments, signed_moments
from jaxsvm.hmm import embedded
from jaxsvm.language import graphs
from jaxsvm.language.inventory import Inventory, word_position
from jaxsvm.lattice.graph import expand_ranges
from jaxsvm.parallel import runner
from jaxsvm.pruned import alignment as beam_alignment
from jaxsvm.pruned import densities
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import alignment

_BLOCK_FRAMES, _BLOCK_PDFS = 64, 16
# The work of a frame of a block, against that of a Baum-Welch pass.
_BLOCK_WIDTH = 0.5
# Weights below this share of the largest give no statistics: in blocks, and singly.
_NEGLIGIBLE_IN_BLOCKS, _NEGLIGIBLE = 1e-5, 1e-4

Segments = Int[np.ndarray, "segment 4"]  # Each one's recording, start, end and tag.


class _Index(NamedTuple):
  """The distinct state paths of some segments, as lists of emissions.

  Attributes:
    frames: The frame of each emission, numbered through the recordings.
    pdfs: The pdf of each emission.
    steps: The emission at each frame of each path, end to end.
    lengths: How many frames each path has.
    path: The path of each segment.
  """

  frames: Int[np.ndarray, " emission"]
  pdfs: Int[np.ndarray, " emission"]
  steps: Int[np.ndarray, " step"]
  lengths: Int[np.ndarray, " path"]
  path: Int[np.ndarray, " segment"]

  def along_paths(self, values: np.ndarray) -> Float[np.ndarray, " segment"]:
    """Adds up a value for each emission along the path of each segment."""
    firsts = self.lengths.cumsum() - self.lengths
    return np.add.reduceat(values[self.steps], firsts, dtype=float)[self.path]

  def occupancies(self, weights: np.ndarray) -> Float[np.ndarray, " emission"]:
    """Adds up a weight for each segment in the emissions of its path."""
    return np.bincount(self.steps, np.bincount(self.path, weights).repeat(self.lengths))


class ArcScorer(abc.ABC):
  """The Viterbi state paths of some segments, under the model that they began with.

  The index waits on disk, and takes four bytes for each frame of each distinct path.
  """

  def __init__(self, model: Model, speech: Speech, segments: Segments) -> None:
    """Aligns the segments, of which each recording must have some."""
    self._model, self._speech = model, speech
    # The number of each recording's first frame. Each starts a new block.
    blocks = [-(-len(x.features) // _BLOCK_FRAMES) for x in speech]
    self._origins = _BLOCK_FRAMES * np.cumsum([0, *blocks])
    keys = np.ravel_multi_index(tuple(segments.T), tuple(segments.max(0) + 1))
    _, kept, path, _ = np.unique_all(keys)
    distinct = segments[kept]
    groups = np.split(distinct, np.flatnonzero(np.diff(distinct[:, 0])) + 1)
    parts, count = [], 0
    for rows, pdfs, origin in zip(groups, self._align(groups), self._origins):
      times, end = expand_ranges(rows[:, 1], rows[:, 2] - rows[:, 1]), rows[:, 2].max()
      keys, steps = np.unique_inverse(pdfs.astype(int) * end + times)
      part = origin + keys % end, keys // end, count + steps
      parts.append([x.astype(np.int32) for x in part])
      count += len(keys)
    self._bounds = np.cumsum([0, *(len(frames) for frames, _, _ in parts)])
    frames, pdfs, steps = map(np.concatenate, zip(*parts))
    lengths = distinct[:, 2] - distinct[:, 1]
    self._index = Spooled(_Index(frames, pdfs, steps, lengths, path))

  def scores(self, gaussians: hmm.Gaussians) -> Float[np.ndarray, " segment"]:
    """Returns each segment's summed emission scores."""
    return self._index.read().along_paths(self._emission_scores(gaussians))

  def statistics(
    self,
    gaussians: hmm.Gaussians,
    weights: Float[np.ndarray, " segment"],
    frame_weights: Float[np.ndarray, " frame"] | None = None,
  ) -> SignedMoments:
    """Returns the moments of all the paths, each counted with its signed weight."""
    index = self._index.read()
    occupancies = index.occupancies(weights)
    if frame_weights is not None:
      occupancies *= frame_weights[index.frames]
    largest = np.abs(np.bincount(index.path, weights)).max()
    return self._moments(gaussians, occupancies, largest)

  def excess(
    self, labels: Int[np.ndarray, " pdf"], weights: Float[np.ndarray, " segment"]
  ) -> Float[np.ndarray, " frame"]:
    """At each frame, sums those labels' signed weights that are above zero."""
    index, shape = self._index.read(), (self._origins[-1], labels.max() + 1)
    entries = index.occupancies(weights), (index.frames, labels[index.pdfs])
    return sparse.csr_array(entries, shape).maximum(0).sum(1).astype(np.float32)

  def mismatches(
    self, labels: Int[np.ndarray, " pdf"], truth: Int[np.ndarray, " chosen"]
  ) -> Float[np.ndarray, " segment"]:
    """In each segment, counts the frames whose pdf's label is not that in `truth`.

    `truth` lists segments that cover each frame once.
    """
    index, right = self._index.read(), np.full(self._origins[-1], -1)
    is_true = index.occupancies(np.bincount(truth, minlength=len(index.path))) > 0
    right[index.frames[is_true]] = labels[index.pdfs[is_true]]
    return index.along_paths(labels[index.pdfs] != right[index.frames])

  @abc.abstractmethod
  def _align(self, groups: list[Segments]) -> list[Int[np.ndarray, " step"]]:
    """Returns the best pdf at each frame of each recording's segments, end to end."""

  @abc.abstractmethod
  def _emission_scores(
    self, gaussians: hmm.Gaussians
  ) -> Float[np.ndarray, " emission"]:
    """Returns the log density of each emission in the index."""

  @abc.abstractmethod
  def _moments(
    self, gaussians: hmm.Gaussians, occupancies: np.ndarray, largest: float
  ) -> SignedMoments:
    """Accumulates the emissions, given the largest weight of any path."""


def arc_scorer(
  model: Model, speech: Speech, segments: Segments, passes: int = 1
) -> ArcScorer:
  """Makes the scorer that suits the model. `passes` is as for `Batches`."""
  if model.vts:
    return BlockArcScorer(model, speech, segments, passes)
  return SparseArcScorer(model, speech, segments)


class BlockArcScorer(ArcScorer):
  """Scores by matmuls, in blocks of a run of frames and some of the pdfs that it uses.

  Under VTS a block's Gaussians are compensated to its recording's noise, and its
  statistics are taken back to the clean Gaussians.
  """

  def __init__(
    self, model: Model, speech: Speech, segments: Segments, passes: int = 1
  ) -> None:
    # Tags whose states are tied alike share their paths.
    tags, inverse = np.unique_inverse(segments[:, 3])
    self._graphs = {
      tag: graphs.tag_graph(model.inventory, tag) for tag in tags.tolist()
    }
    first: dict[bytes, int] = {}
    alike = [
      first.setdefault(x.pdfs[x.column].tobytes(), tag)
      for tag, x in self._graphs.items()
    ]
    super().__init__(model, speech, np.c_[segments[:, :3], np.array(alike)[inverse]])
    self._runs = [
      frames_of(x, start, start + _BLOCK_FRAMES)
      for x in speech
      for start in range(0, len(x.features), _BLOCK_FRAMES)
    ]
    # A row is one pdf over one run of frames.
    index = self._index.read()
    run, time = np.divmod(index.frames, _BLOCK_FRAMES)
    used = np.zeros((len(self._runs), model.pdf_count), bool)
    used[run, index.pdfs] = True
    self._run, self._pdf = np.nonzero(used)
    number = used.cumsum(dtype=np.int32).reshape(used.shape) - 1
    self._places = number[run, index.pdfs] * _BLOCK_FRAMES + time
    self._rows, blocks = self._blocks(np.arange(len(self._pdf)))
    self._batches = runner.Batches(
      blocks, "scoring arcs", passes=passes, width=_BLOCK_WIDTH
    )

  def _align(self, groups: list[Segments]) -> list[Int[np.ndarray, " step"]]:
    examples = [
      (frames_of(self._speech[recording], start, end), self._graphs[tag])
      for recording, start, end, tag in np.concatenate(groups).tolist()
    ]

    def pdfs(index: int, states: np.ndarray, _: np.ndarray) -> np.ndarray:
      graph = examples[index][1]
      return graph.pdfs[graph.column[states]]

    paths = iter(alignment.viterbi_paths(self._model, examples, pdfs))
    return [np.concatenate([*itertools.islice(paths, len(rows))]) for rows in groups]

  def _emission_scores(
    self, gaussians: hmm.Gaussians
  ) -> Float[np.ndarray, " emission"]:
    blocks = np.stack(self._batches.map(_block_scores, self._acoustics(gaussians)))
    return blocks[self._rows >= 0].ravel()[self._places]

  def _moments(
    self, gaussians: hmm.Gaussians, occupancies: np.ndarray, largest: float
  ) -> SignedMoments:
    table = np.zeros((len(self._pdf), _BLOCK_FRAMES), np.float32)
    table.ravel()[self._places] = occupancies
    peaks = np.abs(table).max(1)
    kept = np.flatnonzero(peaks >= (_NEGLIGIBLE_IN_BLOCKS * peaks.max() or np.inf))
    rows, blocks = self._blocks(kept if len(kept) else np.arange(1))
    weights = table[rows] * (rows >= 0)[..., None]
    examples = [(*block, weight) for block, weight in zip(blocks, weights)]
    batches = runner.Batches(examples, "accumulating", width=_BLOCK_WIDTH)
    return batches.reduce(_block_moments, self._acoustics(gaussians))[0]

  def _acoustics(self, gaussians: hmm.Gaussians) -> Acoustics:
    hmms = self._model.hmms._replace(gaussians=gaussians)
    return self._model.scorer.acoustics._replace(hmms=hmms)

  def _blocks(
    self, rows: Int[np.ndarray, " row"]
  ) -> tuple[Int[np.ndarray, "block slot"], list[tuple[Frames, np.ndarray]]]:
    """Deals sorted rows into blocks, and gives each block's frames and pdfs too."""
    counts = np.unique_counts(self._run[rows]).counts
    slots = counts + -counts % _BLOCK_PDFS
    dealt = np.full(slots.sum(), -1).reshape(-1, _BLOCK_PDFS)  # -1 is an empty slot.
    dealt.ravel()[expand_ranges(slots.cumsum() - slots, counts)] = rows
    # An empty slot repeats a pdf of its own block, which keeps the centring close.
    pdfs = self._pdf[np.where(dealt >= 0, dealt, dealt[:, :1])].astype(np.int32)
    runs = [self._runs[x] for x in self._run[dealt[:, 0]].tolist()]
    return dealt, list(zip(runs, pdfs))


def _block_scores(
  acoustics: Acoustics, block: tuple[Frames, Array]
) -> Float[Array, "slot time"]:
  frames, pdfs = block
  scores = acoustics.of_pdfs(pdfs).scores(frames)
  return jnp.pad(scores.T, ((0, 0), (0, _BLOCK_FRAMES - len(scores))))


def _block_moments(
  acoustics: Acoustics, blocks: tuple[Frames, Array, Array]
) -> tuple[SignedMoments, None]:
  def of_block(frames: Frames, pdfs: Array, occupancies: Array) -> SignedMoments:
    clean, features = embedded.select(hmms.gaussians, pdfs), frames.features
    noisy = acoustics.compensate(clean, frames)
    moments, against = signed_moments(noisy, features, occupancies.T[: len(features)])
    return SignedMoments(acoustics.clean_moments(clean, moments, frames), against)

  hmms, (_, pdfs, _) = acoustics.hmms, blocks
  moments, against = jax.vmap(of_block)(*blocks)
  pooled = jnp.zeros_like(hmms.gaussians.log_weights).at[pdfs].add(against)
  return SignedMoments(embedded.pool(hmms, pdfs, moments), pooled), None


class SparseArcScorer(ArcScorer):
  """Scores each emission by itself, which is quicker if none needs compensating.

  Frames that a segment gives to the garbage word add nothing to the statistics, since
  its competitors may well have the right phones.
  """

  def __init__(self, model: Model, speech: Speech, segments: Segments) -> None:
    self._features, inventory = [x.features for x in speech], model.inventory
    super().__init__(model, speech, segments)
    garbage = [] if inventory.garbage is None else inventory.variants[inventory.garbage]
    unknown = segments[np.isin(inventory.untag(segments[:, 3])[0], garbage)]
    recording, start, end, _ = unknown.T
    self._unknown = expand_ranges(self._origins[recording] + start, end - start)

  def _align(self, groups: list[Segments]) -> list[Int[np.ndarray, " step"]]:
    inventory, hmms = self._model.inventory, self._model.hmms
    tags = np.unique(np.concatenate(groups)[:, 3])
    units, spans = _units(inventory, tags)
    shared = (
      densities.mixtures_of(hmms.gaussians),
      np.array(hmms.log_transitions, np.float32),
      inventory.unit_pdfs.astype(np.int32),
      inventory.unit_matrix.astype(np.int32),
    )

    def align(recording: int) -> np.ndarray:
      _, start, end, tag = groups[recording].T
      rows = np.c_[start, end, spans[tags.searchsorted(tag)]].astype(np.int64)
      return beam_alignment.align_segments(*shared, units, rows, self._read(recording))

    return runner.map_host(align, self._features, "aligning arcs")

  def _emission_scores(
    self, gaussians: hmm.Gaussians
  ) -> Float[np.ndarray, " emission"]:
    mixtures = densities.mixtures_of(gaussians)

    def work(recording: int) -> np.ndarray:
      emissions = self._emissions(recording, slice(None))
      return densities.scores(mixtures, self._read(recording), *emissions)

    return np.concatenate(runner.map_host(work, self._features, "scoring arcs"))

  def _moments(
    self, gaussians: hmm.Gaussians, occupancies: np.ndarray, largest: float
  ) -> SignedMoments:
    occupancies[np.isin(self._index.read().frames, self._unknown)] = 0
    sums = densities.Sums(gaussians)
    for recording, weights in enumerate(np.split(occupancies, self._bounds[1:-1])):
      kept = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE * largest)
      sums.add(self._read(recording), *self._emissions(recording, kept), weights[kept])
    return SignedMoments._make(sums.moments())

  def _read(self, recording: int) -> Float[np.ndarray, "time dim"]:
    return np.array(self._features[recording], np.float32, order="C")

  def _emissions(
    self, recording: int, chosen: np.ndarray | slice
  ) -> tuple[Int[np.ndarray, " emission"], Int[np.ndarray, " emission"]]:
    """Returns the times and the pdfs of some of a recording's emissions."""
    index, own = self._index.read(), slice(*self._bounds[recording : recording + 2])
    times = index.frames[own][chosen] - int(self._origins[recording])
    return times, index.pdfs[own][chosen].copy()


def _units(
  inventory: Inventory, tags: Int[np.ndarray, " tag"]
) -> tuple[Int[np.ndarray, " phone"], Int[np.ndarray, "tag 2"]]:
  """Lists the units of all the tags end to end, and where each tag's begin and end."""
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
