"""Generative kernels: segments scored under competing HMMs, and the SVM of a pair."""

import functools
import itertools
from collections.abc import Iterator, Sequence, Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from jaxsvm import hmm, svm
from jaxsvm.hmm import embedded
from jaxsvm.hmm.model import stacked_statistics
from jaxsvm.hmm.recursion import Transitions
from jaxsvm.language import graphs
from jaxsvm.parallel import buckets, runner
from jaxsvm.scores import Metric, ScoreSpace
from jaxsvm.scores.first_order import pooled_hidden, scores_of_statistics
from jaxsvm.scores.pairs import ClassScores, PairSvms, fit_space
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, FrameScorer

# Scoring a frame under this many Gaussians costs about one frame of Baum-Welch.
_GAUSSIANS_PER_UNIT_OF_WORK = 200
# Compensation and derivatives take this much more work than their memory suggests.
_COST = 5
# In units of the margin. Any closer to the optimum changes no decision that matters.
_TOLERANCE = 0.01

# Two classes, the scores of their examples under their two models, and their labels.
PairProblem = tuple[list[int], ClassScores, Int[np.ndarray, " example"]]


def graphs_alone(
  model: Model, pronunciations: Sequence[int], padded: bool = False
) -> tuple[hmm.Graph, Int[np.ndarray, "pronunciation state"]]:
  """Stacks the graphs of pronunciations between silences, and each state's pdf."""
  inventory, edge = model.inventory, model.inventory.edge_phone
  tied_graph = graphs.padded_graph if padded else graphs.tag_graph
  tags = [inventory.tag(x, edge, edge) for x in pronunciations]
  tied_graphs = buckets.stack_padded([tied_graph(inventory, tag) for tag in tags])
  pdfs = np.take_along_axis(tied_graphs.pdfs, tied_graphs.column, 1)
  return embedded.graph_of(np.asarray(model.hmms.log_transitions), tied_graphs), pdfs


def word_models(model: Model, words: Sequence[int], padded: bool = False) -> hmm.Hmm:
  """Stacks the HMMs of words, or `PAUSE`, each alone and in its first pronunciation.

  With `padded`, a word may have silence before and after it.
  """
  firsts = [model.inventory.variants[word][0] for word in words]
  graph, pdfs = graphs_alone(model, firsts, padded)
  gaussians = hmm.Gaussians._make(np.asarray(x)[pdfs] for x in model.hmms.gaussians)
  return hmm.Hmm(gaussians, graph)


def class_scores(
  scorer: FrameScorer, models: hmm.Hmm, space: ScoreSpace, frames: Frames
) -> ClassScores:
  """Scores one segment under each of the stacked models, compensated for its noise."""
  acoustics, features, length = scorer.acoustics, frames.features, frames.length
  noisy = models._replace(gaussians=acoustics.compensate(models.gaussians, frames))
  stats = stacked_statistics(noisy, features, length)
  if space.clean:
    moments = acoustics.clean_moments(models.gaussians, stats.moments, frames)
    stats = stats._replace(moments=moments)
  finish = functools.partial(scores_of_statistics, space, features, length)
  totals, derivatives = jax.vmap(finish)(models if space.clean else noisy, stats)
  if space.hidden:
    pooled = pooled_hidden(noisy, features, scorer.hidden(frames), length)
    derivatives = jnp.hstack([derivatives, pooled.reshape(len(pooled), -1)])
  return ClassScores(totals, derivatives)


def score_size(models: hmm.Hmm, space: ScoreSpace) -> int:
  """Returns how many derivatives each of the stacked models gives."""
  one = jax.tree.map(lambda x: x[0], models)
  means, _, weights = one.gaussians
  # Only shapes count, and these spare the tracing of an E-step.
  moments, counts = hmm.Moments(weights, means, means), Transitions(*one.graph[:4])
  arguments = means[0], 1, one, hmm.Statistics(weights[0, 0], moments, counts)
  _, vector = jax.eval_shape(functools.partial(scores_of_statistics, space), *arguments)
  return vector.size + space.hidden * one.graph.log_start.size


def score_batches(models: hmm.Hmm, segments: Sequence[Any]) -> runner.Batches:
  """Batches segments for `class_scores`."""
  width = models.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT_OF_WORK
  return runner.Batches(segments, "scoring", width=max(width, 1), cost=_COST)


def _stored_scores(dtype: DTypeLike, *arguments: Any) -> ClassScores:
  scored = class_scores(*arguments)
  return scored._replace(derivatives=scored.derivatives.astype(dtype))


