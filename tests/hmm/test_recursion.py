import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm
from jaxsvm.errors import InputError
from tests.hmm import oracles

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("topology", oracles.TOPOLOGIES)
@given(seed=seeds, length=st.integers(4, 6), sharpness=st.sampled_from([1, 300]))
def test_sum_and_max_equal_enumeration(topology, seed, length, sharpness):
  rng = np.random.default_rng(seed)
  weights = oracles.random_weights(rng, topology)
  scores = sharpness * rng.normal(size=(7, 4))
  paths, totals = oracles.all_paths(*weights, scores[:length])
  scores[length:] = np.nan
  graph = hmm.dense_graph(*weights)

  out = hmm.forward_backward(graph, scores, length)
  expected = scipy.special.logsumexp(totals)
  np.testing.assert_allclose(out.log_likelihood, expected, rtol=1e-5, atol=1e-3)
  gamma = np.pad(oracles.occupancies(paths, totals, 4), ((0, 7 - length), (0, 0)))
  np.testing.assert_allclose(out.occupancies, gamma, atol=2e-4)

  best = hmm.viterbi(graph, scores, length)
  np.testing.assert_allclose(best.log_likelihood, totals.max(), rtol=1e-5, atol=1e-3)
  assert best.states.tolist() == [*paths[totals.argmax()], *[-1] * (7 - length)]


@pytest.mark.parametrize("topology", ["loop", "complete"])
def test_counts_are_the_gradient_in_the_weights(topology):
  rng = np.random.default_rng(0)
  graph = hmm.dense_graph(*oracles.random_weights(rng, topology))
  scores = rng.normal(size=(7, 4))
  gradient = jax.grad(
    lambda g: hmm.forward_backward(g, scores, 6).log_likelihood, allow_int=True
  )(graph)
  for got, expected in zip(
    hmm.forward_backward(graph, scores, 6).transitions, gradient
  ):
    np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize("topology", oracles.TOPOLOGIES)
def test_the_gradient_of_the_best_score_is_the_best_path(topology):
  rng = np.random.default_rng(3)
  weights = oracles.random_weights(rng, topology)
  scores, lengths = rng.normal(size=(3, 7, 4)), np.array([7, 5, 0])
  scores[1, 5:] = np.nan

  def best(weights, scores, length):
    return hmm.viterbi(hmm.dense_graph(*weights), scores, length).log_likelihood

  gradients = jax.vmap(jax.grad(best, (0, 1)), (None, 0, 0))
  (start, moves, final), frames = gradients(weights, scores, lengths)
  for row, length in enumerate(lengths[:2]):
    paths, totals = oracles.all_paths(*weights, scores[row, :length])
    path = np.eye(4)[paths[totals.argmax()]]
    np.testing.assert_array_equal(frames[row], np.pad(path, ((0, 7 - length), (0, 0))))
    np.testing.assert_array_equal(moves[row], path[:-1].T @ path[1:])
    np.testing.assert_array_equal([start[row], final[row]], path[[0, -1]])
  assert not any(x[2].any() for x in (start, moves, final, frames))


def test_a_constant_matrix_keeps_only_its_arcs_inside_jit():
  graph = jax.jit(lambda: hmm.left_to_right(4))()
  assert (graph.bands.shape, graph.jumps.shape) == ((2, 4), (0,))


def test_a_traced_matrix_gives_the_same_answer():
  rng = np.random.default_rng(1)
  weights, scores = oracles.random_weights(rng, "chain"), rng.normal(size=(7, 4))

  def run(*weights):
    return hmm.forward_backward(hmm.dense_graph(*weights), scores, 6).occupancies

  np.testing.assert_allclose(jax.jit(run)(*weights), run(*weights), atol=1e-6)


@pytest.mark.parametrize("ties", [False, True])
def test_hessian_is_the_path_covariance_despite_zeros_and_padding(ties):
  rng = np.random.default_rng(2)
  weights = oracles.random_weights(rng, "chain")
  scores = rng.normal(size=(7, 4))
  if ties:
    weights, scores = [np.where(np.isfinite(w), 0, w) for w in weights], 0 * scores
  paths, totals = oracles.all_paths(*weights, scores[:6])
  scores[6:] = np.nan
  graph = hmm.dense_graph(*weights)
  hessian = jax.hessian(lambda x: hmm.forward_backward(graph, x, 6).log_likelihood)
  visits = np.pad(np.eye(4)[paths].reshape(len(paths), -1), ((0, 0), (0, 4)))
  expected = np.cov(visits.T, aweights=scipy.special.softmax(totals), ddof=0)
  np.testing.assert_allclose(hessian(scores).reshape(28, 28), expected, atol=1e-5)


@pytest.mark.parametrize("length", [0, 3])
def test_too_few_frames_score_minus_infinity(length):
  graph, scores = hmm.left_to_right(4), jnp.zeros((7, 4))
  out = hmm.forward_backward(graph, scores, length)
  assert out.log_likelihood == -np.inf
  assert not any(x.any() for x in (out.occupancies, *out.transitions))
  path = hmm.viterbi(graph, scores, length)
  assert path.log_likelihood == -np.inf and (path.states == -1).all()


