"""Finds the recordings, transcripts and splits in copies of the benchmark corpora."""

import dataclasses
import hashlib
import pathlib
import re

import numpy as np
from absl import logging

from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.mixing import audio_files, generator
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.transcripts import read_words

SPLITS = ("train", "dev", "test")
DIGITS = (
  *("zero", "one", "two", "three", "four"),
  *("five", "six", "seven", "eight", "nine"),
)
COMMANDS = ("zero", "one", "five", "eight", "up", "down", "left", "right", "go")

_FSDD_NAME = re.compile(r"([0-9])_([^_\s]+)_([0-9]+)")
_FIRST_DEV_TAKE, _FIRST_TRAINING_TAKE = 10, 15
_AN4_DEV_FRACTION = 0.15
_COMMAND_NAME = re.compile(r"([0-9a-f]+)_nohash_([0-9]+)")
_HASH_BUCKETS = 2**27
_HELD_OUT_FRACTION = 0.2
_SPLIT_CYCLE = ("test", "test", "dev", *["train"] * 7)
_SHORTEST_CLIP_SECONDS = 0.5
_CLIPPED_SAMPLES = 8
_CLIPPING_LEVEL = 32767 / 32768
_SCREENING_FRAME_SECONDS = 0.025
_FAINTEST_PEAK_DB = -45
_LEAST_CONTRAST_DB = 12
_QUIET_PERCENTILE = 10


Splits = dict[str, list[Utterance]]
LANGUAGE_FILES = ("books.dic", "5k.arpa.gz", "20k.arpa.gz")
_READERS = {
  **dict.fromkeys(["226", "669", "6848"], "dev"),
  **dict.fromkeys(["19", "2136", "3242", "5789"], "test"),
  **dict.fromkeys(["32", "1737", "3664", "7312"], "unused"),
}
_PARTS = ("LibriSpeech/train-clean-5", "train-clean-5", ".")
_CHAPTERS = "*/*/*.trans.txt"


def find_root(source: pathlib.Path, corpus: str, *marks: str) -> pathlib.Path:
  """The corpus's folder: `source` or its subfolder, whichever matches a glob mark."""
  if not source.is_dir():
    raise InputError(f"{source}: no such folder")
  for root in source / corpus, source / "data" / corpus, source:
    if any(any(root.glob(mark)) for mark in marks):
      return root.resolve()
  raise InputError(f"{source}: no copy of {corpus} here; expected {' or '.join(marks)}")


def _manifests(root: pathlib.Path) -> Splits:
  return {split: list(read_corpus(root / f"{split}.tsv")) for split in SPLITS}


def fsdd(source: pathlib.Path) -> Splits:
  """The Free Spoken Digit Dataset: takes 0-9 test, 10-14 dev, the rest train."""
  root = find_root(source, "fsdd", "recordings/[0-9]_*_*", "[0-9]_*_*")
  splits: Splits = {split: [] for split in SPLITS}
  for path in audio_files(root, "recordings/*") or audio_files(root, "*"):
    if name := _FSDD_NAME.fullmatch(path.stem):
      digit, speaker, take = int(name[1]), name[2], int(name[3])
      split = SPLITS[(take < _FIRST_TRAINING_TAKE) + (take < _FIRST_DEV_TAKE)]
      splits[split].append(Utterance(path.stem, (DIGITS[digit],), speaker, path))
  return splits


def an4_root(source: pathlib.Path) -> pathlib.Path:
  """The folder that holds AN4's etc and wav."""
  return find_root(source, "an4", "etc/an4_train.transcription")


def _an4_clips(root: pathlib.Path, part: str) -> list[Utterance]:
  recordings = {path.stem: path for path in audio_files(root, "wav/*/*/*")}
  listing, clips = root / "etc" / f"an4_{part}.transcription", []
  for name, words in read_words(listing).items():
    if not (path := recordings.get(name)):
      raise InputError(f"{listing}: {name} has no recording")
    clips.append(Utterance(name, words, path.parent.name, path))
  return clips


def an4(source: pathlib.Path, seed: int) -> Splits:
  """AN4's own test set, and its training set with 15% of the speakers as dev."""
  root = an4_root(source)
  training, test = _an4_clips(root, "train"), _an4_clips(root, "test")
  speakers = sorted({clip.speaker for clip in training})
  generator(seed, "an4").shuffle(speakers)
  held_out = speakers[: max(round(_AN4_DEV_FRACTION * len(speakers)), 1)]
  return {
    "train": [clip for clip in training if clip.speaker not in held_out],
    "dev": [clip for clip in training if clip.speaker in held_out],
    "test": test,
    "train_all": training,
    "all": training + test,
  }