def score_all(
  model: Model,
  models: hmm.Hmm,
  space: ScoreSpace,
  segments: Sequence[Frames],
  dtype: DTypeLike = np.float32,
) -> list[ClassScores]:
  """Returns the `class_scores` of each segment, with derivatives of the given type."""
  batches = score_batches(models, segments)
  return batches.map(_stored_scores, dtype, model.scorer.up_to_network, models, space)


def score_groups(
  model: Model,
  models: hmm.Hmm,
  space: ScoreSpace,
  groups: Sequence[Sequence[Frames]],
  dtype: DTypeLike = np.float32,
) -> list[list[ClassScores]]:
  """Runs `score_all` on several groups of segments, in one pass."""
  scored = iter(score_all(model, models, space, list(itertools.chain(*groups)), dtype))
  return [list(itertools.islice(scored, len(group))) for group in groups]


def largest_problem(examples: Sequence[Sized]) -> int:
  """The size that every pair is padded to, so that all share their compilations."""
  return buckets.round_up(sum(sorted(map(len, examples))[-2:]), 2)


def each_pair(
  examples: Sequence[Sequence[ClassScores]], size: int | None = None
) -> Iterator[PairProblem]:
  """Yields the problem of every two classes, padded to `size` or to the largest.

  The first class's examples come first, with label 1. Padding has label 0, as has an
  example that either model cannot produce.
  """
  size = size or largest_problem(examples)
  sample = next(x for group in examples for x in group).derivatives
  for pair in map(list, itertools.combinations(range(len(examples)), 2)):
    likelihoods, labels = np.zeros((size, 2), np.float32), np.zeros(size, np.int32)
    derivatives = np.zeros((size, 2, sample.shape[1]), sample.dtype)
    signed = [(x, sign) for i, sign in zip(pair, (1, -1)) for x in examples[i]]
    for row, (x, sign) in enumerate(signed):
      if np.isfinite(x.log_likelihood[pair]).all():
        likelihoods[row], derivatives[row] = x.log_likelihood[pair], x.derivatives[pair]
        labels[row] = sign
    yield pair, ClassScores(likelihoods, derivatives), labels


class Whitened(NamedTuple):
  """A pair's score-space, and its examples there. Padding has label 0."""

  dimensions: Int[np.ndarray, " kept"]
  metric: Metric
  ratio_scale: Float[np.ndarray, ""]
  examples: Float[np.ndarray, "example kept"]
  labels: Int[np.ndarray, " example"]


def whiten(
  scores: ClassScores, labels: np.ndarray, dimensions: int, full_metric: bool = False
) -> Whitened:
  """Keeps the dimensions with the highest Fisher ratios, and fits their metric."""
  space = jax.device_get(fit_space(scores, labels, dimensions, full_metric))
  return Whitened._make([*space, labels])


def fit_svms(
  problem: Whitened, kernel: svm.Kernel, costs: Sequence[float], gini: bool = False
) -> list[PairSvms]:
  """Fits a pair's SVM at each cost, starting from the last. Its classes are 0 and 1.

  If only one class has examples, the output is a constant 0.
  """
  x, labels = problem.examples, problem.labels
  svms: list[PairSvms] = []
  alpha, bias = np.zeros(len(labels), np.float32), np.zeros((), np.float32)
  for cost in costs:
    if has_both_classes(labels):
      if gini:
        solution: Any = svm.solve_gini(svm.gram(kernel, x), labels, cost)
      else:
        solution = svm.solve(
          kernel, x, labels, cost, tolerance=_TOLERANCE, alpha=alpha if svms else None
        )
      if not solution.converged:
        logging.warning("An SVM stopped with an optimality gap of %.2g", solution.gap)
      alpha, bias = np.asarray(solution.alpha), np.asarray(solution.bias)
    weights = (alpha * labels).astype(np.float32)
    support, weights = x[weights != 0], weights[weights != 0]
    if not len(support):
      support, weights = 0 * x[:1], np.zeros(1, np.float32)
    elif kernel.name == "linear":
      support, weights = (weights @ support)[None], np.ones(1, np.float32)
    space = problem.dimensions, problem.metric, problem.ratio_scale or np.float32(1)
    svms.append(PairSvms(np.arange(2, dtype=np.int32), *space, support, weights, bias))
  return svms


def has_both_classes(labels: Int[np.ndarray, " example"]) -> bool:
  return bool((labels > 0).any() and (labels < 0).any())


def kernel_scale(kernel: svm.Kernel, dimensions: int) -> float:
  """Returns about the mean k(x, x) of whitened scores, which a cost is divided by."""
  return {"linear": dimensions, "polynomial": 2**kernel.degree}.get(kernel.name, 1)
