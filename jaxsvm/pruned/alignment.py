"""Viterbi alignment in time linear in the frames, however long the transcript is.

`align` and `align_segments` keep the states within a beam, and score only the mixtures
that they meet. `align_with_gaps` searches only the band of words that it is given.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.hmm import embedded
from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.pruned import compiled
from jaxsvm.pruned.densities import Mixtures, log_density

# Each beam is tried in turn, until a path reaches the end of the graph.
_SENTENCE_BEAMS, _SEGMENT_BEAMS = (150.0, 500.0, 2000.0, np.inf), (80.0, np.inf)
# A token is a state that is kept at one frame. Each takes 16 bytes.
_MOST_TOKENS = 2**24
_TOKEN = np.dtype([("arc", "i4"), ("previous", "i4"), ("score", "f8")])
# An entry of a cache of log densities, with the time after its frame; 0 if unused.
_DENSITY = np.dtype([("end", "i4"), ("score", "f4")])
# In a `Band`, a word's filler and pause come this many states before its own.
GAP_STATES = 2


class _Graph(NamedTuple):
  """Arcs in order of source. One more state, the last, is the start and the end."""

  pdfs: Int[np.ndarray, " state"]
  first_arc: Int[np.ndarray, " state+2"]
  target: Int[np.ndarray, " arc"]
  weight: Float[np.ndarray, " arc"]


class Path(NamedTuple):
  """The best path; empty if there is none.

  Attributes:
    states: The state at each frame.
    scores: The score of emitting from it and leaving it, and at first of entering it.
    factors: The transitions of each arc taken, as in `TiedGraph`.
  """

  states: Int[np.ndarray, " time"]
  scores: Float[np.ndarray, " time"]
  factors: Int[np.ndarray, "time+1 factor"]


@compiled
def _best_path(
  mixtures: Mixtures,
  graph: _Graph,
  frames: Float[np.ndarray, "time dim"],
  span: tuple[int, int],
  beam: float,
  tokens: np.ndarray,
  cache: np.ndarray,
) -> np.ndarray:
  """Returns the tokens of the best path over a span of frames, if the beam leaves one.

  The frames take turns in the rows of `cache`, which has a column for each mixture.
  """
  outside, (start, stop) = len(graph.pdfs), span
  token_of = np.full(outside + 1, -1)
  tokens[0].score = 0.0
  first, end, floor = 0, 1, -np.inf
  for time in range(start, stop + 1):
    count = end
    for token in range(first, end):
      if tokens[token].score < floor:
        continue
      state = graph.target[tokens[token].arc] if token else outside
      for arc in range(graph.first_arc[state], graph.first_arc[state + 1]):
        target, score = graph.target[arc], tokens[token].score + graph.weight[arc]
        if (target == outside) != (time == stop) or score == -np.inf:
          continue
        if token_of[target] < end:
          if count == len(tokens):
            return tokens[:0]
          token_of[target] = count
          count += 1
        elif score <= tokens[token_of[target]].score:
          continue
        new = tokens[token_of[target]]
        new.arc, new.previous, new.score = arc, token, score
    first, end, floor, row = end, count, -np.inf, time % len(cache)
    for token in range(first, end if time < stop else first):
      pdf = graph.pdfs[graph.target[tokens[token].arc]]
      density = cache[row, pdf]
      if density.end != time + 1:
        density.end, density.score = time + 1, log_density(mixtures, pdf, frames, time)
      tokens[token].score += density.score
      floor = max(floor, tokens[token].score - beam)
  path = np.empty(stop - start + 1 if end > first else 0, _TOKEN)
  for step in range(len(path) - 1, -1, -1):
    path[step], first = tokens[first], tokens[first].previous
  return path


def _graph_of(
  log_transitions: Float[np.ndarray, "matrix slot slot"], tied_graph: TiedGraph
) -> tuple[_Graph, Int[np.ndarray, "arc factor"]]:
  """Returns a sentence's graph, and the transitions that make up each of its arcs."""
  size = len(tied_graph.start)
  states, outside = np.arange(size), np.full(size, size)
  bands = [states - k for k in range(len(tied_graph.bands))]
  source = np.concatenate([outside, states, *bands, tied_graph.source])
  target = np.concatenate([states, outside, *[states] * len(bands), tied_graph.target])
  factors = np.concatenate(
    [tied_graph.start, tied_graph.final, *tied_graph.bands, tied_graph.jumps]
  )
  arcs = np.flatnonzero(factors[:, 0] > 0)
  arcs = arcs[source[arcs].argsort(kind="stable")]
  first_arc = source[arcs].searchsorted(np.arange(size + 2))
  pdfs = np.asarray(tied_graph.pdfs[tied_graph.column], np.int32)
  weights = embedded.weight(np.asarray(log_transitions, float), factors[arcs])
  return _Graph(pdfs, first_arc, target[arcs], np.asarray(weights)), factors[arcs]


