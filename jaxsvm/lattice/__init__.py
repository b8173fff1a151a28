"""Word lattices: batched recursions, search, confusion networks and Bayes risk."""

from jaxsvm import aliases
from jaxsvm.lattice.confusion import (
  Alternative,
  confusion_network,
  keep_best,
  log_doubt,
)
from jaxsvm.lattice.editing import prune, union
from jaxsvm.lattice.graph import NO_WORD, Lattice, make_lattice
from jaxsvm.lattice.recursions import (
  PackedLattices,
  forward_backward,
  log_total,
  pack,
  viterbi,
)
from jaxsvm.lattice.risk import cut, n_best_minimum_risk, pinch, segmental_minimum_risk
from jaxsvm.lattice.search import arc_log_posteriors, best_path, n_best, oracle

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "NO_WORD",
  "Alternative",
  "Lattice",
  "PackedLattices",
  "arc_log_posteriors",
  "best_path",
  "confusion_network",
  "cut",
  "forward_backward",
  "keep_best",
  "log_doubt",
  "log_total",
  "make_lattice",
  "n_best",
  "n_best_minimum_risk",
  "oracle",
  "pack",
  "pinch",
  "prune",
  "segmental_minimum_risk",
  "union",
  "viterbi",
]
