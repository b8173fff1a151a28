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
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import hmm, scores, svm
from jaxsvm.data import splits
from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import moved_like
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import runner
from jaxsvm.parallel.buckets import stack_padded
from jaxsvm.scores import ScoreSpace, margin
from jaxsvm.scores.pairs import ClassScores, pair_scores
from jaxsvm.scores.space import parameter_count
from jaxsvm.systems import kernels, stacking, tuning
from jaxsvm.systems.job import Fold, Job, Part, with_copies
from jaxsvm.systems.methods.options import MOST_PAIRWISE_WORDS, SvmOptions
from jaxsvm.systems.methods.pairwise.rescorer import Pairwise, widened
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.vocabulary import merged_components

# The SVMs that only serve to choose settings take at most so many examples of a word.
_TRIAL_EXAMPLES = 512
# If the scores of all examples under all models need more, each pair finds its own.
_SCORE_BYTES = 2**30
_CONTEXT_SECONDS = 0.2
# A pause shorter than this could never be taken for a word.
_SHORTEST_PAUSE_SECONDS = 0.1
_COPIES, _COPIES_WITHOUT_NOISE = 4, 2
# Held-out errors hardly change from a third of this cost to three times it.
_COST = 1.5
# The values to try on dev data, and the one to fall back on.
_EPSILONS, _EPSILON = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 100.0), 1.0
_MOVING = ScoreSpace(margin.MOVING, "deviation")

T = TypeVar("T")
Groups = Sequence[Sequence[Frames]]  # The examples of each class.


def check(model: Model, options: SvmOptions) -> None:
  """Refuses a vocabulary that cannot have an SVM for every two words."""
  if not 2 <= (count := len(model.inventory.words)) <= MOST_PAIRWISE_WORDS:
    raise InputError(
      f"pairwise SVMs need 2 to {MOST_PAIRWISE_WORDS} words, and this model has {count}"
      "; leave out --method and its flags for a method that suits"
    )


def train(job: Job, options: SvmOptions = SvmOptions()) -> Model:
  """Puts pairwise SVMs on the starting model, with epsilon chosen by `tuning`."""
  check(job.final.model, options)
  is_clean = job.final.model.vts and not job.expects_noise
  job = with_copies(job, _COPIES_WITHOUT_NOISE if is_clean else _COPIES, roughly=True)
  grid = {"epsilon": _EPSILONS if options.epsilon is None else (options.epsilon,)}
  default = {"epsilon": _epsilon(options)}
  examples = functools.cache(lambda: Examples(job.final.model, job.parts, options))

  @functools.cache
  def trained(without: int | None) -> Pairwise:
    return examples().fit([options.c or _COST], without)[0]

  def tune() -> tuning.Choice:
    counters = [
      _counter(fold, trained(number if fold.speech else None))
      for number, fold in job.tested.items()
    ]
    return tuning.choose_over_folds("svm", grid, default, job, counters)

  def fit(settings: tuning.Settings) -> Model:
    rescorer = dataclasses.replace(trained(None), **settings)
    return stacking.stacked(job.final.model, rescorer, "svm")

  return tuning.chosen_model(job, default, tune, fit)


def _counter(fold: Fold, rescorer: Pairwise) -> tuning.Counted:
  """A fold's errors without the SVMs, and what counts them at any epsilon."""
  model, _, dev = fold
  decoded = stacking.decode(model, dev)
  terms = rescorer.terms(model, rescorer.segments(dev, decoded))

  def errors(epsilon: float) -> tuning.Errors:
    relabelled = dataclasses.replace(rescorer, epsilon=epsilon).relabel(decoded, terms)
    return tuning.decoded_errors(model, dev, relabelled)

  return tuning.decoded_errors(model, dev, decoded), errors


def _epsilon(options: SvmOptions) -> float:
  return _EPSILON if options.epsilon is None else options.epsilon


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


