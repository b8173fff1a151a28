"""SubRip and WebVTT subtitles, and the making of cues from timed words.

A cue is a `TimedWord` whose `word` is its whole text.
"""

import bisect
import collections
import difflib
import html
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxsvm.errors import InputError
from jaxsvm.formats import files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import quoted
from jaxsvm.formats.words import TimedWord, split_words

ENDINGS = (".srt", ".vtt")

_TIME = r"(?:(\d{1,9}):)?(\d\d?):(\d\d?)(?:[.,](\d{1,9}))?"
_TIMES = re.compile(rf"{_TIME}\s*-+>\s*{_TIME}(?:\s.*)?")
_OPENS_WITH_TIME = re.compile(r"\d+:\d\d:\d\d[.,]\d|[-\d:.,\s]*-->")
_NOT_A_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
# Both formats have these tags, so a cue keeps them. It loses those of `_MARKUP`.
_STYLE = re.compile(r"(</?[ibu]>)", re.IGNORECASE)
_MARKUP = re.compile(
  r"<rt>[^<]*|</?(?:v|c|font|lang|ruby|rt)\b[^<>]*>|<[\d:.]+>|\{\\[^{}]*\}", re.I
)
_ENTITY = re.compile(r"&#?\w+;")
# Sounds in brackets, notes of music, and a speaker's name in capitals.
_UNSPOKEN = re.compile(
  r"\[[^][]*\]|[\u2669-\u266c]|^[- ]*(?:\([^()]*\)|>>|[A-Z][A-Z .\d]{1,30}:(?!\S))",
  re.MULTILINE,
)
# Thai, Lao, Burmese, Khmer, Chinese and Japanese, which have no spaces between words.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff"
_TOKEN = re.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")
_CLOSING = "[\"')\u2019\u201d\u00bb\u300d]*"
_SENTENCE_END = re.compile(
  r"(?<!\b[A-Z])(?<!\b[DMS][rst])(?<!\bMrs)(?<!\bProf)"
  rf"[.!?\u2026\u0964]{_CLOSING} +(?![a-z])|[\u3002\uff01\uff1f]{_CLOSING}"
)
# A sentence that lasts longer is cut at its pauses.
_LONGEST_SECONDS = 12.0


def parse_cues(text: str, name: StrPath) -> list[TimedWord]:
  """Returns the cues of either format, in the order of the file."""
  lines = [line.strip() for line in text.split("\n")]
  cues: list[tuple[float, float, list[str]]] = []
  is_text, is_vtt = False, text.lstrip().startswith("WEBVTT")
  for index, (line, following) in enumerate(itertools.pairwise([*lines, ""])):
    opens_block = not (index and lines[index - 1])
    if times := _TIMES.fullmatch(line):
      cues.append((_seconds(*times.groups()[:4]), _seconds(*times.groups()[4:]), []))
      is_text = True
    elif _OPENS_WITH_TIME.match(line):
      raise InputError(
        f"{name}: line {index + 1}: expected times such as "
        f"00:00:01,000 --> 00:00:02,500, not {quoted(line)}"
      )
    elif _TIMES.fullmatch(following) and (line.isdigit() or (is_vtt and opens_block)):
      continue  # The next cue's number or name.
    elif is_vtt and opens_block and _NOT_A_CUE.match(line):
      is_text = False
    elif is_text and (plain := _MARKUP.sub("", line).strip()):
      cues[-1][2].append(_ENTITY.sub(lambda match: html.unescape(match[0]), plain))
  if any(lines) and not (cues or is_vtt):
    raise InputError(f"{name}: has no cue times, so it is neither SRT nor WebVTT")
  return [TimedWord("\n".join(rows), start, end) for start, end, rows in cues if rows]


def _seconds(hours: str | None, minutes: str, seconds: str, part: str | None) -> float:
  return 3600 * int(hours or 0) + 60 * int(minutes) + float(f"{seconds}.{part or 0}")


def spoken_words(cue: str) -> tuple[str, ...]:
  """The words of a cue's text, without its styles, sounds and speakers' names."""
  return split_words(_UNSPOKEN.sub(" ", _STYLE.sub("", cue)))


