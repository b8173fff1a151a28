"""Sequences that arrive as arrays, in any of the layouts that Python users have."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsvm.errors import InputError

Features = Float[np.ndarray, "time dim"]


def as_sequences(
  data: Any, lengths: ArrayLike | None = None, dimension: int | None = None
) -> list[Features]:
  """Checks and converts to a float32 matrix for each sequence.

  Args:
    data: Sequences, each [time, dim] or [time]; or, with `lengths`, all their frames.
    lengths: The frames in each sequence, as hmmlearn takes them.
    dimension: What every frame must have; by default, what the first has.
  """
  if lengths is not None:
    frames, sizes = _matrix(data, "X"), np.asarray(lengths)
    if (
      sizes.ndim != 1
      or (sizes % 1).any()
      or (sizes < 1).any()
      or sizes.sum() != len(frames)
    ):
      raise InputError(
        f"lengths must be positive and add up to the {len(frames)} rows of X"
      )
    data = np.split(frames, sizes.astype(int).cumsum()[:-1])
  elif hasattr(data, "to_numpy"):  # A data frame iterates over its column names.
    data = data.to_numpy()
  sequences = [_matrix(x, f"sequence {index}") for index, x in enumerate(data)]
  if not sequences:
    raise InputError("expected at least one sequence")
  dimension = dimension or sequences[0].shape[1]
  for index, sequence in enumerate(sequences):
    if sequence.shape[1] != dimension:
      raise InputError(
        f"sequence {index}: expected shape [time, {dimension}], "
        f"got {list(sequence.shape)}"
      )
  return sequences


def _matrix(values: Any, name: str) -> Features:
  try:
    frames = np.asarray(values, np.float32)
  except (TypeError, ValueError) as error:
    raise InputError(
      f"{name}: expected a [time, dim] array of numbers: {error}"
    ) from error
  if frames.ndim not in (1, 2) or not frames.size:
    raise InputError(
      f"{name}: expected a [time, dim] array, got shape {list(frames.shape)}"
    )
  if not np.isfinite(frames).all():
    raise InputError(f"{name}: holds NaN or infinite values")
  return frames.reshape(len(frames), -1)


def stretch(frames: Features, least: int) -> Features:
  """Repeats frames evenly, if need be, until there are `least`."""
  if len(frames) >= least:
    return frames
  return frames[np.arange(least) * len(frames) // least]
