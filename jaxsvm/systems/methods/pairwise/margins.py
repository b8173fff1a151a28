"""Moves the class models of `--method=svm` so as to widen the SVMs' margins.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 18. The paper has two
classes. Here one set of models serves every pair, so the sum of the pairs' dual optima
is lowered. The decoder's HMMs stay as they are.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import hmm, scores, svm
from jaxsvm.scores import margin
from jaxsvm.scores.pairs import ClassScores, pair_scores
from jaxsvm.scores.space import parameter_count
from jaxsvm.systems.kernels import pair_svms, segment_scores
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, Scorer

_MOVING = scores.ScoreSpace(margin.MOVING, "deviation")


@dataclasses.dataclass(frozen=True)
class Objective:
  """The SVMs whose optima are lowered. The fields are those of `SvmOptions`."""

  space: scores.ScoreSpace
  kernel: svm.Kernel
  dimensions: int
  full_metric: bool
  c: float


@jax.jit
def _moved(models: hmm.Hmm, step: Float[Array, "model step"], floor: Array) -> hmm.Hmm:
  gaussians = jax.vmap(lambda *x: scores.displace(*x, _MOVING).gaussians)(models, step)
  # Unlike a maximum, this leaves a variance that is on the floor its whole gradient.
  variances = jnp.where(gaussians.variances < floor, floor, gaussians.variances)
  return models._replace(gaussians=gaussians._replace(variances=variances))


@functools.partial(jax.jit, static_argnames="objective")
def _pair_optimum(
  objective: Objective, scored: ClassScores, labels: Array
) -> tuple[tuple[Array, Array], ClassScores]:
  """A pair's dual optimum and duality gap, and the optimum's gradient in the scores."""
  kept = scores.select_dimensions(pair_scores(scored), labels, objective.dimensions)
  c = objective.c / pair_svms.kernel_scale(objective.kernel, len(kept))

  def optimum(scored: ClassScores) -> tuple[Array, Array]:
    x = pair_scores(scored)[:, kept]
    value, solution = margin.dual_optimum(
      x, labels, c, objective.kernel, objective.full_metric
    )
    return value, abs(solution.duality_gap)

  return jax.value_and_grad(optimum, has_aux=True)(scored)


def _total_optimum(
  objective: Objective, examples: Sequence[Sequence[ClassScores]]
) -> tuple[np.ndarray, list[ClassScores]]:
  """`_pair_optimum` summed over the pairs, with a gradient for each example."""
  total = np.zeros(2)
  gradients = [[jax.tree.map(np.zeros_like, x) for x in group] for group in examples]
  for pair, scored, labels in pair_svms.each_pair(examples):
    if pair_svms.has_both_classes(labels):
      values, gradient = jax.device_get(_pair_optimum(objective, scored, labels))
      total += values
      for total_gradient, *row in zip(
        gradients[pair[0]] + gradients[pair[1]], *gradient
      ):
        total_gradient.log_likelihood[pair] += row[0]
        total_gradient.derivatives[pair] += row[1]
  return total, list(itertools.chain(*gradients))


def _pull_back(
  acoustics: Acoustics,
  models: hmm.Hmm,
  step: Array,
  floor: Array,
  space: scores.ScoreSpace,
  batch: tuple[Frames, ClassScores],
) -> tuple[Array, None]:
  """The gradient in the step, from that in each example's scores."""

  def scores_at(step: Array) -> ClassScores:
    moved = _moved(models, step, floor)
    return jax.vmap(
      lambda x: segment_scores.class_scores(Scorer(acoustics), moved, space, x)
    )(batch[0])

  scored, transpose = jax.vjp(scores_at, step)
  gradients = jax.tree.map(lambda x, y: x.astype(y.dtype), batch[1], scored)
  return transpose(gradients)[0], None


def train(
  model: Model,
  models: hmm.Hmm,
  groups: Sequence[Sequence[Frames]],
  objective: Objective,
  steps: int,
) -> tuple[hmm.Hmm, list[float]]:
  """Tries `steps` moves of the means and variances.

  A trial costs a scoring pass and all the SVMs, with their dimensions chosen afresh.
  An accepted one also costs a backward pass.

  Args:
    model: For its variance floor and its noise compensation.
    models: The stacked model of each class.
    groups: The examples of each class.
    objective: The SVMs.
    steps: How many moves to try.

  Returns:
    The moved models, and the summed optimum at the start and after each trial.
  """
  segments, space = list(itertools.chain(*groups)), objective.space
  floor, curve = np.asarray(model.variance_floor, np.float32), []
  size = parameter_count(jax.tree.map(lambda x: x[0], models), _MOVING)
  descent = margin.begin(np.zeros((len(groups), size), np.float32))
  for trial in range(steps + 1):
    step = margin.propose(descent)
    scored = segment_scores.score_groups(
      model, _moved(models, step, floor), space, groups
    )
    total, gradients = _total_optimum(objective, scored)
    value, gap = total.astype(np.float32)
    gradient: Any = np.zeros(step.shape)
    if trial < steps and margin.improves(jax.device_get(descent), value, gap):
      batches = segment_scores.score_batches(models, list(zip(segments, gradients)))
      shared = model.scorer.acoustics, models, step, floor, space
      gradient = batches.reduce(_pull_back, *shared)[0]
    gradient = gradient.astype(np.float32)
    descent = margin.judge(descent, margin.Trial(step, value, gap, gradient))
    curve.append(float(descent.best.objective))
    logging.info("Margin step %d: dual optimum %.5g", trial, curve[-1])
  return jax.device_get(_moved(models, descent.best.point, floor)), curve
