"""Saved stages and the manual's tables belong to the code that made them."""

import dataclasses

import pytest

from experiments import common, provenance, tables

SOURCE = 'def f(beam=10):\n  """Searches."""\n  return beam\n'
PAGE = "Before.\n\n<!-- report: stacking -->\n| Old |\n|---|\n| 1 |\n\n| Other |\n"


def digest(root, source):
  (root / "jaxsvm").mkdir(parents=True)
  (root / "jaxsvm" / "search.py").write_text(source)
  return provenance.code_digest(root)


def test_a_default_changes_the_digest_and_words_do_not(tmp_path):
  first = digest(tmp_path / "first", SOURCE)
  reworded = '"""New."""\n\n# Why.\n' + SOURCE.replace("Searches", "Looks")
  assert digest(tmp_path / "reworded", reworded) == first
  assert digest(tmp_path / "wider", SOURCE.replace("10", "11")) != first


def test_other_code_does_not_resume_a_stage(tmp_path):
  space = common.Workspace(tmp_path, tmp_path)
  assert space.stage("errors", lambda: 1) == space.stage("errors", lambda: 2) == 1
  assert dataclasses.replace(space, code="other").stage("errors", lambda: 3) == 3


@pytest.fixture
def page(tmp_path):
  (tmp_path / "page.md").write_text(PAGE)
  return tmp_path / "page.md"


def test_only_the_marked_table_is_rewritten(page, tmp_path):
  table = common.table(["New"], [[2.0], [r"\1"]])
  common.Workspace(tmp_path, tmp_path).report("stacking", table)
  tables.run([page], tmp_path, only_list=True)
  assert page.read_text() == PAGE
  tables.run([page], tmp_path, only_list=False)
  assert page.read_text() == PAGE.replace("| Old |\n|---|\n| 1 |", table)


@pytest.mark.parametrize("origin", [{"quick": True}, {"code": "other"}])
def test_quick_and_stale_reports_are_refused(page, tmp_path, origin):
  common.Workspace(tmp_path, tmp_path, **origin).report("stacking", "| New |")
  with pytest.raises(SystemExit, match="0 written, 1 refused"):
    tables.run([page], tmp_path, only_list=False)
  assert page.read_text() == PAGE


def test_a_table_without_output_is_listed_with_its_command(page, tmp_path, capsys):
  tables.run([page], tmp_path, only_list=True)
  assert "no output; run python -m experiments.stacking" in capsys.readouterr().out


def test_each_marker_has_a_table_and_an_experiment_that_writes_it():
  marked = [x for page in tables.manual() for x in tables.marked_tables(page)]
  markers = sum(page.read_text().count("\n<!-- report") for page in tables.manual())
  assert len(dict(marked)) == markers > 0
  assert [name for name, table in marked if not table] == []
  assert [name for name, _ in marked if not tables.experiment_of(name)] == []
  assert tables.experiment_of("no-such-report") is None
