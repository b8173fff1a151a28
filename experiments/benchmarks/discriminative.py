"""Times an iteration of each criterion against one of Baum-Welch, on the same data.

  python -m experiments.benchmarks.discriminative --tasks=tasks --work=work

Every iteration starts from the ML model of `an4`. A first call includes compilation.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments import common
from experiments.benchmarks import timing
from experiments.benchmarks.hmm import baum_welch_step
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.discriminative import training
from jaxsvm.systems.methods.options import CRITERIA

_REPEATS = 2


def seconds(work: Callable[[], object]) -> tuple[float, float]:
  """Elapsed, and of the processor."""
  with timing.timed(totals := np.zeros(2)):
    work()
  return totals[0], totals[1]


def run(space: common.Workspace) -> None:
  model, speech = space.baseline("an4"), space.speech("an4", "train")
  gaussians, defaults = model.hmms.gaussians, training.DiscriminativeOptions()
  trainer = training.Trainer([Part(model, speech)], defaults.training_beam)
  building, _ = seconds(lambda: trainer.lattices[0].separations(gaussians, 1.0))
  steps: dict[str, Callable[[], object]] = {
    "Baum-Welch": baum_welch_step(model, speech)
  }
  for name in ("mmi",) if space.quick else CRITERIA:
    options = training.DiscriminativeOptions(name)
    steps[name] = functools.partial(trainer.step, model, gaussians, options)
  rows: list[list[Any]] = []
  for name, step in steps.items():
    first, _ = seconds(step)
    rows.append([name, first, *min(seconds(step) for _ in range(_REPEATS))])
  rows = [[*row, row[2] / rows[0][2], row[3] / rows[0][3]] for row in rows]
  rows.append(["Making the lattices, once", f"{building:.0f}", "", "", "", ""])
  title = f"Iteration (peak {timing.peak_gigabytes():.2f} GB)"
  header = title, "First s", "Steady s", "Processor s", "Ratio", "Processor ratio"
  space.report("speed-discriminative", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
