"""The unsupervised HMMs' units, inputs, forecasts, and hmmlearn's idioms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hmmlearn import base as hmmlearn_base
from hmmlearn import hmm as hmmlearn

from jaxsvm.estimators import GMMHMM, CategoricalHMM, GaussianHMM

REGIMES = np.repeat([0, 1, 0, 1], 60)
NOISE = np.random.default_rng(0).normal(size=(240, 2))
FRAMES = NOISE * (1 + 2 * REGIMES[:, None])
SYMBOLS = ((NOISE[:, :1] > 0) + REGIMES[:, None]).astype(int)
KINDS = "diag", "full", "spherical", "tied"
MODELS = [(GaussianHMM, FRAMES), (GMMHMM, FRAMES), (CategoricalHMM, SYMBOLS)]


@pytest.mark.parametrize(
  ("cls", "kind"), [*((GaussianHMM, x) for x in KINDS), (GMMHMM, "full")]
)
def test_units_change_no_fit(cls, kind):
  x = np.c_[FRAMES, np.ones(240)]
  expected, *others = (
    cls(2, covariance_type=kind, random_state=0).fit(x * unit).predict_proba(x * unit)
    for unit in (1, 1e-9, 1e6)
  )
  np.testing.assert_allclose(others, [expected] * 2, atol=1e-4)


def test_daily_returns_part_into_their_regimes():
  x = FRAMES[:, :1] / 1000
  model = GaussianHMM(2, n_iter=100, n_init=3, random_state=0, order="variance")
  assert np.mean(model.fit(x).predict(x) == REGIMES) > 0.95


@pytest.mark.parametrize(("kind", "gap"), [("diag", 1e5), ("full", 1e9)])
@pytest.mark.parametrize("cls", [GaussianHMM, GMMHMM])
def test_distant_regimes_keep_their_own_variances(cls, kind, gap):
  x = 0.1 * NOISE + gap * REGIMES[:, None]
  model = cls(2, covariance_type=kind, n_iter=30, random_state=2, order="mean").fit(x)
  expected = np.log(model.transmat_[REGIMES[:-1], REGIMES[1:]]).sum()
  for state in 0, 1:
    own = x[state == REGIMES]
    spread = np.cov(own.T, bias=True) * (1 if kind == "full" else np.eye(2))
    expected += scipy.stats.multivariate_normal(own.mean(0), spread).logpdf(own).sum()
    variances = model._state_moments()[1][state]
    np.testing.assert_allclose(variances, spread, 1e-3, 1e-6)
  assert model.score(x) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("cls", "x"), MODELS)
def test_a_list_of_sequences_is_their_frames_with_lengths(cls, x):
  x = x[:, :1]
  model = cls(2, n_iter=2, random_state=0)
  expected = model.fit(x, [100, 140]).bic(x, [100, 140])
  parts = [x[:100], x[100:]]
  for given in parts, [p.ravel().tolist() for p in parts], [*map(pd.DataFrame, parts)]:
    assert model.fit(given).bic(given) == expected


@pytest.mark.parametrize("cls", [GaussianHMM, GMMHMM])
def test_a_frame_s_columns_and_times_are_checked(cls):
  x = pd.DataFrame(FRAMES, pd.date_range("2020", periods=240), ["a", "b"])
  model = cls(2, n_iter=1).fit(x)
  for swapped in x[["b", "a"]], [x[["b", "a"]]]:
    with pytest.raises(ValueError, match="must be in the same order"):
      model.predict(swapped)
  with pytest.warns(UserWarning, match="do not rise"):
    model.predict(x[::-1])
  assert not hasattr(model.fit(FRAMES), "feature_names_in_")


def test_filtering_and_the_next_symbol_match_enumeration():
  model = CategoricalHMM(2, n_iter=1, random_state=3).fit(SYMBOLS)

  def joint(symbols):
    totals = np.zeros(2)
    for path in map(np.array, itertools.product((0, 1), repeat=len(symbols))):
      moves = model.startprob_[path[0]] * model.transmat_[path[:-1], path[1:]].prod()
      totals[path[-1]] += moves * model.emissionprob_[path, symbols].prod()
    return totals

  x = [[0, 2, 1, 1], [2, 0]]
  pasts = [row[: end + 1] for row in x for end in range(len(row))]
  now = [joint(past) / joint(past).sum() for past in pasts]
  ahead = np.array([[joint([*p, s]) / joint(p).sum() for s in range(3)] for p in pasts])
  np.testing.assert_allclose(model.filter_proba(x), now)
  np.testing.assert_allclose(model.next_state_proba(x), ahead.sum(1))
  np.testing.assert_allclose(model.next_symbol_proba(x), ahead.sum(2))


@pytest.mark.parametrize("options", [{}, {"n_mix": 2}])
def test_the_next_frame_s_moments_match_hmmlearn_s_density(options):
  name, x = "GMMHMM" if options else "GaussianHMM", FRAMES[:, :1]
  ours = (GMMHMM if options else GaussianHMM)(2, random_state=0, **options).fit(x)
  theirs = getattr(hmmlearn, name)(2, **options)
  for attribute in "startprob_", "transmat_", "means_", "_covars_", "weights_":
    setattr(theirs, attribute, getattr(ours, attribute, None))
  theirs.covars_, grid = ours._covars_, np.linspace(-25, 25, 201)
  density = np.exp([theirs.score(np.r_[x[:5], [[value]]]) for value in grid])
  means, covariances = ours.next_moments(x)
  assert means[4, 0] == pytest.approx(np.average(grid, weights=density), abs=1e-5)
  assert covariances[4, 0, 0] == pytest.approx(
    np.cov(grid, aweights=density, bias=True), 1e-4
  )
  np.testing.assert_allclose(ours.filter_proba(x)[4], theirs.predict_proba(x[:5])[-1])


@pytest.mark.parametrize(("cls", "x"), MODELS)
def test_an_order_only_renumbers_the_states(cls, x):
  moved = []
  for seed in 0, 2:
    plain, ordered = (
      cls(3, n_iter=3, random_state=seed, order=order).fit(x)
      for order in (None, "mean")
    )
    means = plain.emissionprob_ @ [0, 1, 2] if x is SYMBOLS else plain.means_[..., 0]
    states = means.ravel().argsort()
    np.testing.assert_allclose(
      ordered.predict_proba(x), plain.predict_proba(x)[:, states], atol=1e-9
    )
    moved.append(states.tolist() != [0, 1, 2])
  assert any(moved)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_an_edit_of_covars_in_place_takes_effect(kind):
  edited, assigned = (GaussianHMM(2, kind, random_state=0).fit(FRAMES) for _ in "ab")
  edited.covars_[0] *= 4
  assigned.covars_ = assigned.covars_ * np.array([4, 1])[:, None, None]
  assert (
    edited.score(FRAMES) == assigned.score(FRAMES) != edited.fit(FRAMES).score(FRAMES)
  )


def test_what_cannot_take_effect_raises():
  class Constrained(GaussianHMM):
    def _do_mstep(self, stats):
      pass

  with pytest.raises(NotImplementedError, match="_do_mstep"):
    Constrained(2).fit(FRAMES)
  model = GaussianHMM(2, "tied").fit(FRAMES)
  model.covars_[0] *= 4
  with pytest.raises(ValueError, match="is not 'tied'"):
    model.score(FRAMES)


def test_a_subclass_keeps_its_own_names_and_unused_hooks():
  class Own(GaussianHMM):
    def _init(self):
      self.order = 2

  model = Own(2, random_state=0)
  model._init()
  expected = GaussianHMM(2, random_state=0).fit(FRAMES).score(FRAMES)
  model.fit(FRAMES)
  Own._do_mstep = lambda self, stats: None
  assert model.score(FRAMES) == expected


def test_spherical_variances_may_repeat_for_each_feature():
  model = GaussianHMM(2, "spherical").fit(FRAMES)
  model.covars_ = [[2, 2], [3, 3]]
  np.testing.assert_array_equal(model.covars_, [2 * np.eye(2), 3 * np.eye(2)])


@pytest.mark.parametrize(("cls", "x"), MODELS)
def test_seeded_samples_repeat_when_hmmlearn_s_do(cls, x):
  def samples(cls):
    model = cls(2, n_iter=1, random_state=0).fit(x)
    return [model.sample(30)[0] for _ in range(2)]

  ours, theirs = samples(cls), samples(getattr(hmmlearn, cls.__name__))
  assert np.array_equal(*ours) == np.array_equal(*theirs)
  np.testing.assert_array_equal(ours, samples(cls))


def test_symbols_may_be_one_row():
  model = CategoricalHMM(2, random_state=0).fit(SYMBOLS.T)
  assert model.score(SYMBOLS.T) == model.fit(SYMBOLS).score(SYMBOLS)


def test_the_monitor_may_be_edited_or_replaced_before_fit():
  class Third(hmmlearn_base.ConvergenceMonitor):
    converged = property(lambda self: self.iter == 3)

  model = GaussianHMM(2, tol=-np.inf, random_state=0)
  assert model.monitor_.iter == 0
  assert model.set_params(n_iter=4).fit(FRAMES).monitor_.iter == 4
  model.monitor_.tol = np.inf
  assert model.fit(FRAMES).monitor_.iter == model.fit(FRAMES).monitor_.iter == 2
  model.monitor_ = Third(0, 4, False)
  assert model.fit(FRAMES).monitor_.iter == 3
