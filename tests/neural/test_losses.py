import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm, neural
from jaxsvm.errors import InputError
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
def test_a_batch_equals_its_rows_and_an_empty_numerator_is_infinite(name):
  rng = np.random.default_rng(1)
  graph, scores = hmm.left_to_right(3), rng.normal(size=(16, 5, 3))
  labels = np.tile([0, 0, 1, 2, 2], (16, 1))
  labels[1] = labels[1, ::-1]
  references, lengths = np.eye(3, dtype=bool)[labels], np.array([0, *[5] * 15])
  one = jax.jit(jax.value_and_grad(functools.partial(LOSSES[name], graph)))
  values, gradients = jax.jit(jax.vmap(one))(scores, references, lengths)
  assert values[:2].tolist() == [0, np.inf] and not gradients[:2].any()
  value, gradient = one(scores[2], references[2], 5)
  np.testing.assert_allclose(values[2], value, atol=1e-5)
  np.testing.assert_allclose(gradients[2], gradient, atol=1e-5)


def test_an_alignment_is_widened_and_unknown_frames_allow_every_state():
  found = neural.near_alignment([0, 0, 1, -1, 2], 3, 1)
  assert found.tolist() == [[1, 0, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1], [0, 0, 1]]


def test_mmi_of_a_transcript_on_a_free_graph_is_ctc():
  scores = np.float32(np.random.default_rng(2).normal(size=(4, 8, 4)))
  labels = np.array([[1, 1, 2], [3, 2, 0], [2, 0, 0], [0, 0, 0]])
  counts, lengths = np.array([3, 2, 1, 0]), np.array([8, 5, 1, 6])
  paddings = np.arange(8) >= lengths[:, None], np.arange(3) >= counts[:, None]
  graph = neural.bigram_graph([], 4)

  def one(scores, labels, count, length):
    return neural.mmi(graph, scores, neural.Transcript(labels, count, 0), length)

  def ours(x):
    return jax.vmap(one)(x, np.where(paddings[1], 99, labels), counts, lengths).sum()

  def theirs(x):
    return optax.ctc_loss(x, paddings[0] * 1.0, labels, paddings[1] * 1.0).sum()

  for found, due in zip(
    *(jax.jit(jax.value_and_grad(f))(scores) for f in (ours, theirs))
  ):
    np.testing.assert_allclose(found, due, atol=1e-4)


@pytest.mark.parametrize(
  ("name", "blank"), [("hinge", 2), ("softmax_margin", None), ("expected_errors", 2)]
)
def test_losses_of_a_transcript_equal_enumeration_or_are_infinite(name, blank):
  rng = np.random.default_rng(3)
  weights, scores = oracles.random_weights(rng, "complete", 3), rng.normal(size=(4, 3))
  paths, totals = oracles.all_paths(*weights, scores)
  spelt = [[x for x, _ in itertools.groupby(path) if x != blank] for path in paths]
  graph, run = hmm.dense_graph(*weights), jax.jit(LOSSES[name])
  total = np.max if name == "hinge" else np.logaddexp.reduce
  for labels in [0, 1], [1, 0, 1], [1, 1], [1, 1, 1], [0, 2], [0, 3], [-1, 0], []:
    padded = np.array([*labels, 0, 0, 0][:3])
    found = run(graph, scores, neural.Transcript(padded, len(labels), blank), 4)
    if not (right := np.array([x == labels for x in spelt])).any():
      assert found == np.inf, labels
      continue
    wrong = (paths != paths[right][totals[right].argmax()]).sum(1)
    due = total(totals + MARGIN * wrong) - total(totals[right])
    if name == "expected_errors":
      due = np.exp(totals - total(totals)) @ wrong
    np.testing.assert_allclose(found, due, atol=1e-5, err_msg=str(labels))


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
  "reference",
  [
    np.arange(3),
    np.ones((3, 1), bool),
    neural.Transcript(np.ones((1, 2), int)),
    neural.Transcript(np.ones(2)),
  ],
)
def test_labels_of_the_wrong_shape_are_refused(unchecked_shapes, name, reference):
  with pytest.raises(InputError, match="expected"):
    LOSSES[name](hmm.left_to_right(3), np.zeros((3, 3)), reference, 3)


def test_a_bigram_graph_has_the_shares_of_the_pairs(unchecked_shapes):
  graph = neural.bigram_graph([[0, 0, 0, 1], [1, 0]], 2)
  np.testing.assert_allclose(np.exp(graph.jumps), [2 / 3, 1 / 3, 1, 0], atol=2e-3)
  with pytest.raises(InputError, match="alignment 1 is not"):
    neural.bigram_graph([[0], [0, -1]], 2)
  with pytest.raises(InputError, match="use vmap"):
    neural.near_alignment(np.zeros((2, 3), int), 3)
