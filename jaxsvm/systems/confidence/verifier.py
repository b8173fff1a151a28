"""Checks a word of a small vocabulary against examples of it: a least-squares SVM.

HMMs only rank the words that they know. Here a word is a supervector: its mean frame in
each of a few parts, which its HMM's states lay out. Kernel ridge regression gives 1 to
a word's own examples, and 0 to other words and to every example played backwards. The
Gaussian kernel gives 0 to whatever is like none of them.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.frontend import FrontEnd
from jaxsvm.svm import least_squares
from jaxsvm.systems.confidence.logistic import fit_logistic

PARTS = 8
OTHER = -1  # The label of an example of something that is no word of the vocabulary.
FEWEST_EXAMPLES = 8
_SHARPNESS, _RIDGE = 2.5, 0.1
# A word's mean spectrum says as much about the microphone as about its vowel.
_MEAN_REMOVED = 0.5
_MOST_DIMENSIONS = 40
# The log ratio as a line in the score, where the data are too few to say otherwise.
_USUAL_LINE = np.array([9.0, -5.5])
_LINE_DEVIATIONS = np.array([2.0, 1.5])
# A decoder aligns an unknown word to the nearest one, which leaving it out does not.
# Decoding with a word barred showed the log ratio r to be nearer 0.7 r - 0.6.
_TEMPERING, _OFFSET = 0.7, -0.6
# A word's usual score is shrunk to that of all words by this many examples.
_PRIOR_EXAMPLES, _LEAST_USUAL_SCORE = 5, 0.1

# Statics, then their slopes.
Supervectors = Float[np.ndarray, "word part 2 dim"]


def supervectors(
  front_end: FrontEnd | None,
  features: Float[np.ndarray, "time feature"],
  visits: Sequence[Int[np.ndarray, " bound"]],
) -> Supervectors:
  """Those of some words, given the frames at which each enters its states and ends."""
  statics = features[:, : front_end.static_dimension if front_end else _MOST_DIMENSIONS]
  removed = np.full(statics.shape[1], _MEAN_REMOVED)
  if front_end:  # Loudness says nothing at all.
    removed[front_end.channels if front_end.fbank else front_end.cepstra :] = 1
  padded = np.pad(statics, ((2, 2), (0, 0)), "edge")
  slopes = padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])
  frames = np.stack([statics, slopes], 1).astype(float)
  steps = np.linspace(0, 1, PARTS + 1)
  edges = np.reshape(
    [np.interp(steps * (len(x) - 1), np.arange(len(x)), x) for x in visits],
    (-1, PARTS + 1),
  )
  whole = np.minimum(edges.astype(int), len(frames) - 1)
  before = frames.cumsum(0) - frames
  sums = before[whole] + (edges - whole)[..., None, None] * frames[whole]
  vectors = np.diff(sums, axis=1) / np.diff(edges)[..., None, None]
  vectors[:, :, 0] -= removed * vectors[:, :, 0].mean(1, keepdims=True)
  return vectors.astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Verifier:
  """Gives log p(supervector | the word) - log p(supervector | a word it never met).

  Attributes:
    words: Those with enough examples, in order.
    centre: Is subtracted from each part of a supervector.
    scale: Then divides it.
    examples: The training supervectors, standardised and of length 1.
    weights: Of each example, and of its reversal, for each word.
    bias: Of the log ratio.
  """

  words: Int[np.ndarray, " word"]
  centre: Float[np.ndarray, "2 dim"]
  scale: Float[np.ndarray, "2 dim"]
  examples: Float[np.ndarray, "example part 2 dim"]
  weights: Float[np.ndarray, "2 example word"]
  bias: float

  def log_ratios(
    self, vectors: Supervectors, words: Int[np.ndarray, " word"]
  ) -> Float[np.ndarray, " word"]:
    """For each supervector as its word; NaN for a word that had too few examples."""
    column = self.words.searchsorted(words).clip(max=len(self.words) - 1)
    standard = _standardised(vectors, self.centre, self.scale)
    kernels = _kernels(standard, self.examples.astype(np.float32))
    scores = np.einsum("rwe,rew->w", kernels, self.weights[:, :, column], dtype=float)
    return np.where(self.words[column] == words, scores + self.bias, np.nan)


class Examples(NamedTuple):
  """Supervectors, their words or `OTHER`, and groups of them to hold out together."""

  vectors: Supervectors
  words: Int[np.ndarray, " word"]
  groups: np.ndarray

  def take(self, rows: Any) -> "Examples":
    return Examples._make(x[rows] for x in self)


def _standardised(vectors: Supervectors, centre: Any, scale: Any) -> Supervectors:
  standard = (vectors - centre) / scale
  lengths = np.sqrt(np.square(standard).sum((1, 2, 3), keepdims=True))
  return np.asarray(standard / np.maximum(lengths, 1e-6), np.float32)


def _kernels(
  rows: np.ndarray, columns: np.ndarray
) -> Float[np.ndarray, "2 row column"]:
  """The kernel of each row with each column, and with each column played backwards."""
  backwards = columns[:, ::-1] * np.array([[1], [-1]], np.float32)
  size = columns[0].size
  products = [
    rows.reshape(-1, size) @ x.reshape(-1, size).T for x in (columns, backwards)
  ]
  return np.exp(_SHARPNESS * (np.stack(products) - 1))


def _ridge(
  kernels: Float[np.ndarray, "2 example example"],
  targets: Float[np.ndarray, "example word"],
  partitions: Sequence[np.ndarray],
) -> tuple[Float[np.ndarray, "2 example word"], list[np.ndarray]]:
  """The weights, and for each partition each example's scores without its group.

  With reversals the Gram matrix is [[A, B], [B, A]], which splits into A + B and A - B.
  """
  halves, held_out = zip(
    least_squares.solve_dual(kernels[0] + kernels[1], targets / 2, _RIDGE, partitions),
    least_squares.solve_dual(kernels[0] - kernels[1], targets / 2, _RIDGE, partitions),
  )
  scores = [even + odd for even, odd in zip(*held_out)]
  return np.stack([halves[0] + halves[1], halves[0] - halves[1]]), scores


def fit_verifier(examples: Examples) -> Verifier | None:
  """Fits the regression, and calibrates it by Platt's method on held-out scores.

  A word's own scores come from leaving out each group. Those of unknown words come from
  leaving out each word, and taking the best score that another then gives it.
  """
  vectors, labels, groups = examples
  words, counts = np.unique(labels[labels != OTHER], return_counts=True)
  words, counts = words[counts >= FEWEST_EXAMPLES], counts[counts >= FEWEST_EXAMPLES]
  if not len(words):
    return None
  is_own = labels[:, None] == words
  is_known, targets = is_own.any(1), is_own.astype(np.float32)
  means = np.tensordot(targets / counts, vectors, (0, 0))
  residuals = vectors[is_known] - means[is_own[is_known].argmax(1)]
  scale = np.maximum(residuals.std((0, 1)), 1e-3 * vectors.std() + 1e-12)
  centre = vectors[is_known].mean((0, 1)) * [[1], [0]]
  standard = _standardised(vectors, centre, scale)
  weights, (by_group, by_word) = _ridge(
    _kernels(standard, standard), targets, (groups, labels)
  )
  own = by_group * is_own
  usual = own.sum(0) + _PRIOR_EXAMPLES * own.sum() / counts.sum()
  usual = np.maximum(usual / (counts + _PRIOR_EXAMPLES), _LEAST_USUAL_SCORE)
  positives = (own / usual)[is_known].sum(1)
  others = np.where(is_known[:, None], by_word, by_group) / usual
  negatives = np.where(is_own, -np.inf, others).max(1)
  slope, bias = _platt(positives, negatives[np.isfinite(negatives)])
  return Verifier(
    words,
    centre.astype(np.float32),
    scale.astype(np.float32),
    standard.astype(np.float16),
    (weights * _TEMPERING * slope / usual).astype(np.float16),
    _TEMPERING * bias + _OFFSET,
  )


def _platt(positives: np.ndarray, negatives: np.ndarray) -> list[float]:
  """The slope and bias of the log-likelihood ratio between two kinds of score."""
  sizes = len(positives), len(negatives)
  if not min(sizes):
    return _USUAL_LINE.tolist()
  scores = np.r_[positives, negatives]
  design = np.c_[scores, np.ones(len(scores))]
  labels, shares = np.repeat([[1, 0], np.divide(min(sizes), sizes)], sizes, 1)
  return fit_logistic(design, labels, shares, _USUAL_LINE, _LINE_DEVIATIONS).tolist()
