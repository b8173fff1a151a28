"""Manifests: a table of `path`, and any of `text`, `speaker`, `id`, `start`, `end`."""

import collections
import contextlib
import functools
import math
import os
import pathlib
import re
from collections.abc import Callable, Iterable

from absl import logging

from jaxsvm.data import listing
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, sound_files, table
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import (
  numbered_lines,
  parse_number,
  quietly,
  quoted,
  read_text,
  some_of,
  to_number,
)
from jaxsvm.formats.words import (
  add_once,
  as_id,
  id_from_path,
  ids_from_paths,
  split_words,
)

ENDINGS = (".csv", ".tsv", ".json", ".jsonl", ".ndjson")

_LIST, _JSON = "a list of files", "a JSON manifest"
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{2,4}")
# Durations are rounded, so one this near its recording's stands for all of it.
_ROUNDING_SECONDS = 0.011
_MEDIA = audio.ENDINGS | features.ENDINGS
# HTK's `name=file[first,last]`, in which only the file is needed.
_SCRIPT_LINE = re.compile(
  r"""(?:([^=]+\.\w{1,8}|[^=/\\]+)=)?(.+?)(?:\[ *(\d{1,10}) *, *(\d{1,10}) *\])?"""
)


def is_manifest(path: StrPath) -> bool:
  """Whether a file is a table or JSON with the paths of recordings."""
  if files.ending(path) not in ENDINGS or not os.path.isfile(path):
    return False
  try:
    with quietly():
      text = read_text(path)
      if (rows := table.parse_json(text, path)) is not None:
        return any("path" in row.cells for row in rows)
      return table.find_header(text, ("path",)) is not None
  except InputError:
    return False


def read_listing(path: StrPath) -> tuple[list[Utterance], str]:
  """Reads a table, JSON or a list such as HTK's script, and says which it was."""
  folders = [pathlib.Path(path).parent]
  if os.path.islink(path):
    folders.append(pathlib.Path(path).resolve().parent)
  rows, layout = _rows(read_text(path), path)
  for name in ("clips", "wavs"):  # Those of Common Voice and LJSpeech.
    if layout != _LIST and (folders[0] / name).is_dir():
      folders.append(folders[0] / name)
  if layout in (_LIST, _JSON):
    folders.append(pathlib.Path())  # Where HTK's and Lhotse's paths start.
  rows = _without_footer(rows, folders)
  locations = [features.split_location(row.cells.get("path", "")) for row in rows]
  paths = listing.locate_all((file for file, _ in locations if file), path, folders)
  stems = ids_from_paths([row.cells.get("path", "") for row in rows])
  uses = collections.Counter(locations)
  utterances: dict[str, Utterance] = {}
  unused: list[str] = []
  length_of = functools.cache(_length)  # A recording may have many segments.
  for row, stem, (file, address) in zip(rows, stems, locations):
    if not file:
      raise InputError(f"{row.place}: the path is empty")
    start, end = _span(row, paths[file], unused)
    seconds = functools.partial(length_of, paths[file])
    if "offset" in row.cells and _was_cut_at(seconds, start, end):
      unused.append(row.cells["offset"])
      start = end = None
    # Only parts of a recording need a start of 0 in their ids.
    is_implied = "offset" in row.cells or (layout, row.cells.get("start")) == (
      _JSON,
      "0.0",
    )
    if not start and is_implied and uses[file, address] == 1:
      start = None
    utterance = _utterance(row, stem or file, paths[file], address, start, end)
    add_once(utterances, utterance.id, utterance, row.place)
  if unused:
    logging.warning(
      "%s: not used, as they are not seconds within their recordings: %s",
      *(path, some_of(unused)),
    )
  return list(utterances.values()), layout


def _rows(text: str, path: StrPath) -> tuple[list[table.Row], str]:
  if (rows := table.parse_json(text, path)) is not None:
    if not any("path" in row.cells for row in rows):
      raise InputError(
        f"{path}: names no recordings under a key such as 'path' or 'audio_filepath'; "
        "of Lhotse's manifests, give the cuts, with their recordings"
      )
    return rows, _JSON
  if (rows := table.parse_table(text, path, ("path",))) is not None:
    return rows, "a manifest"
  if (rows := table.parse_bars(text, path)) is not None:
    for _, cells in rows:
      cells["path"] += ".wav" * (files.ending(cells["path"]) not in _MEDIA)
    return rows, "a manifest in LJSpeech's form"
  rows = [
    table.Row(f"{path}: line {number}", _script_cells(line))
    for number, line in numbered_lines(text, ("#",))
  ]
  names = [row.cells["path"] for row in rows]
  if not all(files.ending(name) in _MEDIA and "\t" not in name for name in names):
    raise InputError(
      f"{path}: not a manifest: expected a header line such as path,text,speaker"
    )
  return rows, _LIST


def _script_cells(line: str) -> dict[str, str]:
  """A file, with any other name and range. Of HCopy's two files, the source."""
  fields = line.split()
  if len(fields) == 2 and all(files.ending(x.strip("\"'")) in _MEDIA for x in fields):
    line = fields[0]
  match = _SCRIPT_LINE.fullmatch(line.strip("\"'") or line)
  name, file, first, last = match.groups() if match else (None, line, None, None)
  if name and first is None and files.ending(name) not in _MEDIA:
    name, file = None, f"{name}={file}"
  cells = {"path": file, "id": id_from_path(name) if name else ""}
  return cells | ({"first": first, "last": last} if first and last else {})


