"""Minimises a smooth, regularised loss, such as that of conditional ML, by L-BFGS.

Nocedal and Wright, "Numerical Optimization", Algorithm 7.4. The objective is strongly
convex, so any step has positive curvature, and backtracking is all the line search
that it needs. A step costs about one loss, and memory is 20 copies of the weights.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxsvm.errors import InputError

Weights = Float[np.ndarray, "*shape"]
Vector = Float[np.ndarray, " weight"]

MOST_STEPS = 100
# Progress is judged over this many steps, and curvature is learned from this many.
_PATIENCE, _MEMORY = 4, 6
# A step must gain this fraction of what its slope promises, or it is shortened.
_SUFFICIENT_GAIN, _SHORTENING, _MOST_TRIALS = 1e-4, 0.3, 12


class Descent(NamedTuple):
  """The weights, and the objective at the start and after each step."""

  weights: Weights
  objectives: tuple[float, ...]


class _Secant(NamedTuple):
  """A step, the change of the gradient along it, and their inner product."""

  step: Vector
  change: Vector
  curvature: float


def _direction(
  gradient: Vector, secants: Sequence[_Secant], precondition: Callable[[Vector], Vector]
) -> Vector:
  """Multiplies the negated gradient by the estimate of the inverse Hessian."""
  add = linalg.get_blas_funcs("axpy", [gradient])  # y += a x, with no temporary.
  direction, amounts = -gradient, []
  for step, change, curvature in reversed(secants):
    amounts.append(float(step @ direction) / curvature)
    direction = add(change, direction, a=-amounts[-1])
  direction = precondition(direction)
  if not secants:
    return direction / max(float(np.abs(direction).max()), 1)
  _, change, curvature = secants[-1]
  direction *= curvature / float(change @ precondition(change))
  for (step, change, curvature), amount in zip(secants, reversed(amounts)):
    direction = add(step, direction, a=amount - float(change @ direction) / curvature)
  return direction


def minimise(
  loss: Callable[[Weights], tuple[float, Weights]],
  weights: Weights,
  c: float,
  tolerance: float = 1e-2,
  agree: Callable[[Any], Any] = lambda x: x,
  *,
  precondition: Callable[[Vector], Vector] = lambda x: x,
  max_steps: int = MOST_STEPS,
  progress: Callable[[float], Any] = lambda _: None,
) -> Descent:
  """Lowers |w|^2 / 2 + C loss(w) until a few steps gain under `tolerance` of it.

  Args:
    loss: Returns its value, which must be convex, and its gradient.
    weights: The start, whose type the arithmetic keeps.
    c: The weight of the loss.
    tolerance: The fraction of the objective that four steps must gain.
    agree: As in `cutting_plane.solve`.
    precondition: Multiplies flattened weights by a guess at the inverse Hessian.
    max_steps: The limit on steps.
    progress: Is given the objective after each step.
  """

  def objective(point: Vector) -> tuple[float, Vector]:
    value, slope = agree(loss(point.reshape(weights.shape)))
    gradient = point + np.multiply(np.ravel(slope), c, dtype=point.dtype)
    return float(point @ point) / 2 + c * float(value), gradient

  point = np.ravel(weights)
  value, gradient = objective(point)
  if not math.isfinite(value):
    raise InputError("the features or the losses are not finite")
  values, secants = [value], collections.deque[_Secant](maxlen=_MEMORY)
  while len(values) <= max_steps:
    step = _direction(gradient, secants, precondition)
    for _ in range(_MOST_TRIALS):
      value, new_gradient = objective(new_point := point + step)
      if value < values[-1] + _SUFFICIENT_GAIN * float(step @ gradient):
        break
      step *= _SHORTENING
    else:
      break  # What is left to gain is lost in rounding.
    change = new_gradient - gradient
    if (curvature := float(step @ change)) > 0:
      secants.append(_Secant(step, change, curvature))
    point, gradient = new_point, new_gradient
    values.append(value)
    progress(value)
    if len(values) > _PATIENCE and values[-1 - _PATIENCE] - value < tolerance * value:
      break
  return Descent(point.reshape(weights.shape), tuple(values))
