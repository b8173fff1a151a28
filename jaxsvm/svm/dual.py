"""Training SVMs from Gram matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from jaxsvm.errors import InputError
from jaxsvm.svm import checks, driver, matrices, placement
from jaxsvm.svm.decomposition import DualSolution, Problem


def prepare(gram: Any, labels: Any, c: Any, alpha: Any) -> tuple[Problem, Any]:
  """Checks and converts the arguments of `solve_dual` to a problem and a warm start."""
  gram = checks.floats("gram", gram)
  labels = checks.labels(labels, gram.dtype)
  checks.gram(gram, labels)
  matrix = matrices.Stored(placement.gram(gram, labels))
  return Problem(matrix, labels, checks.costs(c, labels)), checks.start(alpha, labels)


def solve_dual(
  gram: Real[ArrayLike, "example example"],
  labels: Real[ArrayLike, " example"],
  c: Real[ArrayLike, "*#example"],
  *,
  tolerance: float = driver.TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, "*#example"] | None = None,
) -> DualSolution:
  """Trains a soft-margin SVM with a bias from its Gram matrix.

  Maximises sum(alpha) - sum_ij alpha_i alpha_j y_i y_j K_ij / 2 subject to
  0 <= alpha <= c and alpha . y = 0 (Cortes and Vapnik, "Support-Vector Networks"). A
  step reads 128 rows of K. If K is indefinite, the result is a stationary point.

  Works under jit and vmap, where only shapes are checked. The gradient of `objective`
  in `gram` is that of the optimum; other gradients treat alpha as a constant.

  Args:
    gram: The symmetric matrix K.
    labels: y, each +1 or -1. 0 marks padding, whose rows and columns are ignored.
    c: The cost of a margin error, for all examples or for each.
    tolerance: The `gap` at which to stop.
    max_steps: The cap on steps; by default 1,000 plus the number of examples.
    alpha: A warm start, which need not be feasible.

  Raises:
    InputError: A shape or value is not as described, or a class has no example.
  """
  problem, alpha = prepare(gram, labels, c, alpha)
  return driver.run(problem, tolerance, max_steps, alpha)


def _per_problem(name: str, values: Any, labels: Any) -> Any:
  """Broadcasts a scalar, or a value a problem, to a value an example."""
  values = checks.floats(name, values, labels.dtype)
  if values.shape == labels.shape[:1]:
    values = values[:, None]
  if values.shape not in ((), (len(labels), 1), labels.shape):
    raise InputError(
      f"{name}: expected a scalar, shape {labels.shape[:1]} or shape {labels.shape}, "
      f"got shape {values.shape}"
    )
  return (jnp if checks.is_traced(values) else np).broadcast_to(values, labels.shape)


def solve_duals(
  grams: Real[ArrayLike, "problem example example"],
  labels: Real[ArrayLike, "problem example"],
  c: Real[ArrayLike, "..."],
  *,
  tolerance: float = driver.TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, "problem example"] | None = None,
) -> DualSolution:
  """Solves many problems, padded to one size with label 0, as `solve_dual` does.

  `c` is a scalar, or has shape [problem] or [problem, example]. Every field of the
  result gains a leading problem axis. Under jit the problems step together; called
  eagerly they share one compilation, and each takes only the steps that it needs.
  """
  matrix = checks.floats("grams", grams)
  signs = checks.floats("labels", labels, matrix.dtype)
  if signs.ndim != 2 or not signs.size or matrix.shape[:-1] != signs.shape:
    raise InputError(
      "grams and labels: expected shapes [problem, example, example] and "
      f"[problem, example], got {matrix.shape} and {signs.shape}"
    )
  starts = None if alpha is None else _per_problem("alpha", alpha, signs)
  batch = (matrix, signs, _per_problem("c", c, signs), starts)
  if checks.is_traced(batch, tolerance, max_steps) or checks.is_staging():

    def solve_one(arrays: tuple[Any, ...]) -> DualSolution:
      problem, start = prepare(*arrays)
      return driver.run(problem, tolerance, max_steps, start)

    return jax.vmap(solve_one)(batch)
  columns = [[None] * len(signs) if a is None else np.asarray(a) for a in batch]
  solved = driver.run_many(prepare, zip(*columns), tolerance, max_steps)
  return driver.stack(solution for _, solution in solved)
