"""Unsupervised HMMs with the parameters, methods and attributes of `hmmlearn.hmm`.

Here are training, decoding and sampling for any emissions, and the HMM of symbols.
"""

import copy
import dataclasses
import functools
import inspect
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from jaxsvm import aliases
from jaxsvm.errors import InputError
from jaxsvm.estimators import layouts
from jaxsvm.estimators.inputs import check_names, check_whole
from jaxsvm.estimators.models import Monitor
from jaxsvm.estimators.stream import Inference, Scores

__getattr__ = aliases.old_attributes(__name__)

ALGORITHMS = ("viterbi", "map")
ORDERS = (None, "mean", "variance")
# What has fewer frames than this keeps its parameters.
LEAST_OCCUPANCY = 1e-12
# What subclasses of hmmlearn's models override. Nothing here would call them.
_SCORING_HOOKS = "_compute_likelihood", "_compute_log_likelihood"
_TRAINING_HOOKS = (
  "_init",
  "_estep_begin",
  "_do_estep",
  "_do_mstep",
  "_initialize_sufficient_statistics",
  "_accumulate_sufficient_statistics",
)


def most_probable(
  old: Float[np.ndarray, "*row column"], counts: ArrayLike, prior: ArrayLike
) -> Float[np.ndarray, "*row column"]:
  """Returns a Dirichlet posterior's mode. Zeros stay, and so do rows without counts."""
  mass = np.where(old > 0, np.maximum(np.asarray(prior) - 1 + counts, 0), 0)
  total = mass.sum(-1, keepdims=True)
  return np.where(total > 0, mass / np.where(total > 0, total, 1), old)


def _sequences(X: Any) -> list[Any] | None:
  """Returns the sequences of an X that holds several, and so is no table of frames."""
  if getattr(X, "ndim", 2) == 3:
    return list(X)
  of_objects = getattr(X, "ndim", 0) == 1 and X.dtype == object
  if not (isinstance(X, list | tuple) or of_objects) or not len(X):
    return None
  items = list(X)
  if not np.ndim(items[0]):
    return None
  ragged = len({len(x) for x in items if hasattr(x, "__len__")}) > 1
  return items if ragged or of_objects or np.ndim(items[0]) > 1 else None


def _warn_of_index(table: Any) -> None:
  """Results have a row for each row of X, so an index cannot reorder or part them."""
  rows = layouts.time_order(table)
  if not isinstance(rows, slice) and (np.diff(rows) < 0).any():
    warnings.warn(
      "the times in the index of X do not rise, but its rows are read in order, as one "
      "sequence; pass X.sort_index(), and lengths if it holds several",
      stacklevel=2,
    )


