import os
import subprocess
import sys

import numpy as np
import pytest

from jaxsvm.cli import check
from jaxsvm.cli.main import run
from jaxsvm.cli.workloads import WORKLOADS, Workload
from jaxsvm.parallel import executables


@pytest.mark.parametrize("name", ["decode", "align"])
def test_a_command_imports_no_library_that_it_may_not_need(name):
  program = """
import gc, sys
from jaxsvm.cli import main
try:
  main.console()
finally:
  assert gc.isenabled()
  print(*sys.modules)
"""
  command = sys.executable, "-c", program, name, "--help"
  loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout
  slow = {"chex", "matplotlib", "numba", "optax", "sklearn"}
  slow |= {f"scipy.{x}" for x in ("linalg", "optimize", "signal", "sparse", "special")}
  assert not slow & set(loaded.splitlines()[-1].split())


def test_the_programs_used_longest_ago_leave_a_full_cache(tmp_path, monkeypatch):
  monkeypatch.setattr(executables, "MOST_BYTES", 250)
  folder = tmp_path / "jaxsvm" / "xla"
  written_and_read = {
    "a-cache": (1, 9),
    "b-cache": (2, 2),
    "c-cache": (3, 3),
    "x": (0, 0),
  }
  with executables.bounded(str(folder)):
    folder.mkdir(parents=True)
    for name, (written, read) in written_and_read.items():
      (folder / name).write_bytes(bytes(100))
      os.utime(folder / name, (read, written))
  assert sorted(os.listdir(folder)) == ["a-cache", "c-cache", "x"]


def test_check_runs_every_workload(capsys):
  assert run(["check", "--utterances=8"]) == 0
  printed = capsys.readouterr().out
  assert all(name in printed for name in WORKLOADS) and "No accelerator" in printed


@pytest.mark.parametrize("wrong", [1.01, np.nan])
def test_check_fails_if_the_device_is_wrong(wrong, monkeypatch, capsys):
  results = [np.array([2.0, 1]), np.array([2.0, wrong])]
  faulty = Workload(lambda _: results.pop().copy)
  monkeypatch.setattr(check, "WORKLOADS", {"Sums": faulty})
  assert run(["check"]) == 1
  assert "differ from the CPU's results: Sums" in capsys.readouterr().err
