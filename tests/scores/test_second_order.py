import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm, scores
from jaxsvm.errors import InputError
from tests.hmm import oracles

GAUSSIAN = ("means", "variances", "weights")
TRUE = scores.ScoreSpace(GAUSSIAN, normalise_length=False)
TIME, LENGTH = 140, 135  # More than one chunk of each structure.


def _problem(topology, time=TIME, length=LENGTH, seed=0):
  """Three states, one with a spare slot, and frames padded with NaN."""
  rng = np.random.default_rng(seed)
  model = oracles.random_hmm(rng, topology, states=3, dim=2)
  model.gaussians.log_weights[1] = 0, -np.inf
  frames = rng.normal(size=(time, 2))
  frames[length:] = np.nan
  return model, frames


@functools.partial(jax.jit, static_argnames="scaling")
def _autodiff(model, frames, length, scaling="variance"):
  means, variances, log_weights = model.gaussians

  def log_likelihood(step):
    shift, widening = step[:24].reshape(2, *means.shape)
    moved = means + shift, variances + widening
    if scaling == "deviation":
      moved = means + shift * variances**0.5, variances * jnp.exp(widening)
    weights = jax.nn.log_softmax(log_weights + step[24:].reshape(3, 2))
    gaussians = hmm.Gaussians(*moved, weights)
    return hmm.log_likelihood(model._replace(gaussians=gaussians), frames, length)

  return jax.hessian(log_likelihood)(jnp.zeros(30))


def _blocks(matrix):
  index = np.arange(30)
  own = np.c_[(*index[:24].reshape(2, 6, 2), index[24:])].reshape(3, 2, 5)
  return matrix[own[..., None], own[..., None, :]]


@pytest.mark.parametrize(
  ("topology", "scaling", "structures"),
  [
    ("chain", "variance", ["full", "diagonal"]),
    ("loop", "deviation", ["block"]),
  ],
)
def test_linear_time_hessians_equal_autodiff(x64, topology, scaling, structures):
  model, frames = _problem(topology)
  full = np.array(_autodiff(model, frames, LENGTH, scaling))
  expected = {"full": full, "block": _blocks(full), "diagonal": np.diag(full)}
  space = scores.ScoreSpace(GAUSSIAN, scaling, normalise_length=False)
  for structure in structures:
    got = scores.hessian(model, frames, LENGTH, space, structure)
    np.testing.assert_allclose(got, expected[structure], rtol=0, atol=1e-8)
    assert not np.any(scores.hessian(model, frames, 2, space, structure))


@given(seed=st.integers(0, 2**32 - 1), length=st.integers(3, TIME))
def test_any_hessian_is_symmetric_and_equals_autodiff(seed, length):
  with jax.enable_x64(True):
    model, frames = _problem("chain", length=length, seed=seed)
    expected = np.array(_autodiff(model, frames, length, "variance"))
    full, diagonal = (
      np.array(scores.hessian(model, frames, length, TRUE, structure))
      for structure in ("full", "diagonal")
    )
  np.testing.assert_allclose(full, full.T, rtol=0, atol=1e-8)
  np.testing.assert_allclose(full, expected, rtol=0, atol=1e-7)
  np.testing.assert_allclose(diagonal, np.diag(expected), rtol=0, atol=1e-7)


def test_hessian_from_joint_posteriors_equals_the_others(x64):
  model, frames = _problem("chain", length=9)
  means, variances, _ = model.gaussians
  joint = np.array(hmm.joint_component_posteriors(model, frames[:11], 9))[:9, :, :, :9]
  single = joint[:, :, :, 0].sum((3, 4))
  covariance = joint - np.multiply.outer(single, single)
  gradients = (frames[:9, None, None] - means) / variances
  matrix = np.einsum("tjmuin,tjmd,uine->jmdine", covariance, gradients, gradients)
  own = np.diag((single.sum(0)[..., None] / variances).ravel())
  for other in _autodiff(model, frames, 9), scores.hessian(model, frames, 9, TRUE):
    expected = np.array(other)[:12, :12]
    np.testing.assert_allclose(
      matrix.reshape(12, 12) - own, expected, rtol=0, atol=1e-8
    )


def test_float32_scores_in_a_batch_are_the_terms_of_the_taylor_series():
  model, frames = _problem("chain")
  with jax.enable_x64(True):
    blocks = _blocks(np.array(_autodiff(_problem("chain")[0], frames, LENGTH)))
  space = scores.ScoreSpace((*GAUSSIAN, "transitions"), order=2, hessian="block")
  score = jax.vmap(lambda x: scores.fisher_scores(model, frames, x, space)[1])
  got, empty = np.array(score(np.array([LENGTH, 0])))
  step = np.random.default_rng(1).normal(size=5)
  monomials = np.outer(step, step)[np.triu_indices(5)]
  expected = 0.5 * blocks @ step @ step / LENGTH
  np.testing.assert_allclose(
    got[-90:].reshape(3, 2, 15) @ monomials, expected, atol=1e-4
  )
  assert got.dtype == np.float32 and not empty.any()


def test_hessian_vector_product_is_the_change_of_the_scores(x64):
  model, frames = _problem("loop")
  space = scores.ScoreSpace((*GAUSSIAN, "transitions"), normalise_length=False)
  vector = np.random.default_rng(2).normal(
    size=scores.Augmented.of(model, space).alpha.size
  )
  got = scores.hessian_vector_product(model, frames, LENGTH, vector, space)
  ahead, behind = (
    scores.fisher_scores(
      scores.displace(model, x * vector, space), frames, LENGTH, space
    )
    for x in (1e-6, -1e-6)
  )
  np.testing.assert_allclose(got, (ahead[1] - behind[1]) / 2e-6, rtol=1e-5, atol=1e-5)


def test_third_derivatives_of_a_gaussian_have_a_closed_form():
  space = scores.ScoreSpace(("means", "variances"))
  got = scores.derivative_tensor(hmm.gmm([[1.0]], 2.0), np.array([[4.0]]), 1, 3, space)
  by_variances = np.array([0, 1 / 2**2, 2 * 3 / 2**3, 3 * 3**2 / 2**4 - 1 / 2**3])
  np.testing.assert_allclose(got, by_variances[np.indices((2, 2, 2)).sum(0)], atol=1e-5)


def test_requests_that_cannot_be_met_say_what_to_use():
  model, frames = _problem("chain")
  with pytest.raises(InputError, match="diagonal"):
    scores.hessian(model, frames, 9, most_bytes=100)
  with pytest.raises(InputError, match="hessian_vector_product"):
    scores.hessian(model, frames, 9, scores.ScoreSpace(("transitions",)))
  with pytest.raises(InputError, match="fewer parameters"):
    scores.derivative_tensor(model, frames, 9, 9)
  with pytest.raises(InputError, match="12 values"):
    scores.hessian_vector_product(model, frames, 9, np.ones(5))
  for options in {"order": 3}, {"hessian": "band"}, {"order": 2, "parameters": ()}:
    with pytest.raises(InputError):
      scores.ScoreSpace(**options)
