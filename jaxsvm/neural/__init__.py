"""Networks that score frames, and lattice-free sequence losses to train them by."""

from jaxsvm.neural.losses import (
  expected_errors,
  hinge,
  mmi,
  near_alignment,
  softmax_margin,
)

__all__ = ["expected_errors", "hinge", "mmi", "near_alignment", "softmax_margin"]
