"""Pronunciations for words that a dictionary lacks: numerals, acronyms and guesses."""

import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence

from absl import logging

from jaxsvm.errors import InputError
from jaxsvm.formats import archive, files
from jaxsvm.formats.text import some_of
from jaxsvm.language import letter_to_sound, numerals
from jaxsvm.language.inventory import Lexicon, WordIndex, fold, letters
from jaxsvm.language.letter_to_sound import Phones
from jaxsvm.language.ngram import NGram

# Raise the version whenever `letter_to_sound.learn` would give another model.
_KIND, _VERSION = "jaxsvm letter-to-sound", 1
# A smaller dictionary is learned in a moment, unannounced and uncached.
_CACHED_WORDS = 5000
_MOST_PRONUNCIATIONS, _LONGEST_TOKEN = 24, 64
# A word of up to this many letters may be spelt out: in any case, and in capitals.
_SHORT, _ACRONYM = 3, 6
_JOINER = re.compile("[-_./:,]")
_LETTERS = f"[^-_./:,0-9$€£{''.join(numerals.SYMBOLS)}]+"
_PIECE = re.compile(f"{numerals.NUMERAL.pattern}|{_LETTERS}|.")


def letter_model(dictionary: Lexicon) -> NGram | None:
  """Returns `letter_to_sound.learn` of a dictionary, from the cache if it is there."""
  if len(dictionary) < _CACHED_WORDS:
    return letter_to_sound.learn(dictionary)
  digest = hashlib.sha256(f"{_VERSION} {dictionary!r}".encode())
  path = os.path.join(files.cache_folder("pronunciations"), digest.hexdigest())
  with contextlib.suppress(InputError):
    return archive.read_archive(path, _KIND, _VERSION, lambda _: NGram)
  logging.info("Learning to pronounce from %d words, once only", len(dictionary))
  model = letter_to_sound.learn(dictionary)
  with contextlib.suppress(InputError):
    archive.write_archive(path, _KIND, _VERSION, model, lambda x: x.__name__)
  return model


def _in_turn(groups: Iterable[Iterable[Phones]]) -> list[Phones]:
  """Takes the first of every group, then the second, until there are enough."""
  rounds = itertools.islice(itertools.zip_longest(*groups), _MOST_PRONUNCIATIONS)
  found = dict.fromkeys(x for row in rounds for x in row if x is not None)
  return list(found)[:_MOST_PRONUNCIATIONS]


def _in_sequence(parts: Sequence[Sequence[Phones]]) -> list[Phones]:
  """Joins one choice of each part, preferring early ones; a part may have none."""
  best: list[tuple[int, Phones]] = [(0, ())]
  for choices in parts:
    longer = ((rank + i, x + y) for rank, x in best for i, y in enumerate(choices))
    best = sorted(longer)[:_MOST_PRONUNCIATIONS]
  return [phones for _, phones in best]


def _pieces(word: str) -> list[str]:
  """Splits `B-52s` into `B`, `-` and `52s`. A `[label]` has none, nor has `stop,`."""
  is_label = word[:1] + word[-1:] in ("<>", "[]", "{}")
  if is_label or len(word) > _LONGEST_TOKEN or _JOINER.match(word[-1:]):
    return []
  return [match[0] for match in _PIECE.finditer(word)]


class _Reader:
  """Says the pieces of words with the entries of some lexicons, the first foremost."""

  def __init__(self, lexicons: Sequence[Lexicon], garbage: Phones) -> None:
    own, *self._others = lexicons
    self._variants, self._index = list(own.values()), WordIndex(list(own))
    self._garbage = garbage
    self.guesses: dict[str, list[Phones]] = {}

  def listed(self, word: str) -> list[Phones]:
    if (index := self._index.find(word)) is not None:
      return [*map(tuple, self._variants[index])]
    return [tuple(x) for other in self._others for x in other.get(fold(word), ())]

  def needs_guess(self, piece: str) -> bool:
    is_word = all(x == "'" or letters(x) for x in piece)
    return is_word and not (numerals.NUMERAL.fullmatch(piece) or self.listed(piece))

  def _read(self, readings: Iterable[Sequence[str]]) -> list[Phones]:
    return _in_turn(_in_sequence([*map(self.listed, x)]) for x in readings)

  def _choices(self, pieces: Sequence[str]) -> Iterator[list[Phones]]:
    for before, piece, after in zip(["", *pieces], pieces, [*pieces[1:], ""]):
      if piece == "-" and after[:1].isdigit() and not before[-1:].isalpha():
        yield [(), *self._read([["to"]] if before else [["minus"], ["negative"]])]
      elif _JOINER.fullmatch(piece):
        yield [(), *self.listed("dot")] if piece == "." else [()]
      elif found := self.listed(piece) or self._read(numerals.readings(piece)):
        yield found
      elif piece in numerals.SYMBOLS:
        yield self.listed(numerals.SYMBOLS[piece])
      else:
        yield self._unlisted(piece)

  def _unlisted(self, piece: str) -> list[Phones]:
    """Letters alone would be forced on any word, so they need a guess or garbage."""
    guesses, spelt = self.guesses.get(piece, []), []
    if len(piece) <= (_ACRONYM if piece.isupper() else _SHORT):
      spelt = _in_sequence([self.listed(f"{x}.") or self.listed(x) for x in piece])
    if guesses:
      return _in_turn([guesses, spelt])
    return _in_turn([spelt, [self._garbage]]) if spelt and self._garbage else []

  def say(self, word: str) -> list[Phones]:
    found = self.listed(word) or _in_sequence([*self._choices(_pieces(word))])
    return [*filter(None, dict.fromkeys(found))]


def pronounce(
  words: Iterable[str], *lexicons: Lexicon, garbage: Phones = ()
) -> dict[str, list[Phones]]:
  """Returns pronunciations for those of some words that can be given any.

  Args:
    words: As written, less the punctuation around them.
    *lexicons: Where words are looked up, in order; all but the first are in lower
      case. Guesses are learned from the last.
    garbage: The phones of any sound, which stand in for the guess beside an acronym.
  """
  words, reader = list(words), _Reader(lexicons, garbage)
  unlisted = (x for x in words if not reader.listed(x))
  hard = sorted({x for y in unlisted for x in _pieces(y) if reader.needs_guess(x)})
  if hard and (model := letter_model(lexicons[-1])):
    reader.guesses = letter_to_sound.guess(model, hard)
  if reader.guesses:
    logging.info("Guessed how to pronounce %s", some_of(sorted(reader.guesses)))
  return {word: found for word in words if (found := reader.say(word))}
