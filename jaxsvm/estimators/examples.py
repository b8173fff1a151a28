"""A training set: sequences with their classes and weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.utils import validation

from jaxsvm.errors import InputError
from jaxsvm.estimators.inputs import Frames

# Sequences are sorted by this many of their first values.
_SORTED_VALUES = 16


class Examples(NamedTuple):
  """Each sequence, the index of its class, and how many times it counts."""

  sequences: list[Frames]
  classes: Int[np.ndarray, " sequence"]
  weights: Float[np.ndarray, " sequence"]

  def take(self, chosen: np.ndarray | slice) -> "Examples":
    """Those that a mask, indices or a slice pick."""
    rows = np.arange(len(self.sequences))[chosen]
    sequences = [self.sequences[row] for row in rows]
    return Examples(sequences, self.classes[rows], self.weights[rows])

  def head(self, values: int) -> "Examples":
    """Copies of the first that fit in so many values, and of each class's first."""
    sizes = np.cumsum([x.size for x in self.sequences])
    kept = self.take((sizes <= values) | (self.ranks() == 0))
    return kept._replace(sequences=[x.copy() for x in kept.sequences])

  def ranks(self) -> Int[np.ndarray, " sequence"]:
    """How many examples of its class come before each."""
    order = np.argsort(self.classes, kind="stable")
    ordered, ranks = self.classes[order], np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return ranks

  def shuffled(self, random: np.random.RandomState) -> "Examples":
    """Merges copies, and shuffles so that any first part holds the classes evenly.

    The result does not depend on the order given, a weight of 2 is the same as a copy,
    and no copy can stay behind when an example is held out.
    """
    rows: dict[tuple[bytes, int], int] = {}
    weights = np.zeros(len(self.weights))
    for row, sequence in enumerate(self.sequences):
      first = rows.setdefault((sequence.tobytes(), self.classes[row]), row)
      weights[first] += self.weights[row]

    def key(content: tuple[bytes, int]) -> tuple[object, ...]:
      values = np.frombuffer(content[0], np.float32)
      # Values come before bytes, so that the data's units do not change the order.
      return len(values), np.fmin(values[:_SORTED_VALUES], np.inf).tolist(), content

    order = random.permutation([rows[content] for content in sorted(rows, key=key)])
    merged = self._replace(weights=weights).take(order)
    return merged.take(np.argsort(merged.ranks(), kind="stable"))


def read_weights(
  sample_weight: ArrayLike | None, count: int
) -> Float[np.ndarray, " sequence"]:
  """Checks scikit-learn's `sample_weight`."""
  weights = np.asarray(1 if sample_weight is None else sample_weight, float)
  if weights.shape not in ((), (count,)):
    raise InputError(
      f"sample_weight: expected {count} weights, got shape {list(weights.shape)}"
    )
  if not np.isfinite(weights).all() or (weights < 0).any():
    raise InputError("sample_weight: expected finite weights, none of them negative")
  if not weights.any():
    raise InputError("sample_weight: expected at least one weight that is not zero")
  return np.broadcast_to(weights, count)


def is_continuous(y: ArrayLike) -> bool:
  """Whether targets are fractions, as those of a regression are."""
  values = np.asarray(y)
  if values.dtype == object and all(isinstance(x, int | float) for x in values.flat):
    values = values.astype(float)
  return values.dtype.kind == "f" and bool((values[np.isfinite(values)] % 1).any())


def read_labels(y: ArrayLike, count: int) -> np.ndarray:
  """Checks that there is a class label for each sequence. Fractions have to repeat."""
  labels = np.asarray(y)
  if labels.shape not in ((count,), (count, 1)):
    raise InputError(f"expected {count} labels, one a sequence, got {labels.shape}")
  labels = validation.column_or_1d(labels, warn=True)
  for index, label in enumerate(labels.tolist()):
    if label is None or label != label or label in (np.inf, -np.inf):
      raise InputError(f"y: sequence {index} has the label {label}")
  if is_continuous(labels) and len(np.unique(labels)) > count / 2:
    raise InputError("Unknown label type: y is continuous, and classes were expected")
  return labels
