"""A small HMM or mixture, and what a batch of sequences says about it.

Only the recursion is compiled. It sees states and times, and nothing of channels,
mixtures or classes, so one program serves all the models of a fit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.estimators.emissions import Emissions, Sums
from jaxsvm.estimators.inputs import Frames
from jaxsvm.parallel import buckets, programs

# A batch holds about this many values, so that its terms and posteriors stay small.
_BATCH_VALUES = 2**17
_MOST_ROWS = 512
# The compiled recursion takes this many frames, in rows that fill its vectors.
_BLOCK_FRAMES, _LEAST_BLOCK_ROWS = 4096, 16
# Asks for the compiler's switches for a job of middling size.
_WORK = 1e6
# Posteriors below exp of this are raised to it, since denormal numbers are slow.
_LEAST_LOG_POSTERIOR = -40


class Model(NamedTuple):
  """An HMM whose states emit from mixtures or, without transitions, one mixture.

  Attributes:
    emissions: The components, state by state.
    weights: Those of each state's mixture.
    transitions: Probabilities, with the entry row and the exit column last.
    power: Of the densities. Below 1, alignments are softer.
  """

  emissions: Emissions
  weights: Float[np.ndarray, "state mix"]
  transitions: Float[np.ndarray, "state+1 state+1"] | None = None
  power: float = 1.0


class Batch(NamedTuple):
  """The terms of some sequences' frames, which are zero on padding."""

  terms: Float[np.ndarray, "sequence time term"]
  lengths: Int[np.ndarray, " sequence"]


class Posteriors(NamedTuple):
  """Those of components mean nothing on padding, where the terms cancel them."""

  log_likelihoods: Float[np.ndarray, " sequence"]
  components: Float[np.ndarray, "sequence component time"]
  transitions: Float[np.ndarray, "sequence state+1 state+1"]

  def sums(self, batch: Batch) -> Sums:
    return self.components @ batch.terms


def similar_lengths(
  sequences: Sequence[Frames], width: int
) -> Iterator[Int[np.ndarray, " row"]]:
  """Groups sequences, by index, into batches whose frames each take `width` values."""
  lengths = np.array([len(x) for x in sequences])
  order = np.argsort(-lengths, kind="stable")
  while len(order):
    rows = np.clip(_BATCH_VALUES // (lengths[order[0]] * width), 1, _MOST_ROWS)
    yield order[:rows]
    order = order[rows:]


def batch_of(
  emissions: Emissions,
  frames: Float[np.ndarray, "sequence time dim"],
  lengths: Int[np.ndarray, " sequence"],
) -> Batch:
  """Expands frames that are padded with anything."""
  terms = emissions.terms(frames)
  terms[np.arange(frames.shape[1]) >= lengths[:, None]] = 0
  return Batch(terms, lengths)


def batches(
  emissions: Emissions, sequences: Sequence[Frames]
) -> Iterator[tuple[Int[np.ndarray, " row"], Batch]]:
  """The sequences in batches, each with the indices of its rows."""
  width = sequences[0].shape[1] * emissions.columns_per_dimension
  for rows in similar_lengths(sequences, width):
    lengths = np.array([len(sequences[row]) for row in rows])
    frames = buckets.stack_padded([sequences[row] for row in rows])
    yield rows, batch_of(emissions, frames, lengths)


def posteriors(model: Model, batch: Batch) -> Posteriors:
  """The E-step, in O(frames x (components x terms + arcs))."""
  (states, mixes), (rows, times, _) = model.weights.shape, batch.terms.shape
  coefficients = np.c_[
    model.power * model.emissions.coefficients(), np.log(model.weights).ravel()
  ]
  scores = np.empty((states * mixes, rows, times), np.float32)
  # A matmul for each sequence, so that its rounding does not depend on its place.
  np.matmul(
    coefficients.astype(np.float32), batch.terms.swapaxes(1, 2), scores.swapaxes(0, 1)
  )
  mass = scores.reshape(states, mixes, rows, times)
  if mixes == 1:
    state_scores, mass = mass[:, 0], np.ones((1, 1, 1, 1), np.float32)
  else:
    best = mass.max(1, keepdims=True)
    mass -= best
    np.exp(np.maximum(mass, _LEAST_LOG_POSTERIOR, out=mass), out=mass)
    total = mass.sum(1, keepdims=True)
    mass /= total
    state_scores = (best + np.log(total))[:, 0]
  if model.transitions is None:
    log_likelihoods = (state_scores[0] * batch.terms[..., -1]).sum(1, float)
    mass, counts = (
      np.broadcast_to(mass, (1, mixes, rows, times)),
      np.zeros((rows, 2, 2)),
    )
  else:
    log_likelihoods, occupancies, counts = _recursion(
      model.transitions, state_scores.transpose(1, 2, 0), batch.lengths
    )
    mass = mass * np.ascontiguousarray(occupancies.transpose(2, 0, 1))[:, None]
  components = mass.reshape(-1, rows, times).swapaxes(0, 1)
  return Posteriors(log_likelihoods, components, counts)


def _graph(transitions: Float[np.ndarray, "state+1 state+1"]) -> hmm.Graph:
  """A complete graph or a banded one, built without compiling anything."""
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
  graph: hmm.Graph, block: tuple[Float[Array, "row time state"], Int[Array, " row"]]
) -> tuple[None, hmm.Posteriors]:
  return None, jax.vmap(hmm.forward_backward, (None, 0, 0))(graph, *block)


def _recursion(
  transitions: Float[np.ndarray, "state+1 state+1"],
  scores: Float[np.ndarray, "sequence time state"],
  lengths: Int[np.ndarray, " sequence"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """Log-likelihoods, occupancies and transition counts, by blocks of one shape."""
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
  run = programs.bind(_forward_backward, (graph,), (jax.local_devices()[0],), _WORK)
  blocks = [
    run((padded[first : first + rows], lengths[first : first + rows]))[1]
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
