"""A language model from a file that is either ARPA or text, a sentence to a line."""

import itertools
import re
from collections.abc import Iterable

from absl import logging

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files
from jaxsvm.formats.arpa import parse_arpa
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, quoted, read_text
from jaxsvm.formats.words import split_words
from jaxsvm.language.inventory import fold
from jaxsvm.language.ngram import UNKNOWN, NGram, estimate_ngram
from jaxsvm.language.spelling import Speller, vocabulary_of

# Any of ARPA's headings, one that is cut short, or the prose of CMU's tools.
_ARPA = re.compile(
  r"\\(data|end)\\|\\\d+-gram|^[ \t]*(\\\w{0,4}[ \t]*$|ngram[ \t]+\d+[ \t]*=)"
  r"|^Language model created by|^This is a \d+-gram language model|^#+ Ronald Rosenf",
  re.IGNORECASE | re.MULTILINE,
)
_ENTRY = re.compile(r"-(\d[\d.,e-]*|inf)(\s|$)")
_GRAMMAR = re.compile(
  r"^[ \t]*(#JSGF|(public\s*)?<[^<>\n]+>\s*=|\$\w+\s*=)", re.MULTILINE
)
_ID = re.compile(r"\S*([^\W\d][-_]?\d|\d[-_]\d|\.wav|\.flac)")


def read_language_model(
  path: StrPath, known: Iterable[str] = (), order: int = 3, unknown: bool = False
) -> NGram:
  """Reads an ARPA file, or estimates a model of `order` from a text of sentences.

  A file with ARPA's ending or any trace of its syntax is held to that format. Text
  loses its case and punctuation as transcripts do, and takes the spellings in `known`.
  Other words than the text's are impossible, unless `unknown` adds `<unk>` for them.
  """
  text = read_text(path)
  if files.ending(path) in (".arpa", ".lm") or _ARPA.search(text):
    return parse_arpa(text, path)
  lines = [line for _, line in numbered_lines(text)]
  if 2 * sum(bool(_ENTRY.match(line)) for line in lines) > len(lines):
    return parse_arpa(text, path)
  if _GRAMMAR.search(text):
    raise InputError(f"{path}: is a grammar, which decode takes as --grammar")
  written = [split_words(line) for line in lines]
  with naming(path):
    check_limit(order * sum(map(len, written)), limits.MAX_NGRAMS, "n-grams")
  _warn_of_ids(written, path)
  spellings = {fold(word): word for word in vocabulary_of(written)}
  spellings |= {fold(word): word for word in known}
  speller = Speller(spellings.values())
  if not (sentences := [*filter(None, map(speller.words, written))]):
    raise InputError(f"{path}: holds neither an ARPA model nor any sentence")
  words = sorted(set(itertools.chain(*sentences)))
  logging.info(
    "%s: read as text, for a %d-gram of %d sentences and %d different words",
    *(path, order, len(sentences), len(words)),
  )
  return estimate_ngram(sentences, words + [UNKNOWN] * unknown, order)


def _warn_of_ids(lines: list[tuple[str, ...]], path: StrPath) -> None:
  for place in (0, -1):
    ids = [x for x in {line[place] for line in lines if line} if _ID.match(x)]
    if 2 * len(ids) > len(lines):
      logging.warning(
        "%s: every field counts as a word; if those like %s are ids, remove them",
        *(path, quoted(min(ids))),
      )
      return
