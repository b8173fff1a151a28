"""An HMM goes through `jax.grad` and optax as it is, and is still a named tuple."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsvm import estimators, hmm
from jaxsvm.errors import InputError
from tests.hmm import oracles


@pytest.mark.parametrize("topology", ["loop", "complete"])
def test_the_gradient_is_the_counts_and_optax_climbs_it(topology):
  rng = np.random.default_rng(0)
  model, frames = oracles.random_hmm(rng, topology), rng.normal(size=(9, 3))
  run = jax.jit(jax.value_and_grad(hmm.log_likelihood))
  before, gradient = run(pickle.loads(pickle.dumps(model)), frames, 9)
  counts = hmm.statistics(model, frames, 9).transitions
  for found, due in zip(gradient.graph, counts):
    np.testing.assert_allclose(found, due, atol=1e-5)

  @jax.jit
  def step(model, gradient):
    optimiser = optax.chain(optax.scale(-1), optax.adam(0.01))
    updates, _ = optimiser.update(gradient, optimiser.init(model))
    return optax.apply_updates(model, updates)

  after = step(model, gradient)
  assert run(after, frames, 9)[0] > before
  np.testing.assert_array_equal(after.graph[4:], model.graph[4:])


def test_a_gmm_has_a_gradient():
  gradient = jax.grad(hmm.log_likelihood)(hmm.gmm([[1.0]], 2.0), np.array([[4.0]]), 1)
  np.testing.assert_allclose(gradient.gaussians.means, 1.5)


def test_an_estimators_hmms_have_a_gradient():
  X = np.random.default_rng(0).normal(size=(4, 9, 2))
  fitted = estimators.HMMClassifier().fit(X, [0, 1, 0, 1])
  model = jax.tree.map(lambda x: x[0], fitted.hmms_)
  gradient = jax.grad(hmm.log_likelihood)(model, X[0], 9)
  np.testing.assert_allclose(gradient.graph.log_start.sum(), 1, 1e-5)


def test_a_cast_moves_no_arc():
  def ring(size):
    matrix = np.where(np.roll(np.eye(size), -1, 1), 0, -np.inf)
    graph = hmm.dense_graph(np.zeros(size), matrix, np.zeros(size))
    return jax.tree.map(lambda x: x.astype(jnp.bfloat16), graph)

  np.testing.assert_array_equal(ring(256).source, np.arange(256))
  with pytest.raises(InputError, match="bfloat16 cannot number the 300 states"):
    hmm.viterbi(ring(300), np.zeros((2, 300)), 2)


def test_the_ends_of_jumps_read_as_integers_and_may_differ_in_a_stack():
  matrices = np.where(np.eye(3) + np.eye(3, k=1), 0, np.full((2, 3, 3), -np.inf))
  matrices[[0, 1], 2, [0, 1]] = 0
  graphs = [hmm.dense_graph(np.zeros(3), x, np.zeros(3)) for x in matrices]
  stacked = jax.tree.map(lambda *x: np.stack(x), *graphs)._replace(
    jumps=np.ones((2, 1))
  )
  *_, source, target = stacked
  assert (source.tolist(), target.tolist()) == ([[2], [2]], [[0], [1]])
  ends = source, stacked.target, stacked[4], stacked._asdict()["target"]
  assert all(x.dtype == np.int32 for x in ends)
  found = jax.vmap(lambda x: x.target, [hmm.Graph(0, 0, 0, 0, 0, 0)])(stacked)
  assert found.tolist() == [[0], [1]]


def test_weight_decay_moves_no_arc_of_a_complete_graph():
  graph = hmm.dense_graph(np.zeros(3), np.zeros((3, 3)), np.zeros(3))
  np.testing.assert_array_equal(jax.tree.map(lambda x: x / 2, graph)[4:], graph[4:])
