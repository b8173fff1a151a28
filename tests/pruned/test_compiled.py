import subprocess
import sys

CALLEE = """
from jaxsvm.pruned import inner

@inner
def step(x):
  return x + {}
"""
CALLER = """
from callee import step
from jaxsvm.pruned import compiled

@compiled
def run(x):
  return step(x)

print(run(0), sum(run.stats.cache_hits.values()))
"""


def test_cached_code_is_used_until_a_callee_in_another_file_changes(tmp_path):
  def result_and_cache_hits(increment):
    (tmp_path / "callee.py").write_text(CALLEE.format(increment))
    command = [sys.executable, "-B", tmp_path / "caller.py"]
    return subprocess.check_output(command, text=True).split()

  (tmp_path / "caller.py").write_text(CALLER)
  assert result_and_cache_hits(1) == ["1", "0"]
  assert result_and_cache_hits(1) == ["1", "1"]
  assert result_and_cache_hits(2) == ["2", "0"]
