"""Pairs the utterance ids of two files, which seldom spell them quite alike."""

import collections
import os
import re
from collections.abc import Callable, Iterable

from jaxsvm.formats import audio, features

_FILE_ENDINGS = (
  audio.ENDINGS | features.ENDINGS | {".lab", ".rec", ".lat", ".slf", ".txt"}
)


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


def _parts(key: str) -> list[str]:
  stem, ending = os.path.splitext(key.lower())
  return re.split(r"[/\\]", stem if ending in _FILE_ENDINGS else key.lower())


def _stem(key: str) -> str:
  return _parts(key)[-1]


def _folder_and_stem(key: str) -> str:
  return "_".join(_parts(key)[-2:])


def _unique(keys: Iterable[str], simplify: Callable[[str], str]) -> dict[str, str]:
  groups = collections.defaultdict(list)
  for key in keys:
    groups[simplify(key)].append(key)
  return {form: group[0] for form, group in groups.items() if len(group) == 1}
