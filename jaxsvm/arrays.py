"""The type of a JAX or NumPy array, and a matrix product at full precision."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

__all__ = ["AnyArray", "matmul"]

if TYPE_CHECKING:
  AnyArray = Any  # A union would make each reader narrow what it already knows.
else:
  AnyArray = jax.Array | np.ndarray


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
  """A matrix product at full precision, which accelerators do not use unless asked."""
  return jnp.matmul(left, right, precision="highest")
