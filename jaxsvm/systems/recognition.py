"""The whole recogniser: cutting, adaptation, the first pass and any rescorer."""

import itertools
from collections.abc import Iterator, Sequence

from jaxsvm.data.speech import Speech
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.trellis import Segment
from jaxsvm.systems import adaptation
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import decoding, long_recordings

# Lattices and scores are held for this many pieces at a time.
_CHUNK = 2048


def recognise_each(
  model: Model, speech: Speech, lattices: bool = False
) -> Iterator[Decoded]:
  """Yields what `recognise` returns, in memory that does not grow with the corpus."""
  pieces, rescorer = long_recordings.cut(model, speech), model.rescorer
  wanted = lattices or (rescorer is not None and rescorer.needs_lattices)

  def decoded_pieces() -> Iterator[Decoded]:
    for first in range(0, len(pieces), _CHUNK):
      part = adaptation.adapt(
        model, [x.recording for x in pieces[first : first + _CHUNK]]
      )
      decoded = decoding.first_pass(model, part, wanted)
      for result in rescorer.rescore(model, part, decoded) if rescorer else decoded:
        yield result if lattices else result._replace(lattice=None)

  for _, parts in itertools.groupby(
    zip(pieces, decoded_pieces()), lambda x: x[0].whole
  ):
    yield long_recordings.join(list(parts), model.frame_seconds)


def recognise(model: Model, speech: Speech, lattices: bool = False) -> list[Decoded]:
  """The words and pauses of each recording and, if asked, its lattice."""
  return list(recognise_each(model, speech, lattices))


def timed_words(model: Model, segments: Sequence[Segment]) -> list[TimedWord]:
  """The words of some segments, with their times in seconds."""
  period, words = model.frame_seconds, model.inventory.words
  return [
    TimedWord(words[x.word], x.start * period, x.end * period, x.confidence, x.score)
    for x in segments
    if x.word >= 0
  ]
