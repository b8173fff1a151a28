"""scikit-learn estimators for sequences of feature vectors.

`X` is a list of [time, dim] arrays, an [example, time, dim] array, or, as in hmmlearn,
all the frames in one [frame, dim] array with their `lengths`. Labels may be anything
that `numpy.unique` can sort. A sequence with fewer frames than a model has states is
stretched to fit.
"""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float
from numpy.typing import ArrayLike

try:
  from sklearn import base
  from sklearn.utils.validation import check_is_fitted
except ImportError as error:
  raise ImportError(
    "jaxsvm.estimators needs scikit-learn: the `sklearn` extra"
  ) from error

from jaxsvm.data import sequences as sequence_data
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.scores import ScoreSpace
from jaxsvm.systems import ml
from jaxsvm.systems.acoustics import Frames, frames_of
from jaxsvm.systems.job import Part
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.methods.pairwise import rescorer as pairwise
from jaxsvm.systems.methods.pairwise import training as pairwise_training

__all__ = ["GenerativeKernelSVC", "HMMClassifier", "ScoreSpaceTransformer"]

Table = Float[np.ndarray, "example column"]
_DEFAULT_STATES = 5
_LIKELIHOOD_ONLY = ScoreSpace((), normalise_length=False)


@dataclasses.dataclass(eq=False, repr=False)
class _SequenceModels(base.BaseEstimator):
  """Fits an HMM to each class. Its parameters are those of `systems.MlOptions`."""

  states: int | None = None
  mixtures: int = 1
  _: dataclasses.KW_ONLY
  topology: str = "chain"
  iterations: int = 4
  variance_floor: float = 0.01
  frozen: tuple[str, ...] = ()

  def _fit_models(self, X: Any, y: ArrayLike | None, lengths: ArrayLike | None) -> Part:
    arrays = sequence_data.as_sequences(X, lengths)
    labels = np.zeros(len(arrays), int) if y is None else np.asarray(y)
    if labels.shape != (len(arrays),):
      raise InputError(
        f"expected {len(arrays)} labels, one a sequence, got {labels.shape}"
      )
    self.classes_, codes = np.unique(labels, return_inverse=True)
    if base.is_classifier(self) and len(self.classes_) < 2:
      raise InputError(f"expected at least two classes, got only {self.classes_[0]!r}")
    self.n_features_in_ = arrays[0].shape[1]
    typical = int(np.median([len(x) for x in arrays]))
    self.states_ = min(_DEFAULT_STATES, typical) if self.states is None else self.states
    options = ml.MlOptions(
      self.states_,
      self.topology,
      self.mixtures,
      silence=False,
      iterations=self.iterations,
      variance_floor=self.variance_floor,
      frozen=tuple(self.frozen),
    )
    width = len(str(len(self.classes_)))  # Equal widths sort as the codes do.
    speech = [
      Recording(str(i), self._stretched(x), (f"{code:0{width}}",))
      for i, (x, code) in enumerate(zip(arrays, codes))
    ]
    self.model_ = ml.train_ml(speech, options=options)
    self.hmms_ = segment_scores.word_models(self.model_, range(len(self.classes_)))
    return Part(self.model_, speech)

  def _stretched(self, sequence: np.ndarray) -> np.ndarray:
    return (
      sequence
      if self.topology == "ergodic"
      else sequence_data.stretch(sequence, self.states_)
    )

  def _frames(self, X: Any, lengths: ArrayLike | None) -> list[Frames]:
    check_is_fitted(self, "hmms_")
    arrays = sequence_data.as_sequences(X, lengths, self.n_features_in_)
    return [frames_of(Recording("", self._stretched(x))) for x in arrays]

  def _log_likelihoods(self, frames: list[Frames]) -> Table:
    scores = segment_scores.score_all(self.model_, self.hmms_, _LIKELIHOOD_ONLY, frames)
    return np.array([row.log_likelihood for row in scores], float)


