"""Divides a corpus by speaker, the same way whatever the order of its utterances."""

import collections
import hashlib
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxsvm.data.speech import Recording, Speech

T = TypeVar("T")

# Joins the id, or the speaker, of an augmented copy to its number. Ids have no spaces.
COPY_MARK = " copy "
# The multiples of this fall evenly between whole numbers, in no cycle.
_GOLDEN = (5**0.5 - 1) / 2


def original(name: str) -> str:
  """The id or the speaker that an augmented copy's comes from; any other, as it is."""
  return name.partition(COPY_MARK)[0]


def _groups(speech: Speech, least_speakers: int) -> list[list[int]]:
  """The utterances of each speaker, or each one with its copies, in a hashed order."""
  # Where the task is to name the speaker, one who is held out could never be named.
  are_labels = all(x.words == (original(x.speaker),) for x in speech)
  speakers = {original(x.speaker) for x in speech}
  by_speaker = len(speakers) >= least_speakers and not are_labels
  groups = collections.defaultdict(list)
  for index, recording in enumerate(speech):
    groups[original(recording.speaker if by_speaker else recording.id)].append(index)
  order = sorted(groups, key=lambda name: hashlib.sha256(name.encode()).digest())
  # Where each group is one utterance, the takes of a transcript spread over the folds.
  if len(groups) == len({original(x.id) for x in speech}):
    order.sort(key=lambda name: speech[groups[name][0]].words or ())
  return [groups[name] for name in order]


def one_in(speech: Speech, step: int) -> list[Recording]:
  """An even sample of about one recording in `step`, starting with the first.

  Processes own recordings in turn, so a fixed stride could take all from one of them.
  """
  return [x for index, x in enumerate(speech) if index * _GOLDEN % 1 < 1 / step]


def evenly(items: Sequence[T], most: int, with_last: bool = False) -> list[T]:
  """Returns at most `most` items, evenly spaced from the first, perhaps to the last."""
  count = min(len(items), most)
  if with_last:
    return [items[int(i)] for i in np.linspace(0, len(items) - 1, count)]
  return [items[i * len(items) // count] for i in range(count)]


def folds(speech: Speech, count: int) -> list[tuple[list[Recording], list[Recording]]]:
  """The training and test parts of each fold of a cross-validation by speaker."""
  groups = _groups(speech, count)
  fold = {i: number % count for number, group in enumerate(groups) for i in group}
  return [
    (
      [x for i, x in enumerate(speech) if fold[i] != number],
      [x for i, x in enumerate(speech) if fold[i] == number],
    )
    for number in range(min(count, len(groups)))
  ]
