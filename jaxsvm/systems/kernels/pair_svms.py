"""The binary problems of one-versus-one training, padded to one size."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsvm import svm
from jaxsvm.parallel import buckets, runner
from jaxsvm.scores.pairs import ClassScores


def _problem(
  examples: Sequence[Sequence[ClassScores]], pair: list[int], size: int
) -> tuple[ClassScores, np.ndarray]:
  sample = next(x for group in examples for x in group).derivatives
  likelihoods, labels = np.zeros((size, 2), np.float32), np.zeros(size, np.int32)
  derivatives = np.zeros((size, 2, sample.shape[1]), sample.dtype)
  signed = [(x, sign) for i, sign in zip(pair, (1, -1)) for x in examples[i]]
  for row, (x, sign) in enumerate(signed):
    if np.isfinite(x.log_likelihood[pair]).all():
      likelihoods[row], derivatives[row] = x.log_likelihood[pair], x.derivatives[pair]
      labels[row] = sign
  return ClassScores(likelihoods, derivatives), labels


def each_pair(
  examples: Sequence[Sequence[ClassScores]],
) -> Iterator[tuple[list[int], ClassScores, np.ndarray]]:
  """Two classes, the scores of their examples under their two models, and labels.

  The first class's examples come first. Padding has label 0, as has an example that
  either model cannot produce.
  """
  size = buckets.round_up(sum(sorted(map(len, examples))[-2:]), 2)
  pairs = list(map(list, itertools.combinations(range(len(examples)), 2)))
  for pair in runner.progress(pairs, "SVMs"):
    yield pair, *_problem(examples, pair, size)


def has_both_classes(labels: np.ndarray) -> bool:
  return bool((labels > 0).any() and (labels < 0).any())


def kernel_scale(kernel: svm.Kernel, dimensions: int) -> float:
  """About the mean k(x, x) of whitened scores, which a cost is divided by."""
  return {"linear": dimensions, "polynomial": 2**kernel.degree}.get(kernel.name, 1)
