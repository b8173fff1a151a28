"""Trains and tunes `--method=structured`, `multiclass` and `cml`.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition".
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import svm
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError, check_range
from jaxsvm.structured import JointKernel, joint_kernel
from jaxsvm.structured.derivatives import Derivatives
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.structured import criteria
from jaxsvm.systems.methods.structured.examples import (
  Examples,
  describe,
  training_examples,
)
from jaxsvm.systems.methods.structured.features import SegmentSpace, segment_space
from jaxsvm.systems.methods.structured.rescorer import LogLinear
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding
from jaxsvm.systems.storage import Checkpoints

CRITERIA = ("structured", "multiclass", "cml")
KERNELS = ("linear", "polynomial", "rbf")
# The values to try on dev data, and the one to fall back on.
_COSTS, _COST = (0.1, 0.3, 1.0, 3.0, 10.0), 0.3
_EPSILONS, _EPSILON = (0.7, 1.0, 1.4, 2.0, 3.0, 5.0), 2.0
_PENALTIES = (-20.0, 0.0, 15.0, 30.0, 45.0, 60.0, 80.0)
_MARGIN = 100.0
_CML_SCALE = 15.0
_KERNEL_SAMPLE = 64


@dataclasses.dataclass(frozen=True)
class StructuredOptions:
  """The features, the kernel and the criterion. None is tuned, or set by the method.

  Attributes:
    criterion: "structured", "multiclass" or "cml".
    scores: The derivatives to add to the likelihoods: means, weights, or none. By
      default both, but multiclass has none.
    kernel: On the likelihoods: "linear", "polynomial" (of degree 2) or "rbf".
    c: The cost of an utterance's slack, as a multiple of one over the mean k(x, x).
    epsilon: The weight of the HMMs' score in decoding, against that in training.
    margin: The log-likelihood by which the reference should win for each word error,
      by default 100. For cml, the divisor of log-likelihoods, by default 15.
    training_beam: Of the training lattices, after dividing by the LM scale.
    resegment: Whether the references' boundaries are chosen anew as C rises.
    tolerance: The duality gap to stop at, as a share of the objective.
  """

  criterion: str = "structured"
  scores: tuple[str, ...] | None = None
  kernel: str = "linear"
  c: float | None = None
  epsilon: float | None = None
  margin: float | None = None
  training_beam: float = 20.0
  resegment: bool = True
  tolerance: float = 0.02

  def __post_init__(self) -> None:
    kernels = KERNELS[:1] if self.criterion == "cml" else KERNELS
    scores = () if self.criterion == "multiclass" else Derivatives._fields
    choices = [
      ("criterion", self.criterion, CRITERIA),
      ("kernel", self.kernel, kernels),
    ]
    for name, value, known in choices + [
      ("scores", x, scores) for x in self.derivatives
    ]:
      if value not in known:
        listed = ", ".join(known) or "none"
        raise InputError(f"{name}: {self.criterion} takes {listed}, not {value!r}")
    check_range(self, "c epsilon margin training_beam tolerance")

  @property
  def derivatives(self) -> tuple[str, ...]:
    if self.scores is not None:
      return tuple(self.scores)
    return () if self.criterion == "multiclass" else Derivatives._fields

  @property
  def scale(self) -> float:
    return self.margin or (_CML_SCALE if self.criterion == "cml" else _MARGIN)

  def view(self, examples: Examples) -> Examples:
    """What this system sees of examples that may have more features than it uses."""
    if self.criterion == "multiclass":
      return examples.fixed()
    return examples if self.derivatives else examples.without_derivatives()


class Dev(NamedTuple):
  """Dev recordings that have lattices, and those lattices."""

  speech: Speech
  examples: Examples


class Settings(NamedTuple):
  """What is tuned."""

  c: float
  epsilon: float
  word_penalty: float = 0.0


def dev_examples(model: Model, space: SegmentSpace, speech: Speech) -> Dev | None:
  decoded = decoding.first_pass(model, speech, lattices=True)
  found = [(x, y.lattice) for x, y in zip(speech, decoded) if y.lattice is not None]
  if not found:
    return None
  kept, lattices = zip(*found)
  return Dev(kept, describe(model, space, kept, lattices))


def _mean_square(examples: Examples, kernel: JointKernel) -> float:
  """The mean k(x, x) of some segments spread over the corpus."""
  rows = np.linspace(0, len(examples.ratios) - 1, _KERNEL_SAMPLE).astype(int)
  sample = examples.segments.take(rows)._replace(labels=np.arange(_KERNEL_SAMPLE))
  return float(joint_kernel(kernel, sample, sample)) / _KERNEL_SAMPLE


def _costs(most: float | None) -> tuple[float, ...]:
  """The series of warm starts that leads to a C."""
  return _COSTS if most is None else (*(x for x in _COSTS if x < most), most)


def _models(
  examples: Examples,
  options: StructuredOptions,
  costs: Sequence[float],
  checkpoints: Checkpoints,
) -> Iterator[tuple[LogLinear, dict[str, tuple[float, ...]]]]:
  """An untuned rescorer and its training curves at each cost."""
  examples, scale = options.view(examples), options.scale
  kernel = JointKernel(svm.Kernel(options.kernel), examples.space.width)
  # A cost then moves the log-likelihoods about as far at any scale.
  unit = len(examples.references) / _mean_square(examples, kernel) * _MARGIN / scale
  series, tolerance = [unit * x for x in costs], options.tolerance
  if options.criterion == "cml":
    fits = criteria.conditional_ml(examples, scale, series, tolerance, checkpoints)
  else:
    problem = criteria.LatticeProblem(examples, kernel, scale)
    fits = criteria.large_margin(
      problem, series, tolerance, options.resegment, checkpoints
    )
  fixed = options.criterion == "multiclass"
  for expansion, curves in fits:
    yield LogLinear(examples.space, kernel, expansion, scale, 0.0, fixed), curves


def _with_settings(rescorer: LogLinear, settings: Settings) -> LogLinear:
  scale = rescorer.scale / settings.epsilon
  return dataclasses.replace(rescorer, scale=scale, word_penalty=settings.word_penalty)


class _Judge:
  """Counts dev errors under many arc scores, each distinct hypothesis only once."""

  def __init__(self, dev: Dev) -> None:
    self._speech, self._examples = dev
    self._errors = functools.cache(self._count)

  def _count(self, row: int, words: tuple[int, ...]) -> int:
    names = [self._examples.model.inventory.words[x] for x in words]
    return tuning.word_errors([self._speech[row]], [names])[0]

  def errors(self, changes: Float[np.ndarray, " arc"] | float) -> int:
    graphs, words = self._examples.graphs, self._examples.words
    arcs = np.flatnonzero(graphs.viterbi(self._examples.prior + changes) & (words >= 0))
    bounds = graphs.owner[arcs].searchsorted(np.arange(len(self._speech) + 1)).tolist()
    spoken, spans = words[arcs].tolist(), enumerate(itertools.pairwise(bounds))
    return sum(self._errors(row, tuple(spoken[i:j])) for row, (i, j) in spans)

  def grid(
    self, rescorer: LogLinear, epsilons: Sequence[float]
  ) -> Int[np.ndarray, "epsilon penalty"]:
    scores = self._examples.scores(rescorer.kernel, rescorer.expansion)
    settings = (Settings(0, *x) for x in itertools.product(epsilons, _PENALTIES))
    changes = (
      _with_settings(rescorer, x).changes(self._examples, scores) for x in settings
    )
    return np.reshape(list(map(self.errors, changes)), (len(epsilons), -1))


def _finished(
  examples: Examples, criterion: str, fit: tuple[LogLinear, dict], settings: Settings
) -> Model:
  model, rescorer = examples.model, _with_settings(fit[0], settings)
  return model.replace(
    rescorer=rescorer, method=criterion, curves=model.curves | fit[1]
  )


def fit(
  examples: Examples,
  options: StructuredOptions,
  settings: Settings,
  checkpoints: Checkpoints = Checkpoints(),
) -> Model:
  """The model with the given settings."""
  *_, last = _models(examples, options, _costs(settings.c), checkpoints)
  return _finished(examples, options.criterion, last, settings)


def tune(
  examples: Examples,
  dev: Dev,
  options: StructuredOptions,
  checkpoints: Checkpoints = Checkpoints(),
) -> tuple[Model, Settings]:
  """Raises C while that pays on dev data, and picks epsilon and a word penalty."""
  judge = _Judge(dev._replace(examples=options.view(dev.examples)))
  costs = _costs(options.c)
  epsilons = _EPSILONS if options.epsilon is None else (options.epsilon,)
  tried, fits, grids = [], [], []
  for cost, found in zip(costs, _models(examples, options, costs, checkpoints)):
    if options.c in (None, cost):
      tried.append(cost)
      fits.append(found)
      grids.append(judge.grid(found[0], epsilons))
      logging.debug("Dev errors at C %g by epsilon and penalty:\n%s", cost, grids[-1])
      if cost > _COST and len(grids) > 1 and grids[-1].min() >= grids[-2].min():
        break
  usual = zip((tried, epsilons, _PENALTIES), (_COST, _EPSILON, 0.0))
  i, j, k = tuning.choose(
    np.array(grids), [x.index(y) if y in x else 0 for x, y in usual]
  )
  settings = Settings(tried[i], epsilons[j], _PENALTIES[k])
  logging.info(
    "C %g, epsilon %g and %g more word penalty: %d dev errors, against the HMMs' %d",
    *(*settings, grids[i][j, k], judge.errors(0.0)),
  )
  return _finished(examples, options.criterion, fits[i], settings), settings


def train(job: Job, options: StructuredOptions = StructuredOptions()) -> Model:
  """The starting HMMs with a log-linear model on top."""
  space = segment_space(*job.final, options.derivatives)

  def examples(part: Part) -> Examples:
    return training_examples(part.model, space, part.speech, options.training_beam)

  settings = Settings(options.c or _COST, options.epsilon or _EPSILON)
  if saved := job.checkpoints.load("log-linear settings"):
    settings = Settings(*saved)
  elif dev := dev_examples(job.trial.model, space, job.dev):
    model, settings = tune(examples(job.trial), dev, options, job.checkpoints)
    if job.trial is job.final:
      return model
    job.checkpoints.save("log-linear settings", tuple(settings))
  return fit(examples(job.final), options, settings, job.checkpoints)
