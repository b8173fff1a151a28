"""Slow checks, which run the papers' experiments in quick mode on real speech."""

import pytest

from tests.conftest import pytest_configure, shared

__all__ = ["pytest_configure", "shared"]


@pytest.fixture(scope="session")
def workspace(shared, tmp_path_factory):
  """The benchmark tasks, for experiments in quick mode."""
  from experiments import common
  from jaxsvm.data.benchmarks import tasks

  folder = tmp_path_factory.mktemp("tasks")
  for task in ("strings", "digits", "an4"):
    tasks.prepare(task, shared / "data", folder / task)
  tasks.prepare_noises(shared / "data", folder / "noise")
  return common.Workspace(folder, tmp_path_factory.mktemp("work"), quick=True)
