"""Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR".

  python -m experiments.soft_margin_estimation --tasks=tasks --work=work

Prints Table 1 and draws Figures 1 to 3 for `an4`, and for `strings` with noisy training
data. Then it cross-validates on `an4`, with the iterations and the search weights that
the dev set chose. Figure 1 shows dev errors, where the paper's shows test errors.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from experiments import common, noisy
from jaxsvm.data.speech import Speech
from jaxsvm.report import plots
from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.discriminative import training
from jaxsvm.systems.methods.discriminative.training import (
  DEV_ERRORS,
  DiscriminativeOptions,
  TrainingLattices,
)
from jaxsvm.systems.methods.options import CRITERIA
from jaxsvm.systems.ml import MlOptions
from jaxsvm.systems.model import Model

SYSTEMS = {name: DiscriminativeOptions(name) for name in CRITERIA} | {
  "sme_fc-arcs": DiscriminativeOptions("sme_fc", selection="arcs"),
  "mmi-boosted": DiscriminativeOptions("mmi", boost=0.1),
  "sme_u-gpd": DiscriminativeOptions("sme_u", optimiser="gpd"),
}
# MMI, and the systems of the paper's Figure 1.
MAIN_SYSTEMS = ("mmi", "mce", "sme_u", "sme_fc")
CROSS_VALIDATED = ("ml", "mmi", "mce", "sme_uc", "sme_fc")
RETRAINING = MlOptions(iterations=8)
PAPER_GAINS = {"mce": 9, "sme_u": 13, "sme_uc": 13, "sme_f": 12, "sme_fc": 19}
DEFAULTS = DiscriminativeOptions()
TABLES = (
  "sme-an4-table-1",
  "sme-strings-multicondition-table-1",
  "sme-an4-cross-validation",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
  """A starting model and its data. Every criterion trains on the same lattices."""

  space: common.Workspace
  name: str
  start: Model
  train: Speech
  dev: Speech
  test: Speech
  systems: Sequence[str] = MAIN_SYSTEMS

  @functools.cached_property
  def job(self) -> Job:
    return common.job(self.start, self.train, self.dev)

  @functools.cached_property
  def trainer(self) -> training.Trainer:
    beam = common.QUICK_BEAM if self.space.quick else DEFAULTS.training_beam
    return training.Trainer(self.job.parts, beam)

  def model(self, system: str) -> Model:
    """What `jaxsvm train --init --dev` gives."""

    def compute() -> Model:
      options = SYSTEMS[system]
      if self.space.quick:
        options = dataclasses.replace(options, updates=1)
      return training.train_on(self.job, self.trainer, options)

    if system == "ml":
      return self.start
    return self.space.stage(f"{self.name}-{system}", compute)

  def iteration(self, system: str) -> int:
    return len(self.model(system).curves.get(training.OBJECTIVE, ()))

  def errors(self, system: str, split: str) -> np.ndarray:
    return self.space.stage(
      f"{self.name}-{system}-{split}-errors",
      lambda: common.errors(self.model(system), getattr(self, split)),
    )

  def best(self) -> Model:
    """The model with the fewest dev errors."""
    return self.model(min(self.systems, key=lambda x: self.errors(x, "dev").sum()))


def an4(space: common.Workspace) -> Task:
  train, dev, test = (space.speech("an4", x) for x in ("train", "dev", "test"))
  systems = MAIN_SYSTEMS if space.quick else tuple(SYSTEMS)
  return Task(space, "an4", space.baseline("an4"), train, dev, test, systems)


def noisy_strings(space: common.Workspace) -> Task:
  """One noisy copy of each training string; two of dev, and two in each of A and B."""
  task = noisy.NoisyTask(space, "strings")
  train = task.mixed("train", rounds=1)
  dev, *tests = (task.mixed(part, rounds=2) for part in ("dev", *"AB"))
  name = "strings-multicondition"

  def retrained() -> Model:
    clean = space.baseline("strings")
    options = common.QUICK_HMMS if space.quick else RETRAINING
    return space.train("strings", train, dev=dev, init=clean, hmm_options=options)

  start = space.stage(f"{name}-ml", retrained)
  return Task(space, name, start, train, dev, [x for part in tests for x in part])


def table_1(task: Task) -> None:
  rows = [
    [
      system,
      task.iteration(system),
      common.wer(task.dev, task.errors(system, "dev")),
      common.wer(task.test, task.errors(system, "test")),
      common.gain(task.test, task.errors("ml", "test"), task.errors(system, "test")),
      f"{PAPER_GAINS[system]}%" if system in PAPER_GAINS else "",
    ]
    for system in ("ml", *task.systems)
  ]
  header = "System", "Iteration", "Dev WER", "Test WER", "Gain over ML", "In the paper"
  task.space.report(f"sme-{task.name}-table-1", common.table(header, rows))


def figure_1(task: Task) -> Figure:
  axes = (figure := Figure(layout="constrained")).subplots()
  for system in task.systems:
    curve = task.model(system).curves[DEV_ERRORS]
    axes.plot([common.wer(task.dev, x) for x in curve], marker="o", label=system)
  axes.set(xlabel="Iteration", ylabel="Dev WER (%)")
  axes.legend()
  return figure


def histograms(task: Task, system: str, measure: str, label: str) -> Figure:
  """A measure of the training set before and after training: Figures 2 and 3."""

  def compute() -> tuple[np.ndarray, ...]:
    models = task.start, task.model(system)
    of = getattr(
      TrainingLattices(task.start, task.train, DEFAULTS.training_beam), measure
    )
    return tuple(of(x.hmms.gaussians, SYSTEMS[system].acoustic_scale) for x in models)

  both = [
    x[np.isfinite(x)] for x in task.space.stage(f"{task.name}-{measure}", compute)
  ]
  bins = np.histogram_bin_edges(np.concatenate(both), 40)
  figure = Figure((9, 4), layout="constrained")
  panels = figure.subplots(1, 2, sharey=True)
  for axes, name, values in zip(panels, ("ml", system), both):
    axes.hist(values, bins, log=True)
    axes.set(title=name, xlabel=label, ylabel="Count")
  return figure


def report(task: Task) -> None:
  table_1(task)
  if task.space.table:
    return
  figures = (
    figure_1(task),
    histograms(task, "sme_u", "separations", "Separation of an utterance"),
    histograms(task, "sme_fc", "frame_posteriors", "Posterior of a frame"),
  )
  for number, figure in enumerate(figures, 1):
    plots.save(figure.axes[0], task.space.work / f"sme-{task.name}-figure-{number}.png")


def fold_models(task: Task, number: int, fold: common.Fold) -> Callable[[str], Model]:
  """Gives any system's model of a fold, trained and decoded as the dev set chose."""
  folds = common.job(fold.model, fold.train).parts
  trainer = training.Trainer(folds, DEFAULTS.training_beam)

  def trained(system: str) -> Model:
    after = trainer.trajectory(fold.model, SYSTEMS[system])
    return after(task.iteration(system)).replace(search=task.model(system).search)

  def model(system: str) -> Model:
    if system == "ml":
      return fold.model
    name = f"{task.name}-{system}-fold{number}"
    return task.space.stage(name, lambda: trained(system))

  return model


