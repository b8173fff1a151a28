"""Trains a deep augmented model, at a size that follows the amount of speech."""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import logging
from jax.typing import DTypeLike

from jaxsvm import neural
from jaxsvm.data import splits
from jaxsvm.data.augmentation import Variation
from jaxsvm.data.speech import Speech, total_frames, total_words
from jaxsvm.errors import InputError
from jaxsvm.neural.network import Network
from jaxsvm.parallel import programs, runner
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.deep.examples import (
  CHUNK,
  MOST_CLASSES,
  Batch,
  Examples,
  Excerpt,
  Objective,
  objective_for,
)
from jaxsvm.systems.methods.options import DeepOptions
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.networks import make_network, registered
from jaxsvm.systems.storage import Checkpoints

CURVE = "loss of the network"
# The steps of the network in a batch.
BATCH = 16 * CHUNK
# A round of this many updates gives a point of the curve, and a checkpoint.
ROUND = 100
# A loss this many times that of the untrained network has diverged.
_DIVERGED = 10.0
_STAGE = "network"
# The usual steps, width and copies for this much speech.
_USUAL_SECONDS, _STEPS, _WIDTH = 1800.0, 2500, 128
_COPIES_IN_NOISE, _COPIES = 8, 4
# Training stops sooner if it would meet each frame, and each copy, this many times.
_MOST_EPOCHS = 10
_LEAST_STEPS = 100
# Speakers that were split off for tuning rejoin after this share of the steps.
_TRIAL_SHARE = 0.5
# Where no noise is expected, the network must still be fit to meet some.
_UNEXPECTED_NOISE = Variation(snrs=(0.0, 32.0), noisy=0.8)
# The weights of the network to try on dev data.
_WEIGHTS = (0.2, 0.4, 0.65)
# The Gaussians of triphones from little speech fit new speakers less well than others.
_USUAL_WEIGHT, _TRIPHONE_WEIGHT = 0.4, 0.65
# A network that reads wide frames sees more than the Gaussians do, and so weighs more:
# the most beside whole words. It also needs only this share of the steps.
_WIDE_WEIGHTS, _WIDE_STEPS = (0.4, 0.65, 0.9), 0.3
# The network knows how long words are, so it needs no harsher insertion penalty.
_LEAST_PENALTY = -80.0
# With such triphones it would delete words, unless the penalty were this much milder.
_TRIPHONE_BONUS = 20.0
# More dev words than this would not change the choice.
_MOST_WORDS = 3000
# The root mean square of Adam's usual update, so that one learning rate suits Muon too.
_ADAM_SIZE = 0.2
_WARM_UP_SHARE, _WEIGHT_DECAY = 0.05, 0.05


def muon(
  weights: Sequence[np.ndarray], rate: float, steps: int
) -> optax.GradientTransformation:
  """Returns Muon for the hidden matrices and AdamW for the rest, on a cosine schedule.

  Args:
    weights: The untrained weights. A matrix of zeros is taken for an output layer.
    rate: The learning rate at the schedule's peak.
    steps: The length of the schedule.
  """
  warm_up, matrix = int(_WARM_UP_SHARE * steps), optax.contrib.MuonDimensionNumbers()
  schedule = optax.cosine_decay_schedule(rate, steps, alpha=0.01)
  if warm_up:
    schedule = optax.warmup_cosine_decay_schedule(0, rate, warm_up, steps, rate / 100)
  hidden = [matrix if x.ndim == 2 and np.any(x) else None for x in weights]
  optimiser = optax.contrib.muon(
    schedule,
    ns_steps=3,
    beta=0.9,
    weight_decay=_WEIGHT_DECAY,
    adam_weight_decay=_WEIGHT_DECAY,
    muon_weight_dimension_numbers=hidden,
    consistent_rms=_ADAM_SIZE,
  )
  return optax.chain(optax.clip_by_global_norm(1.0), optimiser)


