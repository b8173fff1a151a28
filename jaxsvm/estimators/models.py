"""A small HMM or mixture: its E-step on batches of sequences, and its training by EM.

Only the recursion is compiled. It sees states and times, and nothing of channels,
mixtures or classes, so one program serves all the models of a fit.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.errors import InputError
from jaxsvm.estimators.emissions import StateDistributions, Sums, mix
from jaxsvm.estimators.inputs import Features
from jaxsvm.hmm.gaussians import LEAST_OCCUPANCY, PARAMETERS, PROBABILITY_FLOOR
from jaxsvm.language.inventory import initial_matrix
from jaxsvm.parallel import buckets, programs

T = TypeVar("T")

# A batch holds about this many values, so that its terms and posteriors stay small.
_BATCH_VALUES = 2**17
_MOST_ROWS = 512
# The compiled recursion takes this many frames, in rows that fill its vectors.
_BLOCK_FRAMES, _LEAST_BLOCK_ROWS = 4096, 16
# Asks for the compiler's switches for a job of middling size.
_WORK = 1e6
# Posteriors below exp of this are raised to it, since denormal numbers are slow.
_LEAST_LOG_POSTERIOR = -40
# Training stops once an iteration gains less log-likelihood a frame than this.
_TOLERANCE = 1e-4
# A fall of this share of the log-likelihood is rounding error.
_ROUNDING = 1e-9
_MIXTURE_ITERATIONS = 3


class Model(NamedTuple):
  """An HMM whose states emit from mixtures or, without transitions, one mixture.

  Attributes:
    emissions: The components, state by state.
    weights: The weights of each state's mixture.
    transitions: Probabilities, with the entry row and the exit column last.
    power: What the densities are raised to. Below 1, alignments are softer.
  """

  emissions: StateDistributions
  weights: Float[np.ndarray, "state mix"]
  transitions: Float[np.ndarray, "state+1 state+1"] | None = None
  power: float = 1.0


class Batch(NamedTuple):
  """The terms of some sequences' frames, which are zero on padding."""

  terms: Float[np.ndarray, "sequence time term"]
  lengths: Int[np.ndarray, " sequence"]


Weighted = Sequence[tuple[Batch, Float[np.ndarray, " sequence"]]]


class Posteriors(NamedTuple):
  """A batch's E-step. On padding, the terms cancel the components' posteriors."""

  log_likelihoods: Float[np.ndarray, " sequence"]
  components: Float[np.ndarray, "sequence component time"]
  transitions: Float[np.ndarray, "sequence state+1 state+1"]

  def sums(self, batch: Batch) -> Sums:
    return self.components @ batch.terms


