"""Baum-Welch, decoding and sampling, for any kind of emission."""

import copy
import dataclasses
import sys
import warnings
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn import base
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from jaxsvm.errors import InputError
from jaxsvm.estimators.base import check_whole
from jaxsvm.estimators.unsupervised.inference import Scores, Sequences

ALGORITHMS = ("viterbi", "map")
# What has fewer frames than this keeps its parameters.
LEAST_OCCUPANCY = 1e-12
_ROUNDING = 1e-9


@dataclasses.dataclass
class Monitor:
  """The log-likelihood before each iteration of a fit."""

  tol: float
  n_iter: int
  history: list[float] = dataclasses.field(default_factory=list)

  @property
  def iter(self) -> int:
    return len(self.history)

  @property
  def converged(self) -> bool:
    """Whether iterations ran out, or gained less than `tol`. A real fall is neither."""
    if not 2 <= self.iter < self.n_iter:
      return self.iter >= self.n_iter
    before, now = self.history[-2:]
    return -max(self.tol, _ROUNDING * abs(now)) < now - before < self.tol


class Observations(Protocol):
  """Frames, in the form in which one kind of emission reads them again and again."""

  def score(self, model: Any, out: Scores) -> None:
    """Writes each frame's log density in each state."""

  def update(self, model: Any, occupancies: Scores) -> None:
    """The M-step of the emissions that were last scored."""


def most_probable(
  old: Float[np.ndarray, "*row column"], counts: ArrayLike, prior: ArrayLike
) -> Float[np.ndarray, "*row column"]:
  """The mode of a Dirichlet posterior. Zeros stay, and so do rows without counts."""
  mass = np.where(old > 0, np.maximum(np.asarray(prior) - 1 + counts, 0), 0)
  total = mass.sum(-1, keepdims=True)
  return np.where(total > 0, mass / np.where(total > 0, total, 1), old)


