"""Discriminative training of the HMMs: `--method=mmi`, `mce` and the `sme_` family.

Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR", Section 2.4.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from absl import logging

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.discriminative import Criterion, SignedMoments, updates
from jaxsvm.errors import InputError, check_range
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.discriminative.lattices import TrainingLattices
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding
from jaxsvm.systems.storage import Checkpoints

OBJECTIVE, DEV_ERRORS = "discriminative objective", "dev errors"
CRITERIA = {
  "mmi": Criterion("mmi"),
  "mce": Criterion("mce"),
  "sme_u": Criterion("utterance", margin=2.0),
  "sme_uc": Criterion("utterance", margin=2.0, outlier=-5.0),
  "sme_f": Criterion("frame"),
  "sme_fc": Criterion("frame", outlier=0.1),
  "sme_w": Criterion("word", outlier=0.1),
}
_ITERATIONS, _ITERATIONS_WITHOUT_DEV = 15, 3
# Training stops after this many iterations in a row without fewer dev errors.
_PATIENCE = 3
_WHOLE_WORD_BOOST = 0.3
_OPTIMISERS = ("ebw", "gpd")


@dataclasses.dataclass(frozen=True)
class DiscriminativeOptions:
  """The criterion and its optimisation. None is the criterion's own default.

  Attributes:
    criterion: The name of the method.
    updates: The most iterations; dev data chooses among them. 15, or 3 without any.
    acoustic_scale: Multiplies the decoder's scores before posteriors are formed.
    training_beam: Lattices keep paths this close to the best, in LM scales.
    margin: Soft margins train on what is below this: an utterance's separation, or a
      word's or a frame's posterior.
    outlier: Soft margins leave out what is not above this, on the scale of the margin.
    slope: Of MCE's sigmoid.
    boost: Added to a competitor's scaled score for each frame in the wrong phone: 0.3
      for whole words, except under MCE, and otherwise 0.
    i_smoothing: Frames of each starting Gaussian that are added to its numerator.
    optimiser: "ebw" (extended Baum-Welch) or "gpd" (probabilistic descent).
    smoothing: E of extended Baum-Welch; a larger one takes smaller steps.
    damping: Gaussians also count this many times the mean denominator occupancy.
    step_size: Of descent, as a multiple of one over the mean denominator occupancy.
  """

  criterion: str = "sme_uc"
  updates: int | None = None
  acoustic_scale: float = 1 / 15
  training_beam: float = 11.0
  margin: float | None = None
  outlier: float | None = None
  slope: float | None = None
  boost: float | None = None
  i_smoothing: float = 0.0
  optimiser: str = "ebw"
  smoothing: float = 2.0
  damping: float = 6.0
  step_size: float = 0.02

  def __post_init__(self) -> None:
    for name, choices in (("criterion", CRITERIA), ("optimiser", _OPTIMISERS)):
      if (value := getattr(self, name)) not in choices:
        raise InputError(f"no {name} {value!r}; choose from {', '.join(choices)}")
    positive = "updates acoustic_scale training_beam slope smoothing step_size"
    check_range(self, positive, not_negative="boost i_smoothing damping")
    used = {"mmi": (), "mce": ("slope",)}.get(self.criterion, ("margin", "outlier"))
    if stray := sorted(self._overrides().keys() - set(used)):
      raise InputError(f"{stray[0]} does not apply to {self.criterion}")
    margin, outlier = self.objective.margin, self.objective.outlier
    if not outlier < margin < math.inf:
      raise InputError(
        f"margin must be finite and above outlier, {outlier}: not {margin}"
      )
    if self.objective.loss in ("word", "frame") and not 0 < margin <= 1:
      raise InputError(f"{self.criterion}'s margin is a probability, not {margin}")

  @property
  def objective(self) -> Criterion:
    return dataclasses.replace(CRITERIA[self.criterion], **self._overrides())

  def _overrides(self) -> dict[str, Any]:
    given = {"margin": self.margin, "outlier": self.outlier, "slope": self.slope}
    return {name: value for name, value in given.items() if value is not None}


@jax.jit
def _descend(
  gaussians: hmm.Gaussians, statistics: SignedMoments, floor: np.ndarray, size: float
) -> hmm.Gaussians:
  scale = updates.mean_denominator(gaussians, statistics)
  optimiser = optax.chain(optax.sgd(size / scale.clip(min=1e-20)), optax.clip(1.0))
  state = optimiser.init(gaussians)
  return updates.descend(gaussians, statistics.moments, floor, optimiser, state)[0]


def _boost(model: Model, options: DiscriminativeOptions) -> float:
  """Whole words separate their training data so well that little would be selected.

  MCE's shallow sigmoid keeps every utterance anyway.
  """
  if options.boost is not None:
    return options.boost
  whole_words = all(len(x.phones) == 1 for x in model.inventory.pronunciations)
  return _WHOLE_WORD_BOOST if whole_words and options.criterion != "mce" else 0.0


def step(
  lattices: TrainingLattices, gaussians: hmm.Gaussians, options: DiscriminativeOptions
) -> tuple[float, hmm.Gaussians]:
  """One iteration. Returns the objective before it, and the new Gaussians."""
  start, floor = lattices.model.hmms.gaussians, lattices.model.variance_floor
  value, statistics = lattices.statistics(
    gaussians,
    options.objective,
    options.acoustic_scale,
    _boost(lattices.model, options),
  )
  if options.i_smoothing:
    statistics = updates.i_smooth(gaussians, statistics, start, options.i_smoothing)
  if options.optimiser == "gpd":
    new = _descend(gaussians, statistics, floor, options.step_size)
  else:
    new = updates.extended_baum_welch(
      gaussians, statistics, floor, options.smoothing, options.damping
    )
  return value, jax.device_get(new)


def iterate(
  lattices: TrainingLattices,
  options: DiscriminativeOptions,
  count: int,
  checkpoints: Checkpoints = Checkpoints(),
  stage: str = "discriminative",
) -> Iterator[Model]:
  """Yields the model after each of `count` iterations. Each is a checkpoint."""
  start = lattices.model
  gaussians, values = start.hmms.gaussians, []
  for number in range(1, count + 1):
    update = functools.partial(step, lattices, gaussians, options)
    value, gaussians = checkpoints.once(f"{stage}-{number}", update)
    values.append(value)
    logging.info("Iteration %d: objective %.6g", number, value)
    yield start.replace(
      hmms=start.hmms._replace(gaussians=gaussians),
      method=options.criterion,
      curves=start.curves | {OBJECTIVE: tuple(values)},
    )


def _errors(model: Model, dev: Speech) -> int:
  return int(tuning.decoded_errors(model, dev, decoding.first_pass(model, dev)).sum())


def choose_iteration(errors: tuple[float, ...]) -> int:
  """The best iteration of a smoothed dev curve, or 0 if none beats the start."""
  (best,) = tuning.choose(np.array(errors), (0,))
  if errors[best] >= errors[0]:
    best = int(np.argmin(errors))
  return best


def train_on_dev(
  lattices: TrainingLattices,
  options: DiscriminativeOptions,
  dev: Speech,
  checkpoints: Checkpoints = Checkpoints(),
) -> tuple[int, Model]:
  """The iteration that dev data chooses, and its model, with the search tuned again."""
  start = lattices.model
  models, errors = [start], [_errors(start, dev)]
  for model in iterate(lattices, options, options.updates or _ITERATIONS, checkpoints):
    models.append(model)
    errors.append(_errors(model, dev))
    logging.info("%d dev errors, from %d", errors[-1], errors[0])
    if len(errors) - np.argmin(errors) > _PATIENCE:
      break
  best = choose_iteration(tuple(errors))
  model = models[best]
  if best:
    tuned = tuning.tune_search(model, dev)
    if tuned.search != model.search and _errors(tuned, dev) < errors[best]:
      model = tuned
  curves = models[-1].curves | {DEV_ERRORS: tuple(map(float, errors))}
  return best, model.replace(curves=curves)


def _train_final(job: Job, options: DiscriminativeOptions, count: int) -> Model:
  lattices = TrainingLattices(*job.final, options.training_beam)
  return list(iterate(lattices, options, count, job.checkpoints, "final"))[-1]


def train(job: Job, options: DiscriminativeOptions = DiscriminativeOptions()) -> Model:
  """New Gaussians for the starting HMMs, or those HMMs if dev data finds no gain."""
  start = job.final.model
  if start.vts:
    raise InputError(
      f"{options.criterion} cannot train through VTS: its update needs frames of the "
      "Gaussians' own, clean, speech; train without --vts, and then decode with it"
    )
  if not job.dev:
    return _train_final(job, options, options.updates or _ITERATIONS_WITHOUT_DEV)
  count, trial = train_on_dev(
    TrainingLattices(*job.trial, options.training_beam),
    options,
    job.dev,
    job.checkpoints,
  )
  if not count:
    logging.warning(
      "No iteration of %s made fewer dev errors than the %d of the starting model, "
      "whose HMMs are kept as they were",
      options.criterion,
      trial.curves[DEV_ERRORS][0],
    )
    return start.replace(curves=trial.curves)
  logging.info("Dev data chose iteration %d", count)
  if job.trial is job.final:
    return trial
  final = _train_final(job, options, count)
  return final.replace(
    search=dataclasses.replace(trial.search, isolated=start.search.isolated),
    curves=final.curves | {DEV_ERRORS: trial.curves[DEV_ERRORS]},
  )
