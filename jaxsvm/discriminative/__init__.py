"""Discriminative training of HMMs: MMI, MCE and soft margins, on lattices."""

from jaxsvm import aliases
from jaxsvm.discriminative.criteria import Criterion, objective
from jaxsvm.discriminative.lattice_pairs import (
  LatticePair,
  PackedLatticePairs,
  pack_lattice_pairs,
  split_lattice,
)
from jaxsvm.discriminative.separation import local_separation, separation
from jaxsvm.discriminative.updates import (
  SignedMoments,
  descend,
  extended_baum_welch,
  signed_moments,
)

Contrasts = PackedLatticePairs
pack_contrasts = pack_lattice_pairs
__getattr__ = aliases.moved_submodules(__name__)

__all__ = [
  "Contrasts",
  "Criterion",
  "LatticePair",
  "PackedLatticePairs",
  "SignedMoments",
  "descend",
  "extended_baum_welch",
  "local_separation",
  "objective",
  "pack_contrasts",
  "pack_lattice_pairs",
  "separation",
  "signed_moments",
  "split_lattice",
]
