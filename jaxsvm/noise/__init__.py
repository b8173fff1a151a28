"""VTS noise compensation of Gaussians, and the estimation of an utterance's noise."""

from jaxsvm.noise.clean_speech import clean_moments
from jaxsvm.noise.compensation import Noise, compensate, corrupt
from jaxsvm.noise.estimation import Estimate, estimate_noise, objective
from jaxsvm.noise.initial import initial_noise
from jaxsvm.noise.level import speech_level
from jaxsvm.noise.mismatch import MAGNITUDE, POWER, Mismatch, phase_sensitive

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
