"""Puts the timed words of utterances back over their recordings.

That is how TextGrids and subtitles are used: one file goes with one recording.
"""

import collections
import dataclasses
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from absl import logging

from jaxsvm.data.utterance import Utterance, duration
from jaxsvm.errors import InputError
from jaxsvm.formats import files, subtitles, textgrid
from jaxsvm.formats.textgrid import Tiers
from jaxsvm.formats.words import TimedWord, first_variant, ids_from_paths

Recordings = Mapping[str, Sequence[Utterance]]

# Utterances that overlap by fewer seconds than this share a tier.
_SLACK = 0.05


class _Timed(NamedTuple):
  words: list[TimedWord]
  phones: list[TimedWord]


def by_recording(utterances: Iterable[Utterance]) -> Recordings:
  """Groups utterances under the ids of their recordings."""
  groups = collections.defaultdict(list)
  for x in utterances:
    groups[x.path, x.command, x.address].append(x)
  firsts = [group[0] for group in groups.values()]
  stems = ids_from_paths([os.fspath(x.path) for x in firsts])
  names = [
    x.recording or (stem if others or x.start is not None else x.id)
    for (x, *others), stem in zip(groups.values(), stems)
  ]
  if len(set(names)) < len(names):
    names = [x.id for x in firsts]
  return dict(zip(names, groups.values()))


def with_lengths(
  utterances: Iterable[Utterance], timed: Mapping[str, Tiers]
) -> dict[str, Tiers]:
  """Makes each utterance's tiers as long as its audio."""
  return {
    x.id: timed[x.id]._replace(seconds=duration(x) or timed[x.id].seconds)
    for x in utterances
    if x.id in timed
  }


def check_subtitles(path: str, utterances: Iterable[Utterance]) -> None:
  """Refuses one file of subtitles for several recordings."""
  if (ending := files.ending(path)) not in subtitles.ENDINGS or "*" in path:
    return
  if (count := len(by_recording(utterances))) > 1:
    raise InputError(
      f"{path}: holds the subtitles of one recording, and there are {count}; for a "
      f"file of each, give --output='folder/*{ending}'"
    )


def write_subtitles(
  path: str,
  utterances: Iterable[Utterance],
  timed: Mapping[str, Tiers],
  as_written: bool = True,
) -> None:
  """Writes each recording's cues, of its transcript or else of the timed words alone.

  A `*` in the path stands for the recording's id.
  """
  for name, parts in by_recording(utterances).items():
    if not (parts := [x for x in parts if x.id in timed]):
      continue
    file = path.replace("*", files.file_name(name, ""))
    cues = []
    for x in parts:
      cues += _cues(x if as_written else Utterance(x.id), _moved(timed[x.id], x).words)
    _keep_transcript(file, parts)
    subtitles.write_cues(file, cues)


def _cues(utterance: Utterance, words: Sequence[TimedWord]) -> list[TimedWord]:
  lines = utterance.lines
  if files.ending(utterance.transcript or "") not in subtitles.ENDINGS:
    text = utterance.words or [x.word for x in words]
    return subtitles.sentence_cues(lines or [" ".join(text)], words)
  cues = subtitles.retimed(lines, words)
  if lost := len(lines) - len(cues):
    logging.warning(
      "%s: %d cues have no word that was found, and are left out",
      *(utterance.transcript, lost),
    )
  return cues


def write_textgrids(
  path: str, utterances: Iterable[Utterance], timed: Mapping[str, Tiers], scores: bool
) -> None:
  """Writes a TextGrid for each recording, with tiers for each speaker and channel."""
  for name, parts in by_recording(utterances).items():
    if not any(x.id in timed for x in parts):
      continue
    file = path
    if files.is_folder(path):
      file = os.path.join(path, files.file_name(name, ".TextGrid"))
    seconds = duration(dataclasses.replace(parts[0], start=None, end=None))
    seconds = seconds or max(timed[x.id].seconds for x in parts if x.id in timed)
    _keep_transcript(file, parts)
    textgrid.write_speakers(file, _voices(parts, timed), seconds, scores)


def _voices(parts: Sequence[Utterance], timed: Mapping[str, Tiers]) -> dict[str, Tiers]:
  """Joins the utterances of each speaker and channel. Any that overlap stay apart."""
  groups = collections.defaultdict(list)
  for x in sorted(parts, key=lambda x: x.channel or 0):
    groups["" if x.speaker == x.id else x.speaker, x.channel].append(x)
  uses = collections.Counter(speaker for speaker, _ in groups)
  voices: dict[str, Tiers] = {}
  for (speaker, channel), group in groups.items():
    owner = speaker or "speaker"
    if channel is not None and (uses[speaker] > 1 or not speaker):
      owner = f"{speaker} channel {channel}".strip()
    moved = [_moved(timed[x.id], x) for x in group if x.id in timed]
    for number, lane in enumerate(_joined(moved), 1):
      voices[owner + f" {number}" * (number > 1)] = Tiers(*lane)
  return voices


def _joined(utterances: Iterable[_Timed]) -> list[_Timed]:
  lanes = [_Timed([], [])]
  for one in sorted((x for x in utterances if x.words), key=lambda x: x.words[0].start):
    latest = one.words[0].start + _SLACK
    free = (x for x in lanes if not x.words or x.words[-1].end <= latest)
    if (lane := next(free, None)) is None:
      lanes.append(lane := _Timed([], []))
    lane.words.extend(one.words)
    lane.phones.extend(one.phones)
  return lanes


def _moved(tiers: Tiers, utterance: Utterance) -> _Timed:
  """The tiers in the time of the whole recording."""
  offset = utterance.start or 0.0
  words, phones = (
    [x._replace(start=x.start + offset, end=x.end + offset) for x in first_variant(y)]
    for y in tiers[:2]
  )
  return _Timed(words, phones)


def _keep_transcript(path: str, parts: Sequence[Utterance]) -> None:
  """Copies a file that is about to be replaced, if the words came from it."""
  source, copy = parts[0].transcript, f"{path}.orig"
  is_source = source and os.path.exists(path) and os.path.samefile(source, path)
  if is_source and not os.path.exists(copy):
    shutil.copyfile(path, copy)
    logging.warning("%s: was the transcript, which is kept as %s", path, copy)
