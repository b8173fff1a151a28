"""Trains and tunes `--method=confusion`.

Venkataramani and Das, "Support Vector Machines for Segmental Minimum Bayes Risk
Decoding", Sections 5 and 7.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from absl import logging
from jaxtyping import Bool, Float, Int

from jaxsvm import svm
from jaxsvm.data import splits
from jaxsvm.data.speech import Recording
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import buckets, runner
from jaxsvm.scores.pairs import ClassScores, PairSvms
from jaxsvm.systems import kernels, ml, stacking, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.confusion import rescorer as confusion
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion.rescorer import Confusion, PairScorer
from jaxsvm.systems.methods.confusion.sets import Pair, Rows, Sets
from jaxsvm.systems.methods.options import Combination, ConfusionOptions, Design
from jaxsvm.systems.model import Model

_WORD_STATES = 6
_CONTEXT_SECONDS = 0.05
# The most examples of a word: for an SVM, and for its own model.
_MOST_EXAMPLES, _MOST_MODEL_EXAMPLES = 512, 150
# Smaller problems are padded to this, so that they share compilations.
_LEAST_SIZE = 256
# High, because a word may have only a few examples.
_VARIANCE_FLOOR = 0.2
# The costs to try, as multiples of one over the mean k(x, x). The first is the default.
COSTS = (1.0, 3.0, 10.0)
# The cost is chosen only if each word has this many examples on each side of the split.
_LEAST_EXAMPLES = 10


def _sample(is_chosen: Bool[np.ndarray, " set"], most: int) -> Rows:
  rows = np.flatnonzero(is_chosen).tolist()
  return np.array(splits.evenly(rows, most, with_last=True), int)


def examples(sets: Sets, pair: Pair, every: bool) -> tuple[Rows, Rows]:
  """The sets in which each word of a pair was right.

  Those that hold both words come first. With `every`, others make up the number, unless
  one word is the empty one: it has no times without its competitor, whose easy examples
  alone would tip the balance.
  """
  holds = [(sets.word == word).any(1) for word in pair]

  def of(side: int) -> Rows:
    right = holds[side] & (sets.truth == pair[side])
    rows = _sample(right & holds[1 - side], _MOST_EXAMPLES)
    room = (_MOST_EXAMPLES - len(rows)) * (every and PAUSE not in pair)
    return np.r_[rows, _sample(right & ~holds[1 - side], room)]

  return of(0), of(1)


def fit_scorer(
  part: Part, sets: Sets, pairs: Sequence[Pair], options: ConfusionOptions
) -> PairScorer:
  """Models of the pairs' words: the decoder's, or small ones trained on the sets.

  The small model of the empty word is trained where a word was wrongly proposed.
  """
  model, states, margin = part.model, options.word_states, options.context_frames
  words = sorted({word for pair in pairs for word in pair})
  space, clean = options.space, states == 0 or (states is None and model.vts)
  # Small models drop the noise models, which the network of a VTS model needs.
  if options.hidden_scores and (clean or not model.vts):
    space = dataclasses.replace(space, hidden=model.scorer.hidden_width)
  if clean:
    words = [x for x in words if model.inventory.variants[x]]
    models = kernels.word_models(model, words)
    return PairScorer(tuple(words), models, space, margin or 0, clean=True)
  margin = model.frames_in(_CONTEXT_SECONDS) if margin is None else margin
  spoken = []
  for word in words:
    right = (sets.truth == word) & (sets.word == word).any(1)
    chosen = sets.take(_sample(right, _MOST_MODEL_EXAMPLES))
    frames = confusion.segments(part.speech, chosen, (word, word), margin)
    spoken += [Recording("", x.features, (str(word),)) for x in frames]
  states = min(states or _WORD_STATES, max(len(x.features) for x in spoken))
  shape = ml.MlOptions(
    states,
    mixtures=options.word_mixtures,
    silence=False,
    iterations=1,
    variance_floor=_VARIANCE_FLOOR,
    dimension=0,
  )
  small = ml.train_ml([x for x in spoken if len(x.features) >= states], options=shape)
  names = small.inventory.words
  models = kernels.word_models(small, range(len(names)))
  return PairScorer(tuple(map(int, names)), models, space, margin, clean=False)


class Problem(NamedTuple):
  """A pair's examples, labelled +1 or -1. `held` ones are used to choose the cost."""

  scores: ClassScores
  labels: Int[np.ndarray, " example"]
  held: Bool[np.ndarray, " example"]


def _best_cost(design: Design, problem: kernels.Whitened, held: np.ndarray) -> float:
  """The cost whose SVM, trained on the rest, has the least hinge loss on `held`."""
  labels = problem.labels
  counts = [(labels[side] == y).sum() for side in (held, ~held) for y in (1, -1)]
  if min(counts) < _LEAST_EXAMPLES:
    return COSTS[0]

  def loss(one: PairSvms) -> float:
    support = buckets.pad_rows(one.support, buckets.round_up(len(one.support)))
    gram = np.asarray(svm.gram(design.kernel, problem.examples, support))
    outputs = gram[held, : len(one.support)] @ one.coefficients + one.bias
    return np.maximum(1 - labels[held] * outputs, 0).sum()

  rest = problem._replace(labels=labels * ~held)
  svms = kernels.fit_svms(rest, design.kernel, COSTS, design.gini)
  return COSTS[np.argmin([loss(one) for one in svms])]


