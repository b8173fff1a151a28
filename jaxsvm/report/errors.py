"""Aligns two transcripts and counts word errors, exactly as NIST's sclite does.

Either side may hold alternations, so each is a graph of words. Dynamic programming
over pairs of words costs O(reference x hypothesis) in time and memory.
"""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from rapidfuzz.distance import Levenshtein

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.words import Alternation, TimedWord

__all__ = ["Counts", "Pair", "align", "confusions", "count_errors", "count_pairs"]

Words = Sequence[str | TimedWord | Alternation]

SUBSTITUTION_COST = 4
GAP_COST = 3  # Of a deletion or an insertion.
# Costs are kept in thousandths, and an empty branch costs one, so it loses ties.
_SCALE = 1000
_NOTHING = ""
_UNREACHED = 2**30


class Pair(NamedTuple):
  """Aligned words. An insertion has no reference, and a deletion no hypothesis."""

  reference: str | None
  hypothesis: str | None


class _WordGraph:
  """Words in topological order, after a start node 0. An empty branch is a node."""

  def __init__(self, transcript: Words):
    self.words = [_NOTHING]
    self.confidences: list[float | None] = [None]
    self.before: list[list[int]] = [[0]]
    self.last = self._extend(transcript, [0])
    self.gaps = [_SCALE * GAP_COST if word else 1 for word in self.words]

  def _extend(
    self, items: Iterable[str | TimedWord | Alternation], ends: list[int]
  ) -> list[int]:
    for item in items:
      if isinstance(item, Alternation):
        reached = [self._extend(branch or [_NOTHING], ends) for branch in item.branches]
        ends = [node for nodes in reached for node in nodes]
      else:
        self.words.append(item if isinstance(item, str) else item.word)
        self.confidences.append(getattr(item, "confidence", None))
        self.before.append(ends)
        ends = [len(self.words) - 1]
    return ends

  def runs(self) -> list[tuple[int, int]]:
    """Returns the runs in which each node but the first follows only its neighbour."""
    size = len(self.words)
    starts = [n for n in range(1, size) if n == 1 or self.before[n] != [n - 1]]
    return list(zip(starts, [*starts[1:], size]))


def align(reference: Words, hypothesis: Words) -> list[Pair]:
  """Returns the cheapest alignment, through the best branch of each alternation."""
  return [pair for pair, _ in align_with_confidences(reference, hypothesis)]


def align_with_confidences(
  reference: Words, hypothesis: Words
) -> list[tuple[Pair, float | None]]:
  """Returns each pair of `align`, with its hypothesised word's confidence or None."""
  rows, columns = _WordGraph(reference), _WordGraph(hypothesis)
  _check_size(len(rows.words) - 1, len(columns.words) - 1)
  return _trace_back(_costs(rows, columns), rows, columns)


def _check_size(reference_words: int, hypothesis_words: int) -> None:
  """Refuses a pair of transcripts whose table of costs would be too large."""
  if max(reference_words, hypothesis_words) > limits.MAX_ALIGNED_WORDS:
    raise InputError(
      f"{reference_words:,} by {hypothesis_words:,} words are too many to align as one "
      "utterance; cut it into segments"
    )


def _costs(rows: _WordGraph, columns: _WordGraph) -> Int[np.ndarray, "row column"]:
  """Returns the least cost of an alignment that ends at each pair of nodes."""
  numbers = {word: number for number, word in enumerate(columns.words)}
  heard = np.array([numbers[word] for word in columns.words])
  ramp = np.cumsum(columns.gaps)
  runs = columns.runs()
  costs = np.full((len(rows.words), len(heard)), _UNREACHED, np.int32)
  for node, (word, gap, row) in enumerate(zip(rows.words, rows.gaps, costs)):
    above = costs[rows.before[node]].min(axis=0)
    mismatch = _SCALE * SUBSTITUTION_COST * (heard != numbers.get(word, -1))
    row[0] = above[0] + gap if node else 0
    for start, stop in runs:
      before, run = columns.before[start], slice(start, stop)
      diagonal = np.append(above[before].min(), above[start : stop - 1])
      best = np.minimum(diagonal + mismatch[run], above[run] + gap)
      best[0] = min(best[0], row[before].min() + columns.gaps[start])
      # Any number of insertions at once: a running minimum, on a slope of their cost.
      row[run] = np.minimum.accumulate(best - ramp[run]) + ramp[run]
  return costs


