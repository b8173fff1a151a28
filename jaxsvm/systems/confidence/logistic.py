"""Logistic regression that stays near given weights unless the data say otherwise."""

import numpy as np
import scipy
from jaxtyping import Float, Shaped


def fit_logistic(
  design: Float[np.ndarray, "row column"],
  labels: Shaped[np.ndarray, " row"],
  counts: Float[np.ndarray, " row"],
  prior: Float[np.ndarray, " column"],
  deviations: Float[np.ndarray, " column"],
) -> Float[np.ndarray, " column"]:
  """The most probable weights under a Gaussian prior, with rows weighed by `counts`."""
  scaled, start = design * deviations, design @ prior

  def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
    odds = start + scaled @ steps
    value = counts @ (np.logaddexp(0, odds) - labels * odds) + steps @ steps / 2
    return value, (counts * (scipy.special.expit(odds) - labels)) @ scaled + steps

  result = scipy.optimize.minimize(loss, np.zeros(len(prior)), jac=True)
  return prior + deviations * result.x
