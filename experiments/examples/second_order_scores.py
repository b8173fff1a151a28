"""Builds second-order scores from joint posteriors, and finds an echo with them.

A sequence is white noise plus or minus its own echo, so single frames are alike in both
classes. The second derivative of an HMM's log-likelihood multiplies frames that are far
apart, by the covariance of their states. To try another score, edit `derivatives`.

  python -m experiments.examples.second_order_scores
"""

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

from jaxsvm import hmm, scores, svm

FRAMES, LAG, DIMENSIONS = 32, 5, 8


def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
  labels = np.resize([1, -1], count)
  noise = np.random.default_rng(0).normal(size=(count, FRAMES + LAG, DIMENSIONS))
  return noise[:, LAG:] + labels[:, None, None] * noise[:, :-LAG], labels


def derivatives(model: hmm.Hmm, frames: jax.Array) -> tuple[jax.Array, jax.Array]:
  """Returns the first and second derivative of log p in each mean.

  This is Eq. 10 of Gales and Layton, "Training Augmented Models using SVMs", for one
  Gaussian a state. `scores.hessian` gives the same in time linear in the length.
  """
  means, variances = model.gaussians.means[:, 0], model.gaussians.variances[:, 0]
  emissions = hmm.emission_scores(model.gaussians, frames)
  joint = hmm.joint_posteriors(model.graph, emissions, len(frames))
  both = jnp.einsum("tsus->tus", joint)  # Frames t and u are both in state s.
  single = jnp.einsum("tts->ts", both)
  covariance = both - single[:, None] * single
  slopes = (frames[:, None] - means) / variances
  first = jnp.einsum("ts,tsd->sd", single, slopes)
  second = jnp.einsum("tus,tsd,usd->sd", covariance, slopes, slopes)
  return first.ravel(), (second - single.sum(0)[:, None] / variances).ravel()


@jax.jit
def held_out_error(
  features: jax.Array, labels: jax.Array, seen: jax.Array
) -> jax.Array:
  """Trains a linear SVM on the examples that are `seen`, and tests it on the rest."""
  x = scores.whiten(scores.fit_metric(features, seen), features)
  signs = labels * seen  # The solver ignores label 0.
  solution = svm.solve(svm.Kernel(), x, signs, c=1 / x.shape[1])
  decisions = x @ ((solution.alpha * signs) @ x) + solution.bias
  return 100 * jnp.mean(jnp.sign(decisions) != labels, where=~seen)


def run(quick: bool = False) -> dict[str, float]:
  """Returns the test error of each order of scores, in percent."""
  train = 100 if quick else 2000
  frames, labels = sample(2 * train)
  data = frames[:train], np.full(train, FRAMES)
  model, _ = hmm.fit(hmm.init(*data, states=2), *data, iterations=3)
  first, second = jax.jit(jax.vmap(derivatives, (None, 0)))(model, frames)
  if not quick:
    fast = scores.hessian(model, frames[0], FRAMES, structure="diagonal")
    np.testing.assert_allclose(second[0], fast, atol=1e-2)
  seen = np.arange(len(labels)) < train
  return {
    "First order": float(held_out_error(first, labels, seen)),
    "Second order": float(held_out_error(second, labels, seen)),
  }


def main(_: list[str]) -> None:
  for name, error in run(flags.FLAGS.quick).items():
    print(f"{name:12} {error:5.1f}% test error")


if __name__ == "__main__":
  flags.DEFINE_bool("quick", False, "Use little data.")
  app.run(main)
