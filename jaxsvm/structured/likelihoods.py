"""The log-likelihood of every model on many segments of one utterance.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eq. 12. One forward pass from a start serves all the segments that begin there, and
several starts advance side by side through the same frames.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.arrays import AnyArray
from jaxsvm.hmm.graph import LOG_ZERO, Graph, arcs, take

_LANES = 16


class Bank(NamedTuple):
  """Many models as one graph: all their states, and then an exit for each model.

  Attributes:
    columns: The emission score that each state reads.
    log_start: The weight of starting in each state.
    sources: The states with an arc into each state or exit.
    weights: Those of the arcs; `LOG_ZERO` is none.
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

  The cost is O(distinct starts x longest segment x arcs). Padding, which has `end` 0,
  costs nothing; for that the loops have traced bounds, so derivatives are by forward
  mode only.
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
