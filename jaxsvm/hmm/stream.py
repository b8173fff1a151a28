"""Inference in a small, dense HMM over sequences that lie end to end.

`forward_backward` is quick on many sequences at once. These functions are quick on a
stream of any sequences, even a single long one, and need no padding but at its end.
They are meant for float64.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.hmm.graph import LOG_ZERO, finite

# The stream is cut into at most this many pieces, which advance side by side.
_LANES = 32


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


def _predictions(
  start: Float[Array, " state"],
  matrix: Float[Array, "state state"],
  densities: Float[Array, "step state lane"],
  last: Bool[Array, "step lane"],
  reverse: bool,
) -> Float[Array, "step state lane"]:
  """p_t+1 = matrix.T (p_t density_t), rescaled; or `start` after a `last` frame.

  Each lane should begin where the one before it ends. So all begin with a guess, and
  sweep again from those ends until none changes. An HMM soon forgets how it began, so
  two sweeps usually do. At worst, each sweep settles one more lane.
  """
  lanes = densities.shape[2]
  opening = jnp.arange(lanes) == (lanes - 1 if reverse else 0)

  def advance(predicted: Array, frame: tuple[Array, Array]) -> Any:
    density, ends = frame
    mass = predicted * density
    moved = matmul(matrix.T, mass * (1 / mass.sum(0)))
    return jnp.where(ends, start[:, None], moved), predicted

  def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    begun = state[0]
    ended, predictions = jax.lax.scan(
      advance, begun, (densities, last), reverse=reverse
    )
    begin = jnp.where(opening, start[:, None], jnp.roll(ended, -1 if reverse else 1, 1))
    tolerance = 1000 * jnp.finfo(begin.dtype).eps
    return begin, predictions, (jnp.abs(begin - begun) > tolerance * begin).any()

  guess = jnp.broadcast_to(start[:, None], densities.shape[1:])
  first = guess, jnp.empty_like(densities), jnp.asarray(True)
  return jax.lax.while_loop(lambda state: state[2], sweep, first)[1]


def scaled_posteriors(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> StreamPosteriors:
  """Forward-backward on rescaled probabilities, in O(time x states^2).

  Probabilities are floored at about the root of the least float, so that nothing of
  consequence can underflow. The result is `exact` unless paths used that floor; if
  they did, call `log_posteriors`. The length should be a multiple of 32.
  """
  scores, (times, states) = jnp.asarray(stream.scores), stream.scores.shape
  precision, lanes = jnp.finfo(scores.dtype), math.gcd(times, _LANES)
  floor = float(precision.tiny) ** 0.45
  floored_start, matrix = jnp.maximum(start, floor), jnp.maximum(transitions, floor)

  def by_lane(x: ArrayLike) -> Array:
    return jnp.moveaxis(jnp.reshape(x, (lanes, -1, *jnp.shape(x)[1:])), 0, -1)

  first, real, scores = by_lane(stream.first), by_lane(stream.real), by_lane(scores)
  last = by_lane(jnp.append(stream.first[1:], True))
  best = scores.max(1, keepdims=True)
  densities = jnp.exp(scores - best)
  alpha = densities * _predictions(floored_start, matrix, densities, last, False)
  beta = _predictions(jnp.ones_like(floored_start), matrix.T, densities, first, True)
  scale = alpha.sum(1, keepdims=True)
  log_likelihood = jnp.where(real, (best + jnp.log(scale))[:, 0], 0).sum()
  alpha = alpha * (1 / scale)
  normaliser = real[:, None] / (alpha * beta).sum(1, keepdims=True)
  occupancies = alpha * beta * normaliser
  starts = jnp.where(first[:, None], occupancies, 0).sum((0, 2))

  def by_time(x: Array) -> Array:
    return jnp.moveaxis(x, -1, 0).reshape(times, states)

  arriving = jnp.where(first[:, None], 0, densities * beta * (normaliser / scale))
  pairs = matmul(by_time(alpha)[:-1].T, by_time(arriving)[1:])
  borrowed = (pairs * (matrix - transitions)).sum() + starts @ (
    1 - start / floored_start
  )
  return StreamPosteriors(
    log_likelihood,
    by_time(occupancies),
    starts * (start / floored_start),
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
  zeros, last = (
    jax.tree.map(jnp.zeros_like, (log_start, log_matrix)),
    jnp.append(stream.first[1:], True),
  )
  (_, counts), gammas = jax.lax.scan(retreat, zeros, (alphas, last), reverse=True)
  occupancies = gammas * stream.real[:, None]
  starts = jnp.where(stream.first[:, None], occupancies, 0).sum(0)
  total = _total(scales, stream)
  return StreamPosteriors(total, occupancies, starts, counts, jnp.asarray(True))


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
  last = jnp.append(stream.first[1:], True)
  _, states = jax.lax.scan(retreat, log_start.argmax(), (alphas, last), reverse=True)
  return _total(scales, stream), states


def _total(scales: Float[Array, " time"], stream: Stream) -> Float[Array, ""]:
  total = jnp.where(stream.real, scales, 0).sum()
  return jnp.where(total < LOG_ZERO / 2, -jnp.inf, total)
