"""The estimators' own small models, against enumeration and the core's functions."""

import itertools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from sklearn import linear_model

from jaxsvm import hmm, scores, svm
from jaxsvm.data.speech import Recording
from jaxsvm.estimators import (
  GenerativeKernelSVC,
  HMMClassifier,
  ScoreSpaceTransformer,
  kernel_classifier,
)
from jaxsvm.estimators.windows import Shapes, Signals
from jaxsvm.systems.search import decoding
from tests.estimators import series

X, Y, _ = series.bumps(12, 0)


@pytest.mark.parametrize(
  ("topology", "options"),
  [("chain", {"scaling": "variance"}), ("skip", {"root": True}), ("ergodic", {})],
)
def test_scores_are_those_of_the_core(topology, options):
  names = "means", "variances", "weights"
  model = ScoreSpaceTransformer(4, 2, topology=topology, scores=names, **options).fit(X)
  ((emissions, weights, transitions, _),) = model.class_models_.hmms
  with np.errstate(divide="ignore"):
    logs = np.log(transitions)
  gaussians = (x.reshape(4, 2, 2) for x in (emissions.means, emissions.variances))
  graph = hmm.dense_graph(logs[-1, :-1], logs[:-1, :-1], logs[:-1, -1])
  core = hmm.Hmm(hmm.Gaussians(*gaussians, np.log(weights)), graph)
  frames = (X[0] - model.reader_.centre) / model.reader_.scale
  expected = jax.device_get(scores.fisher_scores(core, frames, 30, model.space_)[1])
  np.testing.assert_allclose(model.transform(X[:1])[0], expected, atol=2e-3)


@pytest.mark.parametrize("length", [4, 6])
def test_missing_measurements_are_marginalised_out(length):
  hmms = ScoreSpaceTransformer(4).fit(X).class_models_
  ((emissions, _, transitions, _),) = hmms.hmms
  x = np.float32(X[0, :length])
  x[1], x[2, 0] = np.nan, np.nan
  densities = scipy.stats.norm.pdf(
    x[:, None], emissions.means, emissions.variances**0.5
  )
  densities, total = np.nanprod(densities, 2), 0
  for path in itertools.product(range(4), repeat=length):
    total += (
      transitions[(4, *path), (*path, 4)].prod() * densities[range(length), path].prod()
    )
  assert hmms.log_likelihoods([x]).item() == pytest.approx(np.log(total), abs=1e-3)


def test_a_missing_symbol_is_summed_over_and_scores_are_derivatives():
  space = scores.ScoreSpace(("means", "transitions"), normalise_length=False)
  hmms = ScoreSpaceTransformer(4).fit(series.genes(12, 0)[0]).class_models_
  each = [np.float32([0, 2, 2, x, 1, 3])[:, None] for x in (np.nan, 0, 1, 2, 3)]
  missing, *filled = hmms.log_likelihoods(each)[:, 0]
  assert missing == pytest.approx(scipy.special.logsumexp(filled), abs=1e-4)

  (model,) = hmms.hmms
  tables, arcs = model.emissions.probabilities, model.transitions[:-1] > 0
  direction = np.random.default_rng(0).normal(size=tables.size + arcs.sum())

  def moved(step):
    factors = np.exp(step * direction)
    table, matrix = tables * factors[:16].reshape(4, 1, 4), model.transitions.copy()
    matrix[:-1][arcs] *= factors[16:]
    emissions = model.emissions._replace(
      probabilities=table / table.sum(2, keepdims=True)
    )
    new = model._replace(
      emissions=emissions, transitions=matrix / matrix.sum(1, keepdims=True)
    )
    return hmms._replace(hmms=(new,)).log_likelihoods(each[:1]).item()

  derivative = hmms.scores(each[:1], space)[1].ravel() @ direction
  assert derivative == pytest.approx((moved(0.01) - moved(-0.01)) / 0.02, abs=2e-3)


