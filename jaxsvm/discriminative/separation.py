"""Numerator and denominator lattices, and how far the first stands above the second.

Equation numbers are those of Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation
for LVCSR". Taking the transcript's mass off the total would cancel whenever it
dominates. So each node is paired with how much of the transcript has been said, or with
"has left it", and the two sums are never mixed. That is NumPy, and runs once. A
separation takes one scaled score per arc, and costs a forward-backward pass in JAX.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxsvm.aliases import formerly
from jaxsvm.arrays import AnyArray
from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import LOG_ZERO, finite
from jaxsvm.lattice import PackedLattices, forward_backward, make_lattice, pack, union
from jaxsvm.lattice.graph import NO_WORD, Lattice, copy_arcs, expand_ranges
from jaxsvm.lattice.search import sweep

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
    arc: Each arc that is right about a span, once for each such span.
    span: The span that the arc is right about. Padding names a padding span.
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
  first_spans = counts.cumsum() - counts

  def padded(values: Sequence[np.ndarray], fill: int = 0) -> np.ndarray:
    joined = np.concatenate(values).astype(np.int32)
    spare = (1 << len(joined).bit_length()) - len(joined)
    return np.pad(joined, (0, spare), constant_values=fill)

  arc = padded([x + first for x, first in zip(arcs, first_arcs)])
  span = padded([x + first for x, first in zip(spans, first_spans)], len(owner))
  return Spans(padded([owner]), padded(weights), arc, span)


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


class LocalSeparation(NamedTuple):
  """For each span, d of Eq. 11 and the posterior of Eq. 8 (for a word, of Eq. 7)."""

  separation: Float[Array, " span"]
  posterior: Float[Array, " span"]


def _difference(log_totals: Float[Array, " lattice"]) -> Float[Array, " utterance"]:
  numerator, denominator = log_totals.reshape(-1, 2).T
  return jnp.where(denominator > -jnp.inf, numerator - denominator, jnp.inf)


@jax.jit
@formerly(pairs="contrasts")
def separation(
  pairs: PackedLatticePairs, scores: Float[Array, " arc"]
) -> Float[Array, " utterance"]:
  """Eq. 5: d = log P(transcript) - log P(all other words); +inf if there are none."""
  return _difference(forward_backward(pairs.lattices, scores).log_total)


def _log_right_fraction(
  spans: Spans, log_posteriors: Float[Array, " arc"]
) -> Float[Array, " span"]:
  """log q: the fraction of the competitors' mass that is right about each span."""
  values, size = finite(log_posteriors[spans.arc]), len(spans.owner)
  peak = jax.ops.segment_max(jax.lax.stop_gradient(values), spans.span, size)
  peak = jnp.maximum(peak, LOG_ZERO)
  total = jax.ops.segment_sum(jnp.exp(values - peak[spans.span]), spans.span, size)
  return peak + jnp.log(jnp.where(total > 0, total, 1))


@jax.jit
@formerly(pairs="contrasts")
def local_separation(
  pairs: PackedLatticePairs, spans: Spans, scores: Float[Array, " arc"]
) -> LocalSeparation:
  """The separation and the posterior of `pairs.frames` or `pairs.words`.

  Every numerator path is right about every span, and so is a fraction q of the
  competitors. With d the utterance's separation, Eq. 11 is then log(exp(d) + q), and
  Eq. 8 is (exp(d) + q) / (exp(d) + 1). Neither subtracts.
  """
  totals, log_posteriors = forward_backward(pairs.lattices, scores)
  whole = _difference(totals)[spans.owner]
  alone = whole == jnp.inf
  whole = jnp.where(alone, 0, whole)
  local = jnp.logaddexp(whole, _log_right_fraction(spans, log_posteriors))
  posterior = jnp.minimum(jnp.exp(local - jax.nn.softplus(whole)), 1)
  return LocalSeparation(
    jnp.where(alone, jnp.inf, local), jnp.where(alone, 1, posterior)
  )


# The names of the first release.
Contrast = LatticePair
Contrasts = PackedLatticePairs
pack_contrasts = pack_lattice_pairs
