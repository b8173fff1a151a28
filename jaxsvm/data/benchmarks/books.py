"""The `books` task: LibriSpeech's train-clean-5, split by reader."""

import dataclasses
import pathlib

from absl import logging

from jaxsvm.data.benchmarks.sources import SPLITS, Splits, find_root
from jaxsvm.data.corpus import read_corpus

LANGUAGE_FILES = ("books.dic", "5k.arpa.gz", "20k.arpa.gz")
_READERS = {
  **dict.fromkeys(["226", "669", "6848"], "dev"),
  **dict.fromkeys(["19", "2136", "3242", "5789"], "test"),
  **dict.fromkeys(["32", "1737", "3664", "7312"], "unused"),
}
_PARTS = ("LibriSpeech/train-clean-5", "train-clean-5", ".")
_CHAPTERS = "*/*/*.trans.txt"


def _root(source: pathlib.Path) -> pathlib.Path:
  marks = (str(pathlib.PurePosixPath(part, _CHAPTERS)) for part in _PARTS)
  return find_root(source, "books", "train.tsv", *marks)


def read_splits(source: pathlib.Path) -> Splits:
  """From the task's three manifests, or else from LibriSpeech's own folders."""
  root = _root(source)
  if (root / "train.tsv").exists():
    return {split: list(read_corpus(root / f"{split}.tsv")) for split in SPLITS}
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
  paths = [_root(source) / name for name in LANGUAGE_FILES]
  if absent := [path.name for path in paths if not path.exists()]:
    logging.warning("%s has no %s; bring your own", source, ", ".join(absent))
  return [path for path in paths if path.exists()]
