import importlib
import sys

import pytest

from jaxsvm.pruned import store

SOURCES = {
  "far/far_constants.py": "OFFSET = {offset}",
  "near/near_callee.py": """
from jaxsvm.pruned import inner

@inner
def step(x):
  return x + {increment}
""",
  "here/here_caller.py": """
import far_constants
from near_callee import step
from jaxsvm.pruned import compiled

@compiled
def run(x):
  return step(x) + far_constants.OFFSET
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
  """Imports three folders' sources anew; returns a result, and the cache's hits."""
  monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
  monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
  monkeypatch.setattr(sys, "dont_write_bytecode", True)

  def result_and_hits(increment=1, offset=0):
    for name, text in SOURCES.items():
      (path := tmp_path / name).parent.mkdir(exist_ok=True)
      path.write_text(text.format(increment=increment, offset=offset))
      monkeypatch.syspath_prepend(path.parent)
      sys.modules.pop(path.stem, None)
    store._digest.cache_clear()
    function = importlib.import_module("here_caller").run
    return function(0), sum(function.stats.cache_hits.values())

  return result_and_hits


def test_cached_code_follows_callees_and_constants_in_other_folders(run, tmp_path):
  assert [run(), run()] == [(1, 0), (1, 1)]
  assert [run(increment=2), run(offset=10)] == [(2, 0), (11, 0)]
  written = {x.parent for x in tmp_path.rglob("*") if x.is_file() and x.suffix != ".py"}
  assert written == {tmp_path / "cache/jaxsvm/numba"}


@pytest.mark.parametrize("kept", [0, 500])
def test_a_damaged_file_is_replaced(run, tmp_path, kept):
  run()
  for path in tmp_path.glob("cache/jaxsvm/numba/*"):
    path.write_bytes(path.read_bytes()[:kept])
  assert [run(), run()] == [(1, 0), (1, 1)]


def test_a_cache_that_cannot_be_written_costs_only_time(run, tmp_path):
  (tmp_path / "cache").write_text("A file is in the folder's way.")
  assert [run(), run()] == [(1, 0), (1, 0)]
