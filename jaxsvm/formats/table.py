"""Tables as people and programs save them: CSV, TSV, JSON, and LJSpeech's lists."""

import collections
import csv
import itertools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from absl import logging

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, parse_number, quoted, warn_of_title

# The headings that each column goes by, the preferred one first.
HEADINGS = {
  "id": ("id", "utterance", "utterance_id", "utt", "utt_id", "uttid"),
  "path": (
    *("path", "file", "filename", "file_name", "filepath", "file_path", "audio"),
    *("audio_path", "audio_file", "audio_filepath", "wav", "wav_path", "wav_filename"),
    *("wav_file", "audio_filename"),
  ),
  "text": (
    *("text", "transcript", "transcription", "sentence", "words", "label"),
    "normalized_text",
  ),
  "speaker": ("speaker", "speaker_id", "spk", "spk_id", "client_id", "speaker_name"),
  "start": ("start",),
  "end": ("end",),
  "channel": ("audio_channel",),
  "word": ("word",),
  "phones": ("phones", "phonemes", "pronunciation", "transcription"),
}

_DELIMITERS = "\t;,|"
_HEADER_LINES = 30
_LONGEST_HEADER = 10_000
# A spreadsheet runs such a cell as a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+@-]")
_TOTAL = re.compile(
  r"((grand|sub)[- ]?)?totals?:?|sum:?|summe|gesamt|average|count", re.I
)
_FIGURE = re.compile(r"(=.*|[-\d.,:% ]+[a-z]*)?")
_JSON_OPENING = re.compile(r'\A(?:[^\n{[]*\n){0,3}\s*(\[\s*)?\{\s*"')
_JSON_COMMENTS = ("#", "//", "```")


class Row(NamedTuple):
  """A row's cells by column, and its file and line for messages."""

  place: str
  cells: dict[str, str]


def parse_table(text: str, name: StrPath, required: Sequence[str]) -> list[Row] | None:
  """Returns the rows of a table with the `required` columns, or None if there is none.

  The header is the line near the top that names the most columns, and it decides the
  delimiter. Lines above it, repeats of it, blank rows and unknown columns are skipped.
  """
  if not (found := find_header(text, required)):
    return None
  number, delimiter, header, columns = found
  _check_unique(header, columns, f"{name}: line {number}")
  return list(_rows(_records(text, delimiter, name, number), header, columns))


def find_header(
  text: str, required: Sequence[str]
) -> tuple[int, str, list[str], dict[str, int]] | None:
  """A header's line number, delimiter, cells and `find_columns`, if there is one."""
  candidates = [
    (number, delimiter, header, columns)
    for number, line in enumerate(text.split("\n", _HEADER_LINES)[:_HEADER_LINES], 1)
    for delimiter in _DELIMITERS
    if len(line) <= _LONGEST_HEADER
    for header in [_split_line(line, delimiter)]
    if set(required) <= set(columns := find_columns(header))
  ]
  return max(candidates, key=lambda each: len(each[-1]), default=None)


def parse_pairs(text: str, name: StrPath, columns: tuple[str, str]) -> list[Row] | None:
  """Returns the rows of a two-column table, whose header is optional, if it is one."""
  if (rows := parse_table(text, name, columns)) is not None:
    return rows
  lines = list(numbered_lines(text))
  for delimiter in ";,":
    is_row = re.compile(rf'("[^"]*"|[^\s{delimiter}]*) *{delimiter}(?!;.*\w)').match
    has_title = len(lines) > 2 and not is_row(lines[0][1])
    if lines and all(is_row(line) for _, line in lines[has_title:]):
      if has_title:
        warn_of_title(f"{name}: line {lines[0][0]}", lines[0][1])
      records = _records(text, delimiter, name, lines[has_title][0] - 1)
      return list(_rows(records, list(columns), dict(zip(columns, range(2)))))
  return None


def _heading(cell: str) -> str:
  return re.sub(r"[\s_-]+", "_", cell.strip("# ").casefold())


def find_columns(header: list[str]) -> dict[str, int]:
  """The place in a header of each of the columns of `HEADINGS` that it has."""
  present = list(map(_heading, header))
  return {
    column: present.index(heading)
    for column, headings in HEADINGS.items()
    if (heading := next((h for h in headings if h in present), None))
  }


def _check_unique(header: list[str], columns: Mapping[str, int], place: str) -> None:
  present = list(map(_heading, header))
  for index in columns.values():
    if present.count(present[index]) > 1:
      raise InputError(f"{place}: two columns are headed {present[index]!r}")


def _split_line(line: str, delimiter: str) -> list[str]:
  """Splits one line, taking quotes literally unless they enclose a whole cell."""
  if '"' not in line:
    return [cell.strip() for cell in line.split(delimiter)]
  cell = rf'(?: *"((?:[^"]|"")*+)" *|([^{delimiter}]*))[{delimiter}]'
  cells = re.findall(cell, line + delimiter)
  return [(enclosed.replace('""', '"') or bare).strip() for enclosed, bare in cells]


