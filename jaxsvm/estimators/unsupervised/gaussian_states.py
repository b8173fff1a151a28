"""What unsupervised HMMs of Gaussians and of their mixtures have in common."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn import cluster
from sklearn.utils import check_array, check_random_state

from jaxsvm.errors import InputError
from jaxsvm.estimators.unsupervised import base, densities
from jaxsvm.estimators.unsupervised.densities import Covariances, Moments
from jaxsvm.estimators.unsupervised.inference import Scores

COVARIANCE_TYPES = ("spherical", "diag", "full", "tied")
# k-means sees at most this many frames, since on more it would outlast Baum-Welch.
_CLUSTERED_FRAMES = 5000


def clusters(
  frames: Float[np.ndarray, "frame dim"], count: int, seed: Any
) -> cluster.KMeans:
  if len(frames) < count:
    raise InputError(f"X has {len(frames)} samples, too few for {count} states")
  if len(frames) > _CLUSTERED_FRAMES:
    frames = frames[
      check_random_state(seed).choice(len(frames), _CLUSTERED_FRAMES, False)
    ]
  return cluster.KMeans(count, random_state=seed, n_init=10).fit(frames)


class _Observations:
  """Frames, and the components' responsibilities for them."""

  def __init__(self, frames: Float[np.ndarray, "frame dim"], full: bool) -> None:
    self._frames, self._dimension = densities.Frames(frames, full), frames.shape[1]
    self._responsibilities = np.ones((1, 1, len(frames)))

  def score(self, model: "GaussianStates", out: Scores) -> None:
    if self._dimension != model.n_features:
      raise InputError(
        f"X has {self._dimension} features, but {type(model).__name__} is expecting "
        f"{model.n_features} features as input"
      )
    means = model.means_.reshape(-1, self._dimension)
    covariances = model._matrices().reshape(*means.shape, -1)
    if len(means) == model.n_components:
      self._frames.log_densities(means, covariances, out)
      return
    scores = np.empty((model.n_components, len(means) // model.n_components, len(out)))
    self._frames.log_densities(means, covariances, scores.reshape(len(means), -1).T)
    with np.errstate(divide="ignore"):
      scores += np.log(model.weights_)[..., None]
    best = scores.max(1, keepdims=True)
    scores -= best
    total = np.exp(scores, out=scores).sum(1, keepdims=True)
    self._responsibilities = np.divide(scores, total, out=scores)
    out[:] = (best + np.log(total))[:, 0].T

  def update(self, model: "GaussianStates", occupancies: Scores) -> None:
    if self._responsibilities.shape[1] > 1:
      self._responsibilities *= occupancies.T.copy()[:, None]
      occupancies = self._responsibilities.reshape(-1, len(occupancies)).T
    shape = model.means_.shape[:-1]
    moments = Moments._make(
      x.reshape(shape + x.shape[1:]) for x in self._frames.moments(occupancies)
    )
    model._update(moments, self._frames)


class GaussianStates(base.BaseHMM):
  """What one Gaussian a state and several have in common."""

  covariance_type: str
  min_covar: float
  means_prior: ArrayLike
  means_weight: ArrayLike
  means_: np.ndarray
  weights_: np.ndarray
  _covars_: np.ndarray  # In the shape that `covariance_type` gives them.

  @property
  def n_features(self) -> int:
    """The number of columns of X. hmmlearn's scripts may set it, to no effect."""
    return np.shape(self.means_)[-1]

  @n_features.setter
  def n_features(self, _: int) -> None:
    pass

  def _shape(self) -> tuple[int, ...]:
    """The axes that index the Gaussians."""
    raise NotImplementedError

  def _update(self, moments: Moments, frames: densities.Frames) -> None:
    raise NotImplementedError

  def _frames(self, X: ArrayLike) -> np.ndarray:
    if self.covariance_type not in COVARIANCE_TYPES:
      raise InputError(
        f"no covariance_type {self.covariance_type!r}; choose from {COVARIANCE_TYPES}"
      )
    return check_array(X, dtype=float)

  def _observations(self, frames: np.ndarray) -> _Observations:
    return _Observations(frames, self.covariance_type in ("full", "tied"))

  def _matrices(self, compact: ArrayLike | None = None) -> Covariances:
    """A full matrix for each Gaussian, from values shaped as `_covars_` is."""
    shape, dimension = self._shape(), self.n_features
    values = np.asarray(self._covars_ if compact is None else compact, float)
    values = np.broadcast_to(values, self._covars_.shape)
    if self.covariance_type in ("full", "tied"):
      values = values[..., None, :, :] if self.covariance_type == "tied" else values
      return np.broadcast_to(values, (*shape, dimension, dimension))
    return values.reshape(*shape, -1, 1) * np.eye(dimension)

  def _compact(self, matrices: Covariances) -> np.ndarray:
    """The reverse of `_matrices`."""
    if self.covariance_type in ("full", "tied"):
      return np.array(
        matrices[..., 0, :, :] if self.covariance_type == "tied" else matrices
      )
    variances = np.diagonal(matrices, 0, -2, -1)
    return (
      variances.mean(-1) if self.covariance_type == "spherical" else variances.copy()
    )

  def _check_emissions(self) -> None:
    shape, self.means_ = self._shape(), np.asarray(self.means_, float)
    if self.means_.shape[:-1] != shape or not np.isfinite(self.means_).all():
      raise InputError(f"means_ must be finite, of shape {shape} and then the features")
    dimension = self.n_features
    expected = self._compact(np.zeros((*shape, dimension, dimension))).shape
    if self._covars_.shape != expected:
      raise InputError(
        f"{self.covariance_type!r} covars_ must have shape {expected}, "
        f"not {self._covars_.shape}"
      )
    matrices = self._matrices()
    variances = np.diagonal(matrices, 0, -2, -1)
    if not (variances > 0).all():
      raise InputError("covars_ must have variances above 0")
    correlations = matrices / densities.outer(np.sqrt(variances))
    symmetric = np.allclose(correlations, correlations.swapaxes(-1, -2))
    if not symmetric or np.linalg.eigvalsh(correlations).min() <= 0:
      raise InputError("covars_ must be symmetric and positive definite")

  def _emission_parameters(self) -> int:
    covariances = self._covars_.size
    if self.covariance_type in ("full", "tied"):
      covariances = covariances // self.n_features * (self.n_features + 1) // 2
    return self.means_.size + covariances

  def _start_covariances(self, frames: Float[np.ndarray, "frame dim"]) -> np.ndarray:
    """That of all the frames, with `min_covar` added, for each Gaussian."""
    centred = frames - frames.mean(0)
    covariance = centred.T @ centred / max(len(frames) - 1, 1)
    covariance += self.min_covar * np.eye(len(covariance))
    if self.covariance_type == "spherical":  # As in hmmlearn, the mean of all entries.
      return np.full(self._shape(), covariance.mean())
    return self._compact(
      np.broadcast_to(covariance, (*self._shape(), *covariance.shape))
    )

  def _update_means(self, moments: Moments, weight: np.ndarray) -> Covariances:
    """Sets them to their posterior mode; returns the prior's part of the scatter."""
    if "m" in self.params:
      total = moments.occupancy[..., None] + weight
      seen = total > base.LEAST_OCCUPANCY
      pull = weight / np.where(seen, total, 1) * (self.means_prior - moments.mean)
      self.means_ = np.where(seen, moments.mean + pull, self.means_)
    return densities.outer(np.sqrt(weight) * (self.means_ - self.means_prior))

  def _update_covariances(
    self,
    scatter: Covariances,
    count: np.ndarray,
    moments: Moments,
    frames: densities.Frames,
  ) -> None:
    """Sets them to `scatter / count`, but for those of Gaussians without frames."""
    if "c" in self.params:
      seen = (moments.occupancy > base.LEAST_OCCUPANCY) | (
        self.covariance_type == "tied"
      )
      seen = seen[..., None, None]
      matrices = np.where(seen, scatter / np.where(seen, count, 1), self._matrices())
      self._covars_ = self._compact(frames.floored(matrices))

  def _draw_frames(
    self, gaussians: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> Float[np.ndarray, "frame dim"]:
    means = self.means_.reshape(-1, self.n_features)
    factors = np.linalg.cholesky(self._matrices().reshape(*means.shape, -1))
    frames = random.standard_normal((len(gaussians), self.n_features))
    for index, (mean, factor) in enumerate(zip(means, factors)):
      frames[gaussians == index] = mean + frames[gaussians == index] @ factor.T
    return frames