class Examples:
  """Every aligned example of each word, with the class models of its fold."""

  def __init__(self, model: Model, parts: Sequence[Part], options: SvmOptions) -> None:
    """`model` is the one that the final SVMs are for."""
    self._model, self._options, self._space = model, options, options.space
    if options.hidden_scores:
      self._space = dataclasses.replace(self._space, hidden=model.scorer.hidden_width)
    if (context := options.context_frames) is None:
      context = model.frames_in(_CONTEXT_SECONDS)
    found, self._context = [word_examples(part, context) for part in parts], context
    self._classes = tuple(dict.fromkeys(itertools.chain(*found)))
    self._fold_models: dict[Any, Model] = dict(enumerate(x.model for x in parts))
    self._examples = [[x.get(word, []) for word in self._classes] for x in found]
    groups = _joined(self._examples)
    if unseen := [
      model.inventory.words[x] for x, y in zip(self._classes, groups) if not y
    ]:
      names = " ".join(unseen)
      logging.warning(
        "No examples of %s: likelihoods alone will decide for them", names
      )
    self._plain = self._moved = self._word_models(model)
    size = kernels.score_size(self._plain, self._space)
    if options.margin_steps:
      each = 4 * len(groups) ** 2 * (1 + size)
      sample = [splits.evenly(group, max(_SCORE_BYTES // each, 2)) for group in groups]
      self._moved, _ = widen_margins(model, self._plain, sample, options)
    # Roots are of unit size, so half precision holds them.
    self._dtype = np.dtype(np.float16 if self._space.root else np.float32)
    each = self._dtype.itemsize * len(groups) * size
    fits = each * sum(map(len, groups)) <= _SCORE_BYTES
    self._scores = self._scored([*range(len(groups))]) if fits else None

  def fit(self, costs: Sequence[float], without: int | None = None) -> list[Pairwise]:
    """A rescorer for each cost. Without a fold, it takes a sample of the others."""
    options, kernel, rows = self._options, svm.Kernel(self._options.kernel), []
    count = math.comb(len(self._classes), 2)
    for pair, scored, labels in runner.progress(self._problems(without), "SVMs", count):
      problem = kernels.whiten(scored, labels, options.dimensions, options.full_metric)
      scale = kernels.kernel_scale(kernel, len(problem.dimensions))
      svms = kernels.fit_svms(problem, kernel, [cost / scale for cost in costs])
      rows.append([one._replace(classes=np.array(pair, np.int32)) for one in svms])
    models = self._models(self._fold_models.get(without, self._model))
    shared = self._classes, models, self._space, kernel
    return [
      Pairwise(*shared, stack_padded(x), _epsilon(options), self._context)
      for x in zip(*rows)
    ]

  def _word_models(self, model: Model) -> hmm.Hmm:
    """Under VTS, scores that are averaged by state take one Gaussian for each state.

    Those serve the SVMs as well as the mixtures do, at a fifth of the cost.
    """
    if model.vts and self._space.by_state and not self._options.margin_steps:
      merged = model.hmms._replace(gaussians=merged_components(model.hmms.gaussians))
      model = model.replace(hmms=merged)
    return kernels.word_models(model, self._classes, self._context > 0)

  def _models(self, model: Model) -> hmm.Hmm:
    """A model's classes, moved as `widen_margins` moved those of the final model."""
    models = self._word_models(model)
    if not self._options.margin_steps:
      return models
    steps = (x.gaussians for x in (models, self._plain, self._moved))
    return models._replace(gaussians=jax.device_get(moved_like(*steps)))

  def _scored(self, classes: list[int]) -> list[list[list[ClassScores]]]:
    """For each fold, the examples of some classes under the models of those classes."""
    scored = []
    for model, groups in zip(self._fold_models.values(), self._examples):
      models = jax.tree.map(operator.itemgetter(np.array(classes)), self._models(model))
      chosen = [groups[x] for x in classes]
      scored.append(
        kernels.score_groups(model, models, self._space, chosen, self._dtype)
      )
    return scored

  def _problems(self, without: int | None) -> Iterator[kernels.PairProblem]:
    """Scoring pair by pair takes twice as long, in a pair's memory."""
    kept = [number != without for number in self._fold_models]

    def used(folds: Sequence[Sequence[Sequence[T]]]) -> list[list[T]]:
      groups = _joined([*itertools.compress(folds, kept)])
      return (
        groups if all(kept) else [splits.evenly(x, _TRIAL_EXAMPLES) for x in groups]
      )

    size = kernels.largest_problem(used(self._examples))
    if self._scores:
      yield from kernels.each_pair(used(self._scores), size)
      return
    for pair in map(list, itertools.combinations(range(len(self._classes)), 2)):
      yield pair, *next(kernels.each_pair(used(self._scored(pair)), size))[1:]


def _joined(folds: Sequence[Sequence[Sequence[T]]]) -> list[list[T]]:
  """Each class's examples, from those of each fold."""
  return [[*itertools.chain(*groups)] for groups in zip(*folds)]


def fit(part: Part, options: SvmOptions, costs: Sequence[float]) -> list[Pairwise]:
  """Returns a rescorer for each cost, trained on every aligned example of each word."""
  return Examples(part.model, [part], options).fit(costs)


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
