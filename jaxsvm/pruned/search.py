"""Time-synchronous beam search of a prefix tree, under an n-gram model of any order.

Ney and Ortmanns, "Dynamic Programming Search for Continuous Speech Recognition". A
hypothesis is one copy of one branch after one history, with a score for each state. A
frame costs the hypotheses within the beam, whatever the vocabulary.

A path's trace is its last word end, or else ~index of a merge. A merge is made where
two paths meet in one state and the loser is within the lattice's beam. So the search
can recombine all that the language model allows, and still lose no competitor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.hmm.graph import LOG_ZERO
from jaxsvm.pruned import Record, compiled, inner
from jaxsvm.pruned.tree import INSIDE, LOOK_AHEAD, Successors, Tree, cached_look_ahead

START = 0  # The word end before the first frame.
# These decide what is pruned, and change no path's score. A path pays this share of
# its LM look-ahead, since all of it would fall on a word's first phone.
_LANGUAGE_LOOK_AHEAD = 0.8
# The next two frames' scores under a path's present state count so much, to a limit.
_ACOUSTIC_LOOK_AHEAD, _WORST_FUTURE = 0.75, -60.0
# A word end has still to pay for the next word, so it gives up this share of the beam.
_WORD_END_MARGIN = 0.4
_BINS, _WIDEST = 128, 1e3  # The size and the range of the histogram of scores.
# The tables of one utterance hold at most 200 MB each.
_MOST_ENDS, _MOST_MERGES = 2**23, 2**24
_CACHED_LOOK_AHEADS = 2**17
# A frame's new hypotheses may outnumber those that it keeps by this factor.
_ROOM = 4

_PLACE = [("branch", "i4"), ("copy", "i4"), ("history", "i4")]
# `ahead` is the LM look-ahead in its scores. `score` is their best, or an exit's own.
_HYPOTHESIS = np.dtype([*_PLACE, ("ahead", "f4"), ("score", "f4"), ("trace", "i4")])
_END = np.dtype([*_PLACE, ("time", "i4"), ("trace", "i4"), ("score", "f4")])
_MERGE = np.dtype([("winner", "i4"), ("loser", "i4"), ("lead", "f4")])
_TALLY = np.dtype([("ends", "i8"), ("merges", "i8"), ("beam", "f4")])
_FRAME = np.dtype([("active", "i8"), ("exits", "i8"), ("floor", "f4")])
_ARC = np.dtype([("source", "i2"), ("target", "i2"), ("weight", "f4")])


class Settings(NamedTuple):
  """As in `systems.model.Search`, but with both beams in unscaled log units.

  If `arcs_per_frame` is 0, no lattice is made.
  """

  language_scale: float
  word_penalty: float
  beam: float
  lattice_beam: float
  max_active: int
  arcs_per_frame: float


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


class _Beam(NamedTuple):
  """The memory that a search works in.

  Attributes:
    active: The hypotheses.
    scores: The score of each of their states, and last of their exits.
    traces: The trace of the path behind each of those scores.
    exits: The hypotheses that paths have just left.
    table: A hash table of 1 + places in `active`.
    cache: The records of `cached_look_ahead`.
    emissions: This frame's scores, less the last frame's best; then 0, for pdf -1.
    future: The acoustic look-ahead, which counts only for pruning; at most 0.
    frame: One record: how much of `active` and `exits` is used, and the least score.
  """

  active: np.ndarray
  scores: Float[np.ndarray, "hypothesis slot"]
  traces: Int[np.ndarray, "hypothesis slot"]
  exits: np.ndarray
  table: Int[np.ndarray, " bucket"]
  cache: np.ndarray
  emissions: Float[np.ndarray, " pdf+1"]
  future: Float[np.ndarray, " pdf+1"]
  frame: np.ndarray


class _Transitions(NamedTuple):
  """Matrix m's arcs from its entry are row 2m, and the rest are row 2m + 1."""

  first_arc: Int[np.ndarray, " row+1"]
  arcs: np.ndarray


@inner
def _recombine(
  traces: Traces, score: float, trace: int, other: float, other_trace: int
) -> tuple[float, int]:
  """Returns the better of two paths, with a trace that may recall the worse."""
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


