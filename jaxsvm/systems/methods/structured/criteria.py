"""Large-margin and conditional ML training on lattices, for a rising series of C.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition".
Unlike theirs, the prior is centred on the HMMs' own decision: the learned score is
added to the first pass's, so a small C gives back the baseline.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm.parallel import cluster
from jaxsvm.structured import JointKernel, conditional, cutting_plane, kernels
from jaxsvm.structured.cache import NO_PART, Outputs, Product, Weights
from jaxsvm.structured.kernels import Expansion
from jaxsvm.systems.methods.structured.examples import Examples
from jaxsvm.systems.storage import Checkpoints


class Fit(NamedTuple):
  """The parameters at one C, and the curves of their training."""

  expansion: Expansion
  curves: dict[str, tuple[float, ...]]


class LatticeProblem:
  """Lattices as a `cache.Problem`: an output is a path, and its parts are segments."""

  def __init__(self, examples: Examples, kernel: JointKernel, scale: float) -> None:
    """`scale` is the margin, in log-likelihood, that one word error calls for."""
    self._examples, self._kernel = examples, kernel
    self._prior = examples.prior / scale

  def expansion(self, weights: Weights) -> Expansion:
    support = self._examples.segments.take(weights.parts)
    coefficients = weights.coefficients[None]
    return kernels.expand(self._kernel, support, coefficients, self._examples.labels)

  def references(self, weights: Weights | None = None) -> Outputs:
    """The best segmentation of each transcript, under the prior and any weights."""
    return self._best(
      np.where(self._examples.losses > 0, -np.inf, self._prior), weights
    )

  def search(self, weights: Weights) -> Outputs:
    return self._best(self._prior + self._examples.losses, weights)

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    segments = self._examples.segments.take(parts)
    return kernels.gram_product(self._kernel, segments, self._examples.labels)

  def _best(self, bias: Float[np.ndarray, " arc"], weights: Weights | None) -> Outputs:
    """The best paths under a bias and the scores of any weights."""
    expansion = None if weights is None else self.expansion(weights)

    def search(share: Examples, arcs: slice) -> Int[np.ndarray, " step"]:
      learned = 0 if expansion is None else share.scores(self._kernel, expansion)
      return arcs.start + np.flatnonzero(share.graphs.viterbi(bias[arcs] + learned))

    return self._outputs(np.concatenate(self._examples.in_shares(search)))

  def _outputs(self, on_paths: Int[np.ndarray, " step"]) -> Outputs:
    graphs = self._examples.graphs
    arcs = on_paths[graphs.segment[on_paths] != NO_PART]
    owner = graphs.owner[arcs]
    place = np.arange(len(arcs)) - owner.searchsorted(owner)
    parts = np.full((len(graphs.lattices), place.max() + 1), NO_PART)
    parts[owner, place] = graphs.segment[arcs]
    bias = (self._prior + self._examples.losses)[on_paths]
    return Outputs(parts, np.bincount(graphs.owner[on_paths], bias, len(parts)))


def _save(checkpoints: Checkpoints, stage: str, state: cutting_plane.State) -> None:
  checkpoints.save(stage, jax.tree.leaves(state))


def large_margin(
  problem: LatticeProblem,
  costs: Iterable[float],
  tolerance: float,
  realign: bool = False,
  checkpoints: Checkpoints = Checkpoints(),
) -> Iterator[Fit]:
  """Algorithm 1 at each C, started from the solution at the one before.

  With `realign`, that solution also chooses the references' segmentations anew, which
  is a step of the concave-convex procedure.
  """
  state, weights = cutting_plane.init(), None
  for c in costs:
    references = problem.references(weights if realign else None)
    stage = f"planes-{len(references.bias)}-{c:g}"
    if saved := checkpoints.load(stage):
      state = jax.tree.unflatten(jax.tree.structure(state), saved)
    save = functools.partial(_save, checkpoints, stage)
    solution = cutting_plane.solve(
      problem, references, c, tolerance, state, save, cluster.agreed
    )
    state, weights = solution.state, solution.weights
    save(state)
    (logging.info if solution.converged else logging.warning)(
      "Objective %.5g with a duality gap of %.3g, after %d searches and %d steps",
      *(solution.primal, solution.gap, solution.searches, len(solution.duals)),
    )
    curves = {"dual objective": solution.duals, "duality gap": (solution.gap,)}
    yield Fit(problem.expansion(weights).trimmed(), curves)


def _sum_of_segments(examples: Examples, arcs: Float[np.ndarray, " arc"]) -> Expansion:
  counts = examples.graphs.on_segments(arcs)[None]
  return kernels.expand(JointKernel(), examples.segments, counts, examples.labels)


def conditional_loss(
  examples: Examples, scale: float, expansion: Expansion
) -> tuple[float, Float[np.ndarray, "label 1 feature"]]:
  """The mean of -log P(words | speech) in Eq. 1, and its gradient in the weights.

  The numerator sums over all the segmentations of the reference in the lattice.
  """
  count = len(examples.graphs.lattices)

  def sums(share: Examples, _: slice) -> tuple[float, np.ndarray]:
    scores = share.prior / scale + share.scores(JointKernel(), expansion)
    total, expected = share.graphs.forward_backward(scores)
    right, wanted = share.graphs.forward_backward(
      np.where(share.losses > 0, -np.inf, scores)
    )
    gradient = _sum_of_segments(share, (expected - wanted) / count).weights
    return float(np.sum(total - right)) / count, np.asarray(gradient)

  losses, gradients = zip(*examples.in_shares(sums))
  return sum(losses), np.sum(gradients, 0)


def conditional_ml(
  examples: Examples,
  scale: float,
  costs: Iterable[float],
  tolerance: float,
  checkpoints: Checkpoints = Checkpoints(),
) -> Iterator[Fit]:
  """Minimises |w|^2 / 2 + C x `conditional_loss` at each C, with the linear kernel."""
  zero = _sum_of_segments(examples, np.zeros(len(examples.prior)))

  def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
    return conditional_loss(examples, scale, zero._replace(weights=weights))

  weights = zero.weights
  for c in costs:
    stage = f"cml-{len(examples.references)}-{c:g}"
    solution = checkpoints.load(stage)
    solution = solution or conditional.minimise(
      loss, weights, c, tolerance, cluster.agreed
    )
    checkpoints.save(stage, tuple(solution))
    weights, objectives = solution
    logging.info("Objective %.5g after %d steps", objectives[-1], len(objectives) - 1)
    yield Fit(zero._replace(weights=weights), {"objective": objectives})
