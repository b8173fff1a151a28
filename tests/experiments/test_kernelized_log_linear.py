"""The experiment on log-linear models in quick mode."""

import pytest

from experiments import kernelized_log_linear
from jaxsvm.systems.search import decoding


def test_quick_mode_writes_its_tables_and_resumes(workspace, monkeypatch):
  kernelized_log_linear.run(workspace)
  paths = [workspace.work / f"log-linear-digits-table-{i}.md" for i in (1, 2)]
  first = [x.read_text() for x in paths]
  assert all(len(x.splitlines()) == 6 for x in first)
  rates = [float(x.split("|")[5]) for x in first[0].splitlines()[2:]]
  assert max(rates) < 1.2 * rates[0]  # No rescorer is much worse than VTS alone.

  monkeypatch.setattr(decoding, "first_pass", lambda *_: pytest.fail("decoded again"))
  kernelized_log_linear.run(workspace)
  assert [x.read_text() for x in paths] == first
