"""Unsupervised HMMs whose states are Gaussians, or mixtures of them."""

import dataclasses
import warnings
from typing import Any, ClassVar

import numpy as np
import scipy.cluster.vq
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn import cluster
from sklearn.utils import check_array, check_random_state

from jaxsvm.errors import InputError
from jaxsvm.estimators import unsupervised
from jaxsvm.estimators.emissions import Covariances, GaussianTerms, Moments, mix, outer
from jaxsvm.estimators.inputs import check_whole
from jaxsvm.estimators.stream import Scores

COVARIANCE_TYPES = ("spherical", "diag", "full", "tied")
# k-means sees at most this many frames, since on more it would outlast Baum-Welch.
_CLUSTERED_FRAMES = 5000
# The default `min_covar`, as a share of each feature's variance.
_WIDENING = 1e-3
# With it, Gaussians start from at most this many times the variance within clusters.
_WIDEST = 100


def _clusters(
  frames: Float[np.ndarray, "frame dim"], count: int, seed: Any
) -> cluster.KMeans:
  if len(frames) < count:
    raise InputError(f"X has {len(frames)} samples, too few for {count} states")
  if len(frames) > _CLUSTERED_FRAMES:
    rows = check_random_state(seed).choice(len(frames), _CLUSTERED_FRAMES, False)
    frames = frames[rows]
  return cluster.KMeans(count, random_state=seed, n_init=10).fit(frames)


def _mixture_moments(
  weights: Float[np.ndarray, "row part"],
  means: Float[np.ndarray, "*row part dim"],
  covariances: Float[np.ndarray, "*row part dim dim"],
) -> tuple[Float[np.ndarray, "row dim"], Float[np.ndarray, "row dim dim"]]:
  """Returns the mean and the covariance of each row's mixture."""
  mean = np.einsum("...p,...pi->...i", weights, means)
  offsets = means - mean[:, None]
  between = np.einsum("rp,rpi,rpj->rij", weights, offsets, offsets)
  return mean, between + np.einsum("...p,...pij->...ij", weights, covariances)


