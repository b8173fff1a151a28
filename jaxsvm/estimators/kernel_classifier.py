"""The classifier on generative kernels, its least-squares SVM, and its explanations."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.metrics import pairwise

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.estimators import base, class_models, classifiers, inputs, multiscale
from jaxsvm.estimators.class_models import Table
from jaxsvm.estimators.inputs import Examples, Features
from jaxsvm.estimators.models import Options
from jaxsvm.svm import least_squares
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.pairwise import training as pairwise_training

if TYPE_CHECKING:
  from matplotlib.axes import Axes

Vectors = Float[np.ndarray, "example score"]

SYSTEMS = ("auto", "multiscale", "pairwise")
# The parameters that only the pairwise system has, and their defaults there.
_PAIRWISE_ONLY: dict[str, Any] = {
  "scaling": "deviation",
  "normalise_length": True,
  "dimensions": 1500,
  "full_metric": False,
  "epsilon": 1.0,
  "order": 1,
  "hessian": "diagonal",
  "margin_steps": 0,
}
_PAIRWISE_DEFAULTS = _PAIRWISE_ONLY | {"scores": ("means",), "root": False, "C": 3.0}
# The multiscale system keeps about this many values of its examples, for `model_`.
_KEPT_VALUES = 2**20
# The landmarks are at most so many, and their vectors hold at most so many values.
_MOST_LANDMARKS, _MOST_VALUES = 1536, 2**27
_BLOCK_VALUES, _BLOCK_ROWS = 2**24, 2048
# The penalties tried, against the mean weight. Vectors have unit mean square length.
_PENALTIES = np.geomspace(1e-3, 10, 9)
# More channels than this, or symbols, are drawn as colour alone.
_MOST_TRACES, _MOST_LETTERS = 16, 150


class Ridge(NamedTuple):
  """A least-squares SVM for all classes at once.

  It decides by k((x - centre) / scale, landmarks) @ coefficients + intercepts.
  A linear kernel needs no landmarks, and decides by x @ coefficients + intercepts.
  """

  kernel: svm.Kernel
  coefficients: Float[np.ndarray, "term class"]
  intercepts: Float[np.ndarray, " class"]
  penalty: float
  landmarks: Vectors | None = None
  centre: Float[np.ndarray, " score"] | float = 0.0
  scale: float = 1.0

  def decisions(self, vectors: Vectors) -> Table:
    if self.landmarks is not None:
      vectors = _gram(self.kernel, (vectors - self.centre) / self.scale, self.landmarks)
    # In float64, so that a decision does not depend on the rest of the batch.
    return vectors.astype(float) @ self.coefficients + self.intercepts


def _blocks(count: int, size: int, first: int = 0) -> list[slice]:
  """Cuts rows of `size` values into runs that fit in memory."""
  rows = int(np.clip(_BLOCK_VALUES // size, 1, _BLOCK_ROWS))
  return [slice(start, start + rows) for start in range(first, count, rows)]


def _gram(
  kernel: svm.Kernel, vectors: Vectors, landmarks: Vectors
) -> Float[np.ndarray, "example landmark"]:
  if kernel.name == "linear":
    return vectors @ landmarks.T
  return pairwise.pairwise_kernels(
    vectors,
    landmarks,
    {"tanh": "sigmoid"}.get(kernel.name, kernel.name),
    filter_params=True,
    gamma=kernel.gamma or 1.0,
    degree=kernel.degree,
    coef0=kernel.offset,
  )


def fit_ridge(
  vectors_of: Callable[[slice], Vectors],
  size: int,
  classes: Int[np.ndarray, " example"],
  weights: Float[np.ndarray, " example"],
  kernel: svm.Kernel,
  penalty: float | None,
) -> tuple[Ridge, Table]:
  """Returns the classifier, and its decisions on each example when that is left out.

  The targets are +1 for an example's class and -1 for the others. The landmarks are all
  the examples of a small set, which is exact, or the first of a large one. The cost is
  O(examples x landmarks x (size + landmarks)).

  Args:
    vectors_of: Makes the vectors of some examples. Each is asked for once.
    size: The number of scores in a vector.
    classes: The index of each example's class.
    weights: The weight of each example's error.
    kernel: It sees vectors that are centred, and of unit mean square length.
    penalty: The weight of the regulariser; by default, the one best by leave-one-out.
  """
  count = min(len(classes), _MOST_LANDMARKS, max(_MOST_VALUES // size, 2))
  landmarks = vectors_of(slice(count))
  centre = landmarks.mean(0)
  landmarks -= centre
  scale = float(np.sqrt(np.einsum("ij,ij->i", landmarks, landmarks).mean())) + 1e-6
  landmarks /= scale
  gram = np.empty((len(classes), count), np.float32)
  gram[:count] = _gram(kernel, landmarks, landmarks)
  for rows in _blocks(len(classes), size, count):
    gram[rows] = _gram(kernel, (vectors_of(rows) - centre) / scale, landmarks)

  targets = 2 * np.eye(classes.max() + 1)[classes] - 1
  penalties = _PENALTIES * weights.mean() if penalty is None else np.array([penalty])
  solution = least_squares.solve_primal(gram, targets, weights, penalties)
  coefficients, intercepts, penalty, held_out = solution
  if kernel.name != "linear":
    ridge = Ridge(kernel, coefficients, intercepts, penalty, landmarks, centre, scale)
    return ridge, held_out
  slopes = (landmarks.T @ coefficients.astype(np.float32)).astype(float) / scale
  return Ridge(kernel, slopes, intercepts - centre @ slopes, penalty), held_out


class Explanation(NamedTuple):
  """Why a sequence got its label, value by value.

  `baseline + contributions.sum()` is the decision for `label` less that for `rival`.

  Attributes:
    label: The class that is explained.
    rival: The best of the other classes.
    contributions: Each value's part; positive ones speak for `label`.
    baseline: The part of the lead that every sequence gets.
    values: The sequence, without padding; for symbols, their indices in `symbols`.
    channel_names: The channels' names in the training data, if it had any.
    symbols: The alphabet, if the values are symbols.
  """

  label: Any
  rival: Any
  contributions: Float[np.ndarray, "time channel"]
  baseline: float
  values: Float[np.ndarray, "time channel"]
  channel_names: tuple[str, ...] | None = None
  symbols: tuple[Any, ...] = ()

  def plot(self, ax: "Axes | None" = None) -> "Axes":
    """Draws each channel over its contributions: red for the label, blue for the rival.

    It draws on `ax`, or else on a new figure, which `ax.figure.savefig` writes.
    """
    from matplotlib.figure import Figure  # Slow to import, and only needed here.

    times, channels = self.values.shape
    height = 1.4 + 0.6 * min(channels, _MOST_TRACES)
    ax = ax or Figure((8, height), layout="constrained").add_subplot()
    limit = np.abs(self.contributions).max() or 1
    image = ax.imshow(
      self.contributions.T, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit, alpha=0.8
    )
    ax.figure.colorbar(image, ax=ax, label="contribution")
    # Users' words are never read as mathematics.
    ax.set_title(f"{self.label} (red) against {self.rival} (blue)", parse_math=False)
    ax.set(xlabel="time", ylabel="channel")
    if channels > _MOST_TRACES:
      return ax
    names = self.channel_names or list(map(str, range(channels)))
    ax.set_yticks(range(channels), names, parse_math=False)
    for row, values in enumerate(self.values.T):
      if not self.symbols:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        trace = (values - (low + high) / 2) / (high - low or 1)
        ax.plot(row - 0.8 * trace, color="black", linewidth=1)
      elif times <= _MOST_LETTERS:
        for time in np.flatnonzero(~np.isnan(values)).tolist():
          text = str(self.symbols[int(values[time])])
          ax.text(time, row, text, ha="center", va="center", size=6, parse_math=False)
    return ax


@dataclasses.dataclass(eq=False, repr=False)
class GenerativeKernelSVC(classifiers.Classifier):
  """A support vector machine on the scores of generative models, by one of two systems.

  The "multiscale" system, the default, fits one least-squares SVM to the vectors of
  `MultiscaleTransformer`. Leave-one-out chooses its `C` and calibrates its
  probabilities. The "pairwise" system is Gales and Flego's: a hinge-loss SVM for each
  two classes, on the scores of their HMMs. It tunes nothing, scales its probabilities
  on the training data, and takes no symbols, missing values or weights.

  **Giving any parameter from `scaling` on, even at its default, chooses the pairwise
  system.** So do `scores` that are empty or include "transitions".

  The parameters of `HMMClassifier` shape the HMMs of the classes. The multiscale system
  defaults to at most 16 `states`, 1 for `iterations` and a `variance_floor` of 0.3.

  Args:
    system: "multiscale", "pairwise", or "auto" to choose as above.
    scores: Any of "means", "variances" and "weights"; by default, all. The pairwise
      system also has "transitions", and defaults to "means".
    root: Whether to take signed roots of scores; by default, unless pairwise.
    kernel: "linear", "polynomial", "rbf" or "tanh".
    gamma: The scale of a kernel that is not linear, on vectors of unit mean square
      length; by default 1. Not for the pairwise system.
    C: The cost of errors against the margin. The pairwise system defaults to 3.
    scaling: This and the rest are those of `systems.SvmOptions`, and only pairwise. By
      default "deviation".
    normalise_length: By default True.
    dimensions: By default 1500.
    full_metric: By default False.
    epsilon: By default 1.
    order: By default 1.
    hessian: By default "diagonal".
    margin_steps: By default 0.

  Attributes:
    system_: The system that `fit` used, "multiscale" or "pairwise".
    system_reason_: Why it did, such as "epsilon was given".
    C_: The cost that it used.
  """

  _: dataclasses.KW_ONLY
  system: str = "auto"
  scores: tuple[str, ...] | str | None = None
  root: bool | None = None
  kernel: str = "linear"
  gamma: float | None = None
  C: float | None = None
  scaling: str | None = None
  normalise_length: bool | None = None
  dimensions: int | None = None
  full_metric: bool | None = None
  epsilon: float | None = None
  order: int | None = None
  hessian: str | None = None
  margin_steps: int | None = None

  def _pairwise_parameters(self) -> list[str]:
    """Returns those of the given parameters that only the pairwise system takes."""
    given = self._given()
    names = [name for name in _PAIRWISE_ONLY if name in given]
    scores = inputs.as_names(given.get("scores"))
    if not scores or "transitions" in scores:
      names.append(f"scores={given['scores']!r}")
    return names

  def _system(self) -> tuple[str, str]:
    """Returns the system that the parameters choose, and the reason."""
    if self._given().get("system", "auto") != "auto":
      return self.system, f"system={self.system!r} was given"
    if names := self._pairwise_parameters():
      return "pairwise", f"{names[0]} was given"
    return "multiscale", "it is the default"

  def _defaults(self) -> dict[str, Any]:
    if self._system()[0] == "pairwise":
      return _PAIRWISE_DEFAULTS | base.HMM_DEFAULTS
    cost = vars(self).get("C_", _PAIRWISE_DEFAULTS["C"])
    return _PAIRWISE_ONLY | multiscale.DEFAULTS | {"root": True, "C": cost}

  def _needs_measurements(self) -> bool:
    return self._system()[0] == "pairwise" or super()._needs_measurements()

  def __setstate__(self, state: dict[str, Any]) -> None:
    super().__setstate__(state)
    if "states_" in state and "system_reason_" not in state:  # Pickled by a release.
      system, self.system_reason_ = self._system()
      self.system_, self.C_ = state.get("system_", system), state.get("C_", self.C)

  def fit(
    self,
    X: Any,
    y: ArrayLike,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
  ) -> Self:
    """Trains the generative models, and then the SVM."""
    self._check_parameters()
    system, reason = self._system()
    kernel = svm.Kernel(self.kernel, self.gamma)
    options = self._pairwise_options() if system == "pairwise" else None
    examples, class_weights = self._labelled(X, y, lengths, sample_weight)
    weights = examples.weights * class_weights[examples.classes]
    examples = examples._replace(weights=weights)
    self.system_, self.system_reason_ = system, reason
    if options:
      self._fit_pairwise(examples, options)
    else:
      self._fit_multiscale(examples, kernel)
    return self

  def _check_parameters(self) -> None:
    if self.system not in SYSTEMS:
      raise InputError(f"no system {self.system!r}; choose from {SYSTEMS}")
    inputs.check_positive(self, "C gamma")
    inputs.check_whole(self, "dimensions order")
    inputs.check_whole(self, "margin_steps", least=0)
    if self.system == "multiscale" and (names := self._pairwise_parameters()):
      raise InputError(f"only the pairwise system takes {', '.join(names)}")
    if self.gamma is not None and self._system()[0] == "pairwise":
      raise InputError("only the multiscale system takes gamma")

  def _pairwise_options(self) -> pairwise_training.SvmOptions:
    values: dict[str, Any] = _PAIRWISE_DEFAULTS | self._given()
    return pairwise_training.SvmOptions(
      scores=inputs.as_names(values["scores"]),
      root=bool(values["root"]),
      pooled=False,
      kernel=self.kernel,
      c=values["C"],
      **{name: values[name] for name in _PAIRWISE_ONLY},
    )

  def _fit_pairs(self, part: Part) -> Any:
    cost = self._given().get("C", _PAIRWISE_DEFAULTS["C"])
    return pairwise_training.fit(part, self._pairwise_options(), [cost])[0]

  def _fit_pairwise(
    self, examples: Examples, options: pairwise_training.SvmOptions
  ) -> None:
    symbols, shape = len(self.reader_.symbols), self._options(examples)
    self.class_models_, part = class_models.fit_words(examples, symbols, shape)
    self.C_, self.rescorer_ = options.c, self._fit_pairs(part)
    step = len(examples.classes) // classifiers.MOST_CALIBRATION_EXAMPLES + 1
    sample = examples.take(slice(None, None, step))
    self.sharpness_ = classifiers.fit_sharpness(self._table(sample.sequences), sample)

  def _fit_multiscale(self, examples: Examples, kernel: svm.Kernel) -> None:
    random, cost = self._random(), self._given().get("C")
    examples = examples.shuffled(random)
    options = self._options(examples)
    self._fit_views(examples, random)
    if self._has_measurements():
      options = dataclasses.replace(options, states=self.states_)
      self._sample_ = examples.head(_KEPT_VALUES), options
    self.ridge_, held_out = fit_ridge(
      lambda rows: self.views_.vectors(examples.sequences[rows]),
      self.views_.size,
      examples.classes,
      examples.weights,
      kernel,
      None if cost is None else 1 / (2 * cost),
    )
    self.C_ = 1 / (2 * self.ridge_.penalty)
    self.sharpness_ = classifiers.fit_sharpness(held_out, examples)

  def _kept_examples(self) -> tuple[Examples, Options]:
    """Returns what the multiscale system keeps, to train the pairwise one's parts."""
    if not self._has_measurements() or "_sample_" not in vars(self):
      raise AttributeError(
        "model_, hmms_ and rescorer_ need measurements; for integers, fit with "
        'emissions="gaussian"'
      )
    return self._sample_

  @functools.cached_property
  def class_models_(self) -> Any:
    """The HMMs of the plain frames. The multiscale system trains them when asked."""
    examples, options = self._kept_examples()
    symbols = len(self.reader_.symbols)
    return class_models.fit(examples, symbols, options, self._random())

  @functools.cached_property
  def rescorer_(self) -> Any:
    """The SVM of each two classes. The multiscale system trains them when asked."""
    kept, options = self._kept_examples()
    frames = [self.reader_.measurements(x).astype(np.float32) for x in kept.sequences]
    examples = Examples(frames, kept.classes, np.ones(len(frames)))
    try:
      _, part = class_models.fit_words(examples, 0, options)
    except InputError as error:
      raise AttributeError(f"rescorer_: {error}") from error
    warnings.warn(
      "the multiscale system does not decide by rescorer_, which is trained only now; "
      'system="pairwise" does',
      stacklevel=3,
    )
    return self._fit_pairs(part)

  def __dir__(self) -> list[str]:
    """Lists no attribute that is yet to be trained, since a notebook reads them all."""
    untrained = {"class_models_", "hmms_", "model_", "rescorer_"} - vars(self).keys()
    return [x for x in object.__dir__(self) if x not in untrained and hasattr(self, x)]

  def _table(self, sequences: list[Features]) -> Table:
    if self.system_ == "pairwise":
      return self.class_models_.worst_contests(sequences, self.rescorer_)
    blocks = _blocks(len(sequences), self.views_.size)
    vectors = (self.views_.vectors(sequences[rows]) for rows in blocks)
    return np.concatenate([self.ridge_.decisions(x) for x in vectors])

  def explain(
    self, X: Any, lengths: ArrayLike | None = None, label: Any = None
  ) -> list[Explanation]:
    """Returns how much each time and channel of each sequence moved its decision.

    This needs the multiscale system and a linear kernel.

    Args:
      X: The sequences.
      lengths: As in `fit`.
      label: The class whose lead over its best rival is explained; by default, the
        predicted one.
    """
    sequences, labels = self._read(X, lengths), self.classes_.tolist()
    if self.system_ != "multiscale" or self.ridge_.landmarks is not None:
      raise InputError("explain needs the multiscale system and a linear kernel")
    if label is not None and label not in labels:
      raise InputError(f"no class {label!r}; choose from {labels}")
    reader, explanations = self.reader_, []
    coefficients, intercepts = self.ridge_.coefficients, self.ridge_.intercepts
    for sequence, decisions in zip(sequences, self._table(sequences)):
      ranked = np.argsort(-decisions, kind="stable")
      own = ranked[0] if label is None else labels.index(label)
      rival = ranked[ranked != own][0]
      direction = coefficients[:, own] - coefficients[:, rival]
      explanations.append(
        Explanation(
          labels[own],
          labels[rival],
          self.views_.contributions(sequence, direction),
          float(intercepts[own] - intercepts[rival]),
          sequence * reader.scale + reader.centre,
          None if reader.from_table else reader.names,
          reader.symbols,
        )
      )
    return explanations
