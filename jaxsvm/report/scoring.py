"""Scores a set of hypotheses: pairs them with references by id, and reports."""

import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from absl import logging

from jaxsvm.errors import InputError
from jaxsvm.formats.slf import MARKERS
from jaxsvm.formats.text import some_of
from jaxsvm.formats.transcripts import match_ids
from jaxsvm.formats.words import Alternation, TimedWord, Transcript
from jaxsvm.language.spelling import unpunctuated
from jaxsvm.report import normalising
from jaxsvm.report.confidences import Judged, judged
from jaxsvm.report.errors import (
  Counts,
  Pair,
  Words,
  align_with_confidences,
  count_pairs,
)
from jaxsvm.report.significance import Comparison, paired_bootstrap

_LINE_WIDTH = 88
_MARKS = frozenset(x.lower() for x in MARKERS | {"silence", "[silence]", "spn"})
# Thai, Lao, Myanmar, Khmer, kana and Han, whose words have no spaces between them.
_UNSPACED = re.compile(
  "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]{4}"
)
_WORTH_A_HINT = 0.25  # Of the errors, or of the words.


class Scores(NamedTuple):
  """The alignment of every reference utterance, and the ids that found no partner."""

  alignments: dict[str, list[Pair]]
  missing: list[str]  # References with no hypothesis; their words count as deleted.
  unscored: list[str]  # Hypotheses with no reference.
  judged: Judged | None = None  # If every hypothesised word has a confidence.

  def counts(self) -> list[Counts]:
    return [count_pairs(pairs) for pairs in self.alignments.values()]


def score(
  references: Mapping[str, Words],
  hypotheses: Mapping[str, Words],
  *,
  name: str = "the hypotheses",
  case_sensitive: bool = False,
  ignore: Collection[str] = (),
  normalise: bool = False,
  characters: bool = False,
  keywords: Collection[str] = (),
) -> Scores:
  """Aligns each reference with its hypothesis, warning of any id left over.

  Args:
    references: The true words by utterance id.
    hypotheses: The recognised words by utterance id.
    name: Where the hypotheses came from, for messages.
    case_sensitive: Whether words that differ only in letter case are different.
    ignore: Words, such as noise marks, to drop from both sides.
    normalise: Whether to drop punctuation, noise marks and HTK's sentence marks, to
      split words at hyphens, and to let numerals match their English readings.
    characters: Whether to align characters, without the spaces, instead of words.
    keywords: If any are given, every other word is dropped from both sides.
  """
  partners = match_ids(references, hypotheses)
  missing = [key for key in references if key not in partners]
  unscored = sorted(hypotheses.keys() - partners.values())
  if unscored and not partners:
    raise InputError(
      f"{name}: shares no id with the reference: it has {some_of(unscored, 2)}, "
      f"and the reference has {some_of(missing, 2)}"
    )
  if missing:
    logging.warning("%s: lacks %s, counted as deleted", name, some_of(missing))
  if unscored:
    logging.warning("%s: no reference for %s, not scored", name, some_of(unscored))
  scored = _preparation(case_sensitive, ignore, normalise, characters, keywords)
  alignments, heard = {}, []
  for key, reference in references.items():
    sides = (reference, hypotheses[partners[key]] if key in partners else ())
    try:
      aligned = align_with_confidences(*scored(*sides))
    except InputError as error:
      raise InputError(f"{name}: {key}: {error}") from error
    alignments[key] = [pair for pair, _ in aligned]
    heard += [(p, x.reference == x.hypothesis) for x, p in aligned if x.hypothesis]
  return Scores(alignments, missing, unscored, _judged(heard, name))


def _judged(heard: list[tuple[float | None, bool]], name: str) -> Judged | None:
  usable = [(p, right) for p, right in heard if p is not None and 0 <= p <= 1]
  if usable and len(usable) == len(heard):
    return judged(*zip(*usable))
  if any(p is not None for p, _ in heard):
    logging.warning(
      "%s: %d words lack a confidence from 0 to 1, so confidences are not scored",
      *(name, len(heard) - len(usable)),
    )
  return None


def _preparation(
  case_sensitive: bool,
  ignore: Collection[str],
  normalise: bool,
  characters: bool,
  keywords: Collection[str],
) -> Callable[[Words, Words], list[Transcript]]:
  """Returns the function from a reference and a hypothesis to what is scored."""
  spell = str if case_sensitive else str.casefold if normalise else str.lower
  dropped, kept = (
    {spell(unicodedata.normalize("NFC", word)) for word in x}
    for x in (ignore, keywords)
  )

  @functools.cache
  def plain(token: str) -> list[str]:
    return normalising.plain_words(token, spell, dropped | kept)

  @functools.cache
  def units(token: str) -> list[str]:
    if (word := spell(token)) in dropped or (kept and word not in kept):
      return []
    return list("".join(word.split())) if characters else [word]

  def scored(*sides: Words) -> list[Transcript]:
    if normalise:
      whole = (normalising.with_whole_marks(_respell(x, lambda y: [y])) for x in sides)
      sides = normalising.with_readings(*(_respell(x, plain) for x in whole))
    return [_respell(side, units) for side in sides]

  return scored


