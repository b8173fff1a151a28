"""Scores and margin training of any `log_prob`, against the HMM's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sklearn.svm

from jaxsvm import hmm, scores, svm
from jaxsvm.errors import InputError
from tests.hmm import oracles

RANDOM = np.random.default_rng(0)
LABELS = np.resize([1, -1], 40)
X = RANDOM.normal(LABELS[:, None] * [0, 0.7] + RANDOM.normal(size=(40, 1)), 0.6)


def normal(params, x):
  """Far from the mean it underflows to -inf, where its derivatives are NaN."""
  return jnp.log(jax.scipy.stats.norm.pdf(x, params["mean"]).prod())


MODELS = [
  scores.BaseModel(normal, {"mean": X[y == LABELS].mean(0), "name": y}) for y in (1, -1)
]


def test_automatic_scores_equal_the_closed_forms():
  model = oracles.random_hmm(np.random.default_rng(0), states=2, dim=2)
  frames = np.random.default_rng(1).normal(size=(6, 2))

  def log_prob(params, x):
    gaussians = hmm.Gaussians(*params, model.gaussians.log_weights)
    return hmm.log_likelihood(model._replace(gaussians=gaussians), *x)

  base = scores.BaseModel(log_prob, model.gaussians[:2])
  space = scores.ScoreSpace(("means", "variances"), order=2, hessian="full")
  found = scores.fisher_scores(base, (frames, 5), 5, space)
  for got, expected in zip(found, scores.fisher_scores(model, frames, 5, space)):
    np.testing.assert_allclose(got, expected, 1e-3, 1e-4)
  assert scores.Augmented.of(base, space).alpha.shape == found[1].shape


def test_a_gaussian_has_its_known_derivatives_and_none_where_impossible():
  model, x = MODELS[0], X[0]
  gradient = scores.fisher_scores(model, x, 1)[1]
  np.testing.assert_allclose(gradient, x - model.params["mean"], 1e-5)
  np.testing.assert_allclose(
    scores.derivative_tensor(model, x, 1, 2), -np.eye(2), 0, 1e-5
  )
  diagonal = scores.hessian(model, x, 1, structure="diagonal")
  np.testing.assert_allclose(diagonal, -1, 1e-5)
  value, gradient = scores.fisher_scores(model, x + 99, 1)
  assert value == -np.inf and not gradient.any()


def test_margin_training_moves_any_model_as_it_does_a_gmm():
  gmms = [hmm.gmm([x.params["mean"]], variances=1.0) for x in MODELS]
  options = {"steps": 4, "kernel": svm.Kernel("rbf", 0.05), "parameters": ("means",)}
  options["space"] = scores.ScoreSpace(())
  expected = scores.train_margin(*gmms, X, LABELS, **options)
  x, labels = np.vstack([X, [[99, 0], [np.nan, 0]]]), np.hstack([LABELS, 1, 0])
  found = scores.train_margin(*MODELS, x, labels, **options)
  assert found.objectives[-1] < 0.99 * found.objectives[0]
  np.testing.assert_allclose(found.objectives, expected.objectives, 1e-3)
  assert found.classifier.first.params["name"] == 1


def test_a_callable_kernel_under_a_full_metric_decides_as_libsvm():
  def kernel(x, y):  # It changes under a rotation.
    return jnp.exp(-jnp.abs(x - y).sum() / 5)

  found, _ = scores.train_margin(
    *MODELS, X, LABELS, steps=2, kernel=kernel, full_metric=True
  )
  gram = svm.gram(kernel, found.support)
  peer = sklearn.svm.SVC(kernel="precomputed", tol=1e-6).fit(gram, LABELS)
  decisions = jax.vmap(found.decision, (0, None))(X, 1)
  np.testing.assert_allclose(decisions, peer.decision_function(gram), atol=5e-3)


def test_training_refuses_a_gradient():
  space = scores.ScoreSpace(())

  def margin(c):
    fit = scores.train_margin(*MODELS, X, LABELS, space=space, c=c, steps=0)
    return fit.objectives[0]

  def likelihood(x):
    start = scores.Augmented.of(hmm.gmm([[0.0, 0.0]]), space)
    return scores.fit_augmented(start, x, parameters=("means",)).log_likelihood

  for function, point in (margin, 1.0), (likelihood, X):
    with pytest.raises(InputError, match="cannot be differentiated"):
      jax.eval_shape(jax.grad(jax.jit(function)), point)


def test_what_needs_an_hmm_or_a_scalar_is_refused(unchecked_shapes):
  model = MODELS[0]
  with pytest.raises(InputError, match="Gaussians of an Hmm"):
    scores.hessian(model, X[0], 1, structure="block")
  with pytest.raises(InputError, match="GMM or an HMM"):
    scores.log_normaliser(scores.Augmented.of(model))
  with pytest.raises(InputError, match="scalar"):
    scores.fisher_scores(scores.BaseModel(jnp.multiply, 1.0), X[0], 1)
  with pytest.raises(InputError, match="floating-point"):
    scores.fisher_scores(scores.BaseModel(jnp.multiply, 1), 1.0, 1)
  with pytest.raises(InputError, match="for each example"):
    scores.train_margin(*MODELS, (X, X[:3]), LABELS)
