import contextvars
import dataclasses

import numpy as np
import pytest

from jaxsvm.parallel import executables, programs, runner

TRACED = []
EXAMPLES = [np.arange(8, dtype=np.float32), np.ones(8, np.float32)]


@dataclasses.dataclass(frozen=True)
class Setting:
  power: int = dataclasses.field(repr=False)


def powers(setting, factor, example):
  TRACED.append(setting.power)
  return (factor * example**setting.power).sum()


def command(folder, function, *shared, examples=EXAMPLES):
  """A pass as a new process would run it, with only the folder left from the last."""
  programs._program.cache_clear()
  TRACED.clear()
  context = contextvars.copy_context()
  executables._imported_sources()
  context.run(executables.FOLDER.set, str(folder))
  return context.run(runner.Batches(examples).map, function, *shared)


def test_a_second_command_traces_nothing_and_reads_its_own_arrays(tmp_path):
  assert command(tmp_path, powers, Setting(2), np.float32(1)) == [140, 8] and TRACED
  assert command(tmp_path, powers, Setting(2), np.float32(3)) == [420, 24]
  assert not TRACED


def test_other_static_values_shapes_and_code_are_compiled_afresh(tmp_path, monkeypatch):
  one = np.float32(1)
  command(tmp_path, powers, Setting(2), one)
  assert command(tmp_path, powers, Setting(1), one) == [28, 8]
  longer = [np.ones(16, np.float32)] * 2
  assert command(tmp_path, powers, Setting(2), one, examples=longer) == [16, 16]
  monkeypatch.setattr(executables, "_surroundings", lambda: b"an upgrade")
  assert command(tmp_path, powers, Setting(2), one) == [140, 8] and TRACED


def test_closures_are_not_kept(tmp_path):
  for factor in (1, 2):
    assert command(tmp_path, lambda x, k=factor: k * x.sum()) == [
      28 * factor,
      8 * factor,
    ]
  assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kept", [0, 10, -1])
def test_a_damaged_file_is_only_a_miss(tmp_path, kept):
  command(tmp_path, powers, Setting(3), np.float32(1))
  (path,) = tmp_path.iterdir()
  path.write_bytes(path.read_bytes()[:kept])
  assert command(tmp_path, powers, Setting(3), np.float32(1)) == [784, 8] and TRACED


def test_a_folder_that_cannot_be_written_stops_nothing(tmp_path):
  (tmp_path / "file").touch()
  assert command(tmp_path / "file", powers, Setting(2), np.float32(1)) == [140, 8]


def test_nothing_is_kept_once_the_source_has_changed_under_a_run(tmp_path, monkeypatch):
  monkeypatch.setattr(executables, "_sources", lambda: ["edited"])
  assert command(tmp_path, powers, Setting(2), np.float32(1)) == [140, 8]
  assert not list(tmp_path.iterdir())
