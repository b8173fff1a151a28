"""Trains and tunes `--method=structured`, `multiclass` and `cml`.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition".
Unlike theirs, the prior is centred on the HMMs' own decision: the learned score is
added to the first pass's, so a small C gives back the baseline.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Bool, Float, Int

from jaxsvm import svm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.lattice import best_path, union
from jaxsvm.parallel import runner
from jaxsvm.structured import JointKernel, Segments, conditional, cutting_plane, kernels
from jaxsvm.structured.cache import NO_PART, Outputs, Product, Weights
from jaxsvm.structured.kernels import Expansion
from jaxsvm.systems import stacking, tuning
from jaxsvm.systems.job import Fold, Job, with_copies
from jaxsvm.systems.methods.options import STRUCTURED_MARGIN, StructuredOptions
from jaxsvm.systems.methods.structured import features, rescorer
from jaxsvm.systems.methods.structured.features import SegmentLattices, SegmentSpace
from jaxsvm.systems.methods.structured.rescorer import Examples, LogLinear
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.storage import Checkpoints
from jaxsvm.systems.training_lattices import training_lattices

# The values to try on dev data, and the one to fall back on.
_COSTS, _COST = (0.1, 0.3, 1.0), 0.3
_EPSILONS, _EPSILON = (0.7, 1.0, 1.4, 2.0, 3.0, 5.0), 1.4
# A large vocabulary's HMMs and LM need more weight: at 1.4 the rescorer adds errors.
_LARGE_EPSILONS, _LARGE_EPSILON = (2.0, 3.0, 5.0, 8.0, 12.0, 20.0), 5.0
_PENALTIES = (-20.0, 0.0, 15.0, 30.0, 45.0, 60.0, 80.0)
# The first pass needs a harsh penalty against insertions that the rescorer can refuse.
_HARSH_PENALTY, _RELIEF = -50.0, 15.0
# Derivatives that are trained nearly alone add more to the HMMs than ones that only
# mend their training errors. A language model's score has to stay in the training.
_WEIGHT_OF_HMMS_ALONE = 0.2
_KERNEL_SAMPLE = 64
_COPIES = 1
# Features are held in memory, at about 1 kB a frame. This limits the copies, and a
# large vocabulary's speech.
_MOST_FRAMES = 800_000

Curves = dict[str, tuple[float, ...]]
Rows = Bool[np.ndarray, " lattice"] | slice
_ALL = slice(None)


def training_examples(
  model: Model, space: SegmentSpace, speech: Speech, beam: float
) -> Examples:
  """Decodes and aligns the speech, listing and leaving out what has no path.

  A lattice gets the aligned path if it has no other path without loss.
  """
  kept, lattices, references = [], [], []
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


def job_examples(
  job: Job, space: SegmentSpace, beam: float
) -> tuple[Examples, Int[np.ndarray, " lattice"]]:
  """The examples of all the folds, each from its own model, and each one's fold."""
  model, speech = job.final
  step = (
    math.ceil(total_frames(speech) / _MOST_FRAMES) if job.plan.large_vocabulary else 1
  )
  if step > 1:
    logging.info("To bound its memory, the SVM takes one utterance in %d", step)
  folds = {
    number: training_examples(x.model, space, splits.one_in(x.speech, step), beam)
    for number, x in enumerate(job.folds)
    if x.speech
  }
  parts = folds.values()
  graphs = SegmentLattices(model, [x for y in parts for x in y.graphs.lattices])
  references = [x for y in parts for x in y.references]
  owners = np.repeat([*folds], [len(x.references) for x in parts])
  ratios = np.concatenate([x.ratios for x in parts])
  labels = np.concatenate([x.segments.labels for x in parts])
  matrices = [folds.pop(number).segments.features for number in [*folds]]
  segments = Segments(labels, _moved_together(matrices))
  return Examples(model, space, graphs, ratios, segments, references), owners


def _moved_together(matrices: list[np.ndarray]) -> np.ndarray:
  """Concatenates matrices and empties their list, so that few are ever held twice."""
  bounds = np.cumsum([0, *map(len, matrices)])
  whole = np.empty((bounds[-1], matrices[0].shape[1]), matrices[0].dtype)
  for start, end in itertools.pairwise(bounds):
    whole[start:end] = matrices.pop(0)
  return whole


class LatticeProblem:
  """Lattices as a `cache.Problem`: an output is a path, and its parts are segments."""

  def __init__(
    self, examples: Examples, kernel: JointKernel, scale: float, rows: Rows = _ALL
  ) -> None:
    """`scale` is the margin, in log-likelihood, that one word error calls for.

    Only the lattices of `rows` are trained on.
    """
    self._examples, self._kernel, self._rows = examples, kernel, rows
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
    bias = np.bincount(graphs.owner[on_paths], bias, len(parts))
    return Outputs(parts[self._rows], bias[self._rows])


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
    stage = f"planes-{c:g}"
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
  examples: Examples, scale: float, expansion: Expansion, rows: Rows = _ALL
) -> tuple[float, Float[np.ndarray, "label 1 feature"]]:
  """The mean of -log P(words | speech) in Eq. 1, and its gradient in the weights.

  The numerator sums over all the segmentations of the reference in the lattice.
  """
  graphs = examples.graphs
  scores = examples.prior / scale + examples.scores(JointKernel(), expansion)
  total, expected = graphs.forward_backward(scores)
  correct = np.where(examples.losses > 0, -np.inf, scores)
  right, wanted = graphs.forward_backward(correct)
  shares = np.zeros(len(total))
  shares[rows] = 1 / len(total[rows])
  gradient = _sum_of_segments(
    examples, (expected - wanted) * shares[graphs.owner]
  ).weights
  return float(shares @ (total - right)), np.asarray(gradient)


