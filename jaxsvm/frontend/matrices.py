"""The constant matrices of a front end: mel filters and the cosine transform.

They follow Young et al., "The HTK Book", chapter 5, and ETSI ES 201 108, clause 4.2.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsvm.errors import InputError
from jaxsvm.frontend.settings import FrontEnd

_MEL_KNEE_HZ = 700.0


class CepstralTransform(NamedTuple):
  """The map C from log filterbank magnitudes to static features, and C's inverse.

  C has fewer rows than columns, so `inverse` is a pseudo-inverse: C @ inverse = I.
  """

  matrix: Float[np.ndarray | Array, "static channel"]
  inverse: Float[np.ndarray | Array, "channel static"]


def _mel(hz: np.ndarray) -> np.ndarray:
  """The mel scale without its constant factor, which cancels."""
  return np.log1p(hz / _MEL_KNEE_HZ)


def _triangles(
  points: np.ndarray, left: np.ndarray, centre: np.ndarray, right: np.ndarray
) -> Float[np.ndarray, "bin channel"]:
  rising = (points[:, None] - left) / (centre - left)
  falling = (right - points[:, None]) / (right - centre)
  return np.maximum(np.minimum(rising, falling), 0)


def mel_filters(front_end: FrontEnd) -> Float[np.ndarray, "bin channel"]:
  """The weight of each FFT bin in each filter.

  HTK's triangles are straight on the mel scale, and leave out the bin nearest to each
  edge of the band. ETSI's have corners rounded to bins, and reach one bin further.
  """
  bin_hz = front_end.analysis_rate / front_end.fft_size
  bins = np.arange(front_end.fft_size // 2 + 1)
  band = np.array(front_end.band)
  low, high = _mel(band)
  corners = np.linspace(low, high, front_end.channels + 2)
  if front_end.style == "etsi":
    corners = np.floor(_MEL_KNEE_HZ * np.expm1(corners) / bin_hz + 0.5)
    return _triangles(bins, corners[:-2] - 1, corners[1:-1], corners[2:] + 1)
  weights = _triangles(_mel(bins * bin_hz), corners[:-2], corners[1:-1], corners[2:])
  first, last = np.floor(band / bin_hz + 0.5)
  return weights * ((first < bins) & (bins < last))[:, None]


def cosine_transform(front_end: FrontEnd) -> Float[np.ndarray, "static channel"]:
  """Log filterbank to liftered cepstra, c0 last; the identity for `fbank`.

  c_i = (1 + L/2 sin(pi i / L)) s sum_j m_j cos(pi i (j - 1/2) / N) over N channels,
  where s is sqrt(2 / N) for HTK and 1 for ETSI.
  """
  channels = front_end.channels
  if front_end.fbank:
    return np.eye(channels)
  orders = np.array([*range(1, front_end.cepstra + 1), *[0] * front_end.c0])[:, None]
  matrix = np.cos(np.pi * orders * (np.arange(channels) + 0.5) / channels)
  if front_end.style == "htk":
    matrix *= np.sqrt(2 / channels)
  if lifter := front_end.lifter_length:
    matrix *= 1 + lifter / 2 * np.sin(np.pi * orders / lifter)
  return matrix


def _obstacle_to_vts(front_end: FrontEnd) -> str | None:
  if front_end.normalisation != "none":
    return f"{front_end.normalisation} mean normalisation hides the level of the speech"
  if front_end.energy:
    return "log energy is not a function of the filterbank; use c0 instead"
  if not (front_end.c0 or front_end.fbank):
    return "without c0 the level of the speech is unknown"
  if np.linalg.matrix_rank(cosine_transform(front_end)) < front_end.static_dimension:
    return f"a lifter of {front_end.lifter_length} erases a coefficient"
  return None


def cepstral_transform(front_end: FrontEnd) -> CepstralTransform:
  """The transform that noise compensation needs, with lifter, scale and order.

  A log power is twice a log magnitude, so the matrix of a `power` front end is doubled
  and a mismatch function means the same for both.

  Raises:
    InputError: The features are not a linear map of the log filterbank with its level.
  """
  if obstacle := _obstacle_to_vts(front_end):
    raise InputError(f"VTS cannot handle {front_end.htk_kind} features: {obstacle}")
  matrix = cosine_transform(front_end) * (2 if front_end.power else 1)
  return CepstralTransform(matrix, np.linalg.pinv(matrix))
