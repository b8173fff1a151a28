"""Forward-backward and Viterbi over the arcs of packed lattices.

Every function takes one score per arc, and costs time and memory linear in the arcs.
Scores may be -inf. Those of padding are ignored, whatever they hold. A lattice left
with no path scores -inf, and its posteriors and derivatives are zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.lattice.packing import PackedLattices

# A semiring's addition: (a value per place, values, the place of each) -> new values.
_Add = Callable[[Array, Array, Array], Array]


class ArcPosteriors(NamedTuple):
  """The log of each lattice's summed path weights, and each arc's log posterior."""

  log_total: Float[Array, " lattice"]
  log_posteriors: Float[Array, " arc"]

  @property
  def posteriors(self) -> Float[Array, "*batch arc"]:
    return jnp.exp(self.log_posteriors)


class BestPaths(NamedTuple):
  """Each lattice's best score, and the arcs of one path that has it."""

  score: Float[Array, " lattice"]
  on_path: Bool[Array, " arc"]


@jax.jit
def forward_backward(
  lattices: PackedLattices, scores: Float[Array, " arc"]
) -> ArcPosteriors:
  """Sums over paths: log P(arc) = alpha(source) + score + beta(target) - log total.

  The sums run on score + v(source) - v(target), where v is the best score of reaching
  a node, made whole so that it subtracts exactly. That moves all of a lattice's paths
  alike and keeps alpha near zero, so float32 loses nothing to totals in the thousands.
  Both results are differentiable.
  """
  scores = _without_padding(lattices, scores)
  fixed = jax.lax.stop_gradient(scores)
  best = jnp.round(_finite_or_zero(_forward(lattices, fixed, _add_max)))
  reduced = scores + (best[lattices.source] - best[lattices.target])
  alpha = _forward(lattices, reduced, _add_log)
  remainder = alpha[lattices.end]
  beta = _backward(lattices, reduced, -_finite_or_zero(remainder))
  log_posteriors = alpha[lattices.source] + reduced + beta[lattices.target]
  return ArcPosteriors(
    _with_gradient(lattices, best[lattices.end] + remainder, scores, log_posteriors),
    log_posteriors,
  )


def log_total(
  lattices: PackedLattices, scores: Float[Array, " arc"]
) -> Float[Array, " lattice"]:
  """Returns log sum over paths of exp(score). Its gradient is the arc posteriors."""
  return forward_backward(lattices, scores).log_total


@jax.jit
def viterbi(lattices: PackedLattices, scores: Float[Array, " arc"]) -> BestPaths:
  """Finds each lattice's best path. The gradient of its score is `on_path`.

  Of tied arcs into a node, the first wins.
  """
  scores = _without_padding(lattices, scores)
  # The barrier keeps the compiler from rounding the sum below in another way.
  fixed = jax.lax.optimization_barrier(jax.lax.stop_gradient(scores))
  best = _forward(lattices, fixed, _add_max)
  arriving = best[lattices.source] + fixed
  on_path = _trace_back(
    lattices, (arriving >= best[lattices.target]) & (arriving > -jnp.inf)
  )
  log_gradient = jnp.where(on_path, jnp.zeros_like(fixed), -jnp.inf)
  score = _with_gradient(lattices, best[lattices.end], scores, log_gradient)
  return BestPaths(score, on_path)


def _without_padding(
  lattices: PackedLattices, scores: Float[Array, " arc"]
) -> Float[Array, " arc"]:
  import chex  # It is slow to import, and most decoding never comes here.

  chex.assert_equal_shape([lattices.source, scores])
  return jnp.where(lattices.source == lattices.target, -jnp.inf, scores)


def _finite_or_zero(values: Array) -> Array:
  return jnp.where(values == -jnp.inf, 0, values)


def _add_max(held: Array, values: Array, places: Array) -> Array:
  return held.at[places].max(values)


def _add_log(held: Array, values: Array, places: Array) -> Array:
  peak = jax.lax.stop_gradient(_add_max(held, values, places))
  shift = _finite_or_zero(peak)
  total = jnp.exp(held - shift).at[places].add(jnp.exp(values - shift[places]))
  return peak + jnp.log(jnp.where(peak == -jnp.inf, 1, total))


def _sweep(
  initial: Float[Array, " node"],
  origin: Int[Array, "step width"],
  destination: Int[Array, "step width"],
  places: Int[Array, "step width"],
  scores: Float[Array, "step width"],
  add: _Add,
  reverse: bool = False,
) -> Float[Array, " node"]:
  """The one recursion: value[destination] (+)= value[origin] + score, row by row."""
  columns = jnp.arange(places.shape[1], dtype=places.dtype)

  def advance(value: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
    origin, destination, places, scores = row
    merged = add(value[destination], value[origin] + scores, places)
    # Only the first arc into each node writes; the others point past the array.
    written = jnp.where(places == columns, destination, len(value) + columns)
    return value.at[written].set(merged, mode="drop", unique_indices=True), None

  rows = (origin, destination, places, scores)
  return jax.lax.scan(advance, initial, rows, reverse=reverse)[0]


def _forward(
  lattices: PackedLattices, scores: Float[Array, " arc"], add: _Add
) -> Float[Array, " node"]:
  initial = jnp.full_like(scores, -jnp.inf).at[lattices.start].set(0)
  source, target, places, scores = _in_rows(lattices, lattices.same_target, scores)
  return _sweep(initial, source, target, places, scores, add)


def _backward(
  lattices: PackedLattices,
  scores: Float[Array, " arc"],
  at_ends: Float[Array, " lattice"],
) -> Float[Array, " node"]:
  initial = jnp.full_like(scores, -jnp.inf).at[lattices.end].set(at_ends)
  source, target, places, scores = _in_rows(lattices, lattices.same_source, scores)
  return _sweep(initial, target, source, places, scores, _add_log, reverse=True)


def _in_rows(
  lattices: PackedLattices, places: object, scores: Float[Array, " arc"]
) -> tuple[Array, ...]:
  rows = lattices.rows
  fields = lattices.source[rows], lattices.target[rows], places, scores[rows]
  return tuple(map(jnp.asarray, fields))


def _trace_back(
  lattices: PackedLattices, is_best: Bool[Array, " arc"]
) -> Bool[Array, " arc"]:
  """Follows the first best arc into each node, from every end at once."""
  source = jnp.asarray(lattices.source)
  spare = len(source) - 1
  candidates = jnp.where(is_best, jnp.arange(len(source), dtype=source.dtype), spare)
  entering = jnp.full_like(source, spare).at[lattices.target].min(candidates)

  def retreat(state: tuple[Array, Array]) -> tuple[Array, Array]:
    arcs, on_path = state
    return entering[source[arcs]], on_path.at[arcs].set(True)

  _, on_path = jax.lax.while_loop(
    lambda state: (state[0] != spare).any(),
    retreat,
    (entering[lattices.end], jnp.zeros_like(is_best)),
  )
  return on_path & is_best


@jax.custom_jvp
def _with_gradient(
  lattices: PackedLattices,
  totals: Float[Array, " lattice"],
  scores: Float[Array, " arc"],
  log_gradient: Float[Array, " arc"],
) -> Float[Array, " lattice"]:
  """Returns `totals`, declaring their derivatives so that no scan is differentiated."""
  del lattices, scores, log_gradient
  return totals


@_with_gradient.defjvp
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
  lattices, totals, _, log_gradient = primals
  changes = jnp.exp(log_gradient) * tangents[2]
  return _with_gradient(*primals), jnp.zeros_like(totals).at[lattices.owner].add(
    changes
  )