def similar_lengths(
  sequences: Sequence[Features], width: int
) -> Iterator[Int[np.ndarray, " row"]]:
  """Groups sequences, by index, into batches whose frames each take `width` values."""
  lengths = np.array([len(x) for x in sequences])
  order = np.argsort(-lengths, kind="stable")
  while len(order):
    rows = np.clip(_BATCH_VALUES // (lengths[order[0]] * width), 1, _MOST_ROWS)
    yield order[:rows]
    order = order[rows:]


def batch_of(
  emissions: StateDistributions,
  frames: Float[np.ndarray, "sequence time dim"],
  lengths: Int[np.ndarray, " sequence"],
) -> Batch:
  """Expands frames that are padded with anything."""
  terms = emissions.terms(frames)
  terms[np.arange(frames.shape[1]) >= lengths[:, None]] = 0
  return Batch(terms, lengths)


def batches(
  emissions: StateDistributions, sequences: Sequence[Features]
) -> Iterator[tuple[Int[np.ndarray, " row"], Batch]]:
  """Yields the sequences in batches, each with the indices of its rows."""
  width = sequences[0].shape[1] * emissions.columns_per_dimension
  for rows in similar_lengths(sequences, width):
    lengths = np.array([len(sequences[row]) for row in rows])
    frames = buckets.stack_padded([sequences[row] for row in rows])
    yield rows, batch_of(emissions, frames, lengths)


def posteriors(model: Model, batch: Batch) -> Posteriors:
  """Does the E-step, in O(frames x (components x terms + arcs))."""
  (states, mixes), (rows, times, _) = model.weights.shape, batch.terms.shape
  coefficients = np.c_[
    model.power * model.emissions.coefficients(), np.log(model.weights).ravel()
  ]
  scores = np.empty((states * mixes, rows, times), np.float32)
  # A matmul for each sequence, so that its rounding does not depend on its place.
  np.matmul(
    coefficients.astype(np.float32), batch.terms.swapaxes(1, 2), scores.swapaxes(0, 1)
  )
  if mixes == 1:
    state_scores, mass = scores, np.ones((1, 1, rows, times), np.float32)
  else:
    mass = scores.reshape(states, mixes, rows, times)
    state_scores = mix(mass, _LEAST_LOG_POSTERIOR)
  if model.transitions is None:
    log_likelihoods = (state_scores[0] * batch.terms[..., -1]).sum(1, float)
    counts = np.zeros((rows, 2, 2))
  else:
    log_likelihoods, occupancies, counts = _recursion(
      model.transitions, state_scores.transpose(1, 2, 0), batch.lengths
    )
    mass = mass * np.ascontiguousarray(occupancies.transpose(2, 0, 1))[:, None]
  components = mass.reshape(-1, rows, times).swapaxes(0, 1)
  return Posteriors(log_likelihoods, components, counts)


def _graph(transitions: Float[np.ndarray, "state+1 state+1"]) -> hmm.Graph:
  """Builds a complete graph or a banded one, without compiling anything."""
  with np.errstate(divide="ignore"):
    weights = np.log(transitions).astype(np.float32)
  inner, start, final = weights[:-1, :-1], weights[-1, :-1], weights[:-1, -1]
  source, target = np.nonzero(inner > -np.inf)
  source, target = source.astype(np.int32), target.astype(np.int32)
  if len(source) == inner.size:
    return hmm.Graph._make([start, final, inner[:0], inner.ravel(), source, target])
  bands = np.full((1 + (target - source).max(), len(inner)), -np.inf, np.float32)
  bands[target - source, target] = inner[source, target]
  return hmm.Graph._make([start, final, bands, start[:0], source[:0], target[:0]])


def _forward_backward(
  block: tuple[hmm.Graph, Float[Array, "row time state"], Int[Array, " row"]],
) -> tuple[None, hmm.Posteriors]:
  return None, jax.vmap(hmm.forward_backward, (None, 0, 0))(*block)


def _recursion(
  transitions: Float[np.ndarray, "state+1 state+1"],
  scores: Float[np.ndarray, "sequence time state"],
  lengths: Int[np.ndarray, " sequence"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """Returns log-likelihoods, occupancies and transition counts, block by block."""
  (count, times, states), graph = scores.shape, _graph(transitions)
  if len(graph.bands) == 2 and (lengths == states).all():  # There is only one path.
    path = np.roll(np.eye(states + 1, dtype=np.float32), 1, 1)
    total = np.trace(scores, 0, 1, 2, float) + np.log(transitions[path > 0]).sum()
    occupancies = np.broadcast_to(np.eye(states, dtype=np.float32), scores.shape)
    return total, occupancies, np.broadcast_to(path, (count, *path.shape))
  size = buckets.round_up(times)
  rows = 1 if size > _BLOCK_FRAMES else max(_BLOCK_FRAMES // size, _LEAST_BLOCK_ROWS)
  padded = np.zeros((count + -count % rows, size, states), np.float32)
  padded[:count, :times] = scores
  lengths = buckets.pad_rows(lengths.astype(np.int32), len(padded))
  run = programs.bind(_forward_backward, (), (jax.local_devices()[0],), _WORK)
  blocks = [
    run((graph, padded[first : first + rows], lengths[first : first + rows]))[1]
    for first in range(0, count, rows)
  ]
  out = jax.tree.map(lambda *x: np.concatenate(x)[:count], *blocks)
  counts = np.zeros((count, states + 1, states + 1), np.float32)
  counts[:, -1, :-1], counts[:, :-1, -1] = out.transitions.start, out.transitions.final
  counts[:, graph.source, graph.target] = out.transitions.jumps
  for offset in range(len(graph.bands)):
    target = np.arange(offset, states)
    counts[:, target - offset, target] = out.transitions.bands[:, offset, offset:]
  return out.log_likelihood.astype(float), out.occupancies[:, :times], counts


@dataclasses.dataclass
class Monitor:
  """Runs EM, and keeps the log-likelihood before each iteration, as hmmlearn's does.

  Attributes:
    tol: A gain of less than this is convergence.
    n_iter: The most iterations.
    history: The log-likelihoods so far.
    may_fall: Whether a fall of less than `tol` is convergence too.
    verbose: Whether to print each log-likelihood.
  """

  tol: float
  n_iter: int
  history: list[float] = dataclasses.field(default_factory=list)
  may_fall: bool = True
  verbose: bool = False

  @property
  def iter(self) -> int:
    return len(self.history)

  @property
  def converged(self) -> bool:
    """Whether iterations ran out, or gained less than `tol`. A real fall is neither."""
    if not 2 <= self.iter < self.n_iter:
      return self.iter >= self.n_iter
    before, now = self.history[-2:]
    slack = max(self.tol, _ROUNDING * abs(now)) if self.may_fall else 0
    return -slack <= now - before < self.tol

  def run(self, step: Callable[[T], tuple[T, float]], state: T) -> T:
    """Applies `step`, which also returns a log-likelihood, until convergence."""
    while not self.converged:
      state, log_likelihood = step(state)
      self.history.append(log_likelihood)
      if self.verbose:
        print(f"{self.iter:10} {log_likelihood:16.6f}", file=sys.stderr)
    return state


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


def least_frames(states: int, topology: str) -> int:
  """Returns the length to which a shorter sequence is stretched."""
  return 1 if topology == "ergodic" else states


def train_hmm(
  start: StateDistributions,
  sequences: Sequence[Features],
  weights: Float[np.ndarray, " sequence"],
  options: Options,
  random: np.random.RandomState,
  power: float = 1.0,
) -> Model:
  """Trains from one component: first a Gaussian or table a state, then mixtures."""
  states, frozen = options.states, options.frozen
  weights = weights / weights.mean()
  data = [(batch, weights[rows]) for rows, batch in batches(start, sequences)]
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
  start: StateDistributions,
  frames: Float[np.ndarray, "frame dim"],
  components: int,
  random: np.random.RandomState,
) -> Model:
  """Runs a few iterations of EM from different frames, with the weights kept equal."""
  rows = np.unique(np.nan_to_num(frames[: 8 * components]), True, axis=0)[1]
  seeds = start.terms(frames[random.permutation(rows)[:components]])
  weights = np.full((1, len(seeds)), 1 / len(seeds))
  model = Model(start.repeated(len(seeds)).seeded(seeds), weights)
  batch = batch_of(start, frames[None], np.array([len(frames)]))
  return _converge(model, [(batch, np.ones(1))], _MIXTURE_ITERATIONS, ("weights",))


def _equal_parts(
  batch: Batch, weights: Float[np.ndarray, " sequence"], states: int
) -> Float[np.ndarray, "state term"]:
  """Returns the sums if each state takes an equal part of each sequence."""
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
      [np.concatenate(posteriors(model, b).components, 1) for b, _ in data], 1
    )
    chances = occupancies.astype(float) * terms[:, -1] + 1e-12
    drawn = [random.choice(len(x), mixtures, p=x / x.sum()) for x in chances]
    emissions = emissions.seeded(terms[np.concatenate(drawn)])
  weights = np.full((len(model.weights), mixtures), 1 / mixtures)
  return model._replace(emissions=emissions, weights=weights)


def _converge(
  model: Model, data: Weighted, iterations: int, frozen: Sequence[str]
) -> Model:
  """Iterates until the likelihood stops rising."""
  frames = sum(weights @ batch.lengths for batch, weights in data)
  monitor = Monitor(_TOLERANCE * frames, iterations, may_fall=False)
  return monitor.run(lambda model: _step(model, data, frozen), model)


def _step(model: Model, data: Weighted, frozen: Sequence[str]) -> tuple[Model, float]:
  """Returns the model after one iteration of EM, and the log-likelihood before it."""
  parts = []
  for batch, weights in data:
    out = posteriors(model, batch)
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
