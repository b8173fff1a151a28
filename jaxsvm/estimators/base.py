"""What the classifiers and transformers share: their HMMs' parameters, and reading."""

import dataclasses
import functools
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import base, utils
from sklearn.utils.validation import check_is_fitted

from jaxsvm import hmm
from jaxsvm.errors import InputError
from jaxsvm.estimators import (
  class_models,
  inputs,
  layouts,
  multiscale,
  training,
  word_models,
)
from jaxsvm.estimators import examples as example_sets
from jaxsvm.estimators.examples import Examples
from jaxsvm.systems.acoustics import Frames
from jaxsvm.systems.job import Part
from jaxsvm.systems.model import Model

_STATES, _ITERATIONS, _VARIANCE_FLOOR = 5, 4, 0.01


def check_whole(estimator: object, names: str, least: int = 1) -> None:
  """Checks that the named parameters, unless None, are whole numbers."""
  for name in names.split():
    value = getattr(estimator, name)
    if value is not None and not (
      isinstance(value, numbers.Integral) and int(value) >= least
    ):
      raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def check_positive(estimator: object, names: str) -> None:
  """Checks that the named parameters, unless None, are finite numbers above 0."""
  for name in names.split():
    value = getattr(estimator, name)
    if value is not None and not (
      isinstance(value, numbers.Real) and 0 < float(value) < np.inf
    ):
      raise InputError(f"{name} must be a number above 0, not {value!r}")


def as_names(value: Any) -> tuple[str, ...]:
  """One name, or several."""
  return tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)


@dataclasses.dataclass(eq=False, repr=False)
class SequenceEstimator(base.BaseEstimator):
  """Reads sequences, and shapes the HMMs. `HMMClassifier` describes the parameters.

  A parameter that an old pickle lacks takes its default from the class.
  """

  states: int | None = None
  mixtures: int = 1
  _: dataclasses.KW_ONLY
  topology: str = "chain"
  iterations: int | None = None
  variance_floor: float | None = None
  frozen: tuple[str, ...] | str = ()
  emissions: str = "auto"
  layout: str | None = None
  random_state: Any = 0

  def __sklearn_tags__(self) -> utils.Tags:
    tags = super().__sklearn_tags__()
    tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
    return tags

  def _start_fit(
    self,
    X: Any,
    y: ArrayLike | None,
    lengths: ArrayLike | None,
    sample_weight: ArrayLike | None,
  ) -> Examples:
    """Forgets any earlier fit, and reads the examples whose weight is not zero."""
    for name in [x for x in vars(self) if x.endswith("_")]:
      delattr(self, name)
    check_whole(self, "states mixtures iterations")
    check_positive(self, "variance_floor")
    data = layouts.split(X, lengths, self.layout)
    count = len(data.arrays)
    weights = example_sets.read_weights(sample_weight, count)
    labels = np.zeros(count, int) if y is None else example_sets.read_labels(y, count)
    emissions, kinds = self.emissions, {x.dtype.kind for x in data.arrays}
    if emissions == "auto" and self._needs_measurements() and kinds <= set("biuf"):
      emissions = "gaussian"
    reader = inputs.fit_reader(data, emissions, weights)
    self.reader_ = self._adjusted(reader)
    sequences = self.reader_.frames(data, type(self).__name__)
    if self.layout is None:
      inputs.warn_if_swapped(data)
    self.emissions_ = "categorical" if reader.symbols else "gaussian"
    self.n_features_in_ = data.table_width or len(reader.centre)
    if data.names:
      self.feature_names_in_ = np.array(data.names, object)
    kept = np.flatnonzero(weights)
    self.classes_, classes = np.unique(labels[kept], return_inverse=True)
    return Examples([sequences[row] for row in kept], classes, weights[kept])

  def _needs_measurements(self) -> bool:
    """Whether the parameters rule out symbols, so that integers cannot be codes."""
    return False

  def _adjusted(self, reader: inputs.Reader) -> inputs.Reader:
    """The reader to use, given the one that standardises the training data."""
    return reader

  def _read(self, X: Any, lengths: ArrayLike | None) -> list[inputs.Frames]:
    check_is_fitted(self, "states_")
    if hasattr(self, "reader_"):
      reader = self.reader_
    else:  # The first release did not standardise.
      reader = inputs.Reader(
        np.zeros(self.n_features_in_), np.ones(self.n_features_in_)
      )
    return reader.frames(layouts.split(X, lengths, self.layout), type(self).__name__)

  def _random(self) -> np.random.RandomState:
    return utils.check_random_state(self.random_state)

  def _options(self, examples: Examples, for_views: bool = False) -> training.Options:
    """The parameters of the HMMs, with those left as None chosen for this data."""
    length = int(np.median([len(x) for x in examples.sequences]))
    states, iterations, floor = min(_STATES, length), _ITERATIONS, _VARIANCE_FLOOR
    if for_views:
      states = multiscale.default_states(length)
      iterations, floor = multiscale.ITERATIONS, multiscale.VARIANCE_FLOOR
    self.states_ = int(self.states or states)
    return training.Options(
      self.states_,
      int(self.mixtures or 1),
      self.topology,
      int(self.iterations or iterations),
      float(self.variance_floor or floor),
      as_names(self.frozen),
    )

  def _fit_views(
    self, examples: Examples, scores: Any, root: bool, random: np.random.RandomState
  ) -> multiscale.Multiscale:
    return multiscale.fit(
      examples,
      len(self.reader_.symbols),
      self._options(examples, for_views=True),
      multiscale.SCORES if scores is None else as_names(scores),
      root,
      random,
    )

  def _fit_word_models(self, examples: Examples) -> Part:
    symbols, options = len(self.reader_.symbols), self._options(examples)
    part, hmms = word_models.train(examples, symbols, options)
    self.word_models_ = part.model, hmms
    return part

  def _word_models(self) -> tuple[Model, hmm.Hmm]:
    """Those that `_segments` suit. The first release's pickles are in data units."""
    return getattr(self, "word_models_", None) or (self.model_, self.hmms_)

  def _class_models(self) -> class_models.ClassModels:
    """An HMM for each class, on the standardised frames."""
    return self.class_models_

  @functools.cached_property
  def model_(self) -> Model:
    """The classes' HMMs as a recogniser, in the data's units. Word i is class i."""
    check_is_fitted(self, "states_")
    if self.reader_.symbols:
      raise AttributeError(
        'model_ and hmms_ need measurements; for integers, emissions="gaussian"'
      )
    if hasattr(self, "word_models_"):
      model = self.word_models_[0]
    else:
      model = word_models.from_class_models(self._class_models())
    return word_models.in_data_units(model, self.reader_)

  @functools.cached_property
  def hmms_(self) -> hmm.Hmm:
    """The HMMs of `model_`, stacked in the order of `classes_`."""
    return word_models.stacked(self.model_)

  def _segments(self, sequences: list[inputs.Frames]) -> list[Frames]:
    return word_models.frames(sequences, self.states_, self.topology)
