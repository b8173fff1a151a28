"""Forward-backward and Viterbi: one recursion in the sum and the max semiring.

The forward pass stays in log space and is rescaled at every frame. The backward pass
hands each state's posterior to its predecessors, in the fractions in which they made up
its forward score. It needs no logarithm, and posteriors sum to one in float32.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import matmul
from jaxsvm.batching import with_derivatives
from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import LOG_ZERO, Graph, arcs, finite, floating, take

ByState = Float[Array, "state *sequence"]


class Transitions(NamedTuple):
  """A value for each weight of a `Graph`, such as its expected count."""

  start: Float[Array, " state"]
  final: Float[Array, " state"]
  bands: Float[Array, "band state"]
  jumps: Float[Array, " jump"]


class Posteriors(NamedTuple):
  """The log-likelihood and its derivatives in the scores and the graph's weights."""

  log_likelihood: Float[Array, ""]
  occupancies: Float[Array, "time state"]
  transitions: Transitions


class Path(NamedTuple):
  """The best path. Its states are -1 on padding, and throughout if there is none."""

  log_likelihood: Float[Array, ""]
  states: Int[Array, " time"]


def prepare(graph: Graph, scores: ArrayLike) -> tuple[Graph, Array]:
  """Checks the shapes, and makes the weights finite and of the scores' dtype."""
  scores = floating(scores)
  if scores.ndim != 2 or scores.shape[1] != graph.log_start.size or not len(scores):
    raise InputError(
      f"expected scores of shape [time >= 1, {graph.log_start.size}] for this graph, "
      f"but got {scores.shape}; use vmap for a batch"
    )
  weights = (finite(jnp.asarray(x, scores.dtype)) for x in graph[:4])
  indices = map(jnp.asarray, graph[4:])
  return Graph._make([*weights, *indices]), scores


def _padded(x: Array, before: int, after: int, fill: float) -> Array:
  """Pads the states. XLA would move the padding into slices, and not vectorise them."""
  padding = [(before, after, 0)] + [(0, 0, 0)] * (x.ndim - 1)
  padded = jax.lax.pad(x, jnp.asarray(fill, x.dtype), padding)
  return jax.lax.optimization_barrier(padded)


def arrivals(graph: Graph, alpha: ByState) -> tuple[list[Array], Array, Array]:
  """The scores arriving along each band and each jump, and the best for each state."""
  reach = len(graph.bands) - 1
  padded = _padded(alpha, reach, 0, LOG_ZERO) if reach > 0 else alpha
  bands = [padded[reach - k :][: len(alpha)] + x for k, x in enumerate(graph.bands)]
  jumps = take(alpha, graph.source) + graph.jumps
  best = functools.reduce(jnp.maximum, bands or [jnp.full_like(alpha, LOG_ZERO)])
  best = jax.lax.stop_gradient(best).at[graph.target].max(jax.lax.stop_gradient(jumps))
  return bands, jumps, best


def _is_chain(graph: Graph) -> bool:
  return len(graph.bands) == 2 and not len(graph.jumps)


def _matrix(graph: Graph) -> Array:
  """A complete graph's log weights. XLA is slow on a transpose taken after `exp`."""
  return graph.jumps.reshape(graph.log_start.size, -1)


def _sum_step(graph: Graph, alpha: ByState) -> tuple[ByState, Any]:
  """Sums over the arcs into each state, and records each arc's fraction of that sum."""
  if not len(graph.bands):
    mass = jnp.exp(alpha)
    total = matmul(jnp.exp(_matrix(graph).T), mass)
    return jnp.log(total), (mass, total)
  bands, jumps, best = arrivals(graph, alpha)
  if _is_chain(graph):  # One exponential gives both fractions.
    lead = bands[1] - bands[0]
    lesser = jnp.exp(jnp.where(lead > 0, -lead, lead))
    total = jnp.where(lead > 0, bands[1], bands[0]) + jnp.log(1 + lesser)
    return total, jnp.where(lead > 0, 1, lesser) / (1 + lesser)
  bands = [jnp.exp(band - best) for band in bands]
  jumps = jnp.exp(jumps - take(best, graph.target))
  total = sum(bands[1:], bands[0]).at[graph.target].add(jumps)
  fractions = [band / total for band in bands], jumps / take(total, graph.target)
  return best + jnp.log(total), fractions


