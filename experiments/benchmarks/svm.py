"""Times the SVM solvers against LIBSVM and LIBLINEAR, checking that they agree.

  python -m experiments.benchmarks.svm --tasks=tasks --work=work [--quick]

Each solver gets its input in its own format: float32 for ours and float64 for the
peers. The synthetic classes overlap, and each row states its share of support vectors.
"""

import concurrent.futures
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn import svm as peers

from experiments import common
from experiments.benchmarks.timing import Row, best, comparison_table, once
from jaxsvm import svm
from jaxsvm.data import splits
from jaxsvm.systems import kernels
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.options import SvmOptions
from jaxsvm.systems.methods.pairwise.training import word_examples

DUAL_AGREEMENT = 1e-4
PRIMAL_AGREEMENT = 1e-3
SAME_PROBLEM = 1e-2  # Further apart than this, two solvers' times cannot be compared.
TOLERANCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001)
LIBSVM_CACHE_MB = 2000
# The variance along the k-th principal axis falls as k to this power.
SPECTRA = {"correlated": 1.0, "uncorrelated": 0.0}
SEPARATION = 2.0  # From the best boundary to each class mean, in standard deviations.

_MOST_EXAMPLES = 1000  # Of a word.

Pair = tuple[np.ndarray, np.ndarray]
Hyperplane = tuple[np.ndarray, float]


def two_classes(examples: int, dimension: int, decay: float, seed: int = 0) -> Pair:
  """Draws standardised Gaussian classes whose least possible error rate is 2.3%."""
  random = np.random.default_rng(seed)
  labels = random.choice([-1.0, 1.0], examples)
  spread = np.arange(1.0, dimension + 1) ** (-decay / 2)
  shift = spread * random.normal(size=dimension)
  shift *= SEPARATION / np.linalg.norm(shift)
  x = (random.normal(size=(examples, dimension)) + labels[:, None] * shift) * spread
  x = x.astype(np.float32) @ _rotation(dimension)
  return (x - x.mean(axis=0)) / x.std(axis=0), labels


@functools.cache
def _rotation(dimension: int) -> np.ndarray:
  square = np.random.default_rng(0).normal(size=(dimension, dimension))
  return np.linalg.qr(square)[0].astype(np.float32)


def _against_libsvm(
  work: str, ours: Callable[[], Any], theirs: Callable[[], Any], gram: np.ndarray
) -> Row:
  first_call, solution = once(ours)
  our_seconds, _ = best(ours)
  their_seconds, model = best(theirs)
  beta, support = model.dual_coef_[0], model.support_
  objective = np.abs(beta).sum() - beta @ gram[np.ix_(support, support)] @ beta / 2
  np.testing.assert_allclose(solution.objective, objective, rtol=DUAL_AGREEMENT)
  work = f"{work}, {len(support) / len(gram):.0%} support vectors"
  return Row(work, "LIBSVM", our_seconds, their_seconds, first_call)


def libsvm_rows(x: np.ndarray, labels: np.ndarray, name: str) -> list[Row]:
  """Compares linear and RBF training, and the dual alone on a ready Gram matrix."""
  size, scale = f"{len(x):,} x {x.shape[1]:,} {name}", 1 / x.shape[1]
  wide = x.astype(np.float64)

  def libsvm(kernel: str, data: np.ndarray, c: float) -> Callable[[], Any]:
    model = peers.SVC(kernel=kernel, C=c, gamma=scale, cache_size=LIBSVM_CACHE_MB)
    return functools.partial(model.fit, data, labels)

  rows = []
  for kernel, c in ((svm.Kernel("rbf"), 1.0), (svm.Kernel("linear"), scale)):
    gram = svm.gram(kernel, x)
    wide_gram = np.asarray(gram, np.float64)
    ours = functools.partial(svm.solve, kernel, x, labels, c)
    theirs = libsvm(kernel.name, wide, c)
    rows.append(_against_libsvm(f"SVM, {kernel.name}, {size}", ours, theirs, wide_gram))
  ours = functools.partial(svm.solve_dual, gram, labels, scale)
  theirs = libsvm("precomputed", wide_gram, scale)
  return [*rows, _against_libsvm(f"The dual alone, {size}", ours, theirs, wide_gram)]


