import jax
import numpy as np

from experiments import linear_correction
from jaxsvm import hmm
from jaxsvm.systems.scorer import Acoustics, Frames


def test_the_correction_is_the_first_order_effect_of_moving_the_means():
  rng = np.random.default_rng(0)
  means, weights, spread = rng.normal(size=(3, 4, 2, 3)).astype(np.float32)
  gaussians = hmm.Gaussians(means, np.exp(spread), np.full((4, 2), -0.7, np.float32))
  frames = Frames(rng.normal(size=(5, 3)).astype(np.float32), np.int32(5), None)
  acoustics = Acoustics(hmm.HmmSet(gaussians, np.zeros((1, 3, 3), np.float32)))

  def moved(means):
    return hmm.emission_scores(gaussians._replace(means=means), frames.features)

  base, change = jax.jvp(moved, (means,), (weights * np.exp(spread / 2),))
  found = jax.jit(linear_correction.Linear.scores)(
    linear_correction.Linear(acoustics, weights), frames
  )
  np.testing.assert_allclose(found, base + change, atol=1e-4)
