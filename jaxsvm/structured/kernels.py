"""The joint kernel, and the scores that it gives to segments.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eqs. 10, 11, 13 and 14. Segments are sorted into groups of one size that each hold one
label, so that the kernel is a matmul of two groups whose labels agree.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.structured.cache import Product
from jaxsvm.svm.kernels import Kernel, from_products, gram, squares

GROUP_SIZE = 128
_GROUPS_PER_BLOCK = 16
_ROWS_AT_ONCE = 16
_FEWEST_GROUPS = 64
_LINEAR = Kernel()


class Segments(NamedTuple):
  """Labelled feature vectors. A negative label marks padding."""

  labels: Int[AnyArray, " segment"]
  features: Float[AnyArray, "segment feature"]

  def take(self, rows: Int[np.ndarray, " row"]) -> "Segments":
    return Segments(self.labels[rows], self.features[rows])


@dataclasses.dataclass(frozen=True)
class JointKernel:
  """A static kernel on a segment's first features, plus the linear one on the rest.

  Attributes:
    static: A kernel of Eq. 11.
    width: How many features it reads; None is all.
  """

  static: Kernel = _LINEAR
  width: int | None = None

  def split(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The features that need support segments, and those that have explicit weights."""
    width = features.shape[-1] if self.width is None else self.width
    width = 0 if self.static.name == "linear" else width
    return features[..., :width], features[..., width:]


@functools.partial(jax.jit, static_argnames="kernel")
def joint_kernel(
  kernel: JointKernel, first: Segments, second: Segments
) -> Float[Array, ""]:
  """Eq. 10: the sum of k over all pairs of segments with the same label."""
  (x, x_rest), (y, y_rest) = map(kernel.split, (first.features, second.features))
  values = matmul(x_rest, y_rest.T) + (gram(kernel.static, x, y) if x.shape[1] else 0)
  same = (first.labels[:, None] == second.labels) & (second.labels >= 0)
  return jnp.where(same, values, 0).sum()


class Expansion(NamedTuple):
  """Some rows of parameters, each a weighted sum of segments (Eq. 9).

  Attributes:
    weights: The sum itself, for the features under the linear kernel.
    support: The other features of the segments with a coefficient, in groups.
    coefficients: Zero where a group is not full.
    bounds: Label l has the groups from `bounds[l]` up to `bounds[l + 1]`.
  """

  weights: Float[AnyArray, "label row linear"]
  support: Float[AnyArray, "group place static"]
  coefficients: Float[AnyArray, "group row place"]
  bounds: Int[AnyArray, " bound"]

  def trimmed(self) -> "Expansion":
    """Returns the expansion without its spare groups."""
    used = slice(max(self.bounds[-1], 1))
    return self._replace(
      support=self.support[used], coefficients=self.coefficients[used]
    )


class Block(NamedTuple):
  """A fixed number of groups of segments."""

  features: Float[AnyArray, "group place feature"]
  labels: Int[AnyArray, " group"]


