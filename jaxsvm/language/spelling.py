"""From written text, such as `Go left, then stop.`, to the words that are said.

A token is a run of characters between spaces. One that the vocabulary has is left
alone. Any other loses its punctuation, a mark at a time, until the vocabulary has what
is left. Numbers and symbols stay as they are. In a script that has no spaces, the
vocabulary says where a token divides.
"""

import collections
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxsvm.language.inventory import fold

Words = tuple[str, ...]

# What HTK's recipes put around a sentence.
SENTENCE_ENDS = frozenset(
  {"SENT-START", "SENT-END", "SENT_START", "SENT_END"}
  | {"!SENT_START", "!SENT_END", "!ENTER", "!EXIT"}
)
# What aligners put between words.
PAUSES = frozenset({"sil", "sp", "<sil>", "!sil", "<eps>", "<p:>"})
_TYPOGRAPHY = str.maketrans(
  dict.fromkeys("\u2018\u2019\u02bc\u00b4`", "'")
  | dict.fromkeys("\u2010\u2011", "-")
  | dict.fromkeys("\u00ad\u200e\u200f\u2060\u202a\u202b\u202c\u2066\u2067\u2069", "")
)
# Unicode counts these as punctuation, but they are read aloud or spell labels.
_SPOKEN_MARKS = frozenset("_#%&@\u00a7\u2030")
# These hold a word together when they stand alone inside it.
_JOINERS = frozenset("'-\u00b7\u05f3\u05f4")
_NOISE = re.compile(r"(<[^<>]+>|\[[^][]+\]|\{[^{}]+\})")
_INITIALS = re.compile(r"(\w\.)+\w")
# Thai and Lao, Tibetan, Burmese, Khmer, kana, and Chinese characters.
_UNSPACED = re.compile(
  "[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
  "\uf900-\ufaff\uff66-\uff9f\U00020000-\U0003ffff]"
)
_LONGEST_UNSPACED = 24
# Work on a token grows as the square of its punctuation, which stops counting here.
_MOST_MARKS = 4


class Token(NamedTuple):
  """A stretch of text as its author wrote it, and its words: none for a lone dash."""

  written: str
  words: Words


def _is_mark(character: str) -> bool:
  return unicodedata.category(character)[0] in "PZ" and character not in _SPOKEN_MARKS


def _typed(token: str) -> str:
  """Replaces ligatures, wide letters, curly apostrophes and invisible characters."""
  if token.isascii() and "`" not in token:
    return token
  return unicodedata.normalize("NFKC", token.translate(_TYPOGRAPHY))


def _joins(text: str, index: int) -> bool:
  """Whether the mark at `index` is inside a word, as in `it's` or `3.5`."""
  before, mark, after = text[index - 1 : index], text[index], text[index + 1 :][:1]
  if after.isdigit() and mark in "-." and before in '"(\u201c':
    return True
  if not (before and after) or _is_mark(before) or _is_mark(after):
    return False
  return mark in _JOINERS or (mark in ".,:/" and before.isdigit() and after.isdigit())


def _spans(text: str) -> Iterator[tuple[int, int]]:
  """Yields where the words of a typed token start and end."""
  offset = 0
  for number, part in enumerate(_NOISE.split(text)):
    kept = [index for index, character in enumerate(part) if not _is_mark(character)]
    if number % 2:
      yield offset, offset + len(part)
    elif kept and _INITIALS.fullmatch(part, kept[0], kept[-1] + 1):
      yield offset + kept[0], offset + kept[-1] + 1
    else:
      inside = (not _is_mark(x) or _joins(part, i) for i, x in enumerate(part))
      start = offset
      for is_word, run in itertools.groupby(inside):
        end = start + len(list(run))
        if is_word:
          yield start, end
        start = end
    offset += len(part)


def unpunctuated(token: str) -> Words:
  """Returns a token's words, in its own letter case. `<noise>` and such stay whole."""
  if token.isascii() and token.isalnum():
    return (token,)
  if token in SENTENCE_ENDS:
    return ()
  text = _typed(token)
  return tuple(text[start:end] for start, end in _spans(text))


def _may_divide(text: str, index: int) -> bool:
  """Whether a word of unspaced text may start at `index`."""
  is_letter = not _is_mark(text[index]) and unicodedata.category(text[index])[0] != "M"
  before = next((text[i] for i in reversed(range(index)) if not _is_mark(text[i])), "")
  return bool(is_letter and before and _UNSPACED.search(before + text[index]))


def without_accents(word: str) -> str:
  letters = unicodedata.normalize("NFD", word)
  return "".join(x for x in letters if not unicodedata.combining(x))


