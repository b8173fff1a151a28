"""Gaussian scores and moments of chosen pairs of a frame and a mixture.

Of a thousand tied states, a frame of a beam or a lattice uses a few dozen, in no
pattern that a matmul could follow.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.hmm import Gaussians, Moments
from jaxsvm.pruned import compiled, inner

# A component with less of its mixture's density than this gets no statistics.
_LEAST_RESPONSIBILITY = 1e-4


class Mixtures(NamedTuple):
  """Gaussians as the loops read them: log density = offset + sum scale (x - mean)^2.

  The heaviest components come first, and only the first `sizes[pdf]` are in use.
  """

  means: Float[np.ndarray, "pdf mix dim"]
  scales: Float[np.ndarray, "pdf mix dim"]
  offsets: Float[np.ndarray, "pdf mix"]
  sizes: Int[np.ndarray, " pdf"]


def _heaviest_first(gaussians: Gaussians) -> Int[np.ndarray, "pdf mix"]:
  return np.argsort(-np.asarray(gaussians.log_weights), 1, kind="stable")


def mixtures_of(gaussians: Gaussians) -> Mixtures:
  """Lays Gaussians out for the compiled loops."""
  means, variances, log_weights = map(np.asarray, gaussians)
  order = np.arange(len(means))[:, None], _heaviest_first(gaussians)
  offsets = log_weights - 0.5 * np.log(2 * np.pi * variances).sum(-1)
  means, scales, offsets = (
    np.ascontiguousarray(x[order], np.float32)
    for x in (means, -0.5 / variances, offsets)
  )
  return Mixtures(means, scales, offsets, np.isfinite(log_weights).sum(1))


@inner
def _component_score(
  mixtures: Mixtures, pdf: int, mix: int, frames: np.ndarray, time: int
) -> float:
  score = mixtures.offsets[pdf, mix]
  for i in range(frames.shape[1]):
    difference = frames[time, i] - mixtures.means[pdf, mix, i]
    score += mixtures.scales[pdf, mix, i] * difference * difference
  return score


@inner
def log_density(mixtures: Mixtures, pdf: int, frames: np.ndarray, time: int) -> float:
  """Returns the log density of one frame under one mixture."""
  best: Any = np.float32(-np.inf)
  total = np.float32(0)
  for mix in range(mixtures.sizes[pdf]):
    score = _component_score(mixtures, pdf, mix, frames, time)
    if score > best:
      best, total = score, total * np.exp(best - score) + np.float32(1)
    elif score > best - 16:  # Anything less is lost in rounding.
      total += np.exp(score - best)
  return best + np.log(total)


@compiled
def scores(
  mixtures: Mixtures,
  frames: Float[np.ndarray, "time dim"],
  times: Int[np.ndarray, " pair"],
  pdfs: Int[np.ndarray, " pair"],
) -> Float[np.ndarray, " pair"]:
  """Returns the log density of each pair's frame under its mixture."""
  densities = np.empty(len(times), np.float32)
  for pair in range(len(times)):
    densities[pair] = log_density(mixtures, pdfs[pair], frames, times[pair])
  return densities


@compiled
def _accumulate(
  mixtures: Mixtures,
  frames: np.ndarray,
  times: np.ndarray,
  pdfs: np.ndarray,
  weights: np.ndarray,
  sums: tuple[np.ndarray, ...],
) -> None:
  counts, negative_counts, first, second = sums
  masses = np.empty(mixtures.offsets.shape[1], np.float32)
  for time, pdf, weight in zip(times, pdfs, weights):
    best, total = -np.inf, 0.0
    for mix in range(mixtures.sizes[pdf]):
      masses[mix] = _component_score(mixtures, pdf, mix, frames, time)
      best = max(best, masses[mix])
    for mix in range(mixtures.sizes[pdf]):
      masses[mix] = np.exp(masses[mix] - best)
      total += masses[mix]
    for mix in range(mixtures.sizes[pdf]):
      if masses[mix] > _LEAST_RESPONSIBILITY * total:
        gamma = weight * masses[mix] / total
        counts[pdf, mix] += gamma
        negative_counts[pdf, mix] += max(-gamma, 0.0)
        for i in range(frames.shape[1]):
          difference = frames[time, i] - mixtures.means[pdf, mix, i]
          first[pdf, mix, i] += gamma * difference
          second[pdf, mix, i] += gamma * difference * difference


class Sums:
  """The running moments of weighted frames, each under one of some mixtures."""

  def __init__(self, gaussians: Gaussians) -> None:
    self._mixtures, shape = mixtures_of(gaussians), gaussians.means.shape
    self._slots = np.arange(shape[0])[:, None], _heaviest_first(gaussians).argsort(1)
    self._sums = *np.zeros((2, *shape[:2])), *np.zeros((2, *shape))

  def add(
    self,
    frames: Float[np.ndarray, "time dim"],
    times: Int[np.ndarray, " pair"],
    pdfs: Int[np.ndarray, " pair"],
    weights: Float[np.ndarray, " pair"],
  ) -> None:
    """Adds each pair's frame to its mixture, in O(pairs x mixture size x dim)."""
    _accumulate(self._mixtures, frames, times, pdfs, weights, self._sums)

  def moments(self) -> tuple[Moments, Float[np.ndarray, "pdf mix"]]:
    """Returns the moments of all pairs, and the occupancy of the negative ones."""
    counts, negative_counts, first, second = (x[self._slots] for x in self._sums)
    return Moments._make([counts, first, second]), negative_counts