def fold_errors(task: Task, number: int, fold: common.Fold) -> list[np.ndarray]:
  model = fold_models(task, number, fold)

  def errors(system: str) -> np.ndarray:
    name = f"{task.name}-{system}-fold{number}-errors"
    return task.space.stage(name, lambda: common.errors(model(system), fold.test))

  return list(map(errors, CROSS_VALIDATED))


def cross_validate(task: Task) -> None:
  folds = task.space.folds(task.name)
  found = [fold_errors(task, number, fold) for number, fold in enumerate(folds)]
  errors = dict(zip(CROSS_VALIDATED, map(np.concatenate, zip(*found))))
  speech = [x for fold in folds for x in fold.test]
  rows = [
    [
      system,
      common.wer(speech, counts),
      *(
        "" if other == system else common.gain(speech, errors[other], counts)
        for other in ("ml", "mce")
      ),
    ]
    for system, counts in errors.items()
  ]
  header = "System", "WER", "Gain over ML", "Gain over MCE"
  task.space.report(f"sme-{task.name}-cross-validation", common.table(header, rows))


def run(space: common.Workspace) -> None:
  task = functools.cache(lambda: an4(space))
  if space.wants("sme-an4-table-1"):
    report(task())
  if space.wants("sme-strings-*"):
    report(noisy_strings(space))
  if space.wants("sme-an4-cross-validation"):
    cross_validate(task())


if __name__ == "__main__":
  common.main(run, TABLES)