def align(
  mixtures: Mixtures,
  log_transitions: Float[np.ndarray, "matrix slot slot"],
  tied_graph: TiedGraph,
  frames: Float[np.ndarray, "time dim"],
  exact: bool = False,
) -> Path:
  """Returns the best path through a graph, in the narrowest beam that has one.

  With `exact`, it first tries without a beam, which fails only for want of room.
  """
  graph, factors = _graph_of(log_transitions, tied_graph)
  frames = np.array(frames, np.float32, order="C")
  tokens = np.empty(min(len(frames) * len(graph.pdfs) + 2, _MOST_TOKENS), _TOKEN)
  cache = np.zeros((1, len(mixtures.sizes)), _DENSITY)
  for beam in (np.inf,) * exact + _SENTENCE_BEAMS:
    path = _best_path(mixtures, graph, frames, (0, len(frames)), beam, tokens, cache)
    if len(path):
      # A token's score holds the arc into its frame; the result's, the arc out of it.
      arcs, totals = path["arc"], path["score"]
      leaving = np.r_[totals[:-2] + graph.weight[arcs[1:-1]], totals[-1]]
      return Path(graph.target[arcs[:-1]], np.diff(leaving, prepend=0), factors[arcs])
  return Path(graph.target[:0], np.zeros(0), factors[:0])


@compiled
def _phone_chain(
  log_transitions: Float[np.ndarray, "matrix slot slot"],
  pdfs: Int[np.ndarray, "phone state"],
  matrices: Int[np.ndarray, " phone"],
) -> _Graph:
  """Joins phones end to end. An arc may pass through those that can be skipped."""
  (phones, states), outside = pdfs.shape, pdfs.size
  first_arc, room = np.zeros(outside + 2, np.int64), (outside + 1) ** 2
  target, weight, count = np.empty(room, np.int64), np.empty(room), 0
  for source in range(outside + 1):
    phone, slot = divmod(source, states) if source < outside else (0, states)
    passed = 0.0
    while phone < phones and passed > -np.inf:
      for state in range(states):
        weight[count] = passed + log_transitions[matrices[phone], slot, state]
        target[count] = phone * states + state
        count += weight[count] > -np.inf
      passed += log_transitions[matrices[phone], slot, states]
      phone, slot = phone + 1, states  # The last slot is both the exit and the entry.
    target[count], weight[count] = outside, passed
    count += passed > -np.inf
    first_arc[source + 1] = count
  return _Graph(pdfs.ravel(), first_arc, target, weight)


