"""Checks sequences, labels, weights and parameters, and converts them."""

import collections
import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.utils import validation

from jaxsvm.errors import InputError
from jaxsvm.estimators import layouts

# Standardised measurements or the codes of symbols, with NaN for a missing value.
Features = Float[np.ndarray, "time channel"]

EMISSIONS = ("auto", "gaussian", "categorical")
# Integers are taken for codes if they have no more values than this.
_MOST_CODES = 32
_MOST_SYMBOLS = 1000
# Standardised values are clipped to this, so that their squares stay within float32.
_LARGEST = 1e8
# A table with fewer columns is more likely one sequence than many very short ones.
_NARROW = 4
_UNSEEN = -1
# Sequences are sorted by this many of their first values.
_SORTED_VALUES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
  """Reads later data as the training data was read.

  Attributes:
    centre: What is subtracted from each channel, in float64.
    scale: What each channel is then divided by.
    symbols: The alphabet, if values are symbols.
    names: The training data's columns, if it had any.
    from_table: Whether those were the times of a [case, time] table.
    length_range: The shortest and the longest training sequence.
    largest: Standardised values are clipped to this size.
  """

  centre: Float[np.ndarray, " channel"]
  scale: Float[np.ndarray, " channel"]
  symbols: tuple[Any, ...] = ()
  names: tuple[str, ...] | None = None
  from_table: bool = False
  length_range: tuple[int, int] = (_NARROW, _NARROW)
  largest: float = _LARGEST

  @classmethod
  def unchanging(cls, channels: int) -> "Reader":
    """Returns a reader that takes measurements as they are, in tables of any width."""
    centre, scale = np.zeros(channels), np.ones(channels)
    return cls(centre, scale, length_range=(1, _NARROW), largest=np.inf)

  @property
  def levels(self) -> Float[np.ndarray, " symbol"] | None:
    """The symbols as numbers, if they are integers that may have been measurements."""
    whole = all(isinstance(x, numbers.Integral) for x in self.symbols)
    return np.array(self.symbols, float) if self.symbols and whole else None

  def measurements(self, frames: Features) -> Float[np.ndarray, "time channel"]:
    """Returns frames in the data's units. Symbols need to have `levels`."""
    if self.levels is None:
      return frames * self.scale + self.centre
    return np.interp(frames, np.arange(len(self.symbols)), self.levels)

  def frames(
    self, data: layouts.Sequences, owner: str, may_round: bool = False
  ) -> list[Features]:
    """Checks and converts each sequence, and cuts off padding at its ends.

    Args:
      data: The sequences.
      owner: The estimator's name, for messages.
      may_round: Whether fractions may stand for the nearest of the `levels`.
    """
    self._check_columns(data, owner)
    values = _joined(data, len(self.centre))
    if may_round and self.levels is not None and is_continuous(values):
      frames = _nearest(_numbers(values, data), self.levels)
    elif self.symbols:
      frames = self._codes(values)
    else:
      standard = (_numbers(values, data) - self.centre) / self.scale
      frames = np.clip(standard, -self.largest, self.largest).astype(np.float32)
    ends = np.cumsum([len(x) for x in data.arrays])
    sequences = np.split(frames, ends[:-1])
    if np.isnan(frames).any():
      sequences = [_trimmed(x, index) for index, x in enumerate(sequences)]
    if self.symbols:
      frames[frames == _UNSEEN] = np.nan  # The sequences are views of `frames`.
    return sequences

  def _codes(self, values: layouts.Values) -> Features:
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
    if alike:
      check_names(self.names, data.names)
    if (width := data.table_width) is None:
      return
    (shortest, longest), channels = self.length_range, len(self.centre)
    odd = min(width, longest) < _NARROW and not shortest <= width <= longest
    if channels > 1 or odd:
      raise InputError(
        f"X has {width} features, but {owner} is expecting "
        f"{longest if channels == 1 else channels} features as input"
        f"{'' if channels == 1 else ' at each time'}. A 2-D X has a sequence in each "
        "row; pass [x] for the one sequence x, or X[..., None] for rows of any length"
      )


def _nearest(
  values: Float[np.ndarray, "frame channel"], levels: Float[np.ndarray, " symbol"]
) -> Features:
  """Returns the code of the level that is nearest to each value."""
  warnings.warn(
    "fit took its integers for symbols, so X is rounded to the nearest of them; "
    'emissions="gaussian" takes them for measurements',
    stacklevel=2,
  )
  codes = np.abs(values[..., None] - levels).argmin(-1)
  return np.where(np.isnan(values), np.nan, codes).astype(np.float32)


def check_names(fitted: Sequence[str] | None, given: Sequence[str] | None) -> None:
  """Raises scikit-learn's error, if both tables have named columns and they differ."""
  if not fitted or not given or fitted == given:
    return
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
  raise InputError(message)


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
  """Returns each channel's mean and deviation (1 if constant), without overflow."""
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
  """Returns the commonest symbols. Any others are treated as missing."""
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


