"""Muon: momentum, with the singular values of each matrix's update brought near one.

optax has it in `contrib`, but not with bfloat16 matmuls, which halve its cost.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxsvm.neural.network import product, transposed

# A Newton-Schulz step maps each singular value s to a s + b s^3 + c s^5.
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.775, 2.0315), 3
# The root mean square of Adam's usual update, so that one learning rate suits both.
_ADAM_SIZE = 0.2
_MOMENTUM = 0.9
_WARM_UP_SHARE = 0.05
_WEIGHT_DECAY = 0.05


def orthogonalised(
  matrix: Float[Array, "row column"], dtype: DTypeLike = jnp.float32
) -> Float[Array, "row column"]:
  """Roughly U V' for the matrix U S V', by nine matmuls with operands of `dtype`."""
  is_tall, (linear, cubic, quintic) = matrix.shape[0] > matrix.shape[1], _POLYNOMIAL
  x = transposed(matrix) if is_tall else matrix
  x /= jnp.linalg.norm(x) + 1e-12
  for _ in range(_ITERATIONS):
    x = x.astype(dtype)
    gram = product(x, x.T).astype(dtype)
    factor = linear * jnp.eye(len(x)) + cubic * gram + quintic * product(gram, gram)
    x = product(factor, x)
  return (transposed(x) if is_tall else x).astype(matrix.dtype)


def muon(
  weights: Any, rate: float, steps: int, dtype: DTypeLike = jnp.float32
) -> optax.GradientTransformation:
  """Muon for the hidden matrices, and AdamW for the rest, on a cosine schedule.

  Args:
    weights: Untrained. A matrix of zeros is taken for an output layer.
    rate: The schedule's peak.
    steps: Its length.
    dtype: As in `orthogonalised`.
  """
  warm_up = int(_WARM_UP_SHARE * steps)
  schedule = optax.warmup_cosine_decay_schedule(0, rate, warm_up, steps, rate / 100)
  hidden = optax.chain(
    optax.trace(_MOMENTUM, nesterov=True),
    optax.stateless_with_tree_map(
      lambda x, _: orthogonalised(x, dtype) * (_ADAM_SIZE * max(x.shape) ** 0.5)
    ),
  )
  labels = jax.tree.map(
    lambda x: "muon" if x.ndim == 2 and np.any(x) else "adam", weights
  )
  return optax.chain(
    optax.clip_by_global_norm(1.0),
    optax.partition({"muon": hidden, "adam": optax.scale_by_adam()}, labels),
    optax.add_decayed_weights(_WEIGHT_DECAY),
    optax.scale_by_learning_rate(schedule),
  )
