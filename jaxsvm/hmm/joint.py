"""Posteriors that tie two times together.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 11.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import blank_padding, component_scores, mix
from jaxsvm.hmm.graph import LOG_ZERO, Graph, arcs, finite, floating
from jaxsvm.hmm.model import Hmm
from jaxsvm.hmm.recursion import forward_backward

MOST_BYTES = 2**30
_ADVICE = "jaxsvm.scores.hessian gives second-order scores without them, in linear time"


def check_fits(
  what: str, shape: Sequence[int], like: ArrayLike, most_bytes: int, advice: str
) -> None:
  """Refuses a result that is too large, from its shape alone."""
  size = math.prod(shape) * jnp.result_type(like, float).itemsize
  if size > most_bytes:
    raise InputError(
      f"{what} of shape {list(shape)} would take {size / 2**30:.3g} GiB, and "
      f"most_bytes allows {most_bytes / 2**30:.3g}; {advice}"
    )


def joint_posteriors(
  graph: Graph,
  scores: Float[ArrayLike, "time state"],
  length: Int[ArrayLike, ""],
  *,
  most_bytes: int = MOST_BYTES,
) -> Float[Array, "time state time state"]:
  """P(s_t = i, s_u = j | x) at [t, i, u, j], in O(time^2 x states x arcs).

  The double forward-backward algorithm: one pass gives P(s_t = i | x), and a pass that
  is forced through that state gives P(s_u = j | s_t = i, x). The result is zero on
  padding, and throughout if no path fits.

  Raises:
    InputError: The result for one sequence would be larger than `most_bytes`.
  """
  scores = floating(scores)
  check_fits("joint posteriors", scores.shape * 2, scores, most_bytes, _ADVICE)
  return _joint(graph, scores, length)


@jax.jit
def _joint(graph: Graph, scores: Array, length: ArrayLike) -> Array:
  single = forward_backward(graph, scores, length).occupancies
  times, states = map(jnp.arange, scores.shape)

  def given(time: Array, state: Array) -> Array:
    barred = (times == time)[:, None] & (states != state)
    forced = jnp.where(barred, -jnp.inf, scores)
    return forward_backward(graph, forced, length).occupancies

  def row(time: Array) -> Array:
    return single[time, :, None, None] * jax.vmap(given, (None, 0))(time, states)

  return jax.lax.map(row, times)


def joint_component_posteriors(
  hmm: Hmm,
  frames: Float[ArrayLike, "time dim"],
  length: Int[ArrayLike, ""],
  *,
  most_bytes: int = MOST_BYTES,
) -> Float[Array, "time state mix time state mix"]:
  """Eq. 11: the posterior of one Gaussian at time t and another at time u.

  Given their states, the components of two times are independent, so this adds
  O((time x Gaussians)^2) to the cost of `joint_posteriors`.

  Raises:
    InputError: The result for one sequence would be larger than `most_bytes`.
  """
  frames = floating(frames)
  shape = (*frames.shape[:1], *hmm.gaussians.log_weights.shape) * 2
  check_fits("joint posteriors", shape, frames, most_bytes, _ADVICE)
  return _joint_components(hmm, frames, length)


@jax.jit
def _joint_components(hmm: Hmm, frames: Array, length: ArrayLike) -> Array:
  scores, responsibilities = mix(
    component_scores(hmm.gaussians, blank_padding(frames, length))
  )
  responsibilities = responsibilities.swapaxes(1, 2)
  same_time = jnp.eye(len(frames), dtype=bool)[:, None, None, :, None, None]
  identity = jnp.eye(responsibilities.shape[2], dtype=responsibilities.dtype)
  same_component = identity[:, None, None, :]
  second = jnp.where(same_time, same_component, responsibilities)
  states = _joint(hmm.graph, scores, length)[:, :, None, :, :, None]
  return states * responsibilities[..., None, None, None] * second


def _log_matrix(graph: Graph) -> Float[Array, "target source"]:
  source, target, weights = arcs(graph)
  weights, empty = finite(weights), jnp.zeros(graph.log_start.shape * 2, weights.dtype)
  top = (empty + LOG_ZERO).at[target, source].max(jax.lax.stop_gradient(weights))
  total = empty.at[target, source].add(jnp.exp(weights - top[target, source]))
  return top + jnp.log(jnp.where(total > 0, total, 1))


def origins(
  graph: Graph, scores: Float[Array, "time state"]
) -> Float[Array, "time target source"]:
  """P(s_t-1 = source | s_t = target, x), in O(time x states^2); at t = 0, the identity.

  With the occupancies, this Markov chain is the whole posterior over paths. It does
  not depend on frames from t on, and so not on padding, which must be finite.
  """
  matrix = _log_matrix(graph).astype(scores.dtype)

  def advance(carry: tuple[Array, Array], score: Array) -> tuple[tuple, Array]:
    arrived, origins = carry
    alpha = jnp.maximum(arrived + score, LOG_ZERO)
    paths = alpha - jax.lax.stop_gradient(alpha.max()) + matrix
    best = jax.lax.stop_gradient(paths.max(1))
    mass = jnp.exp(paths - best[:, None])
    total = mass.sum(1)
    return (best + jnp.log(total), mass / total[:, None]), origins

  zero = jnp.zeros_like(scores[0])
  first = zero + finite(graph.log_start).astype(zero.dtype), jnp.diag(zero + 1)
  return jax.lax.scan(advance, first, scores)[1]
