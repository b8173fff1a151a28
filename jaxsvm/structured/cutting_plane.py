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

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jaxsvm.errors import InputError
from jaxsvm.renaming import formerly
from jaxsvm.structured.bundle import Bundle
from jaxsvm.structured.cache import (
  Cache,
  Constraints,
  Outputs,
  Problem,
  Weights,
  empty_cache,
  extend,
)

MOST_SEARCHES = 50
_MOST_PLANES_PER_SEARCH = 500
# Planes are cut from the cache until this fraction of the last search's gap is left.
_CACHED_GAP = 0.2
# The quadratic programme is solved to this fraction of the gap.
_PROGRAMME_GAP = 0.02
# How far from the best weights towards the dual's a plane is cut.
_REACH = 0.1

# Weights, as coefficients of the cached constraints, and their margins on them.
Point = Float[np.ndarray, "2 competitor"]


@formerly(multipliers="shares")
class State(NamedTuple):
  """A warm start for any C, and for other references too.

  Attributes:
    cache: The competing outputs.
    planes: Those with a multiplier, as coefficients of the cached constraints.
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


def init() -> State:
  """Zero weights and no planes."""
  return State(empty_cache(), np.zeros((0, 0)), np.zeros(0), np.zeros(0))


def solve(
  problem: Problem,
  references: Outputs,
  c: float,
  tolerance: float = 1e-2,
  state: State | None = None,
  save: Callable[[State], None] = lambda _: None,
  agree: Callable[[Any], Any] = lambda x: x,
) -> Solution:
  """Alternates searching and cutting until the gap is `tolerance` times the objective.

  A plane costs one product with the Gram matrix of the parts in the cache, which is
  never formed. The dual never falls. `save` is given the state before each search.
  Processes that search together pass an `agree` that gives them all one's values.
  """
  if not (0 < c < math.inf and tolerance > 0):
    raise InputError(f"C and the tolerance must be above 0, not {c} and {tolerance}")
  state, duals = state or init(), list[float]()
  weights = Constraints(problem, state.cache, references).weights(state.best)
  for searches in range(1, MOST_SEARCHES + 1):
    state = _grown(state, extend(state.cache, references, problem.search(weights)))
    constraints = Constraints(problem, state.cache, references)
    bundle = Bundle(constraints, state.planes, state.multipliers)
    best = np.stack([state.best, constraints.margins(state.best[None])[0]])
    primal, dual = agree((_objective(constraints, c, best), bundle.dual(c)))
    if not math.isfinite(primal):
      raise InputError("the features, the kernel or the losses are not finite")
    duals.append(dual)
    gap = primal - max(duals[-1], 0)
    converged = gap <= tolerance * primal
    if converged or searches == MOST_SEARCHES:
      break
    wanted = max(_CACHED_GAP * gap, tolerance * duals[-1] / 2)
    best = _cut(constraints, bundle, best, c, wanted, duals)
    state = State(state.cache, *agree((*bundle.active(), best[0])))
    weights = constraints.weights(state.best)
    save(state)
  return Solution(weights, primal, tuple(duals), searches, converged, state)


def _grown(state: State, cache: Cache) -> State:
  more = (0, len(cache.owner) - len(state.best))
  planes = np.pad(state.planes, ((0, 0), more))
  return State(cache, planes, state.multipliers, np.pad(state.best, more))


def _objective(constraints: Constraints, c: float, point: Point) -> float:
  """Eq. 4 over the cached outputs."""
  return float(point[0] @ point[1] / 2 + c * constraints.slacks(point[1]).mean())


def _line_search(constraints: Constraints, c: float, start: Point, end: Point) -> Point:
  def along(step: float) -> Point:
    return start + step * (end - start)

  def value(step: float) -> float:
    return _objective(constraints, c, along(step))

  inside = optimize.minimize_scalar(value, bounds=(0, 1), options={"xatol": 1e-3}).x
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
