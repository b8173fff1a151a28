"""The unsupervised HMMs' inference, over sequences that lie end to end.

`hmm.forward_backward` is quick on many sequences at once. These functions are quick for
a small, dense HMM on any sequences, even one long one, with no padding between them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import LOG_ZERO, finite
from jaxsvm.parallel import buckets, programs

Scores = Float[np.ndarray, "frame state"]

# With more states than these, a step's arithmetic outweighs its dispatch.
_FUSED_STATES = range(2, 17)
_LEAST_FRAMES = 256
# Asks for the compiler's switches for a job of middling size.
_WORK = 1e6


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
  """Runs `jax.lax.scan`, asking XLA to compile it as one function on a CPU.

  Dispatching each step's small operations would otherwise double the time of a fit.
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
  """Runs forward-backward on rescaled probabilities, in O(time x states^2).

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


def log_forward(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> tuple[Float[Array, ""], Float[Array, "time state"]]:
  """Returns the log-likelihood, and log p(state | its sequence's frames so far)."""
  log_start, log_matrix = finite(jnp.log(start)), finite(jnp.log(transitions))

  def advance(alpha: Array, frame: tuple[Array, Array]) -> Any:
    score, first = frame
    alpha = (
      jnp.where(first, log_start, logsumexp(alpha[:, None] + log_matrix, 0)) + score
    )
    scale = logsumexp(alpha)
    return finite(alpha - scale), (alpha - scale, scale)

  frames = finite(jnp.asarray(stream.scores)), stream.first
  _, (alphas, scales) = jax.lax.scan(advance, log_start, frames)
  return _total(scales, stream), alphas


def log_posteriors(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> StreamPosteriors:
  """Runs forward-backward in log space: always exact, and several times as slow.

  If a sequence is impossible, the log-likelihood is -inf.
  """
  log_matrix = finite(jnp.log(transitions))

  def retreat(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> Any:
    (gamma, counts), (alpha, last) = carry, frame
    pairs = jax.nn.softmax(alpha[:, None] + log_matrix, 0) * jnp.where(last, 0, gamma)
    gamma = jnp.where(last, jax.nn.softmax(alpha), pairs.sum(1))
    return (gamma, counts + pairs), gamma

  total, alphas = log_forward(start, transitions, stream)
  zeros = jnp.zeros_like(alphas[0]), jnp.zeros_like(log_matrix)
  (_, counts), gammas = jax.lax.scan(
    retreat, zeros, (alphas, _lasts(stream)), reverse=True
  )
  starts = jnp.where((stream.first & stream.real)[:, None], gammas, 0).sum(0)
  return StreamPosteriors(total, gammas, starts, counts, jnp.asarray(True))


def best_states(
  start: Float[ArrayLike, " state"],
  transitions: Float[ArrayLike, "state state"],
  stream: Stream,
) -> tuple[Float[Array, ""], Int[Array, " time"]]:
  """Returns the Viterbi paths' total log probability, and their states."""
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


@functools.cache
def _of_batch(function: Callable[..., Any]) -> Callable[..., Any]:
  """Returns the function in the form that `programs.bind` takes."""
  return functools.wraps(function)(lambda arguments: (None, function(*arguments)))


class Inference:
  """Runs the functions above in float64, on `scores` that the caller fills in."""

  def __init__(self, frames: int, lengths: Any, states: int) -> None:
    sizes = np.asarray([frames] if lengths is None else lengths)
    whole = sizes.ndim == 1 and sizes.dtype.kind in "iuf" and not (sizes % 1).any()
    if not whole or (sizes < 1).any() or sizes.sum() != frames:
      raise InputError(f"lengths must be positive and add up to the {frames} rows of X")
    size = buckets.round_up(max(frames, _LEAST_FRAMES), buckets.grid_steps(frames))
    real = np.arange(size) < frames
    first = ~real
    first[(sizes.cumsum() - sizes).astype(int)] = True
    self._stream = Stream(np.zeros((size, states)), first, real)
    self._scaled = True
    self.scores: Scores = self._stream.scores[:frames]

  def _run(self, function: Callable[..., Any], *chain: np.ndarray) -> Any:
    with jax.enable_x64(True):
      run = programs.bind(_of_batch(function), (), (jax.local_devices()[0],), _WORK)
      return jax.device_get(run((*chain, self._stream))[1])

  def posteriors(
    self,
    start: Float[np.ndarray, " state"],
    transitions: Float[np.ndarray, "state state"],
  ) -> StreamPosteriors:
    """Runs forward-backward. Once scaling has failed, it is not tried again."""
    if self._scaled:
      out = self._run(scaled_posteriors, start, transitions)
      self._scaled = bool(out.exact)
    if not self._scaled:
      out = self._run(log_posteriors, start, transitions)
    return out._replace(occupancies=out.occupancies[: len(self.scores)])

  def filtered(
    self,
    start: Float[np.ndarray, " state"],
    transitions: Float[np.ndarray, "state state"],
  ) -> Scores:
    """Returns each state's probability, given the frames so far."""
    total, alphas = self._run(log_forward, start, transitions)
    if not np.isfinite(total):
      raise InputError("X is impossible under the model, so it has no states")
    return np.exp(alphas[: len(self.scores)])

  def best_states(
    self,
    start: Float[np.ndarray, " state"],
    transitions: Float[np.ndarray, "state state"],
  ) -> tuple[float, Int[np.ndarray, " frame"]]:
    """Returns the Viterbi paths' total log probability, and their states."""
    total, states = self._run(best_states, start, transitions)
    return float(total), np.array(states[: len(self.scores)])
