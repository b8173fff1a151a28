"""Many lattices packed into one padded graph, and forward-backward and Viterbi on it.

Each recursion takes one score per arc, and costs time and memory linear in the arcs.
Scores may be -inf. Those of padding are ignored, whatever they hold. A lattice left
with no path scores -inf, and its posteriors and derivatives are zero.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpy.typing import ArrayLike, DTypeLike

from jaxsvm.errors import InputError
from jaxsvm.lattice.graph import Lattice

# Lattices advance together in groups of about this many arcs, which stay in cache.
_GROUP_ARCS = 1 << 18
_WIDTHS = (8, 64, 512)
# Each level wastes half a row, so a mean level should fill at least this many.
_ROWS_PER_LEVEL = 2
_MIN_STEPS = 64
# A semiring's addition: (a value per place, values, the place of each) -> new values.
_Add = Callable[[Array, Array, Array], Array]


class PackedLattices(NamedTuple):
  """A corpus of lattices, as a pytree to pass to jitted functions.

  Values per arc lie along one `arc` axis: the first lattice's arcs in their own order,
  then the second's, and so on, then padding. `join` and `split` convert.

  The recursions visit arcs in rows. No arc enters the source of an arc in the same or
  an earlier row, so a row is one vector operation in either direction.

  Attributes:
    source: Each arc's source, with nodes numbered through the corpus. Padding loops on
      a spare node that nothing reaches.
    target: Each arc's target.
    owner: Each arc's lattice, so `weights[owner]` spreads weights over arcs. Padding
      has 0.
    start: Each lattice's start node.
    end: Each lattice's end node.
    arc_counts: Each lattice's number of arcs.
    rows: The arcs visited at each step.
    same_source: For each place in a row, the first place with the same source.
    same_target: For each place in a row, the first place with the same target.
  """

  source: Int[Array | np.ndarray, " arc"]
  target: Int[Array | np.ndarray, " arc"]
  owner: Int[Array | np.ndarray, " arc"]
  start: Int[Array | np.ndarray, " lattice"]
  end: Int[Array | np.ndarray, " lattice"]
  arc_counts: Int[Array | np.ndarray, " lattice"]
  rows: Int[Array | np.ndarray, "step width"]
  same_source: Int[Array | np.ndarray, "step width"]
  same_target: Int[Array | np.ndarray, "step width"]

  def join(
    self, values: Sequence[ArrayLike], dtype: DTypeLike | None = None
  ) -> Shaped[np.ndarray, "arc ..."]:
    """Concatenates an array per lattice, with a row per arc, and pads with zeros."""
    arrays = [np.asarray(value, dtype) for value in values]
    if [len(array) for array in arrays] != np.asarray(self.arc_counts).tolist():
      raise InputError("expected an array for each lattice, with a row for each arc")
    spare = len(self.source) - sum(map(len, arrays))
    padding = np.zeros((spare, *arrays[0].shape[1:]), arrays[0].dtype)
    return np.concatenate([*arrays, padding])

  def split(self, values: Shaped[Array | np.ndarray, "arc ..."]) -> list[np.ndarray]:
    """Returns each lattice's part of `values`, on the host."""
    return np.split(np.asarray(values), np.cumsum(np.asarray(self.arc_counts)))[:-1]


def pack(lattices: Sequence[Lattice]) -> PackedLattices:
  """Lays out lattices of any sizes in space proportional to their total arcs.

  Shapes depend only on the number of lattices, one of three widths, and the number of
  steps, which is rounded up to one of two sizes an octave. The result is on the host:
  `jax.device_put` it once if it is used often.
  """
  if not lattices:
    raise InputError("there are no lattices to pack")
  arc_counts = np.array([lattice.num_arcs for lattice in lattices])
  node_counts = np.array([lattice.num_nodes for lattice in lattices])
  start = node_counts.cumsum() - node_counts
  owner = np.arange(len(lattices)).repeat(arc_counts)
  source = np.concatenate([lattice.source for lattice in lattices]) + start[owner]
  target = np.concatenate([lattice.target for lattice in lattices]) + start[owner]
  level = np.concatenate([lattice.level for lattice in lattices])
  group = arc_counts.cumsum() // _GROUP_ARCS
  stage = group[owner] * int(level.max()) + level[source]
  # Nodes share the arc axis's length, which must leave one of each spare.
  rows = _rows(stage, capacity=max(len(source), len(level)) + 1)

  padding = (0, rows.size - len(source))
  source = np.pad(source, padding, constant_values=rows.size - 1)
  target = np.pad(target, padding, constant_values=rows.size - 1)
  fields = (
    source,
    target,
    np.pad(owner, padding),
    start,
    start + node_counts - 1,
    arc_counts,
    rows,
    _first_equal(source[rows]),
    _first_equal(target[rows]),
  )
  return PackedLattices(*(field.astype(np.int32) for field in fields))


