"""Cuts `X` into sequences, from any of the layouts that Python users have."""

import contextlib
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int, Shaped
from numpy.typing import ArrayLike

from jaxsvm.errors import InputError

LAYOUTS = ("time_first", "channels_first")
Values = Shaped[np.ndarray, "time channel"]


class Sequences(NamedTuple):
  """What `X` holds. Values keep their type, and a missing one is NaN or None.

  Attributes:
    arrays: The values of each sequence.
    names: The columns of a data frame, if they are all strings.
    table_width: If `X` was a [case, time] table, its number of columns.
    may_be_swapped: Whether only `layout` could say which axis is time.
  """

  arrays: list[Values]
  names: tuple[str, ...] | None = None
  table_width: int | None = None
  may_be_swapped: bool = False


def split(X: Any, lengths: ArrayLike | None, layout: str | None) -> Sequences:
  """Reads `X` as the package's docstring describes it."""
  if layout not in (None, *LAYOUTS):
    raise InputError(f"no layout {layout!r}; choose from {LAYOUTS}")
  if scipy.sparse.issparse(X):
    raise InputError("X is sparse; expected dense sequences")
  if hasattr(X, "columns") and lengths is None and (cases := _cases_of_frame(X)):
    return Sequences(cases, column_names(X))
  if lengths is not None:
    return _with_lengths(X, np.asarray(lengths), layout)
  if isinstance(X, str | bytes) or not (np.iterable(X) or hasattr(X, "__array__")):
    raise InputError(f"expected a list of sequences, got one {type(X).__name__}")
  if not hasattr(X, "__array__"):
    return _each(list(X), layout)
  array = _values(X, "X")
  if array.ndim == 0:
    raise InputError("expected a list of sequences, got one number")
  if array.ndim != 2 or (array.size and np.ndim(array.flat[0])):
    return _each(list(array), layout)
  if len(array) and not array.shape[1]:
    raise InputError(
      f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
    )
  return Sequences(_each(list(array), layout).arrays, column_names(X), array.shape[1])


def _index(table: Any) -> Any:
  """Returns the index of a pandas object, and None for anything else."""
  return table.index if hasattr(table, "iloc") else None


def time_order(table: Any) -> Int[np.ndarray, " row"] | slice:
  """Returns the rows from first to last, by the index if that holds times.

  Times are the last of several levels, dates, or a named index of numbers. Unnamed
  numbers are only where the rows once were. Text is read as numbers or ISO dates.
  """
  if (index := _index(table)) is None:
    return slice(None)
  times = index.get_level_values(-1)
  are_dates = times.dtype.kind in "mM" or hasattr(times, "asfreq")
  if are_dates or getattr(times, "ordered", False):
    return times.argsort(kind="stable")
  if index.nlevels > 1 or index.name is not None:
    values = np.asarray(times)
    for kind in (values.dtype,) if values.dtype.kind in "iu" else (float, "M8[us]"):
      with contextlib.suppress(TypeError, ValueError):
        return values.astype(kind).argsort(kind="stable")
  return slice(None)


def paired(values: Any, X: Any, name: str) -> Any:
  """Returns a pandas `y` or `sample_weight` in the order of the cases of X."""
  if getattr(index := _index(X), "nlevels", 1) == 1:
    return paired_rows(values, X, name)
  return _by_index(values, index.droplevel(-1).unique(), name, named=True)


def paired_rows(values: Any, table: Any, name: str) -> Any:
  """Returns pandas values in the order of a table's rows, if it has one for each."""
  index = _index(table)
  if index is None or _index(values) is None or len(index) != len(values):
    return values
  return _by_index(values, index, name, named=False) if index.is_unique else values


def _by_index(values: Any, cases: Any, name: str, named: bool) -> Any:
  """Looks up each case. Unless they are `named`, cases may be only row numbers."""
  index = _index(values)
  if index is None or index.equals(cases):
    return values
  if not index.is_unique or index.nlevels != cases.nlevels:
    return values
  rows = index.get_indexer(cases)
  # An index of 0, 1, 2... may be only the one that pandas gives by default.
  plain = [x.name is None and list(x) == list(range(len(x))) for x in (index, cases)]
  if (rows < 0).all() or ((rows < 0).any() and any(plain)):
    return values
  if (rows < 0).any() and index.dtype.kind not in "iu":
    raise InputError(f"{name} has no entry for the case {cases[rows.argmin()]!r}")
  by_index = (rows >= 0).all() and (named or not any(plain))
  if any(plain) or not by_index:
    warnings.warn(
      f"{name} is indexed otherwise than X, and is paired with it by "
      f"{'index' if by_index else 'position'}; to pair by position, pass "
      f"{name}.to_numpy(), and by index, put {name} in the order of X",
      stacklevel=2,
    )
  return values.iloc[rows] if by_index else values


