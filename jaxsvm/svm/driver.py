"""The loops that take checked problems through `init`, `step` and `finish`."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsvm.errors import InputError
from jaxsvm.svm import checks, decomposition
from jaxsvm.svm.decomposition import DualSolution, Problem
from jaxsvm.svm.matrices import BLOCK
from jaxsvm.threads import in_order

TOLERANCE = 1e-3
BASE_STEPS = 1000  # The default cap is this plus the number of examples.
# Python sees Ctrl-C only between compiled calls, so a call's work is bounded.
STEPS_PER_CALL = 128
PRODUCTS_PER_CALL = 2**36
MAX_THREADS = 8


def _constant(array: jax.Array) -> jax.Array:
  return jax.lax.stop_gradient(array) if checks.is_traced(array) else array


def run(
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
  # At the optimum the objective's derivative does not involve that of alpha.
  fixed, alpha = jax.tree.map(_constant, (problem, alpha))
  state = decomposition.init(fixed, alpha)
  if checks.is_traced(state, fixed, tolerance, max_steps):
    state = decomposition.advance(fixed, state, tolerance, max_steps)
    return decomposition.finish(problem, state, tolerance)
  affordable = PRODUCTS_PER_CALL // (BLOCK * problem.matrix.row_cost)
  stride = min(max(affordable, 1), STEPS_PER_CALL)
  for start in range(0, int(max_steps), stride):
    limit = min(start + stride, int(max_steps))
    state = decomposition.advance(fixed, state, tolerance, limit)
    if int(state.steps) < limit or (cancelled and cancelled.is_set()):
      break
  return decomposition.finish(problem, state, tolerance)


def _prepared(prepare: Callable[..., Any], arguments: Iterable[Any]) -> Iterator[Any]:
  for index, each in enumerate(arguments):
    try:
      yield prepare(*each)
    except InputError as error:
      raise InputError(f"problem {index}: {error}") from None


def run_many(
  prepare: Callable[..., tuple[Problem, Any]],
  arguments: Iterable[tuple[Any, ...]],
  tolerance: float,
  max_steps: int | None,
) -> Iterator[tuple[Problem, DualSolution]]:
  """Solves concrete problems on a thread a core, holding only a few at a time.

  Args:
    prepare: Makes a problem and its warm start, or None, from one of `arguments`.
    arguments: A tuple for each problem.
    tolerance: As for `run`.
    max_steps: As for `run`.

  Yields:
    Each problem with its solution, in order.
  """
  threads = min(os.cpu_count() or 1, MAX_THREADS)
  cancelled = threading.Event()

  def work(prepared: tuple[Problem, Any]) -> tuple[Problem, DualSolution]:
    problem, alpha = prepared
    return problem, run(problem, tolerance, max_steps, alpha, cancelled)

  problems = _prepared(prepare, arguments)
  return in_order(work, problems, threads, ahead=threads, stop=cancelled.set)


def stack(results: Iterable[Any]) -> Any:
  """Joins results along a new leading axis, without compiling anything."""
  return jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *results))
