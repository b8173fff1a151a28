"""Waveforms to cepstra, in the styles of HTK and of ETSI ES 201 108."""

from jaxsvm.frontend.blocks import FeatureExtractor, as_cepstral, extract
from jaxsvm.frontend.cepstra import features
from jaxsvm.frontend.matrices import CepstralTransform, cepstral_transform
from jaxsvm.frontend.settings import FrontEnd
from jaxsvm.frontend.trajectories import add_deltas, normalise_speaker, subtract_mean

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
