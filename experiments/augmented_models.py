"""Gales and Layton, "Training Augmented Models using SVMs": Table 2 and Figure 1.

  python -m experiments.augmented_models --tasks=tasks --work=work

Table 2 is made on `books`. The paper does not state the distribution of Figure 1, so
that is ours, as is the test of second-order scores.
"""

import functools
from typing import Any

import numpy as np
import scipy.stats

from experiments import common
from experiments.comparisons import Comparison, Row
from experiments.recipes import UNADAPTED
from experiments.soft_margin_estimation import BEST, BOOKS
from jaxsvm import estimators, hmm, scores

CONSENSUS = UNADAPTED.decoded("--rule=consensus")
# The paper's 15 SVMs save 55 of the errors in 76,157 words, at a WER of 33.9%.
AS_PRINTED = Row(
  "The paper's 15 SVMs, on the scores of GMMs",
  UNADAPTED.then(
    "--method=confusion --pairs=15 --word_states=1 --word_mixtures=4 "
    "--context_frames=0 --scores=ratio,means,variances --combination=sum"
  ),
  0.2,
)
DEFAULT = Row("`confusion`", UNADAPTED.then("--method=confusion"))
COMPARISON = Comparison(
  [
    Row("ML triphones, best path", UNADAPTED),
    Row("ML triphones, confusion networks", CONSENSUS),
    AS_PRINTED,
    DEFAULT,
    BEST,
  ],
  BOOKS,
  CONSENSUS,
)

RATIO = scores.ScoreSpace(())
LOG_NORMAL = scipy.stats.lognorm(0.5)
# Figure 1's models: components, score-space, and the log-likelihood in the paper.
DENSITIES = {
  "GMM, 2 components": (2, RATIO, -1.59),
  "GMM, 4 components": (4, RATIO, -1.46),
  "Augmented GMM, 2 components": (2, scores.ScoreSpace(), -1.45),
}
ECHO_LAG, ECHO_FRAMES, ECHO_DIMENSIONS = 8, 48, 8
ECHO_SYSTEMS: dict[str, dict[str, Any]] = {
  "First order": {},
  "First order, polynomial kernel": {"kernel": "polynomial"},
  "Second order, diagonal": {"order": 2},
}


def signed_log_normal(count: int, seed: int) -> np.ndarray:
  random = np.random.default_rng(seed)
  return LOG_NORMAL.rvs((count, 1), random) * random.choice([-1, 1], (count, 1))


def log_likelihood(name: str, quick: bool) -> float:
  """The mean log density of fresh samples under one of `DENSITIES`."""
  components, space, _ = DENSITIES[name]
  x = signed_log_normal(500 if quick else 4000, seed=0)
  means = np.quantile(x, (np.arange(components) + 0.5) / components, axis=0)
  start = scores.Augmented.of(hmm.gmm(means, x.var() / components), space)
  model = scores.fit_augmented(start, x, starts=1 if quick else 16).model
  fresh = signed_log_normal(2000 if quick else 200_000, seed=1)
  return float(np.mean(scores.log_density(model, fresh)))


def densities(space: common.Workspace) -> None:
  rows = []
  for index, (name, (*_, printed)) in enumerate(DENSITIES.items()):
    compute = functools.partial(log_likelihood, name, space.quick)
    rows.append([name, space.stage(f"augmented-density-{index}", compute), printed])
  rows.append(["The source", float(-LOG_NORMAL.entropy() - np.log(2)), ""])
  header = "Model", "Mean log-likelihood", "In the paper"
  space.report("augmented-densities", common.table(header, rows))


def echoes(count: int, seed: int) -> tuple[list[np.ndarray], np.ndarray]:
  """Noise plus or minus its own echo. Any `ECHO_LAG` frames in a row are white."""
  labels, shape = np.resize([1, -1], count), (ECHO_FRAMES + ECHO_LAG, ECHO_DIMENSIONS)
  noise = np.random.default_rng(seed).normal(size=(count, *shape))
  return list(
    noise[:, ECHO_LAG:] + labels[:, None, None] * noise[:, :-ECHO_LAG]
  ), labels


def long_range(space: common.Workspace) -> None:
  train, test = (echoes(100 if space.quick else 2000, seed) for seed in (0, 1))
  systems: dict[str, Any] = {"HMMs": estimators.HMMClassifier(2)} | {
    name: estimators.GenerativeKernelSVC(
      2, system="pairwise", scores=("means", "variances"), **options
    )
    for name, options in ECHO_SYSTEMS.items()
  }

  def error(name: str) -> float:
    return 100 * (1 - systems[name].fit(*train).score(*test))

  rows = [
    [name, space.stage(f"augmented-echo-{index}", functools.partial(error, name))]
    for index, name in enumerate(systems)
  ]
  space.report("augmented-long-range", common.table(("System", "Test error %"), rows))


def run(space: common.Workspace) -> None:
  densities(space)
  long_range(space)
  space.report("augmented-models", COMPARISON.table(space))


if __name__ == "__main__":
  common.main(run)