class BaseHMM(BaseEstimator):
  """The methods of every unsupervised HMM. `GaussianHMM` describes the parameters.

  `X` is a [frame, feature] array of sequences end to end, and `lengths` their lengths.
  It may also be a list of sequences. Results have a row for each frame, end to end.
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
  order: str | None = None
  startprob_: np.ndarray
  transmat_: np.ndarray

  @functools.cached_property
  def monitor_(self) -> Any:
    """The progress of `fit`. As in hmmlearn, it may be edited or replaced first."""
    self._monitored = {x: getattr(self, x) for x in ("tol", "n_iter", "verbose")}
    return Monitor(**self._monitored)

  def _read(self, X: Any, lengths: Any) -> tuple[np.ndarray, Any, Any]:
    """Returns the frames end to end, the sequences' lengths, and any columns' names."""
    tables = _sequences(X)
    if lengths is None or tables:
      for table in tables or [X]:
        _warn_of_index(table)
    if tables is None:
      return self._frames(X), lengths, layouts.column_names(X)
    unindexed = [x.reset_index(drop=True) if hasattr(x, "iloc") else x for x in tables]
    data = layouts.split(unindexed, None, None)
    own = [len(x) for x in data.arrays]
    if lengths is not None and not np.array_equal(lengths, own):
      raise InputError("X is a list of sequences, and lengths are not theirs")
    if len(widths := {x.shape[1] for x in data.arrays}) > 1:
      raise InputError(f"the sequences of X differ in width: {sorted(widths)} features")
    return self._frames(np.concatenate(data.arrays)), own, data.names

  def _frames(self, X: ArrayLike) -> np.ndarray:
    """Checks X, and converts it to an array."""
    raise NotImplementedError

  def _prepared(self, frames: np.ndarray) -> Any:
    """Returns the frames in the form that the next two methods read."""
    return frames

  def _score_frames(self, data: Any, out: Scores) -> np.ndarray | None:
    """Writes each frame's log density in each state; returns any responsibilities."""
    raise NotImplementedError

  def _update_emissions(
    self, data: Any, occupancies: Scores, responsibilities: np.ndarray | None
  ) -> None:
    """Does the M-step of the emissions."""
    raise NotImplementedError

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    """Sets the parameters that these letters stand for."""
    raise NotImplementedError

  def _state_moments(
    self,
  ) -> tuple[Float[np.ndarray, "state dim"], Float[np.ndarray, "state dim dim"]]:
    """Returns the mean and the covariance of what each state emits."""
    raise NotImplementedError

  def _reorder_emissions(self, states: Int[np.ndarray, " state"]) -> None:
    raise NotImplementedError

  def _check_emissions(self) -> None:
    raise NotImplementedError

  def _emission_parameters(self) -> int:
    """Returns how many of the emissions' parameters are free."""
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

  def _refuse(self, *hooks: str) -> None:
    """Raises if a subclass has one of hmmlearn's hooks."""
    for hook in hooks:
      method = getattr(self, hook, None)
      if not callable(method):
        continue
      # hmmlearn's `_init` takes X, so one without arguments is the subclass's own.
      if hook == "_init" and not inspect.signature(method).parameters:
        continue
      raise NotImplementedError(
        f"{type(self).__name__} has hmmlearn's {hook}, which jaxsvm never calls; to "
        'constrain training, edit the parameters between fits with init_params=""'
      )

  def _check(self) -> None:
    """Checks the parameters, which may have been set by hand."""
    self._refuse(*_SCORING_HOOKS)
    check_is_fitted(self, list(self._ATTRIBUTES.values()))
    self._check_probabilities("startprob_", self.n_components)
    self._check_probabilities("transmat_", self.n_components, self.n_components)
    self._check_emissions()

  def fit(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Self:
    """Runs Baum-Welch from `n_init` starts, and keeps the likeliest result."""
    check_whole(self, "n_components n_init")
    check_whole(self, "n_iter", least=0)
    self._refuse(*_TRAINING_HOOKS)
    is_ours = type(self).__module__.startswith("jaxsvm.")
    if is_ours and self.order not in ORDERS:  # A subclass may have its own `order`.
      raise InputError(f"no order {self.order!r}; choose from {ORDERS}")
    frames, lengths, names = self._read(X, lengths)
    inference = Inference(len(frames), lengths, self.n_components)
    data, results = self._prepared(frames), []
    seed = self.random_state  # The first start is hmmlearn's for the same seed.
    for _ in range(self.n_init):
      model = copy.copy(self)
      model._start(frames, seed)
      starved = model._train(data, inference)
      likelihood = 0.0
      if self.n_init > 1:
        model._score_frames(data, inference.scores)
        out = inference.posteriors(model.startprob_, model.transmat_)
        likelihood = float(out.log_likelihood)
        seed = check_random_state(seed).randint(2**31 - 1)
      results.append((likelihood, model, starved))
    _, model, starved = max(results, key=lambda result: result[0])
    self.__dict__.update(vars(model), n_features_in_=frames.shape[1])
    self.__dict__.pop("feature_names_in_", None)
    if names:
      self.feature_names_in_ = np.array(names, object)
    if self.order in ORDERS[1:]:
      starved = np.flatnonzero(np.isin(self._sort_states(), starved)).tolist()
    if starved:
      warnings.warn(
        f"states {starved} got no frames, and keep their parameters", stacklevel=2
      )
    return self

  def _sort_states(self) -> Int[np.ndarray, " state"]:
    """Numbers the states by `order`, and returns the numbers that they had."""
    means, covariances = self._state_moments()
    keys = means if self.order == "mean" else np.diagonal(covariances, 0, 1, 2)
    states = np.lexsort(keys.T[::-1])
    self.startprob_ = self.startprob_[states]
    self.transmat_ = self.transmat_[np.ix_(states, states)]
    self._reorder_emissions(states)
    return states

  def _start(self, frames: np.ndarray, seed: Any) -> None:
    letters = {
      letter
      for letter, name in self._ATTRIBUTES.items()
      if letter in self.init_params or not hasattr(self, name)
    }
    random = check_random_state(seed)
    spread = np.full(self.n_components, 1 / self.n_components)
    if "s" in letters:
      self.startprob_ = random.dirichlet(spread)
    if "t" in letters:
      self.transmat_ = random.dirichlet(spread, self.n_components)
    self._start_emissions(frames, letters, seed)
    self._check()

  def _train(self, data: Any, inference: Inference) -> list[int]:
    """Iterates, and returns the states that the last iteration gave no frames."""
    monitor, starved = self.monitor_, list[int]()
    if isinstance(monitor, Monitor):
      made = getattr(self, "_monitored", {})
      edits = {x: new for x, old in made.items() if (new := getattr(monitor, x)) != old}
      del self.monitor_
      self.monitor_ = dataclasses.replace(self.monitor_, **edits)
      return self.monitor_.run(lambda _: self._step(data, inference), starved)
    if self.n_init > 1:
      self.monitor_ = monitor = copy.deepcopy(monitor)
    monitor._reset()  # One of hmmlearn's kind.
    for _ in range(self.n_iter):
      starved, log_likelihood = self._step(data, inference)
      monitor.report(log_likelihood)
      if monitor.converged:
        break
    return starved

  def _step(self, data: Any, inference: Inference) -> tuple[list[int], float]:
    """Updates the parameters. Returns the states without frames, and the likelihood."""
    start, transitions = self.startprob_, self.transmat_
    responsibilities = self._score_frames(data, inference.scores)
    out = inference.posteriors(start, transitions)
    if not np.isfinite(out.log_likelihood):
      raise InputError("X is impossible under the model, so it cannot be trained on")
    if "s" in self.params:
      self.startprob_ = most_probable(start, out.starts, self.startprob_prior)
    if "t" in self.params:
      self.transmat_ = most_probable(transitions, out.transitions, self.transmat_prior)
    self._update_emissions(data, np.asarray(out.occupancies), responsibilities)
    occupancy = out.starts + out.transitions.sum(0)
    starved = np.flatnonzero(occupancy <= LEAST_OCCUPANCY).tolist()
    return starved, float(out.log_likelihood)

  def _scored(self, X: ArrayLike, lengths: ArrayLike | None) -> Inference:
    self._check()
    frames, lengths, names = self._read(X, lengths)
    check_names(tuple(getattr(self, "feature_names_in_", ())), names)
    inference = Inference(len(frames), lengths, self.n_components)
    self._score_frames(self._prepared(frames), inference.scores)
    return inference

  def score_samples(
    self, X: ArrayLike, lengths: ArrayLike | None = None
  ) -> tuple[float, Scores]:
    """Returns the log-likelihood, and the posterior of each state at each frame."""
    out = self._scored(X, lengths).posteriors(self.startprob_, self.transmat_)
    return float(out.log_likelihood), np.array(out.occupancies)

  def score(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """Returns the log-likelihood of all the sequences."""
    return self.score_samples(X, lengths)[0]

  def predict_proba(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Scores:
    """Returns the posterior of each state at each frame."""
    return self.score_samples(X, lengths)[1]

  def filter_proba(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Scores:
    """Returns each state's probability at each frame, given no later frame."""
    return self._scored(X, lengths).filtered(self.startprob_, self.transmat_)

  def next_state_proba(self, X: ArrayLike, lengths: ArrayLike | None = None) -> Scores:
    """Returns, in row t, each state's probability at t + 1 given the frames to t."""
    return self.filter_proba(X, lengths) @ self.transmat_

  def decode(
    self, X: ArrayLike, lengths: ArrayLike | None = None, algorithm: str | None = None
  ) -> tuple[float, Int[np.ndarray, " frame"]]:
    """Returns a score, and the state of each frame.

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
    """Returns the state of each frame, by `algorithm`."""
    return self.decode(X, lengths)[1]

  def sample(
    self, n_samples: int = 1, random_state: Any = None, currstate: int | None = None
  ) -> tuple[np.ndarray, Int[np.ndarray, " frame"]]:
    """Draws a sequence and its states, the first of which is `currstate` if given."""
    self._check()
    self._refuse("_generate_sample_from_state")
    if n_samples < 1:
      raise InputError(f"n_samples must be at least 1, not {n_samples}")
    if random_state is None:
      seed, stream = getattr(self, "_draws", (None, None))
      random_state = stream if seed == self.random_state else self.random_state
    random = check_random_state(random_state)
    if currstate is None:
      currstate = int(draw(self.startprob_, random.rand()))
    chances = random.rand(n_samples - 1)
    successors = [draw(row, chances).tolist() for row in self.transmat_]
    states = [currstate]
    for time in range(n_samples - 1):
      states.append(successors[states[-1]][time])
    return self._emit(np.array(states), random), np.array(states)

  def _free_parameters(self) -> int:
    self._refuse("_get_n_fit_scalars_per_param")
    return self.n_components**2 - 1 + self._emission_parameters()

  def aic(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """Returns Akaike's criterion, 2 parameters - 2 log p. Lower is better."""
    return -2 * self.score(X, lengths) + 2 * self._free_parameters()

  def bic(self, X: ArrayLike, lengths: ArrayLike | None = None) -> float:
    """Returns Schwarz's criterion, parameters log(frames) - 2 log p."""
    score, posteriors = self.score_samples(X, lengths)
    return -2 * score + self._free_parameters() * np.log(len(posteriors))

  def get_stationary_distribution(self) -> Float[np.ndarray, " state"]:
    """Returns the share of time spent in each state, in the long run."""
    check_is_fitted(self, "transmat_")
    eigenvalues, vectors = np.linalg.eig(np.transpose(self.transmat_))
    vector = vectors[:, eigenvalues.real.argmax()].real
    return vector / vector.sum()


def draw(
  probabilities: Float[np.ndarray, " outcome"], chances: ArrayLike
) -> np.ndarray:
  """Returns the outcome that each uniform number in [0, 1) stands for."""
  bounds = probabilities.cumsum()
  return np.searchsorted(bounds / bounds[-1], chances, "right")


def draw_each(
  table: Float[np.ndarray, "state outcome"],
  states: Int[np.ndarray, " frame"],
  random: np.random.RandomState,
) -> Int[np.ndarray, " frame"]:
  """Draws an outcome for each frame, from its state's row."""
  chances, outcomes = random.rand(len(states)), np.empty_like(states)
  for state, row in enumerate(table):
    outcomes[states == state] = draw(row, chances[states == state])
  return outcomes


@dataclasses.dataclass(eq=False, repr=False)
class CategoricalHMM(BaseHMM):
  """An HMM that emits integers from 0 up. `X` has one column, or one row.

  It fits `startprob_`, `transmat_` and `emissionprob_`, whose letter in `params` is
  "e". The parameters not listed here are those of `GaussianHMM`.

  Args:
    emissionprob_prior: The Dirichlet prior of each state's symbols.
    n_features: The number of symbols; by default, one more than the largest in `X`.
  """

  _ATTRIBUTES: ClassVar = BaseHMM._ATTRIBUTES | {"e": "emissionprob_"}

  n_components: int = 1
  startprob_prior: ArrayLike = 1.0
  transmat_prior: ArrayLike = 1.0
  _: dataclasses.KW_ONLY
  emissionprob_prior: ArrayLike = 1.0
  n_features: int | None = None
  algorithm: str = "viterbi"
  random_state: Any = None
  n_iter: int = 10
  tol: float = 1e-2
  verbose: bool = False
  params: str = "ste"
  init_params: str = "ste"
  implementation: str = "log"
  n_init: int = 1
  order: str | None = None

  def next_symbol_proba(
    self, X: ArrayLike, lengths: ArrayLike | None = None
  ) -> Float[np.ndarray, "frame symbol"]:
    """Returns, in row t, each symbol's probability at t + 1 given the symbols to t."""
    return self.next_state_proba(X, lengths) @ self.emissionprob_

  def _read(self, X: Any, lengths: Any) -> tuple[np.ndarray, Any, Any]:
    if isinstance(X, list | tuple) and len(X) > 1 and np.ndim(X[0]) == 1 < len(X[0]):
      X = [np.reshape(x, (-1, 1)) for x in X]  # Sequences, even if of one length.
    return super()._read(X, lengths)

  def _state_moments(self) -> tuple[np.ndarray, np.ndarray]:
    symbols = np.arange(self.emissionprob_.shape[1])
    means = (self.emissionprob_ @ symbols)[:, None]
    variances = (self.emissionprob_ * (symbols - means) ** 2).sum(1)
    return means, variances[:, None, None]

  def _reorder_emissions(self, states: Int[np.ndarray, " state"]) -> None:
    self.emissionprob_: np.ndarray = self.emissionprob_[states]

  def _frames(self, X: ArrayLike) -> np.ndarray:
    frames = check_array(X)
    frames = frames.T if len(frames) == 1 else frames
    if frames.shape[1] != 1 or frames.dtype.kind not in "iub" or frames.min() < 0:
      raise InputError(
        f"expected one column of integers from 0 up, got {frames.dtype} of shape "
        f"{list(frames.shape)}, from {frames.min()} up"
      )
    return frames.astype(int)

  def _score_frames(self, data: Int[np.ndarray, "frame 1"], out: Scores) -> None:
    if (largest := data.max()) >= (symbols := self.emissionprob_.shape[1]):
      raise InputError(
        f"X holds the symbol {largest}, but the model's last is {symbols - 1}; "
        "set n_features"
      )
    with np.errstate(divide="ignore"):
      np.log(self.emissionprob_.T.copy()).take(data[:, 0], 0, out, "clip")

  def _update_emissions(
    self, data: Int[np.ndarray, "frame 1"], occupancies: Scores, _: Any
  ) -> None:
    if "e" in self.params:
      # A prior can bring back a symbol that a state has lost.
      old = np.maximum(self.emissionprob_, np.finfo(float).tiny)
      counts = [np.bincount(data[:, 0], x, old.shape[1]) for x in occupancies.T]
      prior = self.emissionprob_prior
      self.emissionprob_ = most_probable(old, counts, prior)

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    random = check_random_state(seed)
    if isinstance(self.random_state, numbers.Integral):
      self._draws = self.random_state, random  # As in hmmlearn, `sample` draws on.
    if "e" in letters:
      symbols = self.n_features or frames.max() + 1
      table = random.rand(self.n_components, symbols)
      self.emissionprob_ = table / table.sum(1, keepdims=True)

  def _check_emissions(self) -> None:
    # hmmlearn too fills in this parameter, and scripts read it.
    self.n_features = self.n_features or np.shape(self.emissionprob_)[-1]
    self._check_probabilities("emissionprob_", self.n_components, self.n_features)

  def _emission_parameters(self) -> int:
    return self.emissionprob_.size - self.n_components

  def _emit(
    self, states: Int[np.ndarray, " frame"], random: np.random.RandomState
  ) -> np.ndarray:
    return draw_each(self.emissionprob_, states, random)[:, None]