def _places(
  labels: Int[np.ndarray, " segment"], count: int
) -> tuple[Int[np.ndarray, " segment"], Int[np.ndarray, " bound"]]:
  """Each segment's place among all groups, and the bounds of each label's groups."""
  sizes = np.bincount(labels, minlength=count)
  bounds = np.r_[0, np.cumsum(-(-sizes // GROUP_SIZE))]
  gaps = GROUP_SIZE * bounds[:-1] - (sizes.cumsum() - sizes)
  places = np.empty(len(labels), int)
  places[np.argsort(labels, kind="stable")] = np.arange(len(labels))
  return places + gaps[labels], bounds.astype(np.int32)


def expand(
  kernel: JointKernel,
  segments: Segments,
  coefficients: Float[np.ndarray, "row segment"],
  labels: int,
) -> Expansion:
  """Sums what is linear and groups the rest, for the segments with a coefficient."""
  rows, dtype = len(coefficients), segments.features.dtype
  row, segment = np.nonzero(coefficients)
  entries = coefficients[row, segment], (segments.labels[segment] * rows + row, segment)
  mixing = sparse.csr_array(entries, (labels * rows, len(segments.labels)), dtype)
  weights = kernel.split(mixing @ segments.features)[1]
  static = kernel.split(segments.features)[0]
  kept = np.flatnonzero(coefficients.any(0) & bool(static.shape[1]))
  places, bounds = _places(segments.labels[kept], labels)
  groups = _FEWEST_GROUPS if static.shape[1] else 1
  while groups < bounds[-1]:  # Spare groups cost no time, and save compilations.
    groups *= 4
  support = np.zeros((groups, GROUP_SIZE, static.shape[1]), dtype)
  values = np.zeros((groups, rows, GROUP_SIZE), dtype)
  group, place = np.divmod(places, GROUP_SIZE)
  support[group, place], values[group, :, place] = static[kept], coefficients[:, kept].T
  weights = weights.reshape(labels, rows, weights.shape[1])
  return Expansion(weights, support, values, bounds)


class BlockLayout:
  """The order in which `score_block` visits some segments."""

  def __init__(self, labels: Int[np.ndarray, " segment"]) -> None:
    self._places, bounds = _places(labels, 0)
    groups = bounds[-1] + -bounds[-1] % _GROUPS_PER_BLOCK
    members, group_labels = (
      np.zeros(groups * GROUP_SIZE, int),
      np.zeros(groups, np.int32),
    )
    members[self._places] = np.arange(len(labels))
    group_labels[self._places // GROUP_SIZE] = labels
    self._members = members.reshape(-1, _GROUPS_PER_BLOCK, GROUP_SIZE)
    self._labels = group_labels.reshape(-1, _GROUPS_PER_BLOCK)

  def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block, the segment in each place and the label of each group."""
    return zip(self._members, self._labels)

  def collect(self, scores: list[AnyArray]) -> Float[np.ndarray, "row segment"]:
    """Puts the scores of the blocks back in the order of the segments."""
    group, place = np.divmod(self._places, GROUP_SIZE)
    return np.concatenate(scores)[group, :, place].T


@functools.partial(jax.jit, static_argnames="kernel")
def score_block(
  kernel: JointKernel, expansion: Expansion, block: Block
) -> Float[Array, "group row place"]:
  """The arc scores of Eq. 14, in O(support of the same label x features) for each."""
  weights, support, coefficients, bounds = expansion

  def score_group(group: tuple[Array, Array]) -> Array:
    (x, rest), label = kernel.split(group[0]), group[1]
    scores = matmul(rest, weights[label].T).T
    if not x.shape[1]:
      return scores
    columns, norms = x.T, squares(x)

    def add(index: Array, total: Array) -> Array:
      y = support[index]
      products = matmul(y, columns), squares(y)[:, None], norms
      values = from_products(kernel.static, *products, x.shape[1])
      return total + matmul(coefficients[index], values)

    return jax.lax.fori_loop(bounds[label], bounds[label + 1], add, scores)

  return jax.lax.map(score_group, tuple(block))


def gram_product(kernel: JointKernel, segments: Segments, labels: int) -> Product:
  """Multiplies by the Gram matrix of segments without forming it.

  The linear kernel goes through the primal weights, in time linear in the segments.
  """
  layout = BlockLayout(segments.labels)
  blocks = [
    jax.device_put(Block(segments.features[rows], label)) for rows, label in layout
  ]

  def multiply_some(coefficients: np.ndarray) -> np.ndarray:
    expansion = jax.device_put(expand(kernel, segments, coefficients, labels))
    return layout.collect([score_block(kernel, expansion, x) for x in blocks])

  def multiply(coefficients: np.ndarray) -> np.ndarray:
    rows, size = coefficients.shape
    if rows <= 1:
      return multiply_some(coefficients) if rows else coefficients
    padded = np.pad(coefficients, ((0, -rows % _ROWS_AT_ONCE), (0, 0)))
    parts = map(multiply_some, padded.reshape(-1, _ROWS_AT_ONCE, size))
    return np.concatenate(list(parts))[:rows]

  return multiply
