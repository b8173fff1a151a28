import pickle

import numpy as np
import pytest
from hmmlearn import hmm as hmmlearn

from jaxsvm import estimators
from jaxsvm.estimators import emissions

LENGTHS = [150, 1, 60, 29]
RANDOM = np.random.default_rng(0)
STATES = np.repeat(RANDOM.integers(3, size=40), 6)
MIXING = np.array([[1, 0.5], [0, 2]])
FRAMES = 50 + (RANDOM.normal(size=(240, 2)) + 2.5 * np.eye(3, 2)[STATES]) @ MIXING
SYMBOLS = (STATES + RANDOM.integers(2, size=240))[:, None]
ATTRIBUTES = "startprob_", "transmat_", "means_", "covars_", "weights_", "emissionprob_"
KINDS = "diag", "full", "spherical", "tied"
PRIORS = {"transmat_prior": 1.5, "means_prior": 49.0, "means_weight": 2.0}
HMMLEARN = {"min_covar": 1e-3, "covars_prior": 1e-2}
CASES = [
  *[("GaussianHMM", {"covariance_type": x}) for x in KINDS],
  *[("GMMHMM", {"covariance_type": x, "n_mix": 2}) for x in KINDS],
  ("GaussianHMM", {"covariance_type": "full", "covars_weight": 5, **PRIORS}),
  ("GaussianHMM", {"params": "tmc", "covars_prior": 2, "covars_weight": 3}),
  ("GMMHMM", {"n_mix": 2, "covars_prior": 1, "covars_weight": 2, **PRIORS}),
  ("CategoricalHMM", {}),
  ("CategoricalHMM", {"n_features": 6, "emissionprob_prior": 2}),
]


def assert_same_parameters(ours, theirs):
  for name in ATTRIBUTES:
    if hasattr(theirs, name):
      # hmmlearn repeats each spherical covariance once for each feature.
      expected = getattr(theirs, name)
      expected = expected[:: len(expected) // theirs.n_components or 1]
      np.testing.assert_allclose(
        getattr(ours, name), expected, 1e-6, 1e-8, err_msg=name
      )


@pytest.mark.parametrize(("kind", "options"), CASES)
def test_training_and_inference_follow_hmmlearn_step_by_step(kind, options):
  x = SYMBOLS if kind == "CategoricalHMM" else FRAMES
  if kind != "CategoricalHMM":
    options = (HMMLEARN if kind == "GaussianHMM" else {"min_covar": 1e-3}) | options
  ours, theirs = (
    getattr(module, kind)(3, n_iter=1, random_state=1, **options)
    for module in (estimators, hmmlearn)
  )
  for _ in range(4):
    for model in ours, theirs:
      model.fit(x, LENGTHS).init_params = ""
    assert ours.monitor_.history == pytest.approx(list(theirs.monitor_.history), 1e-9)
    assert_same_parameters(ours, theirs)
  ours = pickle.loads(pickle.dumps(ours))
  for method in "score", "predict_proba", "get_stationary_distribution":
    arguments = () if method.startswith("get") else (x, LENGTHS)
    got, expected = (getattr(m, method)(*arguments) for m in (ours, theirs))
    np.testing.assert_allclose(got, expected, 1e-7, 1e-7, err_msg=method)
  for algorithm in "viterbi", "map":
    got, expected = (m.decode(x, LENGTHS, algorithm) for m in (ours, theirs))
    assert got[0] == pytest.approx(expected[0], 1e-9)
    # Among symbols, paths that take the same arcs in another order tie.
    assert np.mean(got[1] == expected[1]) >= (0.95 if x is SYMBOLS else 1)
  np.testing.assert_array_equal(ours.predict(x), ours.decode(x)[1])
  # hmmlearn counts the weights of one state's mixture only.
  uncounted = 2 * (kind == "GMMHMM")
  assert ours.aic(x) == pytest.approx(theirs.aic(x) + 2 * uncounted)
  assert ours.bic(x) == pytest.approx(theirs.bic(x) + np.log(240) * uncounted)


def by_hand(module, means, **options):
  model = module.GaussianHMM(3, init_params="", **HMMLEARN, **options)
  model.startprob_ = np.array([1.0, 0, 0])
  model.transmat_ = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
  model.means_, model.covars_ = np.array(means, float)[:, None], np.ones((3, 1))
  return model


@pytest.mark.parametrize("gap", [0.1, 60])
def test_a_chain_never_goes_back_however_weak_or_sharp_the_evidence(gap):
  """Weak evidence makes the chain slow to forget; sharp evidence underflows."""
  x = gap * np.repeat([0, 1, 2, 0, 2], 45)[:, None] + RANDOM.normal(size=(225, 1))
  ours, theirs = (
    by_hand(m, [0, gap, 2 * gap], n_iter=2) for m in (estimators, hmmlearn)
  )
  assert ours.score(x) == pytest.approx(theirs.score(x), 1e-10)
  np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-8)
  assert_same_parameters(ours.fit(x, [200, 25]), theirs.fit(x, [200, 25]))
  assert (np.tril(ours.transmat_, -1) == 0).all()


