"""The forced aligner: the times of words and phones, in recordings of any length."""

import dataclasses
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
from jaxsvm.systems import adaptation, anchoring, vocabulary
from jaxsvm.systems.anchoring import Cut
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, fit, goodness
from jaxsvm.systems.search.alignment import StatePath, run_starts
from jaxsvm.systems.search.goodness import Goodness

# A recording of more seconds and words than these is no single utterance.
_LONG_SECONDS, _MANY_WORDS = 45.0, 10
# Speakers may change within a recording, so each stretch of this length is adapted to.
_TURN_SECONDS = 150.0
# Cuts that hold less than this share of a recording get a mean of their own.
_LEAST_SHARE = 0.8
# Words were found if they lead the filler by this much in the average frame.
_LEAST_LEAD = -1.0


class Piece(NamedTuple):
  """Part of a recording, in seconds, with the model's words for it and their fit."""

  start: float
  end: float
  words: tuple[str, ...]
  fit: float


class Alignment(NamedTuple):
  """A recording's transcript in time.

  Attributes:
    words: The words as they were written, without any that are `unsaid`. The
      confidence of each is the mean of its phones'.
    phones: The phones of those words; none for a whole-word model. The confidence of
      each is its posterior against the other phones.
    fit: See `search.fit.fit_scores`. It is -inf if nothing could be aligned.
    pieces: A long recording, cut at its pauses; else the whole recording.
    unsaid: The runs of words of the transcript that were not found.
    untranscribed: The spans, in seconds, of sound that the transcript lacks.
    seconds: The length of its frames.
  """

  words: list[TimedWord]
  phones: list[TimedWord]
  fit: float
  pieces: list[Piece]
  unsaid: list[tuple[str, ...]]
  untranscribed: list[tuple[float, float]]
  seconds: float


class _Division(NamedTuple):
  """The cuts of a recording, and the spans of frames of its untranscribed speech."""

  cuts: list[Cut]
  untranscribed: list[tuple[int, int]]


class _Part(NamedTuple):
  """An aligned cut.

  Attributes:
    heard: The pronunciation of each word: that of the path if its readings were made
      up, since they differ widely, and otherwise its first.
    leads: How far each frame of its words scores above the filler.
    has_other_sound: Whether it would pay to give some of its frames to the filler.
  """

  cut: Cut
  words: list[TimedWord]
  phones: list[TimedWord]
  fit: float
  heard: list[int]
  leads: np.ndarray
  has_other_sound: bool


def force_align(
  model: Model, speech: Speech, gaps: bool | None = None
) -> list[Alignment]:
  """Aligns each recording with its transcript, adapting the model as it asks.

  Args:
    model: Any recogniser. A word that it lacks is aligned as unknown speech.
    speech: Transcribed recordings, unadapted.
    gaps: Whether a transcript may leave out some sound, or add words. By default any
      may leave out sound, and those of over ten words and 45 seconds may add words.
  """
  model, spoken = _prepared(model, speech)
  divisions = _divisions(model, spoken, gaps)
  parts = _parts(model, spoken, divisions)
  if gaps is None:
    for index, division, found in _without_other_sound(model, spoken, parts):
      divisions[index], parts[index] = division, found
  return [
    _joined(model, written, said.words or (), found, division)
    for written, said, found, division in zip(speech, spoken, parts, divisions)
  ]


def cut_long(model: Model, speech: Speech) -> list[Recording]:
  """Replaces each long recording by its pieces, for training."""
  if not any(_is_long(model, x) for x in speech):
    return list(speech)
  model, spoken = _prepared(model, [x for x in speech if x.words is not None])
  pieces = [x for x in speech if x.words is None]
  for whole, (cuts, _) in zip(spoken, _divisions(model, spoken, None)):
    if not _is_long(model, whole):
      pieces.append(whole)
      continue
    kept, total = sum(x.last - x.first for x in cuts), len(whole.words or ())
    logging.info(
      "Cut %s into %d pieces, with %d of its %d words", whole.id, len(cuts), kept, total
    )
    pieces += [_with_audio(model, whole, *x) for x in zip(cuts, _cut_out(whole, cuts))]
  return pieces


def piece_ids(recording: str, count: int) -> list[str]:
  """Names the pieces of a recording. One that is in one piece keeps its id."""
  return [f"{recording}-{i + 1:05d}" if count > 1 else recording for i in range(count)]