def _rows(
  stage: Int[np.ndarray, " arc"], capacity: int
) -> Int[np.ndarray, "step width"]:
  """Deals arcs into rows by rising stage; each stage starts a new row."""
  sizes = np.unique_counts(stage).counts
  wide_enough = np.searchsorted(_WIDTHS, sizes.mean() / _ROWS_PER_LEVEL, side="right")
  width = _WIDTHS[max(int(wide_enough) - 1, 0)]
  gaps = -sizes % width
  needed = max(len(stage) + int(gaps.sum()), capacity)
  steps = _round_up(max(-(-needed // width), _MIN_STEPS))
  rows = np.full(steps * width, steps * width - 1)
  places = np.arange(len(stage)) + (gaps.cumsum() - gaps).repeat(sizes)
  rows[places] = np.argsort(stage, kind="stable")
  return rows.reshape(steps, width)


def _round_up(size: int) -> int:
  power = 1 << (size - 1).bit_length()
  return power * 3 // 4 if size <= power * 3 // 4 else power


def _first_equal(nodes: Int[np.ndarray, "step width"]) -> Int[np.ndarray, "step width"]:
  order = np.argsort(nodes, axis=1, kind="stable")
  is_new = np.diff(np.take_along_axis(nodes, order, 1), axis=1, prepend=-1) != 0
  run_start = np.maximum.accumulate(is_new * np.arange(nodes.shape[1]), axis=1)
  first = np.empty_like(order)
  np.put_along_axis(first, order, np.take_along_axis(order, run_start, 1), 1)
  return first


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
  best = jnp.round(_finite_or_zero(_sweep(lattices, fixed, _add_max)))
  reduced = scores + (best[lattices.source] - best[lattices.target])
  alpha = _sweep(lattices, reduced, _add_log)
  remainder = alpha[lattices.end]
  beta = _sweep(lattices, reduced, _add_log, -_finite_or_zero(remainder))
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
  best = _sweep(lattices, fixed, _add_max)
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
  lattices: PackedLattices,
  scores: Float[Array, " arc"],
  add: _Add,
  at_ends: Float[Array, " lattice"] | None = None,
) -> Float[Array, " node"]:
  """The one recursion: value[destination] (+)= value[origin] + score, row by row.

  It runs forwards from 0 at each start, or backwards if values `at_ends` are given.
  """
  source, target = lattices.source[lattices.rows], lattices.target[lattices.rows]
  empty = jnp.full_like(scores, -jnp.inf)
  if at_ends is None:
    initial = empty.at[lattices.start].set(0)
    arcs = source, target, lattices.same_target
  else:
    initial = empty.at[lattices.end].set(at_ends)
    arcs = target, source, lattices.same_source
  columns = jnp.arange(source.shape[1], dtype=source.dtype)

  def advance(value: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
    origin, destination, places, scores = row
    merged = add(value[destination], value[origin] + scores, places)
    # Only the first arc into each node writes; the others point past the array.
    written = jnp.where(places == columns, destination, len(value) + columns)
    return value.at[written].set(merged, mode="drop", unique_indices=True), None

  rows = tuple(map(jnp.asarray, (*arcs, scores[lattices.rows])))
  return jax.lax.scan(advance, initial, rows, reverse=at_ends is not None)[0]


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
  change = jnp.zeros_like(totals).at[lattices.owner].add(changes)
  return _with_gradient(*primals), change
