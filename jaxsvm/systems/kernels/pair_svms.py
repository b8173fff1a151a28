"""The SVM of one pair of classes: its padded problem, and its solution."""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import svm
from jaxsvm.parallel import buckets, runner
from jaxsvm.scores import Metric
from jaxsvm.scores.pairs import ClassScores, PairSvms, fit_space


class Whitened(NamedTuple):
  """A pair's score-space, and its examples there. Padding has label 0."""

  dimensions: Int[np.ndarray, " kept"]
  metric: Metric
  ratio_scale: Float[np.ndarray, ""]
  examples: Float[np.ndarray, "example kept"]
  labels: Int[np.ndarray, " example"]


def whiten(
  scores: ClassScores, labels: np.ndarray, dimensions: int, full_metric: bool = False
) -> Whitened:
  """Keeps the dimensions with the highest Fisher ratios, and fits their metric."""
  space = jax.device_get(fit_space(scores, labels, dimensions, full_metric))
  return Whitened._make([*space, labels])


def fit_svms(
  problem: Whitened, kernel: svm.Kernel, costs: Sequence[float], gini: bool = False
) -> list[PairSvms]:
  """A pair's SVM at each cost, each started from the last. Its classes are 0 and 1.

  If only one class has examples, the output is a constant 0.
  """
  x, labels = problem.examples, problem.labels
  svms: list[PairSvms] = []
  alpha, bias = np.zeros(len(labels), np.float32), np.zeros((), np.float32)
  for cost in costs:
    if has_both_classes(labels):
      if gini:
        solution: Any = svm.solve_gini(svm.gram(kernel, x), labels, cost)
      else:
        solution = svm.solve(kernel, x, labels, cost, alpha=alpha if svms else None)
      if not solution.converged:
        logging.warning("An SVM stopped with an optimality gap of %.2g", solution.gap)
      alpha, bias = np.asarray(solution.alpha), np.asarray(solution.bias)
    weights = (alpha * labels).astype(np.float32)
    support, weights = x[weights != 0], weights[weights != 0]
    if not len(support):
      support, weights = 0 * x[:1], np.zeros(1, np.float32)
    elif kernel.name == "linear":
      support, weights = (weights @ support)[None], np.ones(1, np.float32)
    space = problem.dimensions, problem.metric, problem.ratio_scale or np.float32(1)
    svms.append(PairSvms(np.arange(2, dtype=np.int32), *space, support, weights, bias))
  return svms


def pair_problem(
  examples: Sequence[Sequence[ClassScores]], pair: list[int], size: int
) -> tuple[ClassScores, np.ndarray]:
  """The scores and labels of `each_pair` for one pair, padded to `size` examples."""
  sample = next(x for group in examples for x in group).derivatives
  likelihoods, labels = np.zeros((size, 2), np.float32), np.zeros(size, np.int32)
  derivatives = np.zeros((size, 2, sample.shape[1]), sample.dtype)
  signed = [(x, sign) for i, sign in zip(pair, (1, -1)) for x in examples[i]]
  for row, (x, sign) in enumerate(signed):
    if np.isfinite(x.log_likelihood[pair]).all():
      likelihoods[row], derivatives[row] = x.log_likelihood[pair], x.derivatives[pair]
      labels[row] = sign
  return ClassScores(likelihoods, derivatives), labels


def each_pair(
  examples: Sequence[Sequence[ClassScores]],
) -> Iterator[tuple[list[int], ClassScores, np.ndarray]]:
  """Two classes, the scores of their examples under their two models, and labels.

  The first class's examples come first. Padding has label 0, as has an example that
  either model cannot produce.
  """
  size = largest_problem(examples)
  for pair in pairs_with_progress(len(examples)):
    yield pair, *pair_problem(examples, pair, size)


def largest_problem(examples: Sequence[Sized]) -> int:
  """The size that every pair is padded to, so that all share their compilations."""
  return buckets.round_up(sum(sorted(map(len, examples))[-2:]), 2)


def pairs_with_progress(classes: int) -> Iterable[list[int]]:
  pairs = list(map(list, itertools.combinations(range(classes), 2)))
  return runner.progress(pairs, "SVMs")


def has_both_classes(labels: np.ndarray) -> bool:
  return bool((labels > 0).any() and (labels < 0).any())


def kernel_scale(kernel: svm.Kernel, dimensions: int) -> float:
  """About the mean k(x, x) of whitened scores, which a cost is divided by."""
  return {"linear": dimensions, "polynomial": 2**kernel.degree}.get(kernel.name, 1)
