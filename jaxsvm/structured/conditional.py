"""Minimises the smooth objective of conditional maximum likelihood by L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

Weights = Float[np.ndarray, "*shape"]

_MOST_STEPS = 100
_MOST_HALVINGS = 12
_SUFFICIENT_FALL = 1e-4
# Progress is judged over this many steps.
_PATIENCE = 4
_LBFGS = optax.scale_by_lbfgs()
_start, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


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

  `loss` returns its gradient too. It is a pass over a corpus, which cannot be traced,
  so optax gives the direction and the step is found here by halving. `agree` is as in
  `cutting_plane.solve`.
  """

  def objective(weights: Weights) -> tuple[float, Weights]:
    value, gradient = agree(loss(weights))
    return float(np.vdot(weights, weights)) / 2 + c * value, weights + c * gradient

  (value, gradient), state = objective(weights), _start(weights)
  values = [value]
  for _ in range(_MOST_STEPS):
    direction, state = _direction(gradient, state, weights)
    step = agree(np.asarray(direction))
    for _ in range(_MOST_HALVINGS):
      value, next_gradient = objective(weights - step)
      if value < values[-1] - _SUFFICIENT_FALL * np.vdot(step, gradient):
        break
      step = step / 2
    else:
      break
    weights, gradient = weights - step, next_gradient
    values.append(value)
    if len(values) > _PATIENCE and values[-1 - _PATIENCE] - value < tolerance * value:
      break
  return Descent(weights, tuple(values))
