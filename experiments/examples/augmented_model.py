"""Augments a generative model of your own, and moves it to widen an SVM's margin.

Each class is three clusters along a slope, which one diagonal Gaussian fits badly.
Either its scores or the margin update repairs the classifier. To try another model,
replace `log_prob` and `maximum_likelihood`.

  python -m experiments.examples.augmented_model
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

from jaxsvm import scores


def log_prob(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
  """Scores one example. The scale is held by its logarithm, so any step is valid."""
  scale = jnp.exp(params["log_scale"])
  return jax.scipy.stats.norm.logpdf(x, params["mean"], scale).sum()


def maximum_likelihood(x: np.ndarray) -> scores.BaseModel:
  return scores.BaseModel(log_prob, {"mean": x.mean(0), "log_scale": np.log(x.std(0))})


def sample(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
  random, labels = np.random.default_rng(seed), np.resize([1, -1], count)
  along = random.choice([-4, 0, 4], (count, 1)) * [1, 0.6]
  return random.normal(along + labels[:, None] * [0, 1.25], 0.7), labels


def run(quick: bool = False) -> dict[str, float]:
  """Returns each system's test error, in percent."""
  x, labels = sample(100 if quick else 600, seed=0)
  test, truth = sample(1000 if quick else 20000, seed=1)
  first, second = (maximum_likelihood(x[labels == y]) for y in (1, -1))

  def error(decision: Any) -> float:
    decisions = jax.jit(jax.vmap(decision, (0, None)))(test, 1)  # Each has length 1.
    return 100 * float(np.mean(np.sign(decisions) != truth))

  def ratio(x: jax.Array, length: int) -> jax.Array:
    return scores.generative_scores(first, second, x, length)[0]

  errors = {"Base models": error(ratio)}
  systems = {
    "Base models, margin update": (scores.ScoreSpace(()), 30),
    "Augmented models": (scores.ScoreSpace(), 0),
    "Augmented models, margin update": (scores.ScoreSpace(), 30),
  }
  for name, (space, steps) in systems.items():
    # With `kernel=`, this takes any kernel. A linear one gives two augmented models:
    # `fit.classifier.first.base` has the moved params, and `.alpha` their tilt.
    fit = scores.train_margin(first, second, x, labels, space=space, steps=steps)
    errors[name] = error(fit.classifier.decision)
  return errors


def main(_: list[str]) -> None:
  for name, error in run(flags.FLAGS.quick).items():
    print(f"{name:32} {error:5.1f}% test error")


if __name__ == "__main__":
  flags.DEFINE_bool("quick", False, "Use little data.")
  app.run(main)
