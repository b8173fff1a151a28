"""The experiment on noise in quick mode."""

import pytest

from experiments import noise_robust_kernels
from jaxsvm.systems.search import decoding


def test_quick_mode_writes_every_table_and_figure_and_resumes(workspace, monkeypatch):
  noise_robust_kernels.run(workspace, ["digits"])
  tables = [workspace.work / f"noise-digits-table-{i}.md" for i in (1, 2, 3, 4)]
  first = [x.read_text() for x in tables]
  assert all(len(x.splitlines()) == 8 for x in first)
  assert all((workspace.work / f"noise-figure{i}.png").exists() for i in (1, 2, 3))
  row = (workspace.work / "noise-htk.md").read_text().splitlines()[2]
  uncompensated, compensated = map(float, row.split("|")[3:5])
  assert compensated < uncompensated

  monkeypatch.setattr(decoding, "first_pass", lambda *_: pytest.fail("decoded again"))
  noise_robust_kernels.run(workspace, ["digits"])
  assert [x.read_text() for x in tables] == first
