"""Pronouncing dictionaries of Sphinx, CMUdict, HTK and Kaldi, and as tables.

One grammar covers them: `word[(variant)] [[output]] [probability ...] phone ...`.
Where tabs part the columns, as for the Montreal aligner, they settle which is which.
"""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from absl import logging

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
# A whole number may be a phone, as 1 and 2 are in X-SAMPA. These cannot.
_DECIMAL = re.compile(r"(\d+[.,]\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+")
_NUMBER = re.compile(rf"{_DECIMAL.pattern}|[0-9]+")
_PROBABILITY = re.compile(rf"{_DECIMAL.pattern}|[01]")
_REMARK = re.compile(r"\s#(\s.*)?$")
# What may share a word's column: HTK's output, and the probability of Kaldi's recipes.
_AFTER_WORD = re.compile(r"( +\[\S*\])?( +(0?\.\d+|1\.0+))?$")
_WITH_SILENCE = 4  # A probability, and three numbers for the silence around the word.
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


class _Line(NamedTuple):
  """An entry whose `fields` are phones, perhaps after numbers."""

  place: str
  word: str
  output: str
  numbers: list[str]  # Those that have columns of their own.
  fields: list[str]
  has_columns: bool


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
    lines = [_line(place, x["word"], [x["phones"]], True) for place, x in rows]
  else:
    lines = list(_lines(text, path))
  entries = list(_entries(lines))
  if rows is None and _starts_with_title(entries):
    warn_of_title(lines[0].place, " ".join([lines[0].word, *lines[0].fields]))
    entries = list(_entries(lines := lines[1:]))
  for (place, *_), entry in zip(lines, entries):
    if not (entry.word and entry.phones):
      raise InputError(f"{place}: expected a word and phones, not {quoted(entry.word)}")
  if not entries:
    raise InputError(f"{path}: holds no pronunciations")
  return entries


def _lines(text: str, path: StrPath) -> Iterator[_Line]:
  lines = [(x, _REMARK.sub("", y).rstrip()) for x, y in numbered_lines(text, _COMMENTS)]
  phones = {
    phone for _, line in lines for phone in " ".join(split_fields(line)[1:]).split()
  }
  heads = [line.partition("\t")[0].strip() for _, line in lines if "\t" in line]
  is_tabbed = 2 * len(heads) >= len(lines)
  # Kaldi's `word 1<tab>phones` has a number there on every line.
  if all(" " in x and _PROBABILITY.fullmatch(x.split()[-1]) for x in heads):
    lines = [(x, re.sub(r"^([^\t]*) (\S+ *\t)", r"\1\t\2", y)) for x, y in lines]
  for number, line in lines:
    has_columns = is_tabbed and "\t" in line
    if match := _QUOTED_WORD.match(line):
      word, rest = htk_strings.unescape(match[1]), line[match.end() :]
    else:
      word = split_fields(line)[0]
      # A no-break space is part of a word, unless it stands for the space after it.
      last = word.split()[-1]
      if has_columns:
        word = _AFTER_WORD.sub("", line.partition("\t")[0].rstrip())
      elif word == line or last in phones or re.fullmatch(r"[01]?\.\d+", last):
        word = line.split()[0]
      rest = line[len(word) :]
      word = htk_strings.unescape(word) if _HTK_ESCAPE.search(word) else word
    yield _line(f"{path}: line {number}", word, rest.split("\t"), has_columns)


def _line(place: str, word: str, columns: list[str], has_columns: bool) -> _Line:
  word = output = _VARIANT.sub("", word)
  fields = list(itertools.takewhile("#".__ne__, " ".join(columns).split()))
  if len(fields) > 1 and fields[0].startswith("[") and fields[0].endswith("]"):
    output, fields = fields[0][1:-1], fields[1:]
  before = " ".join([x for x in columns if x.strip()][:-1]).split()
  numbers = [x for x in before if x != f"[{output}]"]
  if not (
    numbers
    and _PROBABILITY.fullmatch(numbers[0])
    and all(map(_NUMBER.fullmatch, numbers))
  ):
    numbers, has_columns = [], has_columns and not numbers
  return _Line(place, word, output, numbers, fields[len(numbers) :], has_columns)


def _entries(lines: list[_Line]) -> Iterator[Entry]:
  """Parts the numbers from the phones, by what the whole file shows of its form."""
  runs = [list(itertools.takewhile(_NUMBER.fullmatch, x.fields)) for x in lines]
  openings = [(x.numbers or x.fields)[0] for x in lines if x.numbers or x.fields]
  has_decimals = any(map(_DECIMAL.fullmatch, openings))
  has_silence = any(_DECIMAL.fullmatch(x) for run in runs for x in run[1:])
  are_numbered = all(len(run) == len(x.fields) for x, run in zip(lines, runs))
  are_all_weighted = all(map(_PROBABILITY.fullmatch, openings)) and (
    has_decimals or has_silence or (set(openings) == {"1"} and not are_numbered)
  )
  inner = {phone for x, run in zip(lines, runs) for phone in x.fields[len(run) :]}
  doubtful = []
  for line, run in zip(lines, runs):
    count = max((i for i, x in enumerate(run, 1) if _DECIMAL.fullmatch(x)), default=0)
    if run and not (count or line.numbers) and line.fields[1:]:
      if are_all_weighted and (lines[1:] or not line.has_columns):
        count = 1
      elif run[0] == "1" and not (line.has_columns or are_numbered or "1" in inner):
        count = int(has_decimals)
        doubtful.append((line.place, "a probability" if count else "a phone"))
    if count and has_silence and min(len(run), len(line.fields) - 1) >= _WITH_SILENCE:
      count = max(count, _WITH_SILENCE - len(line.numbers))
    probability = [*line.numbers, *run[:count], "1"][0].replace(",", ".")
    yield Entry(line.word, tuple(line.fields[count:]), line.output, float(probability))
  if doubtful:
    logging.warning(
      "%s: the 1 is read as %s; tabs between word, probability and phones settle it",
      *doubtful[0],
    )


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
