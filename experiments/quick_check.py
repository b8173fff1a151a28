"""Fails if a headline result has slipped by more than chance.

  python -m experiments.quick_check --tasks=tasks --work=work [--record]

It trains the main methods on one fold of `an4` and on `strings`, and compares each test
speaker's errors with those in quick_check.json. `--record` rewrites that file.
"""

import concurrent.futures
import json
import os
import pathlib
from collections.abc import Mapping

import numpy as np
from absl import flags

from experiments import (
  common,
  kernelized_log_linear,
  noise_robust_kernels,
  provenance,
  recipes,
)
from experiments.recipes import ENCODER, ML, Split, System

RECORD = pathlib.Path(__file__).with_suffix(".json")
_NOISY, _FOLD = Split("strings", noises="B"), Split("an4", fold=0)
# Each group has a core of its own.
_GROUPS = (
  {
    "VTS in noise": (noise_robust_kernels.VTS.system, _NOISY),
    "svm in noise": (noise_robust_kernels.DEFAULT.system, _NOISY),
    "structured in noise": (kernelized_log_linear.DEFAULT.system, _NOISY),
  },
  {
    "ml on an4": (ML, _FOLD),
    "sme_fc on an4": (ML.then("--method=sme_fc"), _FOLD),
    "confusion on an4": (ML.then("--method=confusion"), _FOLD),
    "A small deep model on an4": (ML.then("--method=deep --effort=0.2"), _FOLD),
    "The encoder on an4": (ENCODER, _FOLD),
  },
)
# Chance alone passes this once in 160 tries, so in one of 20 runs of eight checks.
_STANDARD_ERRORS = 2.5


def has_slipped(before: Mapping[str, int], now: Mapping[str, int]) -> bool:
  """Whether the speakers' errors rose by more than random signs would add up to."""
  changes = np.array([now[speaker] - count for speaker, count in before.items()])
  return bool(changes.sum() > _STANDARD_ERRORS * np.linalg.norm(changes))


def _errors_by_speaker(
  space: common.Workspace, core: int, group: Mapping[str, tuple[System, Split]]
) -> dict[str, dict[str, int]]:
  os.sched_setaffinity(0, {core})  # For this thread, and the commands that it starts.
  found: dict[str, dict[str, int]] = {}
  for name, (system, split) in group.items():
    counts = found[name] = {}
    for x, errors in zip(*recipes.Runner(space).result(system, [split])):
      counts[x.speaker] = counts.get(x.speaker, 0) + int(errors)
  return found


def run(space: common.Workspace, record: bool) -> None:
  provenance.code_digest(recipes.__name__)  # Python 3.11 cannot parse in two threads.
  cores = sorted(os.sched_getaffinity(0)) * len(_GROUPS)
  with concurrent.futures.ThreadPoolExecutor() as pool:
    groups = pool.map(lambda *x: _errors_by_speaker(space, *x), cores, _GROUPS)
    found = {name: counts for group in groups for name, counts in group.items()}
  if record:
    lines = [f"  {json.dumps(x)}: {json.dumps(y)}" for x, y in found.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
  recorded = json.loads(RECORD.read_text())
  if any(recorded[name].keys() != now.keys() for name, now in found.items()):
    raise SystemExit(f"The speakers of {space.tasks} are not those of {RECORD}.")
  rows = [
    [name, sum(recorded[name].values()), sum(now.values())]
    for name, now in found.items()
  ]
  print(common.table(("Check", "Recorded errors", "Errors now"), rows))
  if slipped := [
    name for name, now in found.items() if has_slipped(recorded[name], now)
  ]:
    raise SystemExit(f"Slipped by more than chance: {', '.join(slipped)}.")
  print("Nothing has slipped by more than chance.")


if __name__ == "__main__":
  _RECORD = flags.DEFINE_bool("record", False, "Make these errors the ones to beat.")
  common.main(lambda space: run(space, _RECORD.value))
