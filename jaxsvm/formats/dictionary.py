"""Pronouncing dictionaries of Sphinx, CMUdict, HTK and Kaldi, and as tables.

One grammar covers them: `word[(variant)] [[output]] [probability ...] phone ...`.
"""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_strings, table
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import (
  numbered_lines,
  quoted,
  read_text,
  split_fields,
  warn_of_title,
)

_COMMENTS = (";;", "##", "# ", "// ")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_PROBABILITY = re.compile(r"(\d+[.,]\d*|\.\d+|1)([eE][-+]?\d+)?|\d+[eE][-+]\d+")
# Single quotes are left alone: outside HTK, 'n' is a word.
_QUOTED_WORD = re.compile(r'"((?:\\.|[^"\\])++)"\s')
_HTK_ESCAPE = re.compile(r"""\\(["'\\]|[0-3][0-7]{2})""")
_LONGEST_PHONE_NAME = 4


class Entry(NamedTuple):
  """One pronunciation of a word."""

  word: str
  phones: tuple[str, ...]
  output: str  # What a recogniser prints for the word: HTK's [output], or the word.
  probability: float


def read_dictionary(path: StrPath) -> dict[str, list[tuple[str, ...]]]:
  """Returns each word's distinct pronunciations, in the file's order."""
  distinct: dict[str, dict[tuple[str, ...], None]] = {}
  for entry in read_entries(path):
    distinct.setdefault(entry.word, {})[entry.phones] = None
  return {word: list(pronunciations) for word, pronunciations in distinct.items()}


def read_entries(path: StrPath) -> list[Entry]:
  """Returns every entry, with its output symbol and probability."""
  text = read_text(path)
  if (rows := table.parse_pairs(text, path, ("word", "phones"))) is not None:
    lines = [(place, cells["word"], cells["phones"].split()) for place, cells in rows]
  else:
    lines = list(_lines(text, path))
  # A bare 0 is a phone in some alphabets, and a probability if all entries have one.
  openings = [fields[0] for _, _, fields in lines if fields[1:]]
  are_numbers = all(x == "0" or _PROBABILITY.fullmatch(x) for x in openings)
  if are_numbers and not all(map(str.isdigit, openings)):
    lines = [(x, y, ["0.0", *z[1:]] if z[:1] == ["0"] else z) for x, y, z in lines]
  entries = [_entry(word, fields) for _, word, fields in lines]
  if rows is None and _starts_with_title(entries):
    warn_of_title(lines[0][0], " ".join([lines[0][1], *lines[0][2]]))
    del lines[0], entries[0]
  for (place, _, _), entry in zip(lines, entries):
    if not (entry.word and entry.phones):
      raise InputError(f"{place}: expected a word and phones, not {quoted(entry.word)}")
  if not entries:
    raise InputError(f"{path}: holds no pronunciations")
  return entries


def _lines(text: str, path: StrPath) -> Iterator[tuple[str, str, list[str]]]:
  """Yields the place, the word and the other fields of each entry."""
  lines = list(numbered_lines(text, _COMMENTS))
  phones = {
    phone for _, line in lines for phone in " ".join(split_fields(line)[1:]).split()
  }
  for number, line in lines:
    if match := _QUOTED_WORD.match(line):
      word, fields = htk_strings.unescape(match[1]), line[match.end() :].split()
    else:
      word, *fields = split_fields(line)
      # A no-break space is part of a word, unless it stands for the space after it.
      last = word.split()[-1]
      if not fields or last in phones or re.fullmatch(r"[01]?\.\d+", last):
        word, *fields = line.split()
      fields = " ".join(fields).split()
      word = htk_strings.unescape(word) if _HTK_ESCAPE.search(word) else word
    yield f"{path}: line {number}", word, fields


def _entry(word: str, fields: list[str]) -> Entry:
  word = output = _VARIANT.sub("", word)
  if "#" in fields:
    fields = fields[: fields.index("#")]
  if len(fields) > 1 and fields[0].startswith("[") and fields[0].endswith("]"):
    output, fields = fields[0][1:-1], fields[1:]
  numbers = list(itertools.takewhile(_PROBABILITY.fullmatch, fields))
  phones = fields[len(numbers) :]
  if set(numbers) == {"1"} and all(phone.isdigit() for phone in phones):
    numbers, phones = [], fields  # The phones are numbered.
  probability = float(numbers[0].replace(",", ".")) if numbers else 1.0
  return Entry(word, tuple(phones), output, probability)


def _starts_with_title(entries: list[Entry]) -> bool:
  """Whether the first line's "phones" are prose: used nowhere else, and long."""
  if len(entries) < 3 or not entries[0].word[:1].isalpha():
    return False
  first, others = entries[0].phones, {p for e in entries[1:] for p in e.phones}
  if not first:
    return entries[0].word.istitle() and len(entries[0].word) > _LONGEST_PHONE_NAME
  longest = max([_LONGEST_PHONE_NAME, *map(len, others)])
  prose = [p for p in first if len(p) > longest and "_" not in p]
  unknown = [phone for phone in first if phone not in others]
  is_silence = [phone.lower() for phone in first] == ["silence"]
  return bool(prose) and 2 * len(unknown) > len(first) and not is_silence


def write_dictionary(
  path: StrPath, dictionary: Mapping[str, Sequence[Sequence[str]]]
) -> None:
  """Writes a line for each pronunciation, as Kaldi and HTK read them.

  A name that ends in `.dic` gets Sphinx's `word(2)` for variants; `.csv` and `.tsv` get
  a table. In `dict` or a `.dict` file, `'em` is escaped, as HTK needs.
  """
  ending = files.ending(path)
  rows = [
    (
      f"{word}({variant})" if ending == ".dic" and variant > 1 else word,
      " ".join(phones),
    )
    for word, pronunciations in dictionary.items()
    for variant, phones in enumerate(pronunciations, 1)
  ]
  if ending in (".csv", ".tsv"):
    table.write_table(path, ("word", "phones"), rows)
  else:
    for_htk = ending == ".dict" or os.path.basename(path) == "dict"
    lines = (f"{_spelling(word, for_htk)} {phones}" for word, phones in rows)
    files.write_lines(path, lines)


def _spelling(word: str, for_htk: bool) -> str:
  if for_htk and word.startswith("'"):
    return htk_strings.escape_if_needed(word)
  misread = re.search(r'[\s\\]|^"', word) or f"{word} ".startswith(_COMMENTS)
  return htk_strings.quote(word) if misread else word
