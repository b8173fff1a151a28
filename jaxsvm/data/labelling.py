"""Gives recordings their transcripts: from a file for each, or one for them all.

A recording's own file holds text, HTK's or Audacity's labels, a TextGrid or subtitles.
"""

import collections
import dataclasses
import itertools
import math
import os
import pathlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from absl import logging

from jaxsvm.data import listing
from jaxsvm.data.utterance import Utterance, load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats import (
  audio,
  files,
  mlf,
  sound_files,
  subtitles,
  textgrid,
  transcripts,
)
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import (
  decode,
  is_legacy,
  numbered_lines,
  quoted,
  read_text,
  some_of,
  to_number,
)
from jaxsvm.formats.transcripts import match_ids
from jaxsvm.formats.words import TimedWord, as_id, first_variant, split_words
from jaxsvm.language.spelling import PAUSES, unpunctuated

Words = tuple[str, ...]
# The transcript files of each recording that has any.
Companions = dict[pathlib.Path, list[str]]

# LibriTTS has `x.normalized.txt`.
_MIDDLE = re.compile(
  "|".join(rf"\{x}$" for x in sorted({*audio.ENDINGS, ".normalized"})), re.IGNORECASE
)
ENDINGS = (".txt", ".lab", ".textgrid", *subtitles.ENDINGS)

_TIMED = re.compile(r"(\d[\d.,]*)\s+(\d[\d.,]*)(?:\s+(.*))?")
_NOT_SPEECH = re.compile(
  r"(.*\b)?(phones?|phonemes?|segments?|syllables?|tones?|notes?|comments?|translation"
  r"|gloss|mau|kan)",
  re.IGNORECASE,
)
_NOT_A_SPEAKER = re.compile(
  r"(sentences?|utterances?|text|transcript(ion)?|orth?o?(graphy)?|speech|phrases?|"
  r"silences|tier ?\d*|\d?)",
  re.IGNORECASE,
)
# A lone interval stands for its whole recording if this little lies on either side.
_MARGIN_SECONDS = 1.0
# A longer pause between the timed words of a speaker ends a turn.
_TURN_PAUSE_SECONDS = 0.5
# A channel lacks a speaker if it has under this share of the loudest one's amplitude,
# over this many seconds of their speech.
_FAINT, _SAMPLED_SECONDS = 0.1, 5.0


class AmbiguityError(InputError):
  """Transcripts could be read in more than one way."""


class Turn(NamedTuple):
  """Words, with their speaker and their times if they are only part of a recording."""

  words: tuple[str, ...]
  speaker: str = ""
  start: float | None = None
  end: float | None = None
  lines: tuple[str, ...] = ()  # As they were written.


def gist(words: Iterable[str]) -> Words:
  """What is said, whatever its case and punctuation."""
  return tuple(x.casefold() for word in words for x in unpunctuated(word))


def companions(
  recordings: Iterable[pathlib.Path],
  names: Iterable[str],
  endings: Sequence[str] = ENDINGS,
) -> Companions:
  """Pairs recordings with the files among `names` that have their stems.

  Such a file is beside its recording, or in a tree of the same shape, as with
  `wav/ann/1.wav` and `txt/ann/1.txt`.
  """

  def key(path: str) -> tuple[str, ...]:
    return tuple(_MIDDLE.sub("", listing.stem(path)).casefold().split(os.sep))

  offered = collections.defaultdict(list)
  for name in sorted(names, key=lambda name: files.ending(name) == ".textgrid"):
    if files.ending(name) in endings:
      offered[key(name)].append(name)
  keys = {path: key(os.fspath(path)) for path in recordings} if offered else {}
  found = {path: offered[x] for path, x in keys.items() if x in offered}
  for depth in (1, 2, 3) if not found else ():
    ours = collections.Counter(x[-depth:] for x in keys.values())
    theirs = collections.defaultdict(list)
    for x, group in offered.items():
      theirs[x[-depth:]].append(group)
    for path, x in keys.items():
      if ours[x[-depth:]] == 1 == len(theirs[x[-depth:]]):
        found.setdefault(path, theirs[x[-depth:]][0])
  return found


