"""Minimises the smooth objective of conditional maximum likelihood by L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

Weights = Float[np.ndarray, "*shape"]

_MOST_STEPS = 100
# Progress is judged over this many steps.
_PATIENCE = 4


class Descent(NamedTuple):
  """The weights, and the objective at the start and after each step."""

  weights: Weights
  objectives: tuple[float, ...]


def minimise(
  loss: Callable[[Weights], tuple[float, Weights]],
  weights: Weights,
  c: float,
  tolerance: float = 1e-2,
  agree: Callable[[Any], Any] = lambda x: x,
) -> Descent:
  """Lowers |w|^2 / 2 + C loss(w) until a few steps gain under `tolerance` of it.

  `loss` returns its gradient too. `agree` is as in `cutting_plane.solve`.
  """
  values: list[float] = []

  def shaped(flat: Float[np.ndarray, " weight"]) -> Weights:
    return flat.reshape(weights.shape).astype(weights.dtype)

  def objective(flat: Float[np.ndarray, " weight"]) -> tuple[float, np.ndarray]:
    value, gradient = agree(loss(shaped(flat)))
    value = float(flat @ flat / 2 + c * value)
    if not values:
      values.append(value)
    return value, flat + c * np.ravel(gradient)

  def after_step(intermediate_result: optimize.OptimizeResult) -> None:
    values.append(value := float(intermediate_result.fun))
    if len(values) > _PATIENCE and values[-1 - _PATIENCE] - value < tolerance * value:
      raise StopIteration

  solution = optimize.minimize(
    objective,
    np.ravel(weights).astype(float),
    method="L-BFGS-B",
    jac=True,
    callback=after_step,
    options={"maxiter": _MOST_STEPS},
  )
  return Descent(shaped(solution.x), tuple(values))
