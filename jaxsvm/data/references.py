"""The true words of utterances, from a transcript file or from any form of corpus."""

import functools
import math
import os
import pathlib
from collections.abc import Sequence
from typing import NamedTuple

from absl import logging

from jaxsvm.data import kaldi_folder, labelling, listing, manifest
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.errors import InputError
from jaxsvm.formats import files, textgrid, transcripts
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, read_text, some_of
from jaxsvm.formats.words import (
  TimedWord,
  Transcript,
  as_id,
  first_variant,
  ids_from_paths,
)

_PUNCTUATION = ".,;:!?\"'()\u2018\u2019\u201c\u201d\u3002\uff0c\uff01\uff1f"
_SNIFFED_LINES = 200


class References(NamedTuple):
  """Transcripts by utterance id, and the speakers of those that have a known one."""

  transcripts: dict[str, Transcript]
  speakers: dict[str, str]


def is_corpus(path: StrPath) -> bool:
  """Whether a path lists recordings or features, rather than transcripts alone."""
  path = pathlib.Path(path)
  if path.is_dir():
    has_index = any((path / name).exists() for name in kaldi_folder.INDEXES)
    if has_index or not transcripts.transcript_files(path):
      return True
    # Label files are not all that recordings have beside them.
    names = os.listdir(path)
    stems = {listing.stem(name) for name in listing.media(names)}
    return any(files.ending(x) == ".txt" and listing.stem(x) in stems for x in names)
  return files.ending(path) in (".scp", ".ark") or manifest.is_manifest(path)


def read_speakers(path: StrPath) -> dict[str, str]:
  """Reads `utterance speaker` lines, as in Kaldi's utt2spk."""
  return {key: "_".join(words) for key, words in transcripts.read_words(path).items()}


def _one_to_a_file(folder: pathlib.Path) -> dict[str, Transcript]:
  """The text of each `.txt` file, if a folder holds nothing else."""
  names = [name for name in sorted(os.listdir(folder)) if name[0] != "."]
  if any(files.ending(name) != ".txt" for name in names):
    return {}
  turns = (
    labelling.parse_turns(read_text(folder / x), x, listing.stem(x)) for x in names
  )
  return {
    key: tuple(TimedWord(word) for turn in each for word in turn.words)
    for key, each in zip(ids_from_paths([*map(listing.readable, names)]), turns)
  }


def read_references(
  path: StrPath,
  source: StrPath | None = None,
  ids: Sequence[str] = (),
  pauses: bool = True,
) -> References:
  """Reads the transcripts in a file, folder or corpus. No audio is opened.

  `source` is a corpus's `transcripts`, as in `read_corpus`. `ids` and `pauses` are
  those of `read_transcripts`.
  """
  path = pathlib.Path(path)
  if (path / "text").is_file() and not source:
    path = path / "text"
  if path.is_dir() and (sentences := _one_to_a_file(path)):
    return References(sentences, {})
  if not (source or is_corpus(path)):
    utt2spk = path.parent / "utt2spk"
    is_kaldi = path.name == "text" and utt2spk.is_file()
    speakers = read_speakers(utt2spk) if is_kaldi else {}
    return References(transcripts.read_transcripts(path, ids, pauses), speakers)
  # Only loading would run the commands.
  corpus = read_corpus(path, allow_commands=True, transcripts=source)
  by_id = {
    u.id: transcripts.parse_words(" ".join(u.words), f"{path}: {u.id}")
    for u in corpus
    if u.words is not None
  }
  if not by_id:
    raise InputError(f"{path}: has no transcripts (it was read as {corpus.layout})")
  return References(by_id, {u.id: u.speaker for u in corpus if u.speaker != u.id})


def read_alignments(path: StrPath, stem: str = "") -> dict[str, textgrid.Tiers]:
  """The timed words and phones of a TextGrid, or of all those under a folder.

  A `stem` is the id of a single file, in place of its own name.
  """
  names = [os.fspath(path)]
  if os.path.isdir(path):
    stem, inside = "", listing.walk(pathlib.Path(path), quiet=True)
    names = [os.path.join(path, x) for x in inside]
  names = [x for x in names if files.ending(x) == ".textgrid"]
  found: dict[str, textgrid.Tiers] = {}
  for name, key in zip(names, ids_from_paths(names)):
    try:
      found |= textgrid.parse_alignments(read_text(name, quiet=True), name, stem or key)
    except InputError as error:
      if os.path.isdir(path):  # A single file fails when its words are read.
        logging.warning("Left out of the boundary errors: %s", error)
  return found


def labelled_phones(corpus: Corpus) -> dict[str, list[TimedWord]]:
  """The phones of each utterance that a TextGrid transcribes, timed from its start."""

  @functools.lru_cache(maxsize=1)
  def speakers_in(path: str) -> dict[str, textgrid.Tiers]:
    return textgrid.parse_alignments(read_text(path, quiet=True), path, "")

  phones = {}
  for x in corpus:
    if x.transcript and files.ending(x.transcript) == ".textgrid":
      speakers = speakers_in(x.transcript)
      # A whole recording has the words of all its speakers, and so their phones.
      own = None if x.start is None else speakers.get(as_id(f"-{x.speaker}"))
      tiers = [own] if own else speakers.values()
      said = (y for tier in tiers for y in first_variant(tier.phones))
      start, end = x.start or 0, x.end or math.inf
      phones[x.id] = [
        TimedWord(y.word, y.start - start, y.end - start)
        for y in sorted(said, key=lambda y: y.start)
        if y.word.strip() and start <= (y.start + y.end) / 2 < end
      ]
  if not any(phones.values()):
    raise InputError(
      f"{corpus.name}: has no TextGrids with the tiers `words` and `phones`; put them "
      "beside the recordings, or name their folder with --transcripts"
    )
  if missing := [x.id for x in corpus if not phones.get(x.id)]:
    logging.warning("Skipped, for want of a tier of phones: %s", some_of(missing))
  return phones


def read_parallel(paths: Sequence[StrPath]) -> list[dict[str, Transcript]]:
  """Each file's sentences by line number. Blank lines after the last do not count."""
  texts = [read_text(path) for path in paths]
  counts = [text.rstrip().count("\n") + bool(text.strip()) for text in texts]
  count, sides = max(counts), []
  for path, text in zip(paths, texts):
    lines = text.removesuffix("\n").split("\n")
    if len(lines) < count:
      raise InputError(
        f"{path}: has {len(lines)} lines, and {paths[counts.index(count)]} has {count}"
      )
    sides.append(
      {
        str(number): transcripts.parse_words(line, f"{path}: line {number}")
        for number, line in enumerate(lines[:count], 1)
      }
    )
  return sides


def lacks_ids(path: StrPath) -> bool:
  """Whether nearly all lines of a plain transcript file open with a word."""
  if not os.path.isfile(path) or files.ending(path) in transcripts.ENDINGS:
    return False
  text = read_text(path, quiet=True)
  lines = [line for _, line in numbered_lines(text, ("# ", ";;"))][:_SNIFFED_LINES]
  openings = [x.split()[0].strip(_PUNCTUATION) for x in lines if not x.endswith(")")]
  words = [x for x in openings if x.replace("'", "").replace("\u2019", "").isalpha()]
  return len(words) > 0.8 * len(lines) and any(len(word) > 1 for word in words)