class _Skeleton(NamedTuple):
  """A network without its weights: its structure, and its other leaves."""

  structure: Any
  others: list[Any]

  def around(self, weights: Sequence[Any]) -> Network:
    remaining = iter(weights)
    leaves = [next(remaining) if x is None else x for x in self.others]
    return self.structure.unflatten(leaves)


def _is_weight(leaf: Any) -> bool:
  return isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind == "f"


def _gradient(
  objective: Objective,
  skeleton: _Skeleton,
  dtype: DTypeLike,
  weights: Any,
  shard: Batch,
) -> tuple[Any, None]:
  def loss(weights: Any) -> Any:
    network, batch = skeleton.around(weights), jax.tree.map(lambda x: x[0], shard)
    if hasattr(network, "by_column"):  # It is faster so, and takes mixed precision.
      return objective(lambda x: network.by_column(x.astype(dtype)).T, batch)
    return objective(network, batch)

  return jax.value_and_grad(loss)(weights), None


class Descent:
  """Gradient descent on a network, sharded over the devices of all processes.

  A run that resumes takes the same steps as one that did not.

  Attributes:
    curve: The first batch's loss, and then the mean loss of each round.
    done: How many updates have been made.
  """

  def __init__(
    self,
    network: Network,
    objective: Objective,
    steps: int,
    learning_rate: float,
    checkpoints: Checkpoints = Checkpoints(),
  ) -> None:
    """Starts from the last checkpoint, if there is one.

    Args:
      network: The untrained network. Its arrays of floats are the weights.
      objective: The loss.
      steps: How many updates the schedule has.
      learning_rate: The schedule's peak.
      checkpoints: Where each round is saved.
    """
    leaves, structure = jax.tree.flatten(network)
    others = [None if _is_weight(x) else x for x in leaves]
    self._skeleton = _Skeleton(structure, others)
    self._devices, self._checkpoints = programs.all_devices(), checkpoints
    weights = [np.asarray(x) for x in leaves if _is_weight(x)]
    self._dtype: DTypeLike = jnp.bfloat16
    optimiser, count = muon(weights, learning_rate, steps), len(self._devices)

    def update(gradients: Any, weights: Any, state: Any) -> tuple[Any, Any]:
      changes, state = optimiser.update([x / count for x in gradients], state, weights)
      return optax.apply_updates(weights, changes), state

    self._update = programs.compiled(update)
    self.done, self.curve = 0, list[float]()
    arrays, layout = jax.tree.flatten((weights, jax.jit(optimiser.init)(weights)))
    if saved := checkpoints.load(_STAGE):
      self.done, self.curve, arrays = saved[0], list(saved[1]), saved[2]
    start = objective, jax.tree.unflatten(layout, runner.agreed(arrays))
    self._objective, (self._weights, self._state) = jax.tree.map(self._placed, start)

  @property
  def network(self) -> Network:
    """The network as it now is, with NumPy arrays."""
    return self._skeleton.around([np.array(x) for x in self._weights])

  def step(self, batch: Batch) -> float:
    """Makes one update, and returns the loss before it."""
    try:
      with programs.exchanging():
        return self._step(batch)
    except jax.errors.JaxRuntimeError as error:
      if self._dtype == jnp.float32 or "UNIMPLEMENTED" not in str(error):
        raise
    logging.info("XLA lacks a bfloat16 matmul for this device, so float32 is used")
    self._dtype = jnp.float32
    return self._step(batch)

  def run(
    self, examples: Examples, excerpts: Sequence[Excerpt], until: int, seed: int
  ) -> None:
    """Trains on some excerpts up to update number `until`.

    Raises:
      InputError: The loss diverged. The last round before that stays saved.
    """
    unit = CHUNK * len(self._devices)
    size = math.ceil(BATCH / unit) * unit
    rounds = range(self.done, until, ROUND)
    for first in runner.progress(rounds, "training the network"):
      self.done = min(first + ROUND, until)
      batches = examples.batches(excerpts, size, np.random.default_rng([seed, first]))
      losses = list(map(self.step, itertools.islice(batches, self.done - first)))
      self.curve += [*losses[: not self.curve], float(np.mean(losses))]
      arrays = [np.array(x) for x in jax.tree.leaves((self._weights, self._state))]
      finite = all(np.isfinite(x).all() for x in arrays)
      if not (finite and self.curve[-1] <= _DIVERGED * self.curve[0]):
        raise InputError(
          f"the network's loss went from {self.curve[0]:.3g} to {self.curve[-1]:.3g} "
          f"after step {first}; any checkpoint is from before that. Try a lower "
          "learning_rate"
        )
      logging.debug("Step %d: loss %.4f", self.done, self.curve[-1])
      self._checkpoints.save(_STAGE, (self.done, self.curve, arrays))

  def _step(self, batch: Batch) -> float:
    count = len(self._devices)
    shards = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), batch)
    shared = self._objective, self._skeleton, self._dtype, self._weights
    program = programs.bind(_gradient, shared, self._devices, math.inf)
    (loss, gradients), _ = program(shards)
    updated = self._update(gradients, self._weights, self._state)
    self._weights, self._state = jax.block_until_ready(updated)
    return float(loss) / count

  def _placed(self, leaf: Any) -> Any:
    is_array = isinstance(leaf, np.ndarray | jax.Array)
    return programs.place(leaf, self._devices, sharded=False) if is_array else leaf