class GaussianStates(unsupervised.BaseHMM):
  """What HMMs of one Gaussian a state and of several have in common."""

  _ATTRIBUTES = unsupervised.BaseHMM._ATTRIBUTES | {"m": "means_", "c": "_covars_"}

  covariance_type: str
  min_covar: float | None
  means_prior: ArrayLike
  means_weight: ArrayLike
  means_: np.ndarray
  weights_: np.ndarray
  _shown: Any  # The matrices that `covars_` last gave, and a copy that shows edits.
  _covars_: np.ndarray  # In the shape that `covariance_type` gives them.

  @property
  def n_features(self) -> int:
    """The number of columns of X. hmmlearn's scripts may set it, to no effect."""
    return np.shape(self.means_)[-1]

  @n_features.setter
  def n_features(self, _: int) -> None:
    pass

  def _shape(self) -> tuple[int, ...]:
    """Returns the sizes of the axes that index the Gaussians."""
    raise NotImplementedError

  @property
  def _is_full(self) -> bool:
    """Whether covariances have entries off the diagonal."""
    return self.covariance_type in ("full", "tied")

  def _frames(self, X: ArrayLike) -> np.ndarray:
    if self.covariance_type not in COVARIANCE_TYPES:
      raise InputError(
        f"no covariance_type {self.covariance_type!r}; choose from {COVARIANCE_TYPES}"
      )
    frames = check_array(X, dtype=float)
    known = np.shape(getattr(self, "means_", ()))[-1:] == frames.shape[1:]
    if isinstance(X, list | tuple) and len(X) < frames.shape[1] and not known:
      warnings.warn(
        f"X is read as {len(X)} frames of {frames.shape[1]} features; if its rows are "
        "sequences, pass np.array(X)[..., None]",
        stacklevel=2,
      )
    return frames

  def next_moments(
    self, X: ArrayLike, lengths: ArrayLike | None = None
  ) -> tuple[Float[np.ndarray, "frame dim"], Float[np.ndarray, "frame dim dim"]]:
    """Returns, in row t, the mean and covariance of frame t + 1 given those to t."""
    return _mixture_moments(self.next_state_proba(X, lengths), *self._state_moments())

  def _reorder_emissions(self, states: Int[np.ndarray, " state"]) -> None:
    self.means_ = self.means_[states]
    self._covars_ = self._compact(self._matrices()[states])

  def _prepared(self, frames: np.ndarray) -> GaussianTerms:
    return GaussianTerms(frames, self._is_full)

  def _log_densities(
    self, data: GaussianTerms, out: Float[np.ndarray, "frame gaussian"]
  ) -> None:
    if data.dimension != self.n_features:
      raise InputError(
        f"X has {data.dimension} features, but {type(self).__name__} is expecting "
        f"{self.n_features} features as input"
      )
    data.log_densities(self.means_, self._matrices(), out)

  def _matrices(self, compact: ArrayLike | None = None) -> Covariances:
    """Returns a full matrix for each Gaussian, from values shaped as `_covars_` is."""
    shape, dimension = self._shape(), self.n_features
    values = np.asarray(self._covars_ if compact is None else compact, float)
    values = np.broadcast_to(values, self._covars_.shape)
    if self._is_full:
      values = values[..., None, :, :] if self.covariance_type == "tied" else values
      return np.broadcast_to(values, (*shape, dimension, dimension))
    return values.reshape(*shape, -1, 1) * np.eye(dimension)

  def _compact(self, matrices: Covariances) -> np.ndarray:
    """Returns the matrices in the shape that `covariance_type` gives `_covars_`."""
    if self.covariance_type == "full":
      return np.array(matrices)
    if self.covariance_type == "tied":
      return np.array(matrices[..., 0, :, :])
    variances = np.diagonal(matrices, 0, -2, -1)
    return variances.copy() if self.covariance_type == "diag" else variances.mean(-1)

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
    correlations = matrices / outer(np.sqrt(variances))
    symmetric = np.allclose(correlations, correlations.swapaxes(-1, -2))
    if not symmetric or np.linalg.eigvalsh(correlations).min() <= 0:
      raise InputError("covars_ must be symmetric and positive definite")

  def _emission_parameters(self) -> int:
    covariances = self._covars_.size
    if self._is_full:
      covariances = covariances // self.n_features * (self.n_features + 1) // 2
    return self.means_.size + covariances

  def _start_covariances(
    self, frames: Float[np.ndarray, "frame dim"], clustered: bool
  ) -> np.ndarray:
    """Returns the covariance of all the frames, plus `min_covar`, for each Gaussian."""
    centred = frames - frames.mean(0)
    covariance = centred.T @ centred / max(len(frames) - 1, 1)
    widening: Any = self.min_covar
    if widening is None:
      variances = np.diagonal(covariance) * (np.ptp(frames, 0) > 0)
      widening = _WIDENING * np.where(variances > 0, variances, variances.max() or 1)
      if clustered:  # Or distant clusters would overlap, and could merge for good.
        means = self.means_.reshape(-1, self.n_features)
        nearest = scipy.cluster.vq.vq(centred, means - frames.mean(0))[0]
        widest = _WIDEST * ((frames - means[nearest]) ** 2).mean(0)
        covariance *= outer(np.sqrt(np.minimum(widest * _WIDENING / widening, 1)))
    covariance += widening * np.eye(len(covariance))
    if self.covariance_type == "spherical":  # As in hmmlearn, the mean of all entries.
      return np.full(self._shape(), covariance.mean())
    return self._compact(np.tile(covariance, (*self._shape(), 1, 1)))

  def _update_means(self, moments: Moments, weight: np.ndarray) -> Covariances:
    """Sets means to their posterior mode; returns the prior's part of the scatter."""
    if "m" in self.params:
      total = moments.occupancy[..., None] + weight
      seen = total > unsupervised.LEAST_OCCUPANCY
      pull = weight / np.where(seen, total, 1) * (self.means_prior - moments.mean)
      self.means_ = np.where(seen, moments.mean + pull, self.means_)
    return outer(np.sqrt(weight) * (self.means_ - self.means_prior))

  def _update_covariances(
    self, scatter: Covariances, count: np.ndarray, moments: Moments, data: GaussianTerms
  ) -> None:
    """Sets covariances to `scatter / count`, but for Gaussians without frames."""
    if "c" in self.params:
      seen = moments.occupancy[..., None, None] > unsupervised.LEAST_OCCUPANCY
      seen |= self.covariance_type == "tied"
      matrices = np.where(seen, scatter / np.where(seen, count, 1), self._matrices())
      self._covars_ = self._compact(data.floored(matrices))

  def _draw_frames(
    self, gaussians: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> Float[np.ndarray, "frame dim"]:
    means = self.means_.reshape(-1, self.n_features)
    factors = np.linalg.cholesky(self._matrices().reshape(*means.shape, -1))
    frames = random.standard_normal((len(gaussians), self.n_features))
    for index, (mean, factor) in enumerate(zip(means, factors)):
      frames[gaussians == index] = mean + frames[gaussians == index] @ factor.T
    return frames


@dataclasses.dataclass(eq=False, repr=False)
class GaussianHMM(GaussianStates):
  """An HMM with a Gaussian in each state, trained without labels by Baum-Welch.

  It fits `startprob_`, `transmat_`, `means_` and `covars_`, any of which may be set by
  hand. `monitor_` has the `history` of the log-likelihood, `iter` and `converged`.

  Args:
    n_components: The number of states.
    covariance_type: "diag", "full", "spherical" or "tied".
    min_covar: Added to the variances that training starts from. By default it is 0.001
      of each feature's variance; hmmlearn's is 1e-3 in any units.
    startprob_prior: The Dirichlet prior of the first state.
    transmat_prior: The Dirichlet prior of each row of transitions.
    means_prior: What the means are drawn towards.
    means_weight: How many frames that counts as.
    covars_prior: Added to the scatter of each state's frames. By default it is about
      0.01 of the variance within a regime; hmmlearn's is 1e-2 in any units.
    covars_weight: The degrees of freedom of that prior.
    algorithm: "viterbi" or "map", for `predict` and `decode`.
    random_state: Seeds the start of training, and `sample`.
    n_iter: The most iterations.
    tol: Training stops when the log-likelihood gains less than this.
    verbose: Whether to print the log-likelihood at each iteration.
    params: What is trained: "s"tart, "t"ransitions, "m"eans and "c"ovariances.
    init_params: Which of those `fit` starts afresh, even if they are set.
    implementation: Ignored: log space is used whenever scaling would not be exact.
    n_init: How many starts to train from. The likeliest result is kept.
    order: "mean" or "variance" numbers the fitted states by that of the first feature,
      from the least up; later features break ties. None leaves them as they started.
  """

  n_components: int = 1
  covariance_type: str = "diag"
  min_covar: float | None = None
  startprob_prior: ArrayLike = 1.0
  transmat_prior: ArrayLike = 1.0
  means_prior: ArrayLike = 0
  means_weight: ArrayLike = 0
  covars_prior: ArrayLike | None = None
  covars_weight: float = 1
  algorithm: str = "viterbi"
  random_state: Any = None
  n_iter: int = 10
  tol: float = 1e-2
  verbose: bool = False
  params: str = "stmc"
  init_params: str = "stmc"
  implementation: str = "log"
  n_init: int = 1
  order: str | None = None

  @property
  def covars_(self) -> np.ndarray:
    """A full matrix for each state. It is set in the shape of `covariance_type`."""
    self._take_edits()
    if self.covariance_type == "full":
      return self._covars_
    self._shown = np.array(self._matrices()), np.array(self._matrices())
    return self._shown[0]

  @covars_.setter
  def covars_(self, covariances: ArrayLike) -> None:
    values = np.array(covariances, float)
    if self.covariance_type != "full" and values.ndim == 3:  # As it is read.
      values = self._compact(values)
    elif (
      self.covariance_type == "spherical" and values.ndim == 2
    ):  # As hmmlearn has it.
      values = values[:, 0] if np.allclose(values, values[:, :1], atol=0) else values
    self._covars_, self._shown = values, None

  def _take_edits(self) -> None:
    """Adopts what was written into the matrices that `covars_` last gave."""
    shown = getattr(self, "_shown", None)
    if shown and not np.array_equal(shown[0], shown[1], equal_nan=True):
      if not np.allclose(self._matrices(self._compact(shown[0])), shown[0], atol=0):
        raise InputError(f"covars_ was edited, and is not {self.covariance_type!r} now")
      self.covars_ = shown[0]

  def _check_emissions(self) -> None:
    self._take_edits()
    super()._check_emissions()

  def _state_moments(self) -> tuple[np.ndarray, np.ndarray]:
    return self.means_, self._matrices()

  def _shape(self) -> tuple[int, ...]:
    return (self.n_components,)

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    if "m" in letters:
      self.means_ = _clusters(frames, self.n_components, seed).cluster_centers_
    if "c" in letters:
      self.covars_ = self._start_covariances(frames, "m" in letters)

  def _score_frames(self, data: GaussianTerms, out: Scores) -> None:
    self._log_densities(data, out)

  def _update_emissions(self, data: GaussianTerms, occupancies: Scores, _: Any) -> None:
    moments, self._shown = data.moments(occupancies), None
    scatter = self._update_means(moments, np.asarray(self.means_weight))
    scatter = scatter + moments.scatter_about(self.means_)
    count, prior = moments.occupancy[:, None, None], np.asarray(self.covars_prior)
    if self.covars_prior is None:
      prior = np.diag(data.resolution) if self._is_full else data.resolution
    if not self._is_full:
      scatter = (scatter + np.atleast_1d(prior)[..., None]) * np.eye(self.n_features)
      count = np.maximum(count + max(self.covars_weight - 1, 0), 1e-5)
    else:
      if self.covariance_type == "tied":
        scatter, count = scatter.sum(0), count.sum(0)
      scatter = scatter + prior
      count = count + max(self.covars_weight - self.n_features, 0)
    self._update_covariances(scatter, count, moments, data)

  def _emit(
    self, states: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> np.ndarray:
    return self._draw_frames(states, random)


@dataclasses.dataclass(eq=False, repr=False)
class GMMHMM(GaussianStates):
  """An HMM with a mixture of Gaussians in each state.

  It also fits `weights_`, whose letter in `params` is "w". `means_` and `covars_` have
  an axis for the components, and "tied" ties the covariances within a state. The
  parameters not listed here are those of `GaussianHMM`.

  Args:
    n_mix: The components of each state.
    weights_prior: The Dirichlet prior of their weights.
    covars_prior: The shape of an inverse gamma prior on variances, or the scale matrix
      of an inverse Wishart prior on full covariances. By default there is no prior.
    covars_weight: The scale of the former, or the degrees of freedom of the latter.
  """

  _ATTRIBUTES: ClassVar = GaussianStates._ATTRIBUTES | {"w": "weights_"}

  n_components: int = 1
  n_mix: int = 1
  min_covar: float | None = None
  startprob_prior: ArrayLike = 1.0
  transmat_prior: ArrayLike = 1.0
  weights_prior: ArrayLike = 1.0
  means_prior: ArrayLike = 0.0
  means_weight: ArrayLike = 0.0
  covars_prior: ArrayLike | None = None
  covars_weight: ArrayLike | None = None
  algorithm: str = "viterbi"
  covariance_type: str = "diag"
  random_state: Any = None
  n_iter: int = 10
  tol: float = 1e-2
  verbose: bool = False
  params: str = "stmcw"
  init_params: str = "stmcw"
  implementation: str = "log"
  n_init: int = 1
  order: str | None = None

  @property
  def covars_(self) -> np.ndarray:
    """The covariances, in the shape of `covariance_type`."""
    return self._covars_

  @covars_.setter
  def covars_(self, covariances: ArrayLike) -> None:
    self._covars_ = np.array(covariances, float)

  def _shape(self) -> tuple[int, ...]:
    return self.n_components, self.n_mix

  def _state_moments(self) -> tuple[np.ndarray, np.ndarray]:
    return _mixture_moments(self.weights_, self.means_, self._matrices())

  def _reorder_emissions(self, states: Int[np.ndarray, " state"]) -> None:
    super()._reorder_emissions(states)
    self.weights_ = self.weights_[states]

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    check_whole(self, "n_mix")
    if "w" in letters:
      self.weights_ = np.full(self._shape(), 1 / self.n_mix)
    if "m" in letters:
      centred, means = frames - frames.mean(0), []
      states = _clusters(centred, self.n_components, seed).predict(centred)
      for state in range(self.n_components):
        if len(own := frames[states == state]) >= self.n_mix:
          means.append(_clusters(own, self.n_mix, seed).cluster_centers_)
        else:
          means.append(frames[check_random_state(seed).choice(len(frames), self.n_mix)])
      self.means_ = np.array(means)
    if "c" in letters:
      self._covars_ = self._start_covariances(frames, "m" in letters)

  def _check_emissions(self) -> None:
    self._check_probabilities("weights_", *self._shape())
    super()._check_emissions()

  def _emission_parameters(self) -> int:
    return super()._emission_parameters() + self.n_components * (self.n_mix - 1)

  def _score_frames(self, data: GaussianTerms, out: Scores) -> np.ndarray:
    scores = np.empty((*self._shape(), len(out)))
    self._log_densities(data, scores.reshape(-1, len(out)).T)
    with np.errstate(divide="ignore"):
      scores += np.log(self.weights_)[..., None]
    out[:] = mix(scores).T
    return scores

  def _update_emissions(
    self, data: GaussianTerms, occupancies: Scores, responsibilities: Any
  ) -> None:
    responsibilities *= occupancies.T.copy()[:, None]
    moments = data.moments(responsibilities.transpose(2, 0, 1))
    count = moments.occupancy[..., None, None]
    scatter = moments.scatter_about(self.means_)  # As in hmmlearn, about the old means.
    weight = np.broadcast_to(self.means_weight, self._shape())[..., None]
    scatter = scatter + self._update_means(moments, weight)
    if "w" in self.params:
      self.weights_ = unsupervised.most_probable(
        self.weights_, moments.occupancy, self.weights_prior
      )
    if self.covariance_type == "tied":
      scatter, count = scatter.sum(1, keepdims=True), count.sum(1, keepdims=True)
    prior_scatter, prior_count = self._covariance_prior()
    self._update_covariances(
      scatter + prior_scatter, count + prior_count, moments, data
    )

  def _covariance_prior(self) -> tuple[np.ndarray, np.ndarray]:
    """Returns what the prior adds to each Gaussian's scatter, and to its count."""
    kind, dimension = self.covariance_type, self.n_features
    if self._is_full:
      pooled = 1 if kind == "full" else self.n_mix
      flat = -(pooled + dimension + 1)
      freedom = flat if self.covars_weight is None else self.covars_weight
      freedom = np.broadcast_to(freedom, self._covars_.shape[:-2])
      scale = self._matrices(0 if self.covars_prior is None else self.covars_prior)
      return scale, (freedom - flat).reshape(self.n_components, -1, 1, 1)
    pooled = 1 if kind == "diag" else dimension
    default = -1.5 if kind == "diag" else -(self.n_mix + 2) / 2
    alpha = default if self.covars_prior is None else self.covars_prior
    alpha = np.broadcast_to(alpha, self._covars_.shape).reshape(*self._shape(), -1, 1)
    beta = self._matrices(0 if self.covars_weight is None else self.covars_weight)
    return 2 * beta / pooled, 1 + 2 * (alpha + 1) / pooled

  def _emit(
    self, states: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> np.ndarray:
    components = unsupervised.draw_each(self.weights_, states, random)
    return self._draw_frames(states * self.n_mix + components, random)
