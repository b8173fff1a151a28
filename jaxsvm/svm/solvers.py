"""Trains SVMs from Gram matrices or from feature vectors, one problem or many.

Each solver checks its arguments, and takes the problem through `decomposition`.
"""

import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxsvm.arrays import matmul
from jaxsvm.batching import in_order
from jaxsvm.errors import InputError
from jaxsvm.svm import checks, decomposition, implicit, kernels, matrices
from jaxsvm.svm.decomposition import DualSolution, Problem
from jaxsvm.svm.matrices import BLOCK

TOLERANCE = 1e-3
BASE_STEPS = 1000  # The default cap is this plus the number of examples.
# Python sees Ctrl-C only between compiled calls, so a call's work is bounded.
STEPS_PER_CALL = 128
PRODUCTS_PER_CALL = 2**36
MAX_THREADS = 8
CACHE_BYTES = 2**30
SIZE_STEP = 1024  # Linear problems are padded to a multiple of this.


def _constant(array: jax.Array) -> jax.Array:
  return jax.lax.stop_gradient(array) if checks.is_traced(array) else array


def _run(
  problem: Problem,
  tolerance: float,
  max_steps: int | None,
  alpha: Any = None,
  cancelled: threading.Event | None = None,
) -> DualSolution:
  """Solves one problem: in one loop under a transform, otherwise in short calls."""
  if max_steps is None:
    max_steps = BASE_STEPS + len(problem.labels)
  checks.stopping_rule(tolerance, max_steps)
  problem = jax.device_put(problem)
  fixed, alpha, tolerance = jax.tree.map(_constant, (problem, alpha, tolerance))
  state = decomposition.init(fixed, alpha)
  if checks.is_traced(state, fixed, tolerance, max_steps):
    # An outer jit drops the donation of the state, of which an eager vmap would warn.
    state = jax.jit(decomposition.advance)(fixed, state, tolerance, max_steps)
  else:
    affordable = PRODUCTS_PER_CALL // (BLOCK * problem.matrix.row_cost)
    stride = min(max(affordable, 1), STEPS_PER_CALL)
    for start in range(0, int(max_steps), stride):
      limit = min(start + stride, int(max_steps))
      state = decomposition.advance(fixed, state, tolerance, limit)
      if int(state.steps) < limit or (cancelled and cancelled.is_set()):
        break
  solution = decomposition.finish(fixed, state, tolerance)
  return _differentiable(problem, solution) if checks.is_traced(problem) else solution


def _differentiable(problem: Problem, solution: DualSolution) -> DualSolution:
  # A tolerance that rounding puts out of reach does not spoil the derivatives.
  is_solved = solution.converged | (solution.gap <= TOLERANCE)
  return implicit.as_optimum(problem, solution, is_solved)


def _prepared(prepare: Callable[..., Any], arguments: Iterable[Any]) -> Iterator[Any]:
  for index, each in enumerate(arguments):
    try:
      yield prepare(*each)
    except InputError as error:
      raise InputError(f"problem {index}: {error}") from None


def _run_many(
  prepare: Callable[..., tuple[Problem, Any]],
  arguments: Iterable[tuple[Any, ...]],
  tolerance: float,
  max_steps: int | None,
) -> Iterator[tuple[Problem, DualSolution]]:
  """Solves concrete problems on a thread a core, holding only a few at a time.

  Args:
    prepare: Makes a problem and its warm start, or None, from one of `arguments`.
    arguments: A tuple for each problem.
    tolerance: As for `solve_dual`.
    max_steps: As for `solve_dual`.

  Yields:
    Each problem with its solution, in order.
  """
  threads = min(os.cpu_count() or 1, MAX_THREADS)
  cancelled = threading.Event()

  def work(prepared: tuple[Problem, Any]) -> tuple[Problem, DualSolution]:
    problem, alpha = prepared
    return problem, _run(problem, tolerance, max_steps, alpha, cancelled)

  problems = _prepared(prepare, arguments)
  return in_order(work, problems, threads, ahead=threads, stop=cancelled.set)


