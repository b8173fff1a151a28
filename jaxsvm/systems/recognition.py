"""The whole recogniser: cutting, adaptation, search, rescoring and confidences."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from jaxsvm.data.speech import Speech, chunks
from jaxsvm.errors import InputError
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.trellis import Segment
from jaxsvm.systems import adaptation, long_recordings
from jaxsvm.systems.confidence import calibration, rejection
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.stacking import all_passes


def recognise_each(
  model: Model,
  speech: Speech,
  lattices: bool = False,
  *,
  confidences: bool = False,
  reject: float | None = None,
) -> Iterator[Decoded]:
  """Yields what `recognise` returns, in memory that does not grow with the corpus."""
  if reject is not None and not 0 <= reject <= 1:
    raise InputError(f"reject is a probability from 0 to 1, not {reject}")
  pieces, confidences = long_recordings.cut(model, speech), confidences or bool(reject)

  def decoded_pieces() -> Iterator[Decoded]:
    for chunk in chunks([piece.recording for piece in pieces]):
      adapted = adaptation.adapt(model, chunk)
      decoded = all_passes(model, adapted, lattices or confidences)
      if confidences:
        decoded = calibration.with_confidences(model, adapted, decoded)
      if reject != 0:
        decoded = rejection.without_steady(model, chunk, decoded)
      for result in decoded:
        if reject:
          result = rejection.without_doubtful(result, reject, bool(model.word_network))
        yield result if lattices else result._replace(lattice=None)

  results = zip(pieces, decoded_pieces())
  for _, parts in itertools.groupby(results, lambda result: result[0].whole):
    yield long_recordings.join(list(parts), model.frame_seconds)


def recognise(
  model: Model,
  speech: Speech,
  lattices: bool = False,
  *,
  confidences: bool = False,
  reject: float | None = None,
) -> list[Decoded]:
  """The words and pauses of each recording.

  Args:
    model: The recogniser.
    speech: Features from its front end.
    lattices: Whether each result gets its lattice.
    confidences: Whether each word gets the probability that it is right.
    reject: Words of less confidence become pauses. By default only those in silence or
      steady noise do, and at 0 none. Under a grammar, a sentence stays or goes whole.
  """
  return list(
    recognise_each(model, speech, lattices, confidences=confidences, reject=reject)
  )


def timed_words(model: Model, segments: Sequence[Segment]) -> list[TimedWord]:
  """The words of some segments, with their times in seconds."""
  timed = []
  for word, start, end, _, score, confidence in segments:
    if word >= 0:
      name, known = model.inventory.words[word], score if math.isfinite(score) else None
      first, last = model.seconds_at(start), model.seconds_at(end)
      timed.append(TimedWord(name, first, last, confidence, known))
  return timed


def on_frame_grid(model: Model, words: Iterable[TimedWord]) -> list[TimedWord]:
  """Undoes `Model.seconds_at`, for HTK's labels, whose times count whole frames."""
  period = model.frame_seconds
  offset = model.seconds_at(1) - period

  def nearest(seconds: float) -> float:
    return seconds and max(round((seconds - offset) / period), 0) * period

  return [x._replace(start=nearest(x.start), end=nearest(x.end)) for x in words]