@inner
def _bucket(beam: _Beam, branch: int, copy: int, history: int) -> int:
  """Finds where the hash table has a hypothesis, or else where it would go."""
  mask = len(beam.table) - 1
  bucket = (branch * 7_919 + copy * 104_729 + history * 1_299_709) & mask
  while beam.table[bucket]:
    other = beam.active[beam.table[bucket] - 1]
    if other.branch == branch and other.copy == copy and other.history == history:
      break
    bucket = (bucket + 1) & mask
  return bucket


@inner
def _leave(
  beam: _Beam,
  branch: int,
  copy: int,
  history: int,
  ahead: float,
  score: float,
  trace: int,
) -> None:
  """Lists a path that has left its phone, if there is room."""
  frame = beam.frame[0]
  if frame.exits < len(beam.exits):
    new = beam.exits[frame.exits]
    new.branch, new.copy, new.history = branch, copy, history
    new.ahead, new.score, new.trace = ahead, score, trace
    frame.exits += 1


@inner
def _advance(
  tree: Tree, transitions: _Transitions, beam: _Beam, traces: Traces, floor: float
) -> float:
  """Moves paths above `floor` on a frame, or into `exits`; returns the best score."""
  scores, marks, frame = beam.scores, beam.traces, beam.frame[0]
  exit_slot, kept, best = scores.shape[1] - 1, 0, -np.inf
  spare = len(scores) - 1
  for i in range(frame.active):
    old = beam.active[i]
    if old.score < floor:
      continue
    for slot in range(exit_slot + 1):
      scores[spare, slot] = -np.inf
    row = 2 * tree.matrix[old.copy] + 1
    for place in range(transitions.first_arc[row], transitions.first_arc[row + 1]):
      arc = transitions.arcs[place]
      if scores[i, arc.source] >= floor:
        scores[spare, arc.target], marks[spare, arc.target] = _recombine(
          traces,
          scores[i, arc.source] + arc.weight,
          marks[i, arc.source],
          scores[spare, arc.target],
          marks[spare, arc.target],
        )
    if scores[spare, exit_slot] >= floor:
      score, trace = scores[spare, exit_slot], marks[spare, exit_slot]
      _leave(beam, old.branch, old.copy, old.history, old.ahead, score, trace)
    old.score = -np.inf
    for slot in range(exit_slot):
      pdf = tree.pdfs[old.copy, slot]
      score = scores[spare, slot] + beam.emissions[pdf]
      scores[kept, slot], marks[kept, slot] = score, marks[spare, slot]
      old.score = max(old.score, score + beam.future[pdf])
    best = max(best, old.score)
    beam.active[kept] = old
    kept += 1
  frame.active = kept
  return best


@inner
def _enter(
  tree: Tree,
  transitions: _Transitions,
  beam: _Beam,
  traces: Traces,
  branch: int,
  copy_list: int,
  look: Record,
  score: float,
  trace: int,
) -> None:
  """Starts a path in each copy of a branch, if its first frame there is good enough."""
  frame, exit_slot = beam.frame[0], beam.scores.shape[1] - 1
  for member in range(tree.first_copy[copy_list], tree.first_copy[copy_list + 1]):
    copy = tree.copies[member]
    row = 2 * tree.matrix[copy]
    for place in range(transitions.first_arc[row], transitions.first_arc[row + 1]):
      slot, weight = transitions.arcs[place].target, transitions.arcs[place].weight
      if slot == exit_slot:  # The phone may be skipped.
        _leave(beam, branch, copy, look.history, look.ahead, score + weight, trace)
        continue
      pdf = tree.pdfs[copy, slot]
      total = score + weight + beam.emissions[pdf]
      if total + beam.future[pdf] < frame.floor:
        continue
      bucket = _bucket(beam, branch, copy, look.history)
      if not beam.table[bucket]:
        if frame.active == len(beam.active):
          continue
        new = beam.active[frame.active]
        new.branch, new.copy, new.history = branch, copy, look.history
        new.ahead, new.score = look.ahead, -np.inf
        for each in range(exit_slot):
          beam.scores[frame.active, each] = -np.inf
        frame.active += 1
        beam.table[bucket] = frame.active
      i = beam.table[bucket] - 1
      beam.active[i].score = max(beam.active[i].score, total + beam.future[pdf])
      beam.scores[i, slot], beam.traces[i, slot] = _recombine(
        traces, total, trace, beam.scores[i, slot], beam.traces[i, slot]
      )


