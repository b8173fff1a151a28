"""Bounded reads, writes that are whole or absent, and paths as people spell them."""

import contextlib
import gzip
import io
import os
import pathlib
import re
import secrets
import shutil
import sys
import unicodedata
import urllib.parse
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming

StrPath = str | os.PathLike[str]

_GZIP_MAGIC = b"\x1f\x8b\x08"
_CHUNK_BYTES = 2**20
_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d{1,9})")
# Separators and a drive's colon; on Windows also what it forbids, and devices' names.
_UNSAFE = re.compile(r"[/\\]|(?<=^.):")
_UNSAFE_ON_WINDOWS = re.compile(
  r'[/\\:<>"|?*\x00-\x1f]|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).', re.IGNORECASE
)
_STANDARD = {"/dev/stdout": "/dev/fd/1", "/dev/stderr": "/dev/fd/2"}


@contextlib.contextmanager
def open_input(path: StrPath) -> Iterator[IO[bytes]]:
  """Opens a file to read. A failure in the context is an `InputError` that names it."""
  if "\0" in os.fspath(path):
    raise InputError(f"{os.fspath(path)!r}: not a file name")
  try:
    with naming(path), open(path, "rb") as stream:
      yield stream
  except OSError as error:
    raise InputError(f"{path}: cannot read: {error.strerror or error}") from error


def read_start(path: StrPath, size: int) -> bytes:
  """Returns a file's first bytes. A pipe gives none, since a look would use them up."""
  if not os.path.isfile(path):
    return b""
  with open_input(path) as stream:
    return stream.read(size)


def read_bounded(stream: IO[bytes] | gzip.GzipFile, limit: int | None = None) -> bytes:
  """Reads a stream to its end, or refuses past `limit` or else `MAX_FILE_BYTES`."""
  content = io.BytesIO()
  while chunk := stream.read(_CHUNK_BYTES):
    content.write(chunk)
    check_limit(content.tell(), limit or limits.MAX_FILE_BYTES, "bytes")
  return content.getvalue()


def read_bytes(path: StrPath, limit: int | None = None) -> bytes:
  """Returns a file's content, unpacked if it is gzip, whatever its name.

  Args:
    path: The file; a pipe works too.
    limit: The most bytes to accept, packed or unpacked; `MAX_FILE_BYTES` by default.
  """
  with open_input(path) as stream:
    size = os.fstat(stream.fileno()).st_size
    check_limit(size, limit or limits.MAX_FILE_BYTES, "bytes")
    content = read_bounded(stream, limit)
    if not content.startswith(_GZIP_MAGIC):
      return content
    try:
      return read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), limit)
    except (OSError, EOFError, zlib.error) as error:
      raise InputError(f"damaged gzip file: {error}") from error


@contextlib.contextmanager
def atomic_write(path: StrPath, mode: str = "wb") -> Iterator[IO[Any]]:
  """Yields a stream whose content replaces `path` only once it is all on disk.

  Missing folders are made. A symbolic link is followed and kept, as are the old file's
  permissions. Devices and pipes, such as /dev/stdout, are written directly.

  Args:
    path: The file to write.
    mode: "wb", or "w" for UTF-8 text with Unix line ends.
  """
  text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": "\n"}
  target = os.path.realpath(path)
  folder = os.path.dirname(target)
  temporary = os.path.join(folder, f".jaxsvm-{secrets.token_hex(6)}.tmp")
  in_caller = False
  try:
    if (direct := _stream_behind(path)) is not None:
      with open(direct, mode, **text) as stream:
        yield stream
      return
    if not os.path.exists(folder):
      os.makedirs(folder, exist_ok=True)
    with open(temporary, mode.replace("w", "x"), **text) as stream:
      if os.path.exists(target):
        shutil.copymode(target, temporary)
      in_caller = True
      yield stream
      in_caller = False
      stream.flush()
      os.fsync(stream.fileno())
    os.replace(temporary, target)
  except UnicodeEncodeError as error:
    raise InputError(f"{path}: cannot write {error.object!a}: not Unicode") from error
  except OSError as error:
    if isinstance(error, BrokenPipeError) or (in_caller and error.filename):
      raise
    raise InputError(f"{path}: cannot write: {error.strerror or error}") from error
  finally:
    with contextlib.suppress(OSError):
      os.unlink(temporary)


def write_lines(path: StrPath, lines: Iterable[str]) -> None:
  """Writes lines of UTF-8 text atomically, through gzip if the name ends in `.gz`."""
  content = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
  packed = os.fspath(path).lower().endswith(".gz")
  with atomic_write(path) as stream:
    stream.write(gzip.compress(content, mtime=0) if packed else content)


def _stream_behind(path: StrPath) -> StrPath | int | None:
  """What to open for a device or a pipe; None for an ordinary file.

  A descriptor is copied: opened by name, it would not share its place in a file that
  the shell redirected it to, and other output would overwrite this.
  """
  name = os.path.abspath(path)
  if match := _DESCRIPTOR.fullmatch(_STANDARD.get(name, name)):
    sys.stdout.flush()
    return os.dup(int(match[1]))
  return path if os.path.exists(path) and not os.path.isfile(path) else None


def cache_folder(name: str) -> str:
  """Our folder of that name in $XDG_CACHE_HOME or ~/.cache."""
  home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
  return os.path.join(home, "jaxsvm", name)


def ending(path: StrPath) -> str:
  """The file's ending in lower case, looking past `.gz`."""
  return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


def is_folder(path: StrPath) -> bool:
  """Whether an output's path names a folder, which need not exist yet."""
  return os.path.isdir(path) or os.fspath(path).endswith("/")


def file_name(utterance_id: str, suffix: str) -> str:
  """A name for an utterance's own file that cannot point outside its folder."""
  if not (utterance_id + suffix).strip("."):
    return (utterance_id + suffix).replace(".", "%2E")
  unsafe = _UNSAFE_ON_WINDOWS if sys.platform == "win32" else _UNSAFE
  return unsafe.sub(lambda x: f"%{ord(x[0]):02X}", utterance_id) + suffix


def id_of_file(stem: str) -> str:
  """The id that `file_name` made this stem from."""
  if file_name(plain := urllib.parse.unquote(stem), "") == stem:
    return plain
  return stem.replace("%2F", "/").replace("%5C", "\\")


def locate(written: str, *folders: StrPath) -> pathlib.Path:
  """Finds a file that a list names, relative to the first of `folders` that has it.

  Backslashes, `~` and accents in the other Unicode form are understood. A file that is
  nowhere gets its path in the first folder, so that reading it fails by that name.
  """
  spellings = dict.fromkeys([written, os.path.expanduser(written.replace("\\", "/"))])
  candidates = [pathlib.Path(f, spelling) for f in folders for spelling in spellings]
  for candidate in candidates:
    if os.path.exists(candidate):
      return candidate
    if not written.isascii() and os.path.exists(respelt := _as_on_disk(candidate)):
      return respelt
  return candidates[0]


def _as_on_disk(path: pathlib.Path) -> pathlib.Path:
  resolved = pathlib.Path()
  for part in path.parts:
    decomposed = resolved / unicodedata.normalize("NFD", part)
    resolved = resolved / part if os.path.exists(resolved / part) else decomposed
  return resolved
