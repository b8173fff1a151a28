"""Gaussian and categorical emissions, as exponential families.

A frame becomes a row of terms that ends in 1, and its log density under a component is
linear in them. So frame scores are one matmul, and statistics are another. A missing
value has no terms, which marginalises it out.

These matmuls change shape with every model, and would take longer to compile than to
run, so they are NumPy's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.hmm.reestimation import LEAST_OCCUPANCY

Terms = Float[np.ndarray, "*frame term"]
# Terms summed over frames, each weighted by a component's posterior.
Sums = Float[np.ndarray, "*sequence component term"]
Derivatives = Float[np.ndarray, "*sequence component column"]

# Each row of a table starts with this many counts, shared out as in all the data.
_PRIOR_COUNTS = 1.0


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
    """What multiplies each term but the last in the log density."""
    means, variances = self.means, self.variances
    normaliser = np.log(2 * np.pi * variances) + means * means / variances
    return np.concatenate([means / variances, -0.5 / variances, -0.5 * normaliser], -1)

  def _about_means(self, sums: Sums) -> tuple[Derivatives, Derivatives, Derivatives]:
    """The sums of 1, x - mean and (x - mean)^2 over the observed values."""
    linear, square, count = np.split(sums[..., :-1], 3, -1)
    first = linear - count * self.means
    return count, first, square - self.means * (linear + first)

  def updated(self, sums: Sums, frozen: Sequence[str] = ()) -> "Gaussians":
    """The M-step. What was not observed keeps its parameters."""
    count, first, second = self._about_means(sums)
    seen = count > LEAST_OCCUPANCY
    count = np.where(seen, count, 1)
    step = np.where(seen & ("means" not in frozen), first / count, 0)
    spread = np.maximum(second / count - step * step, self.floor)
    variances = np.where(seen & ("variances" not in frozen), spread, self.variances)
    means = self.means + step
    return Gaussians(means.astype(np.float32), variances.astype(np.float32), self.floor)

  def derivatives(self, sums: Sums, scaling: str) -> dict[str, Derivatives]:
    """Those of `scores.fisher_scores`, which are linear in the sums."""
    count, first, second = self._about_means(sums)
    spread = 0.5 * (second / self.variances - count)
    if scaling == "variance":
      return {"means": first / self.variances, "variances": spread / self.variances}
    return {"means": first / np.sqrt(self.variances), "variances": spread}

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
    """What multiplies each term but the last in the log probability."""
    return np.log(self.probabilities).reshape(len(self.probabilities), -1)

  def _counts(self, sums: Sums) -> Float[np.ndarray, "*component dim symbol"]:
    return sums[..., :-1].reshape(*sums.shape[:-1], *self.background.shape)

  def updated(self, sums: Sums, frozen: Sequence[str] = ()) -> "Tables":
    """The M-step, smoothed. The probabilities are the means of the one-hot terms."""
    if "means" in frozen:
      return self
    return self._normalised(self._counts(sums) + _PRIOR_COUNTS * self.background)

  def _normalised(self, counts: Float[np.ndarray, "component dim symbol"]) -> "Tables":
    probabilities = counts / counts.sum(-1, keepdims=True)
    return self._replace(probabilities=probabilities.astype(np.float32))

  def derivatives(self, sums: Sums, scaling: str) -> dict[str, Derivatives]:
    """Observed less expected counts: the derivatives in the logits of a softmax.

    The scaling "deviation" divides them by the root of the symbol's probability.
    """
    counts = self._counts(sums)
    excess = counts - counts.sum(-1, keepdims=True) * self.probabilities
    if scaling == "deviation":
      excess = excess / np.sqrt(self.probabilities)
    return {"means": excess.reshape(*sums.shape[:-1], -1)}

  def repeated(self, times: int) -> "Tables":
    return self._replace(probabilities=np.repeat(self.probabilities, times, 0))

  def seeded(self, seeds: Float[np.ndarray, "component term"]) -> "Tables":
    """Moves each component most of the way to the frame that has these terms."""
    return self._normalised(self.probabilities + 3 * self._counts(seeds))

  @property
  def dimension(self) -> int:
    return len(self.background)

  @property
  def columns_per_dimension(self) -> int:
    return self.background.shape[1]


Emissions = Gaussians | Tables


def of_all_frames(
  frames: Float[np.ndarray, "frame dim"], symbols: int, variance_floor: float
) -> Emissions:
  """One component that fits all the frames: a table, if there are any symbols."""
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
  """The mean and variance of what was observed. A constant gets a variance of 1."""
  count = np.maximum((~np.isnan(frames)).sum(0), 1)
  mean = np.nansum(frames, 0, float) / count
  variance = np.nansum((frames - mean) ** 2, 0) / count
  variance = np.where(variance > 1e-10, variance, 1)
  return mean.astype(np.float32), variance.astype(np.float32)