def _without_footer(
  rows: list[table.Row], folders: list[pathlib.Path]
) -> list[table.Row]:
  """Drops a last row that names no file, where all the others are plainly files."""
  *others, last = [row.cells.get("path", "") for row in rows] or [""]
  is_file = files.ending(last) in _MEDIA or features.split_location(last)[1]
  if is_file or not others or not all(files.ending(x) in _MEDIA for x in others):
    return rows
  if not last or re.search(r"[/\\]", last) or files.locate(last, *folders).exists():
    return rows
  table.warn_of_total(rows[-1].place, last)
  return rows[:-1]


def _span(
  row: table.Row, path: pathlib.Path, unused: list[str]
) -> tuple[float | None, float | None]:
  """A row's start and end. Dates, and lone durations that cannot be, go to `unused`."""
  place, cells = row

  def seconds(column: str) -> float | None:
    if _DATE.match(cell := cells.get(column, "")):
      unused.append(cell)
    elif cell:
      return parse_number(cell, column, place)
    return None

  start, end = seconds("start" if cells.get("start") else "offset"), seconds("end")
  if end is not None or not (stated := cells.get("duration")):
    return start, end
  if start is not None:  # As in NeMo, a duration of 0 stands for all the rest.
    extent = seconds("duration") or 0
    return start, round(start + extent, 8) if extent > 0 else None
  if files.ending(path) in (*features.ENDINGS, ".ark"):
    return None, None
  duration, length = to_number(stated), _length(path)
  if duration is None or duration > length + audio.OVERSHOOT_SECONDS:
    unused.append(stated)
    return None, None
  return None, duration if 0 < duration < length - _ROUNDING_SECONDS else None


def _was_cut_at(
  seconds: Callable[[], float], start: float | None, end: float | None
) -> bool:
  """Whether a file of so many seconds is itself that span of a longer recording."""
  if start is None or end is None or start <= audio.OVERSHOOT_SECONDS:
    return False
  length = seconds()
  is_as_long = abs(end - start - length) <= audio.OVERSHOOT_SECONDS
  return is_as_long and end > length + audio.OVERSHOOT_SECONDS


def _length(path: pathlib.Path) -> float:
  """The seconds that a header claims. A bad file is reported when it is loaded."""
  if os.path.isfile(path):
    with contextlib.suppress(InputError), sound_files.open_sound(path) as sound:
      return sound.frames / sound.rate if sound.rate else math.inf
  return math.inf


def _utterance(
  row: table.Row,
  stem: str,
  path: pathlib.Path,
  address: str | None,
  start: float | None,
  end: float | None,
) -> Utterance:
  place, cells = row
  if "first" in cells and files.ending(path) in features.ENDINGS:
    address = f"[{cells['first']}:{cells['last']}]"
  elif "first" in cells:  # In a waveform, HTK counts samples.
    with sound_files.open_sound(path) as sound:
      start = int(cells["first"]) / sound.rate
      end = (int(cells["last"]) + 1) / sound.rate
  if address is not None:
    stem = f"{stem}-{address}"
  if start is not None:
    stem = f"{stem}-{round(start * 1000, 0):07.0f}"
  return Utterance(
    id=as_id(cells.get("id") or stem),
    words=split_words(cells["text"]) if "text" in cells else None,
    speaker=as_id(cells.get("speaker", "")),
    path=path,
    start=start,
    end=end,
    address=address,
    channel=parse_channel(cells["channel"], place) if cells.get("channel") else None,
  )


def parse_channel(field: str, place: str) -> int:
  """A channel's number, from 0, or a telephone side, A or B."""
  if not re.fullmatch("[0-9]{1,4}|[ABab]", field):
    raise InputError(f"{place}: a channel is 0, 1, ..., A or B, not {quoted(field)}")
  return int(field) if field.isdigit() else "AB".index(field.upper())


def write_manifest(path: StrPath, utterances: Iterable[Utterance]) -> None:
  """Writes CSV if the name ends in `.csv`, else TSV, with paths relative to it."""
  folder = os.path.dirname(os.path.realpath(path))
  utterances = list(utterances)
  rows = [_cells(utterance, folder) for utterance in utterances]
  optional = ("text", "speaker", "start", "end", "audio_channel")
  header = ["id", "path", *(c for c in optional if any(r[c] is not None for r in rows))]
  warn_of_empty_transcripts(utterances, path)
  table.write_table(path, header, ([row[column] for column in header] for row in rows))


def warn_of_empty_transcripts(utterances: list[Utterance], name: StrPath) -> None:
  """Names the utterances that lack a transcript in a list that has some."""
  if 0 < len(absent := [x.id for x in utterances if x.words is None]) < len(utterances):
    logging.warning("%s: no transcript, so an empty one, for %s", name, some_of(absent))


def _cells(utterance: Utterance, folder: str) -> dict[str, object]:
  if utterance.command is not None:
    raise InputError(f"{utterance.path}: a manifest cannot hold its commands")
  parent, name = os.path.split(utterance.path)
  file = os.path.relpath(os.path.join(os.path.realpath(parent), name), folder)
  return {
    "id": utterance.id,
    "path": file if utterance.address is None else f"{file}:{utterance.address}",
    "text": None if utterance.words is None else " ".join(utterance.words),
    "speaker": None if utterance.speaker == utterance.id else utterance.speaker,
    "start": utterance.start,
    "end": utterance.end,
    "audio_channel": utterance.channel,
  }
