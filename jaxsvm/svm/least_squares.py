"""The least-squares SVM (kernel ridge regression), with exact held-out decisions.

It minimises sum_i w_i |y_i - f(x_i)|^2 + penalty |f|^2. The fitted values are H y for a
matrix H, and leaving out a group g of examples multiplies their residuals by the
inverse of I - H_gg. So cross-validation needs no refit.

A problem is solved once, in a shape of its own, so NumPy is quicker than compiling.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Targets = Float[np.ndarray, "example output"]

# Examples are converted to float64 this many at a time.
_BLOCK_ROWS = 2048
# Directions of the landmarks' Gram matrix that are weaker than this are rounding error.
_LEAST_EIGENVALUE = 1e-6


class Solution(NamedTuple):
  """f(x) = k(x, landmarks) @ coefficients + intercepts, and its leave-one-out value."""

  coefficients: Float[np.ndarray, "landmark output"]
  intercepts: Float[np.ndarray, " output"]
  penalty: float
  held_out: Targets


def solve_dual(
  gram: Float[np.ndarray, "example example"],
  targets: Targets,
  penalty: float,
  partitions: Sequence[np.ndarray] = (),
) -> tuple[Targets, list[Targets]]:
  """Fits f(x) = k(x, examples) @ coefficients at one penalty, in O(examples^3).

  Args:
    gram: The kernel of each two examples.
    targets: The values y to fit.
    penalty: The weight of |f|^2.
    partitions: Each gives every example the label of a group.

  Returns:
    The coefficients; and for each partition, f at each example without its group.
  """
  regularised = gram + penalty * np.eye(len(gram), dtype=gram.dtype)
  inverse = scipy.linalg.inv(regularised, overwrite_a=True, check_finite=False)
  coefficients = inverse @ targets
  held_out = [targets.copy() for _ in partitions]
  for values, groups in zip(held_out, partitions):
    for rows in (np.flatnonzero(groups == x) for x in np.unique(groups)):
      values[rows] -= np.linalg.solve(inverse[np.ix_(rows, rows)], coefficients[rows])
  return coefficients, held_out


def solve_primal(
  gram: Float[np.ndarray, "example landmark"],
  targets: Targets,
  weights: Float[np.ndarray, " example"],
  penalties: Float[np.ndarray, " penalty"],
) -> Solution:
  """Fits f in the span of the first examples, in O(examples x landmarks^2).

  Args:
    gram: The kernel of each example with the first few, which are the landmarks.
    targets: The values y to fit.
    weights: The weight w of each example's error.
    penalties: The one with the least leave-one-out error is chosen. One
      eigendecomposition serves them all.
  """
  whitening = _nystroem_map(gram[: gram.shape[1]])
  points, share = gram @ whitening, weights / weights.sum()
  blocks = [slice(i, i + _BLOCK_ROWS) for i in range(0, len(points), _BLOCK_ROWS)]
  mean, mean_target = sum(share[x] @ points[x] for x in blocks), share @ targets
  scatter = np.zeros((points.shape[1], points.shape[1]))
  products = np.zeros((points.shape[1], targets.shape[1]))
  for rows in blocks:
    root = np.sqrt(weights[rows, None])
    centred = root * (points[rows] - mean)
    scatter += centred.T @ centred
    products += centred.T @ (root * (targets[rows] - mean_target))
  eigenvalues, directions = np.linalg.eigh(scatter)
  inverses = 1 / (np.maximum(eigenvalues, 0) + penalties[:, None])
  slopes = inverses[..., None] * (directions.T @ products)

  residuals = np.empty((len(penalties), *targets.shape))
  for rows in blocks:
    rotated = (points[rows] - mean) @ directions
    leverage = weights[rows] * (inverses @ (rotated * rotated).T) + share[rows]
    errors = targets[rows] - (rotated @ slopes + mean_target)
    residuals[:, rows] = errors / np.maximum(1 - leverage, 1e-12)[..., None]
  best = np.argmin((residuals * residuals).sum(2) @ weights)
  chosen = directions @ slopes[best]
  intercepts, held_out = mean_target - mean @ chosen, targets - residuals[best]
  return Solution(whitening @ chosen, intercepts, float(penalties[best]), held_out)


def _nystroem_map(
  gram: Float[np.ndarray, "landmark landmark"],
) -> Float[np.ndarray, "landmark dim"]:
  """Maps kernel values to coordinates in which the norm of f is the Euclidean one."""
  eigenvalues, directions = np.linalg.eigh(gram)
  strong = eigenvalues > _LEAST_EIGENVALUE * max(eigenvalues[-1], 1)
  return directions[:, strong] / np.sqrt(eigenvalues[strong])
