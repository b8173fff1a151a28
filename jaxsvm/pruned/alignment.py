"""Viterbi alignment within a beam, which scores only the mixtures that it meets.

A frame keeps a few states however long the transcript is, so the cost is linear in
time. An exact alignment costs time x states.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.hmm import Gaussians, embedded
from jaxsvm.hmm.embedded import Wiring
from jaxsvm.pruned.compiled import compiled, inner

# Each beam is tried in turn, until a path reaches the end of the graph.
_BEAMS = (150.0, 500.0, 2000.0, np.inf)
# The states kept over all the frames, at 16 bytes each.
_MOST_TOKENS = 2**24
_TOKEN = np.dtype([("arc", "i4"), ("previous", "i4"), ("score", "f8")])


class Mixtures(NamedTuple):
  """Gaussians as the search reads them: log density = offset + sum scale (x - mean)^2.

  The first `sizes[pdf]` components of a mixture are those in use.
  """

  means: Float[np.ndarray, "pdf mix dim"]
  scales: Float[np.ndarray, "pdf mix dim"]
  offsets: Float[np.ndarray, "pdf mix"]
  sizes: Int[np.ndarray, " pdf"]


class ArcList(NamedTuple):
  """A wiring's arcs by source. One more state, the last, is the start and the end."""

  firsts: Int[np.ndarray, " state+2"]
  target: Int[np.ndarray, " arc"]
  factors: Int[np.ndarray, "arc factor"]


class Path(NamedTuple):
  """The best path; empty if there is none.

  Attributes:
    states: The state at each frame.
    scores: That of emitting from it and leaving it, and at first of entering it.
    factors: The transitions of each arc taken, as in `Wiring`.
  """

  states: Int[np.ndarray, " time"]
  scores: Float[np.ndarray, " time"]
  factors: Int[np.ndarray, "time+1 factor"]


def slot_order(gaussians: Gaussians) -> Int[np.ndarray, "pdf mix"]:
  """The slot of each component of `mixtures_of`: the heaviest first."""
  return np.argsort(-np.asarray(gaussians.log_weights), 1, kind="stable")


def mixtures_of(gaussians: Gaussians) -> Mixtures:
  means, variances, log_weights = map(np.asarray, gaussians)
  order = np.arange(len(means))[:, None], slot_order(gaussians)
  offsets = log_weights - 0.5 * np.log(2 * np.pi * variances).sum(-1)
  means, scales, offsets = (
    np.ascontiguousarray(x[order], np.float32)
    for x in (means, -0.5 / variances, offsets)
  )
  return Mixtures(means, scales, offsets, np.isfinite(log_weights).sum(1))


def arc_list(wiring: Wiring) -> ArcList:
  size = len(wiring.start)
  states, outside = np.arange(size), np.full(size, size)
  bands = [states - k for k in range(len(wiring.bands))]
  source = np.concatenate([outside, states, *bands, wiring.source])
  target = np.concatenate([states, outside, *[states] * len(bands), wiring.target])
  factors = np.concatenate([wiring.start, wiring.final, *wiring.bands, wiring.jumps])
  arcs = np.flatnonzero(factors[:, 0] > 0)
  arcs = arcs[source[arcs].argsort(kind="stable")]
  firsts = source[arcs].searchsorted(np.arange(size + 2))
  return ArcList(firsts, target[arcs], factors[arcs])


@inner
def component_score(
  mixtures: Mixtures, pdf: int, mix: int, frames: np.ndarray, time: int
) -> float:
  score = mixtures.offsets[pdf, mix]
  for i in range(frames.shape[1]):
    difference = frames[time, i] - mixtures.means[pdf, mix, i]
    score += mixtures.scales[pdf, mix, i] * difference * difference
  return score


@inner
def log_density(mixtures: Mixtures, pdf: int, frames: np.ndarray, time: int) -> float:
  best: Any = np.float32(-np.inf)
  total = np.float32(0)
  for mix in range(mixtures.sizes[pdf]):
    score = component_score(mixtures, pdf, mix, frames, time)
    if score > best:
      best, total = score, total * np.exp(best - score) + np.float32(1)
    elif score > best - 16:  # Anything less is lost in rounding.
      total += np.exp(score - best)
  return best + np.log(total)


@compiled
def _search(
  mixtures: Mixtures,
  frames: np.ndarray,
  pdfs: np.ndarray,
  arcs: ArcList,
  weights: np.ndarray,
  beam: float,
  tokens: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
  """The arcs of the best path within the beam, and its score after each of them."""
  outside, length = len(pdfs), len(frames)
  token_of = np.full(outside + 1, -1)
  scored_at, densities = np.full(len(mixtures.sizes), -1), np.zeros(len(mixtures.sizes))
  tokens[0].score = 0.0
  first, end, floor = 0, 1, -np.inf
  for time in range(length + 1):
    count = end
    for token in range(first, end):
      if tokens[token].score < floor:
        continue
      state = arcs.target[tokens[token].arc] if time else outside
      for arc in range(arcs.firsts[state], arcs.firsts[state + 1]):
        target, score = arcs.target[arc], tokens[token].score + weights[arc]
        if (target == outside) != (time == length) or score == -np.inf:
          continue
        if token_of[target] < end:
          if count == len(tokens):
            return np.zeros(0, np.int64), np.zeros(0)
          token_of[target] = count
          count += 1
        elif score <= tokens[token_of[target]].score:
          continue
        new = tokens[token_of[target]]
        new.arc, new.previous, new.score = arc, token, score
    first, end, floor = end, count, -np.inf
    for token in range(first, end if time < length else first):
      pdf = pdfs[arcs.target[tokens[token].arc]]
      if scored_at[pdf] != time:
        scored_at[pdf], densities[pdf] = time, log_density(mixtures, pdf, frames, time)
      tokens[token].score += densities[pdf]
      floor = max(floor, tokens[token].score - beam)
  steps = length + 1 if end > first else 0
  path, totals = np.zeros(steps, np.int64), np.zeros(steps)
  for step in range(steps - 1, -1, -1):
    path[step], totals[step] = tokens[first].arc, tokens[first].score
    first = tokens[first].previous
  return path, totals


def align(
  mixtures: Mixtures,
  log_transitions: Float[np.ndarray, "matrix slot slot"],
  wiring: Wiring,
  frames: Float[np.ndarray, "time dim"],
) -> Path:
  """The best path through a graph, in the narrowest beam that reaches its end."""
  arcs, pdfs = arc_list(wiring), np.asarray(wiring.pdfs[wiring.column], np.int64)
  weights = np.asarray(
    embedded.weight(np.asarray(log_transitions, float), arcs.factors)
  )
  frames = np.array(frames, np.float32, order="C")
  tokens = np.empty(min(len(frames) * len(pdfs) + 2, _MOST_TOKENS), _TOKEN)
  for beam in _BEAMS:
    path, totals = _search(mixtures, frames, pdfs, arcs, weights, beam, tokens)
    if len(path):
      # A total holds the arc into its frame; a score, the arc out of it.
      leaving = np.r_[totals[:-2] + weights[path[1:-1]], totals[-1]]
      scores = np.diff(leaving, prepend=0)
      return Path(arcs.target[path[:-1]], scores, arcs.factors[path])
  return Path(path, totals, arcs.factors[:0])
