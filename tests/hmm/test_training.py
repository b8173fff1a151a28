import jax
import numpy as np
import pytest
import scipy.special
from hmmlearn import hmm as hmmlearn

from jaxsvm import hmm
from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import arcs
from tests.hmm import oracles


def matrix_of(graph):
  source, target, weights = map(np.asarray, arcs(graph))
  matrix = np.zeros(graph.log_start.shape * 2)
  np.add.at(matrix, (source, target), np.exp(weights))
  return matrix


def padded(frames, lengths):
  real = np.arange(frames.shape[1]) < lengths[:, None]
  return np.where(real[..., None], frames, np.nan), frames[real]


def test_fit_with_free_exits_equals_hmmlearn():
  rng, lengths = np.random.default_rng(0), np.array([30, 0, 17, 24])
  frames, joined = padded(rng.normal(size=(4, 30, 3)), lengths)
  start, matrix = rng.dirichlet(np.full(3, 5)), rng.dirichlet(np.full(3, 5), 3)
  gaussians = oracles.random_gaussians(rng, 3, 1)
  graph = hmm.dense_graph(np.log(start), np.log(matrix), np.zeros(3))
  found, history = hmm.fit(hmm.Hmm(gaussians, graph), frames, lengths, 3)

  peer = hmmlearn.GaussianHMM(3, n_iter=3, tol=0, init_params="", covars_prior=0)
  peer.startprob_, peer.transmat_ = start, matrix
  peer.means_, peer.covars_ = gaussians.means[:, 0], gaussians.variances[:, 0]
  peer.fit(joined, lengths[lengths > 0])
  np.testing.assert_allclose(history, peer.monitor_.history, rtol=1e-5)
  np.testing.assert_allclose(np.exp(found.graph.log_start), peer.startprob_, atol=1e-4)
  np.testing.assert_allclose(matrix_of(found.graph), peer.transmat_, atol=1e-4)
  np.testing.assert_allclose(found.gaussians.means[:, 0], peer.means_, atol=1e-4)
  variances = np.diagonal(peer.covars_, 0, 1, 2)
  np.testing.assert_allclose(found.gaussians.variances[:, 0], variances, atol=1e-4)
  assert not found.graph.log_final.any()


def test_a_step_gives_the_enumerated_transitions_and_exits():
  rng, lengths = np.random.default_rng(1), np.array([6, 5, 2])
  frames = rng.normal(size=(3, 6, 3))
  weights = oracles.random_weights(rng, "loop", 3)
  model = hmm.Hmm(oracles.random_gaussians(rng, 3), hmm.dense_graph(*weights))
  found, total = hmm.em_step(model, frames, lengths)
  assert total == -np.inf  # The last sequence is too short, and the others train.

  counts, (means, variances, log_weights) = np.zeros((3, 4)), model.gaussians
  for x, length in zip(frames[:2], lengths):
    squares = (x[:length, None, None] - means) ** 2 / variances + np.log(variances)
    scores = scipy.special.logsumexp(log_weights - squares.sum(-1) / 2, -1)
    paths, totals = oracles.all_paths(*weights, scores)
    after = np.c_[paths[:, 1:], np.full(len(paths), 3)]
    np.add.at(counts, (paths, after), scipy.special.softmax(totals)[:, None])
  rows = np.c_[matrix_of(found.graph), np.exp(found.graph.log_final)]
  np.testing.assert_allclose(rows, counts / counts.sum(1, keepdims=True), atol=1e-5)
  assert ((rows == 0) == (counts == 0)).all()


@pytest.mark.parametrize(("topology", "mixtures"), [("chain", 2), ("ergodic", 1)])
def test_a_model_of_each_class_is_recovered_under_jit_and_vmap(topology, mixtures):
  rng, label = np.random.default_rng(2), np.arange(40) % 2
  lengths = rng.integers(12, 19, 40)
  state = np.minimum(np.arange(18) * 3 // lengths[:, None], 2)
  sides = (np.arange(mixtures) - (mixtures - 1) / 2) * 4
  centres = 100 + 10 * np.arange(3)[:, None] + sides
  values = centres[state, rng.integers(mixtures, size=state.shape)] + label[:, None]
  frames = np.dstack([rng.normal(values, 0.5), np.full(state.shape, 0.1)])
  frames, _ = padded(frames, lengths)

  def train(lengths):
    start = hmm.init(frames, lengths, 3, mixtures, topology)
    return hmm.fit(start, frames, lengths, 4)

  models, history = jax.jit(jax.vmap(train))(lengths * (label == np.c_[:2]))
  means = np.sort(np.reshape(models.gaussians.means, (2, -1, 2))[..., 0])
  np.testing.assert_allclose(means, centres.ravel() + np.c_[:2], atol=0.25)
  np.testing.assert_allclose(models.gaussians.variances[..., 0], 0.25, atol=0.15)
  assert (np.diff(history) > -0.05).all() and (history[:, -1] > history[:, 0]).all()


@pytest.mark.parametrize(
  ("arguments", "message"),
  [
    ((np.ones((5, 2)), 5, 2), "expected frames"),
    ((np.ones((2, 5, 2)), np.array([5]), 2), "length for each"),
    ((np.ones((1, 5, 2)), np.array([5.0]), 2), "integer length"),
    ((np.ones((1, 5, 2)), np.array([5]), 0), "positive integers"),
    ((np.ones((1, 5, 2)), np.array([5]), 2, 1, "ring"), "no topology"),
  ],
)
def test_bad_arguments_are_refused(unchecked_shapes, arguments, message):
  with pytest.raises(InputError, match=message):
    hmm.init(*arguments)