def test_a_window_is_its_cosine_transform_with_the_ends_held():
  x = np.float32(X[0])
  shapes = Shapes(7, np.array([1]), 3, normalised=False, quiet=np.ones((2, 1)))
  got = shapes.frames(Signals([x[:9], x], 4), np.array(1), np.arange(30))
  windows = np.lib.stride_tricks.sliding_window_view(np.pad(x[:, 1], 3, "edge"), 7)
  np.testing.assert_allclose(got, scipy.fft.dct(windows)[:, :3] / 14, atol=1e-6)


@pytest.mark.parametrize("size", [5, 40])
def test_the_ridge_and_its_held_out_decisions_are_those_of_refitting(size, monkeypatch):
  monkeypatch.setattr(kernel_classifier, "_MOST_LANDMARKS", 12 if size == 5 else 100)
  monkeypatch.setattr(kernel_classifier, "_BLOCK_ROWS", 7)
  monkeypatch.setattr(svm.least_squares, "_BLOCK_ROWS", 7)
  random = np.random.default_rng(0)
  x, classes = np.float32(3 + random.normal(size=(20, size))), np.arange(20) % 3
  weights, targets = random.uniform(0.5, 2, 20), 2 * np.eye(3)[classes] - 1
  model, held_out = kernel_classifier.fit_ridge(
    lambda r: x[r].copy(), size, classes, weights, svm.Kernel(), 0.3
  )
  oracle = linear_model.Ridge(0.3 * x[: kernel_classifier._MOST_LANDMARKS].var(0).sum())
  expected = oracle.fit(x, targets, weights).predict(x)
  np.testing.assert_allclose(model.decisions(x), expected, atol=1e-4)
  for row in 0, 19:
    oracle.fit(x, targets, weights * (np.arange(20) != row))
    np.testing.assert_allclose(held_out[row], oracle.predict(x)[row], atol=1e-4)


@pytest.mark.parametrize("topology", ["chain", "ergodic"])
def test_the_fitted_hmms_give_the_decisions_from_frames_in_their_own_units(topology):
  shifted = np.float32(X * [10, 0.1] + [50, -3])
  model = HMMClassifier(3, 2, topology=topology).fit(X, Y)
  assert model.hmms_.gaussians.means.shape == (len(model.classes_), 3, 2, 2)
  model.fit(shifted, Y)  # A second fit forgets the first one's HMMs.
  each = jax.vmap(hmm.log_likelihood, (0, None, None))
  table = np.array([each(model.hmms_, x, len(x)) for x in shifted])
  table = model.sharpness_ * (table + model.class_log_prior_)
  expected = model.predict_proba(shifted)
  np.testing.assert_allclose(scipy.special.softmax(table, 1), expected, atol=1e-3)
  decoded = decoding.first_pass(model.model_, [Recording("", x) for x in shifted])
  assert [x.segments[0].word for x in decoded] == table.argmax(1).tolist()


@pytest.mark.parametrize("system", ["pairwise", "multiscale"])
def test_either_system_has_fitted_hmms(system):
  shifted = X * [10, 0.1] + [50, -3]
  model = GenerativeKernelSVC(1, system=system).fit(shifted, Y)
  means = [shifted[label == Y].mean((0, 1)) for label in model.classes_]
  np.testing.assert_allclose(model.hmms_.gaussians.means[:, 0, 0], means, rtol=1e-4)
  assert not hasattr(HMMClassifier(), "hmms_")


def test_symbols_have_no_fitted_hmms():
  with pytest.raises(AttributeError, match='emissions="gaussian"'):
    _ = GenerativeKernelSVC(2).fit(*series.genes(6, 0)).model_


def test_second_order_scores_have_a_name_each_and_ignore_units():
  model = ScoreSpaceTransformer(2, order=2)
  vectors = model.fit_transform(X, Y)
  assert vectors.shape == (len(X), len(model.get_feature_names_out()))
  np.testing.assert_allclose(model.fit_transform(8 * X + 50, Y), vectors, atol=1e-3)
