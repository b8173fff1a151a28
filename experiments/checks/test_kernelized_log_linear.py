"""The experiment on log-linear models in quick mode."""

import pytest

from experiments import kernelized_log_linear, noisy
from jaxsvm.systems.search import decoding


def test_quick_mode_writes_its_tables_and_resumes(workspace, monkeypatch):
  kernelized_log_linear.run(workspace)
  paths = [workspace.work / f"log-linear-digits-table-{i}.md" for i in (1, 2)]
  first = [x.read_text() for x in paths]
  assert all(len(x.splitlines()) == 6 for x in first)
  vts, pairwise, multiclass, structured = (
    float(x.split("|")[5]) for x in first[0].splitlines()[2:]
  )
  assert max(pairwise, structured) < vts and multiclass < 1.03 * vts

  # The test sets are too small to show more, but each must have learnt its own data.
  task = noisy.NoisyTask(workspace, "digits")
  models = kernelized_log_linear.train_systems(task)
  errors = kernelized_log_linear.decode_systems(models, task.speech("train"))
  for name in models:
    assert errors[name].sum() < 0.9 * errors["vts"].sum(), name

  monkeypatch.setattr(decoding, "first_pass", lambda *_: pytest.fail("decoded again"))
  kernelized_log_linear.run(workspace)
  assert [x.read_text() for x in paths] == first
