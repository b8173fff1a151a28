"""Trains a network by sequence margin, from transcripts that have no times.

  python -m experiments.examples.sequence_margin [--quick] [--margin=0]

Each sequence has up to four noisy symbols of uneven length. At a margin of 0, the loss
is that of CTC.
"""

import itertools
from typing import Any

import jax
import numpy as np
import optax
from absl import app, flags

from jaxsvm import hmm, neural

BLANK, STATES, MOST_LABELS, FRAMES, BATCH = 0, 6, 4, 40, 32
# Any graph will do, such as a bigram of alignments. This one prefers no path.
GRAPH = neural.bigram_graph([], STATES)
Batch = tuple[np.ndarray, ...]


def sample(random: np.random.Generator, count: int) -> Batch:
  """Padded inputs, their lengths, padded labels, and their numbers."""
  inputs = np.zeros((count, FRAMES, STATES + 1), np.float32)
  labels = random.integers(1, STATES, (count, MOST_LABELS))
  counts = random.integers(1, MOST_LABELS + 1, count)
  for row, spoken, size in zip(inputs, labels, counts):
    symbols = np.c_[spoken, np.full(MOST_LABELS, BLANK)][:size].ravel()
    path = np.repeat(symbols, random.integers(3, 6, len(symbols)))
    row[: len(path), :-1] = random.normal(np.eye(STATES)[path], 0.3)
    row[: len(path), -1] = 1  # A ConvNet's last input marks the real frames.
  return inputs, inputs[..., -1].sum(1).astype(int), labels, counts


@jax.jit
def best_paths(network: neural.ConvNet, inputs: Any, lengths: Any) -> jax.Array:
  scores = jax.vmap(network.__call__)(inputs)
  return jax.vmap(hmm.viterbi, (None, 0, 0))(GRAPH, scores, lengths).states


def error_rate(network: neural.ConvNet, batch: Batch) -> float:
  """The share of the sequences in which any label is wrong."""
  inputs, lengths, labels, counts = batch
  paths = best_paths(network, inputs, lengths).tolist()
  found = [[x for x, _ in itertools.groupby(y) if x not in (BLANK, -1)] for y in paths]
  return float(np.mean([x != list(y[:n]) for x, y, n in zip(found, labels, counts)]))


def run(steps: int = 1000, margin: float = 1.0, depth: int = 2) -> tuple[float, float]:
  """Returns the error rate on held-out sequences before and after training."""
  random = np.random.default_rng(0)
  held_out = sample(random, 500)
  network = neural.conv_net(jax.random.key(0), STATES + 1, STATES, 32, depth)
  optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

  def loss(network: neural.ConvNet, example: Any) -> jax.Array:
    inputs, length, labels, count = example
    transcript = neural.Transcript(labels, count, BLANK)
    return neural.softmax_margin(GRAPH, network(inputs), transcript, length, margin)

  def mean_loss(network: neural.ConvNet, batch: Batch) -> jax.Array:
    return jax.vmap(loss, (None, 0))(network, batch).mean()

  @jax.jit
  def step(network: neural.ConvNet, state: optax.OptState, batch: Batch) -> Any:
    value, gradient = jax.value_and_grad(mean_loss)(network, batch)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(network, updates), state, value

  before, state = error_rate(network, held_out), optimiser.init(network)
  for number in range(steps):
    network, state, value = step(network, state, sample(random, BATCH))
    if number % 100 == 0:
      print(f"Step {number}: loss {value:.2f}")
  after = error_rate(network, held_out)
  print(f"Wrong sequences: {before:.1%} before training, and {after:.1%} after.")
  return before, after


if __name__ == "__main__":
  _QUICK = flags.DEFINE_bool("quick", False, "Take few steps.")
  _MARGIN = flags.DEFINE_float("margin", 1.0, "The margin for each wrong frame.")

  def main(_: list[str]) -> None:
    run(150 if _QUICK.value else 1000, _MARGIN.value)

  app.run(main)
