"""Writes the times of words together with those of their phones."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsvm.formats import files, mlf, textgrid
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.transcripts import write_transcripts
from jaxsvm.formats.words import TimedWord


class Tiers(NamedTuple):
  """One utterance: its words, any phones of theirs, and its length."""

  words: Sequence[TimedWord]
  phones: Sequence[TimedWord]
  seconds: float


def is_folder(path: StrPath) -> bool:
  return os.path.isdir(path) or os.fspath(path).endswith("/")


def write_words(path: StrPath, utterances: Mapping[str, Tiers]) -> None:
  """As `write_transcripts`, but a TextGrid also gets the phones, and the whole length.

  Each of a folder's has the tiers `words` and `phones`. One file has a tier of words
  called by each id, and after all of those the tiers of phones.
  """
  has_phones = any(x.phones for x in utterances.values())
  if is_folder(path):
    for name, one in utterances.items():
      file = os.path.join(path, files.file_name(name, ".TextGrid"))
      tiers = {textgrid.WORD_TIER: one.words}
      tiers |= {textgrid.PHONE_TIER: one.phones} if has_phones else {}
      _write_grid(file, tiers, one.seconds)
  elif files.ending(path) == ".textgrid":
    tiers = {name: one.words for name, one in utterances.items()}
    for name, one in utterances.items() if has_phones else ():
      is_alone = len(utterances) == 1 and name != textgrid.PHONE_TIER
      tiers[textgrid.phone_tier(name, is_alone)] = one.phones
    _write_grid(path, tiers, max((x.seconds for x in utterances.values()), default=0))
  else:
    write_transcripts(path, {name: one.words for name, one in utterances.items()})


def write_phones(path: StrPath, utterances: Mapping[str, Tiers]) -> None:
  """Writes the phones as a transcript. In an MLF, each word follows its first phone."""
  phones = {name: one.phones for name, one in utterances.items()}
  if files.ending(path) == ".mlf":
    words = {name: one.words for name, one in utterances.items()}
    files.write_lines(path, mlf.format_mlf(phones, above=words))
  else:
    write_transcripts(path, phones)


def _write_grid(
  path: StrPath, tiers: Mapping[str, Sequence[TimedWord]], seconds: float
) -> None:
  files.write_lines(path, textgrid.format_textgrid(tiers, path, seconds))
