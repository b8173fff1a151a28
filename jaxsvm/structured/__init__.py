"""Structured SVMs, trained by cutting planes, and their joint kernels."""

from jaxsvm import aliases
from jaxsvm.structured.cache import NO_PART, Outputs, Problem, Weights
from jaxsvm.structured.cutting_plane import Solution, State, init, solve, step
from jaxsvm.structured.general import (
  FeatureProblem,
  KernelProblem,
  Machine,
  fit_features,
  fit_kernel,
)
from jaxsvm.structured.kernels import JointKernel, Segments, joint_kernel

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "NO_PART",
  "FeatureProblem",
  "JointKernel",
  "KernelProblem",
  "Machine",
  "Outputs",
  "Problem",
  "Segments",
  "Solution",
  "State",
  "Weights",
  "fit_features",
  "fit_kernel",
  "init",
  "joint_kernel",
  "solve",
  "step",
]
