"""HTK master label files, and the label files that they gather."""

import math
from collections.abc import Iterable, Iterator

from jaxsvm.errors import InputError
from jaxsvm.formats import htk_strings
from jaxsvm.formats.files import StrPath, file_name
from jaxsvm.formats.htk_parameters import TICKS_PER_SECOND
from jaxsvm.formats.text import numbered_lines, quoted, to_number
from jaxsvm.formats.words import (
  SENTENCE_MARKS,
  TimedWord,
  Transcript,
  Transcripts,
  add_once,
  first_variant,
  ids_from_paths,
)

HEADER = "#!MLF!#"
_END = "."
_NEXT_ALTERNATIVE = "///"
_LABEL_FILE_ENDINGS = ('.lab"', '.rec"')


def parse_mlf(text: str, name: StrPath) -> dict[str, Transcript]:
  """Returns each entry's words, by the stem of its name: `"*/a.lab"` is `a`."""
  entries = list(_entries(text, name))
  ids = ids_from_paths([pattern for _, pattern, _ in entries])
  transcripts: dict[str, Transcript] = {}
  for utterance, (place, _, lines) in zip(ids, entries):
    add_once(transcripts, utterance, parse_labels(lines), place)
  return transcripts


def _entries(text: str, name: StrPath) -> Iterator[tuple[str, str, list[str]]]:
  """Yields the place, file pattern and label lines of each entry."""
  lines = numbered_lines(text)
  for _, line in lines:
    if line.upper() == HEADER:
      break
  else:
    raise InputError(f"{name}: not a master label file: no {HEADER} line")
  for number, line in lines:
    if line.upper() == HEADER:
      continue
    place, fields = f"{name}: line {number}", htk_strings.split_fields(line)
    if len(fields) != 1:
      cause = "labels kept in other files" if {"->", "=>"} & {*fields} else quoted(line)
      raise InputError(f'{place}: expected a name such as "*/a.lab", found {cause}')
    labels = []
    for _, label in lines:
      if label == _END or label.endswith(_LABEL_FILE_ENDINGS):
        break
      labels.append(label)
    else:
      label = ""
    if label != _END:
      raise InputError(f"{place}: the entry {quoted(fields[0])} lacks its final '.'")
    yield place, fields[0], labels


def parse_labels(lines: Iterable[str]) -> Transcript:
  """Reads lines of `[start [end]] name [score] [higher_name [score]] ...`.

  Of several alternatives, the first (the best) is kept. Of several levels, the highest
  is kept: words rather than their phones.
  """
  rows = []
  for line in lines:
    if line == _NEXT_ALTERNATIVE:
      break
    rows.append(_levels(htk_strings.split_fields(line)))
  depth = max(map(len, rows), default=0)
  words: list[TimedWord] = []
  for row in rows:
    if len(row) == depth:
      words.append(row[-1])
    elif words:
      words[-1] = words[-1]._replace(end=row[0].end)
  return tuple(word for word in words if word.word and word.word not in SENTENCE_MARKS)


def _levels(fields: list[str]) -> list[TimedWord]:
  times = [math.nan, math.nan]
  for index in range(2):
    if len(fields) < 2 or (ticks := to_number(fields[0])) is None:
      break
    times[index], fields = ticks / TICKS_PER_SECOND, fields[1:]
  levels: list[TimedWord] = []
  for field in fields:
    if levels and levels[-1].score is None and (score := to_number(field)) is not None:
      levels[-1] = levels[-1]._replace(score=score)
    else:
      levels.append(TimedWord(field, times[0], times[1]))
  return levels


def format_mlf(
  transcripts: Transcripts, above: Transcripts | None = None
) -> Iterator[str]:
  """Yields the file's lines, with times and scores where the words have them.

  A label of the level `above`, such as a word over phones, follows the one that it
  starts with, as `HVite -m` writes it.
  """
  yield HEADER
  for utterance, transcript in transcripts.items():
    yield htk_strings.quote(f"*/{file_name(utterance, '.rec')}")
    higher = {x.start: x for x in first_variant(above[utterance] if above else ())}
    for word in first_variant(transcript):
      fields = list(_label(word))
      if word.has_times:
        fields[:0] = [f"{t * TICKS_PER_SECOND:.0f}" for t in (word.start, word.end)]
      if word.start in higher:
        fields += _label(higher[word.start])
      yield " ".join(fields)
    yield _END


def _label(word: TimedWord) -> Iterator[str]:
  yield htk_strings.quote_if_needed(word.word)
  if word.has_times and word.score is not None and math.isfinite(word.score):
    yield f"{word.score:.6f}"
