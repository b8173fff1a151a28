"""Praat TextGrids, in the long and the short text form."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxsvm.errors import InputError
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import parse_number, quoted
from jaxsvm.formats.words import (
  Alternation,
  TimedWord,
  Transcript,
  Transcripts,
  add_once,
  as_id,
  first_variant,
  id_from_path,
  split_words,
  timed_variant,
)
from jaxsvm.language.spelling import PAUSES

HEADER = 'File type = "ooTextFile'
WORD_TIER, PHONE_TIER = "words", "phones"
_WORD_TIER, _PHONE_TIER = (
  re.compile(rf"(?:(.{{1,200}}?) ?[-:] ?)?{x}s?", re.I) for x in ("word", "phone")
)
_SCORE_TIERS = "word scores", "phone scores"
# Both forms are the same strings and numbers; the long one adds names between them.
_TOKEN = re.compile(r'("(?:[^"]|"")*+")|([-+.\d][^\s"]*)|![^\n]*|\[[^][\n]*\]')
# Praat drops an interval of no length.
_SHORTEST_SECONDS = 1e-4


class _Values:
  """The strings and numbers of a file, one after another."""

  def __init__(self, text: str, name: StrPath):
    self._tokens = (match[0] for match in _TOKEN.finditer(text) if match.lastindex)
    self._name = name

  def _next(self) -> str:
    if (token := next(self._tokens, None)) is None:
      raise InputError(f"{self._name}: truncated, or not a TextGrid")
    return token

  def number(self) -> float:
    return parse_number(self._next(), "a time or count", str(self._name))

  def string(self) -> str:
    if not (token := self._next()).startswith('"'):
      raise InputError(f"{self._name}: expected text in quotes, not {quoted(token)}")
    return token[1:-1].replace('""', '"')


class Tier(NamedTuple):
  """An interval tier: the whole text of each interval, with its times."""

  name: str
  intervals: list[TimedWord]


class Tiers(NamedTuple):
  """One utterance to write: its words, any phones of theirs, and its length."""

  words: Sequence[TimedWord | Alternation]
  phones: Sequence[TimedWord] = ()
  seconds: float = 0.0


def parse_tiers(text: str, name: StrPath) -> list[Tier]:
  """Returns the interval tiers, but those of an aligner's scores."""
  values = _Values(text, name)
  if (values.string(), values.string())[1] != "TextGrid":
    raise InputError(f"{name}: a Praat file, but not a TextGrid")
  values.number(), values.number()
  tiers = []
  for _ in range(int(values.number())):
    has_intervals, tier = values.string() == "IntervalTier", values.string()
    intervals = list(_intervals(values, has_intervals))
    tiers += [Tier(tier.strip(), intervals)] * has_intervals
  return [x for x in tiers if x.name.rpartition(" - ")[2] not in _SCORE_TIERS]


def has_scores(text: str) -> bool:
  """Whether a file's text is a TextGrid that `align` wrote with its scores."""
  return text.startswith(HEADER) and f'{_SCORE_TIERS[0]}"' in text


def _intervals(values: _Values, has_ends: bool) -> Iterator[TimedWord]:
  values.number(), values.number()
  for _ in range(int(values.number())):
    start = values.number()
    end = values.number() if has_ends else start
    yield TimedWord(values.string(), start, end)


def owner_of_words(tier: str) -> str | None:
  """The `ann` of the tier `ann - words`; empty for `words`, and None for any other."""
  match = _WORD_TIER.fullmatch(tier)
  return match[1] or "" if match else None


def parse_textgrid(
  text: str, name: StrPath, pauses: bool = True
) -> dict[str, Transcript]:
  """Returns a tier of words by the file's stem, or else all but phones by name.

  Of several tiers such as "ann - words", each is named for its owner. Without `pauses`,
  those such as `sil` and `sp` are left out.
  """
  tiers = parse_tiers(text, name)
  if words := [x for x in tiers if owner_of_words(x.name) is not None]:
    plain = [x for x in words if not owner_of_words(x.name)]
    stem = id_from_path(name)
    tiers = [x._replace(name=owner_of_words(x.name) or "") for x in words]
    if plain or len(words) == 1:
      tiers = [Tier(stem, (plain or words)[0].intervals)]
  else:
    phones = {f"{x.name} - {PHONE_TIER}" for x in tiers}
    if len(tiers) == 2 and tiers[1].name == PHONE_TIER:
      phones = {PHONE_TIER}
    tiers = [x for x in tiers if x.name not in phones]
  transcripts: dict[str, Transcript] = {}
  for tier, intervals in tiers:
    marked = (x._replace(word=word) for x in intervals for word in split_words(x.word))
    said = tuple(x for x in marked if pauses or x.word.lower() not in PAUSES)
    add_once(transcripts, as_id(tier), said, str(name))
  return transcripts


