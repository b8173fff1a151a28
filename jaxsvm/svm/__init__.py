"""Kernels, support vector machine solvers and one-versus-one voting."""

from jaxsvm import aliases
from jaxsvm.svm.decomposition import DualSolution
from jaxsvm.svm.kernels import Kernel, gram
from jaxsvm.svm.solvers import (
  LinearSolution,
  gini_probability,
  solve,
  solve_dual,
  solve_duals,
  solve_gini,
  solve_linear,
)
from jaxsvm.svm.voting import vote

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "DualSolution",
  "Kernel",
  "LinearSolution",
  "gini_probability",
  "gram",
  "solve",
  "solve_dual",
  "solve_duals",
  "solve_gini",
  "solve_linear",
  "vote",
]