def _primal(pair: Pair, weights: np.ndarray, bias: float, c: float) -> float:
  x, labels = pair
  hinge = np.maximum(1 - labels * (x @ weights + bias), 0)
  return weights @ weights / 2 + c * hinge.sum()


def pair_rows(problems: Sequence[kernels.Whitened], name: str) -> list[Row]:
  """Compares `fit_svms`, as training calls it at its default C, with LIBLINEAR.

  LIBLINEAR gets the loosest of `TOLERANCES` that brings the sum of its primal
  objectives within 0.1% of ours, and no padding.
  """
  kernel, dimension = svm.Kernel("linear"), len(problems[0].dimensions)
  cost = 1 / kernels.kernel_scale(kernel, dimension)
  pairs = [
    (x.examples[x.labels != 0].astype(np.float64), x.labels[x.labels != 0])
    for x in problems
  ]

  def ours() -> list[Hyperplane]:
    fitted = [kernels.fit_svms(x, kernel, [cost])[0] for x in problems]
    # A linear SVM is stored as one support vector, which is its weights.
    return [(np.asarray(x.support[0]), float(x.bias)) for x in fitted]

  def theirs(tolerance: float, threads: int = 1) -> list[Hyperplane]:
    def fit(pair: Pair) -> Hyperplane:
      # LIBLINEAR penalises its bias; a large constant feature makes that negligible.
      model = peers.LinearSVC(
        loss="hinge", C=cost, tol=tolerance, intercept_scaling=dimension**0.5
      ).fit(*pair)
      return model.coef_[0], model.intercept_[0]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
      return list(pool.map(fit, pairs))

  def objective(planes: Sequence[Hyperplane]) -> float:
    return sum(_primal(pair, *plane, cost) for pair, plane in zip(pairs, planes))

  first_call, planes = once(ours)
  our_seconds, reached = best(ours)[0], objective(planes)
  threads = {"LIBLINEAR": 1, "LIBLINEAR, a thread a core": os.cpu_count() or 1}
  with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
    objectives = {x: objective(theirs(x)) for x in TOLERANCES}
    np.testing.assert_allclose(reached, min(objectives.values()), rtol=SAME_PROBLEM)
    close = [x for x in TOLERANCES if objectives[x] <= reached * (1 + PRIMAL_AGREEMENT)]
    tolerance = max(close, default=min(TOLERANCES))
    seconds = {
      peer: best(functools.partial(theirs, tolerance, count))[0]
      for peer, count in threads.items()
    }
  work = f"The {len(problems)} linear SVMs of {name}, as training fits them"
  return [
    Row(work, peer, our_seconds, each, first_call) for peer, each in seconds.items()
  ]


def word_pairs(space: common.Workspace) -> list[kernels.Whitened]:
  """The problems that `--method=svm` solves on `strings`."""
  model, options = space.baseline("strings"), SvmOptions()
  part = Part(model, space.speech("strings", "train"))
  found = word_examples(part, context=model.frames_in(0.2))
  models = kernels.word_models(model, list(found), padded=True)
  groups = [splits.evenly(x, _MOST_EXAMPLES) for x in found.values()]
  examples = kernels.score_groups(
    model, models, options.space, groups, np.dtype(np.float16)
  )
  return [
    kernels.whiten(scores, labels, options.dimensions)
    for _, scores, labels in kernels.each_pair(examples)
    if kernels.has_both_classes(labels)
  ]


def run(space: common.Workspace) -> None:
  shape = (500, 100) if space.quick else (5000, 1500)
  rows = [
    x
    for name, decay in SPECTRA.items()
    for x in libsvm_rows(*two_classes(*shape, decay), name)
  ]
  rows += pair_rows(word_pairs(space), "`strings`")
  space.report("speed-svm", comparison_table(rows))


if __name__ == "__main__":
  common.main(run)