@compiled
def align_segments(
  mixtures: Mixtures,
  log_transitions: Float[np.ndarray, "matrix slot slot"],
  unit_pdfs: Int[np.ndarray, "unit state"],
  unit_matrix: Int[np.ndarray, " unit"],
  units: Int[np.ndarray, " phone"],
  segments: Int[np.ndarray, "segment 4"],
  frames: Float[np.ndarray, "time dim"],
) -> Int[np.ndarray, " step"]:
  """Returns the best mixture at each frame of each segment, end to end.

  A segment is its first frame, its end frame, and its first and end places in `units`.
  """
  cache = np.zeros((len(frames), len(mixtures.sizes)), _DENSITY)
  pdfs, done = np.zeros((segments[:, 1] - segments[:, 0]).sum(), np.int32), 0
  for start, end, first, last in segments:
    own = units[first:last]
    graph = _phone_chain(log_transitions, unit_pdfs[own], unit_matrix[own])
    tokens = np.empty((end - start) * len(graph.pdfs) + 2, _TOKEN)
    for beam in _SEGMENT_BEAMS:
      path = _best_path(mixtures, graph, frames, (start, end), beam, tokens, cache)
      if len(path):
        break
    for step in range(len(path) - 1):
      pdfs[done + step] = graph.pdfs[graph.target[path[step].arc]]
    done += end - start
  return pdfs


class Band(NamedTuple):
  """Some words of a transcript that may lack some speech, or add some words.

  Each word is a chain of states, after a filler and a pause that are both optional.
  Last come one more filler and pause. A filler takes any speech, and may hand over to
  any later filler, which skips the words between.

  Attributes:
    columns: The column of scores that each state reads.
    fillers: The state of each filler.
    opening: The log weight of entering a filler.
    skipping: The log weight of each word that is skipped.
    leaping: The log weight of each run of such words.
  """

  columns: Int[np.ndarray, " state"]
  fillers: Int[np.ndarray, " word+1"]
  opening: float
  skipping: float
  leaping: float


@compiled
def _arrive(band: Band, old: np.ndarray, new: np.ndarray, steps: np.ndarray) -> None:
  """Gives each state its best predecessor's score, and how far back that state is."""
  new[0], steps[0] = old[0], 0
  for state in range(len(old) - 1):
    new[state + 1] = max(old[state], old[state + 1])
    steps[state + 1] = old[state] > old[state + 1]
  skipped, origin = old[0] + band.leaping, 0
  for filler in band.fillers[1:]:
    ended, skipped = old[filler - 1], skipped + band.skipping
    new[filler], steps[filler] = old[filler], 0
    if skipped > old[filler]:
      new[filler], steps[filler] = skipped, filler - origin
    if old[filler] + band.leaping >= skipped:
      skipped, origin = old[filler] + band.leaping, filler
    if ended + band.opening > new[filler]:
      new[filler], steps[filler] = ended + band.opening, 1
    for state in range(filler + 1, min(filler + 1 + GAP_STATES, len(old))):
      if ended > new[state]:
        new[state], steps[state] = ended, state - filler + 1


@compiled
def align_with_gaps(
  band: Band, scores: Float[np.ndarray, "time column"], ends: bool
) -> Int[np.ndarray, " time"]:
  """Returns the best states through a band, in O(time x states).

  If the recording `ends` with these frames, the path pays for any words left over.
  """
  size, fillers = len(band.columns), band.fillers
  steps = np.empty((len(scores), size), np.int16)
  old, new = np.empty(size, np.float32), np.full(size, -np.inf, np.float32)
  new[: GAP_STATES + 1] = 0
  new[0] = band.opening
  for time in range(len(scores)):
    if time:
      _arrive(band, old, new, steps[time])
    row = scores[time]
    for state in range(size):
      old[state] = new[state] + row[band.columns[state]]
  if ends:
    new[:] = -np.inf
    new[-GAP_STATES - 1 :] = 0
    for word in range(len(fillers) - 1):
      new[fillers[word]] = band.leaping + band.skipping * (len(fillers) - 1 - word)
    old += new
  states = np.empty(len(scores), np.int64)
  states[-1] = old.argmax()
  for time in range(len(scores) - 1, 0, -1):
    states[time - 1] = states[time] - steps[time, states[time]]
  return states
