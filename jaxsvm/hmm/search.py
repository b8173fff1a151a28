"""Viterbi search of a word network by token passing.

Inside words the network is a `Graph`. Between words, scores pass through stages of
non-emitting nodes, so that a back-off bigram costs its listed pairs and not the square
of the vocabulary. Nothing is pruned: the search is exact and its shapes are fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsvm.arrays import AnyArray
from jaxsvm.hmm.graph import LOG_ZERO, Graph, finite, shift, take
from jaxsvm.hmm.recursion import arrivals


class Arcs(NamedTuple):
  """Weighted arcs between states or nodes."""

  source: Int[AnyArray, " arc"]
  target: Int[AnyArray, " arc"]
  weight: Float[AnyArray, " arc"]


class Network(NamedTuple):
  """Words joined by a grammar.

  Attributes:
    graph: The arcs inside words. Its start and final weights are not read.
    pdfs: The column of the emission scores that each state reads.
    entries: Arcs from nodes to the first states of words.
    exits: Arcs from the last states of words to nodes.
    stages: Arcs between nodes, crossed in order between one frame and the next.
    start: The score of each node before the first frame.
    final: The score of each node after the last.
  """

  graph: Graph
  pdfs: Int[AnyArray, " state"]
  entries: Arcs
  exits: Arcs
  stages: tuple[Arcs, ...]
  start: Float[AnyArray, " node"]
  final: Float[AnyArray, " node"]


class Trellis(NamedTuple):
  """The best scores at word boundaries, less the running sum of `scales`.

  Attributes:
    entries: The score just before frame t and before each entry's own weight.
    exits: The score just after frame t and after each exit's own weight.
    tokens: Where each exit's word began: frame x number of entries + entry.
    scales: The amount taken off all scores at each frame.
  """

  entries: Float[AnyArray, "time entry"]
  exits: Float[AnyArray, "time exit"]
  tokens: Int[AnyArray, "time exit"]
  scales: Float[AnyArray, " time"]


def reverse(network: Network) -> Network:
  """The network with every arc turned round, to be run on reversed frames."""
  graph, last = network.graph, len(network.pdfs) - 1
  bands = jnp.stack([shift(x[::-1], k, LOG_ZERO) for k, x in enumerate(graph.bands)])
  entries, exits = network.entries, network.exits
  return Network(
    graph._replace(bands=bands, source=last - graph.target, target=last - graph.source),
    network.pdfs[::-1],
    Arcs(exits.target, last - exits.source, exits.weight),
    Arcs(last - entries.target, entries.source, entries.weight),
    tuple(Arcs(x.target, x.source, x.weight) for x in network.stages[::-1]),
    network.final,
    network.start,
  )


def _cross(arcs: Arcs, origin: Array, nodes: Array) -> Array:
  return nodes.at[arcs.target].max(take(origin, arcs.source) + arcs.weight)


def _move_tokens(
  network: Network, alpha: Array, tokens: Array, entering: Array, time: Array
) -> tuple[Array, Array]:
  """Gives each state its best arriving score and the token that came with it."""
  graph, count = network.graph, len(entering)
  bands, jumps, best = arrivals(graph, alpha)
  best = best.at[network.entries.target].max(entering)
  moved = tokens
  for k, band in enumerate(bands[1:], 1):
    moved = jnp.where(band > bands[0], shift(tokens, k, 0), moved)
    bands[0] = jnp.maximum(bands[0], band)
  target = jnp.concatenate([graph.target, network.entries.target])
  fresh = time * count + jnp.arange(count, dtype=tokens.dtype)
  offered = jnp.concatenate([take(tokens, graph.source), fresh])
  wins = jnp.concatenate([jumps, entering]) >= take(best, target)
  return best, moved.at[jnp.where(wins, target, len(best))].set(offered, mode="drop")


@jax.jit
def search(network: Network, scores: Float[Array, "time pdf"]) -> Trellis:
  """Records the best path to every word boundary, in O(time x arcs).

  A row depends on no later frame, so padding goes at the end and is ignored there.
  """
  network = jax.tree.map(
    lambda x: finite(x.astype(scores.dtype)) if x.dtype.kind == "f" else x, network
  )

  def advance(carry: tuple[Array, Array, Array], frame: tuple[Array, Array]) -> Any:
    (alpha, tokens, nodes), (time, score) = carry, frame
    for stage in network.stages:
      nodes = _cross(stage, nodes, nodes)
    entries = take(nodes, network.entries.source)
    entering = entries + network.entries.weight
    alpha, tokens = _move_tokens(network, alpha, tokens, entering, time)
    alpha = finite(alpha + take(score, network.pdfs))
    scale = alpha.max()
    alpha = alpha - scale
    exits = take(alpha, network.exits.source) + network.exits.weight
    nodes = jnp.full_like(nodes, LOG_ZERO).at[network.exits.target].max(exits)
    record = Trellis(entries, exits, take(tokens, network.exits.source), scale)
    return (alpha, tokens, nodes), record

  empty = jnp.full(len(network.pdfs), LOG_ZERO, scores.dtype)
  first = empty, jnp.zeros(len(empty), jnp.int32), network.start
  times = jnp.arange(len(scores), dtype=jnp.int32)
  return jax.lax.scan(advance, first, (times, scores))[1]