def _respell(words: Words, units: Callable[[str], list[str]]) -> Transcript:
  kept: list[TimedWord | Alternation] = []
  for item in words:
    if isinstance(item, Alternation):
      kept.append(Alternation(tuple(_respell(b, units) for b in item.branches)))
    else:
      word = TimedWord(item) if isinstance(item, str) else item
      kept += [word._replace(word=unit) for unit in units(word.word)]
  return tuple(kept)


def compare(
  baseline: Scores, system: Scores, speakers: Mapping[str, str]
) -> Comparison:
  """Returns the system's gain over the baseline, drawing speakers where known."""
  before, after = baseline.counts(), system.counts()
  return paired_bootstrap(
    [counts.errors for counts in before],
    [counts.errors for counts in after],
    [counts.words for counts in before],
    [speakers.get(key, key) for key in baseline.alignments],
  )


def summary(scores: Scores) -> dict[str, float]:
  """Returns the totals of words, errors and utterances, by name."""
  counts = scores.counts()
  total = sum(counts, Counts())
  return {
    "words": total.words,
    "substitutions": total.substitutions,
    "deletions": total.deletions,
    "insertions": total.insertions,
    "wer": total.wer,
    "utterances": len(counts),
    "wrong_utterances": sum(each.errors > 0 for each in counts),
    "missing_utterances": len(scores.missing),
    "unscored_utterances": len(scores.unscored),
  }


def format_alignment(pairs: Iterable[Pair]) -> Iterator[str]:
  """Yields rows of reference words, hypothesis words and error marks, in columns."""
  heads = ["  ref", "  hyp", "     "]
  rows = heads
  for said, heard in pairs:
    mark = "I" if said is None else "D" if heard is None else "S" * (said != heard)
    texts = (said or "*", heard or "*", mark)
    width = max(map(_width, texts))
    if rows is not heads and _width(rows[0]) + width >= _LINE_WIDTH:
      yield from map(str.rstrip, rows)
      rows = heads
    rows = [f"{row} {c}{' ' * (width - _width(c))}" for row, c in zip(rows, texts)]
  yield from map(str.rstrip, rows)


def _width(text: str) -> int:
  """Returns a text's columns on a terminal, where East Asian characters take two."""
  return len(text) + sum(unicodedata.east_asian_width(c) in "WF" for c in text)


def _bare(word: str | None) -> str:
  return "".join(unpunctuated(word or "")).casefold()


def _is_read_as(numeral: str | None, word: str | None) -> bool:
  ways = normalising.readings(_bare(numeral))
  return any(_bare(word).split("-")[0] in way for way in ways)


def hints(scores: Scores, normalised: bool, characters: bool) -> Iterator[str]:
  """Yields a line for each flag that would mend many errors of mere spelling."""
  pairs = [pair for each in scores.alignments.values() for pair in each]
  wrong = [(said, heard) for said, heard in pairs if said != heard]
  if marks := sorted({x for pair in wrong for x in pair if x and x.lower() in _MARKS}):
    yield f"Silence marks are counted as words; --ignore={','.join(marks)} drops them"
  written = sum(
    _bare(said) == _bare(heard) or not _bare(said or "x") for said, heard in wrong
  )
  if not normalised and written > _WORTH_A_HINT * len(wrong):
    share = "Most" if 2 * written > len(wrong) else "Many"
    yield f"{share} errors are only punctuation; --normalise drops it"
  mistaken = {x for pair in wrong for x in pair if x and x.lower() not in _MARKS}
  noises = sorted(filter(normalising.NOISE.fullmatch, mistaken))
  if noises and not normalised:
    yield f"Marks such as {some_of(noises, 3)} count as words; --normalise drops them"
  if not normalised and any(_is_read_as(x, y) or _is_read_as(y, x) for x, y in wrong):
    yield "Numbers are in figures on one side only; --normalise reads them out"
  words = [said for said, _ in pairs if said]
  unspaced = sum(bool(_UNSPACED.search(word)) for word in words)
  if not characters and unspaced > _WORTH_A_HINT * len(words):
    yield "The text has few spaces between its words; --characters counts characters"
