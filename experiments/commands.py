"""Runs whole commands, and measures what they cost."""

import os
import subprocess
import sys
from typing import Any, NamedTuple


class Cost(NamedTuple):
  seconds: float  # Of the processor.
  gigabytes: float


def timed(*command: object, **options: Any) -> Cost:
  """Runs a program. The cost includes that of the children that it waits for."""
  process = subprocess.Popen(list(map(str, command)), **options)
  _, status, usage = os.wait4(process.pid, 0)
  process.returncode = os.waitstatus_to_exitcode(status)
  if process.returncode:
    raise subprocess.CalledProcessError(process.returncode, process.args)
  return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def jaxsvm(*arguments: object) -> Cost:
  return timed(sys.executable, "-m", "jaxsvm", *arguments)
