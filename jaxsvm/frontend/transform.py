"""The linear map from the log filterbank to static features, which VTS needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsvm.errors import InputError
from jaxsvm.frontend.cepstra import FrontEnd, cosine_transform


class CepstralTransform(NamedTuple):
  """The map C from log filterbank magnitudes to static features, and C's inverse.

  C has fewer rows than columns, so `inverse` is a pseudo-inverse: C @ inverse = I.
  """

  matrix: Float[np.ndarray | Array, "static channel"]
  inverse: Float[np.ndarray | Array, "channel static"]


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
