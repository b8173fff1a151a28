"""Trains and tunes the one-versus-one SVMs of `--method=svm`.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Section 4.1.
"""

import collections
import dataclasses
import operator
import sys
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from absl import logging

from jaxsvm import hmm, svm
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel.buckets import stack_padded
from jaxsvm.scores import ScoreSpace, pairs
from jaxsvm.systems import stacking, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.kernels import pair_svms, segment_scores
from jaxsvm.systems.methods.pairwise import margins
from jaxsvm.systems.methods.pairwise.options import SvmOptions
from jaxsvm.systems.methods.pairwise.rescorer import Pairwise
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, frames_of
from jaxsvm.systems.search import alignment

MAX_WORDS = 64
# If the scores of all examples under all models need more, each pair finds its own.
_SCORE_BYTES = 2**30
# A pause shorter than this could never be taken for a word.
_SHORTEST_PAUSE = 10
_COPIES, _COPIES_WITHOUT_NOISE = 4, 3
_COST, _EPSILON = 1.0, 2.0
_COSTS = (0.3, 1.0, 3.0)
_EPSILONS = (0.0, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 100.0)

Problem = tuple[list[int], pairs.ClassScores, np.ndarray]  # As `each_pair` yields.


def word_examples(
  part: Part, classes: Sequence[int], most: int, context: int = 0
) -> list[list[Frames]]:
  """Up to `most` aligned examples of each class, spread evenly over the corpus."""
  examples = collections.defaultdict(list)
  for recording, segments in zip(part.speech, alignment.align(*part)):
    for word, start, end, *_ in segment_scores.widened(segments, context):
      if word != PAUSE or end - start >= _SHORTEST_PAUSE:
        examples[word].append(frames_of(recording, start, end))
  # There are more pauses than examples of any word, and they are easy.
  commonest = max(len(examples[word]) for word in classes if word != PAUSE)
  examples[PAUSE] = _spread(examples[PAUSE], min(most, commonest))
  return [_spread(examples[word], most) for word in classes]


def _spread(examples: list[Frames], most: int) -> list[Frames]:
  count = min(len(examples), most)
  return [examples[i * len(examples) // count] for i in range(count)]


def fit_pairs(
  examples: Sequence[Sequence[pairs.ClassScores]],
  options: SvmOptions,
  costs: Sequence[float],
) -> list[pairs.PairSvms]:
  """The SVMs of every pair at each cost, from the scores of each class's examples."""
  return _solve(pair_svms.each_pair(examples), options, costs)


def _solve(
  problems: Iterable[Problem], options: SvmOptions, costs: Sequence[float]
) -> list[pairs.PairSvms]:
  kernel, rows = svm.Kernel(options.kernel), []
  for pair, scores, labels in problems:
    problem = pair_svms.whiten(scores, labels, options.dimensions, options.full_metric)
    scale = pair_svms.kernel_scale(kernel, len(problem.dimensions))
    svms = pair_svms.fit_svms(problem, kernel, [cost / scale for cost in costs])
    rows.append([one._replace(classes=np.array(pair, np.int32)) for one in svms])
  return list(map(stack_padded, zip(*rows)))


def _problems(
  model: Model, models: hmm.Hmm, space: ScoreSpace, groups: Sequence[Sequence[Frames]]
) -> Iterator[Problem]:
  """Scores every example. Pair by pair takes twice as long, in a pair's memory."""
  # Roots are of unit size, so half precision holds them.
  dtype = np.dtype(np.float16 if space.root else np.float32)
  each = dtype.itemsize * len(groups) * segment_scores.score_size(models, space)
  if each * sum(map(len, groups)) <= _SCORE_BYTES:
    scored = segment_scores.score_groups(model, models, space, groups, dtype)
    yield from pair_svms.each_pair(scored)
    return
  size = pair_svms.largest_problem(groups)
  for pair in pair_svms.pairs_with_progress(len(groups)):
    two = jax.tree.map(operator.itemgetter(np.array(pair)), models)
    own = [groups[index] for index in pair]
    scored = segment_scores.score_groups(model, two, space, own, dtype)
    yield pair, *pair_svms.pair_problem(scored, [0, 1], size)


def fit(part: Part, options: SvmOptions, costs: Sequence[float]) -> list[Pairwise]:
  """A rescorer for each cost, trained on every aligned example of each word."""
  classes, context = segment_scores.classes_of(part.model), options.context_frames
  models = segment_scores.word_models(part.model, classes, padded=context > 0)
  space = options.space
  groups = word_examples(part, classes, sys.maxsize, context)
  if PAUSE in classes and not groups[-1]:  # Likelihoods alone have already chosen.
    classes, groups = classes[:-1], groups[:-1]
    models = jax.tree.map(lambda x: x[:-1], models)
  if unseen := [x for x, group in zip(classes, groups) if not group]:
    names = " ".join(part.model.inventory.words[x] for x in unseen)
    logging.warning("No examples of %s: likelihoods alone will decide for them", names)
  kernel = svm.Kernel(options.kernel)
  if steps := options.margin_steps:
    objective = margins.Objective(
      space, kernel, options.dimensions, options.full_metric, options.c or _COST
    )
    each = 4 * len(classes) ** 2 * (1 + segment_scores.score_size(models, space))
    sample = [_spread(group, max(_SCORE_BYTES // each, 2)) for group in groups]
    models, _ = margins.train(part.model, models, sample, objective, steps)
  if options.hidden_scores:
    space = segment_scores.with_hidden(space, part.model)
  svms = _solve(_problems(part.model, models, space, groups), options, costs)
  epsilon = _epsilon(options)
  return [Pairwise(classes, models, space, kernel, x, epsilon, context) for x in svms]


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


def train(job: Job, options: SvmOptions = SvmOptions()) -> Model:
  """The starting model with pairwise SVMs on top, C and epsilon chosen on dev data."""
  words = len(job.final.model.inventory.words)
  if not 2 <= words <= MAX_WORDS:
    raise InputError(
      f"pairwise SVMs need 2 to {MAX_WORDS} words, and this model has {words}"
      + ("; use --method=confusion" if words > MAX_WORDS else "")
    )
  is_clean = job.final.model.vts_by_default and not job.augmentation.noises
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
