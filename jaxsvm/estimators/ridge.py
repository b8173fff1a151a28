"""A least-squares SVM for all classes at once, tuned by exact leave-one-out.

It minimises sum_i w_i |y_i - f(x_i)|^2 + penalty |f|^2, where y_i is +1 for the class
of example i and -1 for the others. f lies in the span of some landmark examples: all of
a small set, which is exact, or the first of a large one, which keeps the cost linear.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from sklearn.metrics import pairwise

from jaxsvm import svm
from jaxsvm.svm import least_squares

Vectors = Float[np.ndarray, "example score"]
Table = Float[np.ndarray, "example class"]

# The landmarks are at most so many, and their vectors hold at most so many values.
_MOST_LANDMARKS, _MOST_VALUES = 1536, 2**27
_BLOCK_VALUES, _BLOCK_ROWS = 2**24, 2048
# The penalties tried, against the mean weight. Vectors have unit mean square length.
_PENALTIES = np.geomspace(1e-3, 10, 9)


class Ridge(NamedTuple):
  """f(x) = k((x - centre) / scale, landmarks) @ coefficients + intercepts.

  A linear kernel needs no landmarks: f(x) = x @ coefficients + intercepts.
  """

  kernel: svm.Kernel
  coefficients: Float[np.ndarray, "term class"]
  intercepts: Float[np.ndarray, " class"]
  penalty: float
  landmarks: Vectors | None = None
  centre: Float[np.ndarray, " score"] | float = 0.0
  scale: float = 1.0

  def decisions(self, vectors: Vectors) -> Table:
    if self.landmarks is not None:
      vectors = _gram(self.kernel, (vectors - self.centre) / self.scale, self.landmarks)
    # In float64, so that a decision does not depend on the rest of the batch.
    return vectors.astype(float) @ self.coefficients + self.intercepts


def blocks(count: int, size: int, first: int = 0) -> list[slice]:
  """Cuts rows of `size` values into runs that fit in memory."""
  rows = int(np.clip(_BLOCK_VALUES // size, 1, _BLOCK_ROWS))
  return [slice(start, start + rows) for start in range(first, count, rows)]


def _gram(
  kernel: svm.Kernel, vectors: Vectors, landmarks: Vectors
) -> Float[np.ndarray, "example landmark"]:
  if kernel.name == "linear":
    return vectors @ landmarks.T
  return pairwise.pairwise_kernels(
    vectors,
    landmarks,
    {"tanh": "sigmoid"}.get(kernel.name, kernel.name),
    filter_params=True,
    gamma=kernel.gamma or 1.0,
    degree=kernel.degree,
    coef0=kernel.offset,
  )


def fit(
  vectors_of: Callable[[slice], Vectors],
  size: int,
  classes: Int[np.ndarray, " example"],
  weights: Float[np.ndarray, " example"],
  kernel: svm.Kernel,
  penalty: float | None,
) -> tuple[Ridge, Table]:
  """The classifier, and its decisions on each example when that one is left out.

  Costs O(examples x landmarks x (size + landmarks)).

  Args:
    vectors_of: Makes the vectors of some examples. Each is asked for once.
    size: Of a vector.
    classes: The index of each example's class.
    weights: Of each example's error.
    kernel: Applied to vectors that are centred, and of unit mean square length.
    penalty: By default, the one with the least leave-one-out error.
  """
  count = min(len(classes), _MOST_LANDMARKS, max(_MOST_VALUES // size, 2))
  landmarks = vectors_of(slice(count))
  centre = landmarks.mean(0)
  landmarks -= centre
  scale = float(np.sqrt(np.einsum("ij,ij->i", landmarks, landmarks).mean())) + 1e-6
  landmarks /= scale
  gram = np.empty((len(classes), count), np.float32)
  gram[:count] = _gram(kernel, landmarks, landmarks)
  for rows in blocks(len(classes), size, count):
    gram[rows] = _gram(kernel, (vectors_of(rows) - centre) / scale, landmarks)

  targets = 2 * np.eye(classes.max() + 1)[classes] - 1
  penalties = _PENALTIES * weights.mean() if penalty is None else np.array([penalty])
  solution = least_squares.solve_primal(gram, targets, weights, penalties)
  coefficients, intercepts, penalty, held_out = solution
  if kernel.name != "linear":
    ridge = Ridge(kernel, coefficients, intercepts, penalty, landmarks, centre, scale)
    return ridge, held_out
  slopes = (landmarks.T @ coefficients.astype(np.float32)).astype(float) / scale
  return Ridge(kernel, slopes, intercepts - centre @ slopes, penalty), held_out
