"""Numerator and denominator lattices: the transcript's paths, and all the others.

Taking the transcript's mass off the total would cancel whenever it dominates. Here each
node is paired with how much of the transcript has been said, or with "has left it", so
the two sums are never mixed. This is NumPy, and runs once for a whole training run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped
from numpy.typing import ArrayLike

from jaxsvm.arrays import AnyArray
from jaxsvm.errors import InputError
from jaxsvm.lattice import NO_WORD, Lattice, PackedLattices, make_lattice, pack, union
from jaxsvm.lattice.graph import copy_arcs, expand_ranges
from jaxsvm.lattice.search import sweep
from jaxsvm.renaming import formerly

# Two log-likelihoods this close, or this close in ratio, are one alignment's.
_SAME_SCORE, _SAME_RATIO = 0.01, 1e-6
# An arc stands for a word if they share more than this part of the frames of either.
_LEAST_OVERLAP = 0.5


@formerly(numerator="reference", denominator="competitors")
class LatticePair(NamedTuple):
  """One utterance's numerator and denominator lattices, which share no path.

  Attributes:
    numerator: Every path with the transcript's words, whatever its times and pauses.
    denominator: The competitors: every other path. If there is none, it is one arc that
      scores -inf.
    alignment: The transcript's forced alignment.
  """

  numerator: Lattice
  denominator: Lattice
  alignment: Lattice


class Spans(NamedTuple):
  """Segments of the transcripts, and the denominator arcs that are right about each.

  Attributes:
    owner: Each span's utterance.
    weight: How many frames or words it stands for. Padding has 0.
    arc: With `span`, lists the arcs that are right. Padding names a padding span.
    span: See `arc`.
  """

  owner: Int[AnyArray, " span"]
  weight: Int[AnyArray, " span"]
  arc: Int[AnyArray, " pair"]
  span: Int[AnyArray, " pair"]


class PackedLatticePairs(NamedTuple):
  """A corpus's numerator and denominator lattices, as a pytree for jitted functions.

  Attributes:
    lattices: Each utterance's numerator, then its denominator.
    frames: Runs of frames over which the same arcs are right.
    words: The words and pauses of the forced alignments.
  """

  lattices: PackedLattices
  frames: Spans
  words: Spans

  def join(
    self, values: Sequence[Sequence[ArrayLike]]
  ) -> Shaped[np.ndarray, "arc ..."]:
    """Lays out, for each utterance, an array for each of its two lattices."""
    return self.lattices.join([array for pair in values for array in pair])


def split_lattice(lattice: Lattice, alignment: Lattice) -> LatticePair:
  """Separates a transcript from its competitors, in O(arcs x words).

  Args:
    lattice: The decoder's hypotheses.
    alignment: One path with the same vocabulary. It joins the numerator unless the
      lattice already has an alignment of its words that is as good.
  """
  if lattice.vocabulary != alignment.vocabulary:
    raise InputError("a lattice and its alignment must have the same vocabulary")
  said = alignment.word[alignment.word != NO_WORD]
  numerator = _paths(lattice, said, correct=True)
  if numerator is None:
    numerator = alignment
  else:
    best = sweep(numerator, numerator.acoustic, np.maximum)[-1]
    if alignment.acoustic.sum() > best + _SAME_SCORE + _SAME_RATIO * abs(best):
      numerator = union(numerator, alignment)
  denominator = _paths(lattice, said, correct=False)
  if denominator is None:
    empty = make_lattice([0, 0], [0], [1], NO_WORD, tag=-1, vocabulary=())
    denominator = empty._replace(language=np.array([-np.inf]))
  return LatticePair(numerator, denominator, alignment)


def _paths(
  lattice: Lattice, said: Int[np.ndarray, " word"], correct: bool
) -> Lattice | None:
  """The paths that say exactly these words, or else those that do not."""
  whole, left = len(said), len(said) + 1
  states, last = left + 1, lattice.num_nodes - 1
  before, word = np.arange(states), lattice.word[:, None]
  expected = np.r_[said, NO_WORD, NO_WORD]
  after = np.where(
    word == NO_WORD, before, np.where(word == expected, before + 1, left)
  )
  ends = lattice.target[:, None] == last
  after = np.where(ends & (after != whole), left, after)
  # Only arcs that the start can reach are built; most of the product is not reachable.
  reached = np.zeros((lattice.num_nodes, states), bool)
  reached[0, 0] = True
  for run in lattice.arcs_by_level():
    arc, state = np.nonzero(reached[lattice.source[run]])
    reached[lattice.target[run][arc], after[run][arc, state]] = True
  final = whole if correct else left
  if not reached[last, final]:
    return None
  arc, state = np.nonzero(reached[lattice.source] & ((after != left) | (not correct)))
  number = reached.cumsum().reshape(reached.shape) - 1
  return copy_arcs(
    lattice,
    arc,
    times=lattice.times[np.nonzero(reached)[0]],
    source=number[lattice.source[arc], state],
    target=number[lattice.target[arc], after[arc, state]],
    end=int(number[last, final]),
  )


def arc_frames(lattice: Lattice, frame_seconds: float) -> Int[np.ndarray, "2 arc"]:
  """Each arc's first frame, and the frame after its last."""
  frames = np.rint(lattice.times / frame_seconds).astype(np.int64)
  return frames[np.stack([lattice.source, lattice.target])]