def with_files_beside(
  utterances: Sequence[Utterance], ending: str | None, name: StrPath
) -> list[Utterance] | None:
  """Gives the recordings of the list `name` any transcripts in their own folders."""
  members = collections.defaultdict(list)
  for x in utterances:
    if (x.start, x.command, x.address) == (None,) * 3:
      members[x.path.parent].append(x.path)
  found: Companions = {}
  for folder in filter(os.path.isdir, members):
    names = [os.fspath(folder / name) for name in os.listdir(folder)]
    found |= companions(members[folder], names, [ending] if ending else ENDINGS)
  if not found:
    return None
  labelled = with_companions(utterances, found)
  if not ending:
    first = next(iter(found.values()))[0]
    warn_of_segments(
      [x for x in labelled if x.path in found], name, files.ending(first)
    )
  return labelled


def _preferred(names: list[str]) -> list[str]:
  """Leaves out subtitles, and before them our own alignments, if there are others."""

  def rank(name: str) -> int:
    if files.ending(name) == ".textgrid" and names[1:]:
      return 2 * textgrid.has_scores(read_text(name, quiet=True))
    return int(files.ending(name) in subtitles.ENDINGS)

  ranks = list(map(rank, names))
  return [name for name, x in zip(names, ranks) if x == min(ranks)]


def _turns(names: list[str], stem: str, legacy: set[str]) -> list[Turn]:
  """Reads a recording's transcript files, which have to agree."""
  readings = []
  for name in names:
    content = files.read_bytes(name)
    text = decode(content, name, quiet=bool(legacy))  # One warning does for them all.
    if is_legacy(content):
      legacy.add(name)
    readings.append(parse_turns(text, name, stem))
  if readings[1:]:
    said = {"".join(gist(x for turn in y for x in turn.words)) for y in readings}
    if len(said) > 1:
      choices = " or ".join(f"--transcripts={files.ending(name)}" for name in names)
      raise AmbiguityError(f"{' and '.join(names)} disagree; give {choices}")
  return readings[0]


def with_companions(
  utterances: Sequence[Utterance], found: Companions
) -> list[Utterance]:
  """Each recording with its words, or else its timed sentences as utterances."""
  labelled, faults = [], []
  legacy: set[str] = set()
  for utterance in utterances:
    try:
      names = _preferred(found.get(utterance.path, []))
      turns = _turns(names, utterance.path.stem, legacy) if names else []
    except AmbiguityError:
      raise
    except InputError as error:
      turns = []
      faults.append(str(error))
    voices = {turn.speaker for turn in turns}
    # A tier's name matters if it tells speakers apart, or nothing else names one.
    by_tier = len(voices) > 1 or utterance.speaker == utterance.id
    channels = _channels(utterance, turns) if len(voices) > 1 else {}
    for words, speaker, start, end, lines in turns:
      name = utterance.id
      if start is not None:
        name += f"-{as_id(speaker)}" * (len(voices) > 1) + f"-{start * 1000:07.0f}"
      labelled.append(
        dataclasses.replace(
          utterance,
          id=name,
          words=words,
          speaker=(by_tier and as_id(speaker)) or utterance.speaker,
          start=start,
          end=utterance.end if start is None else end,
          channel=channels.get(speaker, utterance.channel),
          recording=utterance.recording if start is None else utterance.id,
          transcript=names[0],
          lines=lines,
        )
      )
    labelled += [utterance] * (not turns)
  if faults:
    logging.warning("Could not read %d transcripts; %s", len(faults), faults[0])
  return labelled


def _channels(utterance: Utterance, turns: Sequence[Turn]) -> dict[str, int]:
  """Shares a recording's channels among its speakers, in the order of their tiers.

  A speaker who cannot be heard on that channel gets the loudest one.
  """
  if utterance.channel is not None:
    return {}
  longest = {x.speaker: x for x in sorted(turns, key=lambda x: len(x.words))}
  speakers, channels = list(dict.fromkeys(x.speaker for x in turns)), {}
  try:
    with sound_files.open_sound(utterance.path) as source:
      count = source.channels
    for index, speaker in enumerate(speakers if count in (2, len(speakers)) else ()):
      start, end = longest[speaker].start or 0, longest[speaker].end or 0
      part = utterance.part(start, min(end, start + _SAMPLED_SECONDS))
      sides = (dataclasses.replace(part, channel=i) for i in range(count))
      levels = [load_sound(x).samples.std() for x in sides]
      own = index * count // len(speakers)
      is_heard = levels[own] >= _FAINT * max(levels)
      channels[speaker] = own if is_heard else levels.index(max(levels))
  except InputError:
    return {}  # Loading names the fault.
  return channels


