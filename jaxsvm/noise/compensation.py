"""First-order vector Taylor series (VTS) compensation of diagonal Gaussians.

Equation numbers are those of Gales and Flego, "Discriminative Classifiers with
Generative Kernels for Noise Robust Speech Recognition". Inside this package Gaussians
lie along the last axis, so that each step is one matmul or one long vector operation.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.frontend import CepstralTransform
from jaxsvm.hmm.graph import floating

# Statics, deltas and accelerations are orders 0, 1 and 2.
Columns = Float[Array, "order static gaussian"]
Jacobians = Float[Array, "static static gaussian"]
Tree = TypeVar("Tree")
# A row of padding has no noise variance, and loud noise hides the speech's.
LEAST_VARIANCE = 1e-6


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


class Noise(NamedTuple):
  """Stationary additive noise, whose deltas have zero mean, and a fixed channel."""

  mean: Float[Array, " static"]
  variance: Float[Array, " dim"]
  channel: Float[Array, " static"]


class Expansion(NamedTuple):
  """The mismatch function made linear about each Gaussian's mean."""

  means: Columns
  speech_variances: Columns  # The first term of Eq. 8.
  noise_jacobians: Jacobians  # I - A of Eq. 6.

  def variances(self, noise_variance: Float[Array, " dim"]) -> Columns:
    """The compensated variances of Eq. 8."""
    by_order = noise_variance.reshape(*self.means.shape[:2], 1)
    return self.speech_variances + apply_jacobians(self.noise_jacobians**2, by_order)

  def precisions(self, noise_variance: Float[Array, " dim"]) -> Columns:
    """The reciprocals of the compensated variances, once those are floored."""
    return 1 / self.variances(noise_variance).clip(min=LEAST_VARIANCE)


def cast(tree: Tree, like: Array) -> Tree:
  """Gives every leaf the dtype of `like`."""
  return jax.tree.map(lambda leaf: jnp.asarray(leaf, like.dtype), tree)


def count_orders(dim: int, transform: CepstralTransform) -> int:
  """How many blocks of statics and their differences make up `dim` features."""
  orders, rest = divmod(dim, len(transform.matrix))
  if rest or not orders:
    raise InputError(
      f"VTS needs {len(transform.matrix)} statics and whole orders of their deltas, "
      f"but the features have {dim} dimensions"
    )
  return orders


def _identity(size: int, like: Array) -> Array:
  return jnp.eye(size, dtype=like.dtype)


def to_columns(
  rows: Float[Array, "*shape dim"], transform: CepstralTransform
) -> Columns:
  """Splits the features by order, and puts the Gaussians last.

  The transposes here and in `to_rows` are matmuls, because XLA fuses a plain one into
  the loops beside it, which then do not vectorise.
  """
  dim = rows.shape[-1]
  columns = matmul(_identity(dim, rows), rows.reshape(-1, dim).T)
  return columns.reshape(count_orders(dim, transform), len(transform.matrix), -1)


def to_rows(columns: Columns, shape: tuple[int, ...]) -> Float[Array, "*shape dim"]:
  """The inverse of `to_columns`."""
  dim = shape[-1]
  return matmul(columns.reshape(dim, -1).T, _identity(dim, columns)).reshape(shape)


@jax.jit
def apply_jacobians(
  matrices: Jacobians, vectors: Float[Array, "order static #gaussian"]
) -> Columns:
  """Each Gaussian's matrix times its vectors, written out so that it fuses."""
  terms = (matrices[None, :, j] * vectors[:, None, j] for j in range(len(matrices)))
  return functools.reduce(jnp.add, terms)


def speech_jacobians(noise_jacobians: Jacobians) -> Jacobians:
  """A of Eq. 5, the derivative with respect to the speech and to the channel."""
  return _identity(len(noise_jacobians), noise_jacobians)[..., None] - noise_jacobians


def corrupt(
  speech: Float[Array, "*batch static"],
  noise: Float[Array, "*#batch static"],
  channel: Float[Array, "*#batch static"],
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
) -> Float[Array, "*batch static"]:
  """The mismatch function y = x + h + C f(C^-1 (n - x - h)) of Eqs. 1 and 11 to 13."""
  filtered = jnp.asarray(speech + channel)
  matrix, inverse = cast(transform, filtered)
  return filtered + matmul(
    mismatch.log_gain(matmul(noise - filtered, inverse.T)), matrix.T
  )


@jax.jit
def expand(
  means: Columns,
  variances: Columns,
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch,
) -> Expansion:
  """Eqs. 5 to 10. The derivatives f' come from differentiating the mismatch function.

  I - A = C diag(f') C^-1 is linear in f', so one matmul gives it for every Gaussian.
  """
  matrix, inverse = transform
  size, channels = matrix.shape
  filtered = means[0] + noise.channel[:, None]
  ratios = matmul(inverse, noise.mean[:, None] - filtered)
  gains, derivatives = jax.jvp(mismatch.log_gain, (ratios,), (jnp.ones_like(ratios),))
  outer = (matrix[:, None, :] * inverse.T[None]).reshape(-1, channels)
  noise_jacobians = matmul(outer, derivatives).reshape(size, size, -1)
  jacobians = speech_jacobians(noise_jacobians)
  statics = filtered + matmul(matrix, gains)
  is_static = jnp.arange(len(means))[:, None, None] == 0  # Concatenating is slower.
  return Expansion(
    jnp.where(is_static, statics[None], apply_jacobians(jacobians, means)),
    apply_jacobians(jacobians**2, variances),
    noise_jacobians,
  )


@jax.jit
def compensate(
  means: Float[ArrayLike, "*shape dim"],
  variances: Float[ArrayLike, "*shape dim"],
  noise: Noise,
  transform: CepstralTransform,
  mismatch: Mismatch = MAGNITUDE,
) -> tuple[Float[Array, "*shape dim"], Float[Array, "*shape dim"]]:
  """The means and variances of clean Gaussians in the given noise.

  Static means go through the mismatch function (Eq. 7) and dynamic ones through its
  Jacobian A (Eq. 10). Each order's variance is diag(A S_x A' + (I - A) S_n (I - A)'),
  as in Eq. 8. The cost is O(Gaussians x statics^2 x channels). For many utterances,
  `vmap` over `noise`; on a CPU `lax.map` is faster, as the Jacobians stay in cache.
  """
  means = floating(means)
  variances = jnp.asarray(variances, means.dtype)
  noise, transform = cast(noise, means), cast(transform, means)
  clean = to_columns(means, transform), to_columns(variances, transform)
  expansion = expand(*clean, noise, transform, mismatch)
  noisy_variances = expansion.variances(noise.variance)
  return to_rows(expansion.means, means.shape), to_rows(noisy_variances, means.shape)
