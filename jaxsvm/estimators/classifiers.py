"""What every classifier answers, and the one that compares likelihoods."""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn import base, metrics
from sklearn.utils.class_weight import compute_class_weight

from jaxsvm.errors import InputError
from jaxsvm.estimators import class_models
from jaxsvm.estimators.base import SequenceEstimator
from jaxsvm.estimators.class_models import Table
from jaxsvm.estimators.inputs import Examples, Features, is_continuous, read_weights

_FOLDS = 3
MOST_CALIBRATION_EXAMPLES = 2000


def fit_sharpness(table: Table, examples: Examples) -> float:
  """Finds the scale at which a softmax of decisions best predicts the classes.

  As in Platt's method, labels are smoothed by one example, so that it stays finite.
  """
  smoothing, classes = 1 / (len(table) + 1), table.shape[1]
  targets = (1 - smoothing) * np.eye(classes)[examples.classes] + smoothing / classes
  targets *= examples.weights[:, None]

  def loss(log_scale: float) -> float:
    return -(targets * scipy.special.log_softmax(np.exp(log_scale) * table, 1)).sum()

  return float(np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-12, 4)).x))


@dataclasses.dataclass(eq=False, repr=False)
class Classifier(base.ClassifierMixin, SequenceEstimator):
  """A classifier whose decisions, probabilities and labels all follow one table."""

  _: dataclasses.KW_ONLY
  class_weight: dict[Any, float] | str | None = None

  def _table(self, sequences: list[Features]) -> Table:
    raise NotImplementedError

  def _labelled(
    self,
    X: Any,
    y: ArrayLike,
    lengths: ArrayLike | None,
    sample_weight: ArrayLike | None,
  ) -> tuple[Examples, Float[np.ndarray, " class"]]:
    """Reads the examples, and the weight that `class_weight` gives each class."""
    if y is None:
      raise InputError(
        f"{type(self).__name__} requires y to be passed, but the target y is None"
      )
    examples = self._start_fit(X, y, lengths, sample_weight)
    if len(self.classes_) < 2:
      raise InputError(
        f"expected at least two classes, got one class, {self.classes_.tolist()[0]!r}"
      )
    totals = np.bincount(examples.classes, examples.weights)
    if self.class_weight == "balanced":
      return examples, totals.mean() / totals
    weights = compute_class_weight(
      self.class_weight, classes=self.classes_, y=self.classes_
    )
    if not (np.isfinite(weights) & (weights > 0)).all():
      raise InputError(f"class_weight must be above 0, not {self.class_weight}")
    return examples, weights

  def decision_function(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
    """Returns a score for each class; for two, the second's less the first's."""
    table = self._table(self._read(X, lengths))
    return table[:, 1] - table[:, 0] if len(self.classes_) == 2 else table

  def predict_proba(self, X: Any, lengths: ArrayLike | None = None) -> Table:
    """Returns a softmax of the decisions, at the scale that `fit` found for them."""
    table = self._table(self._read(X, lengths))
    return scipy.special.softmax(self.sharpness_ * table, 1)

  def predict(self, X: Any, lengths: ArrayLike | None = None) -> np.ndarray:
    """Returns the label of each sequence."""
    best = self._table(self._read(X, lengths)).argmax(1)
    return self.classes_[best]

  def score(
    self,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
  ) -> float:
    """Returns the fraction of sequences that are labelled correctly."""
    y, sample_weight = self._paired(X, y, lengths, sample_weight)
    labels, predicted = np.asarray(y), self.predict(X, lengths)
    if labels.shape not in ((len(predicted),), (len(predicted), 1)):
      raise InputError(f"expected {len(predicted)} labels, got {labels.shape}")
    if is_continuous(self.classes_):  # `accuracy_score` refuses fractions.
      weights = read_weights(sample_weight, len(predicted))
      return float(np.average(predicted == labels.ravel(), weights=weights))
    # As lists, since `accuracy_score` refuses an array of objects that are numbers.
    truth = labels.ravel().tolist()
    return metrics.accuracy_score(
      truth, predicted.tolist(), sample_weight=sample_weight
    )


class HMMClassifier(Classifier):
  """Picks the class whose HMM, with the class's prior, best explains a sequence.

  Probabilities are calibrated on three held-out folds.

  Args:
    states: How many each HMM has; by default 5, or fewer for very short sequences.
    mixtures: How many components each state has.
    topology: "chain", "skip" or "ergodic".
    iterations: The most Baum-Welch iterations at the end, and a third of those at the
      start; by default 4.
    variance_floor: The least variance, against its channel's; by default 0.01.
    frozen: Any of "means", "variances", "weights" and "transitions", to leave alone.
      The probabilities of symbols count as means.
    emissions: "gaussian" or "categorical". "auto" takes text, and integers with at most
      32 different values, for symbols; `emissions_` says which it chose.
    layout: "time_first" if a sequence is [time, channel], or "channels_first". By
      default the former, with a warning if it looks wrong.
    random_state: Seeds the starts of mixtures, and the folds.
    class_weight: A weight for each label, or "balanced". It multiplies the prior.
  """

  def fit(
    self,
    X: Any,
    y: ArrayLike,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
  ) -> Self:
    """Trains the HMMs."""
    examples, class_weights = self._labelled(X, y, lengths, sample_weight)
    random, symbols = self._random(), len(self.reader_.symbols)
    examples = examples.shuffled(random)
    options = self._options(examples)
    prior = class_weights * np.bincount(examples.classes, examples.weights)
    self.class_log_prior_ = np.log(prior / prior.sum())
    self.class_models_ = class_models.fit(examples, symbols, options, random)

    # A class's only example is never held out, so that every fold has every class.
    sample = examples.take(slice(max(MOST_CALIBRATION_EXAMPLES, len(prior))))
    alone = np.bincount(sample.classes)[sample.classes] == 1
    folds = np.where(alone, -1, sample.ranks() % _FOLDS)
    table = np.zeros((len(folds), len(prior)))
    for fold in np.unique(folds[~alone]):
      hmms = class_models.fit(sample.take(folds != fold), symbols, options, random)
      held_out = sample.take(folds == fold).sequences
      table[folds == fold] = hmms.log_likelihoods(held_out) + self.class_log_prior_
    sample = sample._replace(weights=sample.weights * class_weights[sample.classes])
    self.sharpness_ = 1.0 if alone.all() else fit_sharpness(table, sample)
    return self

  def _table(self, sequences: list[Features]) -> Table:
    return self.class_models_.log_likelihoods(sequences) + self.class_log_prior_
