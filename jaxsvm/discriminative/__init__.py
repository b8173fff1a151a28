"""Discriminative training of HMMs: MMI, MCE and soft margins, on lattices."""

from jaxsvm import aliases
from jaxsvm.discriminative.criteria import Criterion, objective
from jaxsvm.discriminative.separation import (
  Contrasts,
  LatticePair,
  PackedLatticePairs,
  local_separation,
  pack_contrasts,
  pack_lattice_pairs,
  separation,
  split_lattice,
)
from jaxsvm.discriminative.updates import (
  SignedMoments,
  descend,
  extended_baum_welch,
  signed_moments,
)

__getattr__ = aliases.old_attributes(__name__)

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
