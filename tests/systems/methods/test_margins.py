import jax
import numpy as np
import pytest

from experiments import augmented_models
from jaxsvm import frontend, hmm, noise
from jaxsvm.errors import InputError
from jaxsvm.estimators import GenerativeKernelSVC
from jaxsvm.systems import storage
from jaxsvm.systems.acoustics import Acoustics, Frames
from jaxsvm.systems.job import Part
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.methods.pairwise import margins as margin_training
from jaxsvm.systems.methods.pairwise import training as pairwise_training
from jaxsvm.systems.methods.pairwise.training import SvmOptions
from tests import synthetic


def test_margin_training_lowers_the_summed_optimum_and_survives_saving(
  tmp_path, monkeypatch
):
  model, curves, train = synthetic.word_model(), [], margin_training.train

  def recorded(*arguments):
    models, curve = train(*arguments)
    curves.append(curve)
    return models, curve

  monkeypatch.setattr(margin_training, "train", recorded)
  part = Part(model, synthetic.speech(60, spread=1.5))
  (rescorer,) = pairwise_training.fit(part, SvmOptions(margin_steps=3), [3.0])
  (curve,) = curves
  assert (np.diff(curve) <= 0).all() and curve[-1] < 0.97 * curve[0]
  before, after = (
    segment_scores.word_models(model, rescorer.classes, True),
    rescorer.models,
  )
  assert not np.allclose(after.gaussians.means, before.gaussians.means)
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
