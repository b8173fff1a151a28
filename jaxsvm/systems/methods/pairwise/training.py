"""Trains and tunes the one-versus-one SVMs of `--method=svm`.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Section 4.1.
"""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from absl import logging

from jaxsvm import svm
from jaxsvm.errors import InputError, check_range
from jaxsvm.language.inventory import PAUSE
from jaxsvm.scores import ScoreSpace, pairs
from jaxsvm.systems import tuning
from jaxsvm.systems.acoustics import Frames, frames_of
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.kernels import pair_svms, segment_scores
from jaxsvm.systems.methods.pairwise import margins as margin_training
from jaxsvm.systems.methods.pairwise.rescorer import Pairwise
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, decoding

MAX_WORDS = 64
# The scores of all training segments under all models are held in this much memory.
_SCORE_BYTES = 2**30
# A pause shorter than this could never be taken for a word.
_SHORTEST_PAUSE = 10
_COST, _EPSILON = 1.0, 1.0
# Settings that will go to other HMMs must save this many errors a step from those.
_ERRORS_PER_STEP = 1.0
_COSTS = (0.1, 0.3, 1.0, 3.0)
_EPSILONS = (0.0, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 100.0)


@dataclasses.dataclass(frozen=True)
class SvmOptions:
  """The score-space and the SVMs. None is tuned on dev data.

  Attributes:
    scores: The derivatives to use: means, variances, weights, transitions, or none.
    scaling: Of derivatives: by each Gaussian's "deviation" or its "variance".
    normalise_length: Whether scores are divided by the number of frames.
    dimensions: How many to keep for each pair, by Fisher ratio.
    full_metric: Whether to decorrelate the scores as well as scale them.
    kernel: "linear", "polynomial", "rbf" or "tanh".
    c: The cost of a margin error, as a multiple of one over the mean k(x, x).
    epsilon: The weight of the log-likelihood ratio beside each SVM's output.
    order: 1, or 2 to add second derivatives to the scores.
    hessian: Which second derivatives: the "diagonal", or a "block" for each Gaussian.
    margin_steps: How many moves of the SVMs' class models to try, to widen the margins.
    root: Whether to take the scores' signed square roots, scaled to unit length.
    context_frames: The most frames of a pause beside a word that are scored with it.
  """

  scores: tuple[str, ...] = ("means",)
  scaling: str = "deviation"
  normalise_length: bool = True
  dimensions: int = 1500
  full_metric: bool = False
  kernel: str = "linear"
  c: float | None = None
  epsilon: float | None = None
  order: int = 1
  hessian: str = "diagonal"
  margin_steps: int = 0
  root: bool = True
  context_frames: int = 20

  def __post_init__(self) -> None:
    _ = self.space, svm.Kernel(self.kernel)
    check_range(self, "dimensions c", "epsilon margin_steps context_frames")
    if self.hessian == "full":
      raise InputError('a full Hessian is too large for a corpus; use "block"')

  @property
  def space(self) -> ScoreSpace:
    shape = self.normalise_length, self.order, self.hessian, self.root
    return ScoreSpace(self.scores, self.scaling, *shape)


def word_examples(
  part: Part, classes: Sequence[int], most: int, context: int = 0
) -> list[list[Frames]]:
  """Up to `most` aligned examples of each class, spread evenly over the corpus."""
  found = collections.defaultdict(list)
  for recording, segments in zip(part.speech, alignment.align(*part)):
    for x in segment_scores.widened(segments, context):
      if x.word != PAUSE or x.end - x.start >= _SHORTEST_PAUSE:
        found[x.word].append(frames_of(recording, x.start, x.end))
  # There are more pauses than examples of any word, and they are easy.
  limit = {PAUSE: min(most, max(len(found[x]) for x in classes if x != PAUSE))}
  return [
    [found[x][i] for i in _spread(len(found[x]), limit.get(x, most))] for x in classes
  ]


