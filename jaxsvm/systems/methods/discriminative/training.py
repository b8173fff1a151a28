"""Discriminative training of the HMMs: `--method=mmi`, `mce` and the `sme_` family.

Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR", Section 2.4.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import optax
from absl import logging

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.discriminative import SignedMoments, updates
from jaxsvm.errors import InputError
from jaxsvm.parallel import cluster
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.discriminative.dev import DecodedDev, RescoredDev
from jaxsvm.systems.methods.discriminative.lattices import TrainingLattices
from jaxsvm.systems.methods.discriminative.options import DiscriminativeOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.storage import Checkpoints

OBJECTIVE, DEV_ERRORS = "discriminative objective", "dev errors"
_ITERATIONS, _ITERATIONS_WITHOUT_DEV = 15, 3
# Training stops after this many iterations in a row without fewer dev errors.
_PATIENCE = 3
_BOOST = 0.3
# Without this, a large model overfits its lattices within four iterations. MCE's
# statistics are a hundred times smaller, and it would swamp them.
_LARGE_I_SMOOTHING = 50.0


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

  So do the labels of single frames. MCE's shallow sigmoid keeps every utterance anyway.
  """
  if options.boost is not None:
    return options.boost
  whole_words = all(len(x.phones) == 1 for x in model.inventory.pronunciations)
  is_sparse = whole_words or options.objective.loss == "label"
  return _BOOST if is_sparse and options.criterion != "mce" else 0.0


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
  usual = _LARGE_I_SMOOTHING * (lattices.model.is_pruned and options.criterion != "mce")
  if frames := usual if options.i_smoothing is None else options.i_smoothing:
    statistics = updates.i_smooth(gaussians, statistics, start, frames)
  if options.optimiser == "gpd":
    new = _descend(gaussians, statistics, floor, options.step_size)
  else:
    new = updates.extended_baum_welch(
      gaussians, statistics, floor, options.smoothing, options.damping
    )
  return value, cluster.agreed(jax.device_get(new))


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


def choose_iteration(errors: tuple[float, ...]) -> int:
  """The best iteration of a smoothed dev curve, or 0 if none beats the start."""
  (best,) = tuning.choose(np.array(errors), (0,))
  if errors[best] >= errors[0]:
    best = int(np.argmin(errors))
  return best


def train_on_dev(
  lattices: TrainingLattices,
  options: DiscriminativeOptions,
  dev: Speech | RescoredDev,
  checkpoints: Checkpoints = Checkpoints(),
) -> tuple[int, Model]:
  """The iteration that dev data chooses, and its model, with the search tuned again."""
  start = lattices.model
  if isinstance(dev, Sequence):
    judge = (
      RescoredDev(start, dev) if start.is_pruned and not start.vts else DecodedDev(dev)
    )
  else:
    judge = dev
  models, errors = [start], [judge.errors(start)]
  for model in iterate(lattices, options, options.updates or _ITERATIONS, checkpoints):
    models.append(model)
    errors.append(judge.errors(model))
    logging.info("%d dev errors, from %d", errors[-1], errors[0])
    if len(errors) - np.argmin(errors) > _PATIENCE:
      break
  best = choose_iteration(tuple(errors))
  model = models[best]
  if best:
    tuned = judge.tuned(model)
    if tuned.search != model.search and judge.errors(tuned) < errors[best]:
      model = tuned
  curves = models[-1].curves | {DEV_ERRORS: tuple(map(float, errors))}
  return best, model.replace(curves=curves)


def train(job: Job, options: DiscriminativeOptions = DiscriminativeOptions()) -> Model:
  """New Gaussians for the starting HMMs, or those HMMs if dev data finds no gain."""
  start = job.final.model
  if start.rescorer:
    raise InputError(f"{options.criterion} changes the HMMs, so rescorers cannot stay")
  job = with_copies(job, usual=0)

  def tune(part: Part, dev: Speech) -> tuple[tuning.Settings, Model]:
    lattices = TrainingLattices(*part, options.training_beam)
    count, model = train_on_dev(lattices, options, dev, job.checkpoints)
    if count:
      logging.info("Dev data chose iteration %d", count)
    else:
      logging.warning(
        "No iteration of %s made fewer dev errors than the %d of the starting model, "
        "whose HMMs are kept as they were",
        options.criterion,
        model.curves[DEV_ERRORS][0],
      )
    search = dataclasses.replace(model.search, isolated=start.search.isolated)
    return {"count": count, "search": search, "curves": model.curves}, model

  def refit(part: Part, settings: tuning.Settings) -> Model:
    lattices = TrainingLattices(*part, options.training_beam)
    models = iterate(lattices, options, settings["count"], job.checkpoints, "final")
    *_, model = start, *models
    curves = settings["curves"] | model.curves
    return model.replace(search=settings["search"], curves=curves)

  count = options.updates or _ITERATIONS_WITHOUT_DEV
  default = {"count": count, "search": start.search, "curves": {}}
  return tuning.tune_and_refit(job, default, tune, refit)
