"""A set of HMMs that share parameters, and the sentence models made from it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm import aliases
from jaxsvm.arrays import AnyArray
from jaxsvm.hmm.gaussians import Gaussians, Moments, probabilities, update_gaussians
from jaxsvm.hmm.graph import Graph
from jaxsvm.hmm.model import Hmm, Statistics

__getattr__ = aliases.old_attributes(__name__)


class HmmSet(NamedTuple):
  """The trainable parameters of a recogniser: mixtures (pdfs) and transition matrices.

  A matrix is indexed [from, to]. Its last row is the entry and its last column the
  exit, so the corner is the probability of skipping the model (HTK's tee).
  """

  gaussians: Gaussians
  log_transitions: Float[AnyArray, "matrix slot slot"]


class TiedGraph(NamedTuple):
  """A `Graph` whose weights are sums of entries of `HmmSet.log_transitions`.

  Each weight lists its factors as one plus their flat index, then zeros. A weight with
  no factor is no arc, so the graph can be padded with zeros along every axis. State s
  emits from the mixture `pdfs[column[s]]`.
  """

  pdfs: Int[AnyArray, " column"]
  column: Int[AnyArray, " state"]
  start: Int[AnyArray, "state factor"]
  final: Int[AnyArray, "state factor"]
  bands: Int[AnyArray, "band state factor"]
  jumps: Int[AnyArray, "jump factor"]
  source: Int[AnyArray, " jump"]
  target: Int[AnyArray, " jump"]


class Totals(NamedTuple):
  """Statistics in the shape of an `HmmSet`."""

  moments: Moments
  transitions: Float[Array, "matrix slot slot"]


def select(gaussians: Gaussians, pdfs: Int[AnyArray, " column"]) -> Gaussians:
  """The mixtures of the given pdfs."""
  return jax.tree.map(lambda x: jnp.asarray(x)[pdfs], gaussians)


def weight(
  log_transitions: Float[AnyArray, "matrix slot slot"],
  factors: Int[AnyArray, "*arc factor"],
) -> Float[AnyArray, "*arc"]:
  """The log weights that factors stand for, in JAX or NumPy as the transitions are."""
  xp = log_transitions.__array_namespace__()
  table = xp.pad(log_transitions.ravel(), (1, 0))
  return xp.where(factors[..., 0] > 0, table[factors].sum(-1), -xp.inf)


def graph_of(
  log_transitions: Float[AnyArray, "matrix slot slot"], tied_graph: TiedGraph
) -> Graph:
  """The tied graph with its weights filled in."""
  factors = tied_graph.start, tied_graph.final, tied_graph.bands, tied_graph.jumps
  start, final, bands, jumps = (weight(log_transitions, x) for x in factors)
  return Graph(start, final, bands, jumps, tied_graph.source, tied_graph.target)


def sentence_model(hmms: HmmSet, tied_graph: TiedGraph) -> Hmm:
  """The sentence model. Its state s emits from its mixture `tied_graph.column[s]`."""
  graph = graph_of(jnp.asarray(hmms.log_transitions), tied_graph)
  return Hmm(select(hmms.gaussians, tied_graph.pdfs), graph)


def pool(
  hmms: HmmSet, pdfs: Int[AnyArray, "*batch column"], moments: Moments
) -> Moments:
  """Adds the moments of selected mixtures into those of the whole set."""
  size = len(hmms.gaussians.means)
  return jax.tree.map(
    lambda x: jnp.zeros((size, *x.shape[pdfs.ndim :]), x.dtype).at[pdfs].add(x), moments
  )


def collect(hmms: HmmSet, tied_graph: TiedGraph, statistics: Statistics) -> Totals:
  """Adds the statistics of a sentence model, or a batch of them, into the set's."""
  table = jnp.zeros(hmms.log_transitions.size + 1, statistics.log_likelihood.dtype)
  factors = tied_graph.start, tied_graph.final, tied_graph.bands, tied_graph.jumps
  for index, counts in zip(factors, statistics.transitions):
    table = table.at[index].add(jnp.broadcast_to(counts[..., None], index.shape))
  transitions = table[1:].reshape(hmms.log_transitions.shape)
  return Totals(pool(hmms, tied_graph.pdfs, statistics.moments), transitions)


@functools.partial(jax.jit, static_argnames="frozen")
def update(
  hmms: HmmSet,
  totals: Totals,
  variance_floor: Float[ArrayLike, "*#dim"],
  frozen: tuple[str, ...] = (),
) -> HmmSet:
  """The M-step of Baum-Welch for a whole set; see `update_gaussians`."""
  transitions = probabilities(hmms.log_transitions, totals.transitions)
  return HmmSet(
    update_gaussians(hmms.gaussians, totals.moments, variance_floor, frozen),
    hmms.log_transitions if "transitions" in frozen else transitions,
  )
