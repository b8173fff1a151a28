"""Trains and tunes `--method=structured`, `multiclass` and `cml`.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition".
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsvm import svm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.structured import JointKernel, joint_kernel
from jaxsvm.systems import stacking, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.structured import criteria
from jaxsvm.systems.methods.structured.examples import (
  Examples,
  describe,
  training_examples,
)
from jaxsvm.systems.methods.structured.features import SegmentSpace, segment_space
from jaxsvm.systems.methods.structured.options import MARGIN, StructuredOptions
from jaxsvm.systems.methods.structured.rescorer import LogLinear
from jaxsvm.systems.model import Model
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
# The features of the copies' segments are held in memory: about 1 kB a frame.
_COPIES, _MOST_COPIED_FRAMES = 3, 800_000
# Those of a large vocabulary's dev lattices take about 3 kB a frame.
_MOST_DEV_FRAMES = 250_000


class Dev(NamedTuple):
  """Dev recordings that have lattices, and those lattices."""

  speech: Speech
  examples: Examples


class Settings(NamedTuple):
  """What is tuned."""

  c: float
  epsilon: float
  word_penalty: float = 0.0


def _usual(model: Model, options: StructuredOptions) -> Settings:
  is_harsh = model.search.word_penalty <= _HARSH_PENALTY and options.derivatives
  penalty = _RELIEF if is_harsh else 0.0
  epsilon = _LARGE_EPSILON if model.is_pruned else _EPSILON
  return Settings(options.c or _COST, options.epsilon or epsilon, penalty)


def dev_examples(model: Model, space: SegmentSpace, speech: Speech) -> Dev | None:
  """The model's lattices of dev speech, with features; None if there are none."""
  if model.is_pruned:
    frames = sum(len(x.features) for x in speech)
    speech = splits.one_in(speech, frames // _MOST_DEV_FRAMES + 1)
  decoded = list(itertools.chain(*training_lattices(model, speech, align=False)))
  if not decoded:
    return None
  kept = [x.recording for x in decoded]
  return Dev(kept, describe(model, space, kept, [x.lattice for x in decoded]))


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
  unit = len(examples.references) / _mean_square(examples, kernel) * MARGIN / scale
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


def _finished(
  examples: Examples, criterion: str, fit: tuple[LogLinear, dict], settings: Settings
) -> Model:
  rescorer, curves = fit
  model = stacking.stacked(
    examples.model, _with_settings(rescorer, settings), criterion
  )
  return model.replace(curves=model.curves | curves)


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
  seen, costs = options.view(dev.examples), _costs(options.c)
  usual = _LARGE_EPSILONS if examples.model.is_pruned else _EPSILONS
  epsilons = usual if options.epsilon is None else (options.epsilon,)
  fits: dict[float, tuple[LogLinear, dict]] = {}
  learned: dict[float, np.ndarray] = {}
  fewest = np.inf

  @functools.cache
  def errors(c: float, epsilon: float, word_penalty: float) -> tuning.Errors:
    rescorer = _with_settings(fits[c][0], Settings(c, epsilon, word_penalty))
    scores = seen.prior + rescorer.changes(seen, learned[c])
    return tuning.word_errors(dev.speech, seen.graphs.hypotheses(scores))

  for c, (rescorer, curves) in zip(
    costs, _models(examples, options, costs, checkpoints)
  ):
    if options.c in (None, c):
      fits[c] = rescorer, curves
      learned[c] = seen.scores(rescorer.kernel, rescorer.expansion)
      others = itertools.product(epsilons, _PENALTIES)
      before, fewest = fewest, min(errors(c, *other).sum() for other in others)
      if c > _COST and fewest >= before:
        break
  grid = {"c": list(fits), "epsilon": epsilons, "word_penalty": _PENALTIES}
  default = _usual(examples.model, options)._asdict()
  settings = Settings(**tuning.search(grid, default, lambda **x: errors(*x.values())))
  return _finished(examples, options.criterion, fits[settings.c], settings), settings


def train(job: Job, options: StructuredOptions = StructuredOptions()) -> Model:
  """The starting model with a structured SVM, or a log-linear model, on top."""
  derivatives = options.derivatives
  if derivatives and options.hidden_scores and job.final.model.scorer.hidden_width:
    derivatives += ("hidden",)
  space = segment_space(*job.final, derivatives, options.root)
  frames = sum(len(recording.features) for recording in job.final.speech)
  job = with_copies(job, min(_COPIES, _MOST_COPIED_FRAMES // frames))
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
