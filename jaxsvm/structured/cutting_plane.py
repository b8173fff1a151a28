"""Trains a structured SVM by one-slack cutting planes, in the dual.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Algorithm 1, minimises |w|^2 / 2 + C x the mean slack of the examples (Eq. 4). Two
things are added to the print, and neither moves the optimum. Between searches, planes
are cut from a cache of earlier outputs (Joachims, Finley and Yu, "Cutting-Plane
Training of Structural SVMs"). And they are cut near the best weights so far, which a
line search keeps, not at the dual's own, which swing widely (Franc and Sonnenburg,
"Optimized Cutting Plane Algorithm for Large-Scale Risk Minimization").
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsvm.aliases import formerly
from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.structured.cache import (
  Cache,
  Constraints,
  Outputs,
  Problem,
  Weights,
  checked,
)

MOST_SEARCHES = 50
_MOST_PLANES_PER_SEARCH = 500
# Planes are cut from the cache until this fraction of the last search's gap is left.
_CACHED_GAP = 0.2
# The quadratic programme is solved to this fraction of the gap.
_PROGRAMME_GAP = 0.02
# How far from the best weights towards the dual's a plane is cut.
_REACH = 0.1
# The slots for planes. One is dropped once it has had no multiplier for so many steps.
CAPACITY, IDLE_STEPS = 96, 20
_MOST_SIMPLEX_STEPS = 5000
_LEAST_CURVATURE = 1e-12

# Weights, as coefficients of the cached constraints, and their margins on them.
Point = Float[np.ndarray, "2 competitor"]


@formerly(multipliers="shares")
class State(NamedTuple):
  """A warm start for any C, and for other references too.

  Attributes:
    cache: The competing outputs.
    planes: The planes with a multiplier, as coefficients of the cached constraints.
    multipliers: Their dual variables over C.
    best: The weights with the lowest objective, likewise as coefficients.
  """

  cache: Cache
  planes: Float[np.ndarray, "plane competitor"]
  multipliers: Float[np.ndarray, " plane"]
  best: Float[np.ndarray, " competitor"]


class Solution(NamedTuple):
  """The weights, their objective over all outputs, and the dual after each plane."""

  weights: Weights
  primal: float
  duals: tuple[float, ...]
  searches: int
  converged: bool
  state: State

  @property
  def gap(self) -> float:
    """The most by which `primal` can be above its minimum."""
    return self.primal - self.duals[-1]


class Bundle:
  """A fixed number of slots for cutting planes, with their Gram matrix (Eqs. 5 and 6).

  A plane is held as coefficients of the cached constraints, with its margins on them
  all. So a new row of the Gram matrix, and the margins of any mixture of planes, need
  no kernel. Slot 0 holds the plane of the references themselves, which is zero; with it
  the dual variables, C times the multipliers here, sum to exactly C.
  """

  @formerly(multipliers="shares")
  def __init__(
    self,
    constraints: Constraints,
    planes: Float[np.ndarray, "plane competitor"],
    multipliers: Float[np.ndarray, " plane"],
  ) -> None:
    """Starts from planes and multipliers that `active` once returned."""
    self._constraints = constraints
    slots = slice(1, 1 + len(planes))
    self._planes, self._margins = np.zeros((2, CAPACITY, planes.shape[1]))
    self._planes[slots], self._margins[slots] = planes, constraints.margins(planes)
    gram = self._planes @ self._margins.T
    self._gram = (gram + gram.T) / 2
    self._losses = self._planes @ constraints.losses
    self._multipliers = np.zeros(CAPACITY)
    self._multipliers[0] = max(1 - multipliers.sum(), 0)
    self._multipliers[slots] = multipliers
    self._idle = np.where(np.arange(CAPACITY) <= len(planes), 0, IDLE_STEPS)

  def active(
    self,
  ) -> tuple[Float[np.ndarray, "plane competitor"], Float[np.ndarray, " plane"]]:
    """The planes in use, without the zero plane, and their multipliers."""
    slots = 1 + np.flatnonzero(self._multipliers[1:])
    return self._planes[slots], self._multipliers[slots]

  def dual(self, c: float) -> float:
    """The objective of Eq. 5, which is a lower bound on that of Eq. 4."""
    duals = c * self._multipliers
    return float(duals @ self._losses - duals @ self._gram @ duals / 2)

  def solve(self, c: float, tolerance: float) -> Point:
    """Raises the dual, and returns its weights (Eq. 9) and their margins."""
    before, start = self.dual(c), self._multipliers
    used = self._idle < IDLE_STEPS
    mixture = solve_simplex(c * self._gram, self._losses, used, start, tolerance / c)
    multipliers = np.asarray(mixture.multipliers, np.float64)
    self._multipliers = multipliers / multipliers.sum()
    if self.dual(c) < before:  # By rounding, in float32.
      self._multipliers = start
    self._idle = np.where(self._multipliers > 0, 0, self._idle + 1)
    self._idle[0] = 0
    duals = c * self._multipliers
    return np.stack([duals @ self._planes, duals @ self._margins])

  def add(self, plane: Float[np.ndarray, " competitor"]) -> None:
    """Takes the slot that has been idle longest, or frees one by a merger."""
    if self._multipliers[1:].all():
      self._merge(*(1 + np.argsort(self._multipliers[1:])[:2]))
    slot = 1 + int(np.where(self._multipliers > 0, -1, self._idle)[1:].argmax())
    self._write(slot, plane, self._constraints.margins(plane[None])[0])

  def _merge(self, freed: int, kept: int) -> None:
    """A mixture of two planes is a plane too, and this one leaves the dual as it is."""
    pair = [freed, kept]
    total = self._multipliers[pair].sum()
    mixture = self._multipliers[pair] / total
    self._write(kept, mixture @ self._planes[pair], mixture @ self._margins[pair])
    self._multipliers[pair] = 0, total

  def _write(self, slot: int, plane: np.ndarray, margins: np.ndarray) -> None:
    self._planes[slot], self._margins[slot] = plane, margins
    self._gram[slot] = self._gram[:, slot] = self._planes @ margins
    self._losses[slot] = plane @ self._constraints.losses
    self._idle[slot] = 0


def init() -> State:
  """Returns the state with zero weights, an empty cache and no planes."""
  cache = Cache(Outputs(np.zeros((0, 1), int), np.zeros(0)), np.zeros(0, int))
  return State(cache, np.zeros((0, 0)), np.zeros(0), np.zeros(0))


def step(
  problem: Problem,
  references: Outputs,
  c: float,
  state: State,
  tolerance: float = 1e-2,
  agree: Callable[[Any], Any] = lambda x: x,
) -> Solution:
  """Searches once with the state's weights, and cuts planes unless they are optimal.

  The result holds the weights that were searched with, their exact objective, and the
  state for the next step. A plane costs one product with the Gram matrix of the parts
  in the cache, which is never formed. The arguments are those of `solve`.
  """
  if not (0 < c < math.inf and tolerance > 0):
    raise InputError(f"C and the tolerance must be above 0, not {c} and {tolerance}")
  references = checked(references, "the references", np.size(references.bias))
  weights = Constraints(problem, state.cache, references).weights(state.best)
  state = _grown(state, state.cache.extended(references, problem.search(weights)))
  constraints = Constraints(problem, state.cache, references)
  bundle = Bundle(constraints, state.planes, state.multipliers)
  best = np.stack([state.best, constraints.margins(state.best[None])[0]])
  primal, dual = agree((_objective(constraints, c, best), bundle.dual(c)))
  if not math.isfinite(primal):
    raise InputError("the features, the kernel or the losses are not finite")
  duals, gap = [dual], primal - max(dual, 0)
  if not (converged := gap <= tolerance * primal):
    wanted = max(_CACHED_GAP * gap, tolerance * dual / 2)
    best = _cut(constraints, bundle, best, c, wanted, duals)
    state = State(state.cache, *agree((*bundle.active(), best[0])))
  return Solution(weights, primal, tuple(duals), 1, converged, state)


def solve(
  problem: Problem,
  references: Outputs,
  c: float,
  tolerance: float = 1e-2,
  state: State | None = None,
  save: Callable[[State], None] = lambda _: None,
  agree: Callable[[Any], Any] = lambda x: x,
  *,
  max_searches: int | None = None,
  progress: Callable[[Solution], Any] = lambda _: None,
) -> Solution:
  """Minimises |w|^2 / 2 + C x the mean slack by repeating `step`, as the dual rises.

  Args:
    problem: Searches for all the examples at once, and multiplies by the Gram matrix.
    references: The right output of each example.
    c: The cost of the mean slack.
    tolerance: The duality gap to stop at, as a fraction of the objective.
    state: A warm start: the state of an earlier solution of this problem, at any C.
    save: Is given each new state.
    agree: For processes that search together, gives them all the values of one.
    max_searches: The limit on steps; 50 by default.
    progress: Is given the solution so far after each step.
  """
  limit = MOST_SEARCHES if max_searches is None else max_searches
  if limit < 1:
    raise InputError(f"max_searches must be at least 1, not {limit}")
  state, duals = state or init(), tuple[float, ...]()
  for searches in range(1, limit + 1):
    solution = step(problem, references, c, state, tolerance, agree)
    state, duals = solution.state, duals + solution.duals
    progress(solution := solution._replace(duals=duals, searches=searches))
    if solution.converged:
      break
    save(state)
  return solution


def _grown(state: State, cache: Cache) -> State:
  more = (0, len(cache.owner) - len(state.best))
  planes = np.pad(state.planes, ((0, 0), more))
  return State(cache, planes, state.multipliers, np.pad(state.best, more))


def _objective(constraints: Constraints, c: float, point: Point) -> float:
  """Returns the objective of Eq. 4 over the cached outputs."""
  return float(point[0] @ point[1] / 2 + c * constraints.slacks(point[1]).mean())


def _line_search(constraints: Constraints, c: float, start: Point, end: Point) -> Point:
  def along(step: float) -> Point:
    return start + step * (end - start)

  def value(step: float) -> float:
    return _objective(constraints, c, along(step))

  inside = scipy.optimize.minimize_scalar(
    value, bounds=(0, 1), options={"xatol": 1e-3}
  ).x
  return along(min((0, 1, inside), key=value))


def _cut(
  constraints: Constraints,
  bundle: Bundle,
  best: Point,
  c: float,
  wanted: float,
  duals: list[float],
) -> Point:
  """Adds planes, and extends `duals`, until the gap over the cache is as wanted."""
  gap = wanted / _CACHED_GAP
  for _ in range(_MOST_PLANES_PER_SEARCH):
    point = bundle.solve(c, _PROGRAMME_GAP * gap)
    duals.append(bundle.dual(c))
    best = _line_search(constraints, c, best, point)
    if (gap := _objective(constraints, c, best) - duals[-1]) <= wanted:
      break
    bundle.add(constraints.most_violated(best[1] + _REACH * (point[1] - best[1])))
  return best


@formerly(multipliers="shares")
class Mixture(NamedTuple):
  """Each plane's multiplier, and a bound on the objective's distance from its peak."""

  multipliers: Float[Array, " plane"]
  gap: Float[Array, ""]
  steps: Int[Array, ""]


@jax.jit
@formerly(multipliers="shares")
def solve_simplex(
  gram: Float[ArrayLike, "plane plane"],
  losses: Float[ArrayLike, " plane"],
  used: Bool[ArrayLike, " plane"],
  multipliers: Float[ArrayLike, " plane"],
  tolerance: Float[ArrayLike, ""],
) -> Mixture:
  """Maximises a.losses - a.gram.a / 2 over a >= 0 with sum 1 (Eq. 5).

  From `multipliers`, each step moves weight between the two planes that gain most, in
  O(planes), so the objective never falls. Planes that are not `used` keep a multiplier
  of zero, which lets one compilation serve a Gram matrix as it grows.
  """
  matrix, start = jnp.asarray(gram), jnp.asarray(multipliers)
  diagonal = jnp.diag(matrix)

  def gap(multipliers: Array, gradient: Array) -> Array:
    return (multipliers * (jnp.where(used, gradient, -jnp.inf).max() - gradient)).sum()

  def unfinished(state: tuple[Array, ...]) -> Array:
    return (gap(*state[:2]) > tolerance) & (state[2] < _MOST_SIMPLEX_STEPS)

  def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
    multipliers, gradient, steps = state
    taker = jnp.where(used, gradient, -jnp.inf).argmax()
    rise = jnp.maximum(gradient[taker] - gradient, 0)
    curvature = diagonal[taker] + diagonal - 2 * matrix[taker]
    curvature = jnp.maximum(curvature, _LEAST_CURVATURE)
    moves = jnp.minimum(rise / curvature, multipliers)
    giver = (moves * (rise - curvature * moves / 2)).argmax()
    move = moves[giver]
    multipliers = multipliers.at[giver].add(-move).at[taker].add(move)
    return multipliers, gradient - move * (matrix[taker] - matrix[giver]), steps + 1

  gradient = jnp.asarray(losses) - matmul(matrix, start)
  first: tuple[Array, ...] = start, gradient, jnp.int32(0)
  solved, gradient, steps = jax.lax.while_loop(unfinished, step, first)
  return Mixture(solved, gap(solved, gradient), steps)