def _stack(results: Iterable[Any]) -> Any:
  """Joins results along a new leading axis, without compiling anything."""
  return jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *results))


def _stored_problem(gram: Any, labels: Any, c: Any, alpha: Any) -> tuple[Problem, Any]:
  """Checks and converts the arguments of `solve_dual` to a problem and a warm start."""
  gram = checks.floats("gram", gram)
  labels = checks.labels(labels, gram.dtype)
  checks.gram(gram, labels)
  matrix = matrices.Stored(matrices.place_gram(gram, labels))
  return Problem(matrix, labels, checks.costs(c, labels)), checks.start(alpha, labels)


def solve_dual(
  gram: Real[ArrayLike, "example example"],
  labels: Real[ArrayLike, " example"],
  c: Real[ArrayLike, "*#example"],
  *,
  tolerance: float = TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, "*#example"] | None = None,
) -> DualSolution:
  """Trains a soft-margin SVM with a bias from its Gram matrix.

  Maximises sum(alpha) - sum_ij alpha_i alpha_j y_i y_j K_ij / 2 subject to
  0 <= alpha <= c and alpha . y = 0 (Cortes and Vapnik, "Support-Vector Networks"). A
  step reads 128 rows of K. If K is indefinite, the result is a stationary point.

  Works under jit and vmap, where only shapes are checked. `alpha`, `bias` and
  `objective` have the optimum's derivatives in `gram` and `c`; see `implicit`.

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
  problem, alpha = _stored_problem(gram, labels, c, alpha)
  return _run(problem, tolerance, max_steps, alpha)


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
  tolerance: float = TOLERANCE,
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
      problem, start = _stored_problem(*arrays)
      return _run(problem, tolerance, max_steps, start)

    return jax.vmap(solve_one)(batch)
  columns = [[None] * len(signs) if a is None else np.asarray(a) for a in batch]
  solved = _run_many(_stored_problem, zip(*columns), tolerance, max_steps)
  return _stack(solution for _, solution in solved)


def _matrix(
  kernel: kernels.Parametrised, x: Any, labels: Any, cache_bytes: int
) -> matrices.Matrix:
  # Distances do not depend on the origin, and cancel least around the mean.
  x = matrices.place_features(x, labels, centre=kernel.name == "rbf")
  if checks.is_traced(x):
    squares = kernels.squares(x)
  else:
    squares = np.einsum("ij,ij->i", x, x)
    checks.kernel_range(kernel, squares, x.shape[1])
  if kernel.name == "linear":
    return matrices.Linear(x)
  if kernel.name == "callable":  # It may not be finite at the padding's zeros.
    x = jnp.where((labels != 0)[:, None], x, x[jnp.argmax(labels != 0)])
  affordable = int(cache_bytes) // (BLOCK * len(x) * x.dtype.itemsize)
  blocks = min(max(affordable, 1), math.ceil(len(x) / BLOCK))
  return matrices.Computed(x, squares, kernel, blocks)


def solve(
  kernel: kernels.AnyKernel,
  x: Real[ArrayLike, "example dimension"],
  labels: Real[ArrayLike, " example"],
  c: Real[ArrayLike, "*#example"],
  *,
  tolerance: float = TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, "*#example"] | None = None,
  cache_bytes: int = CACHE_BYTES,
) -> DualSolution:
  """Solves the problem of `solve_dual(gram(kernel, x), labels, c)` in bounded memory.

  A linear kernel works through the primal weights, at O(example x dimension) a step.
  The others compute only the rows of the Gram matrix that the solver asks for, 128 at
  a time, and keep as many as fit in `cache_bytes`. The remaining arguments are those
  of `solve_dual`. Works under jit, vmap and grad, but a derivative holds the whole
  Gram matrix unless the kernel is linear.
  """
  x = checks.floats("x", x)
  labels = checks.labels(labels, x.dtype)
  checks.features(x, labels)
  c = checks.costs(c, labels)
  matrix = _matrix(kernels.parametrise(kernel, x), x, labels, cache_bytes)
  return _run(
    Problem(matrix, labels, c), tolerance, max_steps, checks.start(alpha, labels)
  )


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
  tolerance: float = TOLERANCE,
  max_steps: int | None = None,
) -> LinearSolution:
  """Trains linear SVMs on problems of different sizes, and returns their weights.

  The weights are sum_i alpha_i y_i x_i. The problems share one compilation and run on
  a thread a core. This is a loop on the host; under jit or grad, use `solve`.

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
    if checks.is_traced(x, signs, cost):
      raise InputError("solve_linear cannot run under jit, vmap or grad; use solve")
    x = np.asarray(checks.floats("x", x))
    signs = checks.labels(signs, x.dtype)
    checks.features(x, signs)
    dimensions.add(x.shape[1])
    if len(dimensions) > 1:
      raise InputError(f"x: expected one dimension for all, got {sorted(dimensions)}")
    matrix = matrices.Linear(matrices.place_features(x, signs, centre=False, size=size))
    padding = (0, size - len(signs))
    signs, cost = np.pad(signs, padding), np.pad(checks.costs(cost, signs), padding)
    return Problem(matrix, signs, cost), None

  arguments = itertools.zip_longest(features, labels, costs)
  solved = _run_many(prepare, arguments, tolerance, max_steps)
  return _stack(itertools.starmap(_primal, solved))


