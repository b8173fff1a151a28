"""Keeps compiled programs on disk between commands, up to a limit.

JAX's own limit takes a lock and reads the whole folder for every program that it adds.
"""

import contextlib
import os
from collections.abc import Iterator

from jaxsvm.formats.files import cache_folder
from jaxsvm.parallel import executables

MOST_BYTES = 2**29


def cache_compilations() -> None:
  """Keeps compiled programs on disk between runs. Call it before importing JAX."""
  os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache_folder("xla"))
  os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def keep_executables() -> None:
  """Lets the batch runner skip tracing, if JAX's cache is on and is local."""
  is_on = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower() in ("1", "true")
  folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
  executables.keep_in(folder if is_on and "://" not in folder else None)


def trim(folder: str, most_bytes: int) -> None:
  """Removes the programs that were used longest ago, until the rest fit."""
  programs = []
  for entry in os.scandir(folder):
    if entry.name.endswith(executables.ENDING):
      status = entry.stat()
      programs.append(
        (max(status.st_atime, status.st_mtime), status.st_size, entry.path)
      )
  total = 0
  for _, size, path in sorted(programs, reverse=True):
    total += size
    if total > most_bytes:
      os.remove(path)


@contextlib.contextmanager
def bounded() -> Iterator[None]:
  """Trims our own folder, and no other, after a command that added to it."""
  folder = cache_folder("xla")
  before = _changed(folder)
  try:
    yield
  finally:
    if _changed(folder) != before:
      with contextlib.suppress(OSError):  # Another command may be trimming it too.
        trim(folder, MOST_BYTES)


def _changed(folder: str) -> int | None:
  try:
    return os.stat(folder).st_mtime_ns
  except OSError:
    return None