def test_long_sharp_sequences_are_right_in_float32():
  scores = -100 + 20 * np.random.default_rng(3).normal(size=(3000, 16))
  single = hmm.forward_backward(hmm.left_to_right(16), scores, 3000)
  with jax.enable_x64(True):
    double = hmm.forward_backward(hmm.left_to_right(16), scores, 3000)
  assert (single.occupancies.dtype, double.occupancies.dtype) == ("float32", "float64")
  np.testing.assert_allclose(single.occupancies, double.occupancies, atol=5e-3)
  np.testing.assert_allclose(single.occupancies.sum(1), 1, atol=1e-4)


def test_integer_scores_and_one_state(unchecked_shapes):
  graph = hmm.dense_graph([0], [[0]], [0])
  assert hmm.forward_backward(graph, np.array([[1], [2], [9]]), 2).log_likelihood == 3


def test_wrong_shapes_say_what_was_expected(unchecked_shapes):
  with pytest.raises(InputError, match=r"\[S, S\]"):
    hmm.dense_graph(np.zeros(2), np.zeros((2, 3)), np.zeros(2))
  with pytest.raises(InputError, match="use vmap"):
    hmm.forward_backward(hmm.left_to_right(4), np.zeros((2, 7, 4)), 7)


@pytest.mark.parametrize("topology", oracles.TOPOLOGIES)
def test_nested_batches_of_graphs_and_sequences_equal_single_calls(topology):
  rng = np.random.default_rng(4)
  graph = hmm.dense_graph(*oracles.random_weights(rng, topology))
  graphs = [graph, graph._replace(log_start=graph.log_start - 1, jumps=graph.jumps - 1)]
  scores, lengths = rng.normal(size=(2, 9, 7, 4)), rng.integers(0, 8, (2, 9))
  scores[np.arange(7) >= lengths[..., None]] = np.nan
  batched = jax.vmap(hmm.forward_backward, (0, None, None))
  batched = jax.vmap(jax.vmap(batched, (None, 0, 0)), (None, 0, 0))
  stacked = jax.tree.map(lambda *x: np.stack(x), *graphs)
  found = jax.tree.leaves(batched(stacked, scores, lengths))
  for i, j, k in np.ndindex(2, 9, 2):
    single = hmm.forward_backward(graphs[k], scores[i, j], lengths[i, j])
    for got, expected in zip(found, jax.tree.leaves(single), strict=True):
      np.testing.assert_allclose(got[i, j, k], expected, atol=1e-5)


@pytest.mark.parametrize("topology", oracles.TOPOLOGIES)
def test_more_sharp_sequences_than_states_equal_enumeration(topology):
  rng = np.random.default_rng(7)
  weights = oracles.random_weights(rng, topology)
  scores, lengths = 300 * rng.normal(size=(5, 7, 4)), np.array([4, 5, 6, 6, 0])
  scores[np.arange(7) >= lengths[:, None]] = np.nan
  graph = hmm.dense_graph(*weights)
  out = jax.vmap(hmm.forward_backward, (None, 0, 0))(graph, scores, lengths)
  for row, length in enumerate(lengths[:-1]):
    paths, totals = oracles.all_paths(*weights, scores[row, :length])
    expected = scipy.special.logsumexp(totals)
    np.testing.assert_allclose(out.log_likelihood[row], expected, rtol=1e-5, atol=1e-3)
    gamma = np.pad(oracles.occupancies(paths, totals, 4), ((0, 7 - length), (0, 0)))
    np.testing.assert_allclose(out.occupancies[row], gamma, atol=2e-4)
    single = hmm.forward_backward(graph, scores[row], length).transitions
    for got, counts in zip(out.transitions, single):
      np.testing.assert_allclose(got[row], counts, atol=1e-4)
  assert out.log_likelihood[-1] == -np.inf and not out.occupancies[-1].any()


@pytest.mark.parametrize("mapped", ["scores", "lengths"])
def test_derivatives_of_a_compiled_batch_are_those_of_each_row(mapped):
  scores = np.random.default_rng(5).normal(size=(16, 16, 4))
  lengths = 4 + np.arange(16) % 12

  def one(scores, length):
    out = hmm.forward_backward(hmm.left_to_right(4), scores, length)
    return out.occupancies**2 + out.log_likelihood + out.transitions.bands.sum(0) ** 2

  axes = (0, None) if mapped == "scores" else (None, 0)
  x, n = (scores, lengths[5]) if mapped == "scores" else (scores[0], lengths)
  weights = np.random.default_rng(6).normal(size=scores.shape)
  batch = jax.jit(jax.vmap(one, axes))
  found = jax.grad(lambda x: (weights * batch(x, n)).sum())(x)
  row = jax.grad(lambda x, n, w: (w * one(x, n)).sum())
  expected = jax.vmap(row, (*axes, 0))(x, n, weights)
  expected = expected if mapped == "scores" else expected.sum(0)
  np.testing.assert_allclose(found, expected, atol=1e-3)


def test_derivatives_of_compiled_nested_batches_are_those_of_one_batch():
  scores, weights = np.random.default_rng(8).normal(size=(2, 5, 5, 5, 3))

  def batch(scores):
    run = jax.vmap(hmm.forward_backward, (None, 0, None))
    return run(hmm.left_to_right(3), scores, 5).occupancies

  nested = jax.jit(jax.vmap(batch))
  found = jax.grad(lambda x: (weights * nested(x)).sum())(scores)
  expected = jax.grad(lambda x: (weights[1] * batch(x)).sum())(scores[1])
  np.testing.assert_allclose(found[1], expected, atol=1e-5)
