"""The experiment on soft margins, in quick mode."""

from experiments import soft_margin_estimation as experiment


def test_the_tables_and_figures_of_an4(workspace):
  task = experiment.an4(workspace)
  experiment.report(task)
  lines = (workspace.work / "sme-an4-table-1.md").read_text().splitlines()[2:]
  rows = [line.strip("| ").split(" | ") for line in lines]
  assert [row[0] for row in rows] == ["ml", *task.systems]
  # The dev set chooses the iteration, so no system is worse there than its start.
  assert all(float(row[2]) <= float(rows[0][2]) for row in rows)
  for number in (1, 2, 3):
    assert (workspace.work / f"sme-an4-figure-{number}.png").read_bytes()[1:4] == b"PNG"


def test_noisy_strings_come_once_in_training_and_twice_in_each_other_set(workspace):
  task = experiment.noisy_strings(workspace)
  for split, copies in ("train", 1), ("dev", 2), ("test", 4):
    ids = {x.id for x in getattr(task, split)}
    assert len(ids) == copies * len(workspace.corpus("strings", split))