class BaseHMM(base.BaseEstimator):
  """The methods of every unsupervised HMM. `GaussianHMM` describes the parameters.

  `X` is a [frame, feature] array of sequences end to end, and `lengths` their lengths.
  """

  # The attribute that each letter of `params` and `init_params` stands for.
  _ATTRIBUTES: ClassVar[dict[str, str]] = {"s": "startprob_", "t": "transmat_"}

  n_components: int
  startprob_prior: ArrayLike
  transmat_prior: ArrayLike
  algorithm: str
  random_state: Any
  n_iter: int
  tol: float
  verbose: bool
  params: str
  init_params: str
  n_init: int
  startprob_: np.ndarray
  transmat_: np.ndarray

  def _frames(self, X: ArrayLike) -> np.ndarray:
    """X, checked."""
    raise NotImplementedError

  def _observations(self, frames: np.ndarray) -> Observations:
    raise NotImplementedError

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    """Sets the parameters that these letters stand for."""
    raise NotImplementedError

  def _check_emissions(self) -> None:
    raise NotImplementedError

  def _emission_parameters(self) -> int:
    """How many are free."""
    raise NotImplementedError

  def _emit(
    self, states: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> np.ndarray:
    raise NotImplementedError

  def _check_probabilities(self, name: str, *shape: int) -> None:
    value = np.asarray(getattr(self, name), float)
    if value.shape != shape:
      raise InputError(f"{name} must have shape {shape}, not {value.shape}")
    if (value < 0).any() or not np.allclose(value.sum(-1), 1):
      raise InputError(
        f"{name} must be probabilities that sum to 1, not to {value.sum(-1)}"
      )
    setattr(self, name, value)

  def _check(self) -> None:
    """Checks the parameters, which may have been set by hand."""
    check_is_fitted(self, list(self._ATTRIBUTES.values()))
    self._check_probabilities("startprob_", self.n_components)
    self._check_probabilities("transmat_", self.n_components, self.n_components)
    self._check_emissions()

  def fit(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Self:
    """Runs Baum-Welch from `n_init` starts, and keeps the likeliest result."""
    check_whole(self, "n_components n_init")
    check_whole(self, "n_iter", least=0)
    frames = self._frames(X)
    sequences = Sequences(len(frames), lengths, self.n_components)
    observations, results = self._observations(frames), []
    # The first start is hmmlearn's for the same seed.
    seed = self.random_state
    for _ in range(self.n_init):
      model = copy.copy(self)
      model._start(frames, seed)
      starved = model._train(observations, sequences)
      likelihood = 0.0
      if self.n_init > 1:
        observations.score(model, sequences.scores)
        out = sequences.posteriors(model.startprob_, model.transmat_)
        likelihood = float(out.log_likelihood)
        seed = check_random_state(seed).randint(2**31 - 1)
      results.append((likelihood, model, starved))
    _, model, starved = max(results, key=lambda result: result[0])
    self.__dict__.update(vars(model), n_features_in_=frames.shape[1])
    if starved:
      warnings.warn(
        f"states {starved} got no frames, and keep their parameters", stacklevel=2
      )
    return self

  def _start(self, frames: np.ndarray, seed: Any) -> None:
    letters = {
      letter
      for letter, name in self._ATTRIBUTES.items()
      if letter in self.init_params or not hasattr(self, name)
    }
    random, spread = (
      check_random_state(seed),
      np.full(self.n_components, 1 / self.n_components),
    )
    if "s" in letters:
      self.startprob_ = random.dirichlet(spread)
    if "t" in letters:
      self.transmat_ = random.dirichlet(spread, self.n_components)
    self._start_emissions(frames, letters, seed)
    self._check()

  def _train(self, observations: Observations, sequences: Sequences) -> list[int]:
    """Iterates, and returns the states that the last iteration gave no frames."""
    self.monitor_, starved = Monitor(self.tol, self.n_iter), []
    while not self.monitor_.converged:
      observations.score(self, sequences.scores)
      out = sequences.posteriors(self.startprob_, self.transmat_)
      if not np.isfinite(out.log_likelihood):
        raise InputError("X is impossible under the model, so it cannot be trained on")
      if "s" in self.params:
        self.startprob_ = most_probable(
          self.startprob_, out.starts, self.startprob_prior
        )
      if "t" in self.params:
        self.transmat_ = most_probable(
          self.transmat_, out.transitions, self.transmat_prior
        )
      observations.update(self, np.asarray(out.occupancies))
      occupancy = out.starts + out.transitions.sum(0)
      starved = np.flatnonzero(occupancy <= LEAST_OCCUPANCY).tolist()
      self.monitor_.history.append(float(out.log_likelihood))
      if self.verbose:
        print(f"{self.monitor_.iter:10} {out.log_likelihood:16.6f}", file=sys.stderr)
    return starved

  def _scored(self, X: ArrayLike, lengths: ArrayLike | None) -> Sequences:
    self._check()
    frames = self._frames(X)
    sequences = Sequences(len(frames), lengths, self.n_components)
    self._observations(frames).score(self, sequences.scores)
    return sequences

  def score_samples(
    self, X: ArrayLike, lengths: ArrayLike | None = None
  ) -> tuple[float, Scores]:
    """The log-likelihood, and the posterior of each state at each frame."""
    out = self._scored(X, lengths).posteriors(self.startprob_, self.transmat_)
    return float(out.log_likelihood), np.array(out.occupancies)

  def score(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """The log-likelihood of all the sequences."""
    return self.score_samples(X, lengths)[0]

  def predict_proba(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Scores:
    """The posterior of each state at each frame."""
    return self.score_samples(X, lengths)[1]

  def decode(
    self, X: ArrayLike, lengths: ArrayLike | None = None, algorithm: str | None = None
  ) -> tuple[float, Int[np.ndarray, " frame"]]:
    """A score, and the state of each frame.

    "viterbi" gives the best paths and their log probability. "map" gives each frame's
    likeliest state, and the sum of their posteriors.
    """
    if (algorithm := algorithm or self.algorithm) not in ALGORITHMS:
      raise InputError(f"no algorithm {algorithm!r}; choose from {ALGORITHMS}")
    if algorithm == "viterbi":
      return self._scored(X, lengths).best_states(self.startprob_, self.transmat_)
    posteriors = self.predict_proba(X, lengths)
    return float(posteriors.max(1).sum()), posteriors.argmax(1)

  def predict(
    self, X: ArrayLike, lengths: ArrayLike | None = None
  ) -> Int[np.ndarray, " frame"]:
    """The state of each frame, by `algorithm`."""
    return self.decode(X, lengths)[1]

  def sample(
    self, n_samples: int = 1, random_state: Any = None, currstate: int | None = None
  ) -> tuple[np.ndarray, Int[np.ndarray, " frame"]]:
    """Draws a sequence and its states, the first of which is `currstate` if given."""
    self._check()
    if n_samples < 1:
      raise InputError(f"n_samples must be at least 1, not {n_samples}")
    random = check_random_state(
      self.random_state if random_state is None else random_state
    )
    if currstate is None:
      currstate = int(draw(self.startprob_, random.rand()))
    chances = random.rand(n_samples - 1)
    successors = [draw(row, chances).tolist() for row in self.transmat_]
    states = [currstate]
    for time in range(n_samples - 1):
      states.append(successors[states[-1]][time])
    return self._emit(np.array(states), random), np.array(states)

  def _free_parameters(self) -> int:
    return self.n_components**2 - 1 + self._emission_parameters()

  def aic(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """Akaike's criterion, 2 parameters - 2 log p. Lower is better."""
    return -2 * self.score(X, lengths) + 2 * self._free_parameters()

  def bic(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """The Bayesian criterion, parameters log(frames) - 2 log p. Lower is better."""
    return -2 * self.score(X, lengths) + self._free_parameters() * np.log(
      np.shape(X)[0]
    )

  def get_stationary_distribution(self) -> Float[np.ndarray, " state"]:
    """The share of time that the chain spends in each state, in the long run."""
    check_is_fitted(self, "transmat_")
    eigenvalues, vectors = np.linalg.eig(np.transpose(self.transmat_))
    vector = vectors[:, eigenvalues.real.argmax()].real
    return vector / vector.sum()


def draw(
  probabilities: Float[np.ndarray, " outcome"], chances: ArrayLike
) -> np.ndarray:
  """The outcome that each uniform number in [0, 1) stands for."""
  bounds = probabilities.cumsum()
  return np.searchsorted(bounds / bounds[-1], chances, "right")


def draw_each(
  table: Float[np.ndarray, "state outcome"],
  states: Int[np.ndarray, " frame"],
  random: np.random.RandomState,
) -> Int[np.ndarray, " frame"]:
  """An outcome for each frame, from its state's row."""
  chances, outcomes = random.rand(len(states)), np.empty_like(states)
  for state, row in enumerate(table):
    outcomes[states == state] = draw(row, chances[states == state])
  return outcomes
