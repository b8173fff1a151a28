"""Saved stages and the manual's tables belong to the code that made them."""

import dataclasses

import pytest

from experiments import common, provenance, tables

SOURCE = 'def f(beam=10):\n  """Searches."""\n  return beam\n'
PAGE = "Before.\n\n<!-- report: methods 0ld -->\n| Old |\n|---|\n| 1 |\n\n| Other |\n"


MODULE = "experiments.methods"
FILES = {
  "jaxsvm/search.py": SOURCE,
  "jaxsvm/english.model": "weights",
  "experiments/paper.py": "from experiments import (\n  gone,\n  rows,\n)",
  "experiments/rows.py": 'from experiments.sets import A\nRUN = "experiments.peer"',
  "experiments/sets.py": "A = 1",
  "experiments/peer.py": "B = 1",
  "experiments/other.py": "C = 1",
}


def digest(root, changes):
  for name, text in (FILES | changes).items():
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text)
  return provenance.code_digest("experiments.paper", root)


@pytest.mark.parametrize(
  ("name", "text", "counts"),
  [
    (
      "jaxsvm/search.py",
      '"""New."""\n# Why.\n' + SOURCE.replace("Search", "Se"),
      False,
    ),
    ("jaxsvm/search.py", SOURCE.replace("10", "11"), True),
    ("jaxsvm/english.model", "other weights", True),
    ("experiments/sets.py", "A = 2", True),
    ("experiments/peer.py", "B = 2", True),
    ("experiments/other.py", "C = 2", False),
  ],
)
def test_only_the_code_that_an_experiment_uses_counts(tmp_path, name, text, counts):
  assert (digest(tmp_path / "a", {}) != digest(tmp_path / "b", {name: text})) == counts


def test_other_code_does_not_resume_a_stage(tmp_path):
  space = common.Workspace(tmp_path, tmp_path)
  assert space.stage("errors", lambda: 1) == space.stage("errors", lambda: 2) == 1
  assert dataclasses.replace(space, module=MODULE).stage("errors", lambda: 3) == 3


@pytest.fixture
def page(tmp_path):
  (tmp_path / "page.md").write_text(PAGE)
  return tmp_path / "page.md"


def test_only_the_marked_table_is_rewritten_and_is_then_current(page, tmp_path, capsys):
  table = common.table(["New"], [[2.0], [r"\1"]])
  common.Workspace(tmp_path, tmp_path, module=MODULE).report("methods", table)
  with pytest.raises(SystemExit, match="1 of 1 tables are stale"):
    tables.run([page], tmp_path, only_list=True)
  assert f"stale; run python -m {MODULE}" in capsys.readouterr().out
  assert page.read_text() == PAGE
  tables.run([page], tmp_path, only_list=False)
  expected = PAGE.replace("| Old |\n|---|\n| 1 |", table)
  assert page.read_text() == expected.replace("0ld", provenance.code_digest(MODULE))
  tables.run([page], tmp_path / "no work folder", only_list=True)


@pytest.mark.parametrize("origin", [{"quick": True, "module": MODULE}, {}])
def test_quick_and_stale_reports_are_refused(page, tmp_path, origin):
  common.Workspace(tmp_path, tmp_path, **origin).report("methods", "| New |")
  with pytest.raises(SystemExit, match="stale"):
    tables.run([page], tmp_path, only_list=False)
  assert page.read_text() == PAGE


def test_the_manual_has_each_report_once_with_its_table():
  marked = [x for page in tables.manual() for x in tables.marked_tables(page)]
  markers = sum(page.read_text().count("\n<!-- report") for page in tables.manual())
  assert sorted(name for name, *_ in marked) == sorted(tables.experiments())
  assert len(marked) == markers
  assert [name for name, code, table in marked if not (code and table)] == []
