"""Learns a kernel's widths and an SVM's cost by the gradient of a held-out loss.

The label depends on two of ten dimensions. `jax.grad` goes through the solver, and so
finds a width for each dimension, which no grid could. To learn another kernel, such as
one on a network's outputs, edit `decisions` and the starting `params`.

  python -m experiments.examples.learned_kernel
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags

from jaxsvm import svm

DIMENSIONS = 10
Data = tuple[np.ndarray, np.ndarray]
Params = dict[str, Any]


def sample(count: int, seed: int) -> Data:
  x = np.random.default_rng(seed).normal(size=(count, DIMENSIONS))
  return x, np.sign(np.sin(2 * x[:, 0]) * x[:, 1])


def decisions(params: Params, train: Data, new: np.ndarray) -> jax.Array:
  """Trains an SVM, and returns its outputs for new examples."""

  def kernel(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum(jnp.exp(params["log_gamma"]) * (x - y) ** 2))

  x, labels = train
  solution = svm.solve_dual(svm.gram(kernel, x), labels, jnp.exp(params["log_c"]))
  return svm.gram(kernel, new, x) @ (solution.alpha * labels) + solution.bias


def loss(params: Params, train: Data, dev: Data) -> jax.Array:
  return jax.nn.softplus(-dev[1] * decisions(params, train, dev[0])).mean()


def run(quick: bool = False) -> tuple[dict[str, float], np.ndarray]:
  """Returns the test errors before and after, in percent, and the learned gammas."""
  count, steps = (100, 30) if quick else (400, 60)
  train, dev, test = sample(count, 0), sample(count, 1), sample(5 * count, 2)
  optimizer = optax.adam(0.1)

  def shared(log_gamma: Any, log_c: Any) -> Params:
    return {"log_gamma": jnp.full(DIMENSIONS, log_gamma), "log_c": log_c}

  @jax.jit
  def step(params: Params, state: Any) -> tuple[Params, Any]:
    updates, state = optimizer.update(jax.grad(loss)(params, train, dev), state)
    return optax.apply_updates(params, updates), state

  @jax.jit
  def error(params: Params) -> jax.Array:
    return 100 * jnp.mean(jnp.sign(decisions(params, train, test[0])) != test[1])

  # The start is the best of a grid with one gamma for all dimensions, solved at once.
  gammas, costs = np.meshgrid([0.01, 0.03, 0.1, 0.3, 1], [0.3, 1, 10, 100])
  grid = jax.vmap(shared)(np.log(gammas.ravel()), np.log(costs.ravel()))
  best = jax.jit(jax.vmap(lambda x: loss(x, train, dev)))(grid).argmin()
  params = start = jax.tree.map(lambda x: x[best], grid)
  state = optimizer.init(params)
  for _ in range(steps):
    params, state = step(params, state)
  errors = {"Grid search": float(error(start)), "Gradient": float(error(params))}
  return errors, np.exp(params["log_gamma"])


def main(_: list[str]) -> None:
  errors, gammas = run(flags.FLAGS.quick)
  for name, error in errors.items():
    print(f"{name:11} {error:5.1f}% test error")
  print("Gamma of each dimension:", *(f"{x:.3f}" for x in gammas))


if __name__ == "__main__":
  flags.DEFINE_bool("quick", False, "Use little data.")
  app.run(main)
