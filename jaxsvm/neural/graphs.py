"""The graphs of sequence losses: a bigram of all paths, and those of a transcript."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import Graph, dense_graph, shift
from jaxsvm.hmm.model import log_matrix

# A pair of states that no alignment has gets this share of its row, and this count.
_UNSEEN_SHARE, _UNSEEN_COUNT = 1e-6, 1e-3


class Transcript(NamedTuple):
  """Labels without times. A path spells them once its repeats and then its blanks go.

  Attributes:
    labels: States of the denominator graph, padded with anything.
    length: How many labels are not padding; by default, all.
    blank: The state that may come before, between and after them, as in CTC. Without
      one, no path spells the same label twice in a row.
  """

  labels: Int[ArrayLike, " label"]
  length: Int[ArrayLike, ""] | None = None
  blank: Int[ArrayLike, ""] | None = None


def bigram_graph(
  alignments: Iterable[ArrayLike], states: int, stride: int = 1
) -> Graph:
  """A complete graph of smoothed P(s_t+stride | s_t), counted in NumPy.

  A path may start and end anywhere. With no alignments, all arcs weigh the same.

  Args:
    alignments: For each sequence, its state at each frame, without padding.
    states: How many states there are.
    stride: How many frames of an alignment make one step of the graph.
  """
  if states < 1 or stride < 1:
    raise InputError(f"states and stride must be positive, not {states} and {stride}")
  pairs = np.zeros((states, states))
  for index, path in enumerate(map(np.asarray, alignments)):
    is_path = path.ndim == 1 and path.dtype.kind in "iu"
    if not is_path or ((path < 0) | (path >= states)).any():
      raise InputError(f"alignment {index} is not a row of integers in [0, {states})")
    np.add.at(pairs, (path[:-stride], path[stride:]), 1)
  pairs += _UNSEEN_SHARE * pairs.sum(1, keepdims=True) + _UNSEEN_COUNT
  transitions = np.float32(np.log(pairs / pairs.sum(1, keepdims=True)))
  free = np.zeros(states, np.float32)
  return dense_graph(free, transitions, free)


def label_graph(
  graph: Graph, transcript: Transcript
) -> tuple[Graph, Int[Array, " place"]]:
  """The paths of a graph that spell a transcript, in O(labels + states^2).

  Returns:
    A chain with the graph's weights, and the graph's state at each place of the chain,
    so that `scores[:, states]` are its scores. It has no path if a label is the blank
    or is no state of the graph.
  """
  labels, blank = jnp.asarray(transcript.labels), transcript.blank
  count = jnp.asarray(labels.size if transcript.length is None else transcript.length)
  is_row = labels.ndim == 1 and jnp.issubdtype(labels.dtype, jnp.integer)
  if not is_row or count.ndim or (blank is None and not labels.size):
    raise InputError(
      "expected integer labels of shape [label] and one length, but got "
      f"{labels.dtype} {labels.shape} and {count.shape}; use vmap for a batch"
    )
  states, reach = labels.astype(int), 1
  if blank is not None:
    states = jnp.where(states == blank, -1, states)
    states, reach = jnp.full(2 * len(labels) + 1, blank).at[1::2].set(states), 2
  place, end = jnp.arange(len(states)), reach * (count.astype(int) + 1) - 1
  valid = (states >= 0) & (states < graph.log_start.size) & (count <= len(labels))
  states, matrix = jnp.where(valid, states, 0), log_matrix(graph)

  def band(step: int) -> Array:
    before = shift(states, step, -1)
    exists = valid & (before >= 0) & ((before != states) | (step == 0))
    return jnp.where(exists, matrix[states, before], -jnp.inf)

  start = jnp.where(
    valid & (place < reach), jnp.asarray(graph.log_start)[states], -jnp.inf
  )
  is_last = (end - reach <= place) & (place < end)
  final = jnp.where(is_last, jnp.asarray(graph.log_final)[states], -jnp.inf)
  bands = jnp.stack([band(step) for step in range(reach + 1)])
  return Graph(start, final, bands, start[:0], place[:0], place[:0]), states
