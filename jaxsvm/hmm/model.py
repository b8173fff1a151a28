"""A GMM-HMM, and the one statistic from which its updates and scores follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm.gaussians import Gaussians, Moments
from jaxsvm.hmm.graph import Graph
from jaxsvm.hmm.recursion import Posteriors, Transitions, forward_backward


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
  """`gaussian_posteriors` with the sequences interleaved, as in the recursions."""
  count, length, _ = frames.shape
  blanked = jax.vmap(mixtures.blank_padding, out_axes=1)(frames, lengths)
  rows = jax.lax.collapse(blanked, 0, 2)
  scores, responsibilities = mixtures.mix_by_column(hmm.gaussians, rows)
  tied = scores if column is None else scores[column]
  out = jax.vmap(forward_backward, (None, 0, 0))(
    hmm.graph, tied.reshape(-1, length, count).T, lengths
  )
  gamma = out.occupancies.T.reshape(tied.shape)
  if column is not None:
    gamma = matmul(jax.nn.one_hot(column, len(scores), dtype=gamma.dtype).T, gamma)
  return rows, gamma * responsibilities, out


def gaussian_posteriors(
  hmm: Hmm,
  frames: Float[Array, "sequence time dim"],
  lengths: Int[Array, " sequence"],
  column: Int[Array, " state"] | None = None,
) -> tuple[Float[Array, "frame dim"], Float[Array, "frame mix column"], Posteriors]:
  """A batch's frames end to end, each Gaussian's posterior, and each sequence's states.

  All the frames meet the model in one matmul, which is quicker than `vmap`.
  """

  def end_to_end(x: Array) -> Array:
    by_time = x.reshape(-1, len(frames), *x.shape[1:])
    return by_time.swapaxes(0, 1).reshape(x.shape)

  rows, posteriors, out = _posteriors_by_column(hmm, frames, lengths, column)
  return end_to_end(rows), end_to_end(jnp.moveaxis(posteriors, 2, 0)), out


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
