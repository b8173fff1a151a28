import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm
from jaxsvm.errors import InputError
from tests.hmm import oracles


def test_joint_posteriors_equal_enumeration_and_marginalise(x64):
  rng = np.random.default_rng(0)
  weights, scores = oracles.random_weights(rng, "loop"), rng.normal(size=(8, 4))
  scores[6:] = np.nan
  got = np.array(hmm.joint_posteriors(hmm.dense_graph(*weights), scores, 6))
  paths, totals = oracles.all_paths(*weights, scores[:6])
  visits = np.eye(4)[paths]
  expected = np.einsum("p,pti,puj->tiuj", scipy.special.softmax(totals), visits, visits)
  np.testing.assert_allclose(got, np.pad(expected, [(0, 2), (0, 0)] * 2), atol=1e-12)
  single = oracles.occupancies(paths, totals, 4)
  np.testing.assert_allclose(got[:6, :, :6].sum(3), np.dstack([single] * 6), atol=1e-12)
  assert not np.any(hmm.joint_posteriors(hmm.dense_graph(*weights), scores, 0))


@given(
  seed=st.integers(0, 2**32 - 1),
  topology=st.sampled_from(oracles.TOPOLOGIES),
  length=st.integers(4, 8),
  sharpness=st.sampled_from([1, 30]),
)
def test_joint_posteriors_are_the_second_moments_of_the_visits(
  seed, topology, length, sharpness
):
  rng = np.random.default_rng(seed)
  weights = oracles.random_weights(rng, topology)
  scores = sharpness * rng.normal(size=(8, 4))
  scores[length:] = np.nan
  joint, occupancies = map(np.float64, _joint_and_single(weights, scores, length))
  matrix, visits = joint.reshape(32, 32), occupancies.ravel()
  is_real = np.arange(8) < length

  assert matrix.min() >= 0
  np.testing.assert_allclose(matrix, matrix.T, atol=1e-4)
  np.testing.assert_allclose(joint.sum(3), occupancies[..., None] * is_real, atol=1e-4)
  for time in range(8):  # A path is in one state at a time.
    np.testing.assert_allclose(
      joint[time, :, time], np.diag(occupancies[time]), atol=1e-4
    )
  covariance = matrix - np.outer(visits, visits)
  assert np.linalg.eigvalsh(covariance).min() > -1e-4


@jax.jit
def _joint_and_single(weights, scores, length):
  """A traced matrix keeps all its arcs, so one program serves every topology."""
  graph = hmm.dense_graph(*weights)
  single = hmm.forward_backward(graph, scores, length).occupancies
  return hmm.joint_posteriors(graph, scores, length), single


def test_component_posteriors_equal_enumeration_over_components():
  rng = np.random.default_rng(1)
  start, matrix, final = oracles.random_weights(rng, "chain", 2)
  gaussians, frames = oracles.random_gaussians(rng, 2), rng.normal(size=(5, 3))
  model = hmm.Hmm(gaussians, hmm.dense_graph(start, matrix, final))
  density = scipy.stats.norm(gaussians.means, np.sqrt(gaussians.variances))
  scores = density.logpdf(frames[:, None, None]).sum(-1) + gaussians.log_weights
  state = np.array([0, 0, 1, 1])
  weights = start[state], matrix[state][:, state], final[state]
  paths, totals = oracles.all_paths(*weights, scores.reshape(5, 4))
  visits = np.eye(4)[paths]
  expected = np.einsum("p,pti,puj->tiuj", scipy.special.softmax(totals), visits, visits)
  got = hmm.joint_component_posteriors(model, frames, 5)
  np.testing.assert_allclose(np.reshape(got, expected.shape), expected, atol=1e-5)


def test_a_request_too_large_is_refused_and_points_to_the_hessian():
  scores = np.zeros((100_000, 4), np.float32)
  with pytest.raises(InputError, match=r"596 GiB.*jaxsvm\.scores\.hessian"):
    jax.jit(hmm.joint_posteriors)(hmm.left_to_right(4), scores, 9)
  with pytest.raises(InputError, match=r"jaxsvm\.scores\.hessian"):
    hmm.joint_component_posteriors(hmm.gmm(np.eye(4)), scores, 9)
