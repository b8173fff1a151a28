"""Lattices with the features of their segments: what log-linear models work on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice, best_path, make_lattice, union
from jaxsvm.parallel import cluster
from jaxsvm.parallel.runner import Batches
from jaxsvm.structured import JointKernel, Segments, kernels
from jaxsvm.structured.cache import NO_PART
from jaxsvm.structured.kernels import Block, Expansion
from jaxsvm.structured.segments import arc_losses, thin
from jaxsvm.systems.methods.structured.features import SegmentSpace, measure
from jaxsvm.systems.methods.structured.lattices import SegmentLattices, arc_table
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment
from jaxsvm.systems.search.decoding import UNLISTED
from jaxsvm.systems.training_lattices import training_lattices

# A lattice is thinned to one hypothesised word or pause for this many frames. Decoding
# keeps more, since only training holds the features of a whole corpus.
_TRAINING_FRAMES, _DECODING_FRAMES = 8, 3
_FEWEST_HYPOTHESES = 12
# The features of a large vocabulary's segments take about 1 kB a frame.
_MOST_FRAMES = 800_000

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Rows:
  """Rows of a matrix, which are copied only when the runner reads them."""

  matrix: np.ndarray
  rows: np.ndarray

  @property
  def shape(self) -> tuple[int, ...]:
    return *self.rows.shape, self.matrix.shape[1]

  @property
  def dtype(self) -> np.dtype:
    return self.matrix.dtype

  def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
    return self.matrix[self.rows]


def _score_blocks(
  kernel: JointKernel, expansion: Expansion, blocks: Block
) -> tuple[None, Float[Array, "block tile row place"]]:
  return None, jax.lax.map(lambda x: kernels.score_block(kernel, expansion, x), blocks)


@dataclasses.dataclass(frozen=True, eq=False)
class Examples:
  """Some utterances, ready to be scored and searched many times.

  Attributes:
    model: The HMMs.
    space: What the features are.
    graphs: The lattices.
    ratios: Each segment's log-likelihoods, less the best of them.
    segments: Each one's pronunciation and features.
    references: For training, each utterance's aligned word, start and end.
  """

  model: Model
  space: SegmentSpace
  graphs: SegmentLattices
  ratios: Float[np.ndarray, "segment model"]
  segments: Segments
  references: Sequence[Int[np.ndarray, "_ 3"]] = ()

  @property
  def labels(self) -> int:
    return self.space.label_count(self.model)

  @functools.cached_property
  def prior(self) -> Float[np.ndarray, " arc"]:
    """The first pass's scores, in the units of the acoustic log-likelihood."""
    lattices = self.graphs.lattices
    return np.concatenate([x.scores() * (x.language_scale or 1) for x in lattices])

  @property
  def words(self) -> Int[np.ndarray, " arc"]:
    return self.graphs.words

  @functools.cached_property
  def losses(self) -> Float[np.ndarray, " arc"]:
    pairs = zip(self.graphs.lattices, self.references, strict=True)
    return np.concatenate([_losses(self.model, *pair) for pair in pairs])

  @functools.cached_property
  def _blocks(self) -> tuple[kernels.BlockLayout, Batches]:
    tiling = kernels.BlockLayout(self.segments.labels)
    blocks = [Block(_Rows(self.segments.features, x), y) for x, y in tiling]
    return tiling, Batches(blocks, "scoring arcs", passes=2, rows=1)

  def scores(
    self, kernel: JointKernel, expansion: Expansion
  ) -> Float[np.ndarray, " arc"]:
    """Eq. 14's score of each arc, without the prior."""
    tiling, batches = self._blocks
    scores = batches.reduce(_score_blocks, kernel, expansion)[1]
    return self.graphs.on_arcs(tiling.collect(scores)[0])

  def correct_paths(
    self, scores: Float[np.ndarray, " arc"]
  ) -> Bool[np.ndarray, " arc"]:
    """The best path with the reference's words in each lattice."""
    return self.graphs.viterbi(np.where(self.losses > 0, -np.inf, scores))

  def in_shares(self, work: Callable[["Examples", slice], T]) -> list[T]:
    """`work(share, its arcs)` in each process, for a run of the utterances.

    Only the results are exchanged, and no scores of arcs.
    """
    share = self._share if cluster.process_count() > 1 else (self, slice(0, None))
    with cluster.alone():
      results = [work(*share)] if share else []
    return [result for found in cluster.gather(results) for result in found]

  @functools.cached_property
  def _share(self) -> "tuple[Examples, slice] | None":
    graphs = self.graphs
    runs = np.array_split(np.arange(len(graphs.lattices)), cluster.process_count())
    if not len(run := runs[jax.process_index()]):
      return None
    ends = [run[0], run[-1] + 1]
    own = slice(*ends)
    rows = slice(*np.cumsum([0, *map(len, graphs.tables)])[ends])
    share = dataclasses.replace(
      self,
      graphs=SegmentLattices(self.model, graphs.lattices[own]),
      ratios=self.ratios[rows],
      segments=Segments(*(x[rows] for x in self.segments)),
      references=self.references[own],
    )
    return share, slice(*graphs.owner.searchsorted(ends))

  def without_derivatives(self) -> "Examples":
    features = np.ascontiguousarray(self.segments.features[:, : self.space.width])
    segments = self.segments._replace(features=features)
    space = self.space.without_derivatives()
    return dataclasses.replace(self, space=space, segments=segments)

  def fixed(self) -> "Examples":
    """Keeps one segmentation, and lets each of its words be any other, or a pause.

    The segmentation is that of the reference in training, and else of the best path.
    A segment's features do not depend on its label unless they hold derivatives.
    """
    search = self.correct_paths if self.references else self.graphs.viterbi
    paths = map(np.flatnonzero, self.graphs.split(search(self.prior)))
    lattices, segments_of_paths = [], []
    for lattice, path, segment_of in zip(
      self.graphs.lattices, paths, self.graphs.split(self.graphs.segment)
    ):
      arcs = path[segment_of[path] != NO_PART]
      segments_of_paths.append(segment_of[arcs])
      lattices.append(self._relabellings(lattice, arcs, segment_of[arcs]))
    graphs, starts = SegmentLattices(self.model, lattices), self.graphs.table[:, 1]
    # A new segment has the features of the path's segment that starts where it does.
    rows = np.concatenate(
      [
        own[starts[own].searchsorted(table[:, 1])]
        for own, table in zip(segments_of_paths, graphs.tables)
      ]
    )
    features = self.segments.features[rows, : self.space.width]
    segments = Segments(self.space.labels(self.model)[graphs.table[:, 0]], features)
    space = self.space.without_derivatives()
    return Examples(
      self.model, space, graphs, self.ratios[rows], segments, self.references
    )

  def _relabellings(
    self,
    lattice: Lattice,
    path: Int[np.ndarray, " step"],
    own: Int[np.ndarray, " step"],
  ) -> Lattice:
    """A path, with an arc beside each word for each other model that fits."""
    model, models = self.model, np.array(self.space.models)
    words = np.array([model.inventory.pronunciations[x].word for x in models])
    ratios, is_own = self.ratios[own], lattice.word[path, None] == words
    base = np.where(is_own & (words != PAUSE), ratios, -np.inf).max(1)
    is_open = ~is_own & ((words != PAUSE) | (not model.search.isolated))
    step, competitor = np.nonzero(
      is_open & np.isfinite(ratios) & np.isfinite(base)[:, None]
    )
    steps, edge = np.r_[: len(path), step], model.inventory.edge_phone
    changes = np.r_[np.zeros(len(path)), ratios[step, competitor] - base[step]]
    relabelled = make_lattice(
      np.r_[0, lattice.times[lattice.target[path]]],
      steps,
      steps + 1,
      np.r_[lattice.word[path], words[competitor]],
      lattice.acoustic[path][steps] + changes,
      tag=np.r_[lattice.tag[path], model.inventory.tag(models[competitor], edge, edge)],
      vocabulary=lattice.vocabulary,
      language_scale=lattice.language_scale,
      word_penalty=lattice.word_penalty,
    )
    if model.language:
      return apply_language_model(relabelled, model.language, UNLISTED)
    each_word = model.grammar.unigram.max()
    language = np.where(relabelled.word != PAUSE, each_word, 0.0)
    return relabelled._replace(language=language)