def with_words(
  utterances: Sequence[Utterance], by_id: Mapping[str, Words]
) -> list[Utterance]:
  """Each utterance with the words of the id that matches its own, or with none."""
  partners = match_ids((x.id for x in utterances), by_id)
  return [
    dataclasses.replace(x, words=by_id[partners[x.id]] if x.id in partners else None)
    for x in utterances
  ]


def with_transcripts(
  utterances: Sequence[Utterance], source: StrPath
) -> list[Utterance]:
  """The utterances with the words in a file or folder, in place of their own."""
  bare = [
    dataclasses.replace(x, words=None, transcript=None, lines=()) for x in utterances
  ]
  if not os.path.exists(source):
    raise InputError(f"{source}: no such file or folder")
  is_whole = all(x.start is None and x.address is None for x in bare)
  if os.path.isdir(source) and is_whole:
    names = (os.path.join(source, x) for x in listing.walk(pathlib.Path(source)))
    if found := companions((x.path for x in bare), names):
      return with_companions(bare, found)
  if len(bare) == 1 and is_whole and _is_one_transcript(source, bare[0]):
    return with_companions(bare, {bare[0].path: [os.fspath(source)]})
  by_id = transcripts.read_words(source, [x.id for x in bare])
  labelled = with_words(bare, by_id)
  if all(x.words is None for x in labelled):
    raise InputError(
      f"{source}: shares no id with the recordings: it has {some_of([*by_id][:2])}, "
      f"and they are {some_of([x.id for x in bare[:2]])}"
    )
  return labelled


def _is_one_transcript(path: StrPath, utterance: Utterance) -> bool:
  """Whether a file holds just this recording's text, rather than ids and words."""
  if not os.path.isfile(path) or files.ending(path) not in ENDINGS:
    return False
  if files.ending(path) != ".txt":
    return True
  lines = read_text(path, quiet=True).split("\n")
  openings = [re.split(r"[\s|,;]", line.strip())[0] for line in lines if line.strip()]
  ids = [x for x in openings if re.search(r"\d", x)]
  is_keyed = len(ids) == len(openings) > 1
  return not (is_keyed or match_ids([utterance.id], openings))


def parse_turns(text: str, name: StrPath, stem: str = "") -> list[Turn]:
  """Returns one turn for the whole recording `stem`, or one for each timed sentence."""
  if files.ending(name) == ".textgrid" or text.lstrip().startswith(textgrid.HEADER):
    return _from_tiers(
      textgrid.parse_tiers(text, name), name, textgrid.has_scores(text)
    )
  if files.ending(name) in subtitles.ENDINGS:  # Their times are too rough to cut at.
    cues = tuple(x.word for x in subtitles.parse_cues(text, name))
    return [Turn(tuple(y for x in cues for y in subtitles.spoken_words(x)), lines=cues)]
  numbered = list(numbered_lines(text, ("\\\t",)))  # Audacity's lines of frequencies.
  lines = [line for _, line in numbered]
  timed = [match for line in lines if (match := _TIMED.fullmatch(line))]
  if len(lines) > len(timed) and 2 * sum(
    _is_in_seconds(*x.group(1, 2)) for x in timed
  ) >= len(lines):
    number, line = next(x for x in numbered if not _TIMED.fullmatch(x[1]))
    raise InputError(
      f"{name}: line {number}: expected a start and an end: {quoted(line)}"
    )
  if lines and len(timed) == len(lines):
    if all(_is_in_seconds(x[1], x[2]) for x in timed):  # Audacity's labels.
      times = [[to_number(x[i]) or 0.0 for i in (1, 2)] for x in timed]
      intervals = [TimedWord(x[3] or "", y[0], y[1]) for x, y in zip(timed, times)]
      return _from_tier(intervals, "", math.inf)
    if all(x[1].isdigit() and x[2].isdigit() and len(x[2]) > 3 for x in timed):
      if files.ending(name) == ".lab":
        return [_without_pauses(list(first_variant(mlf.parse_labels(lines))))]
      if timed[0][1] == "0":  # TIMIT's first and last sample.
        lines = [x[3] or "" for x in timed]
  words = split_words(" ".join(lines))
  has_id = words[1:] and words[0] == stem and not (stem.isalpha() or stem.isdigit())
  return [Turn(words[1:]) if has_id else Turn(words, lines=tuple(lines))]


