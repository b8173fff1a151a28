"""The dual solver's `init`, `step` and `finish`.

The dual of the soft-margin SVM (Cortes and Vapnik, "Support-Vector Networks"), in the
signed variables beta = label * alpha, is

  maximise labels . beta - beta' K beta / 2
  subject to sum(beta) = 0 and 0 <= alpha <= c.

A step optimises a block of variables, small enough for its part of K to stay in the
processor's cache, then updates every gradient with one product (Joachims, "Making
Large-Scale SVM Learning Practical"). Within a block, sequential minimal optimisation
moves two variables at a time. `gradient` is always the objective's, labels - K beta.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.aliases import formerly
from jaxsvm.svm import matrices
from jaxsvm.svm.matrices import BLOCK

KEPT = 32  # A block's steepest examples stay for the next, against zigzagging.
# A block is left once its violation is this fraction of the whole problem's.
BLOCK_REDUCTION = 0.2
# Steps aim below the tolerance, leaving room for rounding in the running gradients.
AIM = 0.9
MAX_PAIRS = 1024  # Pair updates in one block.
# A GPU stalls at each test of a loop, so an accelerator takes this many between tests.
PAIRS_PER_TRIP = 8
LEAST_CURVATURE = 1e-12  # Stands in where the kernel is flat or indefinite.


class Box(NamedTuple):
  """Bounds on the signed variables. Both are zero for padding."""

  lower: Float[Array, " example"]
  upper: Float[Array, " example"]


class Problem(NamedTuple):
  """A dual problem. Labels are +1, -1, or 0 for padding."""

  matrix: matrices.Matrix
  labels: Float[Array, " example"]
  c: Float[Array, " example"]

  @property
  def box(self) -> Box:
    return Box(
      jnp.where(self.labels < 0, -self.c, 0), jnp.where(self.labels > 0, self.c, 0)
    )


@formerly(gradient="slope")
class State(NamedTuple):
  """A feasible point, and what the next step needs."""

  beta: Float[Array, " example"]
  gradient: Float[Array, " example"]
  recent: Int[Array, " kept"]
  gap: Float[Array, ""]
  steps: Int[Array, ""]
  stalled: Bool[Array, ""]  # Rounding or overflow keeps the point from moving.
  cache: Any  # Whatever the matrix keeps between steps.


class DualSolution(NamedTuple):
  """A trained SVM, whose decision is sum_i alpha_i label_i k(x_i, x) + bias.

  Attributes:
    alpha: The dual variables, between 0 and c; 0 for padding.
    bias: The constant of the decision.
    objective: The dual objective, sum(alpha) - |w|^2 / 2.
    gap: The largest violation of the optimality conditions by a pair of examples, in
      units of the margin.
    converged: Whether `gap`, or else `duality_gap / objective`, is within tolerance.
    steps: The number of blocks optimised.
    duality_gap: The primal objective less the dual. With a positive semi-definite
      kernel, the optimum is at most this far above `objective`.
  """

  alpha: Float[Array, "*problem example"]
  bias: Float[Array, "*problem"]
  objective: Float[Array, "*problem"]
  gap: Float[Array, "*problem"]
  converged: Bool[Array, "*problem"]
  steps: Int[Array, "*problem"]
  duality_gap: Float[Array, "*problem"]


def movable_gradients(
  box: Box, beta: Float[Array, " example"], gradient: Float[Array, " example"]
) -> tuple[Float[Array, " example"], Float[Array, " example"]]:
  """Returns the gain from raising and from lowering each variable; -inf at a bound."""
  return (
    jnp.where(beta < box.upper, gradient, -jnp.inf),
    jnp.where(beta > box.lower, -gradient, -jnp.inf),
  )


def violation(
  box: Box, beta: Float[Array, " example"], gradient: Float[Array, " example"]
) -> Float[Array, ""]:
  """Returns the steepest gain of any feasible pair, which is zero at the optimum."""
  rising, falling = movable_gradients(box, beta, gradient)
  return jnp.maximum(rising.max() + falling.max(), 0)


def _argmax(values: Float[Array, " block"]) -> Int[Array, ""]:
  """Finds the largest by two plain reductions, which vectorise; `argmax` does not."""
  index = jnp.arange(len(values), dtype=jnp.int32)
  return jnp.where(values == values.max(), index, len(values) - 1).min()


class _Progress(NamedTuple):
  beta: Float[Array, " block"]
  gradient: Float[Array, " block"]
  gap: Float[Array, ""]
  pairs: Int[Array, ""]


def _update_pair(
  block: Float[Array, "block block"],
  diagonal: Float[Array, " block"],
  box: Box,
  progress: _Progress,
) -> _Progress:
  """Raises the steepest variable and lowers the partner that gains the most.

  The choice is that of Fan, Chen and Lin, "Working Set Selection Using Second Order
  Information for Training Support Vector Machines".
  """
  beta, gradient, _, pairs = progress

  def at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(
      values, index, keepdims=False, allow_negative_indices=False
    )

  rising, falling = movable_gradients(box, beta, gradient)
  i = _argmax(rising)
  gain = jnp.maximum(at(rising, i) + falling, 0)
  curvature = at(diagonal, i) + diagonal - 2 * at(block, i)
  free_move = gain / jnp.maximum(curvature, LEAST_CURVATURE)
  j = _argmax(gain * free_move)

  room_i, room_j = at(box.upper - beta, i), at(beta - box.lower, j)
  move = jnp.minimum(at(free_move, j), jnp.minimum(room_i, room_j))
  # A variable that reaches its bound lands on it exactly.
  raised = jnp.where(move >= room_i, box.upper, beta + move)
  lowered = jnp.where(move >= room_j, box.lower, beta - move)
  index = jnp.arange(len(beta))
  beta = jnp.where(index == i, raised, jnp.where(index == j, lowered, beta))
  gradient = gradient - move * (at(block, i) - at(block, j))
  return _Progress(beta, gradient, gain.max(), pairs + 1)


@functools.partial(jax.jit, static_argnames="per_trip")
def _update_pairs(
  block: Float[Array, "block block"],
  box: Box,
  beta: Float[Array, " block"],
  gradient: Float[Array, " block"],
  tolerance: Float[Array, ""],
  per_trip: int = 1,
) -> Float[Array, " block"]:
  """Updates pairs until the violation is within `tolerance`; O(block) a pair."""
  update = functools.partial(_update_pair, block, jnp.diagonal(block), box)

  def trip(progress: _Progress) -> _Progress:
    if per_trip == 1:
      return update(progress)
    return jax.lax.fori_loop(0, per_trip, lambda _, x: update(x), progress, unroll=True)

  return jax.lax.while_loop(
    lambda progress: (progress.gap > tolerance) & (progress.pairs < MAX_PAIRS),
    trip,
    _Progress(beta, gradient, violation(box, beta, gradient), jnp.int32(0)),
  ).beta


def _as_one_kernel(*arguments: Any) -> Float[Array, " block"]:
  """Marks the loop as XLA marks the loops that its CPU backend compiles whole.

  Unmarked, this loop is just too large for that, and spends most of its time passing
  from one small kernel to the next.
  """
  beta = _update_pairs(*arguments)
  return set_xla_metadata(beta, xla_cpu_small_call="true", inlineable="false")


@jax.custom_batching.custom_vmap
def solve_block(*arguments: Any) -> Float[Array, " block"]:
  """Runs `_update_pairs` in the way that is quickest on the device."""
  unrolled = functools.partial(_update_pairs, per_trip=PAIRS_PER_TRIP)
  return jax.lax.platform_dependent(*arguments, cpu=_as_one_kernel, default=unrolled)


@solve_block.def_vmap
def _solve_blocks(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
  """A batch of blocks is no longer a small loop, so it goes unmarked."""
  axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
  return jax.vmap(_update_pairs, axes, axis_size=size)(*arguments), True


def _gradient(problem: Problem, cache: Any, beta: Float[Array, " example"]) -> Array:
  return problem.labels - problem.matrix.times(cache, beta)


def _feasible(problem: Problem, alpha: Float[Array, " example"]) -> Array:
  """Clips a warm start to the box, and shrinks the heavier class to match the other."""
  beta = jnp.where(problem.labels != 0, problem.labels * alpha, 0)
  beta = jnp.clip(beta, *problem.box)
  positive, negative = jnp.maximum(beta, 0).sum(), jnp.maximum(-beta, 0).sum()
  own = jnp.where(beta > 0, positive, negative)
  other = jnp.where(beta > 0, negative, positive)
  # An imbalance that is only rounding must not pull variables off their bounds.
  heavier = own > other * (1 + 16 * jnp.finfo(beta.dtype).eps)
  return jnp.where(heavier, beta * other / own, beta)


@jax.jit
def init(problem: Problem, alpha: Float[Array, " example"] | None = None) -> State:
  """Starts from zero, or from a feasible point near `alpha`."""
  cache = problem.matrix.empty_cache()
  if alpha is None:
    beta, gradient = jnp.zeros_like(problem.labels), problem.labels
  else:
    beta = _feasible(problem, alpha)
    gradient = _gradient(problem, cache, beta)
  return State(
    beta,
    gradient,
    recent=jnp.arange(KEPT, dtype=jnp.int32),
    gap=violation(problem.box, beta, gradient),
    steps=jnp.int32(0),
    stalled=jnp.bool_(False),
    cache=cache,
  )


def _choose(box: Box, state: State) -> Int[Array, " block"]:
  """Returns distinct examples: the steepest, each way in turn, then the recent ones."""
  if len(state.beta) <= BLOCK:
    return jnp.arange(len(state.beta), dtype=jnp.int32)
  steepest: list[Array] = []
  for gain in movable_gradients(box, state.beta, state.gradient):
    taken = jnp.concatenate([state.recent, *steepest])
    rank = matrices.finite_rank(gain).at[taken].set(-jnp.inf)
    steepest.append(jax.lax.top_k(rank, (BLOCK - KEPT) // 2)[1])
  return jnp.concatenate([jnp.stack(steepest, axis=1).ravel(), state.recent])


def _priorities(box: Box, state: State) -> Float[Array, " example"]:
  """Rates how soon each example will be chosen: how near it is to the steepest."""
  rising, falling = movable_gradients(box, state.beta, state.gradient)
  return jnp.maximum(rising - rising.max(), falling - falling.max())


def step(problem: Problem, state: State, tolerance: Float[Array, ""]) -> State:
  """Optimises one block. The cost is that of reading its rows of K."""
  box = problem.box
  chosen = _choose(box, state)
  cache: Any = problem.matrix.fetch(state.cache, chosen, _priorities(box, state))
  before = state.beta[chosen]
  after = solve_block(
    problem.matrix.block(cache, chosen),
    Box(box.lower[chosen], box.upper[chosen]),
    before,
    state.gradient[chosen],
    jnp.maximum(BLOCK_REDUCTION * state.gap, tolerance / 2),
  )
  gradient = state.gradient - problem.matrix.combine(cache, chosen, after - before)
  moved = jnp.any(after != before) & jnp.all(jnp.isfinite(gradient))
  beta = state.beta.at[chosen].set(jnp.where(moved, after, before))
  gradient = jnp.where(moved, gradient, state.gradient)
  return State(
    beta,
    gradient,
    recent=chosen[:KEPT] if len(beta) > BLOCK else state.recent,
    gap=violation(box, beta, gradient),
    steps=state.steps + 1,
    stalled=~moved,
    cache=cache,
  )


@functools.partial(jax.jit, donate_argnames="state")
def advance(
  problem: Problem, state: State, tolerance: Float[Array, ""], limit: Int[Array, ""]
) -> State:
  """Steps until the optimum, a stall, or `limit` steps in all. Consumes `state`."""
  return jax.lax.while_loop(
    lambda state: (
      (state.gap > AIM * tolerance) & ~state.stalled & (state.steps < limit)
    ),
    lambda state: step(problem, state, tolerance),
    state,
  )


def bias_at(box: Box, beta: Array, gradient: Array) -> Float[Array, ""]:
  """Averages over examples on the margin; with none, takes the middle of the range."""
  free = (beta > box.lower) & (beta < box.upper)
  rising, falling = movable_gradients(box, beta, gradient)
  ends = jnp.stack([rising.max(), -falling.max()])
  usable = jnp.isfinite(ends)

  def mean(values: Array, mask: Array) -> Array:
    return jnp.where(mask, values, 0).sum() / jnp.maximum(mask.sum(), 1)

  return jnp.where(free.any(), mean(gradient, free), mean(ends, usable))


@jax.jit
def finish(problem: Problem, state: State, tolerance: Float[Array, ""]) -> DualSolution:
  """Reports on a point from fresh gradients, so that rounding cannot flatter it."""
  box, beta = problem.box, state.beta
  gradient = _gradient(problem, state.cache, beta)
  bias = bias_at(box, beta, gradient)
  objective = jnp.sum(beta * (problem.labels + gradient)) / 2
  excess = gradient - bias
  duality_gap = jnp.sum(excess * (jnp.where(excess > 0, box.upper, box.lower) - beta))
  gap = violation(box, beta, gradient)
  converged = (gap <= tolerance) | (duality_gap < tolerance * objective)
  return DualSolution(
    jnp.abs(beta), bias, objective, gap, converged, state.steps, duality_gap
  )