def test_a_state_without_frames_is_named_and_keeps_its_parameters():
  model = by_hand(estimators, [50, 52, 1e4])
  with pytest.warns(UserWarning, match=r"states \[2\] got no frames"):
    model.fit(FRAMES[:, :1], LENGTHS)
  assert model.means_[2] == 1e4 and model.covars_[2] == 1 and model.transmat_[2, 2] == 1


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_a_constant_feature_and_a_large_offset_change_no_state(kind):
  model = estimators.GMMHMM(3, 2, covariance_type=kind, random_state=0, n_iter=3)
  expected = model.fit(FRAMES).predict(FRAMES)
  x = np.c_[FRAMES + 1e8, np.full(240, 7)]
  assert np.mean(model.fit(x).predict(x) == expected) > 0.98


def test_frames_too_many_to_keep_expanded_give_the_same_fit(monkeypatch):
  model = estimators.GaussianHMM(3, "full", random_state=0, n_iter=2)
  x = np.r_[FRAMES, FRAMES[::-1]]
  expected = model.fit(x).covars_
  monkeypatch.setattr(emissions, "_BLOCK_VALUES", 1)
  monkeypatch.setattr(emissions, "_KEPT_VALUES", 0)
  np.testing.assert_allclose(model.fit(x).covars_, expected, 1e-9)


def test_restarts_keep_the_likeliest_and_repeat_with_the_seed():
  one, best, again = (
    estimators.CategoricalHMM(3, random_state=0, n_init=n).fit(SYMBOLS).score(SYMBOLS)
    for n in (1, 6, 6)
  )
  assert one + 1 < best == again


def test_samples_follow_the_model():
  model = estimators.GMMHMM(3, 2, covariance_type="full", random_state=1).fit(FRAMES)
  x, states = model.sample(40_000, currstate=2)
  pairs = np.histogram2d(states[:-1], states[1:], 3)[0]
  np.testing.assert_allclose(
    pairs / pairs.sum(1, keepdims=True), model.transmat_, atol=0.02
  )
  weights, means, own = model.weights_[0], model.means_[0], x[states == 0]
  np.testing.assert_allclose(own.mean(0), weights @ means, atol=0.1)
  spread = np.cov(means.T, aweights=weights, bias=True)
  np.testing.assert_allclose(
    np.cov(own.T), spread + model.covars_[0].T @ weights, atol=0.3
  )
  assert states[0] == 2
  table = estimators.CategoricalHMM(3, random_state=0).fit(SYMBOLS)
  symbols, states = table.sample(40_000)
  counts = np.bincount(symbols[states == states[-1], 0], minlength=4)
  np.testing.assert_allclose(
    counts / counts.sum(), table.emissionprob_[states[-1]], atol=0.03
  )


def test_an_impossible_sequence_scores_minus_infinity():
  model = estimators.CategoricalHMM(3, n_features=5, random_state=0).fit(SYMBOLS)
  assert model.score([[0], [4], [1]]) == model.decode([[0], [4]])[0] == -np.inf


def test_a_fall_is_not_convergence():
  monitor = by_hand(estimators, [50, 51, 52]).fit(FRAMES[:, :1], LENGTHS).monitor_
  for history, converged in ([-9, -20], False), ([-9, -8.999], True), ([-9, -8], False):
    monitor.history = history
    assert monitor.converged == converged


@pytest.mark.parametrize(
  ("change", "lengths", "message"),
  [
    ({}, [100, 100], "add up to the 240 rows"),
    ({"transmat_": np.ones((3, 3))}, None, "transmat_ must be probabilities"),
    ({"covars_": np.zeros((3, 1))}, None, "variances above 0"),
    ({"covars_": np.ones(3)}, None, r"must have shape \(3, 1\)"),
    ({"means_": np.ones((3, 2)), "covars_": np.ones((3, 2))}, None, "expecting 2"),
    ({"covariance_type": "round"}, None, "no covariance_type"),
    ({"n_components": 2.5}, None, "whole number"),
  ],
)
def test_bad_input_says_what_was_expected(change, lengths, message):
  model = by_hand(estimators, [0, 1, 2])
  for name, value in change.items():
    setattr(model, name, value)
  with pytest.raises(ValueError, match=message):
    model.fit(FRAMES[:, :1], lengths)
