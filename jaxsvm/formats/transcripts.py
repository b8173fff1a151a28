"""Transcripts in any format: read by their content, written by their name's ending.

Kaldi's `id word ...` lines and NIST's trn and CTM (`file channel start duration word
[confidence]`) are here, with the pairing of two files' ids.
"""

import collections
import os
import pathlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from absl import logging

from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, mlf, subtitles, table, textgrid
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import (
  numbered_lines,
  parse_number,
  quoted,
  read_text,
  to_number,
  warn_of_title,
)
from jaxsvm.formats.textgrid import Tiers
from jaxsvm.formats.words import (
  SENTENCE_MARKS,
  Alternation,
  Marks,
  TimedWord,
  Transcript,
  Transcripts,
  add_once,
  as_id,
  first_variant,
  flatten,
  id_from_path,
  ids_from_paths,
  nest,
  split_words,
  timed_variant,
)

__all__ = [
  "Alternation",
  "TimedWord",
  "Transcript",
  "read_transcripts",
  "read_words",
  "write_transcripts",
]

ENDINGS = frozenset({".trn", ".ctm", ".mlf", ".textgrid", ".lab", ".rec"})

_BRACES = Marks("{", "/", "}")
_TIGHT_BRACES = re.compile(r"\{[^{/}]*/[^{}]*\}")
_COMMENTS = (";;", "# ")
# Sphinx puts a score after the id.
_TRN_ID = re.compile(r"\(\s*([^()\s][^()]*?)(?<!\s)(?:\s+-\d+|\s+0)?\s*\)")
_FESTIVAL = re.compile(r'\(\s*([^\s"]+)\s+"(.*)"\s*\)')
_SNIFFED_LINES = 20
_CTM_LINE = re.compile(r"\S+\s+\S+\s+(\d*\.\d+\s+\d*\.\d+|\*\s+\*)\s+\S+.*")
_CTM_MARKS = Marks("<ALT_BEGIN>", "<ALT>", "<ALT_END>")
# The format has no line for an utterance without words, so a comment keeps its id.
_NO_WORDS = ";; no words in "
_FILE_ENDINGS = (
  audio.ENDINGS | features.ENDINGS | {".lab", ".rec", ".lat", ".slf", ".txt"}
)


def read_transcripts(
  path: StrPath, ids: Sequence[str] = (), pauses: bool = True
) -> dict[str, Transcript]:
  """Reads each utterance's words, with any times and alternations, by its id.

  `path` is a file of `id word ...` lines, a trn, CTM, MLF, TextGrid, subtitle or HTK
  label file, a table with `text` and `id` or `path` columns, or a folder of files.
  The `ids` that are expected settle whether `a b (c)` has the id `a` or `c`. Without
  `pauses`, a TextGrid's `sil` and `sp` are left out.
  """
  if not os.path.isdir(path):
    return _parse(read_text(path), path, ids, pauses)
  transcripts: dict[str, Transcript] = {}
  for file in transcript_files(path):
    for utterance, transcript in _parse(read_text(file), file, ids, pauses).items():
      add_once(transcripts, utterance, transcript, str(file))
  return transcripts


def read_words(path: StrPath, ids: Sequence[str] = ()) -> dict[str, tuple[str, ...]]:
  """Reads each utterance's bare words, from the first branch of any alternation."""
  return {
    utterance: tuple(word.word for word in first_variant(transcript))
    for utterance, transcript in read_transcripts(path, ids, pauses=False).items()
  }


def transcript_files(folder: StrPath) -> list[pathlib.Path]:
  """The files in a folder that are named as transcripts."""
  paths = sorted(pathlib.Path(folder).iterdir())
  return [p for p in paths if files.ending(p) in ENDINGS and p.name[0] != "."]


def parse_words(text: str, place: str) -> Transcript:
  """Reads written words, with alternations such as `{ a / the / @ }`."""
  text = _TIGHT_BRACES.sub(lambda match: re.sub("[{/}]", r" \g<0> ", match[0]), text)
  return nest(map(TimedWord, split_words(text)), _BRACES, place)


