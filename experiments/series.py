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
OTHERS = "ACSF1", "JapaneseVowels", "PickupGestureWiimoteZ", "PLAID"
_LARGE, _TENTH = "PenDigits", 749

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
  paths = list(map(find, names))
  # The first set comes again at the end, when its compilation is done.
  arguments = [*paths, paths[0]]
  ours, theirs = (
    space.stage(f"series-{x}", functools.partial(measure, x, arguments))
    for x in ("ours", "multirocket")
  )

  def both(index: int, key: str) -> list[float]:
    return [(x[index] or {}).get(key, np.nan) for x in (ours, theirs)]

  rows = []
  for kind, sets in PUBLISHED.items():
    values = [[*both(names.index(name), "accuracy"), *x] for name, x in sets.items()]
    rows += [
      *map(_cells, sets, values),
      _cells(f"**Mean, {kind}**", np.mean(values, 0)),
    ]
  for name in OTHERS:
    rows.append(
      _cells(name, both(names.index(name), "accuracy") + [np.nan] * len(PEERS))
    )
  space.report("series", common.table(["Set", "Ours", "MultiRocket", *PEERS], rows))

  labels = [f"{names[0]}, the first", *names[1:], f"{names[0]}, again"]
  rows = [_cells(name, both(index, "seconds")) for index, name in enumerate(labels)]
  space.report("series-speed", common.table(["Set", "Ours, s", "MultiRocket, s"], rows))

  rows = []
  for count in (20, 200) if space.quick else (_TENTH, 10 * _TENTH):
    alone = functools.partial(measure, "ours", [f"{find(_LARGE)}:{count}"] * 2)
    first, again = space.stage(f"series-{count}", alone)
    assert first and again
    rows.append(
      _cells(str(count), [first["seconds"], again["seconds"], first["gigabytes"]])
    )
  header = "Training examples", "First, s", "Again, s", "Peak memory, GB"
  space.report("series-growth", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
