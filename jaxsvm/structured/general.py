"""A structured SVM for any task, trained from a decoder and a kernel."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxsvm.errors import InputError
from jaxsvm.structured import cutting_plane
from jaxsvm.structured.cache import Outputs, Product, Weights

Pair = tuple[Any, Any]  # An input and an output.
Decoder = Callable[[Any, Any, Any], tuple[Any, float]]


class Machine(NamedTuple):
  """A trained structured SVM.

  Attributes:
    model: What the decoder takes: a weight vector or a `Scorer`.
    objective: |w|^2 / 2 + C x the mean slack.
    gap: The most by which the objective can be above its minimum.
    converged: Whether the gap came within the tolerance.
    duals: The dual objective as training went on.
  """

  model: Any
  objective: float
  gap: float
  converged: bool
  duals: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Scorer:
  """Eq. 13: the score of an input and an output is a weighted sum of joint kernels."""

  kernel: Callable[[Pair, Pair], Any]
  support: Sequence[Pair]
  coefficients: Float[np.ndarray, " support"]

  def __call__(self, x: Any, y: Any) -> float:
    values = [float(self.kernel((x, y), pair)) for pair in self.support]
    return float(self.coefficients @ values)


class _Pairs:
  """A problem in which each distinct pair of an input and an output is one part."""

  def __init__(self, examples: Sequence[Pair], decode: Decoder, function: Any) -> None:
    if not len(examples):
      raise InputError("expected at least one pair of an input and an output")
    self._examples, self._decode, self._function = examples, decode, function
    self._pairs = list(examples)
    self._numbers = {(i, _key(y)): i for i, (_, y) in enumerate(examples)}

  def model(self, weights: Weights) -> Any:
    raise NotImplementedError

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    raise NotImplementedError

  def search(self, weights: Weights) -> Outputs:
    model, parts, losses = self.model(weights), [], []
    for index, (x, reference) in enumerate(self._examples):
      y, loss = self._decode(model, x, reference)
      parts.append(self._numbers.setdefault((index, _key(y)), len(self._pairs)))
      losses.append(float(loss))
      if parts[-1] == len(self._pairs):
        self._pairs.append((x, y))
    return Outputs(np.array(parts)[:, None], np.array(losses))

  def fit(self, c: float, tolerance: float) -> Machine:
    count = len(self._examples)
    references = Outputs(np.arange(count)[:, None], np.zeros(count))
    solution = cutting_plane.solve(self, references, c, tolerance)
    model = self.model(solution.weights)
    return Machine(
      model, solution.primal, solution.gap, solution.converged, solution.duals
    )


def _key(output: Any) -> Any:
  """Equal for equal outputs. One that cannot be hashed or listed is always new."""
  if hasattr(output, "tolist"):
    output = output.tolist()
  if isinstance(output, list | tuple):
    return tuple(map(_key, output))
  return output if output.__hash__ else object()


class _Explicit(_Pairs):
  _rows: Sequence[np.ndarray] = ()

  def _features(self) -> Float[np.ndarray, "pair feature"]:
    new = self._pairs[len(self._rows) :]
    self._rows = [*self._rows, *(np.asarray(self._function(*x), float) for x in new)]
    if len(shapes := {x.shape for x in self._rows}) > 1 or self._rows[0].ndim != 1:
      raise InputError(f"features must be vectors of one size, not {sorted(shapes)}")
    return np.stack(self._rows)

  def model(self, weights: Weights) -> Float[np.ndarray, " feature"]:
    return weights.coefficients @ self._features()[weights.parts]

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    features = self._features()[parts]
    return lambda coefficients: coefficients @ features @ features.T


class _Implicit(_Pairs):
  _gram = np.zeros((0, 0))

  def model(self, weights: Weights) -> Scorer:
    support = [self._pairs[i] for i in weights.parts]
    return Scorer(self._function, support, weights.coefficients)

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    known = len(self._gram)
    self._gram = np.pad(self._gram, (0, len(self._pairs) - known))
    for i, pair in enumerate(self._pairs[known:], known):
      row = [self._function(pair, other) for other in self._pairs[: i + 1]]
      self._gram[i, : i + 1] = self._gram[: i + 1, i] = row
    gram = self._gram[np.ix_(parts, parts)]
    return lambda coefficients: coefficients @ gram


def fit_features(
  examples: Sequence[Pair],
  features: Callable[[Any, Any], ArrayLike],
  decode: Decoder,
  c: float = 1.0,
  tolerance: float = 1e-3,
) -> Machine:
  """Trains a structured SVM whose model is a weight vector.

  Args:
    examples: Pairs of an input and its reference output, of any types.
    features: `features(x, y)` is the joint feature vector.
    decode: `decode(model, x, reference)` returns the output with the highest score
      plus loss, and its loss. The reference itself has no loss.
    c: The cost of the mean slack.
    tolerance: The duality gap to stop at, as a fraction of the objective.
  """
  return _Explicit(examples, decode, features).fit(c, tolerance)


def fit_kernel(
  examples: Sequence[Pair],
  kernel: Callable[[Pair, Pair], Any],
  decode: Decoder,
  c: float = 1.0,
  tolerance: float = 1e-3,
) -> Machine:
  """As `fit_features`, from `kernel((x, y), (x2, y2))`; the model is a `Scorer`.

  The kernel is called once for every two pairs that decoding turns up, and its values
  are kept, so this suits some thousands of them.
  """
  return _Implicit(examples, decode, kernel).fit(c, tolerance)