def _losses(
  model: Model, lattice: Lattice, reference: Int[np.ndarray, "step 3"]
) -> Float[np.ndarray, " arc"]:
  return arc_losses(arc_table(model, lattice, lattice.word), reference)


def _thinned(model: Model, lattice: Lattice, frames_each: int) -> Lattice:
  frames = round(lattice.times[-1] / model.frame_seconds)
  return thin(lattice, max(frames // frames_each, _FEWEST_HYPOTHESES))


def _measured(
  model: Model, space: SegmentSpace, speech: Speech, lattices: Sequence[Lattice]
) -> Examples:
  graphs = SegmentLattices(model, lattices)
  return Examples(model, space, graphs, *measure(model, space, speech, graphs.tables))


def describe(
  model: Model, space: SegmentSpace, speech: Speech, lattices: Sequence[Lattice]
) -> Examples:
  """Thins the first pass's lattices, and finds the features of what is left."""
  # Models without `root` were tuned on lattices as thin as those of training.
  frames_each = _DECODING_FRAMES if space.root else _TRAINING_FRAMES
  thinned = [_thinned(model, x, frames_each) for x in lattices]
  return _measured(model, space, speech, thinned)


def _with_reference(
  model: Model, lattice: Lattice, aligned: Sequence[Segment], reference: np.ndarray
) -> Lattice:
  """The lattice, with the aligned path added if it has no path without loss."""
  losses = _losses(model, lattice, reference)
  if not losses[best_path(lattice, -losses)].any():
    return lattice
  return union(lattice, alignment.path_lattice(model, aligned))


def training_examples(
  model: Model, space: SegmentSpace, speech: Speech, beam: float
) -> Examples:
  """Decodes and aligns the speech, listing and leaving out what has no path."""
  kept, lattices, references = [], [], []
  frames = sum(len(recording.features) for recording in speech)
  if model.is_pruned and (step := math.ceil(frames / _MOST_FRAMES)) > 1:
    logging.info("To bound its memory, the SVM takes one utterance in %d", step)
    speech = splits.one_in(speech, step)
  for chunk in training_lattices(model, speech, beam):
    for recording, lattice, aligned in chunk:
      reference = np.array([(x.word, x.start, x.end) for x in aligned])
      kept.append(recording)
      references.append(reference)
      thinned = _thinned(model, lattice, _TRAINING_FRAMES)
      lattices.append(_with_reference(model, thinned, aligned, reference))
  examples = _measured(model, space, kept, lattices)
  return dataclasses.replace(examples, references=references)
