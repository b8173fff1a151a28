"""Inference in a chain of labels: the log-linear model whose segments are single steps.

Labels y have the score sum_t scores[t, y_t] + transitions[y_t-1, y_t]. One label more
than `scores` has, the last state, is the boundary before and after each sequence.
So sequences of any lengths lie end to end in lanes of one length, with boundary steps
between them, and one compilation serves them all. Each function takes
O(steps x labels^2).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm import hmm
from jaxsvm.hmm.graph import are_moderate

Transitions = Float[ArrayLike, "state state"]
Scores = Float[ArrayLike, "lane time label"]
Real = Bool[ArrayLike, "lane time"]  # False on the boundary steps.

# A sum in logarithms holds a value for each step and transition of this many lanes.
_LANES_AT_ONCE = 16


class Posteriors(NamedTuple):
  """The log of the sum over all labellings, and its derivatives."""

  log_sums: Float[Array, " lane"]
  transitions: Float[Array, "state state"]
  labels: Float[Array, "lane time label"]


def _complete_graph(transitions: Transitions) -> hmm.Graph:
  matrix = jnp.asarray(transitions)
  source, target = jnp.asarray(np.indices(matrix.shape, np.int32).reshape(2, -1))
  return hmm.Graph(
    matrix[-1], matrix[:, -1], matrix[:0], matrix.ravel(), source, target
  )


def _with_boundary(scores: Scores, real: Real) -> Float[Array, "lane time state"]:
  """Lets the real steps take only the labels, and the others only the boundary."""
  real = jnp.asarray(real)[..., None]
  labels = jnp.where(real, scores, -jnp.inf)
  boundary = jnp.where(real, -jnp.inf, 0).astype(labels.dtype)
  return jnp.concatenate([labels, boundary], -1)


def posteriors(transitions: Transitions, scores: Scores, real: Real) -> Posteriors:
  """Sums over the labellings, in the quickest way that is exact for the transitions."""
  method = _by_products if are_moderate(transitions) else _by_logarithms
  return method(transitions, scores, real)


@jax.jit
def _by_logarithms(transitions: Transitions, scores: Scores, real: Real) -> Posteriors:
  states, graph = _with_boundary(scores, real), _complete_graph(transitions)
  # With a band, though it has no arc, the jumps are summed one by one.
  graph = graph._replace(bands=jnp.full((1, states.shape[2]), -jnp.inf))
  each = functools.partial(hmm.forward_backward, graph, length=states.shape[1])
  found = jax.lax.map(each, states, batch_size=min(len(states), _LANES_AT_ONCE))
  start, final, _, jumps = (x.sum(0) for x in found.transitions)
  counts = jumps.reshape(len(start), -1).at[-1].add(start).at[:, -1].add(final)
  return Posteriors(found.log_likelihood, counts, found.occupancies[..., :-1])


@jax.jit
def _by_products(transitions: Transitions, scores: Scores, real: Real) -> Posteriors:
  def log_sums(transitions: Transitions, scores: Scores) -> tuple[Array, Array]:
    states = _with_boundary(scores, real)
    each = jax.vmap(hmm.forward_backward, (None, 0, None))
    values = each(_complete_graph(transitions), states, states.shape[1]).log_likelihood
    return values.sum(), values

  # The gradient counts the transitions of all lanes in one matrix product a step.
  derivatives, values = jax.grad(log_sums, (0, 1), has_aux=True)(transitions, scores)
  return Posteriors(values, *derivatives)


@jax.jit
def best_labels(
  transitions: Transitions, scores: Scores, real: Real
) -> Int[Array, "lane time"]:
  """Returns the labelling with the highest score."""
  states = _with_boundary(scores, real)
  each = jax.vmap(hmm.viterbi, (None, 0, None))
  return each(_complete_graph(transitions), states, states.shape[1]).states