class _Classifier(base.ClassifierMixin, _SequenceModels):
  """Decisions, probabilities and labels follow one table, so they never disagree."""

  def _table(self, frames: list[Frames]) -> Table:
    raise NotImplementedError

  def _calibrate(self, part: Part) -> None:
    """Fits the softmax's scale to Laplace-smoothed labels, as Platt's method does."""
    speech = part.speech[:: len(part.speech) // 2000 + 1]
    table = self._table(list(map(frames_of, speech)))
    targets = np.eye(table.shape[1])[[int((x.words or "0")[0]) for x in speech]]
    targets += 1 / len(speech)

    def loss(log_scale: float) -> float:
      return -(targets * scipy.special.log_softmax(np.exp(log_scale) * table, 1)).sum()

    self.sharpness_ = float(
      np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-12, 3)).x)
    )

  def decision_function(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
    """A score for each class; for two classes, the second's less the first's."""
    table = self._table(self._frames(X, lengths))
    return table[:, 1] - table[:, 0] if len(self.classes_) == 2 else table

  def predict_proba(self, X: Any, lengths: ArrayLike | None = None) -> Table:
    """A softmax of the decisions, scaled on the training data and so rather bold."""
    table = self._table(self._frames(X, lengths))
    return scipy.special.softmax(self.sharpness_ * table, 1)

  def predict(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
    """The label of each sequence."""
    best = self._table(self._frames(X, lengths)).argmax(1)
    return self.classes_[best]

  def score(
    self,
    X: Any,
    y: ArrayLike,
    sample_weight: Any = None,
    lengths: ArrayLike | None = None,
  ) -> float:
    """The fraction of sequences that are labelled correctly."""
    return float(
      np.average(self.predict(X, lengths) == np.asarray(y), weights=sample_weight)
    )


class HMMClassifier(_Classifier):
  """Picks the class whose GMM-HMM, with the class's prior, best explains a sequence.

  Args:
    states: In each HMM; by default 5, or fewer for very short sequences.
    mixtures: Gaussians a state.
    topology: "chain", "skip" or "ergodic".
    iterations: The most Baum-Welch iterations at the end; thrice as many at the start.
    variance_floor: As a fraction of each dimension's variance.
    frozen: Any of "means", "variances", "weights" and "transitions", to leave alone.
  """

  def fit(self, X: Any, y: ArrayLike, lengths: ArrayLike | None = None) -> Self:
    """Trains the HMMs."""
    part = self._fit_models(X, y, lengths)
    counts = np.unique(np.asarray(y), return_counts=True)[1]
    self.class_log_prior_ = np.log(counts / counts.sum())
    self._calibrate(part)
    return self

  def _table(self, frames: list[Frames]) -> Table:
    return self._log_likelihoods(frames) + self.class_log_prior_


@dataclasses.dataclass(eq=False, repr=False)
class GenerativeKernelSVC(_Classifier):
  """One-versus-one SVMs on the scores of an HMM for each class.

  The first six parameters are those of `HMMClassifier`, and the others those of
  `systems.SvmOptions`. Nothing is tuned: use `GridSearchCV` on `C` and `epsilon`.
  """

  _: dataclasses.KW_ONLY
  scores: tuple[str, ...] = ("means",)
  scaling: str = "deviation"
  normalise_length: bool = True
  dimensions: int = 1500
  full_metric: bool = False
  kernel: str = "linear"
  C: float = 3.0
  epsilon: float = 1.0
  order: int = 1
  hessian: str = "diagonal"
  margin_steps: int = 0
  root: bool = False

  def fit(self, X: Any, y: ArrayLike, lengths: ArrayLike | None = None) -> Self:
    """Trains the HMMs, and then the SVMs."""
    shared = (
      self.get_params().keys() & pairwise_training.SvmOptions.__dataclass_fields__
    )
    options = pairwise_training.SvmOptions(
      c=self.C, **{x: getattr(self, x) for x in shared}
    )
    part = self._fit_models(X, y, lengths)
    (self.rescorer_,) = pairwise_training.fit(part, options, [self.C])
    self._calibrate(part)
    return self

  def _table(self, frames: list[Frames]) -> Table:
    """Each class's worst contest, raised if need be so that the vote's winner leads."""
    decisions = self.rescorer_.decisions(self.rescorer_.terms(self.model_, frames))
    chosen = pairwise.winners(decisions, self._log_likelihoods(frames).argmax(1))
    table = np.where(np.eye(decisions.shape[1], dtype=bool), np.inf, decisions).min(2)
    rows, table = np.arange(len(table)), table.astype(float)
    behind = table.argmax(1) != chosen
    table[rows[behind], chosen[behind]] = table[behind].max(1) + 1e-3
    return table


@dataclasses.dataclass(eq=False, repr=False)
class ScoreSpaceTransformer(base.TransformerMixin, _SequenceModels):
  """Turns sequences into fixed-length vectors, for any scikit-learn model to follow.

  A vector holds each class's log-likelihood less their mean, and then each class's
  derivatives. Without labels there is one HMM, and the vector is its Fisher score. The
  columns differ widely in scale: follow with a `StandardScaler`.

  The parameters are those of `GenerativeKernelSVC`.
  """

  _: dataclasses.KW_ONLY
  scores: tuple[str, ...] = ("means",)
  scaling: str = "deviation"
  normalise_length: bool = True
  order: int = 1
  hessian: str = "diagonal"
  root: bool = False

  def fit(
    self, X: Any, y: ArrayLike | None = None, lengths: ArrayLike | None = None
  ) -> Self:
    """Trains an HMM for each class, or one for all the sequences."""
    self.space_ = pairwise_training.SvmOptions(
      self.scores,
      self.scaling,
      self.normalise_length,
      order=self.order,
      hessian=self.hessian,
      root=self.root,
    ).space
    self._fit_models(X, y, lengths)
    return self

  def transform(self, X: Any, lengths: ArrayLike | None = None) -> Table:
    """A row for each sequence."""
    scores = segment_scores.score_all(
      self.model_, self.hmms_, self.space_, self._frames(X, lengths)
    )
    likelihoods, derivatives = map(np.array, zip(*scores))
    derivatives = derivatives.reshape(len(scores), -1)
    if len(self.classes_) == 1:
      return derivatives
    return np.c_[likelihoods - likelihoods.mean(1, keepdims=True), derivatives]

  def fit_transform(
    self, X: Any, y: ArrayLike | None = None, lengths: ArrayLike | None = None
  ) -> Table:
    """`fit`, then `transform`."""
    return self.fit(X, y, lengths).transform(X, lengths)
