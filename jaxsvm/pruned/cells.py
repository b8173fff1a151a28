"""Aligns the arcs of a lattice, and then scores only the cells that their paths use.

A cell is one frame under one mixture. Of a thousand tied states, a frame of a lattice
uses a few dozen, in no pattern that a matmul could follow.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.hmm import Gaussians, Moments
from jaxsvm.pruned.alignment import (
  Mixtures,
  component_score,
  log_density,
  mixtures_of,
  slot_order,
)
from jaxsvm.pruned.compiled import compiled
from jaxsvm.pruned.tree import Transitions

_BEAMS = (80.0, np.inf)
# A component with less of its mixture's density than this gets no statistics.
_LEAST_RESPONSIBILITY = 1e-4


@compiled
def _align(
  mixtures: Mixtures,
  transitions: Transitions,
  pdfs: Int[np.ndarray, "phone slot"],
  matrices: Int[np.ndarray, " phone"],
  frames: Float[np.ndarray, "time dim"],
  known: Float[np.ndarray, "time pdf"],
  beam: float,
  path: Int[np.ndarray, " time"],
) -> bool:
  """Fills `path` with the best mixtures through some phones, if the beam allows."""
  (phones, slots), length = pdfs.shape, len(frames)
  old, new = np.full((phones, slots), -np.inf), np.empty((phones, slots + 1))
  origin = np.zeros((length + 1, phones, slots + 1), np.int32)
  floor = -1e30
  for time in range(length + 1):
    entering, entered_from, best = -np.inf if time else 0.0, 0, -np.inf
    for phone in range(phones):
      row = 2 * matrices[phone]
      for slot in range(slots + 1):
        new[phone, slot] = -np.inf
      for index in range(transitions.firsts[row], transitions.firsts[row + 2]):
        arc = transitions.arcs[index]
        is_entry = arc.source == slots
        score = entering if is_entry else old[phone, arc.source]
        if score >= floor and score + arc.weight > new[phone, arc.target]:
          new[phone, arc.target] = score + arc.weight
          source = entered_from if is_entry else phone * slots + arc.source
          origin[time, phone, arc.target] = source
      entering, entered_from = new[phone, slots], origin[time, phone, slots]
      for slot in range(slots if time < length else 0):
        old[phone, slot], pdf = new[phone, slot], pdfs[phone, slot]
        if new[phone, slot] > -np.inf:
          if not known[time, pdf]:
            known[time, pdf] = log_density(mixtures, pdf, frames, time)
          old[phone, slot] += known[time, pdf]
          best = max(best, old[phone, slot])
    floor = max(best - beam, -1e30)
  for time in range(length - 1, -1, -1):
    phone, slot = divmod(entered_from, slots)
    path[time], entered_from = pdfs[phone, slot], origin[time, phone, slot]
  return entering > -np.inf


@compiled
def align_segments(
  mixtures: Mixtures,
  transitions: Transitions,
  unit_pdfs: Int[np.ndarray, "unit slot"],
  unit_matrix: Int[np.ndarray, " unit"],
  units: Int[np.ndarray, " phone"],
  segments: Int[np.ndarray, "segment 4"],
  frames: Float[np.ndarray, "time dim"],
) -> Int[np.ndarray, " step"]:
  """The best mixture at each frame of each segment, end to end.

  A segment is its first frame, its end frame, and its first and end places in `units`.
  """
  known = np.zeros((len(frames), len(mixtures.sizes)), np.float32)
  paths, done = np.zeros((segments[:, 1] - segments[:, 0]).sum(), np.int32), 0
  for start, end, first, last in segments:
    pdfs, matrices = unit_pdfs[units[first:last]], unit_matrix[units[first:last]]
    part, cache, path = frames[start:end], known[start:end], paths[done:]
    for beam in _BEAMS:
      if _align(mixtures, transitions, pdfs, matrices, part, cache, beam, path):
        break
    done += end - start
  return paths


@compiled
def scores(
  mixtures: Mixtures,
  frames: Float[np.ndarray, "time dim"],
  times: Int[np.ndarray, " cell"],
  pdfs: Int[np.ndarray, " cell"],
) -> Float[np.ndarray, " cell"]:
  """The log density of each cell."""
  densities = np.empty(len(times), np.float32)
  for cell in range(len(times)):
    densities[cell] = log_density(mixtures, pdfs[cell], frames, times[cell])
  return densities


@compiled
def accumulate(
  mixtures: Mixtures,
  frames: Float[np.ndarray, "time dim"],
  times: Int[np.ndarray, " cell"],
  pdfs: Int[np.ndarray, " cell"],
  weights: Float[np.ndarray, " cell"],
  counts: Float[np.ndarray, "pdf mix 2"],
  first: Float[np.ndarray, "pdf mix dim"],
  second: Float[np.ndarray, "pdf mix dim"],
) -> None:
  """Adds weighted cells to `Moments`. Counts are of all weight, and of the negative."""
  masses = np.empty(mixtures.offsets.shape[1], np.float32)
  for cell in range(len(times)):
    time, pdf, best, total = times[cell], pdfs[cell], -np.inf, 0.0
    for mix in range(mixtures.sizes[pdf]):
      masses[mix] = component_score(mixtures, pdf, mix, frames, time)
      best = max(best, masses[mix])
    for mix in range(mixtures.sizes[pdf]):
      masses[mix] = np.exp(masses[mix] - best)
      total += masses[mix]
    for mix in range(mixtures.sizes[pdf]):
      if masses[mix] > _LEAST_RESPONSIBILITY * total:
        gamma = weights[cell] * masses[mix] / total
        counts[pdf, mix, 0] += gamma
        counts[pdf, mix, 1] += max(-gamma, 0.0)
        for i in range(frames.shape[1]):
          difference = frames[time, i] - mixtures.means[pdf, mix, i]
          first[pdf, mix, i] += gamma * difference
          second[pdf, mix, i] += gamma * difference * difference


class Sums:
  """The running moments of weighted cells under some Gaussians."""

  def __init__(self, gaussians: Gaussians) -> None:
    self._mixtures, shape = mixtures_of(gaussians), gaussians.means.shape
    self._slots = np.arange(shape[0])[:, None], slot_order(gaussians).argsort(1)
    self._sums = np.zeros((*shape[:2], 2)), np.zeros(shape), np.zeros(shape)

  def add(
    self,
    frames: Float[np.ndarray, "time dim"],
    times: Int[np.ndarray, " cell"],
    pdfs: Int[np.ndarray, " cell"],
    weights: Float[np.ndarray, " cell"],
  ) -> None:
    """Takes O(cells x mixture size x dim)."""
    accumulate(self._mixtures, frames, times, pdfs, weights, *self._sums)

  def moments(self) -> tuple[Moments, Float[np.ndarray, "pdf mix"]]:
    """Those of all the cells, and the occupancy of the cells of negative weight."""
    counts, first, second = (x[self._slots] for x in self._sums)
    return Moments._make([counts[..., 0], first, second]), counts[..., 1]