def _weighted(
  problem: kernels.Whitened, design: Design, posterior: int
) -> kernels.Whitened:
  """Sets the weights of the two ratios, and makes x.y a mean over the scores."""
  metric, varying = problem.metric, int(np.count_nonzero(problem.metric.whitener)) or 1
  weights = np.ones(len(problem.dimensions), np.float32)
  weights[0] = design.ratio
  # The log-posterior ratio gets the spread of all the other scores together.
  weights[problem.dimensions == posterior] = design.posterior * np.sqrt(varying)
  # Kernels other than the linear one divide by the number of dimensions themselves.
  weights *= np.sqrt((1 if design.kernel.name == "linear" else len(weights)) / varying)
  metric = metric._replace(whitener=metric.whitener * weights)
  return problem._replace(metric=metric, examples=problem.examples * weights)


def fit_svm(problem: Problem, design: Design, size: int) -> PairSvms:
  """Fits one pair's SVM. Problems of one `size` share compilations.

  If only one word has examples, the output is a constant 1 in its favour.
  """
  usable = np.isfinite(problem.scores.log_likelihood).all(1)
  labels = (problem.labels * usable).astype(np.int32)
  rows = problem.scores, labels, problem.held & usable
  scores, labels, held = buckets.pad_rows(rows, size)
  whitened = kernels.whiten(scores, labels, design.dimensions)
  whitened = _weighted(whitened, design, posterior=scores.derivatives[0].size)
  cost = design.c or _best_cost(design, whitened, held)
  (one,) = kernels.fit_svms(whitened, design.kernel, [cost], design.gini)
  if kernels.has_both_classes(labels):
    return one
  return one._replace(bias=np.asarray(np.sign(labels.sum()), np.float32))


def fit_pairs(
  part: Part,
  sets: Sets,
  scorer: PairScorer,
  pairs: Sequence[Pair],
  designs: Sequence[Design],
  every_example: bool = True,
) -> list[Confusion]:
  """Fits a rescorer for each design, from the sets of `part.speech` and their truth."""
  groups = [examples(sets, pair, every_example) for pair in pairs]
  size = buckets.round_up(max(_LEAST_SIZE, *(sum(map(len, x)) for x in groups)))
  third = {x.id for x in splits.folds(part.speech, 3)[0][1]}
  held = np.array([x.id in third for x in part.speech])
  svms = []
  for pair, group in runner.progress(list(zip(pairs, groups)), "SVMs"):
    chosen = sets.take(np.concatenate(group))
    labels = np.where(chosen.truth == pair[0], 1, -1)
    problem = Problem(scorer.scores(part, chosen, pair), labels, held[chosen.recording])
    svms.append([fit_svm(problem, design, size) for design in designs])
  return [
    Confusion(tuple(pairs), scorer, buckets.stack_padded(x), y.kernel, y.gini)
    for x, y in zip(zip(*svms), designs)
  ]


def fit(
  part: Part, sets: Sets, options: ConfusionOptions, designs: Sequence[Design]
) -> list[Confusion]:
  """Finds the pairs and their word models, and goes on to `fit_pairs`."""
  pairs = confusion_sets.frequent_pairs(sets, options.pairs)
  if not pairs:
    return [Confusion()] * len(designs)
  scorer = fit_scorer(part, sets, pairs, options)
  return fit_pairs(part, sets, scorer, pairs, designs, options.every_example)


def count_errors(
  part: Part, sets: Sets, outputs: Float[np.ndarray, " set"], combination: Combination
) -> Int[np.ndarray, " utterance"]:
  """Counts the word errors in each recording, if the SVMs vote in this way."""
  choice = combination.choose(sets, outputs)
  words = confusion_sets.transcripts(part.model, sets, choice, len(part.speech))
  return tuning.word_errors(part.speech, words)


def usual_combination(ways: Sequence[Combination]) -> Combination:
  """The default setting of the first kind of combination, or else its only one."""
  return usual if (usual := Combination(ways[0].name)) in ways else ways[0]


def train(job: Job, options: ConfusionOptions = ConfusionOptions()) -> Model:
  """Adds SVMs for the starting model's confusions, combined as `tuning` chooses."""
  job = with_copies(job, usual=0)
  (start, speech), ways = job.final, [*itertools.chain(*options.candidates())]
  designs = list(dict.fromkeys(options.design(x.name) for x in ways))
  saved = job.checkpoints.once(
    "confusion sets", lambda: tuple(confusion_sets.fold_sets(speech, job.parts))
  )
  sets = Sets._make(saved)

  @functools.cache
  def trial(number: int) -> list[Confusion]:
    model, own, _ = job.folds[number]
    left_out = set(map(id, own))
    rows = np.array([id(x) not in left_out for x in speech])[sets.recording]
    return fit(Part(model, speech), sets.take(rows), options, designs)

  def counter(number: int) -> tuning.Counted:
    model, _, held = job.folds[number]
    dev, decoded = Part(model, held), stacking.decode(model, held, lattices=True)
    dev_sets = confusion_sets.sets_of(model, [x.lattice for x in decoded])
    outputs = dict(zip(designs, confusion.outputs(trial(number), dev, dev_sets)))
    return tuning.decoded_errors(*dev, decoded), lambda combination: count_errors(
      dev, dev_sets, outputs[options.design(combination.name)], combination
    )

  def tune() -> tuning.Choice:
    grid, counters = {"combination": ways}, list(map(counter, job.tested))
    return tuning.choose_over_folds("confusion", grid, default, job, counters)

  def refit(settings: tuning.Settings) -> Model:
    design = options.design(settings["combination"].name)
    if job.dev and not job.holds_out:
      rescorer = trial(*job.tested)[designs.index(design)]
    else:
      (rescorer,) = fit(job.final, sets, options, [design])
    if not rescorer.pairs:
      logging.warning("No confusion gets an SVM: the model decodes by consensus alone")
    return stacking.stacked(
      start, dataclasses.replace(rescorer, **settings), "confusion"
    )

  default = {"combination": usual_combination(ways)}
  return tuning.chosen_model(job, default, tune, refit)