@inner
def _tightened(beam: _Beam, floor: float, best: float, most: int) -> float:
  """Raises the floor until about `most` hypotheses are above it, by a histogram."""
  counts = beam.table  # It is about to be rebuilt.
  counts[:] = 0
  width = min(best - floor, _WIDEST) / _BINS
  for i in range(beam.frame[0].active):
    behind = (best - beam.active[i].score) / width
    if 0 <= behind < _BINS:
      counts[int(behind)] += 1
  for step in range(_BINS - 1):
    most -= counts[step]
    if most <= 0:
      return best - (step + 1) * width
  return floor


@inner
def _index(beam: _Beam, floor: float) -> None:
  """Rebuilds the hash table, of the hypotheses above `floor`."""
  beam.table[:] = 0
  for i in range(beam.frame[0].active):
    old = beam.active[i]
    if old.score >= floor:
      beam.table[_bucket(beam, old.branch, old.copy, old.history)] = i + 1


@inner
def _paid(look: Record) -> float:
  """Returns the LM score that a path pays on entering a branch."""
  return look.total - (1 - _LANGUAGE_LOOK_AHEAD) * look.ahead


@inner
def _end_word(traces: Traces, path: Record, time: int) -> int:
  """Records a word end and returns it; -1 if it had no frame, or there is no room."""
  tally, trace = traces.tally[0], path.trace
  if tally.ends == len(traces.ends) or (trace >= 0 and traces.ends[trace].time == time):
    return -1
  new = traces.ends[tally.ends]
  new.branch, new.copy, new.history = path.branch, path.copy, path.history
  new.time, new.trace, new.score = time, trace, path.score
  tally.ends += 1
  return tally.ends - 1


@inner
def _follow_exits(
  tree: Tree,
  language: Successors,
  transitions: _Transitions,
  settings: Settings,
  beam: _Beam,
  traces: Traces,
  time: int,
  least: float,
) -> None:
  """Takes each exit into the children of its branch, unless it falls below `least`.

  The end of a word goes on to the words of each context that its copy accepts, and
  then, if one of those is a pause's, to the pauses.
  """
  scale, done = settings.language_scale, 0
  while done < beam.frame[0].exits:  # A phone that may be skipped adds an exit.
    path = beam.exits[done]
    done += 1
    here, is_start = tree.branches[path.branch], path.branch == tree.pauses
    is_inside = here.pronunciation == INSIDE and not is_start
    trace, left, first, last = path.trace, 0, 0, 0
    if is_start:
      left, last = tree.edge, tree.pauses
    elif not is_inside:
      # The penalty comes last, since the LM has weighed most on a word's first phones.
      path.score += 0.0 if here.is_pause else settings.word_penalty
      margin = 0.0 if here.is_pause else _WORD_END_MARGIN * settings.beam
      if path.score < least + margin:
        continue
      trace, left = _end_word(traces, path, time), here.context
      first, last = tree.first_context[path.copy], tree.first_context[path.copy + 1]
      if trace < 0:
        continue
    may_pause = is_start
    for step in range(first, last + 1):
      history, score = path.history, path.score
      if is_inside:
        parent, score = path.branch, score - scale * _LANGUAGE_LOOK_AHEAD * path.ahead
      elif step < last:
        parent = step if is_start else tree.contexts[step]
        may_pause |= parent == tree.edge and not here.is_pause
        look = cached_look_ahead(tree, language, beam.cache, history, parent)
        if look.total == -np.inf or score + scale * _paid(look) < least:
          continue
        score, history = score + scale * (look.total - look.ahead), look.history
      elif may_pause:
        parent = tree.pauses
      else:
        continue
      family = tree.branches[parent]
      for child in range(family.first_child, family.end_child):
        look = cached_look_ahead(tree, language, beam.cache, history, child)
        total = score + scale * _paid(look)
        if look.total > -np.inf and total >= least:
          copies = tree.branches[child].copy_list + left
          _enter(tree, transitions, beam, traces, child, copies, look, total, trace)


