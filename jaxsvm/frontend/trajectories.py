"""Steps that look along time: deltas and normalisation.

They compute with the library of their argument, JAX or NumPy. So one definition serves
a padded batch under `jit`, and utterances of any length on the host with no compiling.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.frontend.settings import FrontEnd

Frames = TypeVar("Frames", Float[Array, "time dim"], Float[np.ndarray, "time dim"])
Length = int | Int[Array, ""]


def _fill_padding(features: Any, length: Length, value: float = 0.0) -> Any:
  xp = features.__array_namespace__()
  return xp.where(xp.arange(len(features))[:, None] < length, features, value)


def _deltas(features: Any, length: Length, window: int) -> Any:
  xp = features.__array_namespace__()
  count = len(features)
  times = xp.maximum(xp.minimum(xp.arange(-window, count + window), length - 1), 0)
  extended = features[times]
  lags = range(1, window + 1)
  total = sum(
    lag * (extended[window + lag :][:count] - extended[window - lag :][:count])
    for lag in lags
  )
  return total / (2 * sum(lag**2 for lag in lags))


def add_deltas(
  features: Frames,
  length: Length,
  order: int = 2,
  window: int = 2,
  acceleration_window: int | None = None,
) -> Frames:
  """Appends `order` orders of regression coefficients; padding comes back as zeros.

  d_t = sum_k k (c_{t+k} - c_{t-k}) / (2 sum_k k^2) for k up to `window`, with the first
  and last real frames repeated (Young et al., "The HTK Book"). Higher orders use
  `acceleration_window` if it is given. The cost is linear in time.
  """
  xp = features.__array_namespace__()
  if not len(features):
    return xp.tile(features, (1, order + 1))
  blocks = [_fill_padding(features, length)]
  for _ in range(order):
    blocks.append(_deltas(blocks[-1], length, window))
    window = acceleration_window or window
  return _fill_padding(xp.concatenate(blocks, axis=1), length)


def subtract_mean(features: Frames, length: Length) -> Frames:
  """Cepstral mean normalisation (CMN) of `length` frames; padding becomes zeros."""
  xp = features.__array_namespace__()
  real = _fill_padding(features, length)
  mean = real.sum(axis=0) / xp.maximum(length, 1).astype(real.dtype)
  return _fill_padding(real - mean, length)


def normalise_speaker(
  front_end: FrontEnd, utterances: Sequence[Float[np.ndarray, "_time dim"]]
) -> list[Float[np.ndarray, "_time dim"]]:
  """Per-speaker CMVN, means only: removes the mean of the statics, except energy."""
  size = front_end.spectral_dimension
  mean = np.zeros(front_end.dimension)
  for features in utterances:
    mean[:size] += features[:, :size].sum(axis=0, dtype=np.float64)
  mean /= max(sum(map(len, utterances)), 1)
  return [features - mean.astype(features.dtype) for features in utterances]


def _normalise_energy(front_end: FrontEnd, energy: Any, length: Length) -> Any:
  xp = energy.__array_namespace__()
  peak = _fill_padding(energy, length, -math.inf).max()
  depth = front_end.energy_range_db * math.log(10) / 10
  return 1 - front_end.energy_scale * xp.clip(peak - energy, 0, depth)


def complete(front_end: FrontEnd, statics: Frames, length: Length) -> Frames:
  """Normalises one utterance's static coefficients and appends their deltas."""
  xp = statics.__array_namespace__()
  size = front_end.spectral_dimension
  spectral, energy = statics[:, :size], statics[:, size:]
  if front_end.normalisation == "utterance":
    spectral = subtract_mean(spectral, length)
  if front_end.normalise_energy and energy.size:
    energy = _normalise_energy(front_end, energy, length)
  return add_deltas(
    xp.concatenate([spectral, energy], axis=1),
    length,
    front_end.deltas,
    front_end.delta_window,
    front_end.acceleration_window,
  )
