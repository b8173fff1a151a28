"""Baum-Welch for one small HMM, and EM for one mixture."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.estimators import models
from jaxsvm.estimators.emissions import Emissions
from jaxsvm.estimators.inputs import Frames
from jaxsvm.estimators.models import Batch, Model
from jaxsvm.hmm.reestimation import LEAST_OCCUPANCY, PARAMETERS, PROBABILITY_FLOOR
from jaxsvm.language.inventory import initial_matrix

# Training stops once an iteration gains less log-likelihood a frame than this.
_TOLERANCE = 1e-4
_MIXTURE_ITERATIONS = 3

Weighted = Sequence[tuple[Batch, Float[np.ndarray, " sequence"]]]


@dataclasses.dataclass(frozen=True)
class Options:
  """The shape and training of an HMM, as in `HMMClassifier`."""

  states: int
  mixtures: int
  topology: str
  iterations: int
  variance_floor: float
  frozen: tuple[str, ...]

  def __post_init__(self) -> None:
    initial_matrix(1, self.topology)
    if unknown := set(self.frozen) - set(PARAMETERS):
      raise InputError(f"cannot freeze {sorted(unknown)}; choose from {PARAMETERS}")


def train_hmm(
  start: Emissions,
  sequences: Sequence[Frames],
  weights: Float[np.ndarray, " sequence"],
  options: Options,
  random: np.random.RandomState,
  power: float = 1.0,
) -> Model:
  """Trains from one component: first a Gaussian or table a state, then mixtures."""
  states, frozen = options.states, options.frozen
  weights = weights / weights.mean()
  data = [(batch, weights[rows]) for rows, batch in models.batches(start, sequences)]
  model = Model(start.repeated(states), np.ones((states, 1)), None, power)
  if options.topology == "ergodic":  # States have no order, so they start as clusters.
    clusters = _split(Model(start, np.ones((1, 1))), data, states, frozen, random)
    emissions = _converge(clusters, data, _MIXTURE_ITERATIONS, frozen).emissions
  else:
    sums = sum(_equal_parts(batch, weight, states) for batch, weight in data)
    emissions = model.emissions.updated(np.asarray(sums), frozen)
  transitions = initial_matrix(states, options.topology)
  model = model._replace(emissions=emissions, transitions=transitions)
  model = _converge(model, data, 3 * options.iterations, frozen)
  if options.mixtures > 1:
    model = _split(model, data, options.mixtures, frozen, random)
  return _converge(model, data, options.iterations, frozen)


def train_mixture(
  start: Emissions,
  frames: Float[np.ndarray, "frame dim"],
  components: int,
  random: np.random.RandomState,
) -> Model:
  """A few iterations of EM from different frames, with the weights kept equal."""
  rows = np.unique(np.nan_to_num(frames[: 8 * components]), True, axis=0)[1]
  seeds = start.terms(frames[random.permutation(rows)[:components]])
  weights = np.full((1, len(seeds)), 1 / len(seeds))
  model = Model(start.repeated(len(seeds)).seeded(seeds), weights)
  batch = models.batch_of(start, frames[None], np.array([len(frames)]))
  return _converge(model, [(batch, np.ones(1))], _MIXTURE_ITERATIONS, ("weights",))


def _equal_parts(
  batch: Batch, weights: Float[np.ndarray, " sequence"], states: int
) -> Float[np.ndarray, "state term"]:
  """The sums if each state takes an equal part of each sequence."""
  state = np.arange(batch.terms.shape[1]) * states // batch.lengths[:, None]
  occupied = state[:, None] == np.arange(states)[:, None]
  return np.tensordot(weights, occupied.astype(np.float32) @ batch.terms, 1)


def _split(
  model: Model,
  data: Weighted,
  mixtures: int,
  frozen: Sequence[str],
  random: np.random.RandomState,
) -> Model:
  """Gives each state components that start at frames drawn from its posterior."""
  emissions = model.emissions.repeated(mixtures)
  if "means" not in frozen:
    terms = np.concatenate([b.terms.reshape(-1, b.terms.shape[2]) for b, _ in data])
    occupancies = np.concatenate(
      [np.concatenate(models.posteriors(model, b).components, 1) for b, _ in data], 1
    )
    chances = occupancies.astype(float) * terms[:, -1] + 1e-12
    drawn = [random.choice(len(x), mixtures, p=x / x.sum()) for x in chances]
    emissions = emissions.seeded(terms[np.concatenate(drawn)])
  weights = np.full((len(model.weights), mixtures), 1 / mixtures)
  return model._replace(emissions=emissions, weights=weights)


def _converge(
  model: Model, data: Weighted, iterations: int, frozen: Sequence[str]
) -> Model:
  """Iterates until the likelihood stops rising. A fall is never convergence."""
  frames, last = sum(weights @ batch.lengths for batch, weights in data), -np.inf
  for _ in range(iterations):
    model, total = step(model, data, frozen)
    if 0 <= total - last < _TOLERANCE * frames:
      break
    last = total
  return model


def step(model: Model, data: Weighted, frozen: Sequence[str]) -> tuple[Model, float]:
  """One iteration of EM, and the log-likelihood before it."""
  parts = []
  for batch, weights in data:
    out = models.posteriors(model, batch)
    each = out.log_likelihoods, out.sums(batch), out.transitions
    parts.append([np.tensordot(weights, x, 1) for x in each])
  total, sums, counts = (np.sum(x, 0) for x in zip(*parts))
  model = model._replace(emissions=model.emissions.updated(sums, frozen))
  if "weights" not in frozen:
    occupancy = sums[:, -1].reshape(model.weights.shape)
    model = model._replace(weights=_probabilities(model.weights, occupancy))
  if "transitions" not in frozen and model.transitions is not None:
    model = model._replace(transitions=_probabilities(model.transitions, counts))
  return model, float(total)


def _probabilities(
  old: Float[np.ndarray, "row column"], counts: Float[np.ndarray, "row column"]
) -> Float[np.ndarray, "row column"]:
  """Normalises each row of counts, keeping zeros and rows without data."""
  total = counts.sum(1, keepdims=True)
  floored = np.where(old > 0, np.maximum(counts, PROBABILITY_FLOOR * total), 0)
  new = np.where(total > LEAST_OCCUPANCY, floored, old)
  return new / new.sum(1, keepdims=True)
