import jax
import numpy as np
import pytest
import sklearn.svm

from jaxsvm import hmm, scores
from jaxsvm.errors import InputError
from jaxsvm.scores import margin
from tests.hmm import oracles


@pytest.mark.parametrize("sign", [1, -1])
def test_recovered_models_give_the_output_of_the_svm(sign):
  rng, space = np.random.default_rng(0), scores.ScoreSpace(("means", "variances"))
  first, second = (oracles.random_hmm(rng, states=2, dim=2) for _ in range(2))
  frames, lengths = rng.normal(size=(40, 6, 2)), rng.integers(2, 7, 40)
  score = jax.vmap(scores.generative_scores, (None, None, 0, 0, None))
  kept = np.array([0, 2, 5, 11, 17, 20, 32])
  x = np.array(score(first, second, frames, lengths, space))[:, kept]
  labels = sign * np.sign(x[:, 0] - np.median(x[:, 0]))
  metric = scores.fit_metric(x, full=True)
  whitened = np.array(scores.whiten(metric, x))
  peer = sklearn.svm.SVC(kernel="linear").fit(whitened, labels)
  found = scores.augmented_from_svm(
    first, second, space, metric, peer.coef_[0], peer.intercept_[0], kept
  )
  got = jax.vmap(found.decision)(frames, lengths)
  np.testing.assert_allclose(got, peer.decision_function(whitened), atol=1e-4)
  assert np.sign(found.scale) == sign
  with pytest.raises(InputError, match="no weight"):
    scores.augmented_from_svm(first, second, space, metric, np.zeros(7), 0.0, kept)


def _sloping_classes(count, seed):
  rng, labels = np.random.default_rng(seed), np.resize([1, -1], count)
  along = rng.choice([-4, 0, 4], (count, 1)) * [1, 0.6]
  return rng.normal(along + labels[:, None] * [0, 1.25], 0.7), labels


def _peer_optimum(x, labels, full):
  """The dual's optimum by LIBSVM, under the metric of `fit_metric`."""
  x = (x - x.mean(0)) / x.std(0)
  metric = 0.999 * np.cov(x.T, ddof=0) + 0.001 * np.eye(x.shape[1])
  gram = x @ np.linalg.solve(metric, x.T) if full else x @ x.T
  peer = sklearn.svm.SVC(kernel="precomputed", tol=1e-9).fit(gram, labels)
  signed, support = peer.dual_coef_[0], peer.support_
  return abs(signed).sum() - 0.5 * signed @ gram[support][:, support] @ signed


def test_the_gradient_of_the_optimum_goes_through_the_metric():
  x, labels = _sloping_classes(60, seed=0)
  direction = np.random.default_rng(1).normal(size=x.shape) + x**2 / 4
  optimum = jax.value_and_grad(
    lambda x: margin.dual_optimum(x, labels, 1, full_metric=True)[0]
  )
  value, gradient = jax.jit(optimum)(x)
  ahead, behind = (
    _peer_optimum(x + h * direction, labels, True) for h in (1e-3, -1e-3)
  )
  assert value == pytest.approx(_peer_optimum(x, labels, True), rel=1e-3)
  assert np.vdot(gradient, direction) == pytest.approx(
    (ahead - behind) / 2e-3, rel=0.02
  )


def test_margin_training_lowers_the_optimum_and_nears_the_bayes_error():
  (x, labels), (test, truth) = _sloping_classes(200, 0), _sloping_classes(4000, 1)
  models = [hmm.gmm([x[labels == y].mean(0)], x[labels == y].var(0)) for y in (1, -1)]

  def ratio(models, x):
    (one, wide), (two, broad) = (np.array(y.gaussians[:2])[:, 0, 0] for y in models)
    return 0.5 * ((x - two) ** 2 / broad - (x - one) ** 2 / wide).sum(1, keepdims=True)

  found, optima = scores.train_margin(*models, x, labels, space=scores.ScoreSpace(()))
  changes = np.diff(optima)
  assert (changes <= 0).all() and (changes < 0).sum() > 5 and (changes == 0).any()
  moved = found.first.base, found.second.base
  for value, bases in (optima[0], models), (optima[-1], moved):
    assert value == pytest.approx(
      _peer_optimum(ratio(bases, x), labels, False), rel=1e-3
    )
  before = sklearn.svm.SVC(kernel="linear").fit(ratio(models, x), labels)
  after = np.sign(jax.vmap(found.decision, (0, None))(test[:, None], 1))
  assert before.score(ratio(models, test), truth) < 0.8 < 0.92 < np.mean(after == truth)
  with pytest.raises(InputError, match="must differ"):
    scores.train_margin(*models[:1] * 2, x, labels, space=scores.ScoreSpace(()))
