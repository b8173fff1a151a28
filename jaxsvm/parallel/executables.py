"""Keeps compiled programs on disk between commands, under keys that need no tracing.

JAX finds a program in its own cache only after tracing and lowering it, with which a
warm decode of one file takes 1.7 times as long. Here the key is the source code, the
function, its static arguments and its shapes. That holds for this package's own
functions, so only the command line turns it on. Like JAX's cache, the folder holds code
and must be trusted.
"""

import collections
import contextlib
import contextvars
import functools
import hashlib
import importlib
import os
import pathlib
import pickle
import platform
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

FOLDER: contextvars.ContextVar[str | None] = contextvars.ContextVar(
  "executables", default=None
)
MOST_BYTES = 2**29
_ENDING = "-cache"  # That of JAX's own files.


def turn_on(default_folder: str) -> None:
  """Turns on JAX's cache, and this store if that is local. JAX must load later."""
  folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", default_folder)
  os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
  is_on = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower() in ("1", "true")
  if is_on and "://" not in folder:
    FOLDER.set(folder)
    _imported_sources()


@contextlib.contextmanager
def bounded(folder: str) -> Iterator[None]:
  """Trims a folder of programs on leaving, if it has changed.

  JAX's own limit takes a lock and reads the whole folder for every program it adds.
  """
  before = _changed(folder)
  try:
    yield
  finally:
    if _changed(folder) != before:
      with contextlib.suppress(OSError):  # Another command may be trimming it too.
        _trim(folder)


def _changed(folder: str) -> int | None:
  try:
    return os.stat(folder).st_mtime_ns
  except OSError:
    return None


def _trim(folder: str) -> None:
  """Removes the programs that were used longest ago, until the rest fit."""
  found = [(x.stat(), x.path) for x in os.scandir(folder) if x.name.endswith(_ENDING)]
  programs = [(max(x.st_atime, x.st_mtime), x.st_size, path) for x, path in found]
  total = 0
  for _, size, path in sorted(programs, reverse=True):
    total += size
    if total > MOST_BYTES:
      os.remove(path)


class Kept:
  """A compiled function that loads its executables from `folder`, or stores them."""

  def __init__(self, folder: str, identity: bytes, make: Callable[[str], Any]) -> None:
    """`make(suffix)` jits the function under a longer name.

    `identity` differs for any other function.
    """
    self._folder, self._identity, self._make = folder, identity, make
    self._loaded: dict[Hashable, Callable[..., Any]] = {}
    self._locks: dict[Hashable, Any] = collections.defaultdict(threading.Lock)

  def __call__(self, *arguments: Any) -> Any:
    import jax  # The command line imports this module before it needs JAX.

    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)
    settings = jax.enable_x64.value, jax.default_matmul_precision.value
    signature = structure, shapes, settings
    with self._locks[signature]:
      if signature not in self._loaded:
        parts = _surroundings(), self._identity, repr(signature).encode()
        key = hashlib.sha256(b"".join(parts)).hexdigest()
        path = pathlib.Path(self._folder, key + _ENDING)
        # A missing or damaged file may raise anything, and is only a miss.
        with contextlib.suppress(Exception):
          loaded = _load(path)
          result = jax.block_until_ready(loaded(*arguments))
          self._loaded[signature] = loaded
          return result
        # What JAX's cache gives cannot be stored again, and a new name is not in it.
        self._loaded[signature] = _compile(self._make(key[:16]).lower(*arguments), path)
    return self._loaded[signature](*arguments)


def identity_of(function: Callable[..., Any], *static: Any) -> bytes | None:
  """Returns bytes that name a function and its static arguments in any run, or None."""
  names = function.__module__, function.__qualname__, function.__code__.co_name
  if "<" in function.__qualname__:  # A closure has values that its name does not show.
    return None
  try:
    return pickle.dumps((names, static))
  except (pickle.PicklingError, AttributeError, TypeError):
    return None


def _load(path: pathlib.Path) -> Callable[..., Any]:
  from jax.experimental import serialize_executable

  content = path.read_bytes()
  digest, payload = content[:32], content[32:]
  if hashlib.sha256(payload).digest() != digest:
    raise ValueError(f"{path} is damaged")
  return serialize_executable.deserialize_and_load(*pickle.loads(payload))


def _compile(lowered: Any, path: pathlib.Path) -> Callable[..., Any]:
  from jax.experimental import serialize_executable

  compiled = lowered.compile()
  # JAX loads LAPACK while it lowers a call to it, and a stored call would find nothing.
  if "lapack_" not in lowered.as_text() and _sources() == _imported_sources():
    with contextlib.suppress(Exception):  # The command does not need the file.
      payload = pickle.dumps(serialize_executable.serialize(compiled))
      path.parent.mkdir(parents=True, exist_ok=True)
      path.write_bytes(hashlib.sha256(payload).digest() + payload)
  return compiled


def _sources() -> list[tuple]:
  """Returns each source file's size and times, one of which any edit changes."""
  package = pathlib.Path(__file__).parent.parent
  found = ((str(path), path.stat()) for path in sorted(package.rglob("*.py")))
  return [(path, x.st_size, x.st_mtime_ns, x.st_ctime_ns) for path, x in found]


_imported_sources = functools.cache(_sources)


@functools.cache
def _surroundings() -> bytes:
  """All else that decides an executable: the code, the compiler and the processor."""
  libraries = map(importlib.import_module, ("jax", "jaxlib", "numpy"))
  versions = platform.python_version(), *(x.__version__ for x in libraries)
  switches = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_")))
  return repr((_imported_sources(), switches, versions, _processor())).encode()


def _processor() -> str:
  """Returns the processor's instruction sets, or failing that the host's name."""
  with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="ascii") as lines:
    for line in lines:
      if line.startswith(("flags", "Features")):
        return line
  return platform.node()
