"""Tells when errors come from how the text is written, and which flag mends that."""

import re
from collections.abc import Iterator

from jaxsvm.formats.slf import MARKERS
from jaxsvm.language.spelling import unpunctuated
from jaxsvm.report.scoring import Scores

_MARKS = frozenset(x.lower() for x in MARKERS | {"silence", "[silence]", "spn"})
# Thai, Lao, Myanmar, Khmer, kana and Han, whose words have no spaces between them.
_UNSPACED = re.compile(
  "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]{4}"
)
_WORTH_A_HINT = 0.25  # Of the errors, or of the words.


def _bare(word: str | None) -> str:
  return "".join(unpunctuated(word or "")).casefold()


def hints(scores: Scores, normalised: bool, characters: bool) -> Iterator[str]:
  """Yields a line for each flag that would change the error rate a lot."""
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
  words = [said for said, _ in pairs if said]
  unspaced = sum(bool(_UNSPACED.search(word)) for word in words)
  if not characters and unspaced > _WORTH_A_HINT * len(words):
    yield "The text has few spaces between its words; --characters counts characters"