def _parse(
  text: str, name: StrPath, ids: Sequence[str], pauses: bool
) -> dict[str, Transcript]:
  ending = files.ending(name)
  lines = list(numbered_lines(text, _COMMENTS))
  opening = [line for _, line in lines[:_SNIFFED_LINES]]
  if mlf.HEADER in map(str.upper, opening) or ending == ".mlf":
    return mlf.parse_mlf(text, name)
  if text.lstrip().startswith(textgrid.HEADER) or ending == ".textgrid":
    return textgrid.parse_textgrid(text, name, pauses)
  if ending in subtitles.ENDINGS:
    cues = subtitles.parse_cues(text, name)
    said = (x._replace(word=y) for x in cues for y in subtitles.spoken_words(x.word))
    return {id_from_path(name): tuple(said)}
  if ending in (".lab", ".rec"):
    return {id_from_path(name): _parse_label_file([line for _, line in lines])}
  if ending == ".ctm" or (opening and all(map(_CTM_LINE.fullmatch, opening))):
    return parse_ctm(text, name)
  if ending == ".stm":
    raise InputError(f"{name}: STM files are not supported; use trn or CTM")
  if lines and all(_FESTIVAL.fullmatch(line) for _, line in lines):
    entries = ((n, _FESTIVAL.split(x)) for n, x in lines)
    return _gather(
      (f"{name}: line {n}", x[1], x[2].replace('\\"', '"')) for n, x in entries
    )
  if ending == ".trn" or _is_trn(lines, name, ids):
    return _gather(_trn_entries(lines, name))
  return _gather(id_text_entries(text, name))


def _parse_label_file(lines: list[str]) -> Transcript:
  """Reads HTK's label to a line, or a forced aligner's whole sentence on one."""
  timed = any(re.match(r"\d+\s+\d+\s", line) for line in lines)
  return mlf.parse_labels(lines if timed else " ".join(lines).split())


def _gather(entries: Iterable[tuple[str, str, str]]) -> dict[str, Transcript]:
  transcripts: dict[str, Transcript] = {}
  for place, utterance, text in entries:
    add_once(transcripts, utterance, parse_words(text, place), place)
  return transcripts


def _split_trn(line: str) -> tuple[str, str] | None:
  """The id and the text of a line such as `one two (id)`."""
  text, bracket, rest = line.rpartition("(")
  match = _TRN_ID.fullmatch(bracket + rest)
  return (as_id(match[1]), text) if match else None


def _is_trn(lines: list[tuple[int, str]], name: StrPath, ids: Sequence[str]) -> bool:
  """Whether most lines end in their ids, unlike `id a b (laughs)`."""
  splits = filter(None, (_split_trn(line) for _, line in lines))
  lasts = {utterance for utterance, text in splits if not text[-1:].strip()}
  if os.path.basename(name) == "text" or 2 * len(lasts) <= len(lines):
    return False
  firsts = {re.split(r"[\s,;|]", line)[0] for _, line in lines}
  by_first, by_last = (len(match_ids(ids, x)) for x in (firsts, lasts))
  if by_first != by_last:
    return by_last > by_first
  first_numbered, last_numbered = (
    2 * sum(bool(re.search(r"\d", x)) for x in keys) > len(keys)
    for keys in (firsts, lasts)
  )
  if len(firsts) < len(lines) or (last_numbered and not first_numbered):
    return True
  doubt = (
    f"{name}: the id of {quoted(lines[-1][1])} may be its first word or in brackets; "
    "name the file `text` for the first, or end its name in .trn for the second"
  )
  if first_numbered and not last_numbered:
    raise InputError(doubt)
  logging.warning("%s, which is assumed", doubt)
  return True


def _trn_entries(
  lines: list[tuple[int, str]], name: StrPath
) -> Iterator[tuple[str, str, str]]:
  for index, (number, line) in enumerate(lines):
    place = f"{name}: line {number}"
    if parts := _split_trn(line):
      yield place, *parts
    elif index == 0 and len(lines) > 1 and _split_trn(lines[1][1]):
      warn_of_title(place, line)
    else:
      raise InputError(f"{place}: a trn line ends with its id in brackets")


