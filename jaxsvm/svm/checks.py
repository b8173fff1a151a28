"""Checks on a solver's arguments: shapes always, values unless they are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvm.errors import InputError
from jaxsvm.svm import kernels

SYMMETRY_SAMPLE = 64  # Examples whose part of the Gram matrix is checked.
SYMMETRY_TOLERANCE = 1e-3


def is_traced(*values: Any) -> bool:
  """Tells whether any array in `values` is under jit, vmap or grad."""
  return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_staging() -> bool:
  """Tells whether we are under jit, where even constants give traced results."""
  return is_traced(jax.device_put(0))


def without_gradient(name: str, result: Any) -> Any:
  """Returns a solver's result, with an error in place of its derivative."""

  def refuse(*_: Any) -> Any:
    raise InputError(
      f"{name} cannot be differentiated; pass its inputs through jax.lax.stop_gradient"
    )

  same = jax.custom_jvp(lambda x: x)
  same.defjvp(refuse)
  return same(result)


def floats(name: str, values: Any, dtype: Any = None) -> Any:
  """Converts to `dtype`; by default float32, or float64 if given that under x64."""
  if is_traced(values):
    values = jnp.asarray(values)
  elif not isinstance(values, jax.Array):
    try:
      values = np.asarray(values)
    except ValueError as error:
      raise InputError(f"{name}: expected a rectangular array of numbers") from error
    if values.dtype.kind not in "biuf":
      raise InputError(f"{name}: expected real numbers, got type {values.dtype}")
  if dtype is None:
    wide = values.dtype == np.float64
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
  with np.errstate(over="ignore"):
    return values if values.dtype == dtype else values.astype(dtype)


def labels(values: Any, dtype: Any) -> Any:
  """Returns a vector of +1, -1 and 0 that holds both classes."""
  values = floats("labels", values, dtype)
  if values.ndim != 1 or not values.size:
    raise InputError(f"labels: expected one label an example, got shape {values.shape}")
  if is_traced(values):
    return values
  values = np.asarray(values)
  wrong = np.flatnonzero(~np.isin(values, (-1, 0, 1)))
  if wrong.size:
    raise InputError(
      "labels: expected +1, -1, or 0 for padding, "
      f"got {values[wrong[0]]:g} for example {wrong[0]}"
    )
  positive, negative = np.sum(values > 0), np.sum(values < 0)
  if not positive or not negative:
    raise InputError(
      f"labels: expected both classes, got {positive} of +1 and {negative} of -1 "
      "(0 marks padding)"
    )
  return values


def per_example(name: str, values: Any, labels: Any) -> Any:
  """Returns a finite, non-negative number for each example, from one or from all."""
  values = floats(name, values, labels.dtype)
  if values.shape not in ((), labels.shape):
    raise InputError(
      f"{name}: expected a scalar or shape {labels.shape}, got shape {values.shape}"
    )
  if is_traced(values, labels):
    return jnp.where(labels != 0, values, 0)
  values = np.where(labels != 0, values, 0)
  wrong = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
  if wrong.size:
    raise InputError(
      f"{name}: expected finite values that are not negative, "
      f"got {values[wrong[0]]:g} for example {wrong[0]}"
    )
  return values


def costs(c: Any, labels: Any) -> Any:
  """Returns each example's bound on alpha, which is zero for padding."""
  c = per_example("c", c, labels)
  if not is_traced(c) and not (c[labels > 0].any() and c[labels < 0].any()):
    raise InputError("c: expected a value above 0 for some example of each class")
  return c


def start(alpha: Any, labels: Any) -> Any:
  """Returns a warm start, if there is one."""
  return None if alpha is None else per_example("alpha", alpha, labels)


def _finite(name: str, values: np.ndarray, rows: np.ndarray, columns: Any) -> None:
  """Refuses NaN and infinity in the rows and columns that the masks select."""
  with np.errstate(over="ignore", invalid="ignore"):
    suspects = np.flatnonzero(rows & ~np.isfinite(np.einsum("ij->i", values)))
  for row in suspects:
    wrong = np.flatnonzero(columns & ~np.isfinite(values[row]))
    if wrong.size:
      raise InputError(
        f"{name}: expected finite {values.dtype} values, "
        f"got {values[row, wrong[0]]} at [{row}, {wrong[0]}]"
      )


def gram(values: Any, labels: Any) -> None:
  """Requires a symmetric matrix, finite outside the padding."""
  if values.shape != labels.shape * 2:
    raise InputError(
      f"gram: expected shape {labels.shape * 2}, a row and a column for each label, "
      f"got {values.shape}"
    )
  if is_traced(values, labels):
    return
  values, real = np.asarray(values), labels != 0
  _finite("gram", values, real, real)
  sample = np.flatnonzero(real)[:SYMMETRY_SAMPLE]
  corner = values[np.ix_(sample, sample)]
  if np.abs(corner - corner.T).max() > SYMMETRY_TOLERANCE * np.abs(corner).max():
    raise InputError("gram: expected a symmetric matrix of kernel values")


def features(values: Any, labels: Any) -> None:
  """Requires a row for each label, finite outside the padding."""
  if values.ndim != 2 or len(values) != len(labels) or not values.size:
    raise InputError(
      f"x: expected shape ({len(labels)}, dimension), a row for each label, "
      f"got {values.shape}"
    )
  if not is_traced(values, labels):
    _finite("x", np.asarray(values), labels != 0, True)


def kernel_range(
  kernel: kernels.Parametrised, squares: np.ndarray, dimension: int
) -> None:
  """Refuses features so long that the kernel overflows."""
  largest = float(squares.max())
  limit = float(np.finfo(squares.dtype).max)
  if kernel.name == "polynomial" and not is_traced(kernel):
    gamma, offset = kernel.parameters
    largest = (gamma or 1 / dimension) * largest + abs(offset)
    limit **= 1 / kernel.form.degree
  if not largest < limit:
    raise InputError(
      f"x: the {kernel.name} kernel overflows {squares.dtype} at example "
      f"{squares.argmax()}; expected features scaled to about unit variance"
    )


def stopping_rule(tolerance: Any, max_steps: Any) -> None:
  """Requires a tolerance and a cap that are not negative."""
  for name, value in (("tolerance", tolerance), ("max_steps", max_steps)):
    if not is_traced(value) and not 0 <= value < np.inf:
      raise InputError(f"{name}: expected a finite number from 0 up, got {value}")
