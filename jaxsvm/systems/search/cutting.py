"""Cuts a placed transcript into pieces that can be aligned exactly, or trained on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsvm.systems.search.anchoring import Placement

# In frames. A piece ends at its longest pause between these two lengths,
_SHORTEST, _LONGEST = 400, 1500
# or at once at a pause as long as this. Its ends keep up to `_MARGIN` of a pause.
_LONG_PAUSE, _MARGIN = 100, 40
# Less unexplained sound than this is a breath or a click, and stays in its piece.
_LEAST_SPEECH = 45
# This many lost words in a row are taken to be said badly, if the time suits them.
_MOST_LOST_WORDS, _FRAMES_OF_A_WORD = 12, (12, 70)


class Cut(NamedTuple):
  """Frames [start, end) hold the words [first, last) of the transcript."""

  start: int
  end: int
  first: int
  last: int


def cuts_of(placement: Placement) -> tuple[list[Cut], list[tuple[int, int]]]:
  """The pieces in order, and the spans of frames whose speech the transcript lacks."""
  spans, unexplained = placement
  placed = np.flatnonzero(spans[:, 0] >= 0)
  # Gap i lies before placed word i, and the last gap after them all.
  opens, closes = np.r_[0, spans[placed, 1]], np.r_[spans[placed, 0], len(unexplained)]
  lost = np.diff(np.r_[-1, placed, len(spans)]) - 1
  totals = np.r_[0, unexplained.cumsum()]
  sound, least, most = (
    totals[closes] - totals[opens],
    *np.outer(_FRAMES_OF_A_WORD, lost),
  )
  is_whole = (lost <= _MOST_LOST_WORDS) & (closes - opens >= least)
  is_whole &= (sound < _LEAST_SPEECH + most) & (
    (lost == 0) | (closes - opens < _LONGEST)
  )
  is_whole &= len(placed) > 0
  pauses = np.where(is_whole, np.where(lost, -1, closes - opens), np.inf)

  def margins(gap: int) -> tuple[int, int]:
    """Where the piece before a gap ends, and where the one after it starts."""
    low, high = opens[gap], closes[gap]
    inner = 0 < gap < len(placed)
    if is_whole[gap] and lost[gap]:  # Only at an end of the recording.
      return int(high), int(low)
    reach = min(_MARGIN, (high - low) // 2 if inner else high - low)
    loud = low + np.flatnonzero(unexplained[low:high] & ~is_whole[gap])
    end, start = loud.min(initial=low + reach), loud.max(initial=high - reach - 1) + 1
    return int(end), int(start)

  cuts = []
  for a, b in _runs(opens, closes, pauses):
    first = placed[a] - lost[a] * is_whole[a]
    last = placed[b - 1] + 1 + lost[b] * is_whole[b]
    cuts.append(Cut(*map(int, (margins(a)[1], margins(b)[0], first, last))))
  strange = np.flatnonzero(~is_whole & (sound >= _LEAST_SPEECH))
  return cuts, list(map(margins, strange.tolist()))


def _runs(
  opens: Int[np.ndarray, " gap"], closes: Int[np.ndarray, " gap"], pauses: np.ndarray
) -> Iterator[tuple[int, int]]:
  """Pairs of gaps to cut at. A pause of -1 forbids a cut, and inf forces one."""
  gap, last = 0, len(pauses) - 1
  while gap < last:
    reach = max(opens.searchsorted(closes[gap] + _LONGEST, "right"), gap + 2)
    options = np.arange(gap + 1, min(reach, last + 1))
    forced = options[(pauses[options] >= _LONG_PAUSE) | (options == last)]
    late = opens[options] >= closes[gap] + _SHORTEST
    best = options[np.lexsort((pauses[options], late, pauses[options] >= 0))[-1]]
    end = int(forced[0] if len(forced) else best)
    while end < last and pauses[end] < 0:
      end += 1
    yield gap, end
    gap = end