def id_text_entries(text: str, name: StrPath) -> Iterator[tuple[str, str, str]]:
  """Yields the place, id and text of each `id word ...` line, or row of a table."""
  rows = table.parse_json(text, name)
  if rows is None:
    rows = table.parse_table(text, name, ("path", "text"))
  if rows is None:
    rows = table.parse_pairs(text, name, ("id", "text"))
  if rows is None and re.match(r"\s*[^\s|]+\|", text):
    rows = table.parse_bars(text, name)
  if rows is not None:
    stems = ids_from_paths([row.cells.get("path", "") for row in rows])
    for (place, cells), stem in zip(rows, stems):
      if not (utterance := as_id(cells.get("id") or stem)):
        raise InputError(f"{place}: the id is empty")
      if "text" in cells:
        yield place, utterance, cells["text"]
    return
  lines = list(numbered_lines(text, _COMMENTS))
  if _starts_with_title([line.split(None, 1)[0] for _, line in lines]):
    number, line = lines.pop(0)
    warn_of_title(f"{name}: line {number}", line)
  for number, line in lines:
    utterance, *words = line.split(None, 1)
    yield f"{name}: line {number}", utterance, "".join(words)


def _starts_with_title(ids: list[str]) -> bool:
  """Whether the first line opens like prose, where all other ids have a number."""
  numbered = (re.search(r"\d", utterance) for utterance in ids[1:])
  first = ids[0].rstrip(":") if len(ids) > 2 else ""
  is_prose = first.isalpha() and (
    first.istitle() or first.lower() in table.HEADINGS["id"]
  )
  return is_prose and all(numbered)


def write_transcripts(
  path: StrPath, transcripts: Mapping[str, Sequence[TimedWord | Alternation | str]]
) -> None:
  """Writes `id word ...` lines, or the format that the ending names.

  The endings are `.trn`, `.ctm`, `.mlf`, `.csv`, `.tsv`, `.srt` and `.vtt` (for one
  utterance) and `.TextGrid` (with a tier for each). A folder, or a name ending in `/`,
  gets a TextGrid for each.
  """
  entries = {
    as_id(utterance): [TimedWord(w) if isinstance(w, str) else w for w in words]
    for utterance, words in transcripts.items()
  }
  write_words(path, {name: Tiers(words) for name, words in entries.items()})


def is_for_textgrids(path: StrPath) -> bool:
  """Whether an output is a TextGrid, or a folder for them."""
  return files.is_folder(path) or files.ending(path) == ".textgrid"


def write_words(path: StrPath, utterances: Mapping[str, Tiers]) -> None:
  """Writes the words of each utterance. A TextGrid also gets its phones and length."""
  words = {as_id(name): one.words for name, one in utterances.items()}
  ending = files.ending(path)
  if is_for_textgrids(path):
    textgrid.write_textgrids(path, utterances)
  elif ending in subtitles.ENDINGS:
    if len(words) != 1:
      raise InputError(f"{path}: holds one utterance, and there are {len(words)}")
    timed = timed_variant(next(iter(words.values())), str(path))
    text = " ".join(x.word for x in timed)
    subtitles.write_cues(path, subtitles.sentence_cues([text], timed))
  elif ending in (".csv", ".tsv"):
    _write_table(path, words)
  elif ending == ".ctm":
    files.write_lines(path, format_ctm(words, path))
  elif ending == ".mlf":
    files.write_lines(path, mlf.format_mlf(words))
  elif ending == ".trn":
    files.write_lines(
      path, (" ".join([*_spelt(y), f"({x})"]) for x, y in words.items())
    )
  else:
    files.write_lines(path, (" ".join([x, *_spelt(y)]) for x, y in words.items()))


def write_phones(path: StrPath, utterances: Mapping[str, Tiers]) -> None:
  """Writes the phones as a transcript. In an MLF, each word follows its first phone."""
  phones = {name: one.phones for name, one in utterances.items()}
  if files.ending(path) == ".mlf":
    words = {name: one.words for name, one in utterances.items()}
    files.write_lines(path, mlf.format_mlf(phones, above=words))
  else:
    write_transcripts(path, phones)


def _write_table(path: StrPath, transcripts: Transcripts) -> None:
  """Writes ids and text, and a column of confidences if the words have them."""
  rows = [[name, " ".join(_spelt(words))] for name, words in transcripts.items()]
  values = [[x.confidence for x in flatten(y, _BRACES)] for y in transcripts.values()]
  if not any(values) or any(None in row for row in values):
    return table.write_table(path, ("id", "text"), rows)
  for row, confidences in zip(rows, values):
    row.append(" ".join(f"{x:.3f}" for x in confidences))
  table.write_table(path, ("id", "text", "confidences"), rows)


