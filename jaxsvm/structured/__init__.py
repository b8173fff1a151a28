"""Structured SVMs, trained by cutting planes, and their joint kernels."""

from jaxsvm import aliases
from jaxsvm.structured.general import Machine, fit_features, fit_kernel
from jaxsvm.structured.kernels import JointKernel, Segments, joint_kernel

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "JointKernel",
  "Machine",
  "Segments",
  "fit_features",
  "fit_kernel",
  "joint_kernel",
]
