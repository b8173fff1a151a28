"""The hypotheses of a beam search, and how a frame moves them on.

A hypothesis is one copy of one branch after one history, with a score for each state.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.pruned import Record, inner
from jaxsvm.pruned.traces import Traces, recombine
from jaxsvm.pruned.tree import Transitions, Tree

# `ahead` is the look-ahead in its scores. `score` is their best, or that of an exit.
HYPOTHESIS = np.dtype(
  [
    ("branch", "i4"),
    ("copy", "i4"),
    ("history", "i4"),
    ("ahead", "f4"),
    ("score", "f4"),
    ("trace", "i4"),
  ]
)
FRAME = np.dtype([("active", "i8"), ("exits", "i8"), ("floor", "f4")])
BINS, _WIDEST = 128, 1e3  # Of the histogram of scores.
_NONE = -np.inf


class Beam(NamedTuple):
  """The memory that a search works in.

  Attributes:
    active: The hypotheses.
    scores: Of their states, and last of their exits.
    traces: Likewise.
    exits: The hypotheses that paths have just left.
    table: A hash table of 1 + places in `active`.
    cache: For `cached_look`.
    emissions: This frame's, less the last frame's best score. Last comes 0, for pdf -1.
    outlook: What is added to a state's score for pruning alone; at most 0.
    frame: One record: how much of `active` and `exits` is used, and the least score.
  """

  active: np.ndarray
  scores: Float[np.ndarray, "hypothesis slot"]
  traces: Int[np.ndarray, "hypothesis slot"]
  exits: np.ndarray
  table: Int[np.ndarray, " bucket"]
  cache: np.ndarray
  emissions: Float[np.ndarray, " pdf+1"]
  outlook: Float[np.ndarray, " pdf+1"]
  frame: np.ndarray


@inner
def _bucket(beam: Beam, branch: int, copy: int, history: int) -> int:
  """Where the hash table has a hypothesis, or else where it would go."""
  mask = len(beam.table) - 1
  bucket = (branch * 7_919 + copy * 104_729 + history * 1_299_709) & mask
  while beam.table[bucket]:
    other = beam.active[beam.table[bucket] - 1]
    if other.branch == branch and other.copy == copy and other.history == history:
      break
    bucket = (bucket + 1) & mask
  return bucket


@inner
def leave(
  beam: Beam,
  branch: int,
  copy: int,
  history: int,
  ahead: float,
  score: float,
  trace: int,
) -> None:
  frame = beam.frame[0]
  if frame.exits < len(beam.exits):
    new = beam.exits[frame.exits]
    new.branch, new.copy, new.history = branch, copy, history
    new.ahead, new.score, new.trace = ahead, score, trace
    frame.exits += 1


@inner
def advance(
  tree: Tree, transitions: Transitions, beam: Beam, traces: Traces, floor: float
) -> float:
  """Moves paths above `floor` on a frame, or into `exits`; returns the best score."""
  scores, marks, frame = beam.scores, beam.traces, beam.frame[0]
  exit_slot, kept, best = scores.shape[1] - 1, 0, _NONE
  spare = len(scores) - 1
  for i in range(frame.active):
    old = beam.active[i]
    if old.score < floor:
      continue
    for slot in range(exit_slot + 1):
      scores[spare, slot] = _NONE
    row = 2 * tree.matrix[old.copy] + 1
    for place in range(transitions.firsts[row], transitions.firsts[row + 1]):
      arc = transitions.arcs[place]
      if scores[i, arc.source] >= floor:
        scores[spare, arc.target], marks[spare, arc.target] = recombine(
          traces,
          scores[i, arc.source] + arc.weight,
          marks[i, arc.source],
          scores[spare, arc.target],
          marks[spare, arc.target],
        )
    if scores[spare, exit_slot] >= floor:
      score, trace = scores[spare, exit_slot], marks[spare, exit_slot]
      leave(beam, old.branch, old.copy, old.history, old.ahead, score, trace)
    old.score = _NONE
    for slot in range(exit_slot):
      pdf = tree.pdfs[old.copy, slot]
      score = scores[spare, slot] + beam.emissions[pdf]
      scores[kept, slot], marks[kept, slot] = score, marks[spare, slot]
      old.score = max(old.score, score + beam.outlook[pdf])
    best = max(best, old.score)
    beam.active[kept] = old
    kept += 1
  frame.active = kept
  return best


@inner
def enter(
  tree: Tree,
  transitions: Transitions,
  beam: Beam,
  traces: Traces,
  branch: int,
  fan: int,
  ahead: Record,
  score: float,
  trace: int,
) -> None:
  """Starts a path in each copy of a branch, if its first frame there is good enough."""
  frame, exit_slot = beam.frame[0], beam.scores.shape[1] - 1
  for member in range(tree.fans[fan], tree.fans[fan + 1]):
    copy = tree.members[member]
    row = 2 * tree.matrix[copy]
    for place in range(transitions.firsts[row], transitions.firsts[row + 1]):
      slot, weight = transitions.arcs[place].target, transitions.arcs[place].weight
      if slot == exit_slot:  # The phone may be skipped.
        leave(beam, branch, copy, ahead.history, ahead.ahead, score + weight, trace)
        continue
      pdf = tree.pdfs[copy, slot]
      total = score + weight + beam.emissions[pdf]
      if total + beam.outlook[pdf] < frame.floor:
        continue
      bucket = _bucket(beam, branch, copy, ahead.history)
      if not beam.table[bucket]:
        if frame.active == len(beam.active):
          continue
        new = beam.active[frame.active]
        new.branch, new.copy, new.history = branch, copy, ahead.history
        new.ahead, new.score = ahead.ahead, _NONE
        for each in range(exit_slot):
          beam.scores[frame.active, each] = _NONE
        frame.active += 1
        beam.table[bucket] = frame.active
      i = beam.table[bucket] - 1
      beam.active[i].score = max(beam.active[i].score, total + beam.outlook[pdf])
      beam.scores[i, slot], beam.traces[i, slot] = recombine(
        traces, total, trace, beam.scores[i, slot], beam.traces[i, slot]
      )


@inner
def tightened(beam: Beam, floor: float, best: float, most: int) -> float:
  """Raises the floor until about `most` hypotheses are above it, by a histogram."""
  counts = beam.table  # It is about to be rebuilt.
  counts[:] = 0
  width = min(best - floor, _WIDEST) / BINS
  for i in range(beam.frame[0].active):
    behind = (best - beam.active[i].score) / width
    if 0 <= behind < BINS:
      counts[int(behind)] += 1
  for step in range(BINS - 1):
    most -= counts[step]
    if most <= 0:
      return best - (step + 1) * width
  return floor


@inner
def index(beam: Beam, floor: float) -> None:
  """Rebuilds the hash table, of the hypotheses above `floor`."""
  beam.table[:] = 0
  for i in range(beam.frame[0].active):
    old = beam.active[i]
    if old.score >= floor:
      beam.table[_bucket(beam, old.branch, old.copy, old.history)] = i + 1