def _command_clip(path: pathlib.Path, word: str, speaker: str) -> Utterance:
  take = path.stem.rpartition("_")[2]
  return Utterance(f"{speaker}-{word}-{take}", (word,), speaker, path)


def _is_training_speaker(speaker: str) -> bool:
  """The rule by which Speech Commands itself splits its speakers."""
  bucket = int(hashlib.sha1(speaker.encode()).hexdigest(), 16) % _HASH_BUCKETS
  return bucket / (_HASH_BUCKETS - 1) >= _HELD_OUT_FRACTION


def _is_usable(samples: audio.Samples, rate: int) -> bool:
  """Whether a clip is long enough, not clipped, and has a sound that stands out."""
  if len(samples) < _SHORTEST_CLIP_SECONDS * rate:
    return False
  size = round(_SCREENING_FRAME_SECONDS * rate)
  powers = (samples[: len(samples) // size * size].reshape(-1, size) ** 2).mean(axis=1)
  quiet = np.percentile(powers, _QUIET_PERCENTILE)
  needed = max(10 ** (_FAINTEST_PEAK_DB / 10), quiet * 10 ** (_LEAST_CONTRAST_DB / 10))
  clipped = np.sum(np.abs(samples) >= _CLIPPING_LEVEL) >= _CLIPPED_SAMPLES
  return bool(powers.max() >= needed and not clipped)


def _screened_commands(root: pathlib.Path) -> list[Utterance]:
  """The usable, distinct clips of training speakers, from one folder a word."""
  distinct: dict[bytes, Utterance] = {}
  for path in audio_files(root, "recipe/audio/*/*") or audio_files(root, "*/*"):
    name, word = _COMMAND_NAME.fullmatch(path.stem), path.parent.name
    if name and word in COMMANDS and _is_training_speaker(name[1]):
      samples, rate = audio.read_audio(path)
      if _is_usable(samples, rate):
        digest = hashlib.sha256(samples.tobytes()).digest()
        distinct.setdefault(digest, _command_clip(path, word, name[1]))
  return list(distinct.values())


def commands(source: pathlib.Path) -> Splits:
  """Nine words of Speech Commands, from three manifests or from the raw clips.

  Raw clips are screened. Their speakers are sorted by MD5, and of each ten the first
  two are test and the third is dev.
  """
  marks = "train.tsv", "recipe/audio/*/*_nohash_*", "*/*_nohash_*"
  root = find_root(source, "commands", *marks)
  if (root / "train.tsv").exists():
    return {
      split: [_command_clip(x.path, " ".join(x.words or ()), x.speaker) for x in clips]
      for split, clips in _manifests(root).items()
    }
  clips = _screened_commands(root)
  speakers = sorted(
    {clip.speaker for clip in clips}, key=lambda s: hashlib.md5(s.encode()).digest()
  )
  split_of = {s: _SPLIT_CYCLE[i % len(_SPLIT_CYCLE)] for i, s in enumerate(speakers)}
  return {split: [c for c in clips if split_of[c.speaker] == split] for split in SPLITS}


def _books_root(source: pathlib.Path) -> pathlib.Path:
  marks = (str(pathlib.PurePosixPath(part, _CHAPTERS)) for part in _PARTS)
  return find_root(source, "books", "train.tsv", *marks)


def books(source: pathlib.Path) -> Splits:
  """LibriSpeech's train-clean-5 by reader, from three manifests or its own folders."""
  root = _books_root(source)
  if (root / "train.tsv").exists():
    return _manifests(root)
  folder = next(root / x for x in _PARTS if any((root / x).glob(_CHAPTERS)))
  splits: Splits = {split: [] for split in SPLITS}
  for utterance in read_corpus(folder):
    split = _READERS.get(utterance.speaker, "train")
    if split in splits and utterance.words is not None:
      words = tuple(word.lower() for word in utterance.words)
      splits[split].append(dataclasses.replace(utterance, words=words))
  return splits


def language_files(source: pathlib.Path) -> list[pathlib.Path]:
  """The dictionary and the trigrams, or those of them that the source has."""
  paths = [_books_root(source) / name for name in LANGUAGE_FILES]
  if absent := [path.name for path in paths if not path.exists()]:
    logging.warning("%s has no %s; bring your own", source, ", ".join(absent))
  return [path for path in paths if path.exists()]
