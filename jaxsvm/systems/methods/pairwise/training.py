"""Trains and tunes the one-versus-one SVMs of `--method=svm`.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Section 4.1.
"""

import collections
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import hmm, scores, svm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import runner
from jaxsvm.parallel.buckets import stack_padded
from jaxsvm.scores import ScoreSpace, margin
from jaxsvm.scores.pairs import ClassScores, pair_scores
from jaxsvm.scores.space import parameter_count
from jaxsvm.systems import kernels, stacking, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.options import SvmOptions
from jaxsvm.systems.methods.pairwise.rescorer import Pairwise, widened
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search import alignment

MAX_WORDS = 64
# If the scores of all examples under all models need more, each pair finds its own.
_SCORE_BYTES = 2**30
_CONTEXT_SECONDS = 0.2
# A pause shorter than this could never be taken for a word.
_SHORTEST_PAUSE_SECONDS = 0.1
_COPIES, _COPIES_WITHOUT_NOISE = 4, 3
# The values to try on dev data, and the one to fall back on.
_COSTS, _COST = (0.3, 1.0, 3.0), 1.0
_EPSILONS, _EPSILON = (0.0, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 100.0), 2.0
_MOVING = ScoreSpace(margin.MOVING, "deviation")

Groups = Sequence[Sequence[Frames]]  # The examples of each class.


def train(job: Job, options: SvmOptions = SvmOptions()) -> Model:
  """Puts pairwise SVMs on the starting model, with C and epsilon chosen on dev data."""
  words = len(job.final.model.inventory.words)
  if not 2 <= words <= MAX_WORDS:
    raise InputError(
      f"pairwise SVMs need 2 to {MAX_WORDS} words, and this model has {words}"
      + ("; use --method=confusion" if words > MAX_WORDS else "")
    )
  is_clean = job.final.model.vts and not job.expects_noise
  usual = _COPIES_WITHOUT_NOISE if is_clean else _COPIES
  job = with_copies(job, usual, for_tuning=1)
  costs = _COSTS if options.c is None else (options.c,)
  epsilons = _EPSILONS if options.epsilon is None else (options.epsilon,)
  default = {"c": options.c or _COST, "epsilon": _epsilon(options)}

  def finished(part: Part, rescorer: Pairwise, settings: tuning.Settings) -> Model:
    rescorer = dataclasses.replace(rescorer, epsilon=settings["epsilon"])
    return stacking.stacked(part.model, rescorer, "svm")

  def tune(part: Part, dev: Speech) -> tuple[tuning.Settings, Model]:
    model, rescorers = part.model, fit(part, options, costs)
    decoded = stacking.decode(model, dev)
    before = tuning.decoded_errors(model, dev, decoded)
    logging.info("Without the SVMs there are %d dev errors", before.sum())
    terms = _terms_of_each(model, rescorers, rescorers[0].segments(dev, decoded))

    def errors(c: float, epsilon: float) -> tuning.Errors:
      rescorer = dataclasses.replace(rescorers[0], epsilon=epsilon)
      relabelled = rescorer.relabel(decoded, terms[costs.index(c)])
      return tuning.decoded_errors(model, dev, relabelled)

    best = tuning.search({"c": costs, "epsilon": epsilons}, default, errors)
    return best, finished(part, rescorers[costs.index(best["c"])], best)

  def refit(part: Part, settings: tuning.Settings) -> Model:
    return finished(part, fit(part, options, [settings["c"]])[0], settings)

  if len(costs) * len(epsilons) == 1:
    return refit(job.final, default)
  return tuning.tune_and_refit(job, default, tune, refit)


def _epsilon(options: SvmOptions) -> float:
  return _EPSILON if options.epsilon is None else options.epsilon


def _terms_of_each(
  model: Model, rescorers: Sequence[Pairwise], segments: Sequence[Frames]
) -> list[np.ndarray]:
  """`Pairwise.terms` for rescorers that differ in their SVMs alone, in one pass."""
  stacked = stack_padded([rescorer.svms for rescorer in rescorers])
  svms = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)
  terms = dataclasses.replace(rescorers[0], svms=svms).terms(model, segments)
  return np.split(terms, len(rescorers), axis=2)


