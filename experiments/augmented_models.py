"""Gales and Layton, "Training Augmented Models using SVMs": figures and comparisons.

  python -m experiments.augmented_models --tasks=tasks --work=work

Prints four tables and draws Figures 1 and 2 in the work folder. Only the last table
needs a task, `words`. The paper states neither figure's distribution: these are ours.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from experiments import common
from jaxsvm import estimators, hmm, scores
from jaxsvm.formats.files import atomic_write
from jaxsvm.systems.methods.pairwise.training import SvmOptions

RATIO = scores.ScoreSpace(())
LOG_NORMAL = scipy.stats.lognorm(0.5)
# Figure 1's models: components, score-space, and the log-likelihood in the paper.
DENSITIES = {
  "GMM, 2 components": (2, RATIO, -1.59),
  "GMM, 4 components": (4, RATIO, -1.46),
  "Augmented GMM, 2 components": (2, scores.ScoreSpace(), -1.45),
}
# Figure 2's classes, each of three round Gaussians with equal weights.
# They lie along a slope, which a base model of one diagonal Gaussian cannot follow.
CENTRES = np.array([[[-4, -1.5], [0, 2], [4, 3.5]], [[-4, -4], [0, -0.5], [4, 1]]])
DEVIATION = 0.7
DERIVATIVES = scores.ScoreSpace(("means", "variances"))
PANELS = {
  "(a) ML base, ratio": (RATIO, False),
  "(b) Margin base, ratio": (RATIO, True),
  "(c) ML base, ratio and derivatives": (DERIVATIVES, False),
  "(d) Margin base, ratio and derivatives": (DERIVATIVES, True),
}
AXIS = np.linspace(-7, 7, 161)
ECHO_LAG, ECHO_FRAMES, ECHO_DIMENSIONS = 8, 48, 8
ECHO_SYSTEMS: dict[str, dict[str, Any]] = {
  "First order": {},
  "First order, polynomial kernel": {"kernel": "polynomial"},
  "Second order, diagonal": {"order": 2},
}
WORD_SYSTEMS = {
  "First order": SvmOptions(),
  "Second order": SvmOptions(order=2),
  "Ratio alone": SvmOptions(scores=()),
  "Ratio alone, margin training": SvmOptions(scores=(), margin_steps=8),
  "First order, margin training": SvmOptions(margin_steps=4),
}


def save(space: common.Workspace, name: str, figure: Figure) -> None:
  with atomic_write(space.work / f"{name}.png", "wb") as stream:
    figure.savefig(stream, format="png", dpi=120)


def signed_log_normal(count: int, seed: int) -> np.ndarray:
  random = np.random.default_rng(seed)
  return LOG_NORMAL.rvs((count, 1), random) * random.choice([-1, 1], (count, 1))


def fit_density(name: str, grid: np.ndarray, quick: bool) -> tuple[float, np.ndarray]:
  """The mean log density of fresh samples, and the density on a grid."""
  components, space, _ = DENSITIES[name]
  x = signed_log_normal(500 if quick else 4000, seed=0)
  means = np.quantile(x, (np.arange(components) + 0.5) / components, axis=0)
  start = scores.Augmented.of(hmm.gmm(means, x.var() / components), space)
  model = scores.fit_augmented(start, x, starts=1 if quick else 16).model
  fresh = signed_log_normal(2000 if quick else 200_000, seed=1)
  values = np.asarray(scores.log_density(model, np.r_[grid[:, None], fresh]))
  return float(values[len(grid) :].mean()), np.exp(values[: len(grid)])


def figure_1(space: common.Workspace) -> None:
  grid, figure, rows = np.linspace(-4, 4, 401), Figure(layout="constrained"), []
  axes = figure.subplots()
  axes.fill_between(grid, LOG_NORMAL.pdf(abs(grid)) / 2, color="0.85", label="Source")
  for index, (name, (*_, printed)) in enumerate(DENSITIES.items()):
    compute = functools.partial(fit_density, name, grid, space.quick)
    value, density = space.stage(f"augmented-density-{index}", compute)
    axes.plot(grid, density, label=name)
    rows.append([name, f"{value:.3f}", printed])
  rows.append(["The source", f"{-LOG_NORMAL.entropy() - np.log(2):.3f}", ""])
  axes.set(xlabel="x", ylabel="Density", ylim=(0, 0.65))
  axes.legend()
  save(space, "augmented-figure-1", figure)
  header = "Model", "Mean log-likelihood", "In the paper"
  space.report("augmented-figure-1", common.table(header, rows))


def two_classes(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
  random, side = np.random.default_rng(seed), np.arange(count) % 2
  centres = CENTRES[side, random.integers(3, size=count)]
  return random.normal(centres, DEVIATION), 1 - 2 * side


def bayes_decisions(x: np.ndarray) -> np.ndarray:
  densities = scipy.stats.norm(CENTRES, DEVIATION).logpdf(x[:, None, None]).sum(-1)
  return np.logaddexp.reduce(densities, 2) @ [1, -1]


def fit_panel(name: str, points: np.ndarray, quick: bool) -> tuple[np.ndarray, ...]:
  """The decisions at some points, the dual optima, and the base Gaussians."""
  (space, margin), (x, labels) = PANELS[name], two_classes(600, seed=0)
  first, second = (
    hmm.gmm(x[labels == y].mean(0)[None], x[labels == y].var(0)) for y in (1, -1)
  )
  steps = margin * (3 if quick else 60)
  found, optima = scores.train_margin(
    first, second, x, labels, space=space, steps=steps
  )
  decisions = jax.vmap(found.decision, (0, None))(points[:, None], 1)
  gaussians = [np.array(y.base.gaussians[:2])[:, 0, 0] for y in found[:2]]
  return np.asarray(decisions), np.asarray(optima), np.array(gaussians)


def figure_2(space: common.Workspace) -> None:
  grid = np.dstack(np.meshgrid(AXIS, AXIS)).reshape(-1, 2)
  train, (test, labels) = two_classes(600, seed=0), two_classes(100_000, seed=1)
  points, figure = np.r_[grid, test], Figure((9, 9), layout="constrained")

  def show(axes: Any, decisions: np.ndarray, style: str) -> float:
    surface = decisions[: len(grid)].reshape(len(AXIS), -1)
    axes.contour(AXIS, AXIS, surface, [0], colors="black", linestyles=style)
    return 100 * float(np.mean(np.sign(decisions[len(grid) :]) != labels))

  rows, bayes = [], bayes_decisions(points)
  for index, (name, axes) in enumerate(zip(PANELS, figure.subplots(2, 2).flat)):
    compute = functools.partial(fit_panel, name, points, space.quick)
    decisions, optima, gaussians = space.stage(f"augmented-panel-{index}", compute)
    axes.scatter(*train[0].T, 4, np.where(train[1] > 0, "tab:blue", "tab:orange"))
    for (mean, variance), colour in zip(gaussians, ("tab:blue", "tab:orange")):
      axes.add_patch(Ellipse(mean, *2 * np.sqrt(variance), fill=False, color=colour))
    axes.set(title=name, aspect=1, xlim=AXIS[[0, -1]], ylim=AXIS[[0, -1]])
    rows.append([name, f"{optima[-1]:.1f}", show(axes, decisions, "solid")])
    least = show(axes, bayes, "dotted")
  save(space, "augmented-figure-2", figure)
  header = "System", "Dual optimum", "Test error %"
  rows = [*rows, ["Bayes", "", least]]
  space.report("augmented-figure-2", common.table(header, rows))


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


def words(space: common.Workspace) -> None:
  train, dev, test = (space.speech("words", x) for x in ("train", "dev", "test"))
  baseline = space.baseline("words")
  before = common.errors(baseline, test)

  def errors(options: SvmOptions) -> np.ndarray:
    model = space.train("words", train, "svm", options=options, init=baseline, dev=dev)
    return common.errors(model, test)

  rows = [["HMMs", common.wer(test, before), ""]]
  for index, (name, options) in enumerate(WORD_SYSTEMS.items()):
    after = space.stage(f"augmented-words-{index}", functools.partial(errors, options))
    rows.append([name, common.wer(test, after), common.gain(test, before, after)])
  header = "System", "WER %", "Errors removed (95% interval)"
  space.report("augmented-words", common.table(header, rows))


PARTS = {
  "augmented-figure-1": figure_1,
  "augmented-figure-2": figure_2,
  "augmented-long-range": long_range,
  "augmented-words": words,
}
TABLES = tuple(PARTS)


def run(space: common.Workspace) -> None:
  for name in filter(space.wants, PARTS):
    PARTS[name](space)


if __name__ == "__main__":
  common.main(run, TABLES)
