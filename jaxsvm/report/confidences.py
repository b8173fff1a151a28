"""How good confidences are, given which of the words were right."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# A wrong word at confidence 1 would otherwise cost infinitely many bits.
_LEAST_PROBABILITY = 1e-7
_BIN_EDGES = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)


class Judged(NamedTuple):
  """The confidence of each hypothesised word, and whether it was right."""

  confidences: Float[np.ndarray, " word"]
  right: Bool[np.ndarray, " word"]

  @property
  def has_both(self) -> bool:
    """Whether some are right and some wrong, as every measure here needs."""
    return bool(self.right.any() and not self.right.all())


class Detection(NamedTuple):
  """The errors of keeping the words at or above each threshold, from keeping none.

  Attributes:
    thresholds: Falling, from infinity.
    misses: The share of the right words that are dropped.
    false_alarms: The share of the wrong words that are kept.
  """

  thresholds: Float[np.ndarray, " point"]
  misses: Float[np.ndarray, " point"]
  false_alarms: Float[np.ndarray, " point"]

  @property
  def area(self) -> float:
    """The area under the ROC curve: how often a right word outranks a wrong one."""
    return float(np.trapezoid(1 - self.misses, self.false_alarms))

  @property
  def equal_error_rate(self) -> float:
    return float(np.interp(0, self.false_alarms - self.misses, self.false_alarms))


def judged(confidences: Sequence[float], right: Sequence[bool]) -> Judged:
  return Judged(np.array(confidences, float), np.array(right, bool))


def normalised_cross_entropy(words: Judged) -> float:
  """Returns NIST's NCE: 1 - H(right | confidence) / H(right).

  It is 1 for perfect confidences, 0 for giving every word the share that are right, and
  below 0 for anything worse.
  """

  def entropy(confidences: np.ndarray) -> float:
    chances = np.where(words.right, confidences, 1 - confidences)
    chances = chances.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return float(-np.log(chances).sum())

  return 1 - entropy(words.confidences) / entropy(words.right.mean(keepdims=True))


def detection(words: Judged) -> Detection:
  """Returns the detection error trade-off, in O(words log words)."""
  levels, rank = np.unique(-words.confidences, return_inverse=True)
  hits, alarms = (
    np.r_[0, np.bincount(rank, x).cumsum()] / x.sum()
    for x in (words.right, ~words.right)
  )
  return Detection(np.r_[np.inf, -levels], 1 - hits, alarms)


def reliability(
  words: Judged,
) -> tuple[
  Float[np.ndarray, " bin"], Float[np.ndarray, " bin"], Int[np.ndarray, " bin"]
]:
  """Returns each band of confidence's mean, its share of right words, and its size."""
  _, band, counts = np.unique(
    np.digitize(words.confidences, _BIN_EDGES), return_inverse=True, return_counts=True
  )
  means, shares = (np.bincount(band, x) / counts for x in words)
  return means, shares, counts


def summary(words: Judged) -> dict[str, float | None]:
  """Returns the measures by name; each is None without both right and wrong words."""
  if not words.has_both:
    return dict.fromkeys(("nce", "auc", "eer"))
  curve = detection(words)
  return {
    "nce": normalised_cross_entropy(words),
    "auc": curve.area,
    "eer": 100 * curve.equal_error_rate,
  }
