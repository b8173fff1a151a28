"""Trains a deep augmented model, at a size that follows the amount of speech."""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np
from absl import logging

from jaxsvm import neural
from jaxsvm.data.augmentation import Variation
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.neural.correction import STRIDE
from jaxsvm.neural.network import Network
from jaxsvm.systems.job import Job, with_copies
from jaxsvm.systems.methods.deep import weighting
from jaxsvm.systems.methods.deep.descent import BATCH, Descent
from jaxsvm.systems.methods.deep.examples import Examples, is_large
from jaxsvm.systems.methods.deep.objective import objective_for
from jaxsvm.systems.methods.deep.options import DeepOptions
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.networks import make_network

CURVE = "loss of the network"
# The usual steps, width and copies for this many frames, which is half an hour.
_FRAMES, _STEPS, _WIDTH = 180_000, 2500, 128
_COPIES_IN_NOISE, _COPIES = 8, 4
# Training stops sooner if it would meet each frame, and each copy, this many times.
_MOST_EPOCHS = 10
_LEAST_STEPS = 100
# Speakers that were split off for tuning rejoin after this share of the steps.
_TRIAL_SHARE = 0.5
# Where no noise is expected, the network must still be fit to meet some.
_UNEXPECTED_NOISE = Variation(snrs=(0.0, 32.0), noisy=0.8)


class Plan(NamedTuple):
  """How many updates are made, of how wide a network."""

  steps: int
  width: int


def _size(speech: Speech) -> float:
  return sum(len(x.features) for x in speech) / _FRAMES


def plan(originals: Speech, frames: int, options: DeepOptions) -> Plan:
  """What suits some speech, if it and its copies have this many frames."""
  size, effort = _size(originals), options.effort
  most = max(_MOST_EPOCHS * frames / (BATCH * STRIDE), _LEAST_STEPS)
  steps = math.ceil(min(_STEPS * size**0.5 * effort, most * max(effort / 2, 1)))
  width = 32 * round(np.clip(_WIDTH * (size * effort) ** 0.25, 96, 512) / 32)
  return Plan(options.steps or steps, options.width or width)


def speech_with_copies(job: Job, effort: float = 1.0) -> Speech:
  """The job's speech and its adapted copies, of which a small corpus gets more."""
  (model, speech), noises = job.final, job.augmentation.noises
  usual = _COPIES_IN_NOISE if model.vts or noises else _COPIES
  count = math.ceil(usual * (effort / np.clip(_size(speech), 0.1, 1)) ** 0.5)
  variation = _UNEXPECTED_NOISE if model.vts_by_default and not noises else Variation()
  return with_copies(job, count, variation, milder=False).final.speech


def _untrained(
  encoder: neural.Encoder, width: int, options: DeepOptions, seed: int
) -> Network:
  key, inputs, pdfs = jax.random.key(seed), encoder.input_size, len(encoder.classes)
  if options.network is None:
    make = jax.jit(neural.conv_net, static_argnums=(1, 2, 3, 4))
    return make(key, inputs, pdfs, width, options.depth)
  network = make_network(options.network, key, inputs, pdfs)
  sample = jax.ShapeDtypeStruct((BATCH, inputs), np.float32)
  if (shape := jax.eval_shape(lambda x: network(x), sample).shape) != (BATCH, pdfs):
    raise InputError(
      f"the network must map {[BATCH, inputs]} to {[BATCH, pdfs]}, not to {[*shape]}"
    )
  return network


def fit(job: Job, examples: Examples, options: DeepOptions) -> Model:
  """Trains one network. It is tuned halfway if the dev speakers are to rejoin it."""
  (model, speech), seed = job.final, job.augmentation.seed
  steps, width = plan(speech, sum(len(x.pdfs) for x in examples.pieces), options)
  gains = examples.encoder.gains * (options.base_scores is not False)
  encoder = examples.encoder._replace(gains=gains)
  network = _untrained(encoder, width, options, seed)
  size = sum(getattr(x, "size", 0) for x in jax.tree.leaves(network))
  logging.info("Training a network of %s parameters for %d steps", f"{size:,}", steps)
  objective = objective_for(encoder, examples.pieces, options)
  descent = Descent(network, objective, steps, options.learning_rate, job.checkpoints)

  def trial() -> tuple[float, Search]:
    ids = {recording.id for recording in job.trial.speech}
    pieces = [x for x in examples.pieces if x.original in ids] or examples.pieces
    until = steps if job.trial is job.final else math.ceil(_TRIAL_SHARE * steps)
    descent.run(examples, pieces, until, seed)
    correction = neural.Correction(descent.network, encoder, 0.0)
    # The trial HMMs lack a garbage state if only the dev speakers needed one.
    hmms = job.trial.model if job.trial.model.pdf_count == model.pdf_count else model
    return weighting.tune(hmms, correction, job.dev, options.correction_weight)

  weight, search = job.checkpoints.once("network settings", trial)
  descent.run(examples, examples.pieces, steps, seed)
  return model.replace(
    correction=neural.Correction(descent.network, encoder, weight),
    search=search,
    method="deep",
    curves=model.curves | {CURVE: tuple(descent.curve)},
  )


def train(job: Job, options: DeepOptions = DeepOptions()) -> Model:
  """The starting model with a network, which replaces any that it had."""
  model, base_scores = job.final.model, options.base_scores
  if model.rescorer:
    raise InputError("a network changes the first pass, so no second pass can be kept")
  if base_scores is None:  # There they cost a pass, and dev speech shows no gain.
    base_scores = not is_large(model) or model.vts is not None
  examples = Examples(model, speech_with_copies(job, options.effort), base_scores)
  with contextlib.closing(examples):
    return fit(job, examples, options)
