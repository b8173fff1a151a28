import jax
import numpy as np

from jaxsvm import hmm
from jaxsvm.scores.first_order import pooled_hidden


def test_pooled_activations_are_the_gradient_in_an_output_layer():
  rng = np.random.default_rng(0)
  frames, hidden = (rng.normal(size=(9, x)).astype(np.float32) for x in (2, 4))
  means = rng.normal(size=(2, 3, 1, 2)).astype(np.float32)
  gaussians = hmm.Gaussians(means, np.ones_like(means), np.zeros((2, 3, 1), np.float32))
  graph = hmm.left_to_right(3)
  models = hmm.Hmm(gaussians, jax.tree.map(lambda x: np.stack([x, x]), graph))
  base = hmm.emission_scores(jax.tree.map(lambda x: x[1], gaussians), frames)

  def log_likelihood(weights, bias):
    scores = base + hidden @ weights.T + bias
    return hmm.forward_backward(graph, scores, 7).log_likelihood

  gradient = jax.jit(jax.grad(log_likelihood, (0, 1)))
  sums, counts = gradient(np.zeros((3, 4), np.float32), np.zeros(3, np.float32))
  hidden[7:] = np.nan
  pooled = jax.jit(pooled_hidden)
  found = pooled(models, frames, hidden, 7)[1]
  np.testing.assert_allclose(found, sums / (1 + counts[:, None]), atol=1e-5)
  assert not pooled(models, frames, hidden, 2).any()  # Too short for three states.
