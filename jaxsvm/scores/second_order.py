"""The Hessian of an HMM's log-likelihood, in time linear in the sequence's length.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 10. With g the gradient of
the log-likelihood of one path of states and components, and moments over the posterior
of paths,

  Hessian = Cov[g] + E[gradient of g].

The print has only the covariance, and sums it over the joint posteriors of all pairs
of times. Here the score of the earlier frames, given the current state, is carried
along instead. Frames are taken a chunk at a time, so no array is time x parameters.

Products with the Hessian, and higher orders (Eq. 3), use automatic differentiation.
So do all the derivatives of a `BaseModel`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm import model as hmms
from jaxsvm.hmm.gaussians import Gaussians, Moments
from jaxsvm.hmm.graph import floating
from jaxsvm.hmm.model import Hmm
from jaxsvm.hmm.recursion import forward_backward
from jaxsvm.scores.space import (
  AnyModel,
  BaseModel,
  ScoreSpace,
  by_parameter,
  displace,
  log_prob,
  no_step,
  parameter_count,
)

TRUE_DERIVATIVES = ScoreSpace(normalise_length=False)
# Frames in a chunk: enough to keep a matmul busy, where there is one.
_CHUNK = {"diagonal": 1, "block": 32, "full": 128}
_ROWS = 64  # Of an automatic Hessian, at once.

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


class _Posterior(NamedTuple):
  """Frames, and the posterior of the paths through them."""

  frames: Float[Array, "time dim"]
  occupancies: Float[Array, "time state"]
  origins: Float[Array, "time target source"]
  responsibilities: Float[Array, "time state mix"]


def _joined(space: ScoreSpace, *parts: Array) -> Float[Array, "*batch state mix own"]:
  """Joins those of a Gaussian's mean, variance and weight entries in the space."""
  named = dict(zip(("means", "variances", "weights"), parts))
  return jnp.concatenate([named[x] for x in space.parameters], -1)


def _units(space: ScoreSpace, gaussians: Gaussians) -> Float[Array, "state mix dim"]:
  """Returns how far a unit step moves a log variance; its root moves a mean's z."""
  variances = gaussians.variances
  return 1 / variances if space.scaling == "variance" else jnp.ones_like(variances)


def _frame_scores(space: ScoreSpace, gaussians: Gaussians, frames: Array) -> Array:
  """Returns each frame's gradient in each Gaussian's parameters, were it from there."""
  z = (frames[:, None, None] - gaussians.means) * jax.lax.rsqrt(gaussians.variances)
  unit, one = _units(space, gaussians), jnp.ones_like(z[..., :1])
  return _joined(space, z * jnp.sqrt(unit), 0.5 * (z * z - 1) * unit, one)


def _expected_curvature(
  space: ScoreSpace, gaussians: Gaussians, moments: Moments
) -> Array:
  """Returns E[gradient of g] within each Gaussian: a matrix, or only its diagonal."""
  count, unit = moments.occupancy[..., None], _units(space, gaussians)
  squares = moments.second / gaussians.variances
  spread = 0.5 * count - squares if space.scaling == "variance" else -0.5 * squares
  weights = -jnp.exp(gaussians.log_weights)[..., None] * count.sum(1, keepdims=True)
  diagonal = _joined(space, -count * unit, spread * unit * unit, weights)
  if space.hessian == "diagonal":
    return diagonal
  matrix = diagonal[..., None] * jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
  if not {"means", "variances"} <= set(space.parameters):
    return matrix
  places = _places(space, unit.shape[-1])
  mean, variance = places["means"], places["variances"]
  mixed = -moments.first * jax.lax.rsqrt(gaussians.variances) * unit**1.5
  return matrix.at[..., mean, variance].set(mixed).at[..., variance, mean].set(mixed)


def _places(space: ScoreSpace, dim: int) -> dict[str, np.ndarray]:
  """Returns where each kind of parameter is among those of one Gaussian."""
  sizes = [1 if x == "weights" else dim for x in space.parameters]
  return dict(zip(space.parameters, np.split(np.arange(sum(sizes)), np.cumsum(sizes))))


def _carry_all(history: Array, frame: tuple[Array, ...]) -> tuple[Array, Array]:
  """Advances E[score so far | state] - E[score so far], in O(states^2 x parameters).

  Also returns it halfway through the frame, so that the frame meets itself only once.
  """
  origins, occupancies, score = frame
  past = _einsum("ji,ismk->jsmk", origins, history)
  surprise = jnp.eye(len(origins), dtype=score.dtype) - occupancies
  now = surprise[..., None, None] * score
  return past + now, past + 0.5 * now


def _carry_own(history: Any, frame: tuple[Array, ...]) -> tuple[Any, Array]:
  """Does `_carry_all` for each state's own parameters, if no path returns to it."""
  (deviation, mean), (origins, occupancies, score) = history, frame
  stay, gamma = jnp.diagonal(origins)[:, None, None], occupancies[:, None, None]
  past, now = stay * deviation - (1 - stay) * mean, (1 - gamma) * score
  return (past + now, mean + gamma * score), past + 0.5 * now


