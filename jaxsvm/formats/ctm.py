"""NIST time-marked transcripts: `file channel start duration word [confidence]`."""

import collections
import re
from collections.abc import Iterator

from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, parse_number, to_number
from jaxsvm.formats.words import (
  SENTENCE_MARKS,
  Alternation,
  Marks,
  TimedWord,
  Transcript,
  Transcripts,
  as_id,
  first_variant,
  flatten,
  nest,
  timed_variant,
)

LINE = re.compile(r"\S+\s+\S+\s+(\d*\.\d+\s+\d*\.\d+|\*\s+\*)\s+\S+.*")
_MARKS = Marks("<ALT_BEGIN>", "<ALT>", "<ALT_END>")
# The format has no line for an utterance without words, so a comment keeps its id.
_NO_WORDS = ";; no words in "


def parse_ctm(text: str, name: StrPath) -> dict[str, Transcript]:
  """Returns words in order of time, by `file`, or `file-channel` if it has several."""
  recordings: dict[str, dict[str, list[TimedWord]]] = collections.defaultdict(dict)
  for number, line in numbered_lines(text):
    if line.startswith(_NO_WORDS):
      recordings.setdefault(as_id(line.removeprefix(_NO_WORDS)), {})
    elif not line.startswith((";;", "# ")):
      fields = line.split()
      word = _word(fields, f"{name}: line {number}")
      words = recordings[fields[0]].setdefault(fields[1], [])
      if word.word not in SENTENCE_MARKS:
        words.append(word)
  transcripts = {}
  for recording, channels in recordings.items():
    for channel, words in (channels or {"": []}).items():
      utterance = f"{recording}-{channel}" if len(channels) > 1 else recording
      transcripts[utterance] = _in_order(nest(words, _MARKS, f"{name}: {utterance}"))
  return transcripts


def _word(fields: list[str], place: str) -> TimedWord:
  if len(fields) < 5:
    raise InputError(f"{place}: expected file, channel, start, duration and word")
  word = fields[4].replace("\\;", ";")
  if word.upper() in _MARKS:
    return TimedWord(word.upper())
  if word == "@" and fields[2] == "*":
    return TimedWord(word)
  start = parse_number(fields[2], "the start", place)
  duration = parse_number(fields[3], "the duration", place)
  if duration < 0:
    raise InputError(f"{place}: the duration is negative")
  confidence = to_number(fields[5]) if len(fields) > 5 else None
  return TimedWord(word, start, round(start + duration, 7), confidence)


def _in_order(transcript: Transcript) -> Transcript:
  """Sorts by start; an alternation whose first branch is empty stays where it is."""
  starts = [0.0]
  for item in transcript:
    first = next((word for word in first_variant([item]) if word.has_times), None)
    starts.append(starts[-1] if first is None else first.start)
  pairs: list[tuple[float, TimedWord | Alternation]] = list(zip(starts[1:], transcript))
  return tuple(item for _, item in sorted(pairs, key=lambda pair: pair[0]))


def format_ctm(transcripts: Transcripts, name: StrPath) -> Iterator[str]:
  """Yields the file's lines, sorted by id as sclite requires, all on channel 1."""
  for utterance, transcript in sorted(transcripts.items()):
    timed_variant(transcript, f"{name}: {utterance}")
    if not transcript:
      yield _NO_WORDS + utterance
    for word in flatten(transcript, _MARKS):
      start, end = round(word.start, 3), round(word.end, 3)
      times = f"{start:.3f} {end - start:.3f}" if word.has_times else "* *"
      spelling = as_id(word.word).replace(";", "\\;")
      confidence = "" if word.confidence is None else f" {word.confidence:.3f}"
      yield f"{utterance} 1 {times} {spelling}{confidence}"