class Speller:
  """Finds the words of a vocabulary in written text. Each token is solved once."""

  def __init__(self, vocabulary: Iterable[str]) -> None:
    self._exact = dict.fromkeys(vocabulary)
    self._folded: dict[str, str] = {}
    for word in sorted(self._exact, key=lambda word: not word.islower()):
      self._folded.setdefault(fold(_typed(word)), word)
    self._is_ascii = all(word.isascii() for word in self._folded)
    self._longest = max((len(word.split()) for word in self._folded), default=1)
    self._solved: dict[str, list[Token]] = {}

  def tokens(self, text: Sequence[str]) -> list[Token]:
    """Gives each token its words. One that the vocabulary lacks is only unpunctuated.

    Tokens that together spell a word with spaces, such as `10 000`, become one. One
    in a script without spaces becomes a token for each of its words.
    """
    tokens, start = [], 0
    while start < len(text):
      end = start + 1
      for later in range(end + 1, min(start + self._longest, len(text)) + 1):
        if self._trimmed(_typed(" ".join(text[start:later]))):
          end = later
      written = "\u00a0".join(text[start:end])
      if written not in self._solved:
        self._solved[written] = [Token(x, self._solve(x)) for x in self._split(written)]
      tokens += self._solved[written]
      start = end
    return tokens

  def words(self, text: Sequence[str]) -> Words:
    """Returns the words of all the tokens."""
    return tuple(word for token in self.tokens(text) for word in token.words)

  def _find(self, word: str) -> str | None:
    return word if word in self._exact else self._folded.get(fold(word))

  def _split(self, token: str) -> list[str]:
    """Divides unspaced text, to leave the fewest letters unknown in the fewest words.

    Unknown neighbours stay together, and punctuation stays with the word before it.
    """
    if (
      not _UNSPACED.search(token)
      or _NOISE.fullmatch(token)
      or self._trimmed(_typed(token))
    ):
      return [token]
    # A run of digits or of Latin letters is never divided, nor a letter from its marks.
    edges = [0, *(i for i in range(1, len(token)) if _may_divide(token, i)), len(token)]
    best = [(0, 0, 0, False)]  # Unknown letters, words, the last start, if it is known.
    for last, end in enumerate(edges[1:], 1):
      unknown, words, *_ = best[-1]
      ways = [(unknown + end - edges[last - 1], words + 1, last - 1, False)]
      for first in range(max(last - _LONGEST_UNSPACED, 0), last):
        if self._trimmed(_typed(token[edges[first] : end])):
          ways.append((best[first][0], best[first][1] + 1, first, True))
      best.append(min(ways))
    cuts, last = {0, len(token)}, len(best) - 1
    while last:
      *_, first, is_known = best[last]
      cuts |= {edges[first], edges[last]} if is_known else set()
      last = first
    return [token[i:j] for i, j in itertools.pairwise(sorted(cuts))]

  def _solve(self, token: str) -> Words:
    if token in self._exact:
      return (token,)
    if word := self._trimmed(text := _typed(token)):
      return (word,)
    if token in SENTENCE_ENDS or token.lower() in PAUSES:
      return ()
    words: list[str] = []
    for start, end in _spans(text):
      piece = text[start:end]
      dotted = self._find(text[start : end + 1]) if text[end:][:1] == "." else None
      words += [dotted] if dotted else self._parts(piece) or [piece]
    return tuple(words)

  def _trimmed(self, text: str) -> str | None:
    """Finds the known word that is left by removing the fewest marks from the ends."""
    leading, trailing = (
      len(list(itertools.takewhile(_is_mark, x))) for x in (text, reversed(text))
    )
    if leading == len(text):
      return self._find(text)
    starts = range(max(leading - _MOST_MARKS, 0), leading + 1)
    last = len(text) - trailing
    ends = range(last, min(last + _MOST_MARKS, len(text)) + 1)
    spans = sorted(itertools.product(starts, ends), key=lambda x: x[0] - x[1])
    return next(filter(None, (self._find(text[i:j]) for i, j in spans)), None)

  def _parts(self, word: str) -> list[str] | None:
    """Finds known words that make up `well-known`, `e-mail`, `l'eau` or `U.S`."""
    for spelling in (word, without_accents(word))[: 1 + self._is_ascii]:
      readings = (
        [spelling],
        re.findall("[^-_.]+", spelling),
        [spelling.replace("-", "")],
        re.split("(?<=')|-", spelling),
        re.split("(?=')|-", spelling),
      )
      for parts in readings:
        if 0 < len(known := [*filter(None, map(self._find, parts))]) == len(parts):
          return known
    return None


def vocabulary_of(transcripts: Iterable[Sequence[str]]) -> list[str]:
  """Picks one spelling for each word of some text, for a model with no dictionary.

  It is the lower-case one if that occurs, or if the word has a capital only where it
  opens a sentence. Otherwise it is the commonest, so `LEFT` and `Paris` stay.
  """
  counts: collections.Counter[tuple[str, bool]] = collections.Counter()
  for tokens in transcripts:
    opens = len(tokens) > 1
    for token in tokens:
      counts[token, opens] += 1
      opens = token.rstrip("\"')\u201d").endswith((".", "?", "!"))
  spellings: dict[str, collections.Counter[str]] = {}
  for (token, opens), count in counts.items():
    for word in unpunctuated(token):
      forms = spellings.setdefault(fold(word), collections.Counter())
      is_ordinary = opens and word[1:].islower()
      forms[word.lower() if is_ordinary else word] += 0 if is_ordinary else count
  return [
    min(forms, key=lambda x: (not (forms[x] and x.islower()), -forms[x], x))
    for forms in spellings.values()
  ]
