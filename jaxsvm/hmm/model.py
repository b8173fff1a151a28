"""A GMM-HMM, its statistics, and the posteriors that tie two times together.

Those are Eq. 11 of Gales and Layton, "Training Augmented Models using SVMs".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm.gaussians import Gaussians, Moments
from jaxsvm.hmm.graph import LOG_ZERO, Graph, arcs, finite, floating
from jaxsvm.hmm.recursion import (
  Posteriors,
  Transitions,
  batch_posteriors,
  forward_backward,
)

MOST_BYTES = 2**30
_ADVICE = "jaxsvm.scores.hessian gives second-order scores without them, in linear time"


class Hmm(NamedTuple):
  """A graph whose state s emits from mixture s. With one state it is a GMM."""

  gaussians: Gaussians
  graph: Graph


class Statistics(NamedTuple):
  """What one sequence says about a model. Those of many sequences add."""

  log_likelihood: Float[Array, ""]
  moments: Moments
  transitions: Transitions


@jax.jit
def log_likelihood(
  hmm: Hmm, frames: Float[ArrayLike, "time dim"], length: Int[ArrayLike, ""]
) -> Float[Array, ""]:
  """log p(x_1 .. x_length), or -inf if no path fits. One forward pass."""
  frames = mixtures.blank_padding(frames, length)
  scores = mixtures.emission_scores(hmm.gaussians, frames)
  return forward_backward(hmm.graph, scores, length).log_likelihood


@jax.jit
def statistics(
  hmm: Hmm,
  frames: Float[ArrayLike, "time dim"],
  length: Int[ArrayLike, ""],
  column: Int[Array, " state"] | None = None,
) -> Statistics:
  """The E-step for one sequence, in O(time x (Gaussians x dim + arcs)).

  Args:
    hmm: The model.
    frames: The sequence, padded with anything.
    length: The number of real frames.
    column: The mixture of each state, where states share mixtures.
  """
  batch = jnp.asarray(frames)[None], jnp.asarray(length)[None]
  total = batch_statistics(hmm, *batch, column)
  return total._replace(log_likelihood=total.log_likelihood[0])


def _posteriors_by_column(
  hmm: Hmm,
  frames: Float[Array, "sequence time dim"],
  lengths: Int[Array, " sequence"],
  column: Int[Array, " state"] | None,
) -> tuple[Float[Array, "frame dim"], Float[Array, "mix column frame"], Posteriors]:
  """Returns a batch's frames interleaved, and the posteriors of Gaussians and states.

  All the frames meet the model in one matmul, which is quicker than `vmap`.
  """
  count, length, _ = frames.shape
  blanked = jax.vmap(mixtures.blank_padding, out_axes=1)(frames, lengths)
  rows = jax.lax.collapse(blanked, 0, 2)
  scores, responsibilities = mixtures.mix_by_column(hmm.gaussians, rows)
  tied = scores if column is None else scores[column]
  out = batch_posteriors(hmm.graph, tied.reshape(-1, length, count).T, lengths)
  gamma = out.occupancies.T.reshape(tied.shape)
  if column is not None:
    gamma = matmul(jax.nn.one_hot(column, len(scores), dtype=gamma.dtype).T, gamma)
  return rows, gamma * responsibilities, out


def gaussian_posteriors(
  hmm: Hmm,
  frames: Float[Array, "time dim"],
  length: Int[Array, ""],
  column: Int[Array, " state"] | None = None,
) -> Float[Array, "time mix column"]:
  """Each Gaussian's posterior at each frame, for the arguments of `statistics`."""
  posteriors = _posteriors_by_column(hmm, frames[None], length[None], column)[1]
  return jnp.moveaxis(posteriors, 2, 0)


def batch_statistics(
  hmm: Hmm,
  frames: Float[Array, "sequence time dim"],
  lengths: Int[Array, " sequence"],
  column: Int[Array, " state"] | None = None,
) -> Statistics:
  """The sum of `statistics` over a batch, but with each sequence's log-likelihood."""
  rows, posteriors, out = _posteriors_by_column(hmm, frames, lengths, column)
  sums = mixtures.moments_by_column(
    hmm.gaussians, rows, jax.lax.collapse(posteriors, 0, 2)
  )
  counts = jax.tree.map(lambda x: x.sum(0), out.transitions)
  return Statistics(out.log_likelihood, sums, counts)


def stacked_statistics(
  hmms: Hmm, frames: Float[ArrayLike, "time dim"], length: Int[ArrayLike, ""]
) -> Statistics:
  """`statistics` of one sequence under each model along a first axis.

  All the models meet the frames in one matmul, which is quicker than `vmap`.
  """
  frames, shape = mixtures.blank_padding(frames, length), hmms.graph.log_start.shape
  joined = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), hmms.gaussians)
  scores, responsibilities = mixtures.mix(mixtures.component_scores(joined, frames))
  out = jax.vmap(forward_backward, (0, 1, None), Posteriors._make((0, 1, 0)))(
    hmms.graph, scores.reshape(-1, *shape), length
  )
  gamma = out.occupancies.reshape(len(frames), 1, -1)
  sums = mixtures.moments(joined, frames, gamma * responsibilities)
  sums = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), sums)
  return Statistics(out.log_likelihood, sums, out.transitions)


def gmm(
  means: Float[ArrayLike, "mix dim"],
  variances: Float[ArrayLike, "*#mix_dim"] = 1.0,
  weights: Float[ArrayLike, "*#mix"] = 1.0,
) -> Hmm:
  """A mixture whose frames are independent, and which gives every length weight 1.

  Variances and weights are broadcast, and the weights are scaled to sum to one.
  """
  centres = floating(means)
  if centres.ndim != 2 or not centres.size:
    raise InputError(f"gmm expects means of shape [mix, dim], but got {centres.shape}")
  spreads = jnp.broadcast_to(jnp.asarray(variances, centres.dtype), centres.shape)
  mass = jnp.broadcast_to(jnp.asarray(weights, centres.dtype), len(centres))
  gaussians = Gaussians(centres[None], spreads[None], jnp.log(mass / mass.sum())[None])
  zero, no_states = np.zeros(1, centres.dtype), np.zeros(0, np.int32)
  graph = Graph(zero, zero, zero[None], zero[:0], no_states, no_states)
  return Hmm(gaussians, jax.tree.map(jnp.asarray, graph))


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
  frames = mixtures.blank_padding(frames, length)
  scores, responsibilities = mixtures.mix(
    mixtures.component_scores(hmm.gaussians, frames)
  )
  responsibilities = responsibilities.swapaxes(1, 2)
  same_time = jnp.eye(len(frames), dtype=bool)[:, None, None, :, None, None]
  identity = jnp.eye(responsibilities.shape[2], dtype=responsibilities.dtype)
  same_component = identity[:, None, None, :]
  second = jnp.where(same_time, same_component, responsibilities)
  states = _joint(hmm.graph, scores, length)[:, :, None, :, :, None]
  return states * responsibilities[..., None, None, None] * second


def log_matrix(graph: Graph) -> Float[Array, "target source"]:
  """The total log weight of the arcs between each two states, or `LOG_ZERO`."""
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
  matrix = log_matrix(graph).astype(scores.dtype)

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
