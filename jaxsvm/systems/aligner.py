"""The forced aligner: the times of words and phones, in recordings of any length."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxsvm.data.augmentation import utterance_of
from jaxsvm.data.reading import TRAINING_MARGIN
from jaxsvm.data.speech import Recording, Speech, chunks, report_skipped
from jaxsvm.data.store import Stored, sounding
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.inventory import PAUSE
from jaxsvm.systems import adaptation, vocabulary, written_text
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, anchoring, cutting, fit
from jaxsvm.systems.search.alignment import StatePath
from jaxsvm.systems.search.cutting import Cut

# A recording of more frames and words than these is no single utterance.
_LONG_FRAMES, _MANY_WORDS = 4500, 10
# Speakers may change within a recording, so each run of this many frames is adapted to.
_TURN_FRAMES = 15_000


class Piece(NamedTuple):
  """Part of a recording, in seconds, with the model's words for it and their fit."""

  start: float
  end: float
  words: tuple[str, ...]
  fit: float


class Alignment(NamedTuple):
  """A recording's transcript in time.

  Attributes:
    words: As they were written, without any that are `unsaid`.
    phones: Of those words; none for a whole-word model.
    fit: See `search.fit.fit_scores`. It is -inf if nothing could be aligned.
    pieces: A long recording, cut at its pauses; else the whole recording.
    unsaid: The runs of words of the transcript that were not found.
    untranscribed: The spans, in seconds, of speech that the transcript lacks.
    seconds: The length of its frames.
  """

  words: list[TimedWord]
  phones: list[TimedWord]
  fit: float
  pieces: list[Piece]
  unsaid: list[tuple[str, ...]]
  untranscribed: list[tuple[float, float]]
  seconds: float


class _Part(NamedTuple):
  cut: Cut
  words: list[TimedWord]
  phones: list[TimedWord]
  fit: float


def force_align(
  model: Model, speech: Speech, gaps: bool | None = None
) -> list[Alignment]:
  """Aligns each recording with its transcript, adapting the model as it asks.

  Args:
    model: Any recogniser. A word that it lacks is aligned as unknown speech.
    speech: Transcribed recordings, unadapted.
    gaps: Whether a transcript may leave out some speech, or add words. By default only
      those of over ten words and 4,500 frames may.
  """
  model, spoken = _prepared(model, speech)
  plans = _plans(model, spoken, gaps)
  places = [(i, cut) for i, (cuts, _) in enumerate(plans) for cut in cuts]
  pieces = [x for whole, (cuts, _) in zip(spoken, plans) for x in _pieces(whole, cuts)]
  usable = set(map(id, alignment.alignable(model.inventory, pieces)))
  places = [place for place, x in zip(places, pieces) if id(x) in usable]
  pieces = [x for x in pieces if id(x) in usable]
  pieces = [
    x._replace(speaker=f"{spoken[i].id} {cut.start // _TURN_FRAMES}")
    if len(spoken[i].features) > _TURN_FRAMES
    else x
    for x, (i, cut) in zip(pieces, places)
  ]
  parts = collections.defaultdict(list)
  aligned = _paths(model, adaptation.adapt(model, pieces, transcribed=True))
  for (index, cut), piece, (path, score) in zip(places, pieces, aligned):
    if len(path.states):
      words = _words(model, path, piece.words or (), cut.start)
      parts[index].append(_Part(cut, words, _phones(model, path, cut.start), score))
  return [
    _joined(model, written, said.words or (), parts[index], plans[index][1])
    for index, (written, said) in enumerate(zip(speech, spoken))
  ]


def cut_long(model: Model, speech: Speech) -> list[Recording]:
  """The speech with each long recording replaced by its pieces, for training."""
  if not any(map(_is_long, speech)):
    return list(speech)
  model, spoken = _prepared(model, [x for x in speech if x.words is not None])
  pieces = [x for x in speech if x.words is None]
  for recording, (cuts, _) in zip(spoken, _plans(model, spoken, None)):
    if not _is_long(recording):
      pieces.append(recording)
      continue
    kept, total = sum(x.last - x.first for x in cuts), len(recording.words or ())
    logging.info(
      "Cut %s into %d pieces, with %d of its %d words",
      recording.id,
      len(cuts),
      kept,
      total,
    )
    pieces += map(
      functools.partial(_with_audio, model, recording), cuts, _pieces(recording, cuts)
    )
  return pieces


def piece_ids(recording: str, count: int) -> list[str]:
  """A recording in one piece keeps its id."""
  return [f"{recording}-{i + 1:05d}" if count > 1 else recording for i in range(count)]


def _is_long(recording: Recording) -> bool:
  words = len(recording.words or ())
  return len(recording.features) > _LONG_FRAMES and words > _MANY_WORDS


def _prepared(model: Model, speech: Speech) -> tuple[Model, list[Recording]]:
  spoken = written_text.normalised(model, speech)
  return vocabulary.for_transcripts(model, spoken), spoken


