"""Trains the SVM of one confusion pair, with a cost of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxsvm import svm
from jaxsvm.parallel import buckets
from jaxsvm.scores.pairs import ClassScores, PairSvms
from jaxsvm.systems.kernels import pair_svms
from jaxsvm.systems.kernels.pair_svms import Whitened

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


def _best_cost(design: Design, problem: Whitened, held: np.ndarray) -> float:
  """The cost whose SVM, trained on the rest, has the least hinge loss on `held`."""
  labels = problem.labels
  counts = [(labels[side] == y).sum() for side in (held, ~held) for y in (1, -1)]
  if min(counts) < _LEAST_EXAMPLES:
    return COSTS[0]

  def loss(one: PairSvms) -> float:
    support = buckets.pad_rows(one.support, buckets.round_up(len(one.support)))
    gram = np.asarray(svm.gram(design.kernel, problem.examples, support))
    outputs = gram[held, : len(one.support)] @ one.coefficients + one.bias
    return np.maximum(1 - labels[held] * outputs, 0).sum()

  rest = problem._replace(labels=labels * ~held)
  svms = pair_svms.fit_svms(rest, design.kernel, COSTS, design.gini)
  return COSTS[np.argmin([loss(one) for one in svms])]


def _weighted(problem: Whitened, design: Design, posterior: int) -> Whitened:
  """Sets the weights of the two ratios, and makes x.y a mean over the scores."""
  metric, varying = problem.metric, int(np.count_nonzero(problem.metric.whitener)) or 1
  weights = np.ones(len(problem.dimensions), np.float32)
  weights[0] = design.ratio
  is_posterior = problem.dimensions == posterior
  weights[is_posterior] = design.posterior * _POSTERIOR_WEIGHT * np.sqrt(varying)
  # Kernels other than the linear one divide by the number of dimensions themselves.
  weights *= np.sqrt((1 if design.kernel.name == "linear" else len(weights)) / varying)
  metric = metric._replace(whitener=metric.whitener * weights)
  return problem._replace(metric=metric, examples=problem.examples * weights)


def fit_svm(problem: Problem, design: Design, size: int) -> PairSvms:
  """One pair's SVM. Problems of one `size` share compilations.

  If only one word has examples, the output is a constant 1 in its favour.
  """
  usable = np.isfinite(problem.scores.log_likelihood).all(1)
  rows = (
    problem.scores,
    (problem.labels * usable).astype(np.int32),
    problem.held & usable,
  )
  scores, labels, held = buckets.pad_rows(rows, size)
  whitened = pair_svms.whiten(scores, labels, design.dimensions)
  whitened = _weighted(whitened, design, posterior=scores.derivatives[0].size)
  cost = design.c or _best_cost(design, whitened, held)
  (one,) = pair_svms.fit_svms(whitened, design.kernel, [cost], design.gini)
  if pair_svms.has_both_classes(labels):
    return one
  return one._replace(bias=np.asarray(np.sign(labels.sum()), np.float32))
