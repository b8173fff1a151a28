"""One seeded piece of each kind of work, for comparing a device with the CPU."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvm import frontend, hmm, lattice, neural, noise, scores, svm
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.training_lattices import LatticeBatch

Work = Callable[[], Any]

_FRONT_END = frontend.FrontEnd(16_000)
_FRAMES, _DIMENSION, _STATES, _MIXTURES = 100, 39, 16, 3


class Workload(NamedTuple):
  """`make(count)` gives work on that many utterances of a second, or their like."""

  make: Callable[[int], Work]
  tolerance: float = 1e-3


def _normal(*shape: int) -> np.ndarray:
  return np.random.default_rng(shape).standard_normal(shape, np.float32)


def _gaussians(states: int) -> hmm.Gaussians:
  means = _normal(states, _MIXTURES, _DIMENSION) / 4
  weights = np.full((states, _MIXTURES), -np.log(_MIXTURES), np.float32)
  return hmm.Gaussians(means, np.ones_like(means), weights)


def _features(count: int) -> Work:
  waveforms = list(_normal(count, _FRONT_END.sample_rate) / 10)
  return lambda: np.array(frontend.extract(_FRONT_END, waveforms))


def _statistics(model: hmm.Hmm, batch: Any) -> tuple[Any, Any]:
  each = jax.vmap(hmm.statistics, (None, 0, 0))(model, *batch)
  return jax.tree.map(lambda x: x.sum(0), each.moments), each.log_likelihood


def _viterbi(model: hmm.Hmm, batch: Any) -> tuple[None, Any]:
  def best(frames: jax.Array, length: jax.Array) -> jax.Array:
    emissions = hmm.emission_scores(model.gaussians, frames)
    return hmm.viterbi(model.graph, emissions, length).log_likelihood

  return None, jax.vmap(best)(*batch)


def _fisher_scores(model: hmm.Hmm, batch: Any) -> tuple[None, Any]:
  return None, jax.vmap(scores.fisher_scores, (None, 0, 0))(model, *batch)[1]


def _corpus_pass(function: Callable[..., Any], count: int) -> Work:
  model = hmm.Hmm(_gaussians(_STATES), hmm.left_to_right(_STATES))
  examples = [(x, np.int32(_FRAMES)) for x in _normal(count, _FRAMES, _DIMENSION)]
  batches = Batches(examples, passes=100)

  def work() -> Any:
    sums, rows = batches.reduce(function, model)
    return sums, np.array(rows)

  return work


def _compensation(count: int) -> Work:
  means, variances, _ = _gaussians(_STATES * count)
  transform = frontend.cepstral_transform(_FRONT_END)

  @jax.jit
  def compensated(means: jax.Array, variances: jax.Array, frames: jax.Array) -> Any:
    heard = noise.initial_noise(frames, _FRAMES, transform)
    return noise.compensate(means, variances, heard, transform)

  return functools.partial(compensated, means, variances, _normal(_FRAMES, _DIMENSION))


def _lattices(count: int) -> Work:
  source = np.arange(20).repeat(10)
  arcs = np.arange(21) / 20, source, source + 1, 0 * source
  batch = LatticeBatch([lattice.make_lattice(*arcs, vocabulary=("word",))] * count)
  return functools.partial(batch.forward_backward, _normal(len(batch.words)))


def _svm(count: int) -> Work:
  x = _normal(4 * count, 500)
  labels = np.sign(x[:, :10].sum(1) + _normal(len(x)))
  return lambda: svm.solve(svm.Kernel("rbf"), x, labels, 1.0).objective


def _network(count: int) -> Work:
  network = neural.conv_net(jax.random.key(0), _DIMENSION, _STATES, 128, 2)
  last = network.last._replace(weights=_normal(_STATES, 128) / 100)
  graph, inputs = hmm.left_to_right(_STATES), _normal(count * _FRAMES // 8, _DIMENSION)
  inputs[:, -1] = 1
  alignment = np.arange(len(inputs)) * _STATES // len(inputs)

  def loss(network: neural.ConvNet, inputs: jax.Array) -> jax.Array:
    reference = neural.near_alignment(alignment, _STATES, 2)
    outputs = network(inputs.astype(jnp.bfloat16))
    return neural.softmax_margin(graph, outputs, reference, len(inputs))

  gradient = jax.jit(jax.grad(loss))
  return lambda: gradient(network._replace(last=last), inputs).last


WORKLOADS = {
  "MFCCs": Workload(_features),
  "Baum-Welch statistics": Workload(functools.partial(_corpus_pass, _statistics)),
  "Viterbi": Workload(functools.partial(_corpus_pass, _viterbi)),
  "Fisher scores": Workload(functools.partial(_corpus_pass, _fisher_scores)),
  "VTS compensation": Workload(_compensation),
  "Lattice posteriors": Workload(_lattices),
  "An SVM": Workload(_svm),
  "A network's gradient": Workload(_network, 0.05),  # Its matmuls are in bfloat16.
}
