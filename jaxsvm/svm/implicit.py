"""The derivatives of a solved SVM, from its optimality conditions.

Chapelle, Vapnik, Bousquet and Mukherjee, "Choosing Multiple Parameters for Support
Vector Machines". In the terms of `decomposition`, a small change of K and c leaves a
bounded variable on its bound and a free one on the margin:

  (K beta + bias)_i = label_i for each free i, and sum(beta) = 0.

Differentiating these gives a linear system in the free variables. The objective is
stationary in them, so its derivative needs no system.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsvm.arrays import matmul
from jaxsvm.svm import decomposition
from jaxsvm.svm.decomposition import DualSolution, Problem
from jaxsvm.svm.matrices import BLOCK, Vector

# An eigenvalue within this many roundings of its matrix's norm counts as zero.
_ROUNDINGS = 4
# Shapes are static, so the free variables go in the least of sizes this far apart.
_SIZE_RATIO = 4


def _centred(free: Array, values: Array) -> Array:
  """Projects the last axis on the moves of free variables that keep their sum."""
  values = jnp.where(free, values, 0)
  mean = values.sum(-1, keepdims=True) / jnp.maximum(free.sum(), 1)
  return jnp.where(free, values - mean, 0)


def _least_move(size: int, matrix: Any, free: Array, target: Array) -> Array:
  """Applies the pseudo-inverse of the centred free block, which fits in `size` rows."""
  chosen = jnp.argsort(~free)[:size]
  free = free[chosen]
  block = jnp.where(free[:, None] & free, matrix.block(None, chosen), 0)
  values, vectors = jnp.linalg.eigh(_centred(free, _centred(free, block).T))
  noise = _ROUNDINGS * jnp.finfo(block.dtype).eps * jnp.linalg.norm(block)
  along = jnp.where(abs(values) > noise, matmul(target[chosen], vectors) / values, 0)
  return jnp.zeros_like(target).at[chosen].set(_centred(free, matmul(vectors, along)))


def _free_move(matrix: Any, free: Bool[Array, " example"], target: Vector) -> Vector:
  """Returns the move of the free variables that changes their decisions by `target`.

  The bias takes up any constant. If their block of K is singular, as with repeated
  examples, many moves give the same decisions, and this is the shortest.
  """
  sizes = [len(free)]
  while sizes[0] > _SIZE_RATIO * BLOCK:
    sizes.insert(0, sizes[0] // _SIZE_RATIO)
  branches = [functools.partial(_least_move, size) for size in sizes]
  index = (free.sum() > jnp.array(sizes)).sum()
  return jax.lax.custom_linear_solve(
    lambda move: _centred(free, matrix.times(None, _centred(free, move))),
    _centred(free, target),
    lambda _, x: jax.lax.switch(index, branches, matrix, free, _centred(free, x)),
    symmetric=True,
  )


@jax.jit
def _changes(
  problem: Problem, solution: DualSolution, is_solved: Array, change: Problem
) -> tuple[Array, Array, Array]:
  """Returns the changes of alpha, the bias and the objective. Linear in `change`."""
  labels, box, beta = problem.labels, problem.box, problem.labels * solution.alpha
  gradient, pushed = jax.jvp(
    lambda x: labels - x.whole().times(None, beta), (problem.matrix,), (change.matrix,)
  )
  matrix, excess = problem.matrix.whole(), gradient - solution.bias
  free = (beta > box.lower) & (beta < box.upper)
  capped = ~free & jnp.where(problem.c > 0, beta != 0, labels * excess > 0)
  move = jnp.where(capped, labels * change.c, 0)
  objective = jnp.sum(beta * pushed / 2 + excess * move)
  # The examples that set the bias also keep the sum at zero, even if none is free.
  shares = jax.grad(decomposition.bias_at, 2)(box, beta, gradient)
  move -= shares * move.sum()
  move += _free_move(matrix, free, pushed - matrix.times(None, move))
  bias = jnp.sum(shares * (pushed - matrix.times(None, move)))
  # Every input meets the NaN, so that no mask can hide it in either mode.
  doubt = jnp.where(is_solved, 0, jnp.nan) * jnp.sum(pushed + change.c)
  return labels * move + doubt, bias + doubt, objective


@jax.custom_jvp
def as_optimum(
  problem: Problem, solution: DualSolution, is_solved: Bool[Array, ""]
) -> DualSolution:
  """Returns a constant `solution` as a function of its problem, to any order.

  A derivative costs O(example^2), and that of alpha or the bias O(free^3) more. Those
  two are NaN unless `is_solved`, since the conditions then do not hold.
  """
  return solution


@as_optimum.defjvp
def _as_optimum_jvp(primals: Any, tangents: Any) -> tuple[DualSolution, DualSolution]:
  (problem, _, is_solved), (change, zeros, _) = primals, tangents
  solution = as_optimum(*primals)
  alpha, bias, objective = _changes(problem, solution, is_solved, change)
  return solution, zeros._replace(alpha=alpha, bias=bias, objective=objective)
