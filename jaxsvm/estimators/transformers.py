"""Turns sequences into vectors of one length, or into a Gram matrix."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np
import sklearn
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn import base, utils
from sklearn.utils.validation import check_is_fitted

from jaxsvm.errors import InputError
from jaxsvm.estimators import class_models, inputs, multiscale
from jaxsvm.estimators.base import SequenceEstimator
from jaxsvm.estimators.inputs import Examples, as_names, is_continuous
from jaxsvm.scores import ScoreSpace

Vectors = Float[np.ndarray, "example score"]

# True derivatives stay within float32 if a channel's deviation is within this factor.
_MOST_UNSCALED = 1e6
_FEW_CLASSES = 20


class Transformer(base.TransformerMixin, SequenceEstimator):
  """A transformer, given a way to fit models and to make and name their vectors."""

  def _fit(self, examples: Examples) -> None:
    raise NotImplementedError

  def _vectors(self, sequences: list[inputs.Features]) -> Vectors:
    raise NotImplementedError

  def _names(self) -> list[str]:
    raise NotImplementedError

  def __sklearn_tags__(self) -> utils.Tags:
    tags = super().__sklearn_tags__()
    tags.transformer_tags.preserves_dtype = ["float32"]
    return tags

  def fit(
    self,
    X: Any,
    y: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
  ) -> Self:
    """Trains an HMM for each class; without classes, one for all the sequences."""
    labels = y if y is not None and _are_classes(np.asarray(y)) else None
    self._fit(self._start_fit(X, labels, lengths, sample_weight))
    return self

  def transform(self, X: Any, lengths: ArrayLike | None = None) -> Vectors:
    """Returns a row of scores for each sequence."""
    vectors = self._vectors(self._read(X, lengths))
    default = sklearn.get_config()["transform_output"]
    output = getattr(self, "_sklearn_output_config", {}).get("transform", default)
    if output == "pandas" and hasattr(X, "iloc") and len(X) != len(vectors):
      import pandas  # `set_output` would copy the index of X, which has a row a frame.

      cases = X.index.droplevel(-1).unique() if lengths is None else None
      return pandas.DataFrame(vectors, cases)
    return vectors

  def fit_transform(
    self,
    X: Any,
    y: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
  ) -> Vectors:
    """Calls `fit`, then `transform`."""
    return self.fit(X, y, lengths, sample_weight).transform(X, lengths)

  def gram(self, X: Any, Y: Any = None) -> Float[np.ndarray, "x y"]:
    """Returns the product of each vector of X with each of Y, which defaults to X.

    It suits any scikit-learn method that takes `kernel="precomputed"`.
    """
    left = self._vectors(self._read(X, None)).astype(float)
    right = left if Y is None else self._vectors(self._read(Y, None)).astype(float)
    return left @ right.T

  def get_feature_names_out(
    self, input_features: ArrayLike | None = None
  ) -> np.ndarray:
    """Names each column by the model and the parameter that it comes from."""
    check_is_fitted(self, "states_")
    if input_features is not None:
      given = np.asarray(input_features, object)
      if not np.array_equal(given, getattr(self, "feature_names_in_", given)):
        raise InputError("input_features is not equal to feature_names_in_")
      if len(given) != self.n_features_in_:
        raise InputError(
          f"input_features should have length equal to {self.n_features_in_}"
        )
    return np.array(self._names(), object)


def _are_classes(y: np.ndarray) -> bool:
  """Whether targets are classes: not fractions, rows, or floats that seldom repeat."""
  if y.ndim > 1 and y.shape[1] > 1:
    return False
  if not is_continuous(y):
    return y.dtype.kind != "f" or len(np.unique(y)) <= max(len(y) / 2, _FEW_CLASSES)
  if len(np.unique(y)) <= min(len(y) / 2, _FEW_CLASSES):
    warnings.warn(
      "y holds fractions, so it is ignored; if they are classes, pass them as strings",
      stacklevel=3,
    )
  return False


@dataclasses.dataclass(eq=False, repr=False)
class MultiscaleTransformer(Transformer):
  """The vectors on which `GenerativeKernelSVC` classifies, for any model to follow.

  A vector joins the Fisher vectors of mixtures that see windows of many widths, and
  those of each class's HMMs. It has unit length, and needs no scaling.

  The parameters are those of `GenerativeKernelSVC`.
  """

  _: dataclasses.KW_ONLY
  scores: tuple[str, ...] | str | None = None
  root: bool = True

  def _defaults(self) -> dict[str, Any]:
    return multiscale.DEFAULTS

  def _fit(self, examples: Examples) -> None:
    random = self._random()
    self._fit_views(examples.shuffled(random), random)

  def _vectors(self, sequences: list[inputs.Features]) -> Vectors:
    return self.views_.vectors(sequences)

  def _names(self) -> list[str]:
    return [f"{x.name}_score{i}" for x in self.views_.views for i in range(x.size)]


@dataclasses.dataclass(eq=False, repr=False)
class ScoreSpaceTransformer(Transformer):
  """The scores of one HMM for each class, on the frames as they are given.

  A vector holds each class's log-likelihood less their mean, and then each class's
  derivatives. Without labels there is one HMM, and the vector is its Fisher score. The
  columns differ widely in scale: follow with a `StandardScaler`.

  The parameters are those of `HMMClassifier`, and those of `scores.ScoreSpace`, whose
  `parameters` are here `scores`. For symbols, "means" are their probabilities. The
  second order takes no symbols, missing values or weights.
  """

  _: dataclasses.KW_ONLY
  scores: tuple[str, ...] | str = ("means",)
  scaling: str = "deviation"
  normalise_length: bool = True
  order: int = 1
  hessian: str = "diagonal"
  root: bool = False

  def _needs_measurements(self) -> bool:
    return self.order == 2 or super()._needs_measurements()

  def _adjusted(self, reader: inputs.Reader) -> inputs.Reader:
    """Only centres the data for true derivatives, which are in its own units."""
    if self.scaling != "variance":
      return reader
    if np.abs(np.log(reader.scale)).max() > np.log(_MOST_UNSCALED):
      raise InputError('X is too large or small for scaling="variance"; standardise it')
    return dataclasses.replace(reader, scale=np.ones_like(reader.scale))

  def _fit(self, examples: Examples) -> None:
    shape = self.scaling, self.normalise_length, self.order, self.hessian, self.root
    self.space_ = ScoreSpace(as_names(self.scores), *shape)
    if self.hessian == "full":
      raise InputError('a full Hessian is too large for a data set; use "block"')
    random, symbols = self._random(), len(self.reader_.symbols)
    if self.order == 2:
      options = self._options(examples)
      self.class_models_, _ = class_models.fit_words(examples, symbols, options)
    else:
      examples = examples.shuffled(random)
      options = self._options(examples)
      self.class_models_ = class_models.fit(examples, symbols, options, random)

  def _vectors(self, sequences: list[inputs.Features]) -> Vectors:
    table, scores = self.class_models_.scores(sequences, self.space_)
    scores = scores.reshape(len(sequences), -1)
    if len(self.classes_) == 1:
      return scores
    centred = table - table.mean(1, keepdims=True)
    return np.concatenate([centred, scores], 1, dtype=np.float32)

  def _names(self) -> list[str]:
    names = self.class_models_.score_names(self.space_)
    if len(self.classes_) == 1:
      return names
    likelihoods = [f"{label}_log_likelihood" for label in self.classes_]
    return likelihoods + [f"{label}_{x}" for label in self.classes_ for x in names]
