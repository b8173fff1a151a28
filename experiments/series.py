"""The default sequence classifier on public time series, beside published results.

  python -m experiments.series --work=work --series=FOLDER [--peer_python=PYTHON]

The sets are from the UEA and UCR archives, in the .ts format with their standard
splits. They are looked for under `--series`, and then in the `aeon` and `sktime`
wheels. Each classifier takes all the sets in one new process with no cached
compilations, and is timed in processor seconds.
"""

import functools
import importlib.util
import json
import os
import pathlib
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from absl import flags

from experiments import common, provenance
from jaxsvm.errors import InputError

_SERIES = flags.DEFINE_list("series", [], "Folders that hold NAME_TRAIN.ts files.")
_PEER_PYTHON = flags.DEFINE_string("peer_python", sys.executable, "One that has aeon.")

# Accuracy in percent, on fold 0 in time-series-machine-learning/tsml-eval at b716654.
PEERS = "HIVE-COTE 2", "ROCKET", "InceptionTime", "DTW"
PUBLISHED = {
  "several channels": {
    "ERing": (98.9, 98.5, 87.8, 91.5),
    "Libras": (93.3, 90.0, 88.9, 87.2),
    "RacketSports": (90.8, 89.5, 88.2, 80.3),
    "BasicMotions": (100, 100, 100, 97.5),
    "Epilepsy": (100, 99.3, 98.6, 96.4),
    "PenDigits": (97.9, 98.3, 98.8, 97.7),
  },
  "one channel": {
    "GunPoint": (100, 100, 100, 90.7),
    "OSULeaf": (96.7, 94.2, 92.1, 59.1),
    "ArrowHead": (86.9, 82.3, 86.3, 70.3),
    "ItalyPowerDemand": (97.0, 97.0, 96.6, 95.0),
  },
}
OTHERS = "ACSF1", "JapaneseVowels"

Result = dict[str, float] | None


def find(name: str) -> str:
  """The training file of a set."""
  folders = list(map(pathlib.Path, _SERIES.value))
  for package in map(importlib.util.find_spec, ("aeon", "sktime")):
    if package and package.origin:
      folders.append(pathlib.Path(package.origin).parent / "datasets")
  for folder in folders:
    for path in folder.rglob(f"{name}_TRAIN.ts"):
      return str(path.resolve())
  raise InputError(f"no {name}_TRAIN.ts; give its folder in --series")


def measure(classifier: str, arguments: Sequence[str]) -> list[Result]:
  """Runs `experiments.series_run`."""
  python = sys.executable if classifier == "ours" else _PEER_PYTHON.value
  with tempfile.TemporaryDirectory() as empty:
    cold = {"JAX_ENABLE_COMPILATION_CACHE": "0", "NUMBA_CACHE_DIR": empty}
    output = subprocess.check_output(
      [python, "-m", "experiments.series_run", classifier, *arguments],
      cwd=provenance.ROOT,
      env=os.environ | cold,
      text=True,
    )
  return list(map(json.loads, output.splitlines()))


def _cells(name: str, values: Sequence[Any]) -> list[str]:
  return [name, *("" if np.isnan(x) else f"{x:.1f}" for x in values)]


def run(space: common.Workspace) -> None:
  names = [*(name for sets in PUBLISHED.values() for name in sets), *OTHERS]
  arguments = list(map(find, names))
  ours, theirs = (
    space.stage(f"series-{x}", functools.partial(measure, x, arguments))
    for x in ("ours", "multirocket")
  )

  def both(name: str, key: str) -> list[float]:
    return [(x[names.index(name)] or {}).get(key, np.nan) for x in (ours, theirs)]

  rows = []
  for kind, sets in PUBLISHED.items():
    values = [[*both(name, "accuracy"), *x] for name, x in sets.items()]
    rows += [
      *map(_cells, sets, values),
      _cells(f"**Mean, {kind}**", np.mean(values, 0)),
    ]
  blanks = [np.nan] * len(PEERS)
  rows += [_cells(name, both(name, "accuracy") + blanks) for name in OTHERS]
  seconds = np.array([both(name, "seconds") for name in names])
  totals = seconds[np.isfinite(seconds).all(1)].sum(0)
  rows.append(_cells("**Seconds, on the sets that both take**", [*totals, *blanks]))
  header = ["Set", "Ours", "MultiRocket", *PEERS]
  space.report("series", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
