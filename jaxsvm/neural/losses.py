"""Lattice-free sequence losses, on any graph and any frame scores.

A path s has the score S(s) of `hmm.forward_backward`. The `reference` marks the states
that are right at each frame, and a path's loss L(s) counts its frames in other states.
The numerator holds the paths with L = 0, and the denominator all paths. A reference of
one state a frame is a fixed alignment; `near_alignment` lets its boundaries move.

The reference may instead be a `Transcript`, which has no times. The numerator then
holds the paths that spell it, and L(s) counts the frames where s leaves their best.

Every loss costs O(time x arcs) and is at least zero. It is infinite, with a zero
gradient, if no path fits, or if it has a numerator that is empty. A row of length 0 is
padding, and its loss is zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import Graph, floating
from jaxsvm.hmm.recursion import forward_backward, prepare, viterbi
from jaxsvm.neural.graphs import Transcript, label_graph

Scores = Float[ArrayLike, "time state"]
Reference = Bool[ArrayLike, "time state"] | Transcript
Length = Int[ArrayLike, ""]
Loss = Float[Array, ""]


def near_alignment(
  alignment: Int[ArrayLike, " time"], states: int, tolerance: int = 0
) -> Bool[Array, "time state"]:
  """The states that an alignment visits within `tolerance` frames of each frame.

  Where the alignment is negative, nothing is known and every state is right.
  """
  alignment = jnp.asarray(alignment)
  if alignment.ndim != 1:
    raise InputError(
      f"expected an alignment of shape [time], but got {alignment.shape}; use vmap for "
      "a batch"
    )
  padded, every = jnp.pad(alignment, tolerance, constant_values=-1), jnp.arange(states)
  shifted = (padded[k : k + len(alignment), None] for k in range(2 * tolerance + 1))
  unknown = alignment[:, None] < 0
  return functools.reduce(jnp.logical_or, (x == every for x in shifted), unknown)


@jax.custom_jvp
def _log_sum(graph: Graph, scores: Array, length: Array) -> Array:
  return forward_backward(graph, scores, length).log_likelihood


@functools.partial(_log_sum.defjvp, symbolic_zeros=True)
def _by_posteriors(primals: Any, tangents: Any) -> tuple[Array, Array]:
  """The posteriors are the gradient, so the recursion is not differentiated."""
  (graph, scores, _), found = tangents, forward_backward(*primals)
  counts = found.transitions
  pairs = (
    (found.occupancies, scores),
    (counts.start, graph.log_start),
    (counts.final, graph.log_final),
    (counts.bands, graph.bands),
    (counts.jumps, graph.jumps),
  )
  changes = ((x * y).sum() for x, y in pairs if not isinstance(y, SymbolicZero))
  return found.log_likelihood, sum(changes, jnp.zeros_like(found.log_likelihood))


def _best(graph: Graph, scores: Array, length: Array) -> Array:
  return viterbi(graph, scores, length).log_likelihood


def _right_states(
  graph: Graph, scores: Scores, reference: Reference, length: Length
) -> Bool[Array, "time state"]:
  """Checks a reference. Of a transcript, its best path is right, if there is one."""
  scores = prepare(graph, scores)[1]
  if isinstance(reference, Transcript):
    spelling, columns = label_graph(graph, reference)
    path = viterbi(
      *jax.lax.stop_gradient((spelling, scores[:, columns])), length
    ).states
    states = jnp.where(path < 0, -1, columns[path])
    return states[:, None] == jnp.arange(scores.shape[1])
  right = jnp.asarray(reference, bool)
  if right.shape != scores.shape:
    raise InputError(
      f"expected a reference of the scores' shape, {scores.shape}, but got "
      f"{right.shape}; give labels as near_alignment(labels, states) or a Transcript"
    )
  return right


def _unless(impossible: Bool[Array, ""], loss: Loss, length: Length) -> Loss:
  return jnp.where(length == 0, 0, jnp.where(impossible, jnp.inf, loss))


def _contrast(
  total: Any,
  graph: Graph,
  scores: Scores,
  reference: Reference,
  length: Length,
  cost: Any,
) -> Loss:
  """`total` over all paths with `cost` added at wrong frames, less that over right."""
  scores, right = floating(scores), _right_states(graph, scores, reference, length)
  boosted = jnp.where(right, scores, scores + cost)
  if isinstance(reference, Transcript):
    spelling, columns = label_graph(graph, reference)
    denominator = total(graph, boosted, length)
    numerator = total(spelling, scores[:, columns], length)
  else:
    both = jnp.stack([boosted, jnp.where(right, scores, -jnp.inf)])
    denominator, numerator = jax.vmap(total, (None, 0, None))(graph, both, length)
  return _unless(numerator == -jnp.inf, denominator - numerator, length)


def hinge(
  graph: Graph,
  scores: Scores,
  reference: Reference,
  length: Length,
  margin: float = 1.0,
) -> Loss:
  """The structured hinge, max_s [S(s) + margin L(s)] - max_{s: L(s) = 0} S(s).

  It is at least `margin` times the loss of the best path. See Zhang, Liu, Yao and Gong,
  "Deep Neural Support Vector Machines for Speech Recognition".

  Args:
    graph: The denominator graph.
    scores: The log score of each frame in each state.
    reference: Which states are right at each frame, or a `Transcript`.
    length: How many frames are not padding.
    margin: By how much a path must lose for each of its wrong frames.
  """
  return _contrast(_best, graph, scores, reference, length, margin)


def softmax_margin(
  graph: Graph,
  scores: Scores,
  reference: Reference,
  length: Length,
  margin: float = 1.0,
) -> Loss:
  """log sum_s exp(S(s) + margin L(s)) - log sum_{s: L(s) = 0} exp S(s).

  This is the hinge with sums for its maxima, and also boosted MMI.

  Args:
    graph: The denominator graph.
    scores: The log score of each frame in each state.
    reference: Which states are right at each frame, or a `Transcript`.
    length: How many frames are not padding.
    margin: What each wrong frame adds to a competitor's score.
  """
  return _contrast(_log_sum, graph, scores, reference, length, margin)


def mmi(graph: Graph, scores: Scores, reference: Reference, length: Length) -> Loss:
  """Maximum mutual information, -log P(L = 0), where P(s) is proportional to exp S(s).

  For a `Transcript` with a blank, on a graph whose arcs all weigh the same, this is the
  CTC loss of Graves, Fernandez, Gomez and Schmidhuber.

  Args:
    graph: The denominator graph.
    scores: The log score of each frame in each state.
    reference: Which states are right at each frame, or a `Transcript`.
    length: How many frames are not padding.
  """
  return softmax_margin(graph, scores, reference, length, 0.0)


def expected_errors(
  graph: Graph, scores: Scores, reference: Reference, length: Length
) -> Loss:
  """sum_s P(s) L(s): the length less the expected frame accuracy, as in sMBR.

  Args:
    graph: The denominator graph.
    scores: The log score of each frame in each state.
    reference: Which states are right at each frame, or a `Transcript`.
    length: How many frames are not padding.
  """
  right = _right_states(graph, scores, reference, length)
  found = forward_backward(graph, scores, length)
  errors = jnp.where(right, 0, found.occupancies).sum()
  unspelt = isinstance(reference, Transcript) & ~right.any()
  return _unless(unspelt | (found.log_likelihood == -jnp.inf), errors, length)