def _max_step(graph: Graph, alpha: ByState) -> tuple[ByState, ByState]:
  if not len(graph.bands):
    return (alpha[:, None] + graph.jumps.reshape(len(alpha), -1)).max(axis=0), alpha
  return arrivals(graph, alpha)[2], alpha


def _hand_back(
  graph: Graph, gamma: ByState, fractions: Any
) -> tuple[ByState, list[ByState], Array]:
  """From a frame's posteriors, those of the frame before and of the arcs between."""
  if not len(graph.bands):
    mass, ratio, matrix = fractions[0], gamma / fractions[1], _matrix(graph)
    before = mass * matmul(jnp.exp(matrix), ratio)
    pairs = jax.lax.collapse(mass[:, None] * ratio[None], 0, 2)
    return before, [], pairs * jnp.exp(graph.jumps)
  if _is_chain(graph):
    moved = _padded(gamma * fractions, 0, 1, 0)
    stayed = gamma - moved[:-1]
    return stayed + moved[1:], [stayed, moved[:-1]], gamma[:0]
  bands = [gamma * fraction for fraction in fractions[0]]
  jumps = take(gamma, graph.target) * fractions[1]
  before = sum((_padded(x, 0, k, 0)[k:] for k, x in enumerate(bands) if k), bands[0])
  return before.at[graph.source].add(jumps), bands, jumps


def _forward(
  step: Callable[[Graph, ByState], tuple[ByState, Any]],
  graph: Graph,
  scores: Float[Array, "time state *sequence"],
  length: Int[Array, "*#sequence"],
) -> tuple[Array, ByState, Any]:
  """Returns the total rescaling, each state's score on ending, and `step`'s records."""

  def advance(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> Any:
    (arrived, alpha), (time, score) = carry, frame
    alpha = jnp.where(time < length, finite(arrived + score), alpha)
    scale = jax.lax.stop_gradient(alpha.max(0))
    arrived, record = step(graph, alpha - scale)
    return (arrived, alpha), (scale, record)

  times, zero = jnp.arange(len(scores)), jnp.zeros_like(scores[0])
  first = graph.log_start + zero, zero
  (_, last), (scales, records) = jax.lax.scan(advance, first, (times, scores))
  total = jnp.where(times < length[..., None], scales.T, 0).sum(-1)
  total = jnp.where((length < 1) | (length > len(times)), LOG_ZERO, total)
  return total, last - scales[-1] + graph.log_final, records


@jax.jit
def _posteriors(graph: Graph, scores: Array, length: Array) -> Posteriors:
  """`forward_backward`, of one sequence or of several along a last axis."""
  scale, ending, fractions = _forward(_sum_step, graph, scores, length)
  log_likelihood = scale + jax.nn.logsumexp(ending, 0)
  fits = ~(log_likelihood < LOG_ZERO / 2)
  final = jnp.where(fits, jax.nn.softmax(ending, 0), 0)

  def retreat(carry: Any, frame: tuple[Array, Any]) -> Any:
    (gamma, counts), (time, fraction) = carry, frame
    gamma, *flow = _hand_back(graph, gamma, fraction)
    gamma = jnp.where(time == length - 1, final, gamma)
    return (gamma, jax.tree.map(jnp.add, counts, flow)), gamma

  zero = jnp.zeros_like(final)
  counts = [[zero] * len(graph.bands), take(zero, graph.source)]
  frames = jnp.arange(len(scores)), fractions
  (start, flow), occupancies = jax.lax.scan(
    retreat, (zero, counts), frames, reverse=True
  )
  bands = jnp.asarray(flow[0], scores.dtype).reshape(len(graph.bands), *zero.shape)
  transitions = Transitions(start, final, bands, jnp.asarray(flow[1]))
  return Posteriors(jnp.where(fits, log_likelihood, -jnp.inf), occupancies, transitions)


_batchable = jax.custom_batching.custom_vmap(_posteriors)


@_batchable.def_vmap
def _longer_axis_last(count: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
  """Puts sequences that share a graph last if they outnumber its states.

  A CPU fills its vectors along the last axis, and finds a maximum along it slowly.
  """
  graph, scores, length = arguments
  if any(jax.tree.leaves(mapped[0])) or not mapped[1] or count < scores.shape[-1]:
    axes = jax.tree.map(lambda x: 0 if x else None, tuple(mapped))
    out = jax.vmap(_posteriors, axes)(*arguments)
  else:
    graph = Graph._make([*(x[..., None] for x in graph[:4]), *graph[4:]])
    # XLA transposes twice as fast on the way through `finite` as in a plain copy.
    out = _posteriors(graph, finite(jnp.moveaxis(scores, 0, -1)), length)
    out = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), out)
  return out, jax.tree.map(lambda _: True, out)


