"""Rescores lattices by a structured SVM: a kernelised log-linear model.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Section 3.2. This is the second pass of `--method=structured`, `multiclass` and `cml`.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.discriminative.separation import arc_frames
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.lattice import Lattice, make_lattice
from jaxsvm.parallel import runner
from jaxsvm.structured import JointKernel, Segments, kernels
from jaxsvm.structured.cache import NO_PART
from jaxsvm.structured.kernels import GROUP_SIZE, Block, Expansion
from jaxsvm.structured.segments import arc_losses, thin
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.methods.structured import features
from jaxsvm.systems.methods.structured.features import SegmentLattices, SegmentSpace
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import decoding

# A lattice is thinned to one hypothesised word or pause for this many seconds. Decoding
# keeps more, since only training holds the features of a whole corpus.
TRAINING_SECONDS, _DECODING_SECONDS = 0.08, 0.03
_FEWEST_HYPOTHESES = 12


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
) -> tuple[None, Float[Array, "block group row place"]]:
  return None, jax.lax.map(lambda x: kernels.score_block(kernel, expansion, x), blocks)


@dataclasses.dataclass(frozen=True, eq=False)
class Examples:
  """Some utterances, ready to be scored and searched many times.

  Attributes:
    model: The HMMs.
    space: What the features are.
    graphs: The lattices.
    ratios: Each segment's log-likelihoods, less the best of them.
    segments: Each segment's label and features.
    references: For training, each utterance's aligned word, start and end.
  """

  model: Model
  space: SegmentSpace
  graphs: SegmentLattices
  ratios: Float[np.ndarray, "segment model"]
  segments: Segments
  references: Sequence[features.Table] = ()

  @property
  def labels(self) -> int:
    return self.space.label_count(self.model)

  @functools.cached_property
  def prior(self) -> Float[np.ndarray, " arc"]:
    """The first pass's scores, in the units of the acoustic log-likelihood."""
    lattices = self.graphs.lattices
    return np.concatenate([x.scores() * (x.language_scale or 1) for x in lattices])

  @functools.cached_property
  def losses(self) -> Float[np.ndarray, " arc"]:
    pairs = zip(self.graphs.lattices, self.references, strict=True)
    return np.concatenate([losses_of(self.model, *pair) for pair in pairs])

  @functools.cached_property
  def _blocks(self) -> tuple[kernels.BlockLayout, runner.Batches]:
    layout = kernels.BlockLayout(self.segments.labels)
    blocks = [Block(_Rows(self.segments.features, x), y) for x, y in layout]
    return layout, runner.Batches(blocks, "scoring arcs", passes=2, rows=1)

  def scores(
    self, kernel: JointKernel, expansion: Expansion
  ) -> Float[np.ndarray, " arc"]:
    """Eq. 14's score of each arc, without the prior."""
    layout, batches = self._blocks
    scores = batches.reduce(_score_blocks, kernel, expansion)[1]
    return self.graphs.on_arcs(layout.collect(scores)[0])

  def correct_paths(
    self, scores: Float[np.ndarray, " arc"]
  ) -> Bool[np.ndarray, " arc"]:
    """The best path with the reference's words in each lattice."""
    return self.graphs.viterbi(np.where(self.losses > 0, -np.inf, scores))

  def without_derivatives(self) -> "Examples":
    """Returns the examples with their likelihood features alone."""
    kept = np.ascontiguousarray(self.segments.features[:, : self.space.width])
    segments = self.segments._replace(features=kept)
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
    labels = self.space.labels(self.model)[graphs.table[:, 0]]
    segments = Segments(labels, self.segments.features[rows, : self.space.width])
    space, ratios = self.space.without_derivatives(), self.ratios[rows]
    return Examples(self.model, space, graphs, ratios, segments, self.references)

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
    fits = np.isfinite(ratios) & np.isfinite(base)[:, None]
    step, competitor = np.nonzero(is_open & fits)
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
      return apply_language_model(relabelled, model.language, decoding.UNLISTED)
    each_word = model.grammar.unigram.max()
    language = np.where(relabelled.word != PAUSE, each_word, 0.0)
    return relabelled._replace(language=language)


def losses_of(
  model: Model, lattice: Lattice, reference: features.Table
) -> Float[np.ndarray, " arc"]:
  """Counts each arc's word errors against the reference's rows of word, start, end."""
  return arc_losses(
    np.c_[lattice.word, *arc_frames(lattice, model.frame_seconds)], reference
  )


