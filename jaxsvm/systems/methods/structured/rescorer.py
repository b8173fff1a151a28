"""Rescores lattices by a structured SVM: a kernelised log-linear model.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Section 3.2. This is the second pass of `--method=structured`, `multiclass` and `cml`.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxsvm.data.speech import Speech
from jaxsvm.parallel import runner
from jaxsvm.structured import JointKernel
from jaxsvm.structured.kernels import GROUP_SIZE, Expansion
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.methods.structured.examples import Examples, describe
from jaxsvm.systems.methods.structured.features import SegmentSpace, feature_count
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import decoding


@dataclasses.dataclass(frozen=True, eq=False)
class LogLinear:
  """Adds a learned score to each word and pause of a lattice, and searches again.

  Attributes:
    space: The features of a segment.
    kernel: On those features.
    expansion: The explicit weights and the support segments.
    scale: The acoustic log-likelihood that one unit of the learned score is worth.
    word_penalty: Added to that of the first pass.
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
    static, linear = self.kernel.split(np.empty(feature_count(model, self.space)))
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
    """Eq. 13. The lattices that it returns hold the new scores as acoustic ones."""
    results = list(decoded)
    for rows, examples in described(model, self.space, speech, decoded):
      for row, result in zip(rows, self.decode(examples)):
        results[row] = result
    return results

  def changes(
    self, examples: Examples, scores: Float[np.ndarray, " arc"]
  ) -> Float[np.ndarray, " arc"]:
    """What is added to each arc's log-likelihood, given its learned score."""
    return self.scale * scores + self.word_penalty * (examples.words >= 0)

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


def described(
  model: Model, space: SegmentSpace, speech: Speech, decoded: Sequence[Decoded]
) -> Iterator[tuple[list[int], Examples]]:
  """The recordings that have lattices, a chunk at a time, with their places."""
  lattices = {i: x.lattice for i, x in enumerate(decoded) if x.lattice is not None}
  for rows in runner.chunks([*lattices], [len(speech[i].features) for i in lattices]):
    chunk = [speech[i] for i in rows]
    yield list(rows), describe(model, space, chunk, [lattices[i] for i in rows])