def _products(structure: str, left: Array, right: Array) -> Array:
  """Sums products over time, within each Gaussian."""
  if structure == "diagonal":
    return (left * right).sum(0)
  return _einsum("tsmk,tsml->smkl", left, right)


def _chunks(posterior: _Posterior, most: int) -> _Posterior:
  time = len(posterior.frames)
  count = -(-time // most)

  def cut(x: Array) -> Array:
    padded = jnp.pad(x, [(0, -time % count)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(count, -1, *x.shape[1:])

  return jax.tree.map(cut, posterior)


def _sweep(space: ScoreSpace, hmm: Hmm, posterior: _Posterior) -> tuple[Array, Array]:
  """Returns A and B of Hessian = A + A' + B + `_expected_curvature`.

  B is the expected square of each frame's score, which stays within a Gaussian. A has
  the products of frames with their past, and what a mixture adds within one frame.
  """
  gaussians, full = hmm.gaussians, space.hessian == "full"
  nothing = jnp.zeros_like(gaussians.means, posterior.responsibilities.dtype)
  prior = _joined(space, nothing, nothing, jnp.exp(gaussians.log_weights)[..., None])
  zero, states = jnp.zeros_like(prior), len(prior)
  one_way = not full and not hmm.graph.jumps.size
  same = jnp.eye(states, dtype=zero.dtype)[..., None, None]

  def add(carry: Any, chunk: _Posterior) -> tuple[Any, None]:
    history, across, within = carry
    own = _frame_scores(space, gaussians, chunk.frames)
    mixed = chunk.responsibilities[..., None] * own
    score, gamma = mixed - prior, chunk.occupancies[..., None, None]
    frames = chunk.origins, chunk.occupancies, score
    history, past = jax.lax.scan(_carry_own if one_way else _carry_all, history, frames)
    if full:
      past -= 0.5 * same * (mixed + prior)[:, None]
      across += _einsum("tsmk,tsrnl->smkrnl", gamma * score, past)
    else:
      past = past if one_way else past[:, np.arange(states), np.arange(states)]
      across += _products(space.hessian, gamma * score, past - 0.5 * (mixed + prior))
    within += _products(space.hessian, gamma * mixed, own)
    return (history, across, within), None

  history = (zero, zero) if one_way else jnp.zeros((states, *zero.shape), zero.dtype)
  within = _products(space.hessian, zero[None], zero[None])
  across = jnp.zeros(zero.shape * 2, zero.dtype) if full else within
  chunks = _chunks(posterior, _CHUNK[space.hessian])
  return jax.lax.scan(jax.checkpoint(add), (history, across, within), chunks)[0][1:]


def _assemble(space: ScoreSpace, across: Array, within: Array, dim: int) -> Array:
  """Adds the parts up, and puts parameters in the order of the first derivatives."""
  if space.hessian == "block":
    return across + across.swapaxes(-1, -2) + within
  index = np.arange(np.prod(within.shape[:3])).reshape(within.shape[:3])
  order = np.concatenate([index[..., x].ravel() for x in _places(space, dim).values()])
  if space.hessian == "diagonal":
    matrix = (2 * across + within).ravel()
    return matrix if len(space.parameters) == 1 else matrix[order]
  half, own = across.reshape(index.size, index.size), within.shape[-1]
  # A mask, unlike a scatter, fuses with the transpose into one pass over the matrix.
  same = jnp.eye(index.size // own, dtype=half.dtype)[:, None, :, None]
  blocks = same * within.reshape(-1, own, 1, own)
  matrix = ((half + half.T).reshape(blocks.shape) + blocks).reshape(half.shape)
  return matrix if len(space.parameters) == 1 else matrix[order][:, order]


@functools.partial(jax.jit, static_argnames="space")
def _hessian(hmm: Hmm, frames: Array, length: ArrayLike, space: ScoreSpace) -> Array:
  gaussians, frames = hmm.gaussians, mixtures.blank_padding(frames, length)
  scores, responsibilities = mixtures.mix(mixtures.component_scores(gaussians, frames))
  gamma = forward_backward(hmm.graph, scores, length).occupancies
  origins = hmms.origins(hmm.graph, scores)
  posterior = _Posterior(frames, gamma, origins, responsibilities.swapaxes(1, 2))
  across, within = _sweep(space, hmm, posterior)
  moments = mixtures.moments(gaussians, frames, gamma[:, None] * responsibilities)
  within += _expected_curvature(space, gaussians, moments)
  return _assemble(space, across, within, frames.shape[1]) / space.divisor(length)


@functools.partial(jax.jit, static_argnames="space")
def _automatic_hessian(
  model: BaseModel, x: Any, length: ArrayLike, space: ScoreSpace
) -> Array:
  """Takes a few rows at a time, so that a diagonal needs no [P, P] array."""
  zero = no_step(model, space)
  _, times = jax.linearize(gradient_function(model, x, length, space), zero)

  def row(index: Array) -> Array:
    values = times(zero.at[index].set(1))
    return values[index] if space.hessian == "diagonal" else values

  return jax.lax.map(row, jnp.arange(zero.size), batch_size=min(zero.size, _ROWS))


def hessian(
  hmm: AnyModel,
  frames: Any,
  length: Int[ArrayLike, ""],
  space: ScoreSpace = TRUE_DERIVATIVES,
  structure: str = "full",
  *,
  most_bytes: int = hmms.MOST_BYTES,
) -> Float[Array, "..."]:
  """Returns second derivatives of log p, by default in the means; 0 if no path fits.

  With P parameters, K of them in each Gaussian, and S states, a frame costs O(P^2) for
  "full", O(P K) for "block" and O(P) for "diagonal". Each costs O(P S^2) more if it is
  "full" or the graph has jumps. A `BaseModel` costs P gradients, and has no "block".

  Args:
    hmm: The model.
    frames: The sequence, padded with anything.
    length: The number of real frames.
    space: The parameters, their scaling, and whether to divide by the length.
    structure: "full" gives [P, P] and "diagonal" [P], in the order of the first
      derivatives. "block" gives [state, mix, K, K], in the order of `space.parameters`.
    most_bytes: A larger full Hessian is refused.
  """
  if "transitions" in space.parameters:
    raise InputError(
      "hessian covers means, variances and weights; for transitions, use "
      "hessian_vector_product or derivative_tensor"
    )
  space = dataclasses.replace(space, order=2, hessian=structure)
  if structure == "full":
    shape = [parameter_count(hmm, space)] * 2
    advice = 'use "block", "diagonal" or hessian_vector_product'
    hmms.check_fits("a Hessian", shape, no_step(hmm, space), most_bytes, advice)
  if isinstance(hmm, BaseModel):
    return _automatic_hessian(hmm, frames, length, space)
  return _hessian(hmm, frames, length, space)


def second_order_scores(
  hmm: AnyModel, frames: Any, length: ArrayLike, space: ScoreSpace
) -> Float[Array, " score"]:
  """Returns Eq. 3's vec(Hessian) / 2, with each two mirrored entries added into one."""
  gaussian = dataclasses.replace(space, parameters=space.gaussian_parameters)
  matrix = hessian(hmm, frames, length, gaussian, space.hessian)
  if space.hessian == "diagonal":
    return 0.5 * matrix
  row, column = np.triu_indices(matrix.shape[-1])
  upper = matrix[..., row, column]
  return jnp.where(row == column, 0.5 * upper, upper).ravel()


def gradient_function(
  hmm: AnyModel, frames: Any, length: ArrayLike, space: ScoreSpace
) -> Callable[[Array], Array]:
  """Returns the automatic gradient of log p, as a function of `displace`'s step."""

  def moved(step: Array) -> Array:
    value = log_prob(displace(hmm, step, space), frames, length)
    return value / space.divisor(length)

  return jax.grad(moved)


@functools.partial(jax.jit, static_argnames="space")
def hessian_vector_product(
  hmm: AnyModel,
  frames: Any,
  length: Int[ArrayLike, ""],
  vector: Float[ArrayLike, " parameter"],
  space: ScoreSpace = TRUE_DERIVATIVES,
) -> Float[Array, " parameter"]:
  """Returns the full Hessian times a vector, at the cost of a few E-steps.

  The space may have any parameters, transitions included.
  """
  zero = no_step(hmm, space)
  by_parameter(hmm, vector, space)  # Checks the shape.
  direction = floating(vector).astype(zero.dtype)
  gradient = gradient_function(hmm, frames, length, space)
  return jax.jvp(gradient, (zero,), (direction,))[1]


@functools.partial(jax.jit, static_argnames=("order", "space", "most_bytes"))
def derivative_tensor(
  hmm: AnyModel,
  frames: Any,
  length: Int[ArrayLike, ""],
  order: int,
  space: ScoreSpace = TRUE_DERIVATIVES,
  *,
  most_bytes: int = hmms.MOST_BYTES,
) -> Float[Array, "*parameter"]:
  """Returns all derivatives of log p of one order, for a small model.

  With P parameters this costs about (2 P)^(order - 1) E-steps, in time and in memory.
  Eq. 3 divides the result by order!, and this function does not.

  Raises:
    InputError: The order is below 1, or the work needs more than `most_bytes`.
  """
  if order < 1:
    raise InputError(f"the order of a derivative must be at least 1, not {order}")
  zero, derivative = no_step(hmm, space), gradient_function(hmm, frames, length, space)
  one_pass = zero.size
  if not isinstance(hmm, BaseModel):
    one_pass = max(one_pass, len(floating(frames)) * hmm.gaussians.log_weights.size)
  shape = [zero.size] * (order - 1) + [one_pass]
  advice = "use hessian or hessian_vector_product, or fewer parameters"
  hmms.check_fits("a work array", shape, zero, most_bytes, advice)
  for _ in range(order - 1):
    derivative = jax.jacfwd(derivative)
  return derivative(zero)
