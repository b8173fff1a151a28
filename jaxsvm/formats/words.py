"""What transcripts are made of, whichever format holds them."""

import bisect
import collections
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath, id_of_file
from jaxsvm.formats.text import quoted

_Value = TypeVar("_Value")

_MOST_FOLDERS_IN_ID = 8
SENTENCE_MARKS = frozenset({"<s>", "</s>", "<S>", "</S>"})


class TimedWord(NamedTuple):
  """A word and its span in seconds, which is NaN where a file gives no times."""

  word: str
  start: float = math.nan
  end: float = math.nan
  confidence: float | None = None  # From 0 to 1.
  score: float | None = None  # A log-likelihood.

  @property
  def has_times(self) -> bool:
    return math.isfinite(self.start) and math.isfinite(self.end)


class Alternation(NamedTuple):
  """A segment that may be any one of several, possibly empty, sequences."""

  branches: tuple[tuple["TimedWord | Alternation", ...], ...]


Transcript = tuple[TimedWord | Alternation, ...]
Transcripts = Mapping[str, Sequence[TimedWord | Alternation]]


def first_variant(transcript: Iterable[TimedWord | Alternation]) -> Iterator[TimedWord]:
  """The words met by taking the first branch of every alternation."""
  for item in transcript:
    if isinstance(item, Alternation):
      yield from first_variant(item.branches[0])
    else:
      yield item


def within(tier: Sequence[TimedWord], start: float, end: float) -> Sequence[TimedWord]:
  """The items of a tier, which is in order, whose middles lie between two times."""
  first, last = (
    bisect.bisect(tier, time, key=lambda x: (x.start + x.end) / 2)
    for time in (start, end)
  )
  return tier[first:last]


def split_words(text: str) -> tuple[str, ...]:
  """The words of a written transcript, without sentence marks."""
  return tuple(word for word in text.split() if word not in SENTENCE_MARKS)


def as_id(name: str) -> str:
  """A name with `_` for its spaces, since they end an id in most formats."""
  return "_".join(name.split())


def ids_from_paths(paths: Sequence[str]) -> list[str]:
  """Each file's stem, led by as many of its folders as tell it from its namesakes."""
  parts = {p: re.split(r"[/\\]+", os.path.splitext(p)[0].lstrip("./")) for p in paths}
  ids = {path: as_id(names[-1]) for path, names in parts.items()}
  for depth in range(2, _MOST_FOLDERS_IN_ID + 2):
    uses = collections.Counter(ids.values())
    if len(uses) == len(ids):
      break
    for path in [path for path, name in ids.items() if uses[name] > 1]:
      ids[path] = as_id("_".join(parts[path][-depth:]))
  return [id_of_file(ids[path]) for path in paths]


def id_from_path(path: StrPath) -> str:
  """The id that one file's stem gives."""
  return ids_from_paths([os.fspath(path)])[0]


def add_once(table: dict[str, _Value], key: str, value: _Value, place: str) -> None:
  """Adds an entry. An exact repeat is harmless, and any other is refused."""
  if table.setdefault(key, value) != value:
    raise InputError(f"{place}: the id {quoted(key)} is repeated with other content")


def timed_variant(
  transcript: Iterable[TimedWord | Alternation], place: str
) -> list[TimedWord]:
  """The words of `first_variant`, which must have times for the format at `place`."""
  words = list(first_variant(transcript))
  if not all(word.has_times for word in words):
    raise InputError(f"{place}: this format needs word times; jaxsvm align finds them")
  return words


class Marks(NamedTuple):
  """How a format spells an alternation."""

  opening: str
  separator: str
  closing: str


def nest(words: Iterable[TimedWord], marks: Marks, place: str) -> Transcript:
  """Gathers words between marks into alternations, in which `@` stands for nothing."""
  levels: list[list[list[TimedWord | Alternation]]] = [[[]]]
  for word in words:
    inside = len(levels) > 1
    if word.word == marks.opening:
      if len(levels) > limits.MAX_ALTERNATION_DEPTH:
        raise InputError(f"{place}: alternations are nested too deeply")
      levels.append([[]])
    elif word.word == marks.closing:
      if not inside:
        raise InputError(f"{place}: {marks.closing} without {marks.opening}")
      branches = tuple(map(tuple, levels.pop()))
      levels[-1][-1].append(Alternation(branches))
    elif inside and word.word == marks.separator:
      levels[-1].append([])
    elif not (inside and word.word == "@"):
      levels[-1][-1].append(word)
  if len(levels) > 1:
    raise InputError(f"{place}: {marks.opening} without {marks.closing}")
  return tuple(levels[0][0])


def flatten(
  transcript: Iterable[TimedWord | Alternation], marks: Marks
) -> Iterator[TimedWord]:
  """Yields a transcript's words, with marks around and within each alternation."""
  for item in transcript:
    if not isinstance(item, Alternation):
      yield item
      continue
    for index, branch in enumerate(item.branches):
      yield TimedWord(marks.separator if index else marks.opening)
      yield from flatten(branch or [TimedWord("@")], marks)
    yield TimedWord(marks.closing)


first_reading, timed_reading = first_variant, timed_variant  # Their names in 0.1.0.
