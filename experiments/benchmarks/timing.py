"""Clocks and table rows for the benchmarks."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from experiments import common

_REPEATS = 30
_ENOUGH_SECONDS = 2.0  # Work is not repeated once it has taken this long in all.


class Row(NamedTuple):
  """One comparison, in seconds. `first_call` is ours, with any compilation."""

  work: str
  peer: str
  ours: float
  theirs: float
  first_call: float


def once(work: Callable[[], Any]) -> tuple[float, Any]:
  """The elapsed seconds and the result."""
  start = time.perf_counter()
  result = jax.block_until_ready(work())
  return time.perf_counter() - start, result


def best(work: Callable[[], Any]) -> tuple[float, Any]:
  """The least elapsed seconds of several runs, and the result."""
  seconds, result = once(work)
  times = [seconds]
  while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
    times.append(once(work)[0])
  return min(times), result


def peak_gigabytes() -> float:
  """The most memory that this process has held."""
  return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def output_of(
  module: str, arguments: Sequence[str], environment: Mapping[str, str] | None = None
) -> str:
  """Runs a module as a process, so that its compilations and memory are its own."""
  command = [sys.executable, "-m", module, *arguments]
  return subprocess.run(
    command, env=environment, check=True, stdout=subprocess.PIPE, text=True
  ).stdout


def comparison_table(rows: Iterable[Row]) -> str:
  header = "Work", "Peer", "Ours, s", "Theirs, s", "Ratio", "First call, s"
  cells = [
    [work, peer, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.3g}", f"{first:.2f}"]
    for work, peer, ours, theirs, first in rows
  ]
  return common.table(header, cells)