def _is_long(model: Model, recording: Recording) -> bool:
  words, frames = len(recording.words or ()), len(recording.features)
  return frames > model.frames_in(_LONG_SECONDS) and words > _MANY_WORDS


def _prepared(model: Model, speech: Speech) -> tuple[Model, list[Recording]]:
  spoken = vocabulary.normalised(model, speech)
  return vocabulary.for_transcripts(model, spoken), spoken


def _divisions(model: Model, speech: Speech, gaps: bool | None) -> list[_Division]:
  """Divides each recording whose transcript may have gaps. Any other is one cut."""
  divisions, loose, lost = [], [], {}
  for index, recording in enumerate(speech):
    start, end = sounding(recording.features, TRAINING_MARGIN)
    divisions.append(_Division([Cut(start, end, 0, len(recording.words or ()))], []))
    if recording.words and (_is_long(model, recording) if gaps is None else gaps):
      loose.append(index)
  if loose:
    for index, placed in zip(loose, anchoring.place(model, [speech[i] for i in loose])):
      divisions[index] = _Division(*anchoring.cuts_of(model, placed))
      if not divisions[index].cuts:
        lost[speech[index].id] = f"{speech[index].id}: none of its transcript was found"
    report_skipped(lost, len(speech))
  return divisions


def _cut_out(whole: Recording, cuts: Sequence[Cut]) -> list[Recording]:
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
  """Tells a piece its part of the recording, so that it can be augmented."""
  if not ((source := utterance_of(whole)) and isinstance(piece.features, Stored)):
    return piece
  part = source.part(cut.start * model.frame_seconds, cut.end * model.frame_seconds)
  return piece._replace(features=dataclasses.replace(piece.features, utterance=part))


def _to_align(model: Model, whole: Recording, cuts: Sequence[Cut]) -> Speech:
  """Cuts a recording up, and says which pieces share a mean and a transform."""
  pieces: Speech = _cut_out(whole, cuts)
  turn, (start, end) = model.frames_in(_TURN_SECONDS), sounding(whole.features)
  is_little = sum(x.end - x.start for x in cuts) < _LEAST_SHARE * (end - start)
  if is_little:
    pieces = anchoring.centred(model, pieces, pieces, [range(len(cuts))] * len(cuts))
  if not is_little and len(whole.features) <= turn:
    return pieces
  speakers = (f"{whole.id} {cut.start // turn}" for cut in cuts)
  return [x._replace(speaker=speaker) for x, speaker in zip(pieces, speakers)]


def _parts(
  model: Model, speech: Speech, divisions: Sequence[_Division]
) -> list[list[_Part]]:
  """Aligns the cuts of each recording exactly, and leaves out any that has no path."""
  jobs = [
    (index, cut, piece)
    for index, (whole, (cuts, _)) in enumerate(zip(speech, divisions))
    for cut, piece in zip(cuts, _to_align(model, whole, cuts))
  ]
  usable = alignment.alignable(model.inventory, [piece for _, _, piece in jobs])
  kept = set(map(id, usable))
  places = ((index, cut) for index, cut, piece in jobs if id(piece) in kept)
  parts: list[list[_Part]] = [[] for _ in speech]
  for chunk in chunks(adaptation.adapt(model, usable, transcribed=True)):
    paths = alignment.state_paths(model, chunk)
    fits = fit.fit_scores(model, chunk, paths).tolist()
    judged = goodness.judge(model, chunk, paths)
    for piece, path, score, good, (index, cut) in zip(
      chunk, paths, fits, judged, places
    ):
      if len(path.states):
        parts[index].append(_part(model, piece.words or (), cut, path, score, good))
  return parts