def column_names(frame: Any) -> tuple[str, ...] | None:
  columns = tuple(getattr(frame, "columns", ()))
  return columns if columns and all(isinstance(x, str) for x in columns) else None


def _cases_of_frame(frame: Any) -> list[Values] | None:
  """Splits a data frame indexed by (case, time), or with a series in each cell."""
  values = _values(frame, "X")
  if (levels := getattr(getattr(frame, "index", None), "nlevels", 1)) > 1:
    case = frame.index.droplevel(levels - 1).factorize()[0]
    ends = np.bincount(case).cumsum()
    rows = np.arange(len(values))[time_order(frame)]
    return np.split(values[rows[np.argsort(case[rows], kind="stable")]], ends[:-1])
  if not values.size:
    return None
  texts = values.shape[1] == 1 and isinstance(values[0, 0], str)
  if not texts and not np.ndim(values[0, 0]):
    return None
  return [_side_by_side(row, f"sequence {i}") for i, row in enumerate(values)]


def _side_by_side(cells: np.ndarray, name: str) -> Values:
  """Makes a channel of each cell. One that ends early is missing from there on."""
  channels = [
    np.atleast_1d(_values(cell, name))[time_order(cell)].ravel() for cell in cells
  ]
  if len(set(map(len, channels))) == 1:
    return np.stack(channels, 1)
  return np.array(list(itertools.zip_longest(*channels)), object)


def _with_lengths(
  X: Any, lengths: Int[np.ndarray, " _"], layout: str | None
) -> Sequences:
  """Splits frames that lie end to end, or cuts the rows of a padded array."""
  array = np.atleast_1d(_values(X, "X"))
  whole = lengths.ndim == 1 and lengths.dtype.kind in "iuf" and not (lengths % 1).any()
  if whole and len(lengths) and lengths.min() >= 1:
    lengths = lengths.astype(int)
    if array.ndim <= 2 and lengths.sum() == len(array):
      rows = np.arange(len(array))[time_order(X)]
      case = np.repeat(np.arange(len(lengths)), lengths)[rows]
      frames = array.reshape(len(array), -1)[rows[np.argsort(case, kind="stable")]]
      return Sequences(np.split(frames, lengths.cumsum()[:-1]), column_names(X))
    if array.ndim >= 2 and len(lengths) == len(array):
      padded = _each(list(array), layout)
      if lengths.max() <= len(padded.arrays[0]):
        return Sequences([x[:length] for x, length in zip(padded.arrays, lengths)])
  raise InputError(
    f"lengths must be positive and add up to the {len(array)} rows of X, or give the "
    f"length of each sequence of a padded X; X has shape {list(array.shape)}"
  )


def _each(items: list[Any], layout: str | None) -> Sequences:
  if not items:
    raise InputError("expected at least one sequence")
  arrays, names, may_be_swapped = [], column_names(items[0]), False
  for index, item in enumerate(items):
    name = f"sequence {index}"
    array = _values(item, name)
    if array.ndim == 1 and array.dtype == object and array.size and np.ndim(array[0]):
      arrays.append(_side_by_side(array, name))
      continue
    if array.ndim == 0:
      raise InputError(
        f"{name}: expected a [time, channel] array, got one value. Reshape your data: "
        "[x] is a list of the one sequence x"
      )
    if array.ndim > 2 or not array.size:
      raise InputError(
        f"{name}: expected a [time, channel] array, got shape {list(array.shape)}"
      )
    if column_names(item) != names:
      raise InputError(
        f"{name}: expected the columns {names}, got {column_names(item)}"
      )
    if array.ndim == 2 and not hasattr(item, "columns"):
      may_be_swapped = True
      array = array.T if layout == "channels_first" else array
    arrays.append(array.reshape(len(array), -1)[time_order(item)])
  return Sequences(arrays, names, None, may_be_swapped)


def _values(item: Any, name: str) -> np.ndarray:
  """Converts to an array, with masked values as None or NaN and text as letters."""
  if isinstance(item, str | bytes):
    return np.array(list(item.decode("latin-1") if isinstance(item, bytes) else item))
  if isinstance(item, np.ma.MaskedArray):
    blank = np.nan if item.dtype.kind == "f" else None
    return np.where(np.ma.getmaskarray(item), np.array(blank), item.data)
  try:
    array = np.asarray(item)
  except ValueError as error:
    raise InputError(f"{name}: expected rows of one length: {error}") from error
  if array.dtype.kind == "c":
    raise InputError(f"{name}: Complex data not supported")
  if array.dtype.kind == "U" and isinstance(item, list | tuple):
    return np.array(item, object)  # A NaN among strings would otherwise become "nan".
  if array.dtype == object and hasattr(item, "isna"):
    return np.where(np.asarray(item.isna()), np.array(None), array)
  return array
