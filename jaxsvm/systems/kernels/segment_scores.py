"""Segments under the HMM of every word: log-likelihoods and Fisher vectors."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from numpy.typing import DTypeLike

from jaxsvm import hmm, scores
from jaxsvm.hmm import embedded
from jaxsvm.hmm.model import stacked_statistics
from jaxsvm.hmm.recursion import Transitions
from jaxsvm.language import graphs
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.parallel.buckets import stack_padded
from jaxsvm.parallel.runner import Batches
from jaxsvm.scores.first_order import pooled_hidden, scores_of_statistics
from jaxsvm.scores.pairs import ClassScores
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, Scorer

# Scoring a frame under this many Gaussians costs about one frame of Baum-Welch.
_GAUSSIANS_PER_UNIT_OF_WORK = 200


def graphs_alone(
  model: Model, pronunciations: Sequence[int], padded: bool = False
) -> tuple[hmm.Graph, Int[np.ndarray, "pronunciation state"]]:
  """Stacked graphs of pronunciations between silences, and each state's mixture."""
  inventory, edge = model.inventory, model.inventory.edge_phone
  wiring = graphs.padded_wiring if padded else graphs.tag_wiring
  tags = [inventory.tag(x, edge, edge) for x in pronunciations]
  wirings = stack_padded([wiring(inventory, tag) for tag in tags])
  pdfs = np.take_along_axis(wirings.pdfs, wirings.column, 1)
  return embedded.graph_of(np.asarray(model.hmms.log_transitions), wirings), pdfs


def word_models(model: Model, words: Sequence[int], padded: bool = False) -> hmm.Hmm:
  """The stacked HMMs of words, or `PAUSE`, each in its first pronunciation, alone.

  With `padded`, a word may have silence before and after it, as `widened` ones do.
  """
  firsts = [model.inventory.variants[word][0] for word in words]
  graph, pdfs = graphs_alone(model, firsts, padded)
  gaussians = hmm.Gaussians._make(np.asarray(x)[pdfs] for x in model.hmms.gaussians)
  return hmm.Hmm(gaussians, graph)


def widened(segments: Sequence[Segment], context: int) -> list[Segment]:
  """The segments, with each word reaching up to `context` frames into pauses beside it.

  A word's own boundaries would favour it over competitors, which now choose theirs.
  """
  spare = [min(x.end - x.start, context) if x.word == PAUSE else 0 for x in segments]
  return [
    x if x.word == PAUSE else x._replace(start=x.start - before, end=x.end + after)
    for x, before, after in zip(segments, [0, *spare], [*spare[1:], 0])
  ]


def classes_of(model: Model) -> tuple[int, ...]:
  """Every word and, where a word may turn out not to be there, `PAUSE`."""
  pause = bool(model.inventory.variants[PAUSE]) and not model.search.isolated
  words = tuple(range(len(model.inventory.words)))
  return (*words, PAUSE) if pause else words


def with_hidden(space: scores.ScoreSpace, model: Model) -> scores.ScoreSpace:
  """The space with the hidden layer of the model's network, if it has one."""
  return dataclasses.replace(space, hidden=model.scorer.hidden_width)


def class_scores(
  scorer: Scorer, models: hmm.Hmm, space: scores.ScoreSpace, frames: Frames
) -> ClassScores:
  """One segment under each of the stacked models, compensated for its noise."""
  acoustics = scorer.acoustics
  hidden = scorer.hidden(frames) if space.hidden else None
  noisy = models._replace(gaussians=acoustics.compensate(models.gaussians, frames))
  stats = stacked_statistics(noisy, frames.features, frames.length)
  if space.clean:
    moments = acoustics.clean_moments(models.gaussians, stats.moments, frames)
    stats = stats._replace(moments=moments)
  features, length, _ = frames
  finish = functools.partial(scores_of_statistics, space, features, length)
  totals, derivatives = jax.vmap(finish)(models if space.clean else noisy, stats)
  if hidden is not None:
    pooled = pooled_hidden(noisy, features, hidden, length)
    derivatives = jnp.hstack([derivatives, pooled.reshape(len(pooled), -1)])
  return ClassScores(totals, derivatives)


def score_size(models: hmm.Hmm, space: scores.ScoreSpace) -> int:
  """How many derivatives each of the stacked models gives."""
  one = jax.tree.map(lambda x: x[0], models)
  means, _, weights = one.gaussians
  # Only shapes count, and these spare the tracing of an E-step.
  moments, counts = hmm.Moments(weights, means, means), Transitions(*one.graph[:4])
  arguments = means[0], 1, one, hmm.Statistics(weights[0, 0], moments, counts)
  _, vector = jax.eval_shape(functools.partial(scores_of_statistics, space), *arguments)
  return vector.size + space.hidden * one.graph.log_start.size


def score_batches(models: hmm.Hmm, segments: Sequence[Any], runs: int = 1) -> Batches:
  """Batches of the right size for `class_scores`, if the job has so many such runs."""
  width = models.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT_OF_WORK
  return Batches(segments, "scoring", width=max(width, 1), cost=runs)


def _stored_scores(dtype: DTypeLike, *arguments: Any) -> ClassScores:
  scored = class_scores(*arguments)
  return scored._replace(derivatives=scored.derivatives.astype(dtype))


def score_all(
  model: Model,
  models: hmm.Hmm,
  space: scores.ScoreSpace,
  segments: Sequence[Frames],
  dtype: DTypeLike = np.float32,
) -> list[ClassScores]:
  """`class_scores` for each segment, with derivatives of the given type."""
  batches = score_batches(models, segments, runs=2)  # To tune, and then to refit.
  return batches.map(_stored_scores, dtype, model.scorer.up_to_network, models, space)


def score_groups(
  model: Model,
  models: hmm.Hmm,
  space: scores.ScoreSpace,
  groups: Sequence[Sequence[Frames]],
  dtype: DTypeLike = np.float32,
) -> list[list[ClassScores]]:
  """`score_all` for several groups of segments, in one pass."""
  scored = iter(score_all(model, models, space, list(itertools.chain(*groups)), dtype))
  return [list(itertools.islice(scored, len(group))) for group in groups]
