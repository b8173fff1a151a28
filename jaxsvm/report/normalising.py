"""Removes what two transcripts may write differently although the same was said."""

import functools
import re
from collections.abc import Callable, Collection, Iterator

from jaxsvm.formats.words import Alternation, TimedWord, Transcript
from jaxsvm.language import numerals
from jaxsvm.language.spelling import unpunctuated

_HYPHEN = re.compile(r"(?<=.)-(?![^<[]*[]>]$)")  # But not in <door-slam>.
_NOISE = r"<[^<>]+>|\[[^][]+\]|\{[^{}]+\}|\+\+[^+]+\+\+"
NOISE = re.compile(rf"[^\w<[{{]*(?:{_NOISE})\W*")  # With any punctuation around it.
_MOST_WORDS_OF_NOISE = 5
_SYMBOLS = numerals.SYMBOLS | {"-": "minus"}


def plain_words(
  token: str, spell: Callable[[str], str], named: Collection[str]
) -> list[str]:
  """A token's words, without punctuation or any noise marks but those `named`."""
  if spell(token) in named:
    return [spell(token)]
  words = (x for word in unpunctuated(token) for x in _HYPHEN.split(spell(word)))
  return [x for x in words if x in named or not NOISE.fullmatch(x)]


def with_whole_marks(words: Transcript) -> Transcript:
  """Makes one token of a mark that has spaces, such as `[door slams]`."""
  joined: list[TimedWord | Alternation] = []
  opened = None
  for item in words:
    joined.append(item)
    if isinstance(item, Alternation):
      opened = None
    elif item.word.startswith(("[", "<")) and item.word[1:2].isalpha():
      opened = None if NOISE.match(item.word) else len(joined) - 1
    elif opened is not None and len(joined) - opened <= _MOST_WORDS_OF_NOISE:
      text = " ".join(_words_in(tuple(joined[opened:])))
      if NOISE.fullmatch(text):
        joined[opened:], opened = [item._replace(word=text)], None
  return tuple(joined)


@functools.lru_cache(maxsize=2**16)
def readings(word: str) -> tuple[tuple[str, ...], ...]:
  """The ways to write `12`, `$30`, `50%`, `5pm` or `&` in English words."""
  if not (match := numerals.NUMERAL.search(word)):
    return ((numerals.SYMBOLS[word],),) if word in numerals.SYMBOLS else ()
  ends = word[: match.start()], word[match.end() :]
  before, after = (_SYMBOLS.get(x, x).split() for x in ends)
  said = numerals.readings(match[0])
  return tuple((*before, *x, *after) for x in said if not any(map(str.isdigit, x)))


def with_readings(one: Transcript, other: Transcript) -> tuple[Transcript, Transcript]:
  """Lets each numeral be read in any way that shares a word with the other side.

  So text that has figures on both sides, or is not in English, is left as it is. The
  second round reads the `30` of `30 dollars`, once the first has read `$30`.
  """
  read = one, other
  for _ in range(2):
    read = _read(one, {*_words_in(read[1])}), _read(other, {*_words_in(read[0])})
  return read


def _words_in(words: Transcript) -> Iterator[str]:
  for item in words:
    if isinstance(item, Alternation):
      yield from (word for branch in item.branches for word in _words_in(branch))
    else:
      yield item.word


def _read(words: Transcript, heard: set[str]) -> Transcript:
  found: list[TimedWord | Alternation] = []
  for item in words:
    if isinstance(item, Alternation):
      found.append(Alternation(tuple(_read(x, heard) for x in item.branches)))
    else:
      ways = [x for x in readings(item.word) if not heard.isdisjoint(x)]
      said = (tuple(item._replace(word=word) for word in way) for way in ways)
      found.append(Alternation(((item,), *said)) if ways else item)
  return tuple(found)
