"""Tables as people and programs save them: CSV, TSV, JSON, and LJSpeech's lists."""

import csv
import functools
import itertools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from absl import logging

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files, lhotse
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, quoted, some_of, warn_of_title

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
  "offset": (
    *("start_time", "starttime", "begin", "begin_time", "onset", "segment_start"),
    "offset",
  ),
  "end": ("end", "end_time", "endtime", "stop", "stop_time", "segment_end"),
  "duration": ("duration", "dur"),
  "channel": ("audio_channel",),
  "word": ("word",),
  "phones": ("phones", "phonemes", "pronunciation", "transcription"),
}

_IN_SECONDS = re.compile(r"(_|_?[(\[])(s|secs?|seconds)[)\]]?$")
_LIKE_A_TIME = re.compile(
  r"(?<![a-z])(start|beg(in)?|end|stop|o(n|ff)set|dur(ation)?|time(stamp)?s?|[tx]m(in|ax))"
  r"(time|ms|sec|sample|frame)?s?(?![a-z])|^(from|to|t[01])(_ms)?$"
)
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
  if "path" in columns:
    _warn_of_times(header, name)
    if not columns.keys() & {"start", "offset"} and "duration" in columns:
      logging.warning(
        "%s: the column %s is not used, as it may be each file's length; to cut the "
        "recordings by it, add a column 'start'",
        *(name, quoted(header[columns.pop("duration")])),
      )
  records = _records(text, delimiter, name, number, len(header))
  return list(_rows(records, header, columns))


def _warn_of_times(header: list[str], name: StrPath) -> None:
  """Names the columns that look like times and are not used."""
  used = find_columns(header).values()
  others = (cell for index, cell in enumerate(header) if index not in used)
  if times := [cell for cell in others if _LIKE_A_TIME.search(_heading(cell))]:
    logging.warning(
      "%s: not used as times: %s; a segment is given by 'start', with 'end' or "
      "'duration', in seconds",
      *(name, some_of(times)),
    )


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
      records = _records(text, delimiter, name, lines[has_title][0] - 1, 2)
      return list(_rows(records, list(columns), dict(zip(columns, range(2)))))
  return None


@functools.lru_cache(maxsize=256)  # JSON repeats its keys in every row.
def _heading(cell: str) -> str:
  return _IN_SECONDS.sub("", re.sub(r"[\s_-]+", "_", cell.strip("# ").casefold()))


def find_columns(header: list[str]) -> dict[str, int]:
  """The place in a header of each of the columns of `HEADINGS` that it has."""
  present = list(map(_heading, header))
  columns = {
    column: present.index(heading)
    for column, headings in HEADINGS.items()
    if (heading := next((h for h in headings if h in present), None))
  }
  if {"onset", "offset"} <= set(present):  # As phoneticians call a start and an end.
    columns.setdefault("end", present.index("offset"))
  if "start" in columns:
    columns.pop("offset", None)
  return columns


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
  text: str, delimiter: str, name: StrPath, skip: int, width: int
) -> Iterator[tuple[str, list[str]]]:
  """Yields the place and cells of each record after `skip` lines.

  Quoted cells may span lines. `width` is the number of columns.
  """
  cell = re.compile(
    rf' *"((?:[^"]|"")*+)" *(?=[{delimiter}\n])|[^{delimiter}\n]*',
  )
  opens_quote = re.compile(r' *"(?:[^"\n]|"")*+\n')
  text = "".join(text.split("\n", skip)[skip:]) + "\n"
  first, number = 0, skip + 1
  while first < len(text):
    place, start, end = f"{name}: line {number}", first, text.index("\n", first)
    while text.find('"', start, end) >= 0 and (match := cell.match(text, start)):
      if match.end() > end and not _is_one_cell(match[1], delimiter, width, place):
        break
      if delimiter != "\t" and match[1] is None and opens_quote.match(text, start):
        raise InputError(f"{place}: a quote is opened and never closed")
      start = match.end() + 1
      end = text.index("\n", match.end()) if start > end else end
    record = text[first:end]
    yield place, _split_line(record.replace("\n", " "), delimiter)
    first, number = end + 1, number + record.count("\n") + 1


def _is_one_cell(enclosed: str, delimiter: str, width: int, place: str) -> bool:
  """Whether quotes on different lines are a pair.

  Tab-separated corpora hold unpaired quotes as plain text. A whole row's tabs then lie
  between one and the next.
  """
  tabs = enclosed.count("\t") if delimiter == "\t" else 0
  if 0 < tabs < width - 1:
    raise InputError(
      f"{place}: cannot tell whether the quote opens a cell of several lines; remove "
      "the tabs within that cell, or else give every row all its columns"
    )
  return not tabs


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

  Keys are a table's headings. A Lhotse cut gives a row for each supervision.
  """
  if not (opening := _JSON_OPENING.match(text)):
    return None
  if opening[1]:
    values = enumerate(_json_value(text[opening.start(1) :], str(name)), 1)
    items: Iterable = ((f"{name}: item {number}", value) for number, value in values)
  else:
    items = _json_lines(text, name)
  rows, headers = [], {}
  for place, value in items:
    if not isinstance(value, dict):
      raise InputError(f'{place}: expected an object such as {{"path": "a.wav"}}')
    for flat in lhotse.flattened(value, place):
      rows.append(_json_row(place, flat))
      headers[frozenset(filter(_LIKE_A_TIME.search, map(_heading, flat)))] = list(flat)
  for header in headers.values():
    if "path" in find_columns(header):
      _warn_of_times(header, name)
  return rows


def _json_value(text: str, place: str) -> Any:
  try:
    return json.loads(text, strict=False)
  except RecursionError:
    raise InputError(f"{place}: the JSON is nested too deeply") from None
  except ValueError as error:
    raise InputError(f"{place}: not valid JSON: {error}") from None


def _json_lines(text: str, name: StrPath) -> Iterator[tuple[str, Any]]:
  for index, (number, line) in enumerate(numbered_lines(text, _JSON_COMMENTS)):
    place = f"{name}: line {number}"
    with naming(place):
      check_limit(len(line), limits.MAX_JSON_LINE, "characters")
    if not index and not line.startswith("{"):
      warn_of_title(place, line)
    else:
      yield place, _json_value(line.removesuffix(","), place)


def _json_row(place: str, value: dict[str, Any]) -> Row:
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
  return Row(place, cells)
