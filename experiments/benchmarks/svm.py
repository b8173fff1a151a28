"""Times the SVM solvers against LIBSVM and LIBLINEAR, checking that they agree.

  python -m experiments.benchmarks.svm --tasks=tasks --work=work [--quick]

Each solver gets its input in its own format: float32 for ours and float64 for the
peers. The synthetic classes overlap, and each row states its share of support vectors.
"""

import concurrent.futures
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn import exceptions
from sklearn import svm as peers

from experiments import common
from experiments.benchmarks.timing import Row, best, comparison_table, once
from jaxsvm import scores, svm
from jaxsvm.systems.job import Part
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.methods.pairwise import training as pairwise_training

DUAL_AGREEMENT = 1e-4
PRIMAL_AGREEMENT = 1e-3
TOLERANCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001)
LIBSVM_CACHE_MB = 2000
# The variance along the k-th principal axis falls as k to this power.
SPECTRA = {"correlated": 1.0, "uncorrelated": 0.0}
SEPARATION = 2.0  # From the best boundary to each class mean, in standard deviations.

Pair = tuple[np.ndarray, np.ndarray]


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


def pair_rows(pairs: Sequence[Pair], name: str, c: float | None = None) -> list[Row]:
  """Compares training a linear SVM for each (features, labels) pair with LIBLINEAR.

  Each side uses the loosest of `TOLERANCES` that brings the sum of its primal
  objectives within 0.1% of the optimum. C is 1 / dimension unless given.
  """
  features, labels = (
    [np.asarray(x, np.float32) for x, _ in pairs],
    [y for _, y in pairs],
  )
  wide = [(x.astype(np.float64), y) for x, y in zip(features, labels)]
  dimension = features[0].shape[1]
  cost = c or 1 / dimension

  def ours(tolerance: float) -> list[Any]:
    solution = svm.solve_linear(features, labels, cost, tolerance=tolerance)
    return list(zip(np.asarray(solution.weights), np.asarray(solution.bias)))

  def theirs(tolerance: float, threads: int = 1) -> list[Any]:
    def fit(pair: Pair) -> tuple[np.ndarray, float]:
      # LIBLINEAR penalises its bias; a large constant feature makes that negligible.
      model = peers.LinearSVC(
        loss="hinge", C=cost, tol=tolerance, intercept_scaling=dimension**0.5
      ).fit(*pair)
      return model.coef_[0], model.intercept_[0]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
      return list(pool.map(fit, wide))

  first_call, exact = once(lambda: svm.solve_linear(features, labels, cost))
  bound = np.sum(exact.objective) * (1 + PRIMAL_AGREEMENT)

  def loosest(train: Callable[[float], list[Any]]) -> float:
    for tolerance in TOLERANCES:
      models = zip(wide, train(tolerance))
      if sum(_primal(pair, w, b, cost) for pair, (w, b) in models) <= bound:
        return tolerance
    raise AssertionError(f"{name}: {train.__name__} never reached the optimum")

  our_seconds, _ = best(functools.partial(ours, loosest(ours)))
  share = np.sum(exact.support) / sum(map(len, labels))
  work = f"{len(pairs)} linear SVMs, {name}, {share:.0%} support vectors"
  with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
    tolerance = loosest(theirs)
    seconds = {
      peer: best(functools.partial(theirs, tolerance, threads))[0]
      for peer, threads in (
        ("LIBLINEAR", 1),
        ("LIBLINEAR, a thread a core", os.cpu_count() or 1),
      )
    }
  return [
    Row(work, peer, our_seconds, each, first_call) for peer, each in seconds.items()
  ]


def word_pairs(space: common.Workspace) -> list[Pair]:
  """The problems that `--method=svm` solves on `strings`."""
  part = Part(space.baseline("strings"), space.speech("strings", "train"))
  options, classes = (
    pairwise_training.SvmOptions(),
    segment_scores.classes_of(part.model),
  )
  models = segment_scores.word_models(part.model, classes, padded=True)
  groups = pairwise_training.word_examples(part, classes, 1000, options.context_frames)
  found = [
    segment_scores.score_all(part.model, models, options.space, x) for x in groups
  ]
  problems = []
  for pair in map(list, itertools.combinations(range(len(classes)), 2)):
    rows = [x for i in pair for x in found[i]]
    labels = np.repeat([1.0, -1.0], [len(found[i]) for i in pair])
    likelihoods, derivatives = (np.stack([x[k][pair] for x in rows]) for k in (0, 1))
    x = np.c_[
      np.nan_to_num(-np.diff(likelihoods), posinf=0, neginf=0),
      derivatives.reshape(len(rows), -1),
    ]
    kept = scores.select_dimensions(x, jnp.asarray(labels), options.dimensions)
    x = x[:, np.asarray(kept)]
    problems.append((np.asarray(scores.whiten(scores.fit_metric(x), x)), labels))
  return problems


def run(space: common.Workspace) -> None:
  shape = (500, 100) if space.quick else (5000, 1500)
  rows = [
    x
    for name, decay in SPECTRA.items()
    for x in libsvm_rows(*two_classes(*shape, decay), name)
  ]
  pairs = word_pairs(space)
  rows += pair_rows(pairs, "`strings`", 3 / pairs[0][0].shape[1])
  space.report("speed-svm", comparison_table(rows))


if __name__ == "__main__":
  common.main(run)
