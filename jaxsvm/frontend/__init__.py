"""Waveforms to frames: the cepstra of HTK and ETSI ES 201 108, or Whisper's encoder."""

from jaxsvm import aliases
from jaxsvm.frontend.cepstra import FrontEnd, as_cepstral, features, normalise_speaker
from jaxsvm.frontend.frames import FeatureExtractor, add_deltas, extract, subtract_mean
from jaxsvm.frontend.transform import CepstralTransform, cepstral_transform
from jaxsvm.frontend.whisper import Whisper, encode

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "CepstralTransform",
  "FeatureExtractor",
  "FrontEnd",
  "Whisper",
  "add_deltas",
  "as_cepstral",
  "cepstral_transform",
  "encode",
  "extract",
  "features",
  "normalise_speaker",
  "subtract_mean",
]
