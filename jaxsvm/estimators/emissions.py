"""Gaussian and categorical emissions, as exponential families.

A frame becomes a row of terms that ends in 1, and its log density under a component is
linear in them. So frame scores are one matmul, and statistics are another. A missing
value has no terms, which marginalises it out.

These matmuls change shape with every model, and would take longer to compile than to
run, so they are NumPy's.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.hmm.gaussians import LEAST_OCCUPANCY
from jaxsvm.scores.first_order import gaussian_derivatives, softmax_derivatives

Terms = Float[np.ndarray, "*frame term"]
# Terms summed over frames, each weighted by a component's posterior.
Sums = Float[np.ndarray, "*sequence component term"]
Derivatives = Float[np.ndarray, "*sequence component column"]
Means = Float[np.ndarray, "*gaussian dim"]
Covariances = Float[np.ndarray, "*gaussian dim dim"]

# Each row of a table starts with this many counts, shared out as in all the data.
_PRIOR_COUNTS = 1.0
# `GaussianTerms` makes this many values at a time, and keeps up to this many.
_BLOCK_VALUES, _KEPT_VALUES = 2**15, 2**26
# Its variances stay above this share of `resolution`, so that no density is infinite.
_LEAST_VARIANCE = 1e-10
# Deviations below this share of the data's are rounding error.
_LEAST_DEVIATION = 1e-14
# Terms cancel for a Gaussian whose squared distance from the data's centre is this many
# of its variances, so it is scored and fitted about its own mean.
_FAR = 1e6


class Gaussians(NamedTuple):
  """Diagonal Gaussians. Their terms are x, x^2, whether x was observed, and 1."""

  means: Float[np.ndarray, "component dim"]
  variances: Float[np.ndarray, "component dim"]
  floor: Float[np.ndarray, " dim"]

  def terms(self, frames: Float[np.ndarray, "*frame dim"]) -> Terms:
    observed = ~np.isnan(frames)
    values = frames if observed.all() else np.where(observed, frames, 0)
    one = np.ones_like(frames[..., :1])
    return np.concatenate([values, values * values, observed, one], -1)

  def coefficients(self) -> Float[np.ndarray, "component term-1"]:
    """Returns what multiplies each term but the last in the log density."""
    means, variances = self.means, self.variances
    normaliser = np.log(2 * np.pi * variances) + means * means / variances
    return np.concatenate([means / variances, -0.5 / variances, -0.5 * normaliser], -1)

  def _about_means(self, sums: Sums) -> tuple[Derivatives, Derivatives, Derivatives]:
    """Returns the sums of 1, x - mean and (x - mean)^2 over the observed values."""
    linear, square, count = np.split(sums[..., :-1], 3, -1)
    first = linear - count * self.means
    return count, first, square - self.means * (linear + first)

  def updated(self, sums: Sums, frozen: Sequence[str] = ()) -> "Gaussians":
    """Does the M-step. What was not observed keeps its parameters."""
    count, first, second = self._about_means(sums)
    seen = count > LEAST_OCCUPANCY
    count = np.where(seen, count, 1)
    step = np.where(seen & ("means" not in frozen), first / count, 0)
    spread = np.maximum(second / count - step * step, self.floor)
    variances = np.where(seen & ("variances" not in frozen), spread, self.variances)
    means = self.means + step
    return Gaussians(means.astype(np.float32), variances.astype(np.float32), self.floor)

  def derivatives(self, sums: Sums, scaling: str) -> dict[str, Derivatives]:
    """Returns the Fisher scores of the "means" and the "variances"."""
    return gaussian_derivatives(*self._about_means(sums), self.variances, scaling)

  def repeated(self, times: int) -> "Gaussians":
    means, variances = (np.repeat(x, times, 0) for x in (self.means, self.variances))
    return Gaussians(means, variances, self.floor)

  def seeded(self, seeds: Float[np.ndarray, "component term"]) -> "Gaussians":
    """Moves each component to the frame that has these terms."""
    values, _, observed = np.split(seeds[:, :-1], 3, -1)
    return self._replace(means=np.where(observed, values, self.means))

  @property
  def dimension(self) -> int:
    return self.means.shape[1]

  @property
  def columns_per_dimension(self) -> int:
    return 1


class Tables(NamedTuple):
  """A distribution over symbols for each dimension. Their terms are one-hot, and 1."""

  probabilities: Float[np.ndarray, "component dim symbol"]
  background: Float[np.ndarray, "dim symbol"]

  def terms(self, frames: Float[np.ndarray, "*frame dim"]) -> Terms:
    hot = frames[..., None] == np.arange(self.columns_per_dimension, dtype=np.float32)
    one = np.ones_like(frames[..., :1])
    return np.concatenate([hot.reshape(*frames.shape[:-1], -1), one], -1)

  def coefficients(self) -> Float[np.ndarray, "component term-1"]:
    """Returns what multiplies each term but the last in the log probability."""
    return np.log(self.probabilities).reshape(len(self.probabilities), -1)

  def _counts(self, sums: Sums) -> Float[np.ndarray, "*component dim symbol"]:
    return sums[..., :-1].reshape(*sums.shape[:-1], *self.background.shape)

  def updated(self, sums: Sums, frozen: Sequence[str] = ()) -> "Tables":
    """Does the M-step, smoothed. The probabilities count as the "means"."""
    if "means" in frozen:
      return self
    return self._normalised(self._counts(sums) + _PRIOR_COUNTS * self.background)

  def _normalised(self, counts: Float[np.ndarray, "component dim symbol"]) -> "Tables":
    probabilities = counts / counts.sum(-1, keepdims=True)
    return self._replace(probabilities=probabilities.astype(np.float32))

  def derivatives(self, sums: Sums, scaling: str) -> dict[str, Derivatives]:
    """Returns the Fisher scores of the probabilities' logits, as the "means".

    The scaling "deviation" divides them by the root of the symbol's probability.
    """
    excess = softmax_derivatives(self._counts(sums), self.probabilities)
    if scaling == "deviation":
      excess = excess / np.sqrt(self.probabilities)
    return {"means": excess.reshape(*sums.shape[:-1], -1)}

  def repeated(self, times: int) -> "Tables":
    return self._replace(probabilities=np.repeat(self.probabilities, times, 0))

  def seeded(self, seeds: Float[np.ndarray, "component term"]) -> "Tables":
    """Moves each component most of the way to the frame that has these terms."""
    return self._normalised(self.probabilities + 3 * self._counts(seeds))

  def as_gaussians(self, levels: Float[np.ndarray, " symbol"]) -> Gaussians:
    """Returns Gaussians of the same means and variances, if symbols are numbers."""
    means = self.probabilities @ levels
    variances = (self.probabilities * (levels - means[..., None]) ** 2).sum(-1)
    variances = np.where(variances > 0, variances, 1)
    return Gaussians(means, variances, variances.min(0))

  @property
  def dimension(self) -> int:
    return len(self.background)

  @property
  def columns_per_dimension(self) -> int:
    return self.background.shape[1]


StateDistributions = Gaussians | Tables


def of_all_frames(
  frames: Float[np.ndarray, "frame dim"], symbols: int, variance_floor: float
) -> StateDistributions:
  """Fits one component to all the frames: a table, if there are any symbols."""
  if symbols:
    codes = (x[~np.isnan(x)].astype(int) for x in frames.T)
    counts = 1.0 + np.array([np.bincount(x, minlength=symbols) for x in codes])
    background = (counts / counts.sum(1, keepdims=True)).astype(np.float32)
    return Tables(background[None], background)
  means, variances = (x[None] for x in moments(frames))
  return Gaussians(means, variances, variance_floor * variances[0])


def moments(
  frames: Float[np.ndarray, "frame dim"],
) -> tuple[Float[np.ndarray, " dim"], Float[np.ndarray, " dim"]]:
  """Returns the mean and the variance (1 for a constant) of what was observed."""
  count = np.maximum((~np.isnan(frames)).sum(0), 1)
  mean = np.nansum(frames, 0, float) / count
  variance = np.nansum((frames - mean) ** 2, 0) / count
  variance = np.where(variance > 1e-10, variance, 1)
  return mean.astype(np.float32), variance.astype(np.float32)


def mix(
  scores: Float[np.ndarray, "state mix *frame"], least: float = -np.inf
) -> Float[np.ndarray, "state *frame"]:
  """Returns each state's log density, and turns `scores` into responsibilities.

  Args:
    scores: Each component's log weight plus its log density. They are overwritten.
    least: A component's score is raised to this, against the best of its mixture.
  """
  best = scores.max(1, keepdims=True)
  scores -= best
  if least > -np.inf:
    np.maximum(scores, least, out=scores)
  total = np.exp(scores, out=scores).sum(1, keepdims=True)
  scores /= total
  return (best + np.log(total))[:, 0]


def outer(x: Means) -> Covariances:
  return x[..., :, None] * x[..., None, :]


class Moments(NamedTuple):
  """The weight of the frames that each Gaussian got, their mean, and their scatter."""

  occupancy: Float[np.ndarray, "*gaussian"]
  mean: Means
  scatter: Covariances

  def scatter_about(self, means: Means) -> Covariances:
    """Returns the weighted sum of (x - mean)(x - mean)^T."""
    return self.scatter + self.occupancy[..., None, None] * outer(self.mean - means)


class GaussianTerms:
  """The terms [1, x, products of x] of complete frames, standardised, in float64.

  The unsupervised HMMs score them and are fitted to them, many times. Covariances are
  always matrices here, of which only the diagonal is read unless they are `full`.
  """

  def __init__(self, frames: Float[np.ndarray, "frame dim"], full: bool) -> None:
    self.dimension, self._full = frames.shape[1], full
    columns = frames.T.copy()
    self._centre, varies = columns.mean(1), np.ptp(columns, 1) > 0
    columns -= self._centre[:, None]
    deviation = np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(frames))
    self._scale = np.where(varies, deviation, deviation[varies].max(initial=0) or 1)
    self._standard = np.divide(columns, self._scale[:, None], out=columns)
    diagonal = np.arange(self.dimension)
    self._pairs = np.triu_indices(self.dimension) if full else (diagonal, diagonal)
    width = 1 + self.dimension + len(self._pairs[0])
    self._rows = max(_BLOCK_VALUES // width, 256)
    self._kept = list(self._blocks()) if len(frames) * width <= _KEPT_VALUES else []

  @functools.cached_property
  def resolution(self) -> Float[np.ndarray, " dim"]:
    """The 5th percentile of each feature's squared changes; 0 for a constant.

    It is about 0.01 of the variance within a regime, however far apart regimes lie.
    """
    changes = (x[x > 0] for x in np.diff(self._standard) ** 2)
    return self._scale**2 * [np.quantile(x, 0.05) if len(x) else 0 for x in changes]

  def _blocks(self) -> Iterator[tuple[slice, Float[np.ndarray, "term frame"]]]:
    left, right = self._pairs
    for first in range(0, self._standard.shape[1], self._rows):
      rows = slice(first, first + self._rows)
      x = self._standard[:, rows]
      yield rows, np.concatenate([np.ones_like(x[:1]), x, x[left] * x[right]])

  def log_densities(
    self,
    means: Means,
    covariances: Covariances,
    out: Float[np.ndarray, "frame gaussian"],
  ) -> None:
    """Writes log N(x; mean, covariance) to `out`, in O(frames x Gaussians x terms)."""
    left, right = self._pairs
    means = (means.reshape(-1, self.dimension) - self._centre) / self._scale
    covariances = covariances.reshape(*means.shape, -1)
    standard = covariances / outer(self._scale)
    precisions = np.linalg.inv(standard)
    linear = np.einsum("gij,gj->gi", precisions, means)
    volumes = np.linalg.slogdet(2 * np.pi * covariances)[1]
    distances = (linear * means).sum(1)
    quadratic = precisions[:, left, right] * np.where(left == right, -0.5, -1)
    coefficients = np.c_[-0.5 * (volumes + distances), linear, quadratic].T.copy()
    for rows, terms in self._kept or self._blocks():
      np.matmul(terms.T, coefficients, out=out[rows])
    for index in np.flatnonzero(distances > _FAR):
      whitening = np.linalg.inv(np.linalg.cholesky(standard[index]))
      white = whitening @ (self._standard - means[index, :, None])
      out[:, index] = -0.5 * (volumes[index] + np.einsum("it,it->t", white, white))

  def moments(self, posteriors: Float[np.ndarray, "frame *gaussian"]) -> Moments:
    """Returns the frames' moments under each Gaussian's posteriors."""
    left, right = self._pairs
    columns = posteriors.reshape(len(posteriors), -1)
    sums = sum(terms @ columns[rows] for rows, terms in self._kept or self._blocks())
    sums = np.transpose(sums).reshape(*posteriors.shape[1:], -1)
    count, first, products = np.split(sums, [1, 1 + self.dimension], -1)
    mean = first / np.maximum(count, np.finfo(float).tiny)
    scatter = np.zeros((*mean.shape, self.dimension))
    scatter[..., left, right] = products - first[..., left] * mean[..., right]
    scatter[..., right, left] = scatter[..., left, right]
    far = (first * mean > _FAR * np.diagonal(scatter, 0, -2, -1)).any(-1)
    for index in map(tuple, np.argwhere(far)):
      offsets = self._standard - mean[index][:, None]
      weighted = offsets * posteriors[(slice(None), *index)]
      scatter[index][left, right] = (weighted @ offsets.T)[left, right]
      scatter[index][right, left] = scatter[index][left, right]
    mean, scatter = self._centre + self._scale * mean, scatter * outer(self._scale)
    return Moments(count[..., 0], mean, scatter)

  def floored(self, covariances: Covariances) -> Covariances:
    """Widens any covariance that has collapsed, and leaves the others exactly alone."""
    least = np.where(self.resolution > 0, self.resolution, self._scale**2)
    least = np.maximum(_LEAST_VARIANCE * least, (_LEAST_DEVIATION * self._scale) ** 2)
    variances, eye = np.diagonal(covariances, 0, -2, -1), np.eye(self.dimension)
    covariances = covariances + np.maximum(least - variances, 0)[..., None] * eye
    if not self._full:
      return covariances
    variances = np.diagonal(covariances, 0, -2, -1)
    narrowest = np.linalg.eigvalsh(covariances / outer(np.sqrt(variances)))[..., :1]
    lacking = np.maximum(_LEAST_VARIANCE - narrowest, 0) * variances
    return covariances + lacking[..., None] * eye