@jax.jit
def _with_entropy(problem: Problem) -> Problem:
  """Adds the GiniSVM's entropy term, which is a ridge of 2 / c on the Gram matrix."""
  assert isinstance(problem.matrix, matrices.Stored)
  ridge = 2 / jnp.where(problem.c > 0, problem.c, jnp.inf)
  return problem._replace(matrix=matrices.Stored(problem.matrix.gram + jnp.diag(ridge)))


def solve_gini(
  gram: Real[ArrayLike, "example example"],
  labels: Real[ArrayLike, " example"],
  c: Real[ArrayLike, "*#example"],
  *,
  tolerance: float = TOLERANCE,
  max_steps: int | None = None,
  alpha: Float[ArrayLike, " example"] | None = None,
) -> DualSolution:
  """Trains a GiniSVM, with the arguments, padding and cost of `solve_dual`.

  Chakrabartty and Cauwenberghs, "Gini Support Vector Machine: Quadratic Entropy Based
  Robust Multi-Class Probability Regression", add a quadratic entropy to the dual. With
  two classes, alpha_i = c (1 - P(y_i | x_i)), and the objective of `solve_dual` loses
  sum(alpha^2 / c). The paper's entropy weight gamma and its C then matter only through
  their ratio, so we fix the margin at 1 and keep c alone.

  Decisions are formed as for any SVM; `gini_probability` makes them probabilities.
  """
  problem, alpha = _stored_problem(gram, labels, c, alpha)
  problem = _with_entropy(problem)
  solution = _run(jax.tree.map(_constant, problem), tolerance, max_steps, alpha)
  if not checks.is_traced(problem):
    return solution
  # As a cost leaves zero, where no ridge can stand for it, alpha is c P(wrong label).
  labels, c = jnp.asarray(problem.labels), jnp.asarray(problem.c)
  decisions = problem.matrix.times(None, labels * solution.alpha) + solution.bias
  wrong = _constant(gini_probability(-labels * decisions))
  solution = _differentiable(
    problem._replace(c=jnp.where(c > 0, c, c * wrong)), solution
  )
  entropy = jnp.where(c > 0, 0, c * wrong**2).sum()
  return solution._replace(objective=solution.objective - entropy)


@jax.jit
def gini_probability(decisions: Real[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
  """Returns P(+1 | x) = clip((1 + decision) / 2, 0, 1) for a GiniSVM.

  It is above one half exactly where the decision is positive and below exactly where
  it is negative, even for decisions that the sum would round away. It reaches 0 and 1,
  so floor it before taking logarithms.
  """
  values = kernels.as_float(decisions)
  least = jnp.finfo(values.dtype).eps
  values = jnp.where(jnp.abs(values) < least, least * jnp.sign(values), values)
  return jnp.clip((1 + values) / 2, 0, 1)
