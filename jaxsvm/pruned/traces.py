"""What a beam search remembers of its paths, and the lattice that is read from it.

A path's trace is its last word end, or else ~index of a merge. A merge is made where
two paths meet in one state and the loser is within the lattice's beam. So the search
can recombine all that the language model allows, and still lose no competitor.
"""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.pruned import compiled, inner
from jaxsvm.pruned.look_ahead import Successors, look
from jaxsvm.pruned.tree import Tree

START = 0  # The word end before the first frame.
END = np.dtype(
  [
    ("branch", "i4"),
    ("copy", "i4"),
    ("history", "i4"),
    ("time", "i4"),
    ("trace", "i4"),
    ("score", "f4"),
  ]
)
MERGE = np.dtype([("winner", "i4"), ("loser", "i4"), ("lead", "f4")])
TALLY = np.dtype([("ends", "i8"), ("merges", "i8"), ("beam", "f4")])


class Traces(NamedTuple):
  """The tables of one search.

  Attributes:
    ends: Word ends in order of time. Their scores lack that time's `offsets`.
    merges: Each with how far the winner was ahead.
    tally: One record: how much of each table is used, and the beam for merges.
    offsets: What has been taken off all scores after each number of frames.
  """

  ends: np.ndarray
  merges: np.ndarray
  tally: np.ndarray
  offsets: Float[np.ndarray, " time+1"]


@inner
def recombine(
  traces: Traces, score: float, trace: int, other: float, other_trace: int
) -> tuple[float, int]:
  """The better of two paths in one state, with a trace that may recall the worse."""
  if other > score:
    score, trace, other, other_trace = other, other_trace, score, trace
  tally = traces.tally[0]
  is_near = score - other < tally.beam
  if is_near and trace != other_trace and tally.merges < len(traces.merges):
    merge = traces.merges[tally.merges]
    merge.winner, merge.loser, merge.lead = trace, other_trace, score - other
    trace = ~tally.merges
    tally.merges += 1
  return score, trace


@compiled
def read_arcs(
  tree: Tree,
  language: Successors,
  traces: Traces,
  last: Int[np.ndarray, " last"],
  regrets: Float[np.ndarray, " last"],
  beam: float,
  most: int,
) -> Float[np.ndarray, "arc 4"]:
  """Walks back from the last word ends, taking the arcs of the best paths first.

  Of the arcs into a word end from one word and history, only the best is taken: the
  word-pair approximation.

  Args:
    tree: That of the search.
    language: Likewise.
    traces: Its tables.
    last: The word ends at which a path may finish.
    regrets: How far each of them is behind the best.
    beam: The most regret of any arc's best path.
    most: The most arcs.

  Returns:
    Each arc's source, its target or -1 for the finish, its loss against the best arc
    into that target, and its log probability.
  """
  ends, merges = traces.ends, traces.merges
  is_expanded = np.zeros(traces.tally[0].ends, np.bool_)
  seen_by = np.zeros(traces.tally[0].merges, np.int32)
  arcs, count = np.empty((most, 4)), 0
  waiting = [(regrets[i], last[i], -1, 0.0) for i in range(len(last))]
  heapq.heapify(waiting)
  while waiting and count < most and waiting[0][0] <= beam:
    regret, source, target, loss = heapq.heappop(waiting)
    history = ends[source].history
    if target < 0:
      score = language.final[history]
    else:
      score = look(tree, language, history, ends[target].branch)[0]
    arcs[count, 0], arcs[count, 1], arcs[count, 2] = source, target, loss
    arcs[count, 3] = score
    count += 1
    if is_expanded[source] or source == START:
      continue
    is_expanded[source] = True
    paths, before = [(0.0, np.int64(ends[source].trace))], [-1]
    while paths:
      loss, trace = heapq.heappop(paths)
      while trace < 0 and seen_by[~trace] != source:
        seen_by[~trace], merge = source, merges[~trace]
        if regret + loss + merge.lead <= beam:
          heapq.heappush(paths, (loss + merge.lead, np.int64(merge.loser)))
        trace = np.int64(merge.winner)
      if trace >= 0:
        word = np.int64(ends[trace].history) * len(tree.branches) + ends[trace].branch
        if word not in before:
          before.append(word)
          heapq.heappush(waiting, (regret + loss, trace, source, loss))
  return arcs[:count]
