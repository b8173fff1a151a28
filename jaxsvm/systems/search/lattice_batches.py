"""The lattices of a corpus as one list of arcs, searched through the batch runner."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvm.lattice import Lattice, PackedLattices, forward_backward, pack, viterbi
from jaxsvm.parallel import buckets
from jaxsvm.parallel.runner import Batches

ArcScores = Float[np.ndarray, " arc"]
# This many lattices, packed together, are one example for the runner.
_GROUP = 128


class LatticeBatch:
  """Lattices whose arcs are numbered through the corpus, for search under any scores.

  Attributes:
    lattices: As given.
    owner: Each arc's lattice.
    words: Each arc's word.
  """

  def __init__(self, lattices: Sequence[Lattice]) -> None:
    self.lattices, self.words = lattices, np.concatenate([x.word for x in lattices])
    self.owner = np.arange(len(lattices)).repeat([x.num_arcs for x in lattices])
    self._bounds = self.owner.searchsorted(np.arange(len(lattices) + 1))
    firsts = range(0, len(lattices), _GROUP)
    self._groups = [pack(lattices[first : first + _GROUP]) for first in firsts]

  def join(self, field: str) -> np.ndarray:
    """A field of `Lattice`, for all the arcs."""
    return np.concatenate([getattr(lattice, field) for lattice in self.lattices])

  def split(self, values: np.ndarray) -> list[np.ndarray]:
    """Each lattice's part of a value for each arc."""
    return np.split(values, self._bounds[1:-1])

  def viterbi(self, scores: ArcScores) -> Bool[np.ndarray, " arc"]:
    """Whether each arc is on its lattice's best path."""
    return self._run(_viterbi, scores)[1] > 0

  def forward_backward(
    self, scores: ArcScores
  ) -> tuple[Float[np.ndarray, " lattice"], ArcScores]:
    """The log of each lattice's summed path weights, and each arc's posterior."""
    return self._run(_forward_backward, scores)

  def hypotheses(self, scores: ArcScores) -> list[list[str]]:
    """The words of each best path, if the lattices share one vocabulary."""
    arcs = np.flatnonzero(self.viterbi(scores) & (self.words >= 0))
    words = [self.lattices[0].vocabulary[x] for x in self.words[arcs].tolist()]
    bounds = arcs.searchsorted(self._bounds).tolist()
    return [words[start:end] for start, end in itertools.pairwise(bounds)]

  def _run(
    self, function: Callable[..., Any], scores: ArcScores
  ) -> tuple[Float[np.ndarray, " lattice"], ArcScores]:
    parts = np.split(scores.astype(np.float32), self._bounds[_GROUP:-1:_GROUP])
    examples = [
      (packed, buckets.pad_rows(part, len(packed.source)))
      for packed, part in zip(self._groups, parts)
    ]
    totals, padded = zip(*Batches(examples, "searching", rows=1).reduce(function)[1])
    values = [value[: len(part)] for value, part in zip(padded, parts)]
    return np.concatenate(totals, dtype=float), np.concatenate(values, dtype=float)


_Groups = tuple[PackedLattices, Float[Array, "group arc"]]


def _viterbi(groups: _Groups) -> tuple[None, Any]:
  return None, jax.lax.map(lambda group: tuple(viterbi(*group)), groups)


def _forward_backward(groups: _Groups) -> tuple[None, Any]:
  result = jax.lax.map(lambda group: forward_backward(*group), groups)
  return None, (result.log_total, result.posteriors)