_laid_out = with_derivatives(_batchable, _posteriors)


@jax.jit
def forward_backward(
  graph: Graph, scores: Float[ArrayLike, "time state"], length: Int[ArrayLike, ""]
) -> Posteriors:
  """Sums over all paths through the first `length` frames, in O(time x arcs).

  log p = log sum_paths exp(start + sum_t (scores[t, s_t] + arc(s_t, s_t+1)) + final)

  If no path fits, the log-likelihood is -inf and all else is zero. Padding, NaN
  included, changes nothing. Derivatives of every order are finite.
  """
  return _laid_out(*prepare(graph, scores), jnp.asarray(length))


def batch_posteriors(
  graph: Graph,
  scores: Float[Array, "sequence time state"],
  lengths: Int[Array, " sequence"],
) -> Posteriors:
  """`vmap(forward_backward)` for one graph, but quicker to trace."""
  graph, scores = jax.vmap(prepare, (None, 0), (None, 0))(graph, scores)
  return _longer_axis_last(len(scores), (False, True, True), graph, scores, lengths)[0]


def _traceback(graph: Graph, scores: Array, length: Array) -> tuple[Path, Array]:
  """The best path, and the index in `arcs` by which it leaves each frame."""
  scale, ending, alphas = _forward(_max_step, graph, scores, length)
  score = scale + ending.max()
  fits = ~(score < LOG_ZERO / 2)
  count, size = graph.bands.shape
  source, steps = arcs(graph)[0], jnp.arange(count)

  def best_arc(state: Array, alpha: ByState) -> Array:
    if not count:
      column = take(graph.jumps.reshape(size, size).T, state)
      return (alpha + column).argmax() * size + state
    # A CPU finds an argmax slowly, so of the bands only this state's arcs are offered.
    bands = take(alpha, (state - steps).clip(min=0)) + take(graph.bands.T, state)
    jumps = take(alpha, graph.source) + graph.jumps
    arrives = jnp.concatenate([steps <= state, graph.target == state])
    best = jnp.where(arrives, jnp.concatenate([bands, jumps]), -jnp.inf).argmax()
    return jnp.where(best < count, best * size + state, best + count * (size - 1))

  def retreat(state: Array, frame: tuple[Array, Array]) -> Any:
    time, arc = frame[0], best_arc(state, frame[1])
    state = jnp.where(time >= length - 1, state, source[arc].astype(state.dtype))
    return state, (jnp.where(fits & (time < length), state, -1), arc)

  frames = jnp.arange(len(scores)), alphas
  _, (states, taken) = jax.lax.scan(retreat, ending.argmax(), frames, reverse=True)
  return Path(jnp.where(fits, score, -jnp.inf), states), taken


@jax.custom_jvp
def _best_path(graph: Graph, scores: Array, length: Array) -> Path:
  return _traceback(graph, scores, length)[0]


@_best_path.defjvp
def _along_the_path(primals: Any, tangents: Any) -> tuple[Path, Path]:
  """The best score changes as that of the best path does, with the path held fixed."""
  length, (change, scores, _) = primals[2], tangents
  path, taken = _traceback(*jax.lax.stop_gradient(primals))
  states, times = path.states, jnp.arange(len(scores))
  weights = jnp.concatenate([change.bands.ravel(), change.jumps])
  leaving = jnp.where(times == length - 1, change.log_final[states], weights[taken])
  entering = jnp.where(times == 0, change.log_start[states], 0)
  total = jnp.where(states >= 0, entering + scores[times, states] + leaving, 0).sum()
  no_change: Any = np.zeros(states.shape, jax.dtypes.float0)
  return _best_path(*primals), Path(total, no_change)


@jax.jit
def viterbi(
  graph: Graph, scores: Float[ArrayLike, "time state"], length: Int[ArrayLike, ""]
) -> Path:
  """Finds the best path through the first `length` frames, in O(time x arcs).

  The gradient of its score counts the path's uses of each frame score and each weight.
  Of paths that tie, it is that of the one returned; with no path, it is zero.
  """
  return _best_path(*prepare(graph, scores), jnp.asarray(length))
