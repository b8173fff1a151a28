"""Turns words into pauses: those in steady sound, and those of low confidence."""

import math
from collections.abc import Iterable, Sequence

from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.systems.confidence import steadiness
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search.alignment import UNSCORED


def _without(decoded: Decoded, dropped: Iterable[bool]) -> Decoded:
  """`dropped` has a value for each word."""
  dropped = iter(dropped)
  segments = [
    Segment(PAUSE, x.start, x.end, UNSCORED, math.nan)
    if x.word >= 0 and next(dropped)
    else x
    for x in decoded.segments
  ]
  return decoded._replace(segments=segments)


def without_steady(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Drops the words that were found in silence or steady noise of unadapted speech."""
  if not model.calibration:  # Nothing says which of its words are steady sounds.
    return list(decoded)
  exempt = model.calibration.steady_words
  words = [[x for x in result.segments if x.word >= 0] for result in decoded]
  spans = [[(x.start, x.end) for x in row] for row in words]
  steady = steadiness.steady_spans(model.cepstral_front_end, speech, spans)
  return [
    _without(result, (flag and x.word not in exempt for x, flag in zip(row, flags)))
    for result, row, flags in zip(decoded, words, steady)
  ]


def without_doubtful(decoded: Decoded, least: float) -> Decoded:
  """Drops the words whose confidence is below `least`."""
  words = (x for x in decoded.segments if x.word >= 0)
  return _without(decoded, ((x.confidence or 0) < least for x in words))
