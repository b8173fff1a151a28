"""Derivative features: how each segment departs from its own word's model.

They are the derivatives of the log-likelihood in Eq. 24 of Gales and Flego,
"Discriminative Classifiers with Generative Kernels for Noise Robust Speech
Recognition", made small enough to keep for every segment of a corpus.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.hmm import Gaussians, Graph, forward_backward
from jaxsvm.hmm.graph import LOG_ZERO
from jaxsvm.renaming import formerly

# The Gaussians of a word move together within each of this many runs of its states.
REGIONS, HIDDEN_REGIONS = 8, 4
# A longer segment is represented by this many of its frames, evenly spaced.
WINDOW = 96
# These give each kind about the same length as the likelihood features have.
MEAN_SCALE, WEIGHT_SCALE = 2.0, 8.0
_AT_ONCE = 16


class Derivatives(NamedTuple):
  """Per frame, and scaled. Zero for a segment that has no model or does not fit it.

  Attributes:
    means: For a shift of each region's means, in their own standard deviations.
    weights: For each Gaussian's log weight, which is its occupancy.
    variances: For a scaling of each region's variances.
    hidden: For a network's output layer: its hidden layer, in `HIDDEN_REGIONS` runs.
  """

  means: Float[Array, "segment mean"]
  weights: Float[Array, "segment gaussian"]
  variances: Float[Array, "segment mean"]
  hidden: Float[Array, "segment hidden"] | None = None


class MeansAndWeights(NamedTuple):
  """The first two kinds of `Derivatives`."""

  means: Float[Array, "segment mean"]
  weights: Float[Array, "segment gaussian"]


@formerly(responsibilities="shares")
def segment_derivatives(*arguments: Any, **keywords: Any) -> MeansAndWeights:
  """As `all_derivatives`, for the means and the weights alone."""
  return MeansAndWeights(*all_derivatives(*arguments, **keywords)[:2])


@jax.jit
def all_derivatives(
  gaussians: Gaussians,
  graphs: Graph,
  pdfs: Int[Array, "model state"],
  frames: Float[Array, "time dim"],
  scores: Float[Array, "time pdf"],
  responsibilities: Float[Array, "time mix pdf"],
  segments: Int[Array, "segment 3"],
  hidden: Float[Array, "time width"] | None = None,
) -> Derivatives:
  """One forward-backward pass for each segment, over emissions that they all share.

  Args:
    gaussians: All the mixtures.
    graphs: Stacked, one for each model.
    pdfs: The mixture of each of their states.
    frames: The utterance.
    scores: Its emission scores.
    responsibilities: Each component's posterior within its mixture.
    segments: Rows of model, start and end. Those with no frames, or with a model past
      the last, cost nothing.
    hidden: The hidden layer of the network that gave the scores, if one did.
  """
  window = jnp.arange(max(WINDOW, pdfs.shape[1]))
  responsibilities = responsibilities.swapaxes(1, 2)
  extended = jnp.hstack([frames, frames * frames, jnp.ones_like(frames[:, :1])])
  precisions = jax.lax.rsqrt(gaussians.variances)
  wanted = (segments[:, 2] > segments[:, 1]) & (segments[:, 0] < len(pdfs))

  def describe(row: Array) -> Derivatives:
    model, start, end = segments[row]
    graph, own = jax.tree.map(lambda x: x[model], graphs), pdfs[model]
    length = jnp.clip(end - start, 1, len(window))
    times = jnp.minimum(start + window * (end - start) // length, end - 1)
    cells = times[:, None], own
    gamma = forward_backward(graph, scores[cells], length).occupancies
    gamma = jnp.where(wanted[row], gamma / length, 0)
    posteriors = (gamma[:, :, None] * responsibilities[cells]).reshape(len(window), -1)
    sums = matmul(posteriors.T, extended[times]).reshape(
      len(own), responsibilities.shape[2], -1
    )
    (first, second), count = jnp.split(sums[..., :-1], 2, -1), sums[..., -1:]
    means, regions = gaussians.means[own], _regions(graph).astype(sums.dtype)
    offsets = first - count * means
    squares = (second - means * (first + offsets)) * precisions[own] ** 2
    runs = regions.reshape(HIDDEN_REGIONS, -1, len(own)).sum(1)
    return Derivatives(
      MEAN_SCALE * matmul(regions, (offsets * precisions[own]).sum(1)).ravel(),
      WEIGHT_SCALE * count.ravel(),
      MEAN_SCALE * matmul(regions, (squares - count).sum(1) / 2).ravel(),
      None if hidden is None else matmul(matmul(runs, gamma.T), hidden[times]).ravel(),
    )

  def add(index: Array, filled: Derivatives) -> Derivatives:
    rows = order.reshape(-1, _AT_ONCE)[index]
    new = jax.vmap(describe)(rows)
    return jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), filled, new)

  shapes = jax.eval_shape(describe, 0)
  empty = jax.tree.map(lambda x: jnp.zeros((len(segments), x.size), x.dtype), shapes)
  room = len(segments) + -len(segments) % _AT_ONCE
  order = jnp.flatnonzero(wanted, size=room, fill_value=len(segments))
  return jax.lax.fori_loop(0, -(-wanted.sum() // _AT_ONCE), add, empty)


def _regions(graph: Graph) -> Array:
  """Which states, up to the last from which the model can be left, each region has."""
  states = jnp.arange(len(graph.log_final))
  size = jnp.where(graph.log_final > LOG_ZERO, states, 0).max() + 1
  return states * REGIONS // size == jnp.arange(REGIONS)[:, None]
