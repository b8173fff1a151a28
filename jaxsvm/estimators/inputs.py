"""Turns sequences and labels into the numbers that the models read."""

import collections
import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.estimators import layouts

# Standardised measurements or the codes of symbols, with NaN for a missing value.
Frames = Float[np.ndarray, "time channel"]

EMISSIONS = ("auto", "gaussian", "categorical")
# Integers are taken for codes if they have no more values than this.
_MOST_CODES = 32
_MOST_SYMBOLS = 1000
# Standardised values are clipped to this, so that their squares stay within float32.
_LARGEST = 1e8
# A table with fewer columns is more likely one sequence than many very short ones.
_NARROW = 4
_UNSEEN = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
  """Reads later data as the training data was read.

  Attributes:
    centre: Subtracted from each channel, in float64.
    scale: What each channel is then divided by.
    symbols: The alphabet, if values are symbols.
    names: The training data's columns, if it had any.
    from_table: Whether those were the times of a [case, time] table.
    length_range: The shortest and the longest training sequence.
  """

  centre: Float[np.ndarray, " channel"]
  scale: Float[np.ndarray, " channel"]
  symbols: tuple[Any, ...] = ()
  names: tuple[str, ...] | None = None
  from_table: bool = False
  length_range: tuple[int, int] = (_NARROW, _NARROW)

  def frames(self, data: layouts.Sequences, owner: str) -> list[Frames]:
    """Checks and converts each sequence, and cuts off padding at its ends."""
    self._check_columns(data, owner)
    values = _joined(data, len(self.centre))
    if self.symbols:
      frames = self._codes(values)
    else:
      standard = (_numbers(values, data) - self.centre) / self.scale
      frames = np.clip(standard, -_LARGEST, _LARGEST).astype(np.float32)
    ends = np.cumsum([len(x) for x in data.arrays])
    sequences = np.split(frames, ends[:-1])
    if np.isnan(frames).any():
      sequences = [_trimmed(x, index) for index, x in enumerate(sequences)]
    if self.symbols:
      frames[frames == _UNSEEN] = np.nan  # The sequences are views of `frames`.
    return sequences

  def _codes(self, values: layouts.Values) -> Frames:
    code = {symbol: index for index, symbol in enumerate(self.symbols)}
    flat = values.ravel().tolist()
    codes = np.array(
      [np.nan if _is_missing(x) else code.get(x, _UNSEEN) for x in flat], np.float32
    )
    if (codes == _UNSEEN).sum() > (codes >= 0).sum():
      raise InputError(
        f"most values, such as {flat[np.argmax(codes == _UNSEEN)]!r}, are not among "
        'the symbols seen in fit; measurements need emissions="gaussian"'
      )
    return codes.reshape(values.shape)

  def _check_columns(self, data: layouts.Sequences, owner: str) -> None:
    """Raises scikit-learn's errors, in its words."""
    alike = self.from_table == (data.table_width is not None)
    if alike and self.names and data.names and self.names != data.names:
      raise InputError(_renamed(self.names, data.names))
    if (width := data.table_width) is None:
      return
    (shortest, longest), channels = self.length_range, len(self.centre)
    odd = min(width, longest) < _NARROW and not shortest <= width <= longest
    if channels > 1 or odd:
      raise InputError(
        f"X has {width} features, but {owner} is expecting "
        f"{longest if channels == 1 else channels} features as input"
        f"{'' if channels == 1 else ' at each time'}. A 2-D X has a sequence in each "
        "row; pass [x] for the one sequence x"
      )


def _renamed(fitted: Sequence[str], given: Sequence[str]) -> str:
  message = "The feature names should match those that were passed during fit.\n"
  for title, names in (
    ("unseen at fit time", set(given) - set(fitted)),
    ("seen at fit time, yet now missing", set(fitted) - set(given)),
  ):
    if names:
      listed = "".join(f"- {name}\n" for name in sorted(names)[:5])
      message += f"Feature names {title}:\n{listed}"
  if set(given) == set(fitted):
    message += "Feature names must be in the same order as they were in fit.\n"
  return message


def fit_reader(
  data: layouts.Sequences,
  emissions: str,
  weights: Float[np.ndarray, " sequence"],
) -> Reader:
  """Finds the alphabet or the scale of the sequences, counting each by its weight."""
  if emissions not in EMISSIONS:
    raise InputError(f"no emissions {emissions!r}; choose from {EMISSIONS}")
  channels, lengths = data.arrays[0].shape[1], [len(x) for x in data.arrays]
  frame_weights = np.repeat(weights, lengths)
  values, used = _joined(data, channels), frame_weights > 0
  reader = Reader(
    np.zeros(channels),
    np.ones(channels),
    names=data.names,
    from_table=data.table_width is not None,
    length_range=(min(lengths), max(lengths)),
  )
  if emissions == "categorical" or (emissions == "auto" and _are_symbols(values)):
    return dataclasses.replace(reader, symbols=_alphabet(values[used]))
  centre, scale = _moments(_numbers(values, data)[used], frame_weights[used])
  return dataclasses.replace(reader, centre=centre, scale=scale)


