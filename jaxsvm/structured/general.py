"""A structured SVM for any task, trained from a decoder and a kernel."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from jaxsvm.errors import InputError
from jaxsvm.structured import cutting_plane
from jaxsvm.structured.cache import Outputs, Product, Weights

Pair = tuple[Any, Any]  # An input and an output.
Decoder = Callable[[Any, Any, Any], tuple[Any, Any]]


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
  """A `Problem` in which each distinct pair of an input and an output is one part."""

  def __init__(self, examples: Sequence[Pair], decode: Decoder, batched: bool) -> None:
    if not len(examples):
      raise InputError("expected at least one pair of an input and an output")
    self._decode, self._batched = decode, batched
    self._inputs, self._wanted = map(list, zip(*examples))
    self._pairs, self._owners = list(examples), list(range(len(examples)))
    self._numbers = {(i, _key(y)): i for i, y in enumerate(self._wanted)}
    self.references = Outputs(np.array(self._owners)[:, None], np.zeros(len(examples)))

  def model(self, weights: Weights) -> Any:
    """Returns the weights in the form that the decoder takes."""
    raise NotImplementedError

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    raise NotImplementedError

  def search(self, weights: Weights) -> Outputs:
    if weights.parts.max(initial=0) >= len(self._pairs):
      raise InputError("a warm start needs the very problem that gave its state")
    decode, parts = functools.partial(self._decode, self.model(weights)), []
    if self._batched:
      outputs, losses = jax.device_get(decode(self._inputs, self._wanted))
    else:
      outputs, losses = zip(*map(decode, self._inputs, self._wanted))
    if len(outputs) != len(self._inputs):
      raise InputError(f"decode gave {len(outputs)} outputs, not {len(self._inputs)}")
    for index, (x, y) in enumerate(zip(self._inputs, outputs)):
      parts.append(self._numbers.setdefault((index, _key(y)), len(self._pairs)))
      if parts[-1] == len(self._pairs):
        self._pairs.append((x, y))
        self._owners.append(index)
    return Outputs(np.array(parts)[:, None], np.array([float(x) for x in losses]))

  def fit(self, c: float, tolerance: float, **options: Any) -> Machine:
    """Runs `solve`, to which the options go."""
    solution = cutting_plane.solve(self, self.references, c, tolerance, **options)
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


class FeatureProblem(_Pairs):
  """The `Problem` that `fit_features` solves, with its `references` and its `model`.

  Of each output it keeps only the features that differ from those of its reference.
  """

  def __init__(
    self,
    examples: Sequence[Pair],
    features: Callable[[Any, Any], ArrayLike],
    decode: Decoder,
    batched: bool = False,
  ) -> None:
    super().__init__(examples, decode, batched)
    self._features, self._shapes = features, set[tuple[int, ...]]()
    self._right = self._rows(self._pairs)
    self._differences = sparse.csr_array(self._right.shape)

  def _rows(self, pairs: Sequence[Pair]) -> sparse.csr_array:
    values, columns = [], []
    for pair in pairs:
      row: Any = self._features(*pair)
      row = row.toarray().ravel() if sparse.issparse(row) else np.asarray(row, float)
      self._shapes.add(row.shape)
      if len(self._shapes) > 1 or row.ndim != 1:
        shapes = sorted(self._shapes)
        raise InputError(f"features must be vectors of one size, not {shapes}")
      columns.append(np.flatnonzero(row != 0).astype(np.int32))
      values.append(row[columns[-1]])
    ends = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    entries = np.concatenate(values), np.concatenate(columns), ends
    return sparse.csr_array(entries, (len(pairs), len(row)))

  def search(self, weights: Weights) -> Outputs:
    outputs, known = super().search(weights), self._differences.shape[0]
    if known < len(self._pairs):
      new = self._rows(self._pairs[known:]) - self._right[self._owners[known:]]
      self._differences = sparse.csr_array(sparse.vstack([self._differences, new]))
    return outputs

  def _sums(
    self, parts: np.ndarray, rows: np.ndarray
  ) -> Float[np.ndarray, "feature row"]:
    coefficients = np.zeros((self._differences.shape[0], len(rows)))
    coefficients[parts] = rows.T
    return np.asarray(self._differences.T @ coefficients)

  def model(self, weights: Weights) -> Float[np.ndarray, " feature"]:
    return self._sums(weights.parts, weights.coefficients[None])[:, 0]

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    return lambda rows: (self._differences @ self._sums(parts, rows))[parts].T


class KernelProblem(_Pairs):
  """The `Problem` that `fit_kernel` solves, with its `references` and its `model`."""

  def __init__(
    self,
    examples: Sequence[Pair],
    kernel: Callable[[Pair, Pair], Any],
    decode: Decoder,
    batched: bool = False,
  ) -> None:
    super().__init__(examples, decode, batched)
    self._kernel, self._gram = kernel, np.zeros((0, 0))

  def model(self, weights: Weights) -> Scorer:
    support = [self._pairs[i] for i in weights.parts]
    return Scorer(self._kernel, support, weights.coefficients)

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    known = len(self._gram)
    self._gram = np.pad(self._gram, (0, len(self._pairs) - known))
    for i, pair in enumerate(self._pairs[known:], known):
      row = [self._kernel(pair, other) for other in self._pairs[: i + 1]]
      self._gram[i, : i + 1] = self._gram[: i + 1, i] = row
    gram = self._gram[np.ix_(parts, parts)]
    return lambda coefficients: coefficients @ gram


def fit_features(
  examples: Sequence[Pair],
  features: Callable[[Any, Any], ArrayLike],
  decode: Decoder,
  c: float = 1.0,
  tolerance: float = 1e-3,
  *,
  batched: bool = False,
  **options: Any,
) -> Machine:
  """Trains a structured SVM whose model is a weight vector.

  Args:
    examples: Pairs of an input and its reference output, of any types.
    features: `features(x, y)` is the joint feature vector, dense or sparse.
    decode: `decode(model, x, reference)` returns the output with the highest score
      plus loss, and its loss. The reference itself has no loss.
    c: The cost of the mean slack.
    tolerance: The duality gap to stop at, as a fraction of the objective.
    batched: Whether `decode` takes lists of all the inputs and references, and returns
      all the outputs and their losses.
    **options: `max_searches` and `progress`, as in `solve`. For a warm start, give
      `solve` a `FeatureProblem` of your own.
  """
  return FeatureProblem(examples, features, decode, batched).fit(
    c, tolerance, **options
  )


def fit_kernel(
  examples: Sequence[Pair],
  kernel: Callable[[Pair, Pair], Any],
  decode: Decoder,
  c: float = 1.0,
  tolerance: float = 1e-3,
  *,
  batched: bool = False,
  **options: Any,
) -> Machine:
  """As `fit_features`, from `kernel((x, y), (x2, y2))`; the model is a `Scorer`.

  The kernel is called once for every two pairs that decoding turns up, and its values
  are kept, so this suits some thousands of them.
  """
  return KernelProblem(examples, kernel, decode, batched).fit(c, tolerance, **options)