def _trimmed(frames: Features, index: int) -> Features:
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


class Examples(NamedTuple):
  """A training set: each sequence, the index of its class, and its weight."""

  sequences: list[Features]
  classes: Int[np.ndarray, " sequence"]
  weights: Float[np.ndarray, " sequence"]

  @property
  def median_length(self) -> int:
    return int(np.median([len(x) for x in self.sequences]))

  def take(self, chosen: np.ndarray | slice) -> "Examples":
    """Returns the examples that a mask, indices or a slice pick."""
    rows = np.arange(len(self.sequences))[chosen]
    sequences = [self.sequences[row] for row in rows]
    return Examples(sequences, self.classes[rows], self.weights[rows])

  def head(self, values: int) -> "Examples":
    """Copies the first examples that fit in so many values, and each class's first."""
    sizes = np.cumsum([x.size for x in self.sequences])
    kept = self.take((sizes <= values) | (self.ranks() == 0))
    return kept._replace(sequences=[x.copy() for x in kept.sequences])

  def ranks(self) -> Int[np.ndarray, " sequence"]:
    """Returns, for each example, how many of its class come before it."""
    order = np.argsort(self.classes, kind="stable")
    ordered, ranks = self.classes[order], np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return ranks

  def shuffled(self, random: np.random.RandomState) -> "Examples":
    """Merges copies, and shuffles so that any first part holds the classes evenly.

    The result does not depend on the order given, a weight of 2 is the same as a copy,
    and no copy can stay behind when an example is held out.
    """
    rows: dict[tuple[bytes, int], int] = {}
    weights = np.zeros(len(self.weights))
    for row, sequence in enumerate(self.sequences):
      first = rows.setdefault((sequence.tobytes(), self.classes[row]), row)
      weights[first] += self.weights[row]

    def key(content: tuple[bytes, int]) -> tuple[object, ...]:
      values = np.frombuffer(content[0], np.float32)
      # Values come before bytes, so that the data's units do not change the order.
      return len(values), np.fmin(values[:_SORTED_VALUES], np.inf).tolist(), content

    order = random.permutation([rows[content] for content in sorted(rows, key=key)])
    merged = self._replace(weights=weights).take(order)
    return merged.take(np.argsort(merged.ranks(), kind="stable"))


def read_weights(
  sample_weight: ArrayLike | None, count: int
) -> Float[np.ndarray, " sequence"]:
  """Checks scikit-learn's `sample_weight`."""
  weights = np.asarray(1 if sample_weight is None else sample_weight, float)
  if weights.shape not in ((), (count,)):
    raise InputError(
      f"sample_weight: expected {count} weights, got shape {list(weights.shape)}"
    )
  if not np.isfinite(weights).all() or (weights < 0).any():
    raise InputError("sample_weight: expected finite weights, none of them negative")
  if not weights.any():
    raise InputError("sample_weight: expected at least one weight that is not zero")
  return np.broadcast_to(weights, count)


def is_continuous(y: ArrayLike) -> bool:
  """Whether some values are fractions, as the targets of a regression are."""
  values = np.asarray(y)
  if values.dtype == object and all(isinstance(x, int | float) for x in values.flat):
    values = values.astype(float)
  return values.dtype.kind == "f" and bool((values[np.isfinite(values)] % 1).any())


def read_labels(y: ArrayLike, count: int) -> np.ndarray:
  """Checks that there is a class label for each sequence. Fractions have to repeat."""
  labels = np.asarray(y)
  if labels.shape not in ((count,), (count, 1)):
    raise InputError(f"expected {count} labels, one a sequence, got {labels.shape}")
  labels = validation.column_or_1d(labels, warn=True)
  for index, label in enumerate(labels.tolist()):
    if label is None or label != label or label in (np.inf, -np.inf):
      raise InputError(f"y: sequence {index} has the label {label}")
  if is_continuous(labels) and len(np.unique(labels)) > count / 2:
    raise InputError(
      "Unknown label type: y is continuous, and classes were expected; "
      "if its values are classes, pass them as strings"
    )
  return labels


def check_whole(estimator: object, names: str, least: int = 1) -> None:
  """Checks that the named parameters, unless None, are whole numbers."""
  for name in names.split():
    value = getattr(estimator, name)
    if value is not None and not (
      isinstance(value, numbers.Integral) and int(value) >= least
    ):
      raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def check_positive(estimator: object, names: str) -> None:
  """Checks that the named parameters, unless None, are finite numbers above 0."""
  for name in names.split():
    value = getattr(estimator, name)
    if value is not None and not (
      isinstance(value, numbers.Real) and 0 < float(value) < np.inf
    ):
      raise InputError(f"{name} must be a number above 0, not {value!r}")


def as_names(value: Any) -> tuple[str, ...]:
  """Reads a parameter that is one name or several."""
  return tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