def _frame_spans(pair: LatticePair, frame_seconds: float) -> tuple[np.ndarray, ...]:
  """An arc is right if some numerator path has its word between its two times."""
  numerator, denominator, _ = pair
  known = arc_frames(numerator, frame_seconds)
  start, end = arc_frames(denominator, frame_seconds)
  bounds = np.unique(known)
  size = max(bounds[-1], end.max()) + 1
  right = np.isin(
    (denominator.word * size + start) * size + end,
    (numerator.word * size + known[0]) * size + known[1],
  )
  first, stop = bounds.searchsorted(start[right]), bounds.searchsorted(end[right])
  arcs = np.flatnonzero(right).repeat(stop - first)
  return np.diff(bounds), arcs, expand_ranges(first, stop - first)


def _word_spans(pair: LatticePair, frame_seconds: float) -> tuple[np.ndarray, ...]:
  """An arc is right if it has the aligned word, at much the same time."""
  _, denominator, alignment = pair
  start, end = arc_frames(denominator, frame_seconds)[..., None]
  first, stop = arc_frames(alignment, frame_seconds)
  shared = np.minimum(end, stop) - np.maximum(start, first)
  covered = np.maximum(end, stop) - np.minimum(start, first)
  same = denominator.word[:, None] == alignment.word
  return stop > first, *np.nonzero(same & (shared > _LEAST_OVERLAP * covered))


def _join_spans(
  parts: Sequence[tuple[np.ndarray, ...]], first_arcs: Int[np.ndarray, " utterance"]
) -> Spans:
  """Numbers spans and arcs through the corpus, and pads to powers of two."""
  weights, arcs, spans = zip(*parts)
  counts = np.array([len(x) for x in weights])
  owner = np.arange(len(parts)).repeat(counts)

  def padded(values: Sequence[np.ndarray], fill: int = 0) -> np.ndarray:
    joined = np.concatenate(values).astype(np.int32)
    spare = (1 << len(joined).bit_length()) - len(joined)
    return np.pad(joined, (0, spare), constant_values=fill)

  return Spans(
    padded([owner]),
    padded(weights),
    padded([x + first for x, first in zip(arcs, first_arcs)]),
    padded(
      [x + first for x, first in zip(spans, counts.cumsum() - counts)], len(owner)
    ),
  )


@formerly(pairs="contrasts")
def pack_lattice_pairs(
  pairs: Sequence[LatticePair], frame_seconds: float = 0.01
) -> PackedLatticePairs:
  """Lays out many utterances for `separation`, `local_separation` and `objective`."""
  lattices = pack(
    [lattice for pair in pairs for lattice in (pair.numerator, pair.denominator)]
  )
  first_arcs = np.cumsum(lattices.arc_counts)[::2]
  frames, words = (
    _join_spans([spans(pair, frame_seconds) for pair in pairs], first_arcs)
    for spans in (_frame_spans, _word_spans)
  )
  return PackedLatticePairs(lattices, frames, words)


Contrast = LatticePair
Contrasts = PackedLatticePairs
pack_contrasts = pack_lattice_pairs
