"""Kernels on vectors, named or your own, and their Gram matrices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float, Real

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError

NAMES = ("linear", "polynomial", "rbf", "tanh")
ORIGIN_SAMPLE = 5
# A callable meets as many pairs at once as have this many dimensions in all.
VALUES_AT_ONCE = 2**24


def _is_known(value: Any) -> bool:
  return value is not None and not isinstance(value, jax.core.Tracer)


@dataclasses.dataclass(frozen=True)
class Kernel:
  """A kernel on vectors. Hashable, so it can be a static argument of `jax.jit`.

  `gamma` and `offset` may be traced, for `grad` or `vmap` over them. The kernel is then
  not hashable, and their values are not checked.

  Attributes:
    name: `linear` is x.y, `polynomial` is (gamma x.y + offset)^degree, `rbf` is
      exp(-gamma |x - y|^2) and `tanh` is tanh(gamma x.y + offset).
    gamma: The scale of the inner product or distance; None is 1 / dimension.
    degree: The polynomial's power.
    offset: The constant of the polynomial and tanh kernels.
  """

  name: str = "linear"
  gamma: Any = None
  degree: int = 2
  offset: Any = 1.0

  def __post_init__(self) -> None:
    if self.name not in NAMES:
      raise InputError(f"kernel: expected one of {', '.join(NAMES)}, got {self.name!r}")
    for field in ("gamma", "offset"):
      value = getattr(self, field)
      if shape := np.shape(value):
        raise InputError(f"kernel: expected a scalar {field}, got shape {shape}")
      if isinstance(value, np.ndarray | jax.Array) and _is_known(value):
        object.__setattr__(self, field, float(value))  # An array has no hash.
    if _is_known(self.gamma) and not 0 < float(self.gamma) < math.inf:
      raise InputError(f"kernel: expected a finite gamma above 0, got {self.gamma}")
    if not (self.degree >= 1 and self.degree % 1 == 0):
      raise InputError(f"kernel: expected a whole degree from 1 up, got {self.degree}")
    if not (isinstance(self.offset, jax.core.Tracer) or math.isfinite(self.offset)):
      raise InputError(f"kernel: expected a finite offset, got {self.offset}")


def from_products(
  kernel: Kernel,
  products: AnyArray,
  x_squares: AnyArray,
  y_squares: AnyArray,
  dimension: int,
) -> Array:
  """Turns x.y, x.x and y.y, which broadcast together, into k(x, y)."""
  gamma = 1 / dimension if kernel.gamma is None else kernel.gamma
  gamma, offset = (jnp.asarray(x, products.dtype) for x in (gamma, kernel.offset))
  if kernel.name == "linear":
    return products
  if kernel.name == "rbf":
    return jnp.exp(-gamma * jnp.maximum(x_squares + y_squares - 2 * products, 0))
  shifted = gamma * products + offset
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Parametrised:
  """Any kernel as a pytree, so that its numbers can be traced and differentiated.

  Attributes:
    form: A `Kernel` without its gamma and offset, or a callable's traced program.
    parameters: The gamma and the offset, or all that the callable closes over.
  """

  form: Any = dataclasses.field(metadata={"static": True})
  parameters: tuple[Any, ...]

  @property
  def name(self) -> str:
    return self.form.name if isinstance(self.form, Kernel) else "callable"

  def between(
    self,
    x: Float[Array, "row dimension"],
    y: Float[Array, "column dimension"],
    y_squares: Float[Array, " column"],
  ) -> Float[Array, "row column"]:
    """Returns k(x_i, y_j) for all i and j."""
    if isinstance(self.form, Kernel):
      gamma, offset = self.parameters
      kernel = dataclasses.replace(self.form, gamma=gamma, offset=offset)
      products = matmul(x, y.T), squares(x)[:, None], y_squares[None, :]
      return from_products(kernel, *products, x.shape[1])
    function = jaxpr_as_fun(ClosedJaxpr(self.form, self.parameters))

    def row(one: Array) -> Array:
      return jax.vmap(function, (None, 0))(one, y)[0].astype(x.dtype)

    if len(x) * y.size <= VALUES_AT_ONCE:
      return jax.vmap(row)(x)
    rows_at_once = max(VALUES_AT_ONCE // y.size, 1)
    return jax.lax.map(jax.checkpoint(row), x, batch_size=rows_at_once)


AnyKernel = Kernel | Callable[[Array, Array], ArrayLike] | Parametrised


def parametrise(kernel: AnyKernel, x: Any) -> Parametrised:
  """Separates a kernel's numbers from its form, for vectors like the rows of `x`."""
  if isinstance(kernel, Parametrised):
    return kernel
  if isinstance(kernel, Kernel):
    form = Kernel(kernel.name, degree=kernel.degree)
    return Parametrised(form, (kernel.gamma, kernel.offset))
  if not callable(kernel):
    raise InputError(f"kernel: expected a Kernel or a callable k(x, y), got {kernel!r}")
  try:
    hash(kernel)
  except TypeError:  # JAX looks a function up among those that it has traced.
    kernel = functools.partial(kernel)
  vector = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
  program = jax.make_jaxpr(kernel)(vector, vector)
  if (shapes := [result.shape for result in program.out_avals]) != [()]:
    raise InputError(
      f"kernel: expected k(x, y) to give a scalar for two vectors, got shapes {shapes}"
    )
  return Parametrised(program.jaxpr, tuple(program.consts))


@jax.jit
def _gram(kernel: Parametrised, rows: Array, columns: Array) -> Array:
  if kernel.name == "rbf":
    # Far from the origin x.x + y.y - 2 x.y cancels, so measure from the data.
    origin = _typical(jax.lax.stop_gradient(columns))
    rows, columns = rows - origin, columns - origin
  return kernel.between(rows, columns, squares(columns))


def gram(
  kernel: AnyKernel,
  x: Real[ArrayLike, "row dimension"],
  y: Real[ArrayLike, "column dimension"] | None = None,
) -> Float[Array, "row column"]:
  """Returns k(x_i, y_j) for all i and j. A `Kernel` costs one matrix product.

  Args:
    kernel: A `Kernel`, or a pure JAX function k(x, y) of two vectors, which may close
      over traced values. It is called on every pair, a bounded number at a time.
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
  dtype = jnp.result_type(rows, columns)
  rows, columns = rows.astype(dtype), columns.astype(dtype)
  return _gram(parametrise(kernel, rows), rows, columns)
