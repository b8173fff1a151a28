"""The space in which a labeller is linear: the steps' features, or a kernel's.

A kernel's space is spanned by some training steps, its landmarks (Williams and Seeger,
"Using the Nystrom Method to Speed Up Kernel Machines"). With K = L L' among them, a
step has the features L^-1 k(landmarks, step). They are exact if all steps are
landmarks.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.estimators.labelling.steps import Matrix
from jaxsvm.svm import kernels

Weights = Float[np.ndarray, "feature label"]

# A kernel is scaled to give the steps this variance, so that one C suits any kernel.
_KERNEL_VARIANCE = 10.0
# A landmark is dropped if the others leave under this share of the mean k(x, x) to it.
_REDUNDANT = 1e-4
_STEPS_AT_ONCE = 1024
# Correlations are learned between this many features at most.
_MOST_CORRELATED = 2048


def _dense(matrix: Matrix) -> np.ndarray:
  return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _gives_matrices(kernel: Callable[..., Any], steps: Matrix) -> bool:
  """Whether a callable is scikit-learn's k(X, Y) for matrices of this kind."""
  count = 3 if steps.shape[1] == 2 else 2
  try:
    values = kernel(steps[[0]], steps[[0] * count])
  except (TypeError, ValueError, NotImplementedError, AttributeError, IndexError):
    return False
  return np.shape(values) == (1, count)


def gram(
  kernel: Any, steps: Matrix, landmarks: Matrix
) -> Float[np.ndarray, "step mark"]:
  """Returns k(step, landmark) for a `svm.Kernel`, or a callable of either kind."""

  def from_sparse(x: Matrix, y: Matrix) -> Any:
    squares = (x * x).sum(axis=1)[:, None], (y * y).sum(axis=1)
    return kernels.from_products(kernel, _dense(x @ y.T), *squares, x.shape[1])

  def from_dense(x: Matrix, y: Matrix) -> Any:
    return on_arrays(_dense(x), _dense(y))

  on_arrays: Callable[..., Any] = functools.partial(svm.gram, kernel)
  between: Callable[[Matrix, Matrix], Any] = from_dense
  if isinstance(kernel, svm.Kernel) and sparse.issparse(steps):
    between = from_sparse
  elif callable(kernel) and _gives_matrices(kernel, _dense(landmarks[[0]])):
    on_arrays = kernel
    between = kernel if _gives_matrices(kernel, landmarks) else from_dense
  values = np.empty((steps.shape[0], landmarks.shape[0]), np.float32)
  for start in range(0, len(values), _STEPS_AT_ONCE):
    rows = slice(start, start + _STEPS_AT_ONCE)
    values[rows] = _dense(between(steps[rows], landmarks))
    if not np.isfinite(values[rows].sum()):
      raise InputError("the kernel's values are not finite")
  return values


class Scorer(NamedTuple):
  """Scores each label at each step, from its features or its kernel with landmarks."""

  weights: Weights
  bias: Float[np.ndarray, " label"]
  kernel: Any = None
  landmarks: Matrix = None

  def __call__(self, steps: Matrix) -> Float[np.ndarray, "step label"]:
    if self.kernel is None:
      return np.asarray(steps @ self.weights + self.bias)
    scores = np.empty((steps.shape[0], len(self.bias)), np.float32)
    for start in range(0, len(scores), _STEPS_AT_ONCE):
      rows = slice(start, start + _STEPS_AT_ONCE)
      scores[rows] = gram(self.kernel, steps[rows], self.landmarks) @ self.weights
    return scores + self.bias


class LinearSpace:
  """The steps' own features, and after them a constant.

  `scores` and `gradient` multiply by the [step, feature] matrix and by its transpose,
  in O(entries x labels).
  """

  def __init__(self, steps: Matrix) -> None:
    self._steps, self.size = steps, steps.shape[1] + 1

  def scorer(self, weights: Weights) -> Scorer:
    """Returns the function that these weights give, for any steps."""
    return Scorer(weights[:-1], weights[-1])

  def scores(self, weights: Weights) -> Float[np.ndarray, "step label"]:
    scorer = self.scorer(weights)
    return np.asarray(self._steps @ scorer.weights + scorer.bias)

  def gradient(self, slopes: Float[np.ndarray, "step label"]) -> Weights:
    return np.vstack([self._steps.T @ slopes, slopes.sum(axis=0)])

  def preconditioner(self, curvature: float) -> Callable[[Weights], Weights]:
    """Returns the product with about (I + curvature X'X)^-1, for the features X."""
    steps, count = self._steps, self._steps.shape[0]
    if sparse.issparse(steps) or self.size > _MOST_CORRELATED:
      squares = np.append((steps * steps).sum(axis=0), count)
      factors = (1 / (1 + curvature * squares)).astype(np.float32)[:, None]
      return lambda weights: weights * factors
    return _solver(steps.T @ steps, steps.sum(axis=0), count, curvature)


def _solver(
  products: np.ndarray, sums: np.ndarray, count: int, curvature: float
) -> Callable[[Weights], Weights]:
  matrix = np.block([[products, sums[:, None]], [sums, np.float32(count)]])
  # The second term keeps the matrix definite, whatever the rounding of its entries.
  matrix[np.diag_indices(len(matrix))] += 1 / curvature + 1e-4 * matrix.diagonal()
  factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
  return lambda x: linalg.cho_solve(factor, x / curvature, check_finite=False)


class KernelSpace(LinearSpace):
  """A kernel's features. It holds 4 bytes for each pair of a step and a landmark."""

  def __init__(self, steps: Matrix, kernel: Any, landmarks: Matrix) -> None:
    among = gram(kernel, landmarks, landmarks)
    size = among.diagonal().mean(dtype=float)
    variance = size - among.mean(dtype=float)
    if not size > 0 or variance < -_REDUNDANT * size:
      raise InputError("the kernel is not positive semi-definite")
    factor, order, rank, _ = linalg.lapack.spstrf(
      among.T, _REDUNDANT * size, lower=True, overwrite_a=True
    )
    self._kernel, self._landmarks = kernel, landmarks[order[:rank] - 1]
    self._gain = math.sqrt(_KERNEL_VARIANCE / max(variance, _REDUNDANT * size))
    features = np.tril(factor[:, :rank])
    del among, factor
    self._factor = np.asfortranarray(features[:rank])
    # The landmarks stand for all the steps in these sums, as in Rudi et al.'s FALKON.
    share = steps.shape[0] / len(features)
    self._products = features.T @ features * (self._gain**2 * share)
    self._sums = features.sum(axis=0) * (self._gain * share)
    del features
    super().__init__(gram(kernel, steps, self._landmarks))

  def _whitened(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    solve = linalg.blas.strsm
    return np.asarray(solve(self._gain, self._factor, values, 0, True, transposed))

  def scorer(self, weights: Weights) -> Scorer:
    coefficients = self._whitened(weights[:-1], transposed=True)
    return Scorer(coefficients, weights[-1], self._kernel, self._landmarks)

  def gradient(self, slopes: Float[np.ndarray, "step label"]) -> Weights:
    return np.vstack([self._whitened((slopes.T @ self._steps).T), slopes.sum(axis=0)])

  def preconditioner(self, curvature: float) -> Callable[[Weights], Weights]:
    return _solver(self._products, self._sums, len(self._steps), curvature)