def _spelt(words: Iterable[TimedWord | Alternation]) -> Iterator[str]:
  return (word.word for word in flatten(words, _BRACES))


def parse_ctm(text: str, name: StrPath) -> dict[str, Transcript]:
  """Returns words in order of time, by `file`, or `file-channel` if it has several."""
  recordings: dict[str, dict[str, list[TimedWord]]] = collections.defaultdict(dict)
  for number, line in numbered_lines(text):
    if line.startswith(_NO_WORDS):
      recordings.setdefault(as_id(line.removeprefix(_NO_WORDS)), {})
    elif not line.startswith((";;", "# ")):
      fields = line.split()
      word = _ctm_word(fields, f"{name}: line {number}")
      words = recordings[fields[0]].setdefault(fields[1], [])
      if word.word not in SENTENCE_MARKS:
        words.append(word)
  transcripts = {}
  for recording, channels in recordings.items():
    for channel, words in (channels or {"": []}).items():
      utterance = f"{recording}-{channel}" if len(channels) > 1 else recording
      transcripts[utterance] = _in_order(
        nest(words, _CTM_MARKS, f"{name}: {utterance}")
      )
  return transcripts


def _ctm_word(fields: list[str], place: str) -> TimedWord:
  if len(fields) < 5:
    raise InputError(f"{place}: expected file, channel, start, duration and word")
  word = fields[4].replace("\\;", ";")
  if word.upper() in _CTM_MARKS:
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
  pairs = sorted(zip(starts[1:], transcript), key=lambda pair: pair[0])
  return tuple(item for _, item in pairs)


def format_ctm(transcripts: Transcripts, name: StrPath) -> Iterator[str]:
  """Yields the file's lines, sorted by id as sclite requires, all on channel 1."""
  for utterance, transcript in sorted(transcripts.items()):
    timed_variant(transcript, f"{name}: {utterance}")
    if not transcript:
      yield _NO_WORDS + utterance
    for word in flatten(transcript, _CTM_MARKS):
      start, end = round(word.start, 3), round(word.end, 3)
      times = f"{start:.3f} {end - start:.3f}" if word.has_times else "* *"
      spelling = as_id(word.word).replace(";", "\\;")
      confidence = "" if word.confidence is None else f" {word.confidence:.3f}"
      yield f"{utterance} 1 {times} {spelling}{confidence}"


def match_ids(wanted: Iterable[str], offered: Iterable[str]) -> dict[str, str]:
  """Pairs ids that are equal or, failing that, that only one another resemble.

  Ids resemble each other if they differ in letter case, folder or file ending.
  """
  wanted, offered = list(wanted), list(offered)
  partners: dict[str, str] = {}
  for simplify in (str, str.lower, _stem, _folder_and_stem):
    taken = set(partners.values())
    ours = _unique((key for key in wanted if key not in partners), simplify)
    theirs = _unique((key for key in offered if key not in taken), simplify)
    partners |= {key: theirs[form] for form, key in ours.items() if form in theirs}
  return (
    partners
    or _by_speakers(wanted, offered)
    or {ours: theirs for theirs, ours in _by_speakers(offered, wanted).items()}
  )


def _by_speakers(plain: list[str], prefixed: list[str]) -> dict[str, str]:
  """Pairs `u1` with `ann-u1`, as Kaldi folders have it, if all ids pair so."""
  theirs = _unique(prefixed, lambda key: re.split("[-!]", key, maxsplit=1)[-1])
  return theirs if theirs.keys() == set(plain) and len(theirs) > 1 else {}


def _path_parts(key: str) -> list[str]:
  stem, ending = os.path.splitext(key.lower())
  return re.split(r"[/\\]", stem if ending in _FILE_ENDINGS else key.lower())


def _stem(key: str) -> str:
  return _path_parts(key)[-1]


def _folder_and_stem(key: str) -> str:
  return "_".join(_path_parts(key)[-2:])


def _unique(keys: Iterable[str], simplify: Callable[[str], str]) -> dict[str, str]:
  groups = collections.defaultdict(list)
  for key in keys:
    groups[simplify(key)].append(key)
  return {form: group[0] for form, group in groups.items() if len(group) == 1}