def _spread(size: int, most: int) -> list[int]:
  return [i * size // min(size, most) for i in range(min(size, most))]


def _solve(
  kernel: svm.Kernel, x: np.ndarray, labels: np.ndarray, costs: Sequence[float]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
  """The support, coefficients and bias of an SVM at each cost."""
  if not pair_svms.has_both_classes(labels):  # The ratio alone will decide.
    return [(0 * x[:1], np.zeros(1, np.float32), np.zeros((), np.float32))] * len(costs)
  linear, solved, alpha = kernel.name == "linear", [], None
  scale = pair_svms.kernel_scale(kernel, x.shape[1])
  for cost in costs:
    solution = svm.solve(kernel, x, labels, cost / scale, alpha=alpha)
    if not solution.converged:
      logging.warning("An SVM stopped with an optimality gap of %.2g", solution.gap)
    alpha, bias = np.asarray(solution.alpha), np.asarray(solution.bias)
    support, weights = x[alpha > 0], (alpha * labels).astype(np.float32)[alpha > 0]
    if linear:
      support, weights = (weights @ support)[None], np.ones(1, np.float32)
    solved.append((support, weights, bias))
  return solved


def fit_pairs(
  examples: Sequence[Sequence[pairs.ClassScores]],
  options: SvmOptions,
  costs: Sequence[float],
) -> list[pairs.PairSvms]:
  """The SVMs of every pair at each cost, from the scores of each class's examples."""
  rows = []
  for pair, found, labels in pair_svms.each_pair(examples):
    fitted = pairs.fit_space(found, labels, options.dimensions, options.full_metric)
    dimensions, metric, scale, x = jax.device_get(fitted)
    space = np.array(pair, np.int32), dimensions, metric, scale or np.float32(1)
    solved = _solve(svm.Kernel(options.kernel), x, labels, costs)
    rows.append([pairs.PairSvms(*space, *solution) for solution in solved])
  return list(map(segment_scores.stack_padded, zip(*rows)))


def fit(part: Part, options: SvmOptions, costs: Sequence[float]) -> list[Pairwise]:
  """A rescorer for each cost, trained on every aligned example of each word."""
  classes, context = segment_scores.classes_of(part.model), options.context_frames
  models = segment_scores.word_models(part.model, classes, padded=context > 0)
  space = options.space
  size = 1 + segment_scores.score_size(models, space)
  # Roots are of unit size, so half precision holds them, and twice as many examples.
  dtype = np.dtype(np.float16 if options.root else np.float32)
  most = _SCORE_BYTES // (dtype.itemsize * len(classes) ** 2 * size)
  groups = word_examples(part, classes, max(most, 2), context)
  if PAUSE in classes and not groups[-1]:  # Likelihoods alone have already chosen.
    classes, groups = classes[:-1], groups[:-1]
    models = jax.tree.map(lambda x: x[:-1], models)
  if unseen := [x for x, group in zip(classes, groups) if not group]:
    names = " ".join(part.model.inventory.words[x] for x in unseen)
    logging.warning("No examples of %s: likelihoods alone will decide for them", names)
  if (largest := max(map(len, groups))) >= most:
    logging.warning("Scores this large leave room for %d examples of a word", largest)
  kernel = svm.Kernel(options.kernel)
  if steps := options.margin_steps:
    objective = margin_training.Objective(
      space, kernel, options.dimensions, options.full_metric, options.c or _COST
    )
    models, _ = margin_training.train(part.model, models, groups, objective, steps)
  examples = segment_scores.score_groups(part.model, models, space, groups, dtype)
  epsilon = _EPSILON if options.epsilon is None else options.epsilon
  svms = fit_pairs(examples, options, costs)
  return [Pairwise(classes, models, space, kernel, x, epsilon, context) for x in svms]


def _dev_errors(
  job: Job, rescorers: Sequence[Pairwise], epsilons: Sequence[float]
) -> np.ndarray:
  """The errors for each rescorer and epsilon. The rescorers share one scoring pass."""
  model, first = job.trial.model, rescorers[0]
  decoded = decoding.first_pass(model, job.dev)
  parts = [x.svms for x in rescorers]
  svms = jax.tree.map(
    lambda x: x.reshape(-1, *x.shape[2:]), segment_scores.stack_padded(parts)
  )
  joint = dataclasses.replace(first, svms=svms)
  terms = np.split(joint.terms(model, first.stretches(job.dev, decoded)), len(parts), 2)
  baseline = tuning.decoded_errors(model, job.dev, decoded).sum()
  logging.info("The HMMs make %d dev errors", baseline)

  def errors(terms: np.ndarray, epsilon: float) -> int:
    relabelled = dataclasses.replace(first, epsilon=epsilon).relabel(decoded, terms)
    return tuning.decoded_errors(model, job.dev, relabelled).sum()

  return np.array([[errors(x, epsilon) for epsilon in epsilons] for x in terms])


def train(job: Job, options: SvmOptions = SvmOptions()) -> Model:
  """The starting HMMs with pairwise SVMs on top, C and epsilon chosen on dev data."""
  words = len(job.final.model.inventory.words)
  if not 2 <= words <= MAX_WORDS:
    raise InputError(
      f"pairwise SVMs need 2 to {MAX_WORDS} words, and this model has {words}"
      + ("; use --method=confusion" if words > MAX_WORDS else "")
    )
  cost = options.c or _COST
  epsilon = _EPSILON if options.epsilon is None else options.epsilon
  costs = _COSTS if options.c is None else (cost,)
  epsilons = _EPSILONS if options.epsilon is None else (epsilon,)
  rescorer = None
  if job.dev and len(costs) * len(epsilons) > 1:
    rescorers = fit(job.trial, options, costs)
    grid = _dev_errors(job, rescorers, epsilons)
    logging.debug("Dev errors by C and epsilon:\n%s", grid)
    default = costs.index(cost), epsilons.index(epsilon)
    caution = () if job.trial is job.final else (_ERRORS_PER_STEP,)
    row, column = tuning.choose(grid, default, *caution)
    cost, epsilon = costs[row], epsilons[column]
    logging.info("C %g and epsilon %g: %d dev errors", cost, epsilon, grid[row, column])
    rescorer = rescorers[row] if job.trial is job.final else None
  rescorer = rescorer or fit(job.final, options, [cost])[0]
  rescorer = dataclasses.replace(rescorer, epsilon=epsilon)
  return job.final.model.replace(rescorer=rescorer, method="svm")
