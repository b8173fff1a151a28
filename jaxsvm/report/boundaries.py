"""How far the edges of aligned words or phones lie from those of a reference."""

import difflib
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from rapidfuzz.distance import Levenshtein

from jaxsvm.formats.words import TimedWord
from jaxsvm.language.spelling import PAUSES, unpunctuated

_SILENT = PAUSES | {"", "h#", "pau", "epi"}  # With TIMIT's.
_STRESS = re.compile(r"(?<=[a-z])[012]$")
# difflib takes quadratic time on few symbols, and may pair a sentence with its repeat.
# So a tier is cut into pieces of about `_PIECE` items, where the fewest edits leave the
# same `_RUN` items in a row on both sides.
_PIECE, _RUN = 10, 6


class Summary(NamedTuple):
  """The sizes of errors, and the percentages of them that are within each limit."""

  edges: int
  mean_ms: float
  median_ms: float
  within_10_ms: float
  within_20_ms: float
  within_50_ms: float


def spoken(items: Iterable[TimedWord]) -> list[TimedWord]:
  """The items that are not pauses, without case, punctuation or stress digits."""
  named = ((x.word.strip().casefold(), x) for x in items)
  return [
    x._replace(word=_STRESS.sub("", "".join(unpunctuated(name)) or name))
    for name, x in named
    if name not in _SILENT
  ]


def paired(
  reference: Iterable[TimedWord], hypothesis: Iterable[TimedWord]
) -> list[tuple[TimedWord, TimedWord]]:
  """Pairs the items that both sides have, by `difflib` on their `spoken` names."""
  true, found = spoken(reference), spoken(hypothesis)
  names = [[x.word for x in side] for side in (true, found)]
  runs = [list(zip(*(side[i:] for i in range(_RUN)))) for side in names]
  blocks = Levenshtein.editops(*runs).as_matching_blocks()
  same = [(x.a + i, x.b + i) for x in blocks for i in range(x.size)]
  cuts = [(0, 0), *same[::_PIECE], (len(true), len(found))]
  return [
    (true[a + i], found[b + j])
    for (a, b), (c, d) in itertools.pairwise(cuts)
    for i, j in _pairs(names[0][a:c], names[1][b:d])
  ]


def edge_errors(
  reference: Iterable[TimedWord], hypothesis: Iterable[TimedWord]
) -> Float[np.ndarray, "item 2"]:
  """Returns how many seconds late each `paired` item starts and ends."""
  pairs = paired(reference, hypothesis)
  return np.reshape([(y.start - x.start, y.end - x.end) for x, y in pairs], (-1, 2))


def _pairs(one: Sequence[Hashable], other: Sequence[Hashable]) -> list[tuple[int, int]]:
  matcher = difflib.SequenceMatcher(None, one, other, autojunk=False)
  blocks = matcher.get_matching_blocks()
  return [(i + k, j + k) for i, j, size in blocks for k in range(size)]


def summary(errors: Float[np.ndarray, "..."]) -> Summary:
  """Sums up errors in seconds. With none, the figures are NaN."""
  # Rounding keeps an error of exactly 10 ms within 10 ms.
  sizes = np.round(1000 * np.abs(np.ravel(errors)), 3)
  if not sizes.size:
    return Summary(0, *[np.nan] * 5)
  shares = (100 * float(np.mean(sizes <= limit)) for limit in (10, 20, 50))
  return Summary(sizes.size, float(sizes.mean()), float(np.median(sizes)), *shares)
