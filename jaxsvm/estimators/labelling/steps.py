"""Reads arrays, sparse matrices or named features as one matrix of steps."""

import collections
import itertools
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsvm.errors import InputError, naming
from jaxsvm.estimators import layouts

Matrix = Any  # A [step, feature] array, dense or in compressed sparse rows.
Lengths = Int[np.ndarray, " sequence"]

# With more than this share of its entries in use, a matrix multiplies faster if dense.
_DENSE_SHARE = 0.05


def listed(sequences: Any, name: str) -> list[Any]:
  """Returns the sequences in a list, having checked that each has steps."""
  if not np.iterable(sequences) or isinstance(sequences, str | Mapping):
    raise InputError(f"{name} must be a list of sequences, not {type(sequences)}")
  if sparse.issparse(sequences) or hasattr(sequences, "columns"):
    raise InputError(f"{name} is one table; give a list with a table for each sequence")
  items = list(sequences)
  for index, item in enumerate(items):
    if not np.iterable(item) or isinstance(item, Mapping):
      raise InputError(
        f"{name}[{index}] is a {type(item).__name__}, not a sequence of steps; "
        f"if {name} is one sequence, give [{name}]"
      )
  return items


def _add(step: Any, prefix: str, names: list[str], values: list[float]) -> None:
  """Appends a step's features, under the names that python-crfsuite gives them."""
  if not isinstance(step, Mapping):
    for name in [step] if isinstance(step, str) or not np.iterable(step) else step:
      if not isinstance(name, str):
        raise InputError(f"expected the name of a feature, got {prefix}{name!r}")
      names.append(prefix + name)
      values.append(1.0)
    return
  for key, value in step.items():
    if isinstance(value, str):
      names.append(f"{prefix}{key}:{value}")
      values.append(1.0)
    elif isinstance(value, float | int | np.bool_ | numbers.Real):
      names.append(f"{prefix}{key}")
      values.append(float(value))
    else:
      _add(value, f"{prefix}{key}:", names, values)


def _numbered(sequence: Iterable[Any], numbers: Mapping[str, int]) -> tuple[Any, ...]:
  """Returns the values, their columns, and how many of them each step has."""
  names, values, ends = list[str](), list[float](), [0]
  for step in sequence:
    _add(step, "", names, values)
    ends.append(len(names))
  columns = np.fromiter(map(numbers.__getitem__, names), np.int32, len(names))
  return np.array(values), columns, np.diff(ends)


def _from_names(
  sequences: list[Any], known: Mapping[str, int] | None
) -> tuple[Matrix, Lengths, dict[str, int]]:
  numbers = collections.defaultdict[str, int](None, known or {})
  numbers.default_factory = numbers.__len__
  parts = [_numbered([], numbers)]
  for index, sequence in enumerate(sequences):
    steps = sequence.to_dict("records") if hasattr(sequence, "columns") else sequence
    with naming(f"X[{index}]"):
      parts.append(_numbered(steps, numbers))
  values, columns, counts = map(np.concatenate, zip(*parts))
  rows = np.r_[0, counts.cumsum()].astype(np.int32 if len(values) < 2**31 else np.int64)
  matrix = sparse.csr_array((values, columns, rows), (len(counts), len(numbers)))
  matrix.sum_duplicates()
  lengths = np.array([len(part[2]) for part in parts[1:]], int)
  if known is None:
    return matrix, lengths, dict(numbers)
  if len(columns) and columns.min() >= len(known):
    name = list(numbers)[len(known)]
    warnings.warn(
      f"X has none of the features seen in training; it has {name!r}", stacklevel=2
    )
  return matrix[:, : len(known)], lengths, dict(known)


def _has_names(sequence: Any) -> bool:
  if sparse.issparse(sequence):
    return False
  if hasattr(sequence, "columns"):
    return True
  for step in sequence:
    if isinstance(step, Mapping | str) or not np.iterable(step):
      return isinstance(step, Mapping | str)
    for item in step:
      return isinstance(item, str)
  return False


def _from_numbers(sequences: list[Any], width: int | None) -> tuple[Matrix, Lengths]:
  tables, lengths = [], []
  for index, sequence in enumerate(sequences):
    try:
      table = sequence if sparse.issparse(sequence) else np.asarray(sequence)
      table = table if table.dtype.kind in "biuf" else table.astype(float)
    except (TypeError, ValueError) as error:
      raise InputError(f"X[{index}] is not a table of numbers: {error}") from error
    lengths.append(table.shape[0])
    if not lengths[-1]:
      continue
    table = table[:, None] if table.ndim == 1 else table
    width = table.shape[1] if width is None else width
    if table.shape[1:] != (width,):
      raise InputError(f"X[{index}] has shape {table.shape}, not [steps, {width}]")
    tables.append(table)
  if any(map(sparse.issparse, tables)):
    tables = [x if sparse.issparse(x) else sparse.csr_array(x) for x in tables]
    return sparse.csr_array(sparse.vstack(tables), dtype=float), np.array(lengths)
  return np.concatenate(tables or [np.zeros((0, width or 0))]), np.array(lengths, int)


