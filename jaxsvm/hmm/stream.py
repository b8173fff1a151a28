"""Inference in a small, dense HMM over sequences that lie end to end.

`forward_backward` is quick on many sequences at once. These functions are quick on a
stream of any sequences, even a single long one, and need no padding but at its end.
They are meant for float64.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.hmm.graph import LOG_ZERO, finite

# With more states than these, a step's arithmetic outweighs its dispatch.
_FUSED_STATES = range(2, 17)


class Stream(NamedTuple):
  """Frame scores. Each frame of padding is a `first`, and is not `real`."""

  scores: Float[AnyArray, "time state"]
  first: Bool[AnyArray, " time"]
  real: Bool[AnyArray, " time"]


class StreamPosteriors(NamedTuple):
  """Totals over the real frames, and whether they are exact to rounding error."""

  log_likelihood: Float[Array, ""]
  occupancies: Float[Array, "time state"]
  starts: Float[Array, " state"]
  transitions: Float[Array, "state state"]
  exact: Bool[Array, ""]


def _fused_scan(
  step: Callable[..., Any], states: int, first: Any, frames: Any, reverse: bool = False
) -> Any:
  """`jax.lax.scan`, which XLA is asked to compile as one function on a CPU.

  It would otherwise spend most of its time dispatching each step's small operations.
  XLA aborts if it cannot oblige, so it is asked only where it is known to.
  """
  scan = functools.partial(jax.lax.scan, step, reverse=reverse)
  if states not in _FUSED_STATES or not jax.__version__.startswith("0.10."):
    return scan(first, frames)
  result = jax.jit(scan)(first, frames)
  return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _lasts(stream: Stream) -> Bool[Array, " time"]:
  return jnp.append(stream.first[1:], True)


def scaled_posteriors(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> StreamPosteriors:
  """Forward-backward on rescaled probabilities, in O(time x states^2).

  Probabilities are floored at about the root of the least float, so that nothing of
  consequence can underflow. The result is `exact` unless paths used that floor; if
  they did, call `log_posteriors`.
  """
  scores = jnp.asarray(stream.scores)
  precision = jnp.finfo(scores.dtype)
  floor = float(precision.tiny) ** 0.45
  opening, matrix = jnp.maximum(start, floor), jnp.maximum(transitions, floor)
  backwards = matrix.T

  def advance(alpha: Array, frame: tuple[Array, Array]) -> Any:
    density, first = frame
    mass = density * jnp.where(first, opening, (alpha[:, None] * matrix).sum(0))
    alpha = mass * (1 / mass.sum())
    return alpha, (alpha, mass.sum())

  def retreat(carry: tuple[Array, Array], frame: tuple[Array, ...]) -> Any:
    (arriving, pairs), (density, alpha, scale, last) = carry, frame
    beta = jnp.where(last, 1, (arriving[:, None] * backwards).sum(0))
    pairs += jnp.where(last, 0, alpha)[:, None] * arriving
    return (beta * density * (1 / scale), pairs), alpha * beta

  best = scores.max(1, keepdims=True)
  densities = jnp.exp(scores - best)
  _, (alphas, scales) = _fused_scan(
    advance, len(matrix), opening, (densities, stream.first)
  )
  frames = densities, alphas, scales, _lasts(stream)
  zeros = jnp.zeros_like(opening), jnp.zeros_like(matrix)
  (_, pairs), occupancies = _fused_scan(
    retreat, len(matrix), zeros, frames, reverse=True
  )
  starts = matmul((stream.first & stream.real).astype(scores.dtype), occupancies)
  borrowed = (pairs * (matrix - transitions)).sum() + starts @ (1 - start / opening)
  return StreamPosteriors(
    _total(best[:, 0] + jnp.log(scales), stream),
    occupancies,
    starts * (start / opening),
    pairs * transitions,
    borrowed < 1000 * precision.eps,
  )


def log_posteriors(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> StreamPosteriors:
  """`scaled_posteriors` in log space: always exact, and several times as slow.

  If a sequence is impossible, the log-likelihood is -inf.
  """
  log_start, log_matrix = finite(jnp.log(start)), finite(jnp.log(transitions))

  def advance(alpha: Array, frame: tuple[Array, Array]) -> Any:
    score, first = frame
    alpha = (
      jnp.where(first, log_start, logsumexp(alpha[:, None] + log_matrix, 0)) + score
    )
    scale = logsumexp(alpha)
    return finite(alpha - scale), (alpha - scale, scale)

  def retreat(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> Any:
    (gamma, counts), (alpha, last) = carry, frame
    pairs = jax.nn.softmax(alpha[:, None] + log_matrix, 0) * jnp.where(last, 0, gamma)
    gamma = jnp.where(last, jax.nn.softmax(alpha), pairs.sum(1))
    return (gamma, counts + pairs), gamma

  frames = finite(jnp.asarray(stream.scores)), stream.first
  _, (alphas, scales) = jax.lax.scan(advance, log_start, frames)
  zeros = jnp.zeros_like(log_start), jnp.zeros_like(log_matrix)
  (_, counts), gammas = jax.lax.scan(
    retreat, zeros, (alphas, _lasts(stream)), reverse=True
  )
  starts = jnp.where((stream.first & stream.real)[:, None], gammas, 0).sum(0)
  total = _total(scales, stream)
  return StreamPosteriors(total, gammas, starts, counts, jnp.asarray(True))


def best_states(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> tuple[Float[Array, ""], Int[Array, " time"]]:
  """The Viterbi paths' total log probability, and their states."""
  log_start, log_matrix = finite(jnp.log(start)), finite(jnp.log(transitions))

  def advance(alpha: Array, frame: tuple[Array, Array]) -> Any:
    score, first = frame
    alpha = jnp.where(first, log_start, (alpha[:, None] + log_matrix).max(0)) + score
    return finite(alpha - alpha.max()), (alpha, alpha.max())

  def retreat(state: Array, frame: tuple[Array, Array]) -> Any:
    alpha, last = frame
    state = (alpha + jnp.where(last, 0, log_matrix[:, state])).argmax()
    return state, state

  frames = finite(jnp.asarray(stream.scores)), stream.first
  _, (alphas, scales) = jax.lax.scan(advance, log_start, frames)
  _, states = jax.lax.scan(
    retreat, log_start.argmax(), (alphas, _lasts(stream)), reverse=True
  )
  return _total(scales, stream), states


def _total(scales: Float[Array, " time"], stream: Stream) -> Float[Array, ""]:
  total = jnp.where(stream.real, scales, 0).sum()
  return jnp.where(total < LOG_ZERO / 2, -jnp.inf, total)