def _is_in_seconds(*times: str) -> bool:
  return all(re.fullmatch(r"\d+[.,]\d{2,}", time) for time in times)


def _without_pauses(intervals: list[TimedWord], speaker: str = "") -> Turn:
  words = split_words(" ".join(interval.word for interval in intervals))
  return Turn(tuple(word for word in words if word.lower() not in PAUSES), speaker)


def _from_tiers(tiers: list[textgrid.Tier], name: StrPath, is_ours: bool) -> list[Turn]:
  if words := [x for x in tiers if textgrid.owner_of_words(x.name) is not None]:
    heard = [[x for x in y.intervals if _without_pauses([x]).words] for y in words]
    intervals = sorted(itertools.chain(*heard), key=lambda x: x.start)
    overlaps = (x.end > (y.start + y.end) / 2 for x, y in itertools.pairwise(intervals))
    if words[1:] and (is_ours or any(overlaps)):
      owners = (textgrid.owner_of_words(x.name) or "" for x in words)
      return [turn for x in zip(heard, owners) for turn in _between_pauses(*x)]
    owner = textgrid.owner_of_words(words[0].name) if len(words) == 1 else ""
    return [_without_pauses(intervals, owner or "")]
  tiers = [x for x in tiers if any(y.word.strip() for y in x.intervals)]
  if not tiers:
    return [Turn(())]
  spoken = [x for x in tiers if not _NOT_SPEECH.fullmatch(x.name)] or tiers
  seen: dict[tuple[float, ...], str] = {}
  for tier in spoken:
    said = [x for x in tier.intervals if x.word.strip()]
    if (
      other := seen.setdefault((said[0].start, said[-1].end), tier.name)
    ) != tier.name:
      raise InputError(
        f"{name}: the tiers {quoted(other)} and {quoted(tier.name)} cover the same "
        'speech; name the right one "words"'
      )
  length = max(x.intervals[-1].end for x in spoken) if len(spoken) == 1 else None
  return [
    turn
    for tier, intervals in spoken
    for turn in _from_tier(
      intervals, "" if _NOT_A_SPEAKER.fullmatch(tier) else tier, length
    )
  ]


def _between_pauses(words: list[TimedWord], speaker: str) -> list[Turn]:
  """The turns of a tier of words, which is one of several speakers'."""
  runs: list[list[TimedWord]] = []
  for word in words:
    if not runs or word.start - runs[-1][-1].end > _TURN_PAUSE_SECONDS:
      runs.append([])
    runs[-1].append(word)
  margin = _TURN_PAUSE_SECONDS / 2
  spans = ((max(x[0].start - margin, 0), x[-1].end + margin) for x in runs)
  return [Turn(_without_pauses(x).words, speaker, *y) for x, y in zip(runs, spans)]


def _from_tier(
  intervals: list[TimedWord], speaker: str, length: float | None
) -> list[Turn]:
  """Returns a tier's turns. `length` is the recording's; None if others speak too."""
  said = [x for x in intervals if _without_pauses([x]).words]
  if length is not None:
    touch = any(x.end == y.start for x, y in itertools.pairwise(said))
    are_words = touch and all(len(x.word.split()) == 1 for x in said)
    margins = [max(x.start, length - x.end) for x in said]
    if are_words or not said or (len(said) == 1 and margins[0] <= _MARGIN_SECONDS):
      return [_without_pauses(said, speaker)]
  return [Turn(split_words(x.word), speaker, x.start, x.end) for x in said]


def warn_of_segments(
  utterances: Sequence[Utterance], name: StrPath, choice: str
) -> None:
  """Warns if files that nobody asked for, which `choice` names, cut recordings up."""
  if segments := [x.id for x in utterances if x.start is not None]:
    source = (
      f"its label files (--transcripts={choice})" if choice in ENDINGS else choice
    )
    logging.warning(
      "%s: only the spans in %s are used, under ids such as %s; for the whole "
      "recordings, give --transcripts=none",
      *(name, source, quoted(segments[0])),
    )