class Reader(NamedTuple):
  """Turns sequences into the features that a labeller was trained on.

  Attributes:
    columns: The column of each feature's name, or None if features come as numbers.
    centre: What is taken from each column.
    scale: What each column is then divided by.
    dense: Whether the result is a dense array, as it is when few entries are zero.
    headings: The columns that all the data frames of training had.
  """

  columns: dict[str, int] | None
  centre: Float[np.ndarray, " feature"]
  scale: Float[np.ndarray, " feature"]
  dense: bool
  headings: frozenset[Any]

  def read(self, sequences: list[Any]) -> tuple[Matrix, Lengths]:
    """Returns all the steps, and each sequence's length. New names are ignored."""
    for index, sequence in enumerate(sequences):
      if missing := self.headings.difference(
        getattr(sequence, "columns", self.headings)
      ):
        raise InputError(f"X[{index}] lacks the columns {sorted(missing, key=str)}")
    if self.columns is None:
      matrix, lengths = _from_numbers(sequences, len(self.scale))
    else:
      matrix, lengths, _ = _from_names(sequences, self.columns)
    _check_finite(matrix, lengths)
    return self.scaled(matrix), lengths

  def scaled(self, matrix: Matrix) -> Matrix:
    """Returns the matrix centred and scaled, in float32."""
    if self.dense:
      values = matrix.toarray() if sparse.issparse(matrix) else matrix
      result = np.subtract(values, self.centre, out=np.empty(values.shape, np.float32))
      return np.divide(result, self.scale, out=result)
    ones = sparse.csr_array(np.ones((matrix.shape[0], 1)))
    result = sparse.csr_array(matrix) - ones @ sparse.csr_array(self.centre[None])
    result.data /= self.scale[result.indices]
    return result.astype(np.float32)


def _check_finite(matrix: Matrix, lengths: Lengths) -> None:
  if len(steps := np.flatnonzero(~np.isfinite(matrix.sum(axis=1)))):
    index = np.searchsorted(lengths.cumsum(), steps[0], "right")
    step = steps[0] - lengths[:index].sum()
    raise InputError(f"X[{index}] holds NaN or infinity at step {step}")


def fit_reader(
  sequences: list[Any], standardise: bool
) -> tuple[Reader, Matrix, Lengths]:
  """Returns the reader for this training data, and what it reads from them.

  With `standardise`, a column that is seldom zero and not only 0 or 1 gets mean 0 and
  variance 1. Any other is divided by its largest size, so zeros stay zeros.
  """
  columns = None
  if any(map(_has_names, sequences)):
    matrix, lengths, columns = _from_names(sequences, None)
  else:
    matrix, lengths = _from_numbers(sequences, None)
  if not all(matrix.shape):
    raise InputError(f"X has {matrix.shape[0]} steps and {matrix.shape[1]} features")
  _check_finite(matrix, lengths)
  used, ones = (np.ravel(x.mean(axis=0)) for x in (matrix != 0, matrix == 1))
  centre, scale = np.zeros((2, matrix.shape[1]))
  if standardise:
    largest = abs(matrix).max(axis=0)
    scale[:] = np.ravel(largest.toarray() if sparse.issparse(largest) else largest)
    measured = np.flatnonzero((used > 0.5) & (ones < used))
    values = matrix[:, measured]
    values = values.toarray() if sparse.issparse(values) else values
    centre[measured], scale[measured] = values.mean(0, float), values.std(0, float)
  scale[scale <= 1e-12 * abs(centre)] = 1  # A constant.
  headings = frozenset.intersection(
    *(frozenset(getattr(x, "columns", ())) for x in sequences)
  )
  reader = Reader(columns, centre, scale, bool(used.mean() > _DENSE_SHARE), headings)
  return reader, reader.scaled(matrix), lengths


def read_labels(y: Any, lengths: Lengths, X: Any = ()) -> list[Any]:
  """Returns the labels of all the steps, having checked that there is one for each."""
  sequences = listed(y, "y")
  for index, (labels, table) in enumerate(zip(sequences, X)):
    sequences[index] = layouts.paired_rows(labels, table, f"y[{index}]")
  sequences = [x.tolist() if hasattr(x, "tolist") else list(x) for x in sequences]
  if len(sequences) != len(lengths):
    raise InputError(f"X has {len(lengths)} sequences, but y has {len(sequences)}")
  for index, (labels, length) in enumerate(zip(sequences, lengths)):
    if len(labels) != length:
      raise InputError(
        f"X[{index}] has {length} steps, but y[{index}] has {len(labels)} labels"
      )
    try:
      distinct = set(labels)
    except TypeError as error:
      raise InputError(f"y[{index}]: a label must be hashable ({error})") from error
    if any(isinstance(x, float) and np.isnan(x) for x in distinct):
      raise InputError(f"y[{index}] holds NaN; each step needs a label")
  return list(itertools.chain.from_iterable(sequences))
