"""Trains and tunes `--method=structured`, `multiclass` and `cml`.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition".
Unlike theirs, the prior is centred on the HMMs' own decision: the learned score is
added to the first pass's, so a small C gives back the baseline.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import svm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.lattice import best_path, union
from jaxsvm.parallel import runner
from jaxsvm.structured import JointKernel, conditional, cutting_plane, kernels
from jaxsvm.structured.cache import NO_PART, Outputs, Product, Weights
from jaxsvm.structured.kernels import Expansion
from jaxsvm.systems import stacking, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.options import STRUCTURED_MARGIN, StructuredOptions
from jaxsvm.systems.methods.structured import features, rescorer
from jaxsvm.systems.methods.structured.features import SegmentSpace
from jaxsvm.systems.methods.structured.rescorer import Examples, LogLinear
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.storage import Checkpoints
from jaxsvm.systems.training_lattices import training_lattices

# The values to try on dev data, and the one to fall back on.
_COSTS, _COST = (0.1, 0.3, 1.0, 3.0, 10.0), 0.3
_EPSILONS, _EPSILON = (0.7, 1.0, 1.4, 2.0, 3.0, 5.0), 1.4
# A large vocabulary's HMMs and LM need more weight: at 1.4 the rescorer adds errors.
_LARGE_EPSILONS, _LARGE_EPSILON = (2.0, 3.0, 5.0, 8.0, 12.0, 20.0), 5.0
_PENALTIES = (-20.0, 0.0, 15.0, 30.0, 45.0, 60.0, 80.0)
# The first pass needs a harsh penalty against insertions that the rescorer can refuse.
_HARSH_PENALTY, _RELIEF = -50.0, 15.0
_KERNEL_SAMPLE = 64
_COPIES = 3
# Features are held in memory: about 1 kB a frame in training, and 3 kB for a large
# vocabulary's dev lattices. These limit the copies, and a large vocabulary's speech.
_MOST_FRAMES, _MOST_DEV_FRAMES = 800_000, 250_000

Curves = dict[str, tuple[float, ...]]


def training_examples(
  model: Model, space: SegmentSpace, speech: Speech, beam: float
) -> Examples:
  """Decodes and aligns the speech, listing and leaving out what has no path.

  A lattice gets the aligned path if it has no other path without loss.
  """
  kept, lattices, references = [], [], []
  step = math.ceil(total_frames(speech) / _MOST_FRAMES)
  if plan_of(model).large_vocabulary and step > 1:
    logging.info("To bound its memory, the SVM takes one utterance in %d", step)
    speech = splits.one_in(speech, step)
  decoded = itertools.chain.from_iterable(training_lattices(model, speech, beam))
  for recording, lattice, aligned in decoded:
    reference = np.array([(x.word, x.start, x.end) for x in aligned])
    lattice = rescorer.thinned(model, lattice, rescorer.TRAINING_SECONDS)
    losses = rescorer.losses_of(model, lattice, reference)
    if losses[best_path(lattice, -losses)].any():
      lattice = union(lattice, alignment.path_lattice(model, aligned))
    kept.append(recording)
    lattices.append(lattice)
    references.append(reference)
  examples = rescorer.measured(model, space, kept, lattices)
  return dataclasses.replace(examples, references=references)


class LatticeProblem:
  """Lattices as a `cache.Problem`: an output is a path, and its parts are segments."""

  def __init__(self, examples: Examples, kernel: JointKernel, scale: float) -> None:
    """`scale` is the margin, in log-likelihood, that one word error calls for."""
    self._examples, self._kernel = examples, kernel
    self._prior = examples.prior / scale

  def expansion(self, weights: Weights) -> Expansion:
    support = self._examples.segments.take(weights.parts)
    coefficients = weights.coefficients[None]
    return kernels.expand(self._kernel, support, coefficients, self._examples.labels)

  def references(self, weights: Weights | None = None) -> Outputs:
    """The best segmentation of each transcript, under the prior and any weights."""
    is_wrong = self._examples.losses > 0
    return self._best(np.where(is_wrong, -np.inf, self._prior), weights)

  def search(self, weights: Weights) -> Outputs:
    return self._best(self._prior + self._examples.losses, weights)

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    segments = self._examples.segments.take(parts)
    return kernels.gram_product(self._kernel, segments, self._examples.labels)

  def _best(self, bias: Float[np.ndarray, " arc"], weights: Weights | None) -> Outputs:
    """Returns the best paths under a bias and the scores of any weights."""
    examples, graphs = self._examples, self._examples.graphs
    if weights is not None:
      bias = bias + examples.scores(self._kernel, self.expansion(weights))
    on_paths = np.flatnonzero(graphs.viterbi(bias))
    arcs = on_paths[graphs.segment[on_paths] != NO_PART]
    owner = graphs.owner[arcs]
    place = np.arange(len(arcs)) - owner.searchsorted(owner)
    parts = np.full((len(graphs.lattices), place.max() + 1), NO_PART)
    parts[owner, place] = graphs.segment[arcs]
    bias = (self._prior + examples.losses)[on_paths]
    return Outputs(parts, np.bincount(graphs.owner[on_paths], bias, len(parts)))


def _save(checkpoints: Checkpoints, stage: str, state: cutting_plane.State) -> None:
  checkpoints.save(stage, jax.tree.leaves(state))


def large_margin(
  problem: LatticeProblem,
  costs: Iterable[float],
  tolerance: float,
  realign: bool = False,
  checkpoints: Checkpoints = Checkpoints(),
) -> Iterator[tuple[Expansion, Curves]]:
  """Runs Algorithm 1 at each C, started from the solution at the one before.

  With `realign`, that solution also chooses the references' segmentations anew, which
  is a step of the concave-convex procedure.
  """
  state, weights = cutting_plane.init(), None
  for c in costs:
    references = problem.references(weights if realign else None)
    stage = f"planes-{len(references.bias)}-{c:g}"
    if saved := checkpoints.load(stage):
      state = jax.tree.unflatten(jax.tree.structure(state), saved)
    save = functools.partial(_save, checkpoints, stage)
    solution = cutting_plane.solve(
      problem, references, c, tolerance, state, save, runner.agreed
    )
    state, weights = solution.state, solution.weights
    save(state)
    (logging.info if solution.converged else logging.warning)(
      "Objective %.5g with a duality gap of %.3g, after %d searches and %d steps",
      *(solution.primal, solution.gap, solution.searches, len(solution.duals)),
    )
    curves = {"dual objective": solution.duals, "duality gap": (solution.gap,)}
    yield problem.expansion(weights).trimmed(), curves


def conditional_loss(
  examples: Examples, scale: float, expansion: Expansion
) -> tuple[float, Float[np.ndarray, "label 1 feature"]]:
  """The mean of -log P(words | speech) in Eq. 1, and its gradient in the weights.

  The numerator sums over all the segmentations of the reference in the lattice.
  """
  graphs = examples.graphs
  scores = examples.prior / scale + examples.scores(JointKernel(), expansion)
  total, expected = graphs.forward_backward(scores)
  correct = np.where(examples.losses > 0, -np.inf, scores)
  right, wanted = graphs.forward_backward(correct)
  gradient = _sum_of_segments(examples, (expected - wanted) / len(total)).weights
  return float(np.mean(total - right)), np.asarray(gradient)


def _sum_of_segments(examples: Examples, arcs: Float[np.ndarray, " arc"]) -> Expansion:
  counts = examples.graphs.on_segments(arcs)[None]
  return kernels.expand(JointKernel(), examples.segments, counts, examples.labels)


def conditional_ml(
  examples: Examples,
  scale: float,
  costs: Iterable[float],
  tolerance: float,
  checkpoints: Checkpoints = Checkpoints(),
) -> Iterator[tuple[Expansion, Curves]]:
  """Minimises |w|^2 / 2 + C x `conditional_loss` at each C, with the linear kernel."""
  zero = _sum_of_segments(examples, np.zeros(len(examples.prior)))

  def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
    return conditional_loss(examples, scale, zero._replace(weights=weights))

  def descend(start: np.ndarray, c: float) -> tuple:
    return tuple(conditional.minimise(loss, start, c, tolerance, runner.agreed))

  weights = zero.weights
  for c in costs:
    stage = f"cml-{len(examples.references)}-{c:g}"
    weights, objectives = checkpoints.once(
      stage, functools.partial(descend, weights, c)
    )
    logging.info("Objective %.5g after %d steps", objectives[-1], len(objectives) - 1)
    yield zero._replace(weights=weights), {"objective": objectives}


class Dev(NamedTuple):
  """Dev recordings that have lattices, and those lattices."""

  speech: Speech
  examples: Examples


class Settings(NamedTuple):
  """The settings that dev data chooses."""

  c: float
  epsilon: float
  word_penalty: float = 0.0


def _usual(model: Model, options: StructuredOptions) -> Settings:
  is_harsh = model.search.word_penalty <= _HARSH_PENALTY and options.derivatives
  penalty = _RELIEF if is_harsh else 0.0
  epsilon = _LARGE_EPSILON if plan_of(model).large_vocabulary else _EPSILON
  return Settings(options.c or _COST, options.epsilon or epsilon, penalty)


def dev_examples(model: Model, space: SegmentSpace, speech: Speech) -> Dev | None:
  """The model's lattices of dev speech, with features; None if there are none."""
  if plan_of(model).large_vocabulary:
    speech = splits.one_in(speech, total_frames(speech) // _MOST_DEV_FRAMES + 1)
  decoded = list(itertools.chain(*training_lattices(model, speech, align=False)))
  if not decoded:
    return None
  kept = [x.recording for x in decoded]
  return Dev(kept, rescorer.describe(model, space, kept, [x.lattice for x in decoded]))


def _mean_square(examples: Examples, kernel: JointKernel) -> float:
  """The mean k(x, x) of some segments spread over the corpus."""
  rows = splits.evenly(range(len(examples.ratios)), _KERNEL_SAMPLE, with_last=True)
  sample = examples.segments.take(np.array(rows))._replace(labels=np.arange(len(rows)))
  return float(kernels.joint_kernel(kernel, sample, sample)) / len(rows)


def _costs(most: float | None) -> tuple[float, ...]:
  """The series of warm starts that leads to a C."""
  return _COSTS if most is None else (*(x for x in _COSTS if x < most), most)


def _models(
  examples: Examples,
  options: StructuredOptions,
  costs: Sequence[float],
  checkpoints: Checkpoints,
) -> Iterator[tuple[LogLinear, Curves]]:
  """Yields an untuned rescorer and its training curves at each cost."""
  examples, scale = options.view(examples), options.scale
  kernel = JointKernel(svm.Kernel(options.kernel), examples.space.width)
  # A cost then moves the log-likelihoods about as far at any scale.
  unit = len(examples.references) / _mean_square(examples, kernel)
  unit = unit * STRUCTURED_MARGIN / scale
  series, tolerance = [unit * x for x in costs], options.tolerance
  if options.criterion == "cml":
    fits = conditional_ml(examples, scale, series, tolerance, checkpoints)
  else:
    problem = LatticeProblem(examples, kernel, scale)
    fits = large_margin(problem, series, tolerance, options.resegment, checkpoints)
  fixed = options.criterion == "multiclass"
  for expansion, curves in fits:
    yield LogLinear(examples.space, kernel, expansion, scale, 0.0, fixed), curves


def _tuned(untuned: LogLinear, settings: Settings) -> LogLinear:
  scale = untuned.scale / settings.epsilon
  return dataclasses.replace(untuned, scale=scale, word_penalty=settings.word_penalty)


def _finished(
  model: Model, criterion: str, untuned: LogLinear, curves: Curves, settings: Settings
) -> Model:
  model = stacking.stacked(model, _tuned(untuned, settings), criterion)
  return model.replace(curves=model.curves | curves)


def fit(
  examples: Examples,
  options: StructuredOptions,
  settings: Settings,
  checkpoints: Checkpoints = Checkpoints(),
) -> Model:
  """Trains the rescorer with the given settings, and returns the model with it."""
  *_, last = _models(examples, options, _costs(settings.c), checkpoints)
  return _finished(examples.model, options.criterion, *last, settings)


def tune(
  examples: Examples,
  dev: Dev,
  options: StructuredOptions,
  checkpoints: Checkpoints = Checkpoints(),
) -> tuple[Model, Settings]:
  """Raises C while that pays on dev data, and picks epsilon and a word penalty."""
  seen, costs = options.view(dev.examples), _costs(options.c)
  usual = _LARGE_EPSILONS if plan_of(examples.model).large_vocabulary else _EPSILONS
  epsilons = usual if options.epsilon is None else (options.epsilon,)
  fits: dict[float, tuple[LogLinear, Curves]] = {}
  learned: dict[float, np.ndarray] = {}
  fewest = np.inf

  @functools.cache
  def errors(c: float, epsilon: float, word_penalty: float) -> tuning.Errors:
    tuned = _tuned(fits[c][0], Settings(c, epsilon, word_penalty))
    scores = seen.prior + tuned.changes(seen, learned[c])
    return tuning.word_errors(dev.speech, seen.graphs.hypotheses(scores))

  trained = _models(examples, options, costs, checkpoints)
  for c, (untuned, curves) in zip(costs, trained):
    if options.c in (None, c):
      fits[c] = untuned, curves
      learned[c] = seen.scores(untuned.kernel, untuned.expansion)
      others = itertools.product(epsilons, _PENALTIES)
      before, fewest = fewest, min(errors(c, *other).sum() for other in others)
      if c > _COST and fewest >= before:
        break
  grid = {"c": list(fits), "epsilon": epsilons, "word_penalty": _PENALTIES}
  default = _usual(examples.model, options)._asdict()
  settings = Settings(**tuning.search(grid, default, lambda **x: errors(*x.values())))
  model = _finished(examples.model, options.criterion, *fits[settings.c], settings)
  return model, settings


def train(job: Job, options: StructuredOptions = StructuredOptions()) -> Model:
  """Puts a structured SVM, or a log-linear model, on top of the starting model."""
  derivatives = options.derivatives
  if derivatives and options.hidden_scores and job.final.model.scorer.hidden_width:
    derivatives += ("hidden",)
  space = features.segment_space(*job.final, derivatives, options.root)
  if job.plan.large_vocabulary:
    job = job.announcing(
      f"The {features.MOST_LABELLED_WORDS} commonest words get weights of their own, "
      f"the HMMs' score weighs more, and the SVM takes up to {_MOST_FRAMES:,} frames."
    )
  if len(job.final.model.inventory.words) > features.MOST_WORDS:
    job = job.announcing(
      f"Only the {features.MOST_WORDS} commonest words give likelihood features."
    )
  if not (usual := min(_COPIES, _MOST_FRAMES // total_frames(job.final.speech))):
    job = job.announcing(f"Past {_MOST_FRAMES:,} frames, no copies are made unasked.")
  job = with_copies(job, usual)
  default = _usual(job.final.model, options)._asdict()

  def examples(part: Part) -> Examples:
    return training_examples(part.model, space, part.speech, options.training_beam)

  def refit(part: Part, settings: tuning.Settings) -> Model:
    return fit(examples(part), options, Settings(**settings), job.checkpoints)

  def tune_part(part: Part, speech: Speech) -> tuple[tuning.Settings, Model]:
    if (dev := dev_examples(part.model, space, speech)) is None:
      return default, refit(part, default)
    model, settings = tune(examples(part), dev, options, job.checkpoints)
    return settings._asdict(), model

  return tuning.tune_and_refit(job, default, tune_part, refit)
