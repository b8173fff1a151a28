"""A scikit-learn estimator that labels each step of a sequence."""

import contextlib
import dataclasses
import warnings
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse
from sklearn import base, exceptions, utils
from sklearn.utils.validation import check_is_fitted

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.estimators import inputs
from jaxsvm.estimators.labelling import criteria, spaces, steps
from jaxsvm.estimators.labelling.lanes import Lanes, Scores

_KERNELS = ("linear", "polynomial", "rbf")
# The default C and tolerance of each criterion.
_CRITERIA = {"margin": (2.0, 1e-3), "hinge": (0.1, 1e-2), "crf": (2.0, 1e-3)}
# A larger margin makes the loss too nearly a hinge for L-BFGS.
_LARGEST_MARGIN = 10
# By default, the kernel of all the steps with the landmarks takes this many bytes.
_KERNEL_BYTES, _FEWEST_LANDMARKS, _MOST_LANDMARKS = 800_000_000, 256, 6000


@dataclasses.dataclass(eq=False, repr=False)
class SequenceLabeller(base.BaseEstimator):
  """Gives each step of a sequence a label, by a structured SVM or a CRF on a chain.

  `X` is a list of sequences. A sequence is a [step, feature] array, sparse matrix or
  data frame, or a list with a dictionary of features or a list of their names for each
  step, as in sklearn-crfsuite. `y` has a list of hashable labels for each sequence.

  Attributes:
    kernel: "linear", "polynomial", "rbf", a function k(X, Y) that returns a Gram matrix
      as in scikit-learn, or a JAX function k(x, y) of two vectors.
    criterion: "margin" is the softmax margin, a smooth bound on the structured hinge.
      "hinge" is that hinge itself, which takes longer. "crf" is conditional ML, whose
      marginals are the best calibrated.
    C: The weight of the summed loss against |w|^2 / 2; 2 by default, and 0.1 for the
      hinge. CRFsuite's `c2` is 1 / (2 C).
    margin: For "margin", the score by which each wrong step should lose; at most 10.
    gamma: The kernel's scale; by default 1 over the steps' total variance.
    degree: The polynomial's power.
    coef0: The polynomial's constant.
    landmarks: How many training steps span a kernel's space. By default it is all of
      them up to 6,000, or as many as 0.8 GB holds, at 4 bytes a landmark and step.
    standardise: Whether features are brought to one scale; those of 0 or 1 never
      change. "auto" does so unless `gamma` or a callable kernel is given.
    tol: The share of the objective that is left to gain when training stops.
    max_iter: The limit on steps of L-BFGS, or on searches of the cutting-plane solver.
    random_state: Seeds the choice of landmarks.
    classes_: The labels, sorted if they can be.
    transitions_: The score of each label (row) being followed by each (column). The
      last row scores the first label of a sequence, and the last column its last.
    objective_: The objective that training reached, after `n_iter_` steps.
  """

  kernel: Any = "linear"
  _: dataclasses.KW_ONLY
  criterion: str = "margin"
  C: float | None = None
  margin: float = 3.0
  gamma: float | None = None
  degree: int = 3
  coef0: float = 1.0
  landmarks: int | None = None
  standardise: bool | str = "auto"
  tol: float | None = None
  max_iter: int = 500
  random_state: Any = 0

  def __sklearn_tags__(self) -> utils.Tags:
    tags = super().__sklearn_tags__()
    tags.input_tags.three_d_array = tags.target_tags.required = True
    return tags

  def _check(self) -> None:
    inputs.check_whole(self, "degree landmarks max_iter")
    inputs.check_positive(self, "C margin gamma tol")
    choices = {"criterion": tuple(_CRITERIA), "standardise": ("auto", True, False)}
    if not callable(self.kernel):
      choices["kernel"] = _KERNELS
    for name, allowed in choices.items():
      if (value := getattr(self, name)) not in allowed:
        raise InputError(f"{name} must be one of {allowed}, not {value!r}")
    if self.margin > _LARGEST_MARGIN:
      raise InputError(
        f'margin must be at most {_LARGEST_MARGIN}; its limit is criterion="hinge"'
      )

  def _space(self, matrix: steps.Matrix) -> spaces.LinearSpace:
    if self.kernel == "linear":
      return spaces.LinearSpace(matrix)
    count, kernel = matrix.shape[0], self.kernel
    fitting = np.clip(_KERNEL_BYTES // (4 * count), _FEWEST_LANDMARKS, _MOST_LANDMARKS)
    order = utils.check_random_state(self.random_state).permutation(count)
    landmarks = matrix[order[: self.landmarks or fitting]]
    if not callable(kernel):
      sample = landmarks.astype(float)
      if sparse.issparse(sample):
        variances = (sample * sample).mean(axis=0) - sample.mean(axis=0) ** 2
      else:
        variances = sample.var(axis=0)
      gamma = self.gamma or 1 / (float(variances.sum()) or 1)
      kernel = svm.Kernel(kernel, gamma, self.degree, self.coef0)
    return spaces.KernelSpace(matrix, kernel, landmarks)

  def fit(self, X: Any, y: Any) -> Self:
    """Trains the labeller, in O(steps x labels x (labels + features)) a pass."""
    self._check()
    in_own_units = self.gamma is not None or callable(self.kernel)
    standardise = not in_own_units if self.standardise == "auto" else self.standardise
    X = steps.listed(X, "X")
    reader, matrix, lengths = steps.fit_reader(X, bool(standardise))
    labels = steps.read_labels(y, lengths, X)
    classes = list(dict.fromkeys(labels))
    with contextlib.suppress(TypeError):
      classes = sorted(classes)
    numbers = {label: number for number, label in enumerate(classes)}
    space = self._space(matrix)
    chains = criteria.Chains(space, np.array([numbers[x] for x in labels]), lengths)
    c, tolerance = _CRITERIA[self.criterion]
    c, tolerance = self.C or c, self.tol or tolerance
    if self.criterion == "hinge":
      trained = chains.fit_hinge(c, tolerance, self.max_iter)
    else:
      margin = self.margin if self.criterion == "margin" else 0
      trained = chains.fit_smooth(c, margin, tolerance, self.max_iter)
    if not trained.converged:
      message = f"training stopped at max_iter={self.max_iter}, short of its tolerance"
      warnings.warn(message, exceptions.ConvergenceWarning, stacklevel=2)
    self.reader_, self.n_features_in_ = reader, matrix.shape[1]
    self.classes_ = np.fromiter(classes, object, len(classes))
    self.scorer_, self.transitions_ = space.scorer(trained.weights), trained.transitions
    self.objective_, self.n_iter_ = trained.objective, trained.passes
    return self

  def _scores(self, X: Any) -> tuple[Scores, steps.Lengths]:
    check_is_fitted(self, "scorer_")
    matrix, lengths = self.reader_.read(steps.listed(X, "X"))
    return self.scorer_(matrix), lengths

  def decision_function(self, X: Any) -> list[Float[np.ndarray, "step label"]]:
    """Returns each step's score for each of `classes_`, without the transitions."""
    return _by_sequence(*self._scores(X))

  def predict(self, X: Any) -> list[list[Any]]:
    """Returns the best labelling of each sequence, by Viterbi."""
    scores, lengths = self._scores(X)
    labels = self.classes_[Lanes(lengths).best(self.transitions_, scores)]
    return [x.tolist() for x in _by_sequence(labels, lengths)]

  def predict_proba(self, X: Any) -> list[Float[np.ndarray, "step label"]]:
    """Returns each step's marginal probability of each of `classes_`."""
    scores, lengths = self._scores(X)
    return _by_sequence(
      Lanes(lengths).posteriors(self.transitions_, scores)[2], lengths
    )

  def predict_marginals(self, X: Any) -> list[list[dict[Any, float]]]:
    """Returns `predict_proba` as a dictionary a step, like sklearn-crfsuite."""
    tables = self.predict_proba(X)
    return [[dict(zip(self.classes_, row)) for row in x.tolist()] for x in tables]

  def score(self, X: Any, y: Any) -> float:
    """Returns the share of the steps that get their right label."""
    found = self.predict(X := steps.listed(X, "X"))
    wanted = steps.read_labels(y, np.array([len(x) for x in found]), X)
    labels = (label for sequence in found for label in sequence)
    return float(np.mean([a == b for a, b in zip(labels, wanted)]))


def _by_sequence(values: np.ndarray, lengths: steps.Lengths) -> list[np.ndarray]:
  return np.split(values, lengths.cumsum())[:-1]
