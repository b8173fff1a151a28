"""Static kernels and their Gram matrices."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError

NAMES = ("linear", "polynomial", "rbf", "tanh")
ORIGIN_SAMPLE = 5


@dataclasses.dataclass(frozen=True)
class Kernel:
  """A kernel on vectors. Hashable, so it can be a static argument of `jax.jit`.

  Attributes:
    name: `linear` is x.y, `polynomial` is (gamma x.y + offset)^degree, `rbf` is
      exp(-gamma |x - y|^2) and `tanh` is tanh(gamma x.y + offset).
    gamma: The scale of the inner product or distance; None is 1 / dimension.
    degree: The polynomial's power.
    offset: The constant of the polynomial and tanh kernels.
  """

  name: str = "linear"
  gamma: float | None = None
  degree: int = 2
  offset: float = 1.0

  def __post_init__(self) -> None:
    if self.name not in NAMES:
      raise InputError(f"kernel: expected one of {', '.join(NAMES)}, got {self.name!r}")
    if self.gamma is not None and not 0 < float(self.gamma) < math.inf:
      raise InputError(f"kernel: expected a finite gamma above 0, got {self.gamma}")
    if not (self.degree >= 1 and self.degree % 1 == 0):
      raise InputError(f"kernel: expected a whole degree from 1 up, got {self.degree}")
    if not math.isfinite(self.offset):
      raise InputError(f"kernel: expected a finite offset, got {self.offset}")


def from_products(
  kernel: Kernel, products: Array, x_squares: Array, y_squares: Array, dimension: int
) -> Array:
  """Turns x.y, x.x and y.y, which broadcast together, into k(x, y)."""
  gamma = 1 / dimension if kernel.gamma is None else float(kernel.gamma)
  if kernel.name == "linear":
    return products
  if kernel.name == "rbf":
    return jnp.exp(-gamma * jnp.maximum(x_squares + y_squares - 2 * products, 0))
  shifted = gamma * products + float(kernel.offset)
  return jnp.tanh(shifted) if kernel.name == "tanh" else shifted ** int(kernel.degree)


def squares(x: Float[Array, "example dimension"]) -> Float[Array, " example"]:
  """Returns each row's squared length."""
  return jnp.sum(x * x, axis=-1)


def as_float(values: ArrayLike) -> Array:
  """Keeps float32 and float64; integers and narrower floats become float32."""
  values = jnp.asarray(values)
  return values if values.dtype == jnp.float64 else values.astype(jnp.float32)


def _typical(x: Float[Array, "example dimension"]) -> Float[Array, " dimension"]:
  """Returns the median of the first few rows, which stray padding does not move."""
  if not len(x):
    return jnp.zeros(x.shape[1], x.dtype)
  return jnp.nan_to_num(jnp.nanmedian(x[:ORIGIN_SAMPLE], axis=0), posinf=0, neginf=0)


@functools.partial(jax.jit, static_argnames="kernel")
def gram(
  kernel: Kernel,
  x: Real[ArrayLike, "row dimension"],
  y: Real[ArrayLike, "column dimension"] | None = None,
) -> Float[Array, "row column"]:
  """Returns k(x_i, y_j) for all i and j, at the cost of one matrix product.

  Args:
    kernel: The kernel k.
    x: One vector a row.
    y: One vector a row; `x` if left out.
  """
  rows = as_float(x)
  columns = rows if y is None else as_float(y)
  if rows.ndim != 2 or rows.shape[1:] != columns.shape[1:] or not rows.shape[1]:
    raise InputError(
      "gram: expected two [example, dimension] arrays of the same dimension, "
      f"got shapes {rows.shape} and {columns.shape}"
    )
  if kernel.name == "rbf":
    # Far from the origin x.x + y.y - 2 x.y cancels, so measure from the data.
    origin = _typical(jax.lax.stop_gradient(columns))
    rows, columns = rows - origin, columns - origin
  products = matmul(rows, columns.T)
  return from_products(
    kernel, products, squares(rows)[:, None], squares(columns)[None, :], rows.shape[1]
  )
