"""Trains the SVM of one confusion pair, with a cost of its own."""

from typing import NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Bool, Float, Int

from jaxsvm import svm
from jaxsvm.scores import pairs
from jaxsvm.scores.pairs import ClassScores, PairSvms
from jaxsvm.systems.kernels.pair_svms import has_both_classes
from jaxsvm.systems.methods.confusion.rescorer import padded

# Multiples of one over the mean k(x, x). The first is the default.
COSTS = (1.0, 3.0, 10.0)
# The cost is chosen only if each word has this many examples on each side of the split.
_LEAST_EXAMPLES = 10
# The spread of the log-posterior ratio, against that of all other scores together.
_POSTERIOR_WEIGHT = 1.0


class Problem(NamedTuple):
  """A pair's examples, labelled +1 or -1. `held` ones are used to choose the cost."""

  scores: ClassScores
  labels: Int[np.ndarray, " example"]
  held: Bool[np.ndarray, " example"]


class Design(NamedTuple):
  """What may differ between SVMs on the same scores.

  Attributes:
    kernel: Applied to the whitened scores.
    gini: Whether to train a GiniSVM.
    c: The cost, as in `COSTS`; None to choose it.
    ratio: Whether the SVM reads the log-likelihood ratio.
    posterior: Whether it reads the log-posterior ratio.
    dimensions: The most scores to keep, by Fisher ratio.
  """

  kernel: svm.Kernel
  gini: bool
  c: float | None
  ratio: bool
  posterior: bool
  dimensions: int


def _solve(
  design: Design, gram: np.ndarray, labels: np.ndarray, cost: float
) -> tuple[Float[np.ndarray, " example"], Float[np.ndarray, ""]]:
  """Each example's coefficient, and the bias."""
  solver = svm.solve_gini if design.gini else svm.solve_dual
  solution = jax.device_get(solver(gram, labels, cost))
  if not solution.converged:
    logging.warning("An SVM stopped with an optimality gap of %.2g", solution.gap)
  return (solution.alpha * labels).astype(np.float32), solution.bias


def _best_cost(
  design: Design, gram: np.ndarray, labels: np.ndarray, held: np.ndarray
) -> float:
  """The cost whose SVM, trained on the rest, has the least loss on the held ones."""
  counts = [(labels[side] == y).sum() for side in (held, ~held) for y in (1, -1)]
  if min(counts) < _LEAST_EXAMPLES:
    return COSTS[0]

  def loss(cost: float) -> float:
    coefficients, bias = _solve(design, gram, labels * ~held, cost)
    margins = labels[held] * (gram[held] @ coefficients + bias)
    return np.maximum(1 - margins, 0).sum()

  return min(COSTS, key=loss)


def fit_svm(problem: Problem, design: Design, size: int) -> PairSvms:
  """One pair's SVM, in O(size^2 x scores). Problems of one `size` share compilations.

  If only one word has examples, the output is a constant 1 in its favour.
  """
  spare = (0, size - len(problem.labels))
  usable = np.isfinite(problem.scores.log_likelihood).all(1)
  labels = np.pad(problem.labels * usable, spare).astype(np.int32)
  held = np.pad(problem.held & usable, spare)
  scores = padded(problem.scores, size)
  fitted = pairs.fit_space(scores, labels, design.dimensions, False)
  dimensions, metric, scale, x = jax.device_get(fitted)

  weights = np.ones(len(dimensions), np.float32)
  weights[0] = design.ratio
  is_posterior = dimensions == scores.derivatives[0].size
  varying = int(np.count_nonzero(metric.whitener)) or 1
  weights[is_posterior] = design.posterior * _POSTERIOR_WEIGHT * np.sqrt(varying)
  # Every kernel is to see x.y over the number of scores that vary.
  linear = design.kernel.name == "linear"
  weights *= np.sqrt((1 if linear else len(dimensions)) / varying)
  x, metric = x * weights, metric._replace(whitener=metric.whitener * weights)

  coefficients, bias = np.zeros(size, np.float32), np.sign(labels.sum())
  if has_both_classes(labels):
    gram = np.asarray(svm.gram(design.kernel, x))
    cost = design.c or _best_cost(design, gram, labels, held)
    coefficients, bias = _solve(design, gram, labels, cost)
  if linear:
    support, coefficients = (coefficients @ x)[None], np.ones(1, np.float32)
  else:
    support, coefficients = x[coefficients != 0], coefficients[coefficients != 0]
  both, bias = np.arange(2, dtype=np.int32), np.asarray(bias, np.float32)
  return PairSvms(both, dimensions, metric, scale, support, coefficients, bias)
