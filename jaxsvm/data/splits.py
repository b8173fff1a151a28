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
_HELD_OUT_FRACTION = 0.15
# With fewer speakers than this, holding one out would cost too much of the data.
_LEAST_SPEAKERS = 5
# More than this many utterances would slow tuning down without changing its answer.
_MOST_HELD_OUT = 1500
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
  return [groups[name] for name in order]


def hold_out(speech: Speech) -> tuple[list[Recording], list[Recording]]:
  """Splits off about 15% for tuning, leaving at least one example of every word."""
  wanted = min(_HELD_OUT_FRACTION * len(speech), _MOST_HELD_OUT)
  left = collections.Counter(word for x in speech for word in x.words or ())
  held: set[int] = set()
  for group in _groups(speech, _LEAST_SPEAKERS):
    if len(held) + len(group) / 2 > wanted:
      continue
    for index in group:
      words = collections.Counter(speech[index].words)
      if all(left[word] > count for word, count in words.items()):
        left -= words
        held.add(index)
  kept = [x for index, x in enumerate(speech) if index not in held]
  return kept, [speech[index] for index in sorted(held)]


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
