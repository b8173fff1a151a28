"""The segments of a lattice: which to keep, their losses, and their features.

The log-likelihoods are Eq. 12 of Zhang and Gales, "Kernelized Log Linear Models for
Continuous Speech Recognition". The derivatives are those in Eq. 24 of Gales and Flego,
"Discriminative Classifiers with Generative Kernels for Noise Robust Speech
Recognition", made small enough to keep for every segment of a corpus.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.aliases import formerly
from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.hmm import Gaussians, forward_backward
from jaxsvm.hmm.graph import LOG_ZERO, Graph, arcs, take
from jaxsvm.lattice.graph import NO_WORD, Lattice, copy_arcs
from jaxsvm.lattice.search import best_path, sweep
from jaxsvm.scores.first_order import gaussian_derivatives

# This many forward passes, or segments' derivatives, are computed side by side.
_LANES = 16
# The Gaussians of a word move together within each of this many runs of its states.
REGIONS, HIDDEN_REGIONS = 8, 4
# A longer segment is represented by this many of its frames, evenly spaced.
WINDOW = 96
# These give each kind about the same length as the likelihood features have.
MEAN_SCALE, WEIGHT_SCALE = 2.0, 8.0


def thin(lattice: Lattice, most: int) -> Lattice:
  """Thins a lattice to the best path through the best arc of each word at each place.

  A place is an arc of the best path, and holds the arcs whose middles it covers; a
  pause counts as a word. Only the best `most` such arcs are followed. A beam would
  spend its arcs on the likeliest words with slightly different boundaries instead.
  """
  scores, source, target = lattice.scores(), lattice.source, lattice.target
  arriving = sweep(lattice, scores, np.maximum)[source] + scores
  rest = sweep(lattice, scores, np.maximum, reverse=True)[target]
  before, after = _best_of(target, arriving), _best_of(source, scores + rest)
  path, through = best_path(lattice, scores), arriving + rest
  real = np.flatnonzero(lattice.tag >= 0)
  middles = (lattice.times[source[real]] + lattice.times[target[real]]) / 2
  place = lattice.times[target[path]].searchsorted(middles)
  kinds = place * (len(lattice.vocabulary) + 1) + lattice.word[real] - NO_WORD
  seeds = _best_of(kinds, through[real])
  seeds = real[seeds[seeds >= 0]]
  new = np.r_[path, seeds[np.argsort(-through[seeds], kind="stable")[:most]]]
  kept = np.zeros(lattice.num_arcs, bool)
  while len(new):
    kept[new] = True
    new = np.r_[before[source[new]], after[target[new]]]
    new = new[(new >= 0) & ~kept[new]]
  # Null arcs cost nothing, and let the hypotheses combine.
  return copy_arcs(lattice, np.flatnonzero(kept | (lattice.tag < 0)))


def _best_of(
  groups: Int[np.ndarray, " item"], values: Float[np.ndarray, " item"]
) -> Int[np.ndarray, " group"]:
  """Each group's item of highest value, or -1; and -1 for the group past the last."""
  order = np.lexsort((-values, groups))
  present, firsts = np.unique(groups[order], return_index=True)
  best = np.full(present[-1] + 2, -1)
  best[present] = order[firsts]
  return best


def arc_losses(
  arcs: Int[np.ndarray, "arc 3"], reference: Int[np.ndarray, "step 3"]
) -> Float[np.ndarray, " arc"]:
  """Counts the word errors of arcs. Arcs and reference are rows of word, start, end.

  Edit distance does not split over arcs. Here each reference word belongs to the one
  arc of a path that covers its middle frame. An arc loses one for each of its words
  but one that it matches, and a word that has none is an insertion. The sum along a
  path is the cost of one alignment, so it is at least the edit distance; it is zero
  only for the reference's words, and does not mind where their boundaries lie.
  """
  word, start, end = arcs.T[:, :, None]
  spoken, first, last = reference[reference[:, 0] != NO_WORD].T
  middle = (first + last - 1) // 2
  covered = (start <= middle) & (middle < end)
  matched = (covered & (word == spoken)).any(1)
  return np.maximum(covered.sum(1), arcs[:, 0] != NO_WORD) - matched.astype(float)


class Bank(NamedTuple):
  """Many models as one graph: all their states, and then an exit for each model.

  Attributes:
    columns: The emission score that each state reads.
    log_start: The weight of starting in each state.
    sources: The states with an arc into each state or exit.
    weights: The log weights of those arcs; `LOG_ZERO` where there is no arc.
  """

  columns: Int[AnyArray, " state"]
  log_start: Float[AnyArray, " state"]
  sources: Int[AnyArray, "arrival node"]
  weights: Float[AnyArray, "arrival node"]


def make_bank(graphs: Graph, columns: Int[np.ndarray, "model state"]) -> Bank:
  """Joins stacked graphs on the host, leaving out the states that pad them."""
  source, target, weight = jax.device_get(_stacked_arcs(graphs))
  start, final = np.asarray(graphs.log_start), np.asarray(graphs.log_final)
  states = np.arange(start.size).reshape(start.shape)
  exits = np.broadcast_to(start.size + np.arange(len(start))[:, None], start.shape)
  source = np.c_[states[:, :1] + source, states].ravel()
  target = np.c_[states[:, :1] + target, exits].ravel()
  weight = np.c_[weight, final].ravel()
  order = np.flatnonzero(weight > -np.inf)
  order = order[np.argsort(target[order], kind="stable")]
  source, target, weight = source[order], target[order], weight[order]
  nodes = np.unique(np.r_[source, target, exits[:, 0]])
  arrival = np.arange(len(target)) - target.searchsorted(target)
  places = arrival, nodes.searchsorted(target)
  sources = np.zeros((arrival.max() + 1, len(nodes)), np.int32)
  weights = np.full(sources.shape, LOG_ZERO, weight.dtype)
  sources[places], weights[places] = nodes.searchsorted(source), weight
  kept = nodes[: -len(start)]
  return Bank(
    columns.ravel()[kept], start.ravel()[kept].clip(LOG_ZERO), sources, weights
  )


