"""`--table` makes one table of a paper's binary, and spares the others' work."""

import functools
import importlib

import pytest
from absl import flags

from experiments import augmented_models, common, noise_robust_kernels, tables

BINARIES = (
  "augmented_models",
  "confusion_pairs",
  "kernelized_log_linear",
  "noise_robust_kernels",
  "segmental_mbr",
  "soft_margin_estimation",
)


@pytest.mark.parametrize("binary", BINARIES)
def test_each_table_of_the_manual_can_be_asked_for(binary):
  module = importlib.import_module(f"experiments.{binary}")
  marked = [x for page in tables.manual() for x, _ in tables.marked_tables(page)]
  own = {x for x in marked if tables.experiment_of(x) == module.__name__}
  assert own and own <= {*module.TABLES}
  assert {*map(tables.experiment_of, module.TABLES)} == {module.__name__}


def test_only_the_chosen_part_runs(tmp_path, monkeypatch):
  ran = []
  for name in augmented_models.PARTS:
    monkeypatch.setitem(augmented_models.PARTS, name, lambda _, x=name: ran.append(x))
  augmented_models.run(common.Workspace(tmp_path, tmp_path, table="augmented-words"))
  assert ran == ["augmented-words"]


def test_a_table_of_vts_needs_one_set_and_no_svm(tmp_path, monkeypatch):
  ran = []

  def stage(self, name, compute):
    ran.append(name)
    return ()

  monkeypatch.setattr(common.Workspace, "stage", stage)
  space = common.Workspace(tmp_path, tmp_path, table="noise-digits-table-1")
  noise_robust_kernels.run(space)
  assert ran == [f"digits-htk-gamma1-A-{x}" for x in ("labels", "vts-errors")]
  assert space.made == {space.table}


@pytest.fixture
def main(tmp_path, monkeypatch):
  """`common.main` with flags of its own, for a binary that makes tables a and b."""

  def run(space):
    for name in "ab":
      space.report(name, "| Table |")

  def main(names, *arguments):
    values, argv = flags.FlagValues(), ["binary", f"--work={tmp_path}", *arguments]
    for name in "DEFINE_string", "DEFINE_bool", "DEFINE_enum":
      define = functools.partial(getattr(flags, name), flag_values=values)
      monkeypatch.setattr(flags, name, define)
    monkeypatch.setattr(common.app, "run", lambda start: start(values(argv)))
    common.main(run, names)
    return "".join(sorted(x.stem for x in tmp_path.glob("*.md")))

  return main


def test_the_flag_chooses_a_table(main):
  assert main(["a", "b"], "--table=b") == "b"
  assert main(["a", "b"]) == main([]) == "ab"


def test_a_wrong_name_lists_the_right_ones(main):
  with pytest.raises(flags.IllegalFlagValueError, match=r"<a\|b>"):
    main(["a", "b"], "--table=c")
  with pytest.raises(SystemExit, match="leave out the table c"):
    main(["a", "b", "c"], "--table=c")
