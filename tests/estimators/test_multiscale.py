import numpy as np
import pytest
from sklearn import metrics, svm

from jaxsvm.estimators import GenerativeKernelSVC, HMMClassifier, MultiscaleTransformer
from tests.estimators import series

X, Y, _ = series.bumps(24, 0)
TEST, TRUTH, CENTRES = series.bumps(40, 1)


@pytest.fixture(scope="module")
def model():
  return GenerativeKernelSVC().fit(X, Y)


def with_gaps(x, seed):
  gaps = np.random.default_rng(seed).random(x.shape) < 0.2
  gaps[::3, :, 1], gaps[:, [0, -1], 0] = True, False
  return np.where(gaps, np.nan, x)


def test_defaults_learn_with_or_without_missing_values(model):
  assert model.system_ == "multiscale" and model.score(TEST, TRUTH) > 0.95
  assert model.score(with_gaps(TEST, 0), TRUTH) > 0.9
  gappy = GenerativeKernelSVC().fit(with_gaps(X, 1), Y)
  assert gappy.score(with_gaps(TEST, 0), TRUTH) > 0.9


def test_contributions_add_up_to_the_decision_and_lie_on_the_evidence(model):
  x = [*TEST[:8], TEST[0, :3], np.tile(TEST[0], (6, 1)), with_gaps(TEST, 0)[0]]
  explanations = model.explain(x, label="dip")
  leads = [one.baseline + one.contributions.sum() for one in explanations]
  np.testing.assert_allclose(leads, model.decision_function(x), atol=1e-4)
  for one, centre, truth in zip(model.explain(TEST[:8]), CENTRES, TRUTH):
    time, channel = np.unravel_index(one.contributions.argmax(), (30, 2))
    assert (one.label, channel) == (truth, 0) and abs(time - centre) <= 4
  np.testing.assert_allclose(explanations[0].values, TEST[0], atol=1e-5)
  ax = explanations[0].plot()
  assert ax.get_title() == "dip (red) against bump (blue)" and len(ax.lines) == 2
  np.testing.assert_array_equal(
    ax.images[0].get_array(), explanations[0].contributions.T
  )


def test_a_motif_is_found_anywhere_in_a_string():
  model, (texts, y) = (
    GenerativeKernelSVC().fit(*series.genes(60, 0)),
    series.genes(60, 1),
  )
  assert model.score(texts, y) > 0.9
  (one,) = model.explain(texts[1:2], label=1)
  assert 0 <= one.contributions.argmax() - texts[1].index("GATTACAG") < 8
  assert "".join(text.get_text() for text in one.plot().texts) == texts[1]


@pytest.mark.parametrize("kind", [GenerativeKernelSVC, HMMClassifier])
def test_probabilities_are_modest_where_labels_cannot_be_learnt(kind):
  noise = np.random.default_rng(0).normal(size=(80, 30, 2))
  y = np.arange(80) % 4
  model = kind().fit(noise[:40], y[:40])
  assert model.score(noise[:40], y[:40]) > 0.6
  assert metrics.log_loss(y[40:], model.predict_proba(noise[40:])) < 1.1 * np.log(4)


def test_probabilities_are_bold_where_labels_can(model):
  assert metrics.log_loss(TRUTH, model.predict_proba(TEST)) < 0.15


def test_kernels_take_gamma():
  narrow, wide = (
    GenerativeKernelSVC(kernel="rbf", gamma=x).fit(X, Y) for x in (99, 0.5)
  )
  assert (
    np.ptp(narrow.decision_function(TEST)) < 1e-3 and wide.score(TEST, TRUTH) > 0.95
  )
  with pytest.raises(ValueError, match="linear kernel"):
    wide.explain(TEST)


def test_the_gram_matrix_serves_any_kernel_method():
  kernel = MultiscaleTransformer().fit(X, Y)
  gram = kernel.gram(X)
  np.testing.assert_allclose(np.diag(gram), 1, atol=1e-5)
  machine = svm.SVC(kernel="precomputed", C=10).fit(gram, Y)
  assert machine.score(kernel.gram(TEST, X), TRUTH) > 0.95


def test_many_channels_and_a_constant_one():
  (x, y, _), (test, truth, _) = (series.bumps(24, seed, 20, 0.05) for seed in (0, 1))
  x[..., 1] = test[..., 1] = 5
  assert GenerativeKernelSVC().fit(x, y).score(test, truth) > 0.7