def write_cues(path: StrPath, cues: Iterable[TimedWord]) -> None:
  """Writes the format that the ending names, in order of time."""
  is_vtt = files.ending(path) == ".vtt"
  lines = ["WEBVTT", ""] * is_vtt
  for number, cue in enumerate(sorted(cues, key=lambda x: x.start), 1):
    times = " --> ".join(_clock(x, "." if is_vtt else ",") for x in cue[1:3])
    lines += [str(number), times, _escaped(cue.word) if is_vtt else cue.word, ""]
  files.write_lines(path, lines)


def _clock(seconds: float, point: str) -> str:
  minutes, rest = divmod(round(1000 * seconds), 60_000)
  return (
    f"{minutes // 60:02}:{minutes % 60:02}:{rest // 1000:02}{point}{rest % 1000:03}"
  )


def _escaped(text: str) -> str:
  parts = _STYLE.split(text)
  return "".join(x if i % 2 else html.escape(x, False) for i, x in enumerate(parts))


def retimed(cues: Sequence[str], words: Sequence[TimedWord]) -> list[TimedWord]:
  """Gives cues' texts the times of their words. One with none is left out."""
  groups = _words_of([" ".join(spoken_words(x)) for x in cues], words)
  return [TimedWord(x, y[0].start, y[-1].end) for x, y in zip(cues, groups) if y]


def sentence_cues(lines: Sequence[str], words: Sequence[TimedWord]) -> list[TimedWord]:
  """Makes a cue of each sentence of each line, with the times of its words."""
  sentences = [
    sentence.strip()
    for line in lines
    for sentence in _SENTENCE_END.sub("\\g<0>\n", line).split("\n")
  ]
  groups = _words_of(sentences, words)
  return [cue for x, y in zip(sentences, groups) if y for cue in _short_cues(x, y)]


def _short_cues(text: str, words: Sequence[TimedWord]) -> Iterator[TimedWord]:
  """Cuts a long sentence at the longest pause near its middle, until it is short."""
  if len(words) == 1 or words[-1].end - words[0].start <= _LONGEST_SECONDS:
    yield TimedWord(text, words[0].start, words[-1].end)
    return
  middle = range(len(words) // 8 + 1, len(words) - len(words) // 8)
  cut = max(
    middle, key=lambda i: (words[i].start - words[i - 1].end, min(i, len(words) - i))
  )
  for half in words[:cut], words[cut:]:
    yield from _short_cues(
      (" " if " " in text else "").join(x.word for x in half), half
    )


def _words_of(
  texts: Sequence[str], words: Sequence[TimedWord]
) -> list[list[TimedWord]]:
  """Shares out the words among the texts that they came from, which may have more."""
  tokens = [_TOKEN.findall(text.casefold()) for text in texts]
  written, ends = [*itertools.chain(*tokens)], [*itertools.accumulate(map(len, tokens))]
  said = [(x, word) for word in words for x in _TOKEN.findall(word.word.casefold())]
  matcher = difflib.SequenceMatcher(None, written, [x for x, _ in said], autojunk=False)
  found = [
    (first + (last - first) * (i - start) // (end - start), said[i][1])
    for _, first, last, start, end in matcher.get_opcodes()
    for i in range(start, end if last > first else start)
  ]
  places = [place for place, _ in found]
  counts = collections.Counter(bisect.bisect(ends, x) for x in places)
  shares = [counts[i] / len(x) for i, x in enumerate(tokens) for _ in x]
  # A word that could be at either edge of unsaid text joins the text that was said.
  for step in 1, -1:
    for before, i in itertools.pairwise(range(len(places))[::step]):
      here, beside = places[i], places[before] + step
      if here != places[before] and written[beside] == written[here]:
        places[i] = max(here, beside, key=shares.__getitem__)
  groups: list[dict[TimedWord, None]] = [{} for _ in texts]
  for place, (_, word) in zip(places, found):
    groups[bisect.bisect(ends, place)][word] = None
  return list(map(list, groups))
