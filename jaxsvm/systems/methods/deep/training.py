"""Trains a deep augmented model, and tunes the weight of its correction."""

import contextlib
import math

import jax
import numpy as np
from absl import logging

from jaxsvm import neural
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.neural.correction import STRIDE
from jaxsvm.neural.network import Network
from jaxsvm.systems import copies, tuning
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.deep.descent import BATCH, Descent
from jaxsvm.systems.methods.deep.examples import Examples, fit_encoder
from jaxsvm.systems.methods.deep.objective import objective_for
from jaxsvm.systems.methods.deep.options import DeepOptions
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.search import decoding

CURVE = "loss of the network"
_COPIES_IN_NOISE, _COPIES = 8, 4
# The usual steps and width for this many frames: half an hour, not counting copies.
_FRAMES, _STEPS, _WIDTH = 180_000, 3000, 160
# Training stops sooner if it would meet each frame, and each copy, this many times.
_MOST_EPOCHS = 12
_LEAST_STEPS = 100
# Speakers that were split off for tuning rejoin after this share of the steps.
_TRIAL_SHARE = 0.5
_WEIGHTS, _USUAL_WEIGHT = (0.0, 0.2, 0.45, 0.7), 0.45
# The network knows how long words are, so it needs no harsher insertion penalty.
_LEAST_PENALTY = -80.0


def plan(speech: Speech, options: DeepOptions) -> tuple[int, int]:
  """The number of steps and the width that suit some speech and its copies."""
  frames = sum(len(x.features) for x in speech if splits.original(x.id) == x.id)
  epoch = sum(len(x.features) for x in speech) / (BATCH * STRIDE)
  size = frames / _FRAMES
  steps = max(min(_STEPS * size**0.5, _MOST_EPOCHS * epoch), _LEAST_STEPS)
  width = 32 * round(np.clip(_WIDTH * size**0.2, 96, 512) / 32)
  return options.steps or math.ceil(steps * options.effort), options.width or width


def _untrained(
  encoder: neural.Encoder, width: int, options: DeepOptions, seed: int
) -> Network:
  key, inputs, pdfs = jax.random.key(seed), encoder.input_size, len(encoder.classes)
  if options.network is None:
    make = jax.jit(neural.conv_net, static_argnums=(1, 2, 3, 4))
    return make(key, inputs, pdfs, width, options.depth)
  network = options.network(key, inputs, pdfs)
  sample = jax.ShapeDtypeStruct((BATCH, inputs), np.float32)
  if (shape := jax.eval_shape(lambda x: network(x), sample).shape) != (BATCH, pdfs):
    raise InputError(
      f"the network must map {[BATCH, inputs]} to {[BATCH, pdfs]}, not to {[*shape]}"
    )
  return network


def _weighted(model: Model, correction: neural.Correction, weight: float) -> Model:
  penalty = model.search.word_penalty
  return model.replace(
    correction=correction._replace(weight=weight), method="deep"
  ).with_search(word_penalty=max(penalty, _LEAST_PENALTY) if weight else penalty)


def tune(
  model: Model, correction: neural.Correction, dev: Speech, fixed: float | None
) -> tuple[float, Search]:
  """The correction's weight and the search's settings. It never adds dev errors."""
  if fixed is not None or not dev:
    weight = _USUAL_WEIGHT if fixed is None else fixed
  else:
    errors = {}
    for weight in _WEIGHTS:
      tried = _weighted(model, correction, weight)
      errors[weight] = tuning.decoded_errors(
        tried, dev, decoding.first_pass(tried, dev)
      )
    logging.info("The HMMs make %d dev errors", errors[0].sum())
    name = "correction_weight"
    weight = tuning.search(
      {name: _WEIGHTS}, {name: _USUAL_WEIGHT}, lambda **x: errors[x[name]]
    )[name]
    if errors[weight].sum() > errors[0].sum():
      weight = max(x for x in _WEIGHTS if errors[x].sum() <= errors[0].sum())
      logging.info("That is more than the HMMs', so the weight is %g", weight)
  model = _weighted(model, correction, weight)
  return weight, (tuning.tune_search(model, dev) if weight and dev else model).search


def train(job: Job, options: DeepOptions) -> Model:
  """Trains one network. It is tuned halfway if the dev speakers are to rejoin it."""
  if job.final.model.rescorer:
    raise InputError("a network changes the first pass, so no second pass can be kept")
  noisy = job.final.model.vts or job.augmentation.noises
  job = copies.with_copies(job, _COPIES_IN_NOISE if noisy else _COPIES)
  (model, speech), seed = job.final, job.augmentation.seed
  steps, width = plan(speech, options)
  encoder = fit_encoder(model, speech, options.base_scores)
  network = _untrained(encoder, width, options, seed)
  size = sum(getattr(x, "size", 0) for x in jax.tree.leaves(network))
  logging.info("Training a network of %s parameters for %d steps", f"{size:,}", steps)
  with contextlib.closing(Examples(model, speech, encoder)) as examples:
    objective = objective_for(encoder, examples.pieces, options)
    descent = Descent(network, objective, steps, options.learning_rate, job.checkpoints)

    def trial() -> tuple[float, Search]:
      ids = {recording.id for recording in job.trial.speech}
      pieces = [x for x in examples.pieces if x.original in ids] or examples.pieces
      until = steps if job.trial is job.final else math.ceil(_TRIAL_SHARE * steps)
      descent.run(examples, pieces, until, seed)
      correction = neural.Correction(descent.network, encoder, 0.0)
      return tune(job.trial.model, correction, job.dev, options.correction_weight)

    weight, search = job.checkpoints.once("settings", trial)
    descent.run(examples, examples.pieces, steps, seed)
  return model.replace(
    correction=neural.Correction(descent.network, encoder, weight),
    search=search,
    method="deep",
    curves=model.curves | {CURVE: tuple(descent.curve)},
  )
