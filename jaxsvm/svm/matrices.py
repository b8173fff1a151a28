"""The ways in which the solver reads a Gram matrix K, stored or not.

All have the same methods, and need finite values even in their padding:

- `empty_cache()` and `fetch(cache, chosen, priorities)`, which makes the chosen rows
  readable, and may add the others of highest priority;
- `block(cache, chosen)`, which is K[chosen, chosen];
- `combine(cache, chosen, weights)`, which is weights @ K[chosen];
- `times(cache, beta)`, which is K @ beta;
- `whole()`, the same matrix in a form that has no cache and can be differentiated;
- `row_cost`, the most multiplications that reading one row may take.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.svm import checks, kernels

BLOCK = 128  # Rows read in one step.
# JAX's CPU backend adopts host memory with this alignment. It copies any other, several
# times more slowly than NumPy does.
ALIGNMENT = 64

Chosen = Int[Array, " block"]
Weights = Float[Array, " block"]
Block = Float[Array, "block block"]
Vector = Float[Array, " example"]


class _Uncached:
  """A matrix whose rows are always at hand."""

  def empty_cache(self) -> None:
    return None

  def fetch(self, cache: None, chosen: Chosen, priorities: Vector) -> None:
    return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(_Uncached):
  """A Gram matrix held in full."""

  gram: Float[Array, "example example"]

  @property
  def row_cost(self) -> int:
    return len(self.gram)

  def block(self, cache: None, chosen: Chosen) -> Block:
    return self.gram[chosen[:, None], chosen[None, :]]

  def combine(self, cache: None, chosen: Chosen, weights: Weights) -> Vector:
    return matmul(weights, self.gram[chosen])

  def times(self, cache: None, beta: Vector) -> Vector:
    return matmul(self.gram, beta)

  def whole(self) -> "Stored":
    return Stored((self.gram + self.gram.T) / 2)  # So that gradients are symmetric.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(_Uncached):
  """K = x x', applied through the primal weights in O(example x dimension)."""

  x: Float[Array, "example dimension"]

  @property
  def row_cost(self) -> int:
    return self.x.size // BLOCK + BLOCK * self.x.shape[1]

  def block(self, cache: None, chosen: Chosen) -> Block:
    return matmul(self.x[chosen], self.x[chosen].T)

  def combine(self, cache: None, chosen: Chosen, weights: Weights) -> Vector:
    return matmul(self.x, matmul(weights, self.x[chosen]))

  def times(self, cache: None, beta: Vector) -> Vector:
    return matmul(self.x, matmul(beta, self.x))

  def whole(self) -> "Linear":
    return self


class Cache(NamedTuple):
  """Rows of K in a ring, where each new block of rows replaces the oldest."""

  rows: Float[Array, "slot example"]
  slots: Int[Array, " example"]  # Where each example's row is, or -1.
  cursor: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Computed:
  """Rows of K computed when first needed, a block at a time, and cached."""

  x: Float[Array, "example dimension"]
  squares: Vector
  kernel: kernels.Parametrised
  cached_blocks: int = dataclasses.field(metadata={"static": True})

  @property
  def row_cost(self) -> int:
    return self.x.size

  @property
  def _width(self) -> int:
    return min(BLOCK, len(self.x))

  def _rows(self, chosen: Chosen) -> Float[Array, "block example"]:
    return self.kernel.between(self.x[chosen], self.x, self.squares)

  def whole(self) -> Stored:
    return Stored(self.kernel.between(self.x, self.x, self.squares))

  def empty_cache(self) -> Cache:
    rows = jnp.zeros((self.cached_blocks * self._width, len(self.x)), self.x.dtype)
    return Cache(rows, jnp.full(len(self.x), -1, jnp.int32), jnp.int32(0))

  def fetch(self, cache: Cache, chosen: Chosen, priorities: Vector) -> Cache:
    def refill(cache: Cache) -> Cache:
      start, end = cache.cursor, cache.cursor + self._width
      slots = jnp.where((cache.slots >= start) & (cache.slots < end), -1, cache.slots)
      rank = finite_rank(priorities).at[chosen].set(jnp.inf)
      _, new = jax.lax.top_k(jnp.where(slots < 0, rank, -jnp.inf), self._width)
      return Cache(
        jax.lax.dynamic_update_slice_in_dim(cache.rows, self._rows(new), start, 0),
        slots.at[new].set(start + jnp.arange(self._width, dtype=jnp.int32)),
        end % len(cache.rows),
      )

    # Runs at most once. Unlike a conditional, a loop updates the rows in place.
    return jax.lax.while_loop(lambda c: jnp.any(c.slots[chosen] < 0), refill, cache)

  def block(self, cache: Cache, chosen: Chosen) -> Block:
    return cache.rows[cache.slots[chosen][:, None], chosen[None, :]]

  def combine(self, cache: Cache, chosen: Chosen, weights: Weights) -> Vector:
    return matmul(weights, cache.rows[cache.slots[chosen]])

  def times(self, cache: Cache, beta: Vector) -> Vector:
    def add_block(carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
      total, left = carry
      _, chosen = jax.lax.top_k((left != 0).astype(jnp.float32), self._width)
      return total + matmul(left[chosen], self._rows(chosen)), left.at[chosen].set(0)

    held = cache.slots >= 0
    by_slot = jnp.zeros(len(cache.rows), beta.dtype)
    by_slot = by_slot.at[cache.slots].add(jnp.where(held, beta, 0))
    start = matmul(by_slot, cache.rows), jnp.where(held, 0, beta)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] != 0), add_block, start)[0]


def finite_rank(values: Vector) -> Vector:
  """Makes values fit for `top_k`, keeping the infinities free to force or forbid."""
  return jnp.nan_to_num(values.astype(jnp.float32))


Matrix = Stored | Linear | Computed


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
  size = math.prod(shape) * dtype.itemsize
  memory = np.zeros(size + ALIGNMENT, np.uint8)
  start = -memory.ctypes.data % ALIGNMENT
  return memory[start : start + size].view(dtype).reshape(shape)


@jax.jit
def _without_padding(gram: Array, labels: Array) -> Array:
  return jnp.where((labels[:, None] != 0) & (labels[None, :] != 0), gram, 0)


def place_gram(values: Any, labels: Any) -> Float[Array, "example example"]:
  """Puts a Gram matrix on the device, with its padding zeroed."""
  if checks.is_traced(values, labels):
    return _without_padding(values, labels)
  if isinstance(values, jax.Array):
    return values if labels.all() else _without_padding(values, labels)
  placed = _aligned_zeros(values.shape, values.dtype)
  placed[:] = values
  placed[labels == 0] = placed[:, labels == 0] = 0
  return jax.device_put(placed)


def place_features(
  x: Any, labels: Any, *, centre: bool, size: int | None = None
) -> Float[Array, "example dimension"]:
  """Puts features on the device, with their padding zeroed.

  If `centre`, their mean is subtracted. Concrete features are padded to `size` rows.
  """
  if checks.is_traced(x, labels):
    real = (labels != 0)[:, None]
    x = jnp.where(real, x, 0)
    return jnp.where(real, x - x.sum(axis=0) / real.sum(), 0) if centre else x
  placed = _aligned_zeros((size or len(x), x.shape[1]), x.dtype)
  used = placed[: len(x)]
  used[:] = x
  used[labels == 0] = 0
  if centre:
    used -= used.sum(axis=0) / np.count_nonzero(labels)
    used[labels == 0] = 0
  return jax.device_put(placed)
