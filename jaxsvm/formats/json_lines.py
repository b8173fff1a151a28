"""JSON manifests, as NeMo and Hugging Face have: an object to a line, or one list."""

import collections
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import table
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, parse_number, warn_of_title

_OPENING = re.compile(r'\A(?:[^\n{[]*\n){0,3}\s*(\[\s*)?\{\s*"')
_COMMENTS = ("#", "//", "```")


def parse_rows(text: str, name: StrPath) -> list[table.Row] | None:
  """Returns each object as a table's row; None if the text is not JSON.

  Keys are a table's headings. An `offset`, with any `duration`, gives start and end.
  """
  if not (opening := _OPENING.match(text)):
    return None
  objects = (
    _listed(text[opening.start(1) :], name) if opening[1] else _lines(text, name)
  )
  rows = [_row(place, value) for place, value in objects]
  uses = collections.Counter(row.cells.get("path") for row in rows)
  for _, cells in rows:  # Only parts of a recording need their start in their ids.
    if cells.get("start") == "0.0" and uses[cells.get("path")] == 1:
      del cells["start"]
  return rows


def _parsed(text: str, place: str) -> Any:
  try:
    return json.loads(text, strict=False)
  except RecursionError:
    raise InputError(f"{place}: the JSON is nested too deeply") from None
  except ValueError as error:
    raise InputError(f"{place}: not valid JSON: {error}") from None


def _listed(text: str, name: StrPath) -> Iterator[tuple[str, Any]]:
  for number, value in enumerate(_parsed(text, str(name)), 1):
    yield f"{name}: item {number}", value


def _lines(text: str, name: StrPath) -> Iterator[tuple[str, Any]]:
  for index, (number, line) in enumerate(numbered_lines(text, _COMMENTS)):
    place = f"{name}: line {number}"
    if len(line) > limits.MAX_JSON_LINE:
      raise InputError(
        f"{place}: over the limit of {limits.MAX_JSON_LINE:,} characters"
      )
    if not index and not line.startswith("{"):
      warn_of_title(place, line)
    else:
      yield place, _parsed(line.removesuffix(","), place)


def _row(place: str, value: Any) -> table.Row:
  if not isinstance(value, dict):
    raise InputError(
      f'{place}: expected an object such as {{"path": ..., "text": ...}}'
    )
  values = list(value.values())
  cells = {}
  for column, index in table.find_columns(list(value)).items():
    cell = values[index]
    if isinstance(cell, dict):  # Hugging Face's {"audio": {"path": ...}}.
      cell = cell.get("path")
    if isinstance(cell, list) and all(isinstance(x, str) for x in cell):
      cell = " ".join(cell)
    if isinstance(cell, list | dict):
      raise InputError(f"{place}: the {column} should be text or a number")
    if cell is not None:
      spelt = str(cell).encode(errors="replace").decode()
      cells[column] = unicodedata.normalize("NFC", spelt).strip()
  times = {key.lower(): str(x) for key, x in value.items() if x is not None}
  if "offset" in times and "start" not in cells:
    cells["start"] = str(start := parse_number(times["offset"], "offset", place))
    if "duration" in times:
      cells["end"] = str(start + parse_number(times["duration"], "duration", place))
  return table.Row(place, cells)