_stacked_arcs = jax.jit(jax.vmap(arcs))


def _arrive(bank: Bank, alpha: Float[Array, "state lane"]) -> Float[Array, "node lane"]:
  terms = [
    take(alpha, source) + weight[:, None]
    for source, weight in zip(bank.sources, bank.weights)
  ]
  best = functools.reduce(jnp.maximum, terms)
  return best + jnp.log(sum(jnp.exp(term - best) for term in terms))


@jax.jit
def segment_log_likelihoods(
  bank: Bank,
  scores: Float[Array, "time column"],
  start: Int[Array, " segment"],
  end: Int[Array, " segment"],
) -> Float[Array, "segment model"]:
  """log p(frames start to end - 1 | model), or -inf where no path fits.

  One forward pass serves all the segments with its start, so the cost is O(distinct
  starts x longest segment x arcs). Padding, which has `end` 0, costs nothing; for that
  the loops have traced bounds, so derivatives are by forward mode only.
  """
  emissions, states = scores[:, bank.columns], len(bank.columns)
  time, models = len(scores), bank.sources.shape[1] - states
  real = end > start
  is_start = jnp.zeros(time, bool).at[start].max(real)
  rank = is_start.cumsum() - 1
  starts = jnp.nonzero(is_start, size=time + _LANES, fill_value=time)[0]
  group, lane = jnp.divmod(rank[start], _LANES)
  nothing = jnp.full((states, _LANES), LOG_ZERO, scores.dtype)

  def run_group(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
    begins = jax.lax.dynamic_slice_in_dim(starts, index * _LANES, _LANES)
    mine = real & (group == index)

    def advance(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
      arrived = jnp.where(begins == t, bank.log_start[:, None], carry[0][:states])
      after = _arrive(bank, jnp.maximum(arrived + emissions[t][:, None], LOG_ZERO))
      return after, carry[1].at[t].set(after[states:])

    first = jnp.concatenate([nothing, nothing[:1].repeat(models, 0)]), carry[1]
    stop = jnp.where(mine, end, 0).max().astype(begins.dtype)
    exits = jax.lax.fori_loop(begins[0], stop, advance, first)[1]
    return jnp.where(mine[:, None], exits[end - 1, :, lane], carry[0]), exits

  totals = jnp.full((len(start), models), LOG_ZERO, scores.dtype)
  exits = jnp.zeros((time, models, _LANES), scores.dtype)
  totals = jax.lax.fori_loop(0, rank[-1] // _LANES + 1, run_group, (totals, exits))[0]
  return jnp.where(totals < LOG_ZERO / 2, -jnp.inf, totals)


class Derivatives(NamedTuple):
  """Segments' derivatives per frame, scaled; zero where no model fits the segment.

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
  """Returns the means' and the weights' parts of `all_derivatives`."""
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
    graphs: The stacked graph of each model.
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
  wanted = (segments[:, 2] > segments[:, 1]) & (segments[:, 0] < len(pdfs))

  def describe(row: Array) -> Derivatives:
    model, start, end = segments[row]
    graph, own = jax.tree.map(lambda x: x[model], graphs), pdfs[model]
    length = jnp.clip(end - start, 1, len(window))
    times = jnp.minimum(start + window * (end - start) // length, end - 1)
    entries = times[:, None], own
    gamma = forward_backward(graph, scores[entries], length).occupancies
    gamma = jnp.where(wanted[row], gamma / length, 0)
    posteriors = gamma[:, :, None] * responsibilities[entries]
    sums = matmul(posteriors.reshape(len(window), -1).T, extended[times])
    sums = sums.reshape(*posteriors.shape[1:], -1)
    (first, second), count = jnp.split(sums[..., :-1], 2, -1), sums[..., -1:]
    means, regions = gaussians.means[own], _regions(graph).astype(sums.dtype)
    offsets = first - count * means
    moments = count, offsets, second - means * (first + offsets)
    slopes = gaussian_derivatives(*moments, gaussians.variances[own], "deviation")
    runs = regions.reshape(HIDDEN_REGIONS, -1, len(own)).sum(1)
    return Derivatives(
      MEAN_SCALE * matmul(regions, slopes["means"].sum(1)).ravel(),
      WEIGHT_SCALE * count.ravel(),
      MEAN_SCALE * matmul(regions, slopes["variances"].sum(1)).ravel(),
      None if hidden is None else matmul(matmul(runs, gamma.T), hidden[times]).ravel(),
    )

  def add(index: Array, filled: Derivatives) -> Derivatives:
    rows = order.reshape(-1, _LANES)[index]
    new = jax.vmap(describe)(rows)
    return jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), filled, new)

  shapes = jax.eval_shape(describe, 0)
  empty = jax.tree.map(lambda x: jnp.zeros((len(segments), x.size), x.dtype), shapes)
  room = len(segments) + -len(segments) % _LANES
  order = jnp.flatnonzero(wanted, size=room, fill_value=len(segments))
  return jax.lax.fori_loop(0, -(-wanted.sum() // _LANES), add, empty)


def _regions(graph: Graph) -> Array:
  """Which states, up to the last from which the model can be left, each region has."""
  states = jnp.arange(len(graph.log_final))
  size = jnp.where(graph.log_final > LOG_ZERO, states, 0).max() + 1
  return states * REGIONS // size == jnp.arange(REGIONS)[:, None]
