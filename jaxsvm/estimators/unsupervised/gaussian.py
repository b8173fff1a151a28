"""Unsupervised HMMs whose states are Gaussians, or mixtures of them."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from jaxsvm.estimators.base import check_whole
from jaxsvm.estimators.unsupervised import base, densities
from jaxsvm.estimators.unsupervised.densities import Moments
from jaxsvm.estimators.unsupervised.gaussian_states import GaussianStates, clusters

_GAUSSIAN_ATTRIBUTES = base.BaseHMM._ATTRIBUTES | {"m": "means_", "c": "_covars_"}


@dataclasses.dataclass(eq=False, repr=False)
class GaussianHMM(GaussianStates):
  """An HMM with a Gaussian in each state, trained without labels by Baum-Welch.

  It fits `startprob_`, `transmat_`, `means_` and `covars_`, any of which may be set by
  hand. `monitor_` has the `history` of the log-likelihood, `iter` and `converged`.

  Args:
    n_components: The number of states.
    covariance_type: "diag", "full", "spherical" or "tied".
    min_covar: Added to the variances that training starts from.
    startprob_prior: The Dirichlet prior of the first state.
    transmat_prior: That of each row of transitions.
    means_prior: What the means are drawn towards.
    means_weight: How many frames that counts as.
    covars_prior: Added to the scatter of each state's frames.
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
  """

  _ATTRIBUTES: ClassVar = _GAUSSIAN_ATTRIBUTES

  n_components: int = 1
  covariance_type: str = "diag"
  min_covar: float = 1e-3
  startprob_prior: ArrayLike = 1.0
  transmat_prior: ArrayLike = 1.0
  means_prior: ArrayLike = 0
  means_weight: ArrayLike = 0
  covars_prior: ArrayLike = 1e-2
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

  @property
  def covars_(self) -> np.ndarray:
    """A full matrix for each state. It is set in the shape of `covariance_type`."""
    return np.array(self._matrices())

  @covars_.setter
  def covars_(self, covariances: ArrayLike) -> None:
    self._covars_ = np.array(covariances, float)
    if self.covariance_type != "full" and self._covars_.ndim == 3:  # As it is read.
      self._covars_ = self._compact(self._covars_)

  def _shape(self) -> tuple[int, ...]:
    return (self.n_components,)

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    if "m" in letters:
      self.means_ = clusters(frames, self.n_components, seed).cluster_centers_
    if "c" in letters:
      self._covars_ = self._start_covariances(frames)

  def _update(self, moments: Moments, frames: densities.Frames) -> None:
    scatter = self._update_means(moments, np.asarray(self.means_weight))
    scatter = scatter + moments.scatter_about(self.means_)
    count, prior = moments.occupancy[:, None, None], np.asarray(self.covars_prior)
    if self.covariance_type in ("diag", "spherical"):
      scatter = (scatter + np.atleast_1d(prior)[..., None]) * np.eye(self.n_features)
      count = np.maximum(count + max(self.covars_weight - 1, 0), 1e-5)
    else:
      if self.covariance_type == "tied":
        scatter, count = scatter.sum(0), count.sum(0)
      scatter = scatter + prior
      count = count + max(self.covars_weight - self.n_features, 0)
    self._update_covariances(scatter, count, moments, frames)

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

  _ATTRIBUTES: ClassVar = _GAUSSIAN_ATTRIBUTES | {"w": "weights_"}

  n_components: int = 1
  n_mix: int = 1
  min_covar: float = 1e-3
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

  @property
  def covars_(self) -> np.ndarray:
    """In the shape of `covariance_type`."""
    return self._covars_

  @covars_.setter
  def covars_(self, covariances: ArrayLike) -> None:
    self._covars_ = np.array(covariances, float)

  def _shape(self) -> tuple[int, ...]:
    return self.n_components, self.n_mix

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    check_whole(self, "n_mix")
    if "w" in letters:
      self.weights_ = np.full(self._shape(), 1 / self.n_mix)
    if "m" in letters:
      centred, means = frames - frames.mean(0), []
      states = clusters(centred, self.n_components, seed).predict(centred)
      for state in range(self.n_components):
        if len(own := frames[states == state]) >= self.n_mix:
          means.append(clusters(own, self.n_mix, seed).cluster_centers_)
        else:
          means.append(frames[check_random_state(seed).choice(len(frames), self.n_mix)])
      self.means_ = np.array(means)
    if "c" in letters:
      self._covars_ = self._start_covariances(frames)

  def _check_emissions(self) -> None:
    self._check_probabilities("weights_", *self._shape())
    super()._check_emissions()

  def _emission_parameters(self) -> int:
    return super()._emission_parameters() + self.n_components * (self.n_mix - 1)

  def _update(self, moments: Moments, frames: densities.Frames) -> None:
    # As in hmmlearn, the scatter is about the means before their update.
    scatter, count = (
      moments.scatter_about(self.means_),
      moments.occupancy[..., None, None],
    )
    weight = np.broadcast_to(self.means_weight, self._shape())[..., None]
    scatter = scatter + self._update_means(moments, weight)
    if "w" in self.params:
      self.weights_ = base.most_probable(
        self.weights_, moments.occupancy, self.weights_prior
      )
    if self.covariance_type == "tied":
      scatter, count = scatter.sum(1, keepdims=True), count.sum(1, keepdims=True)
    prior_scatter, prior_count = self._covariance_prior()
    self._update_covariances(
      scatter + prior_scatter, count + prior_count, moments, frames
    )

  def _covariance_prior(self) -> tuple[np.ndarray, np.ndarray]:
    """What the prior adds to each Gaussian's scatter, and to its count of frames."""
    kind, dimension = self.covariance_type, self.n_features
    if kind in ("full", "tied"):
      pooled, shape = (
        (1, self._shape()) if kind == "full" else (self.n_mix, (self.n_components,))
      )
      flat = -(pooled + dimension + 1)
      freedom = np.broadcast_to(
        flat if self.covars_weight is None else self.covars_weight, shape
      )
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
    components = base.draw_each(self.weights_, states, random)
    return self._draw_frames(states * self.n_mix + components, random)
