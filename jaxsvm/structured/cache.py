"""The constraint cache: every competing output that a search has returned.

An output is a bag of numbered parts, such as the segments on a path, and its joint
feature is the sum of theirs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsvm.aliases import formerly
from jaxsvm.errors import InputError

NO_PART = -1
# Multiplies rows of coefficients by the Gram matrix of some parts.
Product = Callable[[Float[np.ndarray, "row part"]], Float[np.ndarray, "row part"]]


class Outputs(NamedTuple):
  """Each output's parts, padded with `NO_PART`, and its loss plus any prior score."""

  parts: Int[np.ndarray, "output place"]
  bias: Float[np.ndarray, " output"]


def checked(outputs: Outputs, name: str, count: int) -> Outputs:
  """Returns one output for each example, in NumPy's widest types."""
  parts, bias = np.asarray(outputs.parts), np.asarray(outputs.bias, np.float64)
  if parts.ndim != 2 or len(parts) != count or bias.shape != (count,) or not count:
    raise InputError(
      f"{name} need parts of shape [{count} examples, places] and a bias for each, "
      f"not shapes {parts.shape} and {bias.shape}"
    )
  if parts.dtype.kind not in "iu" or parts.min(initial=0) < NO_PART:
    raise InputError(f"{name} need parts that are integers from 0 up, or NO_PART")
  return Outputs(parts.astype(np.int64, copy=False), bias)


class Weights(NamedTuple):
  """The parameters, as a sum of coefficients times the features of parts (Eq. 9)."""

  parts: Int[np.ndarray, " part"]
  coefficients: Float[np.ndarray, " part"]


class Problem(Protocol):
  """All that the solver knows of the data."""

  def search(self, weights: Weights) -> Outputs:
    """For each example, the output with the highest bias plus score (Eq. 8)."""

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    """Prepares to multiply many times by the Gram matrix of these parts."""


@formerly(competitors="rivals")
class Cache(NamedTuple):
  """Competing outputs, and the example that each belongs to."""

  competitors: Outputs
  owner: Int[np.ndarray, " competitor"]

  def extended(self, references: Outputs, outputs: Outputs) -> "Cache":
    """Adds the outputs that are neither in the cache nor their own references."""
    outputs = checked(outputs, "the search's outputs", len(references.bias))
    groups = references, self.competitors, outputs
    width = max(x.parts.shape[1] for x in groups)
    padding = [((0, 0), (0, width - x.parts.shape[1])) for x in groups]
    parts = np.concatenate(
      [np.pad(x.parts, y, constant_values=NO_PART) for x, y in zip(groups, padding)]
    )
    bias = np.concatenate([x.bias for x in groups])
    examples = np.arange(len(references.bias))
    owner = np.r_[examples, self.owner, examples]
    keys = np.column_stack([owner, parts, bias.view(np.int64)])
    rows = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    firsts = np.sort(np.unique(rows, return_index=True)[1])
    known = len(examples) + len(self.owner)
    kept = np.r_[len(examples) : known, firsts[firsts >= known]]
    return Cache(Outputs(parts[kept], bias[kept]), owner[kept])


class Constraints:
  """A cache as margin constraints: w.(reference - competitor) >= loss - slack.

  A vector of the feature space is held as a coefficient for each of these differences.
  """

  def __init__(self, problem: Problem, cache: Cache, references: Outputs) -> None:
    self.losses = cache.competitors.bias - references.bias[cache.owner]
    self.examples = len(references.bias)
    self._problem, self._owner = problem, cache.owner
    right, wrong = references.parts[cache.owner], cache.competitors.parts
    size = 1 + max(right.max(initial=0), wrong.max(initial=0))
    differences = _counts(right, size) - _counts(wrong, size)
    self._parts = np.unique(differences.indices)
    self._differences = differences[:, self._parts]
    self._transposed = self._differences.T.tocsr()

  @functools.cached_property
  def _product(self) -> Product:
    return self._problem.product(self._parts)

  def weights(self, vector: Float[np.ndarray, " competitor"]) -> Weights:
    """Returns a vector of the feature space as coefficients of parts."""
    coefficients = self._transposed @ vector
    return Weights(self._parts[coefficients != 0], coefficients[coefficients != 0])

  def margins(
    self, vectors: Float[np.ndarray, "row competitor"]
  ) -> Float[np.ndarray, "row competitor"]:
    """The inner product of each vector with each difference."""
    if not len(self._parts):
      return np.zeros_like(vectors)
    products = np.asarray(self._product((self._transposed @ vectors.T).T))
    return (self._differences @ products.T).T

  def slacks(
    self, margins: Float[np.ndarray, " competitor"]
  ) -> Float[np.ndarray, " example"]:
    """Each example's worst violation, or zero."""
    slacks = np.zeros(self.examples)
    with np.errstate(invalid="ignore"):  # NaN passes through, for the solver to name.
      np.maximum.at(slacks, self._owner, self.losses - margins)
    return slacks

  def most_violated(
    self, margins: Float[np.ndarray, " competitor"]
  ) -> Float[np.ndarray, " competitor"]:
    """The one-slack constraint: the mean over examples of their worst differences."""
    worst = np.flatnonzero(self.losses - margins >= self.slacks(margins)[self._owner])
    chosen = np.full(self.examples, -1)
    chosen[self._owner[worst]] = worst
    return np.bincount(chosen[chosen >= 0], minlength=len(margins)) / self.examples


def _counts(parts: Int[np.ndarray, "output place"], size: int) -> sparse.csr_array:
  rows, places = np.nonzero(parts != NO_PART)
  entries = np.ones(len(rows)), (rows, parts[rows, places])
  return sparse.csr_array(entries, (len(parts), size))
