"""Waveforms to cepstra, in the styles of HTK and of ETSI ES 201 108."""

from jaxsvm import aliases
from jaxsvm.frontend.cepstra import FrontEnd, as_cepstral, features, normalise_speaker
from jaxsvm.frontend.frames import FeatureExtractor, add_deltas, extract, subtract_mean
from jaxsvm.frontend.transform import CepstralTransform, cepstral_transform

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "CepstralTransform",
  "FeatureExtractor",
  "FrontEnd",
  "add_deltas",
  "as_cepstral",
  "cepstral_transform",
  "extract",
  "features",
  "normalise_speaker",
  "subtract_mean",
]