def _trace_back(
  costs: Int[np.ndarray, "row column"], rows: _WordGraph, columns: _WordGraph
) -> list[tuple[Pair, float | None]]:
  ends = [(i, j) for i in rows.last for j in columns.last]
  i, j = min(ends, key=costs.__getitem__)
  pairs = []
  while i or j:
    said, heard, confidence = rows.words[i], columns.words[j], columns.confidences[j]
    above, left = rows.before[i] if i else [], columns.before[j] if j else []
    change = _SCALE * SUBSTITUTION_COST * (said != heard)
    # In order of preference among equals.
    moves = [((a, b), change, Pair(said, heard)) for a in above for b in left]
    moves += [((i, b), columns.gaps[j], Pair(None, heard)) for b in left]
    moves += [((a, j), rows.gaps[i], Pair(said, None)) for a in above]
    (i, j), _, pair = min(moves, key=lambda move: costs[move[0]] + move[1])
    if any(pair):
      pairs.append((pair, confidence if pair.hypothesis else None))
  return pairs[::-1]


@dataclasses.dataclass(frozen=True)
class Counts:
  """Reference words and errors. They add, so `sum(counts, Counts())` is a total."""

  words: int = 0
  substitutions: int = 0
  deletions: int = 0
  insertions: int = 0

  @property
  def errors(self) -> int:
    return self.substitutions + self.deletions + self.insertions

  @property
  def wer(self) -> float:
    """Errors per 100 reference words; an empty reference counts as one word."""
    return 100 * self.errors / max(self.words, 1)

  def __add__(self, other: "Counts") -> "Counts":
    return Counts(
      self.words + other.words,
      self.substitutions + other.substitutions,
      self.deletions + other.deletions,
      self.insertions + other.insertions,
    )

  def __radd__(self, zero: int) -> "Counts":
    return self if zero == 0 else NotImplemented


def count_errors(reference: Words, hypothesis: Words) -> Counts:
  """Counts the errors in the alignment of two transcripts. Letter case matters.

  Plain words are aligned only if the cheapest alignments differ in their counts, which
  is rare; otherwise a call takes microseconds.
  """
  if all(isinstance(word, str) for word in (*reference, *hypothesis)):
    _check_size(len(reference), len(hypothesis))
    if counts := _counts_without_tie(reference, hypothesis):
      return counts
  return count_pairs(align(reference, hypothesis))


def _counts_without_tie(reference: Words, hypothesis: Words) -> Counts | None:
  # With costs scaled up, one unit more or less for a substitution only breaks ties,
  # and the distance's remainder is the fewest or the most substitutions among them.
  scale = len(reference) + 1
  gap, substitution = GAP_COST * scale, SUBSTITUTION_COST * scale
  high = Levenshtein.distance(
    reference, hypothesis, weights=(gap, gap, substitution + 1)
  )
  low = Levenshtein.distance(
    reference, hypothesis, weights=(gap, gap, substitution - 1)
  )
  cost, fewest = divmod(high, scale)
  if cost * scale - low != fewest:
    return None
  gaps = (cost - SUBSTITUTION_COST * fewest) // GAP_COST
  deletions = (gaps + len(reference) - len(hypothesis)) // 2
  return Counts(len(reference), fewest, deletions, gaps - deletions)


def count_pairs(pairs: Sequence[Pair]) -> Counts:
  """Counts the errors in an alignment."""
  insertions = sum(pair.reference is None for pair in pairs)
  deletions = sum(pair.hypothesis is None for pair in pairs)
  errors = sum(pair.reference != pair.hypothesis for pair in pairs)
  substitutions = errors - insertions - deletions
  return Counts(len(pairs) - insertions, substitutions, deletions, insertions)


def confusions(alignments: Iterable[Sequence[Pair]]) -> collections.Counter[Pair]:
  """Counts how often each substitution, deletion and insertion occurs."""
  return collections.Counter(
    pair for pairs in alignments for pair in pairs if pair.reference != pair.hypothesis
  )