def word_examples(part: Part, context: int = 0) -> dict[int, list[Frames]]:
  """Returns the aligned examples of each word, and of `PAUSE` if words may be deleted.

  Each word takes up to `context` frames of the pauses beside it.
  """
  model, found = part.model, collections.defaultdict(list)
  shortest = model.frames_in(_SHORTEST_PAUSE_SECONDS)
  for recording, segments in zip(part.speech, alignment.align(*part)):
    for word, start, end, *_ in widened(segments, context):
      if word != PAUSE or end - start >= shortest:
        found[word].append(frames_of(recording, start, end))
  examples = {word: found[word] for word in range(len(model.inventory.words))}
  # There are more pauses than examples of any word, and they are easy.
  pauses = splits.evenly(found[PAUSE], max(map(len, examples.values())))
  return (
    examples | {PAUSE: pauses} if pauses and not model.search.isolated else examples
  )


def fit(part: Part, options: SvmOptions, costs: Sequence[float]) -> list[Pairwise]:
  """Returns a rescorer for each cost, trained on every aligned example of each word."""
  model, space, kernel = part.model, options.space, svm.Kernel(options.kernel)
  if (context := options.context_frames) is None:
    context = model.frames_in(_CONTEXT_SECONDS)
  examples = word_examples(part, context)
  classes, groups = tuple(examples), list(examples.values())
  if unseen := [model.inventory.words[x] for x in classes if not examples[x]]:
    names = " ".join(unseen)
    logging.warning("No examples of %s: likelihoods alone will decide for them", names)
  models = kernels.word_models(model, classes, padded=context > 0)
  if options.margin_steps:
    each = 4 * len(classes) ** 2 * (1 + kernels.score_size(models, space))
    sample = [splits.evenly(group, max(_SCORE_BYTES // each, 2)) for group in groups]
    models, _ = widen_margins(model, models, sample, options)
  if options.hidden_scores:
    space = dataclasses.replace(space, hidden=model.scorer.hidden_width)
  problems, rows = _problems(model, models, space, groups), []
  count = math.comb(len(classes), 2)
  for pair, scored, labels in runner.progress(problems, "SVMs", count):
    problem = kernels.whiten(scored, labels, options.dimensions, options.full_metric)
    scale = kernels.kernel_scale(kernel, len(problem.dimensions))
    svms = kernels.fit_svms(problem, kernel, [cost / scale for cost in costs])
    rows.append([one._replace(classes=np.array(pair, np.int32)) for one in svms])
  return [
    Pairwise(
      classes, models, space, kernel, stack_padded(x), _epsilon(options), context
    )
    for x in zip(*rows)
  ]


def _problems(
  model: Model, models: hmm.Hmm, space: ScoreSpace, groups: Groups
) -> Iterator[kernels.PairProblem]:
  """Scores every example. Pair by pair takes twice as long, in a pair's memory."""
  # Roots are of unit size, so half precision holds them.
  dtype = np.dtype(np.float16 if space.root else np.float32)
  each = dtype.itemsize * len(groups) * kernels.score_size(models, space)
  if each * sum(map(len, groups)) <= _SCORE_BYTES:
    scored = kernels.score_groups(model, models, space, groups, dtype)
    yield from kernels.each_pair(scored)
    return
  for pair in map(list, itertools.combinations(range(len(groups)), 2)):
    two = jax.tree.map(operator.itemgetter(np.array(pair)), models)
    scored = kernels.score_groups(model, two, space, [groups[x] for x in pair], dtype)
    yield pair, *next(kernels.each_pair(scored, kernels.largest_problem(groups)))[1:]


def widen_margins(
  model: Model, models: hmm.Hmm, groups: Groups, options: SvmOptions
) -> tuple[hmm.Hmm, list[float]]:
  """Tries `margin_steps` moves of the means and variances of the class models.

  Gales and Layton, "Training Augmented Models using SVMs", Eq. 18. The paper has two
  classes. Here one set of models serves every pair, so the sum of the pairs' dual
  optima is lowered. A trial costs a scoring pass and all the SVMs, with their
  dimensions chosen afresh. An accepted one also costs a backward pass.

  Returns:
    The moved models, and the summed optimum at the start and after each trial.
  """
  segments, space = list(itertools.chain(*groups)), options.space
  floor, curve = np.asarray(model.variance_floor, np.float32), []
  size = parameter_count(jax.tree.map(lambda x: x[0], models), _MOVING)
  descent = margin.begin(np.zeros((len(groups), size), np.float32))
  for trial in range(options.margin_steps + 1):
    step = margin.propose(descent)
    scored = kernels.score_groups(model, _moved(models, step, floor), space, groups)
    (value, gap), gradients = _total_optimum(options, scored)
    gradient: Any = np.zeros(step.shape)
    is_last = trial == options.margin_steps
    if not is_last and margin.improves(jax.device_get(descent), value, gap):
      batches = kernels.score_batches(models, list(zip(segments, gradients)))
      shared = FrameScorer(model.scorer.acoustics), models, step, floor, space
      gradient = batches.reduce(_pull_back, *shared)[0]
    descent = margin.judge(
      descent, margin.Trial(step, value, gap, np.float32(gradient))
    )
    curve.append(float(descent.best.objective))
    logging.info("Margin step %d: dual optimum %.5g", trial, curve[-1])
  return jax.device_get(_moved(models, descent.best.point, floor)), curve


@jax.jit
def _moved(models: hmm.Hmm, step: Float[Array, "model step"], floor: Array) -> hmm.Hmm:
  gaussians = jax.vmap(lambda *x: scores.displace(*x, _MOVING).gaussians)(models, step)
  # Unlike a maximum, this leaves a variance that is on the floor its whole gradient.
  variances = jnp.where(gaussians.variances < floor, floor, gaussians.variances)
  return models._replace(gaussians=gaussians._replace(variances=variances))


@functools.partial(jax.jit, static_argnames="options")
def _pair_optimum(
  options: SvmOptions, scored: ClassScores, labels: Array
) -> tuple[tuple[Array, Array], ClassScores]:
  """A pair's dual optimum and duality gap, and the optimum's gradient in the scores."""
  kept = scores.select_dimensions(pair_scores(scored), labels, options.dimensions)
  kernel = svm.Kernel(options.kernel)
  c = (options.c or _COST) / kernels.kernel_scale(kernel, len(kept))

  def optimum(scored: ClassScores) -> tuple[Array, Array]:
    x = pair_scores(scored)[:, kept]
    value, solution = margin.dual_optimum(x, labels, c, kernel, options.full_metric)
    return value, abs(solution.duality_gap)

  return jax.value_and_grad(optimum, has_aux=True)(scored)


def _total_optimum(
  options: SvmOptions, examples: Sequence[Sequence[ClassScores]]
) -> tuple[Float[np.ndarray, " 2"], list[ClassScores]]:
  """Sums `_pair_optimum` over the pairs, with a gradient for each example."""
  total = np.zeros(2)
  gradients = [[jax.tree.map(np.zeros_like, x) for x in group] for group in examples]
  options = dataclasses.replace(options, scores=())  # A list could not be hashed.
  for pair, scored, labels in kernels.each_pair(examples):
    if kernels.has_both_classes(labels):
      values, gradient = jax.device_get(_pair_optimum(options, scored, labels))
      total += values
      for summed, *row in zip(gradients[pair[0]] + gradients[pair[1]], *gradient):
        summed.log_likelihood[pair] += row[0]
        summed.derivatives[pair] += row[1]
  return total.astype(np.float32), list(itertools.chain(*gradients))


def _pull_back(
  scorer: FrameScorer,
  models: hmm.Hmm,
  step: Array,
  floor: Array,
  space: ScoreSpace,
  batch: tuple[Frames, ClassScores],
) -> tuple[Array, None]:
  """Returns the gradient in the step, from the gradient in each example's scores."""

  def scores_at(step: Array) -> ClassScores:
    moved = _moved(models, step, floor)
    return jax.vmap(lambda x: kernels.class_scores(scorer, moved, space, x))(batch[0])

  scored, transpose = jax.vjp(scores_at, step)
  gradients = jax.tree.map(lambda x, y: x.astype(y.dtype), batch[1], scored)
  return transpose(gradients)[0], None
