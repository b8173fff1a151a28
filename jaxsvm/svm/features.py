"""Training SVMs from feature vectors, without their full Gram matrix."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.svm import checks, driver, kernels, matrices, placement
from jaxsvm.svm.decomposition import DualSolution, Problem

CACHE_BYTES = 2**30
SIZE_STEP = 1024  # Linear problems are padded to a multiple of this.


def _matrix(
  kernel: kernels.Kernel, x: Any, labels: Any, cache_bytes: int
) -> matrices.Matrix:
  # Distances do not depend on the origin, and cancel least around the mean.
  x = placement.features(x, labels, centre=kernel.name == "rbf")
  if checks.is_traced(x):
    squares = kernels.squares(x)
  else:
    squares = np.einsum("ij,ij->i", x, x)
    checks.kernel_range(kernel, squares, x.shape[1])
  if kernel.name == "linear":
    return matrices.Linear(x)
  affordable = int(cache_bytes) // (matrices.BLOCK * len(x) * x.dtype.itemsize)
  blocks = min(max(affordable, 1), math.ceil(len(x) / matrices.BLOCK))
  return matrices.Computed(x, squares, kernel, blocks)


def solve(
  kernel: kernels.Kernel,
  x: Real[ArrayLike, "example dimension"],
  labels: Real[ArrayLike, " example"],
  c: Real[ArrayLike, "*#example"],
  *,
  tolerance: float = driver.TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, "*#example"] | None = None,
  cache_bytes: int = CACHE_BYTES,
) -> DualSolution:
  """Solves the problem of `solve_dual(gram(kernel, x), labels, c)` in bounded memory.

  A linear kernel works through the primal weights, at O(example x dimension) a step.
  The others compute only the rows of the Gram matrix that the solver asks for, 128 at
  a time, and keep as many as fit in `cache_bytes`. The remaining arguments are those
  of `solve_dual`. Works under jit and vmap; for gradients use `solve_dual`.
  """
  x = checks.floats("x", x)
  labels = checks.labels(labels, x.dtype)
  checks.features(x, labels)
  c = checks.costs(c, labels)
  problem = Problem(_matrix(kernel, x, labels, cache_bytes), labels, c)
  return driver.run(problem, tolerance, max_steps, checks.start(alpha, labels))


class LinearSolution(NamedTuple):
  """Linear SVMs, whose decisions are `x @ weights.T + bias`.

  `support` counts support vectors. The other fields are those of `DualSolution`.
  """

  weights: Float[Array, "problem dimension"]
  bias: Float[Array, " problem"]
  objective: Float[Array, " problem"]
  gap: Float[Array, " problem"]
  converged: Bool[Array, " problem"]
  steps: Int[Array, " problem"]
  duality_gap: Float[Array, " problem"]
  support: Int[Array, " problem"]


@jax.jit
def _primal(problem: Problem, solution: DualSolution) -> LinearSolution:
  assert isinstance(problem.matrix, matrices.Linear)
  alpha, *report = solution
  weights = matmul(problem.labels * alpha, problem.matrix.x)
  return LinearSolution._make([weights, *report, (alpha > 0).sum()])


def solve_linear(
  features: Iterable[Real[ArrayLike, "_ dimension"]],
  labels: Sequence[Real[np.ndarray, " _"]],
  c: float | Sequence[Real[ArrayLike, "..."]],
  *,
  tolerance: float = driver.TOLERANCE,
  max_steps: int | None = None,
) -> LinearSolution:
  """Trains linear SVMs on problems of different sizes, and returns their weights.

  The weights are sum_i alpha_i y_i x_i. The problems share one compilation and run on
  a thread a core. This is a loop on the host; under jit, use `solve`.

  Args:
    features: An [example, dimension] array for each problem. From a generator, only a
      few are in memory at a time.
    labels: A vector of +1, -1, or 0 for padding, for each problem.
    c: One cost for all, or for each problem a scalar or a vector.
    tolerance: As for `solve_dual`.
    max_steps: As for `solve_dual`.
  """
  costs: Any = [c] * len(labels) if getattr(c, "ndim", 1) == 0 or np.isscalar(c) else c
  if not len(labels) or len(costs) != len(labels):
    raise InputError(
      "labels and c: expected at least one problem, and one c or one for each, "
      f"got {len(labels)} problems and {len(costs)} costs"
    )
  size = SIZE_STEP * math.ceil(max(map(np.size, labels)) / SIZE_STEP)
  dimensions = set()

  def prepare(x: Any, signs: Any, cost: Any) -> tuple[Problem, None]:
    if x is None or signs is None:
      raise InputError(f"features: expected {len(labels)} arrays, as many as labels")
    x = np.asarray(checks.floats("x", x))
    signs = checks.labels(signs, x.dtype)
    checks.features(x, signs)
    dimensions.add(x.shape[1])
    if len(dimensions) > 1:
      raise InputError(f"x: expected one dimension for all, got {sorted(dimensions)}")
    matrix = matrices.Linear(placement.features(x, signs, centre=False, size=size))
    padding = (0, size - len(signs))
    signs, cost = np.pad(signs, padding), np.pad(checks.costs(cost, signs), padding)
    return Problem(matrix, signs, cost), None

  arguments = itertools.zip_longest(features, labels, costs)
  solved = driver.run_many(prepare, arguments, tolerance, max_steps)
  return driver.stack(itertools.starmap(_primal, solved))
