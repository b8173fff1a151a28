"""The whole recogniser: cutting, adaptation, the first pass and any rescorer."""

import itertools
import math
from collections.abc import Iterator, Sequence

from jaxsvm.data.speech import Speech, chunks
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.trellis import Segment
from jaxsvm.systems import adaptation
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import decoding, long_recordings


def recognise_each(
  model: Model, speech: Speech, lattices: bool = False
) -> Iterator[Decoded]:
  """Yields what `recognise` returns, in memory that does not grow with the corpus."""
  pieces, rescorer = long_recordings.cut(model, speech), model.rescorer
  wanted = lattices or (rescorer is not None and rescorer.needs_lattices)

  def decoded_pieces() -> Iterator[Decoded]:
    for chunk in chunks([piece.recording for piece in pieces]):
      adapted = adaptation.adapt(model, chunk)
      decoded = decoding.first_pass(model, adapted, wanted)
      for result in rescorer.rescore(model, adapted, decoded) if rescorer else decoded:
        yield result if lattices else result._replace(lattice=None)

  results = zip(pieces, decoded_pieces())
  for _, parts in itertools.groupby(results, lambda result: result[0].whole):
    yield long_recordings.join(list(parts), model.frame_seconds)


def recognise(model: Model, speech: Speech, lattices: bool = False) -> list[Decoded]:
  """The words and pauses of each recording and, if asked, its lattice."""
  return list(recognise_each(model, speech, lattices))


def timed_words(model: Model, segments: Sequence[Segment]) -> list[TimedWord]:
  """The words of some segments, with their times in seconds."""
  period, timed = model.frame_seconds, []
  for word, start, end, _, score, confidence in segments:
    if word >= 0:
      name, known = model.inventory.words[word], score if math.isfinite(score) else None
      timed.append(TimedWord(name, start * period, end * period, confidence, known))
  return timed
