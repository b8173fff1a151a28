"""What the classifiers and transformers share: their HMMs' parameters, and reading."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import base, utils
from sklearn.utils.validation import check_is_fitted

from jaxsvm import hmm
from jaxsvm.estimators import class_models, inputs, layouts, models, multiscale
from jaxsvm.estimators.inputs import Examples, as_names
from jaxsvm.systems.model import Model

HMM_DEFAULTS: dict[str, Any] = {"iterations": 4, "variance_floor": 0.01}
_STATES = 5


@dataclasses.dataclass(eq=False, repr=False)
class SequenceEstimator(base.BaseEstimator):
  """Reads sequences, and shapes the HMMs. `HMMClassifier` describes the parameters.

  A parameter that is left as None reads as the value that `fit` uses, if `_defaults`
  has one. `get_params` still gives None, so that a clone makes the same choices.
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

  def _defaults(self) -> dict[str, Any]:
    """Returns what each parameter stands for if it is None."""
    return HMM_DEFAULTS

  def __getattribute__(self, name: str) -> Any:
    value = super().__getattribute__(name)
    return self._defaults().get(name) if value is None else value

  def get_params(self, deep: bool = True) -> dict[str, Any]:
    """Returns the parameters as they were given."""
    parameters = super().get_params(deep)
    return {name: vars(self).get(name, value) for name, value in parameters.items()}

  def _given(self) -> dict[str, Any]:
    """Returns the attributes, and so the parameters, that are not left as None."""
    return {name: value for name, value in vars(self).items() if value is not None}

  def __setstate__(self, state: dict[str, Any]) -> None:
    """Reads any release's pickle. A parameter that it lacks has the class's default."""
    super().__setstate__(state)
    recogniser = state.get("word_models_")  # As 0.2.0 kept it.
    if "hmms_" in state and "reader_" not in state:  # 0.1.0 did not standardise.
      recogniser = self.model_, self.hmms_
      self.reader_ = inputs.Reader.unchanging(state["n_features_in_"])
      self.emissions_ = "gaussian"
    if recogniser:
      least = models.least_frames(self.states_, self.topology)
      self.class_models_: Any = class_models.WordModels._make([*recogniser, least])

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
    inputs.check_whole(self, "states mixtures iterations")
    inputs.check_positive(self, "variance_floor")
    data = layouts.split(X, lengths, self.layout)
    count = len(data.arrays)
    y, sample_weight = self._paired(X, y, lengths, sample_weight)
    weights = inputs.read_weights(sample_weight, count)
    labels = np.zeros(count, int) if y is None else inputs.read_labels(y, count)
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

  def _paired(self, X: Any, y: Any, lengths: Any, weights: Any) -> tuple[Any, Any]:
    """Returns labels and weights in the order in which the sequences are read."""
    if lengths is not None:
      return y, weights
    return layouts.paired(y, X, "y"), layouts.paired(weights, X, "sample_weight")

  def _needs_measurements(self) -> bool:
    """Whether the parameters rule out symbols, so that integers cannot be codes."""
    return as_names(self._given().get("scores")) == ("variances",)

  def _adjusted(self, reader: inputs.Reader) -> inputs.Reader:
    """Returns the reader to use, given the one that standardises the training data."""
    return reader

  def _read(self, X: Any, lengths: ArrayLike | None) -> list[inputs.Features]:
    check_is_fitted(self, "states_")
    data = layouts.split(X, lengths, self.layout)
    return self.reader_.frames(data, type(self).__name__, self.emissions == "auto")

  def _random(self) -> np.random.RandomState:
    return utils.check_random_state(self.random_state)

  def _options(self, examples: Examples, for_views: bool = False) -> models.Options:
    """Returns the HMMs' parameters, with those left as None chosen for this data."""
    states, defaults = min(_STATES, examples.median_length), HMM_DEFAULTS
    if for_views:
      states = multiscale.default_states(examples.median_length)
      defaults = multiscale.DEFAULTS
    self.states_, values = int(self.states or states), defaults | self._given()
    return models.Options(
      self.states_,
      int(self.mixtures or 1),
      self.topology,
      int(values["iterations"]),
      float(values["variance_floor"]),
      as_names(self.frozen),
    )

  def _fit_views(self, examples: Examples, random: np.random.RandomState) -> None:
    """Trains the multiscale score-space of an estimator with `scores` and `root`."""
    symbols, scores = len(self.reader_.symbols), as_names(self.scores)
    options = self._options(examples, for_views=True)
    self.views_ = multiscale.fit(examples, symbols, options, scores, self.root, random)

  def _has_measurements(self) -> bool:
    """Whether the data were measurements, or integers only taken for symbols."""
    check_is_fitted(self, "states_")
    guessed = self.emissions == "auto" and self.reader_.levels is not None
    return guessed or not self.reader_.symbols

  @functools.cached_property
  def model_(self) -> Model:
    """The classes' HMMs as a recogniser, in the data's units. Word i is class i."""
    if not self._has_measurements():
      raise AttributeError(
        'model_ and hmms_ need measurements; for integers, emissions="gaussian"'
      )
    return self.class_models_.as_recogniser(self.reader_)

  @functools.cached_property
  def hmms_(self) -> hmm.Hmm:
    """The HMMs of `model_`, stacked in the order of `classes_`."""
    return class_models.stacked(self.model_)
