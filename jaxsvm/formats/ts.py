"""The .ts files of the UEA and UCR archives, aeon and sktime: a time series a line."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, parse_number, quoted, read_text

Series = Float[np.ndarray, "time channel"]

_MISSING = ("?", "nan")
_STAMPED = re.compile(r"\(([^(),]+),([^(),]+)\)")
# A colon that is not within the brackets of a time stamp.
_COLON = re.compile(r":(?![^()]*\))")


def read_ts(path: StrPath) -> tuple[list[Series], np.ndarray | None]:
  """Returns a file's series, as [time, channel] arrays, and their labels.

  Classes are strings, regression targets are floats, and a file with neither gives
  None. Missing values are NaN, as is the end of a channel shorter than the others.
  Time stamps order the values and line up the channels, and are then dropped.
  """
  lines = numbered_lines(read_text(path), ("#", "%"))
  header: dict[str, list[str]] = {}
  for number, line in lines:
    if not line.startswith("@"):
      raise InputError(f"{path}: line {number}: expected @data before {quoted(line)}")
    key, *values = line.casefold().split()
    if key == "@data":
      break
    header[key] = values
  if not header.keys() & {"@classlabel", "@targetlabel"}:
    raise InputError(f"{path}: no @classLabel or @targetLabel says if it has labels")
  stamped, has_classes, has_targets, univariate, equal = (
    _is_true(header, key, path)
    for key in [
      "@timestamps",
      "@classlabel",
      "@targetlabel",
      "@univariate",
      "@equallength",
    ]
  )
  channels = _count(header, "@dimensions", path) or int(univariate)
  length = _count(header, "@serieslength", path) if equal and not stamped else 0
  series, labels = [], list[Any]()
  for number, line in lines:
    place = f"{path}: line {number}"
    fields = _COLON.split(line) if stamped else line.split(":")
    if has_classes or has_targets:
      label = fields.pop().strip()
      if not fields or not label:
        raise InputError(f"{place}: expected values, a colon and a label")
      classes = header["@classlabel"][1:] if has_classes else []
      if classes and label.casefold() not in classes:
        raise InputError(f"{place}: @classLabel does not list {quoted(label)}")
      labels.append(label if has_classes else parse_number(label, "a target", place))
    if len(fields) != (channels := channels or len(fields)):
      raise InputError(f"{place}: expected {channels} channels, not {len(fields)}")
    series.append((_stamped_series if stamped else _series)(fields, place))
    if length and len(series[-1]) != length:
      raise InputError(f"{place}: @seriesLength is {length}, not {len(series[-1])}")
  if not series:
    raise InputError(f"{path}: holds no series")
  return series, np.array(labels) if labels else None


def _is_true(header: dict[str, list[str]], key: str, path: StrPath) -> bool:
  value = header.get(key, ["false"])[:1]
  if value not in (["true"], ["false"]):
    raise InputError(f"{path}: {key} should be true or false")
  return value == ["true"]


def _count(header: dict[str, list[str]], key: str, path: StrPath) -> int:
  return int(parse_number(" ".join(header.get(key, ["0"])), key, str(path)))


def _values(fields: list[str], place: str) -> list[float]:
  return [
    np.nan if x.strip().lower() in _MISSING else parse_number(x, "a value", place)
    for x in fields
  ]


def _series(fields: list[str], place: str) -> Series:
  channels = [_values(x.split(","), place) if x.strip() else [] for x in fields]
  series = np.full((max(map(len, channels)), len(channels)), np.nan)
  for index, values in enumerate(channels):
    series[: len(values), index] = values
  return series


def _stamped_series(fields: list[str], place: str) -> Series:
  if _STAMPED.sub("", "".join(fields)).strip(", \t"):
    raise InputError(f"{place}: with @timeStamps, each value is written (time,value)")
  pairs = [(i, t, v) for i, x in enumerate(fields) for t, v in _STAMPED.findall(x)]
  stamps = np.array([time.strip() for _, time, _ in pairs], np.str_)
  try:
    times = stamps.astype(float)
  except ValueError:
    try:
      times = stamps.astype("M8[us]")
    except ValueError as error:
      raise InputError(f"{place}: times are numbers or ISO dates: {error}") from error
  distinct, rows = np.unique(times, return_inverse=True)
  columns = [channel for channel, _, _ in pairs]
  if len(set(zip(rows, columns))) < len(pairs):
    raise InputError(f"{place}: a channel has two values at one time")
  series = np.full((len(distinct), len(fields)), np.nan)
  series[rows, columns] = _values([value for _, _, value in pairs], place)
  return series
