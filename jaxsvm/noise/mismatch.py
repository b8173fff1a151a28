"""How speech and noise combine in one filterbank channel.

Equation numbers are those of Gales and Flego, "Discriminative Classifiers with
Generative Kernels for Noise Robust Speech Recognition".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Mismatch(NamedTuple):
  """Magnitudes combine as y^gamma = x^gamma + n^gamma + 2 alpha (x n)^(gamma / 2).

  With alpha 0 this is Eq. 12, and with gamma 2 it is Eq. 11, whose alpha term the paper
  misprints outside the logarithm. It needs gamma > 0 and alpha > -1.
  """

  gamma: float = 1.0
  alpha: float = 0.0

  def log_gain(self, log_ratio: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log(y / x) given log(n / x): the logarithm of Eq. 14 or 15, without overflow."""
    log_ratio = jnp.asarray(log_ratio)
    gamma, alpha = (jnp.asarray(x, jnp.result_type(log_ratio, float)) for x in self)
    louder = jnp.where(log_ratio > 0, log_ratio, 0)
    root = jnp.exp(gamma * (log_ratio / 2 - louder))
    # Only the absolute error matters here, so log1p is not needed.
    return louder + jnp.log(1 + root * (root + 2 * alpha)) / gamma


MAGNITUDE = Mismatch(gamma=1.0)
POWER = Mismatch(gamma=2.0)


def phase_sensitive(alpha: float) -> Mismatch:
  """Eq. 11: powers add, with a cross term. Alpha 0 is `POWER` and 1 is `MAGNITUDE`."""
  return Mismatch(gamma=2.0, alpha=alpha)
