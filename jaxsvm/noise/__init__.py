"""VTS noise compensation of Gaussians, and the estimation of an utterance's noise."""

from jaxsvm import aliases
from jaxsvm.noise.compensation import (
  MAGNITUDE,
  POWER,
  Mismatch,
  Noise,
  compensate,
  corrupt,
  phase_sensitive,
)
from jaxsvm.noise.estimation import Estimate, estimate_noise, objective
from jaxsvm.noise.initial import initial_noise, speech_level
from jaxsvm.noise.likelihood import clean_moments

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "MAGNITUDE",
  "POWER",
  "Estimate",
  "Mismatch",
  "Noise",
  "clean_moments",
  "compensate",
  "corrupt",
  "estimate_noise",
  "initial_noise",
  "objective",
  "phase_sensitive",
  "speech_level",
]
