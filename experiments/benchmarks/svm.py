"""Times the SVM solvers against LIBSVM, checking that they agree.

  python -m experiments.benchmarks.svm --work=work [--quick]

Each solver gets its input in its own format: float32 for ours and float64 for
LIBSVM. The synthetic classes overlap, and each row states its share of support vectors.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import svm as peers

from experiments import common
from experiments.benchmarks.timing import Row, best, comparison_table, once
from jaxsvm import svm

DUAL_AGREEMENT = 1e-4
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


def run(space: common.Workspace) -> None:
  shape = (500, 100) if space.quick else (5000, 1500)
  rows = [
    x
    for name, decay in SPECTRA.items()
    for x in libsvm_rows(*two_classes(*shape, decay), name)
  ]
  space.report("speed-svm", comparison_table(rows))


if __name__ == "__main__":
  common.main(run)