def _plans(
  model: Model, speech: Speech, gaps: bool | None
) -> list[tuple[list[Cut], list[tuple[int, int]]]]:
  """What `cutting.cuts_of` gives for each recording; one cut if it has no gaps."""
  plans: list = [
    ([Cut(*sounding(x.features, TRAINING_MARGIN), 0, len(x.words or ()))], [])
    for x in speech
  ]
  loose = [
    index
    for index, x in enumerate(speech)
    if x.words and (_is_long(x) if gaps is None else gaps)
  ]
  if loose:
    lost = {}
    for index, placed in zip(loose, anchoring.place(model, [speech[i] for i in loose])):
      plans[index] = cutting.cuts_of(placed)
      if not plans[index][0]:
        lost[speech[index].id] = f"{speech[index].id}: none of its transcript was found"
    report_skipped(lost, len(speech))
  return plans


def _pieces(whole: Recording, cuts: Sequence[Cut]) -> list[Recording]:
  return [
    whole._replace(
      id=name,
      features=whole.features[start:end],
      words=whole.words and whole.words[first:last],
    )
    for name, (start, end, first, last) in zip(piece_ids(whole.id, len(cuts)), cuts)
  ]


def _with_audio(
  model: Model, whole: Recording, cut: Cut, piece: Recording
) -> Recording:
  """A piece that knows its part of the recording, so that it can be augmented."""
  if not ((source := utterance_of(whole)) and isinstance(piece.features, Stored)):
    return piece
  part = source.part(cut.start * model.frame_seconds, cut.end * model.frame_seconds)
  return piece._replace(features=dataclasses.replace(piece.features, utterance=part))


def _paths(model: Model, adapted: Speech) -> Iterator[tuple[StatePath, float]]:
  for chunk in chunks(adapted):
    paths = alignment.state_paths(model, chunk)
    yield from zip(paths, fit.fit_scores(model, chunk, paths).tolist())


def _timed(
  model: Model, names: Sequence[str], path: StatePath, starts: np.ndarray, offset: int
) -> list[TimedWord]:
  """The runs of frames that begin at `starts`, but for those of pauses."""
  times = (offset + np.r_[starts, len(path.states)]) * model.frame_seconds
  scores = np.add.reduceat(path.scores.astype(float), starts).tolist()
  spoken = path.sentence.pronunciation[path.states[starts]].tolist()
  rows = zip(spoken, times.tolist(), times[1:].tolist(), scores)
  kept = [row for row in rows if model.inventory.pronunciations[row[0]].word != PAUSE]
  return [TimedWord(x, a, b, None, score) for x, (_, a, b, score) in zip(names, kept)]


def _words(
  model: Model, path: StatePath, words: Sequence[str], offset: int
) -> list[TimedWord]:
  inventory = model.inventory
  found = map(inventory.find, words)
  names = [x if i is None else inventory.words[i] for x, i in zip(words, found)]
  starts = alignment.run_starts(path.sentence.instance[path.states])
  return _timed(model, names, path, starts, offset)


def _phones(model: Model, path: StatePath, offset: int) -> list[TimedWord]:
  inventory, sentence = model.inventory, path.sentence
  if not inventory.has_phones:
    return []
  instances, places = sentence.instance[path.states], sentence.place[path.states, 0]
  starts = np.union1d(alignment.run_starts(instances), alignment.run_starts(places))
  spoken = [
    inventory.pronunciations[x] for x in sentence.pronunciation[path.states[starts]]
  ]
  names = [
    inventory.phones[x.phones[place]]
    for x, place in zip(spoken, places[starts])
    if x.word != PAUSE
  ]
  return _timed(model, names, path, starts, offset)


def _joined(
  model: Model,
  recording: Recording,
  words: Sequence[str],
  parts: Sequence[_Part],
  strange: Sequence[tuple[int, int]],
) -> Alignment:
  """One recording's alignment, from those of its pieces."""
  period, timed = model.frame_seconds, list(map(TimedWord, words))
  for part in parts:
    timed[part.cut.first : part.cut.last] = part.words
  written = written_text.as_written(model, recording.words or (), timed)
  lengths = [x.cut.end - x.cut.start for x in parts]
  return Alignment(
    [x for x in written if x.has_times],
    [phone for part in parts for phone in part.phones],
    float(np.average([x.fit for x in parts], weights=lengths)) if parts else -math.inf,
    [
      Piece(
        cut.start * period, cut.end * period, tuple(words[cut.first : cut.last]), score
      )
      for cut, _, _, score in parts
    ],
    [
      tuple(x.word for x in run)
      for has_times, run in itertools.groupby(written, lambda x: x.has_times)
      if not has_times
    ],
    [(start * period, end * period) for start, end in strange],
    len(recording.features) * period,
  )
