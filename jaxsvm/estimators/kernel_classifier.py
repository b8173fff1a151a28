"""The classifier on generative kernels, and its explanations."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.estimators import base, class_models, classifiers, ridge, word_models
from jaxsvm.estimators.classifiers import Table
from jaxsvm.estimators.examples import Examples
from jaxsvm.estimators.explanations import Explanation
from jaxsvm.estimators.inputs import Frames
from jaxsvm.systems.methods.pairwise import training as pairwise_training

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
_PAIRWISE_COST = 3.0
# The multiscale system keeps about this many values of its examples, for `model_`.
_KEPT_VALUES = 2**20


@dataclasses.dataclass(eq=False, repr=False)
class GenerativeKernelSVC(classifiers.Classifier):
  """A support vector machine on the scores of generative models.

  The "multiscale" system fits one least-squares SVM to the vectors of
  `MultiscaleTransformer`. Leave-one-out chooses its `C` and calibrates its
  probabilities. The "pairwise" system is Gales and Flego's: a hinge-loss SVM for each
  two classes, on the scores of their HMMs. It tunes nothing, scales its probabilities
  on the training data, and takes no symbols, missing values or weights.

  The parameters of `HMMClassifier` shape the HMMs of the classes. The multiscale system
  defaults to at most 16 `states`, 1 for `iterations` and a `variance_floor` of 0.3.

  Args:
    system: "auto" is "pairwise" if a parameter that only it has is given, such as
      `epsilon`, and otherwise "multiscale". `system_` says which.
    scores: Any of "means", "variances" and "weights"; by default, all. The pairwise
      system also has "transitions", and defaults to "means".
    root: Whether to take signed roots of scores; by default, unless pairwise.
    kernel: "linear", "polynomial", "rbf" or "tanh".
    gamma: Of a kernel that is not linear, on vectors of unit mean square length; by
      default 1. Not for the pairwise system.
    C: The cost of errors against the margin. `C_` is the one used; pairwise, 3.
    scaling: This and the rest are those of `systems.SvmOptions`, and only pairwise. By
      default "deviation".
    normalise_length: By default True.
    dimensions: By default 1500.
    full_metric: By default False.
    epsilon: By default 1.
    order: By default 1.
    hessian: By default "diagonal".
    margin_steps: By default 0.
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

  def fit(
    self,
    X: Any,
    y: ArrayLike,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
  ) -> Self:
    """Trains the generative models, and then the SVM."""
    base.check_positive(self, "C gamma")
    base.check_whole(self, "dimensions order")
    base.check_whole(self, "margin_steps", least=0)
    system, kernel = self._system(), svm.Kernel(self.kernel, self.gamma)
    options = self._pairwise_options() if system == "pairwise" else None
    examples, class_weights = self._labelled(X, y, lengths, sample_weight)
    examples = examples._replace(
      weights=examples.weights * class_weights[examples.classes]
    )
    if options:
      self._fit_pairwise(examples, options)
    else:
      self._fit_multiscale(examples, kernel)
    self.system_ = system
    return self

  def _system(self) -> str:
    if self.system not in SYSTEMS:
      raise InputError(f"no system {self.system!r}; choose from {SYSTEMS}")
    given = [name for name in _PAIRWISE_ONLY if getattr(self, name) is not None]
    scores = base.as_names(self.scores)
    if not scores or "transitions" in scores:
      given.append(f"scores={self.scores!r}")
    if given and self.system == "multiscale":
      raise InputError(f"only the pairwise system takes {', '.join(given)}")
    return "pairwise" if given or self.system == "pairwise" else "multiscale"

  def _needs_measurements(self) -> bool:
    return self._system() == "pairwise"

  def _pairwise_options(self) -> pairwise_training.SvmOptions:
    if self.gamma is not None:
      raise InputError("only the multiscale system takes gamma")
    values = {name: getattr(self, name) for name in _PAIRWISE_ONLY}
    return pairwise_training.SvmOptions(
      scores=base.as_names("means" if self.scores is None else self.scores),
      root=bool(self.root),
      pooled=False,
      kernel=self.kernel,
      c=self.C or _PAIRWISE_COST,
      **_PAIRWISE_ONLY | {name: x for name, x in values.items() if x is not None},
    )

  def _fit_pairwise(
    self, examples: Examples, options: pairwise_training.SvmOptions
  ) -> None:
    self.C_ = self.C or _PAIRWISE_COST
    part = self._fit_word_models(examples)
    (self.rescorer_,) = pairwise_training.fit(part, options, [self.C_])
    step = len(examples.classes) // classifiers.MOST_CALIBRATION_EXAMPLES + 1
    sample = examples.take(slice(None, None, step))
    self.sharpness_ = classifiers.fit_sharpness(self._table(sample.sequences), sample)

  def _fit_multiscale(self, examples: Examples, kernel: svm.Kernel) -> None:
    random = self._random()
    examples = examples.shuffled(random)
    root = self.root is None or self.root
    options = self._options(examples)
    self.views_ = self._fit_views(examples, self.scores, root, random)
    if not self.reader_.symbols:
      options = dataclasses.replace(options, states=self.states_)
      self._sample_ = examples.head(_KEPT_VALUES), options
    self.ridge_, held_out = ridge.fit(
      lambda rows: self.views_.vectors(examples.sequences[rows]),
      self.views_.size,
      examples.classes,
      examples.weights,
      kernel,
      None if self.C is None else 1 / (2 * self.C),
    )
    self.C_ = 1 / (2 * self.ridge_.penalty)
    self.sharpness_ = classifiers.fit_sharpness(held_out, examples)

  def _class_models(self) -> class_models.ClassModels:
    """No view has HMMs of the plain frames, so they are trained when asked for."""
    examples, options = self._sample_
    return class_models.fit(examples, 0, options, self._random())

  def _table(self, sequences: list[Frames]) -> Table:
    if hasattr(self, "rescorer_"):
      segments = self._segments(sequences)
      return word_models.worst_contests(*self._word_models(), self.rescorer_, segments)
    return np.concatenate(
      [
        self.ridge_.decisions(self.views_.vectors(sequences[rows]))
        for rows in ridge.blocks(len(sequences), self.views_.size)
      ]
    )

  def explain(
    self, X: Any, lengths: ArrayLike | None = None, label: Any = None
  ) -> list[Explanation]:
    """How much each time and channel of each sequence moved its decision.

    This needs the multiscale system and a linear kernel.

    Args:
      X: The sequences.
      lengths: As in `fit`.
      label: The class whose lead over its best rival is explained; by default, the
        predicted one.
    """
    sequences, labels = self._read(X, lengths), self.classes_.tolist()
    if not hasattr(self, "ridge_") or self.ridge_.landmarks is not None:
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
