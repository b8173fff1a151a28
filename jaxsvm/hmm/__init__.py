"""GMM-HMMs as pure functions: write for one sequence, batch with `vmap`."""

from jaxsvm import aliases
from jaxsvm.hmm.embedded import HmmSet
from jaxsvm.hmm.gaussians import (
  Gaussians,
  Moments,
  emission_scores,
  split,
  update_gaussians,
)
from jaxsvm.hmm.graph import Graph, dense_graph, left_to_right
from jaxsvm.hmm.model import (
  Hmm,
  Statistics,
  gmm,
  joint_component_posteriors,
  joint_posteriors,
  log_likelihood,
  statistics,
)
from jaxsvm.hmm.recursion import Path, Posteriors, forward_backward, viterbi
from jaxsvm.hmm.training import em_step, fit, init

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "Gaussians",
  "Graph",
  "Hmm",
  "HmmSet",
  "Moments",
  "Path",
  "Posteriors",
  "Statistics",
  "dense_graph",
  "em_step",
  "emission_scores",
  "fit",
  "forward_backward",
  "gmm",
  "init",
  "joint_component_posteriors",
  "joint_posteriors",
  "left_to_right",
  "log_likelihood",
  "split",
  "statistics",
  "update_gaussians",
  "viterbi",
]
