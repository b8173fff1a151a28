"""Networks that score frames, and lattice-free sequence losses to train them by."""

from jaxsvm.neural.correction import Correction, Encoder
from jaxsvm.neural.graphs import Transcript, bigram_graph, label_graph
from jaxsvm.neural.losses import (
  expected_errors,
  hinge,
  mmi,
  near_alignment,
  softmax_margin,
)
from jaxsvm.neural.network import ConvNet, conv_net

__all__ = [
  "ConvNet",
  "Correction",
  "Encoder",
  "Transcript",
  "bigram_graph",
  "conv_net",
  "expected_errors",
  "hinge",
  "label_graph",
  "mmi",
  "near_alignment",
  "softmax_margin",
]
