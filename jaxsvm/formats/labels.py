"""The transcript of one recording, in a file of its own: text, labels or a TextGrid."""

import itertools
import math
import re
from typing import NamedTuple

from jaxsvm.errors import InputError
from jaxsvm.formats import files, mlf, textgrid
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, quoted, to_number
from jaxsvm.formats.words import TimedWord, first_variant, split_words
from jaxsvm.language.spelling import PAUSES

ENDINGS = (".txt", ".lab", ".textgrid")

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


class Turn(NamedTuple):
  """Words, with their speaker and their times if they are only part of a recording."""

  words: tuple[str, ...]
  speaker: str = ""
  start: float | None = None
  end: float | None = None


def parse_turns(text: str, name: StrPath, stem: str = "") -> list[Turn]:
  """Returns one turn for the whole recording `stem`, or one for each timed sentence."""
  if files.ending(name) == ".textgrid" or text.lstrip().startswith(textgrid.HEADER):
    return _from_tiers(textgrid.parse_tiers(text, name), name)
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
  return [Turn(words[1:] if has_id else words)]


def _is_in_seconds(*times: str) -> bool:
  return all(re.fullmatch(r"\d+[.,]\d{2,}", time) for time in times)


def _without_pauses(intervals: list[TimedWord], speaker: str = "") -> Turn:
  words = split_words(" ".join(interval.word for interval in intervals))
  return Turn(tuple(word for word in words if word.lower() not in PAUSES), speaker)


def _from_tiers(tiers: list[textgrid.Tier], name: StrPath) -> list[Turn]:
  if words := [x for x in tiers if textgrid.owner_of_words(x.name) is not None]:
    intervals = sorted((x for y in words for x in y.intervals), key=lambda x: x.start)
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


def _from_tier(
  intervals: list[TimedWord], speaker: str, length: float | None
) -> list[Turn]:
  """`length` is the recording's, in seconds; None if others speak in it too."""
  said = [x for x in intervals if _without_pauses([x]).words]
  if length is not None:
    touch = any(x.end == y.start for x, y in itertools.pairwise(said))
    are_words = touch and all(len(x.word.split()) == 1 for x in said)
    margins = [max(x.start, length - x.end) for x in said]
    if are_words or not said or (len(said) == 1 and margins[0] <= _MARGIN_SECONDS):
      return [_without_pauses(said, speaker)]
  return [Turn(split_words(x.word), speaker, x.start, x.end) for x in said]
