import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm, scores
from jaxsvm.hmm.graph import arcs
from jaxsvm.scores.first_order import signed_roots
from jaxsvm.scores.space import displace, no_step
from tests.hmm import oracles

EVERYTHING = ("means", "variances", "weights", "transitions")


@jax.jit
@jax.grad
def _gradient(parameters, start, frames):
  means, variances, logits, rows = parameters
  rows = jax.nn.log_softmax(rows)
  graph = hmm.dense_graph(start, rows[:, :-1], rows[:, -1])
  gaussians = hmm.Gaussians(means, variances, jax.nn.log_softmax(logits))
  return hmm.log_likelihood(hmm.Hmm(gaussians, graph), frames, 9)


@given(seed=st.integers(0, 2**32 - 1))
def test_analytic_scores_equal_automatic_differentiation(seed):
  rng = np.random.default_rng(seed)
  start, matrix, final = oracles.random_weights(rng, "loop")
  model = hmm.Hmm(oracles.random_gaussians(rng), hmm.dense_graph(start, matrix, final))
  frames = rng.normal(size=(12, 3))
  *parts, rows = _gradient((*model.gaussians, np.c_[matrix, final]), start, frames)
  source, target, weights = arcs(model.graph)
  parts += [np.where(np.isfinite(weights), rows[source, target], 0), rows[:, -1]]
  _, got = scores.fisher_scores(model, frames, 9, scores.ScoreSpace(EVERYTHING))
  expected = np.concatenate([np.ravel(x) for x in parts]) / 9
  np.testing.assert_allclose(got, expected, atol=1e-5)


def test_generative_scores_of_single_gaussians_have_a_closed_form():
  def gaussian(mean, variance):
    mixture = hmm.Gaussians(
      *jnp.array([mean, variance]).reshape(2, 1, 1, 1), jnp.zeros((1, 1))
    )
    return hmm.Hmm(mixture, hmm.dense_graph([0.0], [[0.0]], [0.0]))

  space = scores.ScoreSpace(scaling="deviation", normalise_length=False)
  frames = np.array([[1.0], [3.0]])
  got = scores.generative_scores(
    gaussian(0.0, 4.0), gaussian(1.0, 1.0), frames, 2, space
  )
  np.testing.assert_allclose(got, [-10 / 8 - np.log(4) + 2, 2, 2], rtol=1e-5)


def test_whitening_gives_unit_covariance_and_drops_constants():
  rng = np.random.default_rng(0)
  x = np.c_[rng.normal(size=(200, 3)) @ rng.normal(size=(3, 3)), np.full(200, 7.3)]
  padded, mask = np.r_[x, np.full((5, 4), np.nan)], np.arange(205) < 200
  diagonal = scores.whiten(scores.fit_metric(padded, mask), x)
  np.testing.assert_allclose(diagonal.var(0), [1, 1, 1, 0], atol=1e-4)
  full = scores.whiten(scores.fit_metric(padded, mask, full=True, shrinkage=1e-6), x)
  centred = x[:, :3] - x[:, :3].mean(0)
  kernel = centred @ np.linalg.inv(np.cov(centred.T, ddof=0)) @ centred.T
  np.testing.assert_allclose(full @ full.T, kernel, atol=2e-2)


def test_selection_keeps_the_ratio_and_the_separating_dimensions():
  labels = np.repeat([1, -1], 50)
  x = np.random.default_rng(1).normal(size=(100, 8))
  x[:, [3, 6]] += 2 * labels[:, None]
  assert scores.select_dimensions(x, labels, 3).tolist() == [0, 3, 6]


def test_signed_roots_have_unit_size_at_any_scale_and_finite_slopes():
  x = np.r_[np.random.default_rng(0).normal(size=50), 0]
  expected = np.sign(x) * np.sqrt(np.abs(x) / np.abs(x).mean())
  for scale in (1e-6, 1e6):
    np.testing.assert_allclose(signed_roots(scale * x), expected, atol=0.04)
  for point in (x, 0 * x):
    assert np.isfinite(jax.jacobian(signed_roots)(point)).all()


def test_pooled_scores_are_the_gradient_for_a_move_of_whole_states():
  rng = np.random.default_rng(0)
  graph = hmm.dense_graph(*oracles.random_weights(rng, "loop"))
  model, frames = hmm.Hmm(oracles.random_gaussians(rng), graph), rng.normal(size=(9, 3))
  space = scores.ScoreSpace(("means", "variances"), "deviation", False, pooled=True)
  slope = jax.grad(lambda x: hmm.log_likelihood(displace(model, x, space), frames, 9))
  _, got = scores.fisher_scores(model, frames, 9, space)
  assert got.size == 2 * model.gaussians.means[:, 0].size
  np.testing.assert_allclose(got, slope(no_step(model, space)), atol=1e-4)


def test_scores_by_state_average_the_frames_of_a_state_and_its_neighbours():
  """States so far apart that each frame's is certain."""
  centres, counts = np.float32([0, 20, 40]), np.array([2, 6, 3])
  ones = np.ones((3, 1, 1), np.float32)
  gaussians = hmm.Gaussians(centres.reshape(3, 1, 1), ones, 0 * ones[..., 0])
  model = hmm.Hmm(gaussians, hmm.left_to_right(3))
  offsets, state = np.random.default_rng(0).normal(size=11), np.arange(3).repeat(counts)
  frames = (centres[state] + offsets)[:, None]
  space = scores.ScoreSpace(normalise_length=False, pooled=True, by_state=True)
  _, got = scores.fisher_scores(model, frames, 11, space)
  weights = np.array([1, 0.5, 0])[abs(np.arange(3)[:, None] - state)]
  averages = weights @ offsets / (1 + weights.sum(1))
  expected = [*averages, *np.sqrt(counts / counts.mean()), *np.log1p(counts)]
  np.testing.assert_allclose(got, expected, atol=0.01)