def _sum_of_segments(examples: Examples, arcs: Float[np.ndarray, " arc"]) -> Expansion:
  counts = examples.graphs.on_segments(arcs)[None]
  return kernels.expand(JointKernel(), examples.segments, counts, examples.labels)


def conditional_ml(
  examples: Examples,
  scale: float,
  costs: Iterable[float],
  tolerance: float,
  checkpoints: Checkpoints = Checkpoints(),
  rows: Rows = _ALL,
) -> Iterator[tuple[Expansion, Curves]]:
  """Minimises |w|^2 / 2 + C x `conditional_loss` at each C, with the linear kernel."""
  zero = _sum_of_segments(examples, np.zeros(len(examples.prior)))

  def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
    return conditional_loss(examples, scale, zero._replace(weights=weights), rows)

  def descend(start: np.ndarray, c: float) -> tuple:
    return tuple(conditional.minimise(loss, start, c, tolerance, runner.agreed))

  weights = zero.weights
  for c in costs:
    stage = f"cml-{c:g}"
    weights, objectives = checkpoints.once(
      stage, functools.partial(descend, weights, c)
    )
    logging.info("Objective %.5g after %d steps", objectives[-1], len(objectives) - 1)
    yield zero._replace(weights=weights), {"objective": objectives}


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
  rows: Rows = _ALL,
) -> Iterator[tuple[LogLinear, Curves]]:
  """Yields an untuned rescorer and its training curves at each cost."""
  examples, scale = options.view(examples), options.scale
  kernel = JointKernel(svm.Kernel(options.kernel), examples.space.width)
  # A cost then moves the log-likelihoods about as far at any scale.
  unit = np.ones(len(examples.references))[rows].sum() / _mean_square(examples, kernel)
  unit = unit * STRUCTURED_MARGIN / scale
  series, tolerance = [unit * x for x in costs], options.tolerance
  if options.criterion == "cml":
    fits = conditional_ml(examples, scale, series, tolerance, checkpoints, rows)
  else:
    is_alone = options.derivatives and not (options.margin or examples.model.language)
    weight = _WEIGHT_OF_HMMS_ALONE if is_alone else 1
    problem = LatticeProblem(examples, kernel, scale / weight, rows)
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


def _counter(
  fold: Fold,
  space: SegmentSpace,
  options: StructuredOptions,
  fits: dict[float, tuple[LogLinear, Curves]],
) -> tuning.Counted:
  """A fold's errors without a rescorer, and what counts them under any settings."""
  model, _, dev = fold
  decoded, chunks = stacking.decode(model, dev, lattices=True), []
  for rows, examples in rescorer.described(model, space, dev, decoded):
    seen = options.view(examples)
    learned = {c: seen.scores(x.kernel, x.expansion) for c, (x, _) in fits.items()}
    chunks.append((rows, seen.graphs, seen.prior, learned))

  def errors(c: float, epsilon: float, word_penalty: float) -> tuning.Errors:
    heard: dict[int, list[str]] = {}
    for rows, graphs, prior, learned in chunks:
      changes = options.scale / epsilon * learned[c] + word_penalty * (
        graphs.words >= 0
      )
      heard |= zip(rows, graphs.hypotheses(prior + changes))
    return tuning.word_errors(dev, (heard.get(i, ()) for i in range(len(dev))))

  return tuning.decoded_errors(model, dev, decoded), errors


def train_on(
  job: Job,
  space: SegmentSpace,
  data: Callable[[], tuple[Examples, Int[np.ndarray, " lattice"]]],
  options: StructuredOptions,
) -> Model:
  """`train`, given what makes `job_examples`, which several systems can share."""
  start, data = job.final.model, functools.cache(data)
  usual = _LARGE_EPSILONS if job.plan.large_vocabulary else _EPSILONS
  grid = {
    "c": _COSTS if options.c is None else (options.c,),
    "epsilon": usual if options.epsilon is None else (options.epsilon,),
    "word_penalty": _PENALTIES,
  }

  @functools.cache
  def trial(number: int) -> dict[float, tuple[LogLinear, Curves]]:
    (examples, fold), costs = data(), _costs(options.c)
    checkpoints = job.checkpoints.within(f"fold{number}")
    fits = zip(costs, _models(examples, options, costs, checkpoints, fold != number))
    return {c: fitted for c, fitted in fits if c in grid["c"]}

  def tune() -> tuning.Choice:
    counters = [_counter(x, space, options, trial(i)) for i, x in job.tested.items()]
    return tuning.choose_over_folds(options.criterion, grid, default, job, counters)

  def refit(chosen: tuning.Settings) -> Model:
    settings = Settings(**chosen)
    if job.dev and not job.holds_out:
      fitted = trial(*job.tested)[settings.c]
      return _finished(start, options.criterion, *fitted, settings)
    return fit(data()[0], options, settings, job.checkpoints)

  default = _usual(start, options)._asdict()
  return tuning.chosen_model(job, default, tune, refit)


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
  job = with_copies(job, usual, roughly=True)
  data = functools.partial(job_examples, job, space, options.training_beam)
  return train_on(job, space, data, options)
