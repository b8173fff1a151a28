"""Time-synchronous beam search of a prefix tree, under an n-gram model of any order.

Ney and Ortmanns, "Dynamic Programming Search for Continuous Speech Recognition". A
frame costs the hypotheses within the beam, whatever the vocabulary.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.hmm.graph import LOG_ZERO
from jaxsvm.pruned import Record, compiled, inner
from jaxsvm.pruned.beam import Beam, advance, enter, index, leave, tightened
from jaxsvm.pruned.look_ahead import Successors, cached_look
from jaxsvm.pruned.traces import START, Traces
from jaxsvm.pruned.tree import INSIDE, Transitions, Tree

# These decide what is pruned, and change no path's score. A path pays this share of
# its LM look-ahead, since all of it would fall on a word's first phone.
_LOOK_AHEAD = 0.8
# The next two frames' scores under a path's present state count so much, to a limit.
_OUTLOOK, _WORST_OUTLOOK = 0.75, -60.0
# A word end has still to pay for the next word, so it gives up this share of the beam.
_WORD_END_MARGIN = 0.4


class Weights(NamedTuple):
  """The search's settings; `beam` and `lattice_beam` are in unscaled log units."""

  language_scale: float
  word_penalty: float
  beam: float
  lattice_beam: float
  max_active: int


@inner
def _paid(look: Record) -> float:
  return look.total - (1 - _LOOK_AHEAD) * look.ahead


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
  transitions: Transitions,
  weights: Weights,
  beam: Beam,
  traces: Traces,
  time: int,
  least: float,
) -> None:
  """Takes each exit into the children of its branch, unless it falls below `least`.

  The end of a word goes on to the words of each context that its copy takes, and then,
  if one of those is a pause's, to the pauses.
  """
  scale, done = weights.language_scale, 0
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
      path.score += 0.0 if here.is_pause else weights.word_penalty
      margin = 0.0 if here.is_pause else _WORD_END_MARGIN * weights.beam
      if path.score < least + margin:
        continue
      trace, left = _end_word(traces, path, time), here.gives
      first, last = tree.takes[path.copy], tree.takes[path.copy + 1]
      if trace < 0:
        continue
    may_pause = is_start
    for step in range(first, last + 1):
      history, score = path.history, path.score
      if is_inside:
        parent, score = path.branch, score - scale * _LOOK_AHEAD * path.ahead
      elif step < last:
        parent = step if is_start else tree.contexts[step]
        may_pause |= parent == tree.edge and not here.is_pause
        look = cached_look(tree, language, beam.cache, history, parent)
        if look.total == -np.inf or score + scale * _paid(look) < least:
          continue
        score, history = score + scale * (look.total - look.ahead), look.history
      elif may_pause:
        parent = tree.pauses
      else:
        continue
      family = tree.branches[parent]
      for child in range(family.first_child, family.end_child):
        look = cached_look(tree, language, beam.cache, history, child)
        total = score + scale * _paid(look)
        if look.total > -np.inf and total >= least:
          fan = tree.branches[child].fan + left
          enter(tree, transitions, beam, traces, child, fan, look, total, trace)


@inner
def _read_frame(beam: Beam, scores: np.ndarray, time: int, offset: float) -> float:
  """Fills the emissions and the outlook, and returns the largest sum of the two."""
  soon, later = min(time + 1, len(scores) - 1), min(time + 2, len(scores) - 1)
  top, most = -np.inf, -np.inf
  for pdf in range(scores.shape[1]):
    top = max(top, scores[soon, pdf] + scores[later, pdf])
  for pdf in range(scores.shape[1]):
    beam.emissions[pdf] = scores[time, pdf] - offset
    outlook = _OUTLOOK * (scores[soon, pdf] + scores[later, pdf] - top)
    # Not `max`: the outlook is NaN if no state is possible at both frames.
    beam.outlook[pdf] = outlook if outlook > _WORST_OUTLOOK else _WORST_OUTLOOK
    most = max(most, beam.emissions[pdf] + beam.outlook[pdf])
  return most


@compiled
def search(
  tree: Tree,
  language: Successors,
  transitions: Transitions,
  weights: Weights,
  beam: Beam,
  traces: Traces,
  scores: Float[np.ndarray, "time pdf"],
) -> int:
  """Fills `traces`; returns the number of frames at which the beam was tightened."""
  frame, tally, length = beam.frame[0], traces.tally[0], len(scores)
  traces.ends[START].history, tally.ends = language.start, 1
  leave(beam, tree.pauses, 0, language.start, 0.0, 0.0, START)
  best, floor, count = 0.0, LOG_ZERO, 0
  for time in range(length + 1):
    is_over, most_emitted = time == length, 0.0
    if not is_over:
      traces.offsets[time + 1] = traces.offsets[time] + best
      most_emitted = _read_frame(beam, scores, time, best)
    # The tables must last, so each part of the utterance may use only its share.
    share = 0.1 + 0.8 * time / max(length, 1)
    is_rich = tally.merges < share * len(traces.merges)
    tally.beam = weights.lattice_beam * (1.0 if is_rich else 0.2)
    most = 1 + weights.max_active // (
      1 if tally.ends < share * len(traces.ends) else 16
    )

    best = advance(tree, transitions, beam, traces, LOG_ZERO if is_over else floor)
    floor = max(best - weights.beam, LOG_ZERO)
    if frame.active > most:
      wider, floor = floor, tightened(beam, floor, best, most)
      count += floor > wider
    index(beam, floor)
    # After the last frame no phone is entered, but one may still be skipped.
    frame.floor = np.inf if is_over else floor
    least = LOG_ZERO if is_over else floor - most_emitted
    _follow_exits(tree, language, transitions, weights, beam, traces, time, least)
    frame.exits, best = 0, best if best > LOG_ZERO else 0.0
  return count
