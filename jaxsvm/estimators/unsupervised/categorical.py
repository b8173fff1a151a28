"""An unsupervised HMM of symbols."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_random_state

from jaxsvm.errors import InputError
from jaxsvm.estimators.unsupervised import base
from jaxsvm.estimators.unsupervised.inference import Scores


class _Symbols(NamedTuple):
  codes: Int[np.ndarray, " frame"]

  def score(self, model: "CategoricalHMM", out: Scores) -> None:
    if (largest := self.codes.max()) >= (symbols := model.emissionprob_.shape[1]):
      raise InputError(
        f"X holds the symbol {largest}, but the model's last is {symbols - 1}; "
        "set n_features"
      )
    with np.errstate(divide="ignore"):
      np.log(model.emissionprob_.T.copy()).take(self.codes, 0, out, "clip")

  def update(self, model: "CategoricalHMM", occupancies: Scores) -> None:
    if "e" in model.params:
      old = model.emissionprob_
      counts = np.array(
        [np.bincount(self.codes, x, old.shape[1]) for x in occupancies.T]
      )
      # A prior can bring back a symbol that a state has lost.
      old = np.maximum(old, np.finfo(float).tiny)
      model.emissionprob_ = base.most_probable(old, counts, model.emissionprob_prior)


@dataclasses.dataclass(eq=False, repr=False)
class CategoricalHMM(base.BaseHMM):
  """An HMM that emits integers from 0 up. `X` has one column.

  It fits `startprob_`, `transmat_` and `emissionprob_`, whose letter in `params` is
  "e". The parameters not listed here are those of `GaussianHMM`.

  Args:
    emissionprob_prior: The Dirichlet prior of each state's symbols.
    n_features: The number of symbols; by default, one more than the largest in `X`.
  """

  _ATTRIBUTES: ClassVar = base.BaseHMM._ATTRIBUTES | {"e": "emissionprob_"}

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

  def _frames(self, X: ArrayLike) -> np.ndarray:
    frames = check_array(X)
    if frames.shape[1] != 1 or frames.dtype.kind not in "iub" or frames.min() < 0:
      raise InputError(
        f"expected one column of integers from 0 up, got {frames.dtype} of shape "
        f"{list(frames.shape)}, from {frames.min()} up"
      )
    return frames.astype(int)

  def _observations(self, frames: np.ndarray) -> _Symbols:
    return _Symbols(frames[:, 0])

  def _start_emissions(self, frames: np.ndarray, letters: set[str], seed: Any) -> None:
    if "e" in letters:
      symbols = self.n_features or frames.max() + 1
      table = check_random_state(seed).rand(self.n_components, symbols)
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
    return base.draw_each(self.emissionprob_, states, random)[:, None]