def _without_other_sound(
  model: Model, speech: Speech, parts: Sequence[Sequence[_Part]]
) -> Iterator[tuple[int, _Division, list[_Part]]]:
  """Aligns again each short recording whose path had to take in other sound.

  Yields those in which every word is then found. So a wrong transcript keeps its fit.
  """
  doubted = [
    index
    for index, (whole, own) in enumerate(zip(speech, parts))
    if whole.words and not _is_long(model, whole) and own and own[0].has_other_sound
  ]
  if not doubted:
    return
  divisions, heard = {}, {str(i): parts[i][0].heard for i in doubted}
  numbered = [speech[i]._replace(id=str(i)) for i in doubted]
  for index, placed in zip(doubted, anchoring.place(model, numbered, heard)):
    division = _Division(*anchoring.cuts_of(model, placed))
    if (placed.spans >= 0).all() and _differs(model, division, parts[index][0].words):
      divisions[index] = division
  again = _parts(model, [speech[i] for i in divisions], [*divisions.values()])
  for (index, division), found in zip(divisions.items(), again):
    is_whole = len(found) == len(division.cuts)
    if is_whole and np.concatenate([x.leads for x in found]).mean() > _LEAST_LEAD:
      yield index, division, found


def _differs(model: Model, division: _Division, words: Sequence[TimedWord]) -> bool:
  """Whether a division finds other sound, or leaves one of these words outside."""
  return bool(division.untranscribed) or any(
    words[first].start < model.seconds_at(start)
    or words[last - 1].end > model.seconds_at(end)
    for start, end, first, last in division.cuts
  )


def _part(
  model: Model,
  said: Sequence[str],
  cut: Cut,
  path: StatePath,
  score: float,
  judged: Goodness,
) -> _Part:
  """Reads the words and phones of one cut of a transcript off its path."""
  inventory, (sentence, states, scores) = model.inventory, path

  def timed(starts: np.ndarray) -> Iterator[TimedWord]:
    """Yields the runs of frames that are not pauses, named by their first phones."""
    times = model.seconds_at(cut.start + np.r_[starts, len(states)]).tolist()
    totals = np.add.reduceat(scores.astype(float), starts).tolist()
    posteriors = np.split(judged.posteriors, judged.starts.searchsorted(starts[1:]))
    for i, state in enumerate(states[starts]):
      word, phones = inventory.pronunciations[sentence.pronunciation[state]]
      if word != PAUSE:
        name = inventory.phones[phones[sentence.place[state, 0]]]
        confidence = float(posteriors[i].mean())
        yield TimedWord(name, times[i], times[i + 1], confidence, totals[i])

  found = map(inventory.find, said)
  names = [x if i is None else inventory.words[i] for x, i in zip(said, found)]
  word_starts = run_starts(sentence.instance[states])
  words = [x._replace(word=name) for x, name in zip(timed(word_starts), names)]
  phones = list(timed(judged.starts)) if inventory.has_phones else []
  in_word = ~np.isin(sentence.pronunciation[states], inventory.variants[PAUSE])
  totals = np.r_[0, judged.leads.cumsum()]
  worst = (totals - np.maximum.accumulate(totals)).min()
  leads, heard = judged.leads[in_word], []
  for spoken in sentence.pronunciation[states[word_starts[in_word[word_starts]]]]:
    word = inventory.pronunciations[spoken].word
    heard.append(spoken if word in inventory.derived else inventory.variants[word][0])
  return _Part(cut, words, phones, score, heard, leads, worst < anchoring.OPENING)


def _joined(
  model: Model,
  recording: Recording,
  words: Sequence[str],
  parts: Sequence[_Part],
  division: _Division,
) -> Alignment:
  """Returns one recording's alignment, from those of its cuts."""
  period, timed, pieces = model.frame_seconds, list(map(TimedWord, words)), []
  for (start, end, first, last), found, _, score, *_ in parts:
    timed[first:last] = found
    pieces.append(Piece(start * period, end * period, tuple(words[first:last]), score))
  written = vocabulary.as_written(model, recording.words or (), timed)
  runs = itertools.groupby(written, lambda x: x.has_times)
  lengths = [x.cut.end - x.cut.start for x in parts]
  said = [x for x in written if x.has_times]
  phones = [phone for part in parts for phone in part.phones]
  if model.boundaries and model.front_end and (source := utterance_of(recording)):
    spans, rate = [x[:2] for x in pieces], model.front_end.sample_rate
    said, phones = model.boundaries.moved(source, rate, spans, (said, phones))
  return Alignment(
    said,
    phones,
    float(np.average([x.fit for x in parts], weights=lengths)) if parts else -math.inf,
    pieces,
    [tuple(x.word for x in run) for has_times, run in runs if not has_times],
    [(model.seconds_at(i), model.seconds_at(j)) for i, j in division.untranscribed],
    len(recording.features) * period,
  )
