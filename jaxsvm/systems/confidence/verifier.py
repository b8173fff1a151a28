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
import scipy
from jaxtyping import Float, Int, Shaped

from jaxsvm.svm import least_squares
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.model import Model

PARTS = 8
OTHER = -1  # The label of an example of something that is no word of the vocabulary.
SLOPE_SECONDS = 0.02  # A slope is fitted to the frames within this time of its own.
_FEWEST_EXAMPLES = 2
_MOST_SLOPE_FRAMES = 1000  # More would be the mark of a damaged file.
_SHARPNESS, _RIDGE = 2.5, 0.1
# A word's mean spectrum says as much about the microphone as about its vowel.
_MEAN_REMOVED = 0.5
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
  model: Model,
  features: Float[np.ndarray, "time feature"],
  visits: Sequence[Int[np.ndarray, " bound"]],
  slope_frames: int,
) -> Supervectors:
  """Returns a supervector for each of some words.

  Args:
    model: If it takes cepstra, only their statics are read; otherwise all features.
    features: The features of the words' recording.
    visits: For each word, the frames at which it enters its states, and its end.
    slope_frames: The frames on each side to which a slope is fitted.
  """
  front_end = model.cepstral_front_end
  statics = features[:, : front_end.static_dimension] if front_end else features
  removed = np.full(statics.shape[1], _MEAN_REMOVED)
  if front_end:  # Loudness says nothing at all.
    removed[front_end.channels if front_end.fbank else front_end.cepstra :] = 1
  times, last = np.arange(len(statics)), len(statics) - 1
  slopes = sum(
    k * (statics[np.minimum(times + k, last)] - statics[np.maximum(times - k, 0)])
    for k in range(1, slope_frames + 1)
  )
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
    words: The words with enough examples, in order.
    centre: What is subtracted from each part of a supervector. A verifier from 0.2.0
      has only the first 40 dimensions of feature files, and reads no others.
    scale: What then divides each part.
    examples: The training supervectors, standardised and of length 1.
    weights: The weight of each example, and of its reversal, for each word.
    bias: What is added to the log ratio.
    slope_frames: As `supervectors` was given for the examples.
  """

  words: Int[np.ndarray, " word"]
  centre: Float[np.ndarray, "2 dim"]
  scale: Float[np.ndarray, "2 dim"]
  examples: Float[np.ndarray, "example part 2 dim"]
  weights: Float[np.ndarray, "2 example word"]
  bias: float
  slope_frames: int = 2

  def fits(self, model: Model) -> bool:
    """Whether its parts agree with each other and the model, as a file's may not."""
    statics = supervectors(model, np.zeros((1, model.dimension)), [], 1).shape[-1]
    part, count = (2, min(statics, self.centre.shape[-1])), len(self.examples)
    arrays = self.centre, self.scale, self.examples, self.weights
    shapes = [part, part, (count, PARTS, *part), (2, count, *self.words.shape)]
    return (
      [x.shape for x in arrays] == shapes
      and checks.finite(*arrays, self.bias)
      and bool((self.scale > 0).all())
      and self.examples.size > 0
      and checks.within(self.words, 0, len(model.inventory.words))
      and isinstance(self.slope_frames, int)
      and 0 < self.slope_frames <= _MOST_SLOPE_FRAMES
    )

  def log_ratios(
    self, vectors: Supervectors, words: Int[np.ndarray, " word"]
  ) -> Float[np.ndarray, " word"]:
    """Scores each supervector as its word; NaN for a word with too few examples."""
    column = self.words.searchsorted(words).clip(max=len(self.words) - 1)
    vectors = vectors[..., : self.centre.shape[-1]]
    standard = _standardised(vectors, self.centre, self.scale)
    kernels = _kernels(standard, self.examples.astype(np.float32))
    scores = np.einsum("rwe,rew->w", kernels, self.weights[:, :, column], dtype=float)
    return np.where(self.words[column] == words, scores + self.bias, np.nan)


class Examples(NamedTuple):
  """Supervectors, their words or `OTHER`, and groups of them to hold out together."""

  vectors: Supervectors
  words: Int[np.ndarray, " word"]
  groups: np.ndarray


def _standardised(vectors: Supervectors, centre: Any, scale: Any) -> Supervectors:
  standard = (vectors - centre) / scale
  lengths = np.sqrt(np.square(standard).sum((1, 2, 3), keepdims=True))
  return np.asarray(standard / np.maximum(lengths, 1e-6), np.float32)


def _kernels(
  rows: np.ndarray, columns: np.ndarray
) -> Float[np.ndarray, "2 row column"]:
  """Returns the kernel of each row with each column, played forwards and backwards."""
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
  """Returns the weights, and for each partition the scores with each group left out.

  With reversals the Gram matrix is [[A, B], [B, A]], which splits into A + B and A - B.
  """
  (even, even_scores), (odd, odd_scores) = (
    least_squares.solve_dual(gram, targets / 2, _RIDGE, partitions)
    for gram in (kernels[0] + kernels[1], kernels[0] - kernels[1])
  )
  return np.stack([even + odd, even - odd]), list(map(np.add, even_scores, odd_scores))


def fit_verifier(examples: Examples, slope_frames: int) -> Verifier | None:
  """Fits the regression, and calibrates it by Platt's method on held-out scores.

  A word's own scores come from leaving out each group. Those of unknown words come from
  leaving out each word, and taking the best score that another then gives it.
  """
  vectors, labels, groups = examples
  words, counts = np.unique(labels[labels != OTHER], return_counts=True)
  words, counts = words[counts >= _FEWEST_EXAMPLES], counts[counts >= _FEWEST_EXAMPLES]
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
    slope_frames,
  )


def _platt(positives: np.ndarray, negatives: np.ndarray) -> list[float]:
  """Fits the slope and bias of the log-likelihood ratio between two kinds of score."""
  sizes = len(positives), len(negatives)
  if not min(sizes):
    return _USUAL_LINE.tolist()
  scores = np.r_[positives, negatives]
  design = np.c_[scores, np.ones(len(scores))]
  labels, shares = np.repeat([[1, 0], np.divide(min(sizes), sizes)], sizes, 1)
  return fit_logistic(design, labels, shares, _USUAL_LINE, _LINE_DEVIATIONS).tolist()


def fit_logistic(
  design: Float[np.ndarray, "row column"],
  labels: Shaped[np.ndarray, " row"],
  counts: Float[np.ndarray, " row"],
  prior: Float[np.ndarray, " column"],
  deviations: Float[np.ndarray, " column"],
) -> Float[np.ndarray, " column"]:
  """Fits a logistic regression under a Gaussian prior, weighing rows by `counts`."""
  scaled, start = design * deviations, design @ prior

  def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
    odds = start + scaled @ steps
    value = counts @ (np.logaddexp(0, odds) - labels * odds) + steps @ steps / 2
    return value, (counts * (scipy.special.expit(odds) - labels)) @ scaled + steps

  result = scipy.optimize.minimize(loss, np.zeros(len(prior)), jac=True)
  return prior + deviations * result.x