@inner
def _read_frame(beam: _Beam, scores: np.ndarray, time: int, offset: float) -> float:
  """Fills the beam's `emissions` and `future`, and returns their largest sum."""
  soon, later = min(time + 1, len(scores) - 1), min(time + 2, len(scores) - 1)
  top, most = -np.inf, -np.inf
  for pdf in range(scores.shape[1]):
    top = max(top, scores[soon, pdf] + scores[later, pdf])
  for pdf in range(scores.shape[1]):
    beam.emissions[pdf] = scores[time, pdf] - offset
    future = _ACOUSTIC_LOOK_AHEAD * (scores[soon, pdf] + scores[later, pdf] - top)
    # Not `max`: this is NaN if no state is possible at both frames.
    beam.future[pdf] = future if future > _WORST_FUTURE else _WORST_FUTURE
    most = max(most, beam.emissions[pdf] + beam.future[pdf])
  return most


@compiled
def _search(
  tree: Tree,
  language: Successors,
  transitions: _Transitions,
  settings: Settings,
  beam: _Beam,
  traces: Traces,
  scores: Float[np.ndarray, "time pdf"],
) -> int:
  """Fills `traces`; returns the number of frames at which the beam was tightened."""
  frame, tally, length = beam.frame[0], traces.tally[0], len(scores)
  traces.ends[START].history, tally.ends = language.start, 1
  _leave(beam, tree.pauses, 0, language.start, 0.0, 0.0, START)
  best, floor, count = 0.0, LOG_ZERO, 0
  for time in range(length + 1):
    is_over, most_emitted = time == length, 0.0
    if not is_over:
      traces.offsets[time + 1] = traces.offsets[time] + best
      most_emitted = _read_frame(beam, scores, time, best)
    # The tables must last, so each part of the utterance may use only its share.
    share = 0.1 + 0.8 * time / max(length, 1)
    is_rich = tally.merges < share * len(traces.merges)
    tally.beam = settings.lattice_beam * (1.0 if is_rich else 0.2)
    has_room = tally.ends < share * len(traces.ends)
    most = 1 + settings.max_active // (1 if has_room else 16)

    best = _advance(tree, transitions, beam, traces, LOG_ZERO if is_over else floor)
    floor = max(best - settings.beam, LOG_ZERO)
    if frame.active > most:
      wider, floor = floor, _tightened(beam, floor, best, most)
      count += floor > wider
    _index(beam, floor)
    # After the last frame no phone is entered, but one may still be skipped.
    frame.floor = np.inf if is_over else floor
    least = LOG_ZERO if is_over else floor - most_emitted
    _follow_exits(tree, language, transitions, settings, beam, traces, time, least)
    frame.exits, best = 0, best if best > LOG_ZERO else 0.0
  return count


def _transitions_of(log_transitions: np.ndarray) -> _Transitions:
  count, size, _ = log_transitions.shape
  matrix, source, target = np.nonzero(log_transitions > -np.inf)
  arcs = np.empty(len(matrix), _ARC)
  arcs["source"], arcs["target"] = source, target
  arcs["weight"] = log_transitions[matrix, source, target]
  row = 2 * matrix + (source < size - 1)
  order = row.argsort(kind="stable")
  first_arc = row[order].searchsorted(np.arange(2 * count + 1)).astype(np.int32)
  return _Transitions(first_arc, arcs[order])


def search(
  tree: Tree,
  language: Successors,
  log_transitions: Float[np.ndarray, "matrix slot slot"],
  settings: Settings,
  scores: Float[np.ndarray, "time pdf"],
) -> tuple[Traces, int]:
  """Returns the tables, and the number of frames at which the beam was tightened."""
  length, pdfs = scores.shape
  first_phones = int(tree.branches[tree.pauses]["end_child"])
  room, slots = _ROOM * (settings.max_active + first_phones), tree.pdfs.shape[1] + 1
  beam = _Beam(
    np.empty(room, _HYPOTHESIS),
    np.empty((room + 1, slots), np.float32),  # The last row is for working.
    np.zeros((room + 1, slots), np.int32),
    np.empty(room, _HYPOTHESIS),
    np.zeros(1 << int(room + _BINS).bit_length(), np.int32),
    np.zeros(_CACHED_LOOK_AHEADS, LOOK_AHEAD),
    np.zeros(pdfs + 1, np.float32),
    np.zeros(pdfs + 1, np.float32),
    np.zeros(1, _FRAME),
  )
  traces = Traces(
    np.zeros(_MOST_ENDS, _END),
    np.empty(_MOST_MERGES if settings.lattice_beam else 0, _MERGE),
    np.zeros(1, _TALLY),
    np.zeros(length + 1),
  )
  transitions = _transitions_of(log_transitions)
  return traces, _search(tree, language, transitions, settings, beam, traces, scores)