def thinned(model: Model, lattice: Lattice, seconds_each: float) -> Lattice:
  """Thins a lattice to about one hypothesised word or pause for so many seconds."""
  count = model.frames_in(lattice.times[-1]) // model.frames_in(seconds_each)
  return thin(lattice, max(count, _FEWEST_HYPOTHESES))


def measured(
  model: Model, space: SegmentSpace, speech: Speech, lattices: Sequence[Lattice]
) -> Examples:
  """Finds the features of every segment of the lattices."""
  graphs = SegmentLattices(model, lattices)
  ratios, segments = features.measure(model, space, speech, graphs.tables)
  return Examples(model, space, graphs, ratios, segments)


def described(
  model: Model, space: SegmentSpace, speech: Speech, decoded: Sequence[Decoded]
) -> Iterator[tuple[list[int], Examples]]:
  """Yields the recordings that have lattices, a chunk at a time, with their places."""
  lattices = {i: x.lattice for i, x in enumerate(decoded) if x.lattice is not None}
  for rows in runner.chunks([*lattices], [len(speech[i].features) for i in lattices]):
    chunk = [speech[i] for i in rows]
    yield list(rows), describe(model, space, chunk, [lattices[i] for i in rows])


def describe(
  model: Model, space: SegmentSpace, speech: Speech, lattices: Sequence[Lattice]
) -> Examples:
  """Thins the first pass's lattices, and finds the features of what is left."""
  # Models without `root` were tuned on lattices as thin as those of training.
  seconds = _DECODING_SECONDS if space.root else TRAINING_SECONDS
  return measured(model, space, speech, [thinned(model, x, seconds) for x in lattices])


@dataclasses.dataclass(frozen=True, eq=False)
class LogLinear:
  """Adds a learned score to each word and pause of a lattice, and searches again.

  Attributes:
    space: The features of a segment.
    kernel: The kernel on those features.
    expansion: The explicit weights and the support segments.
    scale: The acoustic log-likelihood that one unit of the learned score is worth.
    word_penalty: Added to the first pass's word penalty.
    fixed_segments: Whether only the labels of the best path may change.
  """

  space: SegmentSpace
  kernel: JointKernel
  expansion: Expansion
  scale: float
  word_penalty: float = 0.0
  fixed_segments: bool = False

  needs_lattices = True

  def fits(self, model: Model) -> bool:
    spoken = *self.space.models, *self.space.labelled
    if not checks.within(spoken, 0, len(model.inventory.pronunciations)):
      return False
    labels = self.space.label_count(model)
    weights, support, coefficients, bounds = self.expansion
    size = features.feature_count(model, self.space)
    static, linear = self.kernel.split(np.empty(size))
    return (
      checks.finite(weights, support, coefficients, self.scale, self.word_penalty)
      and self.kernel.width == self.space.width
      and not (self.fixed_segments and self.space.derivatives)
      and weights.shape == (labels, 1, len(linear))
      and support.shape == (len(coefficients), GROUP_SIZE, len(static))
      and coefficients.shape[1:] == (1, GROUP_SIZE)
      and bounds.shape == (labels + 1,)
      and checks.within(bounds, 0, len(support) + 1)
    )

  def rescore(
    self, model: Model, speech: Speech, decoded: Sequence[Decoded]
  ) -> list[Decoded]:
    """Searches by Eq. 13. The new lattices hold the new scores as acoustic ones."""
    results = list(decoded)
    for rows, examples in described(model, self.space, speech, decoded):
      for row, result in zip(rows, self.decode(examples)):
        results[row] = result
    return results

  def changes(
    self, examples: Examples, scores: Float[np.ndarray, " arc"]
  ) -> Float[np.ndarray, " arc"]:
    """What is added to each arc's log-likelihood, given its learned score."""
    return self.scale * scores + self.word_penalty * (examples.graphs.words >= 0)

  def decode(self, examples: Examples) -> list[Decoded]:
    """The result for each lattice. The examples may have more features than needed."""
    if self.fixed_segments:
      examples = examples.fixed()
    elif examples.space != self.space:
      examples = examples.without_derivatives()
    graphs = examples.graphs
    changes = self.changes(examples, examples.scores(self.kernel, self.expansion))
    paths = map(np.flatnonzero, graphs.split(graphs.viterbi(examples.prior + changes)))
    return [
      Decoded(
        decoding.path_segments(examples.model, lattice, path),
        lattice._replace(acoustic=lattice.acoustic + change),
      )
      for lattice, path, change in zip(graphs.lattices, paths, graphs.split(changes))
    ]