def _is_large(model: Model) -> bool:
  """Whether a model has more tied triphone states than there may be classes."""
  return model.inventory.has_context and model.pdf_count > MOST_CLASSES


def _has_few_triphones(model: Model) -> bool:
  return model.inventory.has_context and not _is_large(model)


def _usual_weight(model: Model) -> float:
  if model.reduces_frames:
    return _WIDE_WEIGHTS[1 if model.inventory.has_phones else 2]
  return _TRIPHONE_WEIGHT if _has_few_triphones(model) else _USUAL_WEIGHT


def _weighted(model: Model, correction: neural.Correction, weight: float) -> Model:
  penalty = model.search.word_penalty
  if weight and not model.correction:
    bonus = _TRIPHONE_BONUS if _has_few_triphones(model) else 0
    penalty = min(max(penalty + bonus, _LEAST_PENALTY), max(penalty, bonus))
  model = model.replace(correction=correction._replace(weight=weight), method="deep")
  return model.with_search(word_penalty=penalty)


def tune_weight(
  model: Model, correction: neural.Correction, dev: Speech, weight: float | None
) -> tuple[float, Search, str]:
  """Chooses the correction's weight, unless one is given, and the search's settings.

  Also returns the outcome. The start that competes is the HMMs alone, at weight 0.
  """
  dev = splits.one_in(dev, total_words(dev) // _MOST_WORDS + 1)
  usual = _usual_weight(model) if weight is None else weight
  if not dev:
    return usual, _weighted(model, correction, usual).search, tuning.UNMEASURED

  @functools.cache
  def errors(correction_weight: float) -> tuning.Errors:
    weighted = _weighted(model, correction, correction_weight)
    return tuning.first_pass_errors([Part(weighted, dev)])

  name, start = "correction_weight", errors(correction_weight=0.0)
  weights = _WIDE_WEIGHTS if model.reduces_frames else _WEIGHTS
  grid = {name: weights if weight is None else (weight,)}
  settings, outcome = tuning.choose(
    "a network", grid, {name: usual}, errors, dev, start
  )
  weight = settings[name] if settings else 0.0
  model = _weighted(model, correction, weight)
  return weight, (tuning.tune_search(model, dev) if weight else model).search, outcome


def _size(model: Model, speech: Speech) -> float:
  return total_frames(speech) / model.frames_in(_USUAL_SECONDS)


def steps_and_width(part: Part, epoch: float, options: DeepOptions) -> tuple[int, int]:
  """Sizes the network and its training, if speech and copies fill `epoch` steps."""
  size, effort = _size(*part), options.effort
  most = max(_MOST_EPOCHS * epoch / BATCH, _LEAST_STEPS)
  usual = _STEPS * (_WIDE_STEPS if part.model.reduces_frames else 1)
  steps = math.ceil(min(usual * size**0.5 * effort, most * max(effort / 2, 1)))
  width = 32 * round(np.clip(_WIDTH * (size * effort) ** 0.25, 96, 512) / 32)
  return options.steps or steps, options.width or width


def augmented(job: Job, effort: float = 1.0) -> Job:
  """Adds adapted copies to the job's speech, of which a small corpus gets more."""
  (model, speech), noises = job.final, job.augmentation.noises
  usual = _COPIES_IN_NOISE if model.vts or noises else _COPIES
  count = math.ceil(usual * (effort / np.clip(_size(model, speech), 0.1, 1)) ** 0.5)
  variation = (
    _UNEXPECTED_NOISE if model.suits_noise and not job.expects_noise else Variation()
  )
  return with_copies(job, count, variation, milder=False)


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
  seed = job.augmentation.seed
  epoch = sum(len(x.pdfs) for x in examples.excerpts) / examples.encoder.stride
  steps, width = steps_and_width(job.final, epoch, options)
  gains = examples.encoder.gains * (options.base_scores is not False)
  encoder = examples.encoder._replace(gains=gains)
  network = _untrained(encoder, width, options, seed)
  size = sum(getattr(x, "size", 0) for x in jax.tree.leaves(network))
  job = job.announcing(
    f"A network of {size:,} parameters takes {steps} steps, to tell apart "
    f"{len(gains)} classes of the {len(encoder.classes)} tied states."
  )
  model = job.final.model
  objective = objective_for(encoder, examples.excerpts, options)
  descent = Descent(network, objective, steps, options.learning_rate, job.checkpoints)

  def trial() -> tuple[float, Search, str]:
    ids = {recording.id for recording in job.trial.speech}
    excerpts = [x for x in examples.excerpts if x.original in ids] or examples.excerpts
    until = math.ceil(_TRIAL_SHARE * steps) if job.holds_out else steps
    descent.run(examples, excerpts, until, seed)
    correction = neural.Correction(descent.network, encoder, 0.0)
    return tune_weight(job.trial.model, correction, job.dev, options.correction_weight)

  weight, search, outcome = job.checkpoints.once("network settings", trial)
  descent.run(examples, examples.excerpts, steps, seed)
  return tuning.with_outcome(model, outcome).replace(
    correction=neural.Correction(descent.network, encoder, weight),
    search=search,
    method="deep",
    curves=model.curves | {CURVE: tuple(descent.curve)},
  )


def check(model: Model, options: Any) -> None:
  if model.rescorer:
    raise InputError("a network changes the first pass, so no second pass can be kept")
  if isinstance(name := getattr(options, "network", None), str):
    registered(name)


def train(job: Job, options: DeepOptions = DeepOptions()) -> Model:
  """Gives the starting model a network, which replaces any that it had."""
  model, base_scores = job.final.model, options.base_scores
  check(model, options)
  if base_scores is None:  # There they cost a pass, and dev speech shows no gain.
    base_scores = not _is_large(model) or model.vts is not None
  if model.inventory.has_context:
    job = job.announcing(
      f"With {'over' if _is_large(model) else 'up to'} {MOST_CLASSES} tied states, the "
      f"network's usual weight is {_usual_weight(model):g}, and it "
      f"{'reads' if base_scores else 'does not read'} the HMMs' posteriors."
    )
  copied = augmented(job, options.effort)
  job = job.with_models(lambda x: x.replace(plan=copied.plan))
  with contextlib.closing(Examples(*copied.final, base_scores)) as examples:
    return fit(job, examples, options)
