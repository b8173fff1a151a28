import jax
import numpy as np

from jaxsvm import systems
from jaxsvm.data import store
from jaxsvm.systems import adaptation, tuning
from jaxsvm.systems.adaptation import fmllr
from tests import synthetic


def test_the_transform_is_a_stationary_point_of_its_objective(x64):
  rng = np.random.default_rng(0)
  z = np.c_[rng.normal(size=(200, 3)), np.ones(200)]
  means = z[:, :3] @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) + rng.normal(
    size=(200, 3)
  )
  precisions = rng.uniform(0.5, 2, (200, 3))
  square = np.einsum("ti,tj,tk->ijk", precisions, z, z)
  sums = fmllr.Sums(np.array([200.0]), ((precisions * means).T @ z)[None], square[None])

  def objective(w):
    misfit = 0.5 * (precisions * (z @ w.T - means) ** 2).sum()
    return 200 * jax.numpy.linalg.slogdet(w[:, :3])[1] - misfit

  (found,) = fmllr.estimate_transforms(sums)
  start = np.abs(jax.grad(objective)(np.eye(3, 4))).max()
  assert np.abs(jax.grad(objective)(found)).max() < 0.02 * start


def test_adaptation_undoes_a_planted_transform_without_reading_the_transcripts(
  monkeypatch,
):
  monkeypatch.setattr(fmllr, "_PRIOR_FRAMES", 10.0)
  plain, clean = synthetic.word_model(), synthetic.speech(60, 1)
  planted = np.float32([[0.6, 0.3, 0, 0.3], [0, 0.7, 0, -0.5], [0, 0, 1, 0.4]])
  speech = [
    x._replace(features=store.transformed(x.features, planted), speaker="odd")
    for x in clean
  ]
  model = plain.replace(speaker_adaptive=True)
  adapted = adaptation.adapt(model, [x._replace(words=None) for x in speech])
  before, after = (
    np.mean([np.abs(x.features - y.features).mean() for x, y in zip(z, clean)])
    for z in (speech, adapted)
  )
  assert after < 0.6 * before and adaptation.adapt(model, adapted) is adapted
  errors = [
    tuning.decoded_errors(x, speech, systems.recognise(x, speech)).sum()
    for x in (plain, model)
  ]
  assert errors[1] <= errors[0]


def test_transforms_of_stored_features_compose():
  rng = np.random.default_rng(1)
  values, first, second = (
    rng.normal(size=x).astype("f") for x in [(5, 3), (3, 4), (3, 4)]
  )
  stored = store.transformed(
    store.transformed(store.Stored(values, (5, 3)), first), second
  )
  expected = store.transformed(store.transformed(values, first), second)
  np.testing.assert_allclose(stored[1:], expected[1:], atol=1e-5)
