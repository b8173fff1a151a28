"""Times whole commands, with default flags, on one core.

  python -m experiments.benchmarks.commands --tasks=tasks --work=work

Each task starts with empty caches, so its times include all compilation.
"""

import dataclasses
import os
import tempfile

from experiments import common, recipes
from experiments.recipes import ML, Split, System

_RECIPES = {
  "`words`, `svm`": (System(""), Split("words")),
  "`books`, `ml`": (ML, Split("books")),
}


def run(space: common.Workspace) -> None:
  os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
  # Other experiments may have run these commands on a busy machine.
  runner, rows = (
    recipes.Runner(dataclasses.replace(space, work=space.work / "timed")),
    [],
  )
  for title, (system, split) in _RECIPES.items():
    with tempfile.TemporaryDirectory() as folder:
      for name in "JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR":
        os.environ[name] = f"{folder}/{name}"
      training, decoding = (
        runner.train(system, split)[1],
        runner.decode(system, split)[1],
      )
    seconds = f"{training.seconds:.0f}", f"{decoding.seconds:.0f}"
    rows.append([title, *seconds, f"{max(training.gigabytes, decoding.gigabytes):.1f}"])
  header = "Task and method", "Training, s", "Decoding the test set, s", "Peak GB"
  space.report("speed-commands", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