def _moments(
  values: Float[np.ndarray, "frame channel"], weights: Float[np.ndarray, " frame"]
) -> tuple[Float[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
  """Each channel's mean and deviation, without overflow. A constant one gets 1."""
  seen = ~np.isnan(values)
  low = np.nan_to_num(np.fmin.reduce(values))
  span = np.nan_to_num(np.fmax.reduce(values)) - low
  unit = np.where(seen, values - low, 0) / np.where(span > 0, span, 1)
  total = np.maximum(weights @ seen, np.finfo(float).tiny)
  mean = weights @ unit / total
  deviation = np.sqrt(weights @ (seen * (unit - mean) ** 2) / total)
  return low + span * mean, np.where(span > 0, span * deviation, 1)


def _joined(data: layouts.Sequences, channels: int) -> layouts.Values:
  for index, array in enumerate(data.arrays):
    if array.shape[1] != channels:
      swapped = data.may_be_swapped and len(array) in (channels, len(data.arrays[0]))
      raise InputError(
        f"sequence {index}: expected shape [time, {channels}], got {list(array.shape)}"
        + '; for [channel, time], pass layout="channels_first"' * swapped
      )
  texts = {x.dtype.kind in "US" for x in data.arrays}
  return np.concatenate(data.arrays, dtype=object if len(texts) > 1 else None)


def _is_missing(value: Any) -> bool:
  return value is None or value != value or value == ""


def _are_symbols(values: layouts.Values) -> bool:
  """Whether values are not numbers, or are integers or digits of few kinds."""
  if values.dtype.kind == "f":
    return False
  try:
    distinct = np.unique(values.astype(float))
  except ValueError:
    return True
  if values.dtype == object and not all(
    isinstance(x, numbers.Integral | str) or _is_missing(x) for x in values.flat
  ):
    return False
  if len(distinct) > _MOST_CODES and values.shape[1] == 1 and values.dtype.kind in "iu":
    warnings.warn(
      f"X holds {len(distinct)} different integers, which are taken as measurements; "
      'pass emissions="categorical" if they are codes, or "gaussian" if not',
      stacklevel=2,
    )
  return len(distinct) <= _MOST_CODES


def _alphabet(values: layouts.Values) -> tuple[Any, ...]:
  """The commonest symbols. Any others are treated as missing."""
  counts = collections.Counter(x for x in values.ravel().tolist() if not _is_missing(x))
  if len(counts) > _MOST_SYMBOLS:
    warnings.warn(
      f"X holds {len(counts)} symbols; all but the {_MOST_SYMBOLS} commonest are "
      "treated as missing",
      stacklevel=2,
    )
  if not counts:
    raise InputError("X holds only missing values")
  return tuple(sorted(dict(counts.most_common(_MOST_SYMBOLS)), key=repr))


def _numbers(
  values: layouts.Values, data: layouts.Sequences
) -> Float[np.ndarray, "frame channel"]:
  try:
    floats = values.astype(float, copy=False)
  except ValueError as error:
    raise InputError(f"X: expected numbers: {error}") from error
  if (infinite := np.isinf(floats).any(1)).any():
    ends = np.cumsum([len(x) for x in data.arrays])
    index = np.searchsorted(ends, infinite.argmax(), "right")
    raise InputError(f"sequence {index}: holds infinite values")
  return floats


def _trimmed(frames: Frames, index: int) -> Frames:
  present = np.flatnonzero(~np.isnan(frames).all(1))
  if not len(present):
    raise InputError(f"sequence {index}: holds NaN or missing values only")
  return frames[present[0] : present[-1] + 1]


def warn_if_swapped(data: layouts.Sequences) -> None:
  """Warns of sequences that all have one length, and more channels than that."""
  time, channels = data.arrays[0].shape
  alike = all(x.shape == (time, channels) for x in data.arrays)
  if data.may_be_swapped and alike and channels > time:
    warnings.warn(
      f"X is read as sequences of {time} times and {channels} channels; pass "
      'layout="channels_first" if it is [case, channel, time], or "time_first" if not',
      stacklevel=2,
    )