def parse_alignments(text: str, name: StrPath, stem: str) -> dict[str, Tiers]:
  """Returns words with their phones, by `stem`, or by `stem-speaker` for several.

  In a file with no tier named as words, the tiers' names are the ids.
  """
  words, phones, others = {}, {}, {}
  for tier, intervals in parse_tiers(text, name):
    if match := _PHONE_TIER.fullmatch(tier):
      phones[match[1] or ""] = intervals
    elif (owner := owner_of_words(tier)) is not None:
      words[owner] = intervals
    else:
      others[tier] = intervals
  ids = {x: as_id(f"{stem}-{x}") if len(words) > 1 else stem for x in words}
  ids = ids or {x: as_id(x) for x in others} or dict.fromkeys(phones, stem)
  if len(ids) == 1 == len(phones):
    phones = dict(zip(ids, phones.values()))
  words = words or others
  return {key: Tiers(words.get(x, ()), phones.get(x, ())) for x, key in ids.items()}


def write_speakers(
  path: StrPath, speakers: Mapping[str, Tiers], seconds: float, scores: bool = False
) -> None:
  """Writes the tiers `ann - words` and `ann - phones`; for one speaker, unprefixed."""
  tiers: dict[str, Sequence[TimedWord | Alternation]] = {}
  has_phones = any(x.phones for x in speakers.values())
  for prefix, one in zip(_prefixes(speakers), speakers.values()):
    tiers[prefix + WORD_TIER] = one.words
    tiers |= {prefix + PHONE_TIER: one.phones} if has_phones else {}
  tiers |= _score_tiers(speakers) if scores else {}
  files.write_lines(path, format_textgrid(tiers, path, seconds))


def _prefixes(owners: Mapping[str, Tiers]) -> list[str]:
  return [f"{name} - " * (len(owners) > 1) for name in owners]


def _score_tiers(owners: Mapping[str, Tiers]) -> dict[str, list[TimedWord]]:
  """Tiers whose text is the confidence of each word or phone."""
  tiers = {
    prefix + name: [
      x._replace(word=f"{x.confidence:.2f}")
      for x in first_variant(items)
      if x.confidence is not None
    ]
    for prefix, one in zip(_prefixes(owners), owners.values())
    for name, items in zip(_SCORE_TIERS, (one.words, one.phones))
  }
  return {name: items for name, items in tiers.items() if items}


def write_textgrids(
  path: StrPath, utterances: Mapping[str, Tiers], scores: bool = False
) -> None:
  """Writes a folder of TextGrids, or one TextGrid for all the utterances.

  Each of a folder's has the tiers `words` and `phones`. One file has a tier of words
  called by each id, and after all of those the tiers of phones. Any tiers of `scores`
  come last.
  """
  if files.is_folder(path):
    for name, one in utterances.items():
      file = os.path.join(path, files.file_name(name, ".TextGrid"))
      write_speakers(file, {name: one}, one.seconds, scores)
    return
  has_phones = any(x.phones for x in utterances.values())
  tiers = {name: one.words for name, one in utterances.items()}
  for name, one in utterances.items() if has_phones else ():
    is_alone = len(utterances) == 1 and name != PHONE_TIER
    tiers[PHONE_TIER if is_alone else f"{name} - {PHONE_TIER}"] = one.phones
  tiers |= _score_tiers(utterances) if scores else {}
  seconds = max((x.seconds for x in utterances.values()), default=0)
  files.write_lines(path, format_textgrid(tiers, path, seconds))


def format_textgrid(
  tiers: Transcripts, name: StrPath, seconds: float = 0.0
) -> Iterator[str]:
  """Yields a long-form file of at least `seconds`, with a tier for each entry."""
  filled = {
    tier: _without_gaps(timed_variant(words, f"{name}: {tier}"))
    for tier, words in tiers.items()
  }
  end = max((words[-1].end for words in filled.values() if words), default=0.0)
  end = max(end, round(seconds, 7)) or 1.0
  yield from (HEADER + '"', 'Object class = "TextGrid"', "")
  yield from ("xmin = 0", f"xmax = {end}", "tiers? <exists>", f"size = {len(filled)}")
  yield "item []:"
  for index, (tier, words) in enumerate(filled.items(), 1):
    if (last := words[-1].end if words else 0.0) < end:
      words.append(TimedWord("", last, end))
    yield f"    item [{index}]:"
    yield from _fields(2, **{"class": '"IntervalTier"'}, name=_string(tier))
    yield from _fields(2, xmin=0, xmax=end, **{"intervals: size": len(words)})
    for number, word in enumerate(words, 1):
      yield f"        intervals [{number}]:"
      yield from _fields(3, xmin=word.start, xmax=word.end, text=_string(word.word))


def _without_gaps(words: list[TimedWord]) -> list[TimedWord]:
  """Intervals that tile time from 0: gaps get empty ones, overlaps are trimmed."""
  intervals, now = [], 0.0
  for word in words:
    start = max(round(float(word.start), 7), now)
    if start > now:
      intervals.append(TimedWord("", now, start))
    now = round(max(float(word.end), start + _SHORTEST_SECONDS), 7)
    intervals.append(TimedWord(word.word, start, now))
  return intervals


def _fields(depth: int, **values: object) -> Iterator[str]:
  return (f"{'    ' * depth}{key} = {value}" for key, value in values.items())


def _string(text: str) -> str:
  return '"' + text.replace('"', '""') + '"'
