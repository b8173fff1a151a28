import itertools

import jax
import numpy as np
import pytest
import sklearn.preprocessing
import sklearn.svm

from experiments import augmented_models
from jaxsvm import frontend, hmm, noise
from jaxsvm.errors import InputError
from jaxsvm.estimators import GenerativeKernelSVC
from jaxsvm.systems import kernels, storage
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.pairwise import training as pairwise_training
from jaxsvm.systems.methods.pairwise.training import SvmOptions
from jaxsvm.systems.scorer import Acoustics, Frames
from tests import synthetic


def summed_optimum(model, models, groups, options):
  """The SVMs' dual optima by LIBSVM, on scores standardised by scikit-learn."""
  scored, total = kernels.score_groups(model, models, options.space, groups), 0
  for first, second in itertools.combinations(range(len(groups)), 2):
    likelihoods, derivatives = map(np.array, zip(*scored[first], *scored[second]))
    ratios = likelihoods[:, first] - likelihoods[:, second]
    both = derivatives[:, [first, second]].reshape(len(ratios), -1)
    features = sklearn.preprocessing.scale(np.c_[ratios, both].astype(float))
    c = (options.c or 1.5) / features.shape[1]
    labels = np.arange(len(features)) < len(scored[first])
    peer = sklearn.svm.SVC(kernel="linear", C=c).fit(features, labels)
    total += np.abs(peer.dual_coef_).sum() - np.sum(peer.coef_**2) / 2
  return total


def test_margin_training_lowers_the_summed_optimum_and_survives_saving(
  tmp_path, monkeypatch
):
  model, calls, train = synthetic.word_model(), [], pairwise_training.widen_margins

  def recorded(model, start, groups, options):
    models, curve = train(model, start, groups, options)
    calls.append((groups, options, curve))
    return models, curve

  monkeypatch.setattr(pairwise_training, "widen_margins", recorded)
  part = Part(model, synthetic.speech(60, spread=1.5))
  (rescorer,) = pairwise_training.fit(part, SvmOptions(margin_steps=3), [3.0])
  ((groups, options, curve),) = calls
  before, after = (
    kernels.word_models(model, rescorer.classes, True),
    rescorer.models,
  )
  optima = [summed_optimum(model, x, groups, options) for x in (before, after)]
  assert optima[1] < 0.97 * optima[0]
  np.testing.assert_allclose([curve[0], curve[-1]], optima, rtol=1e-3)
  assert (after.gaussians.variances >= np.float32(model.variance_floor)).all()
  storage.save_model(tmp_path / "model", model.replace(rescorer=rescorer))
  loaded = storage.load_model(tmp_path / "model").rescorer
  np.testing.assert_array_equal(loaded.models.gaussians.means, after.gaussians.means)


def test_second_order_scores_hear_an_echo_that_first_order_ones_miss():
  train, test = (augmented_models.echoes(300, seed) for seed in (0, 1))
  first, second = (
    GenerativeKernelSVC(2, order=order).fit(*train).score(*test) for order in (1, 2)
  )
  assert first < 0.75 and second > 0.9


@pytest.mark.parametrize(
  "options", [{"order": 3}, {"hessian": "full"}, {"margin_steps": -1}]
)
def test_the_estimator_refuses_options_before_training(options):
  with pytest.raises(InputError):
    GenerativeKernelSVC(**options).fit([np.ones((3, 1))] * 2, [0, 1])


def test_noise_compensation_of_a_batch_has_a_gradient_in_the_clean_means():
  transform = frontend.cepstral_transform(
    frontend.FrontEnd(8000, cepstra=1, channels=4)
  )
  means, ones = np.random.default_rng(0).normal(size=(2, 1, 6)), np.ones((2, 1, 6))
  acoustics = Acoustics(None, transform, jax.tree.map(np.float32, noise.MAGNITUDE))
  noises = noise.Noise(np.eye(2), np.eye(2, 6) + 1, np.zeros((2, 2)))

  def total(means):
    def one(x):
      clean = hmm.Gaussians(means, ones, np.zeros((2, 1)))
      return acoustics.compensate(clean, Frames(None, None, x)).means

    return jax.vmap(one)(noises).sum()

  function = jax.jit(jax.value_and_grad(total))
  expected = (function(means + 0.01)[0] - function(means - 0.01)[0]) / 0.02
  np.testing.assert_allclose(function(means)[1].sum(), expected, rtol=1e-2)
