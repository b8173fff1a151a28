"""Turns stored features of one HTK parameter kind into another, as HTK does on loading.

See "Parameter Kind Conversions" in Young et al., "The HTK Book".
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats.htk_parameters import Parameters, kind_code


class Target(NamedTuple):
  """A kind, such as "MFCC_0_D_A", and the regression windows of its deltas."""

  kind: str
  delta_window: int = 2
  acceleration_window: int = 2

  def is_valid(self) -> bool:
    """Whether the kind is HTK's and the windows are in range."""
    windows = self.delta_window, self.acceleration_window
    return bool(parts(self.kind)) and all(
      x in range(1, 101) and type(x) is int for x in windows
    )


def parts(kind: str) -> tuple[str, set[str]]:
  """A kind's base, and the letters of its qualifiers but those for storage."""
  kind_code(kind)  # Refuses an unknown one.
  base, *letters = kind.upper().split("_")
  return base, set(letters) - {"C", "K"}


def orders(kind: str) -> int:
  """How many blocks of columns a frame has: the statics, and each order of deltas."""
  return 1 + len(parts(kind)[1] & set("DAT"))


def with_deltas_to_fill(source: Parameters, dimension: int) -> Target | None:
  """The source's kind with as many orders of deltas as make up `dimension`, if any."""
  base, letters = parts(source.kind)
  count, rest = divmod(dimension * orders(source.kind), source.features.shape[1])
  if rest or base == "USER" or not 1 <= count <= 4:
    return None
  return Target("_".join([base, *(letters - set("DAT")), *"DAT"[: count - 1]]))


def converted(source: Parameters, target: Target) -> Float[np.ndarray, "time dim"]:
  """Drops c0, energy or deltas, removes the static mean for `_Z`, and adds deltas.

  Raises:
    InputError: The source lacks something that the target has, or has lost its mean.
  """
  from jaxsvm.frontend import add_deltas  # Imports JAX, which most conversions spare.

  (base, have), (new_base, want) = parts(source.kind), parts(target.kind)
  if (base, have) == (new_base, want):
    return source.features
  (frames, columns), blocks = source.features.shape, orders(source.kind)
  extras = [letter for letter in "0E" if letter in have]
  size = columns // blocks - len(extras)
  lacking = (want - have - set("DATZN")) | (have - want) & {"Z"} | have & {"N"}
  if base != new_base or lacking or columns % blocks or size < 1:
    raise InputError(f"holds {source.kind}, which cannot be made into {target.kind}")
  kept = [*range(size), *(size + i for i, x in enumerate(extras) if x in want)]
  stacked = source.features.reshape(frames, blocks, -1)[:, :, kept]
  if "Z" in want - have:
    spectral = stacked[:, 0, : size + ("0" in want)]
    spectral -= spectral.mean(axis=0)
  windows = target.delta_window, target.acceleration_window
  features = stacked[:, : orders(target.kind)].reshape(frames, -1)
  if (more := orders(target.kind) - blocks) > 0:
    last = stacked[:, -1]
    added = add_deltas(last, frames, more, windows[blocks > 1], windows[1])
    features = np.c_[features, added[:, len(kept) :]]
  return np.delete(features, len(kept) - 1, axis=1) if "N" in want else features