def _records(
  text: str, delimiter: str, name: StrPath, skip: int
) -> Iterator[tuple[str, list[str]]]:
  """Yields the place and cells of each record after `skip` lines.

  A quoted cell may span lines.
  """
  lines = itertools.islice(enumerate(text.split("\n"), 1), skip, None)
  opens_quote = re.compile(rf'(^|[{delimiter}]) *"(?:[^"]|"")*+$')
  closes_quote = re.compile(rf'(?:[^"]|"")*+" *([{delimiter}]|$)')
  for number, line in lines:
    place, parts = f"{name}: line {number}", [line]
    # Tab-separated corpora hold unpaired quotes as plain text.
    if delimiter != "\t" and line.count('"') % 2 and opens_quote.search(line):
      for _, more in lines:
        parts.append(more)
        if '"' in more.replace('""', ""):
          break
      if len(parts) == 1 or not closes_quote.match(parts[-1]):
        raise InputError(f"{place}: a quote is opened and never closed")
    yield place, _split_line(" ".join(parts), delimiter)


def _rows(
  records: Iterable[tuple[str, list[str]]],
  header: list[str],
  columns: Mapping[str, int],
) -> Iterator[Row]:
  width = max(index for index, cell in enumerate(header, 1) if cell)
  for place, cells in records:
    is_comment = cells[0].startswith(("# ", "```")) and not any(cells[1:])
    if cells == header or is_comment or not any(cells):
      continue
    first, *rest = filter(None, cells)
    if _TOTAL.fullmatch(first) and _is_summary(cells, rest, columns):
      warn_of_total(place, first)
      continue
    if any(cells[len(header) :]):
      raise InputError(
        f"{place}: more cells than the {width} columns; put quotes around a cell "
        "that holds the delimiter"
      )
    cells += [""] * (width - len(cells))
    yield Row(place, {column: _unguard(cells[i]) for column, i in columns.items()})


def _is_summary(cells: list[str], rest: list[str], columns: Mapping[str, int]) -> bool:
  """Whether a row that opens with "Total" has no file, or else only figures."""
  if "path" in columns:
    path = "".join(cells[columns["path"] :][:1])
    return bool(_TOTAL.fullmatch(path) or _FIGURE.fullmatch(path)) and (
      files.ending(path).strip(".0123456789") == ""
    )
  return "phones" not in columns and all(map(_FIGURE.fullmatch, rest))


def warn_of_total(place: str, cell: str) -> None:
  """Tells the user of a row that was judged not to be data."""
  logging.warning("%s: skipped as a row of totals: %s", place, quoted(cell))


def parse_bars(text: str, name: StrPath) -> list[Row] | None:
  """LJSpeech's `id|text|spoken text` or `file|text` lines, as `path` and `text`.

  The text is the column of most words, or the last of several such.
  """
  lines = [
    (number, _split_line(line, "|"))
    for number, line in numbered_lines(text, ("# ", "sep="))
    if line.strip("| ")
  ]
  if not lines or any(len(x) < 2 or len(x[0].split()) != 1 for _, x in lines):
    return None
  paths, *columns = itertools.zip_longest(*(x for _, x in lines), fillvalue="")
  columns = [x for x in columns if not "".join(x).isdigit()] or columns
  sizes = [len(" ".join(column).split()) for column in columns]
  *others, texts = (x for x, size in zip(columns, sizes) if size >= 0.9 * max(sizes))
  if any(
    len(x) > 2 and set(x).isdisjoint(texts) and max(sizes) <= len(x) for x in others
  ):
    raise InputError(
      f"{name}: which column is the text? Add a line such as path|text|speaker"
    )
  return [
    Row(f"{name}: line {number}", {"path": path, "text": words})
    for (number, _), path, words in zip(lines, paths, texts)
  ]


def _unguard(cell: str) -> str:
  return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def write_table(
  path: StrPath, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
  """Writes CSV if the name ends in `.csv`, else TSV. Text never becomes a formula."""
  delimiter = "," if files.ending(path) == ".csv" else "\t"
  with files.atomic_write(path, "w") as stream:
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for row in itertools.chain([header], rows):
      writer.writerow(
        f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell.lstrip()) else cell
        for cell in row
      )


def parse_json(text: str, name: StrPath) -> list[Row] | None:
  """Returns each object as a table's row; None if the text is not JSON.

  Keys are a table's headings. An `offset`, with any `duration`, gives start and end.
  """
  if not (opening := _JSON_OPENING.match(text)):
    return None
  if opening[1]:
    values = enumerate(_json_value(text[opening.start(1) :], str(name)), 1)
    rows = [_json_row(f"{name}: item {number}", value) for number, value in values]
  else:
    rows = list(_json_lines(text, name))
  uses = collections.Counter(row.cells.get("path") for row in rows)
  for _, cells in rows:  # Only parts of a recording need their start in their ids.
    if cells.get("start") == "0.0" and uses[cells.get("path")] == 1:
      del cells["start"]
  return rows


def _json_value(text: str, place: str) -> Any:
  try:
    return json.loads(text, strict=False)
  except RecursionError:
    raise InputError(f"{place}: the JSON is nested too deeply") from None
  except ValueError as error:
    raise InputError(f"{place}: not valid JSON: {error}") from None


def _json_lines(text: str, name: StrPath) -> Iterator[Row]:
  for index, (number, line) in enumerate(numbered_lines(text, _JSON_COMMENTS)):
    place = f"{name}: line {number}"
    with naming(place):
      check_limit(len(line), limits.MAX_JSON_LINE, "characters")
    if not index and not line.startswith("{"):
      warn_of_title(place, line)
    else:
      yield _json_row(place, _json_value(line.removesuffix(","), place))


def _json_row(place: str, value: Any) -> Row:
  if not isinstance(value, dict):
    raise InputError(f'{place}: expected an object such as {{"path": "a.wav"}}')
  values = list(value.values())
  cells = {}
  for column, index in find_columns(list(value)).items():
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
  return Row(place, cells)
