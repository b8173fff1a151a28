"""The true words of utterances, from a transcript file or from any form of corpus."""

import os
import pathlib
from typing import NamedTuple

from jaxsvm.data import kaldi_folder, listing, manifest
from jaxsvm.data.corpus import read_corpus
from jaxsvm.errors import InputError
from jaxsvm.formats import files, labels, transcripts
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import read_text
from jaxsvm.formats.words import TimedWord, Transcript, ids_from_paths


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
    names = os.listdir(
      path
    )  # Label files are not all that recordings have beside them.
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
  turns = (labels.parse_turns(read_text(folder / x), x, listing.stem(x)) for x in names)
  return {
    key: tuple(TimedWord(word) for turn in each for word in turn.words)
    for key, each in zip(ids_from_paths([*map(listing.readable, names)]), turns)
  }


def read_references(path: StrPath, source: StrPath | None = None) -> References:
  """Reads the transcripts in a file, folder or corpus. No audio is opened.

  `source` is a corpus's `transcripts`, as in `read_corpus`.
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
    return References(transcripts.read_transcripts(path), speakers)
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
