"""Diagonal or full Gaussians in float64: their densities, and their moments.

Each is a matmul on [1, x, products of x], for frames that are centred and scaled.
Covariances are always full matrices here; diagonal ones have only their squares read.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Means = Float[np.ndarray, "*gaussian dim"]
Covariances = Float[np.ndarray, "*gaussian dim dim"]

# Terms are made for this many values at a time, and kept if all are at most so many.
_BLOCK_VALUES, _KEPT_VALUES = 2**15, 2**26
# No variance falls below this share of the data's, so that no density is infinite.
_LEAST_VARIANCE = 1e-10


def outer(x: Means) -> Covariances:
  return x[..., :, None] * x[..., None, :]


class Moments(NamedTuple):
  """The weight of the frames that each Gaussian got, their mean, and their scatter."""

  occupancy: Float[np.ndarray, "*gaussian"]
  mean: Means
  scatter: Covariances

  def scatter_about(self, means: Means) -> Covariances:
    """The weighted sum of (x - mean)(x - mean)^T."""
    return self.scatter + self.occupancy[..., None, None] * outer(self.mean - means)


class Frames:
  """Frames that Gaussians will score and be fitted to, many times."""

  def __init__(self, frames: Float[np.ndarray, "frame dim"], full: bool) -> None:
    dimension, self._full = frames.shape[1], full
    columns = frames.T.copy()
    self._centre, varies = columns.mean(1), np.ptp(columns, 1) > 0
    columns -= self._centre[:, None]
    deviation = np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(frames))
    self._scale = np.where(varies, deviation, 1)
    self._standard = np.divide(columns, self._scale[:, None], out=columns)
    diagonal = np.arange(dimension)
    self._pairs = np.triu_indices(dimension) if full else (diagonal, diagonal)
    width = 1 + dimension + len(self._pairs[0])
    self._rows = max(_BLOCK_VALUES // width, 256)
    self._kept: list[tuple[slice, np.ndarray]] = []
    if len(frames) * width <= _KEPT_VALUES:
      self._kept = list(self._blocks())

  def _blocks(self) -> Iterator[tuple[slice, Float[np.ndarray, "term frame"]]]:
    if self._kept:
      yield from self._kept
      return
    left, right = self._pairs
    for first in range(0, self._standard.shape[1], self._rows):
      rows = slice(first, first + self._rows)
      x = self._standard[:, rows]
      yield rows, np.concatenate([np.ones_like(x[:1]), x, x[left] * x[right]])

  def log_densities(
    self,
    means: Float[np.ndarray, "gaussian dim"],
    covariances: Float[np.ndarray, "gaussian dim dim"],
    out: Float[np.ndarray, "frame gaussian"],
  ) -> None:
    """Writes log N(x; mean, covariance), in O(frames x Gaussians x terms)."""
    means, (left, right) = (means - self._centre) / self._scale, self._pairs
    precisions = np.linalg.inv(covariances / outer(self._scale))
    linear = np.einsum("gij,gj->gi", precisions, means)
    normaliser = np.linalg.slogdet(2 * np.pi * covariances)[1] + (linear * means).sum(1)
    quadratic = precisions[:, left, right] * np.where(left == right, -0.5, -1)
    coefficients = np.c_[-0.5 * normaliser, linear, quadratic].T.copy()
    for rows, terms in self._blocks():
      np.matmul(terms.T, coefficients, out=out[rows])

  def moments(self, posteriors: Float[np.ndarray, "frame gaussian"]) -> Moments:
    """Of the frames, weighted by each column, at the cost of `log_densities`."""
    sums = np.sum([terms @ posteriors[rows] for rows, terms in self._blocks()], 0).T
    occupancy, first, products = np.split(sums, [1, 1 + len(self._centre)], 1)
    mean, (left, right) = (
      first / np.maximum(occupancy, np.finfo(float).tiny),
      self._pairs,
    )
    scatter = np.zeros((*mean.shape, mean.shape[1]))
    scatter[:, left, right] = products - first[:, left] * mean[:, right]
    scatter[:, right, left] = scatter[:, left, right]
    return Moments(
      occupancy[:, 0], self._centre + self._scale * mean, scatter * outer(self._scale)
    )

  def floored(self, covariances: Covariances) -> Covariances:
    """Widens any covariance that has collapsed, and leaves the others exactly alone."""
    standard = covariances / outer(self._scale)
    if self._full:
      least = np.linalg.eigvalsh(standard)[..., :1]
    else:
      least = np.diagonal(standard, 0, -2, -1)
    lacking = np.maximum(_LEAST_VARIANCE - least, 0) * self._scale**2
    return covariances + lacking[..., None] * np.eye(len(self._scale))
