import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm, neural
from tests.hmm import oracles

MARGIN = 0.7
LOSSES = {
  "hinge": functools.partial(neural.hinge, margin=MARGIN),
  "softmax_margin": functools.partial(neural.softmax_margin, margin=MARGIN),
  "mmi": neural.mmi,
  "expected_errors": neural.expected_errors,
}


def enumerated(name, weights, scores, reference):
  """The definition, as a function of the weights and scores that JAX differentiates."""
  paths, totals = oracles.all_paths(*weights, scores)
  paths, times = paths[np.isfinite(totals)], np.arange(len(scores))
  wrong = (~reference[times, paths]).sum(1)

  def loss(weights, scores):
    start, matrix, final = weights
    totals = start[paths[:, 0]] + final[paths[:, -1]] + scores[times, paths].sum(1)
    totals += matrix[paths[:, :-1], paths[:, 1:]].sum(1)
    if name == "expected_errors":
      return jax.nn.softmax(totals) @ wrong
    total = jnp.max if name == "hinge" else jax.nn.logsumexp
    return total(totals + MARGIN * (name != "mmi") * wrong) - total(totals[wrong == 0])

  return jax.jit(jax.value_and_grad(loss, (0, 1)))(weights, scores)


@pytest.mark.parametrize("topology", ["loop", "complete"])
@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_and_its_gradient_equal_enumeration(name, topology):
  rng = np.random.default_rng(0)
  weights, scores = oracles.random_weights(rng, topology, 3), rng.normal(size=(7, 3))
  reference = np.asarray(neural.near_alignment([0, 0, 0, 1, 2, 2, 2], 3, 1))
  scores -= reference  # So that the hinge is not zero.
  value, (by_weights, by_scores) = enumerated(name, weights, scores[:6], reference[:6])
  scores[6] = np.nan
  graph = hmm.dense_graph(*weights)
  run = jax.jit(jax.value_and_grad(LOSSES[name], (0, 1), allow_int=True))
  found, (by_graph, by_frames) = run(graph, scores, reference, 6)
  assert value > 0.01
  np.testing.assert_allclose(found, value, atol=1e-5)
  np.testing.assert_allclose(by_frames, np.pad(by_scores, ((0, 1), (0, 0))), atol=1e-5)
  np.testing.assert_allclose(by_graph.log_start, by_weights[0], atol=1e-5)
  np.testing.assert_allclose(by_graph.log_final, by_weights[2], atol=1e-5)
  by_jumps = by_weights[1][graph.source, graph.target]
  np.testing.assert_allclose(by_graph.jumps, by_jumps, atol=1e-5)


@given(seed=st.integers(0, 2**32 - 1), sharpness=st.sampled_from([0.3, 3, 300]))
def test_the_hinge_bounds_the_wrong_frames_of_the_best_path(seed, sharpness):
  rng = np.random.default_rng(seed)
  graph = hmm.dense_graph(*oracles.random_weights(rng, "complete"))
  scores, labels = sharpness * rng.normal(size=(9, 4)), rng.integers(4, size=9)
  loss = jax.jit(neural.hinge)(graph, scores, np.eye(4, dtype=bool)[labels], 9)
  assert loss >= (hmm.viterbi(graph, scores, 9).states != labels).sum() - 1e-3


@pytest.mark.parametrize("name", ["hinge", "softmax_margin"])
def test_a_batch_equals_its_rows_and_an_empty_numerator_adds_nothing(name):
  rng = np.random.default_rng(1)
  graph, scores = hmm.left_to_right(3), rng.normal(size=(16, 5, 3))
  labels = np.tile([0, 0, 1, 2, 2], (16, 1))
  labels[1] = labels[1, ::-1]
  references, lengths = np.eye(3, dtype=bool)[labels], np.array([0, *[5] * 15])
  one = jax.jit(jax.value_and_grad(functools.partial(LOSSES[name], graph)))
  values, gradients = jax.jit(jax.vmap(one))(scores, references, lengths)
  assert not values[:2].any() and not gradients[:2].any()
  value, gradient = one(scores[2], references[2], 5)
  np.testing.assert_allclose(values[2], value, atol=1e-5)
  np.testing.assert_allclose(gradients[2], gradient, atol=1e-5)


def test_an_alignment_is_widened_and_unknown_frames_allow_every_state():
  found = neural.near_alignment([0, 0, 1, -1, 2], 3, 1)
  assert found.tolist() == [[1, 0, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1], [0, 0, 1]]
