"""The files under a folder: which are recordings, and where a list's have moved to.

A moved file is the one near the list whose path ends in the most of the same folder
names. If two do equally well, neither is taken. The cost is linear in the nearby files.
"""

import collections
import itertools
import os
import pathlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from absl import logging

from jaxsvm import limits
from jaxsvm.formats import audio, features, files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import some_of

Parts = tuple[str, ...]

_FOLDERS_UP = 3
_LONGEST_TAIL = 8
_ABSOLUTE = re.compile(r"[/\\~]|[A-Za-z]:[/\\]")


def walk(folder: pathlib.Path, quiet: bool = False) -> Iterator[str]:
  """Each file's path from `folder`, with `/` between its parts, but hidden files'.

  Links are followed, and a folder is listed once however it is reached.
  """

  def report(error: OSError) -> None:
    if not quiet:
      logging.warning("%s: left out: %s", error.filename, error.strerror)

  visited = set()
  for parent, subfolders, names in os.walk(folder, onerror=report, followlinks=True):
    visited.add(os.path.realpath(parent))
    subfolders[:] = sorted(
      name
      for name in subfolders
      if name[0] != "." and os.path.realpath(os.path.join(parent, name)) not in visited
    )
    inner = pathlib.Path(parent).relative_to(folder).as_posix()
    prefix = "" if inner == "." else f"{inner}/"
    yield from (prefix + name for name in sorted(names) if name[0] != ".")


def media(names: list[str]) -> list[str]:
  """The audio files or, if there are none, the feature files.

  A phone recording, video or headerless file gives way to a conversion beside it.
  """
  by_ending = collections.defaultdict(set)
  for name in names:
    by_ending[files.ending(name)].add(name)
  plain, others, stored = (
    set().union(*(by_ending[ending] for ending in endings))
    for endings in (
      audio.PLAIN_ENDINGS,
      audio.ENDINGS - audio.PLAIN_ENDINGS,
      features.ENDINGS,
    )
  )
  converted = set(map(stem, plain or stored)) if others else set()
  chosen = plain | {name for name in others if stem(name) not in converted} or stored
  return [name for name in names if name in chosen]


def readable(name: str) -> str:
  """A file name as text in form NFC, even if its bytes are not UTF-8."""
  if name.isascii():
    return name
  return unicodedata.normalize(
    "NFC", os.fsencode(name).decode(errors="backslashreplace")
  )


def stem(name: str) -> str:
  """A path without its ending."""
  return readable(os.path.splitext(name)[0])


def locate_all(
  written: Iterable[str], source: StrPath, folders: Sequence[pathlib.Path]
) -> dict[str, pathlib.Path]:
  """Finds each file that the list `source` names, where it says or else nearby."""
  paths = {name: files.locate(name, *folders) for name in dict.fromkeys(written)}
  lost = [name for name, path in paths.items() if not os.path.exists(path)]
  is_all = len(lost) == len(paths)
  if not is_all:  # A file that is gone from a folder which is there has not moved.
    lost = [name for name in lost if not os.path.isdir(paths[name].parent)]
  if not lost:
    return paths
  taken = {os.path.abspath(path) for path in paths.values()}
  found, ambiguous = _search(lost, folders[0].absolute(), taken, is_all)
  if found:
    name, path = next(iter(found.items()))
    logging.warning(
      "%s: found %d of its files elsewhere, such as %s at %s",
      *(source, len(found), name, path),
    )
  if ambiguous:
    logging.warning(
      "%s: cannot tell which nearby file is meant by %s; correct the paths",
      *(source, some_of(ambiguous)),
    )
  return paths | {name: pathlib.Path(path) for name, path in found.items()}


def _parts(path: str) -> Parts:
  names = re.split(r"[/\\]+", readable(path).casefold())
  return tuple(name for name in names if name not in ("", ".", ".."))


def _under(folder: pathlib.Path, most: int) -> list[str]:
  """Every file there; none if they are too many for any to be known as the only one."""
  if len(folder.parts) < 2:
    return []
  names = list(itertools.islice(walk(folder, quiet=True), most + 1))
  return [os.path.join(folder, name) for name in names] if len(names) <= most else []


def _above(lost: list[str], folder: pathlib.Path) -> Iterator[str]:
  """The files of the folders that the ends of these paths name, from further up."""
  written = {tuple(re.split(r"[/\\]+", name)[:-1][-_LONGEST_TAIL:]) for name in lost}
  tails = {x[i:] for x in written for i in range(len(x)) if x[i] not in ("", ".", "..")}
  for root, tail in itertools.product(folder.parents[:_FOLDERS_UP], tails):
    if os.path.isdir(place := os.path.join(root, *tail)) and os.access(place, os.R_OK):
      yield from (os.path.join(place, name) for name in os.listdir(place))


def _search(
  lost: list[str], folder: pathlib.Path, taken: set[str], is_all: bool
) -> tuple[dict[str, str], list[str]]:
  """Where each name now is, and the names that could be more than one file."""
  folder = pathlib.Path(os.path.abspath(folder))
  most = limits.MAX_SEARCHED_FILES + 4 * len(lost)
  nearest = {*_under(folder, most), *_above(lost, folder)}
  matches = _matches(lost, nearest - taken, 1 if is_all else 2)
  if not matches:
    is_foreign = is_all and all(map(_ABSOLUTE.match, lost))
    matches = _matches(lost, {*_under(folder.parent, most)} - taken, 2 - is_foreign)
  # A name that matches less well than others of its folders has met a namesake.
  kept = collections.defaultdict[Parts, int](int)
  for name, (_, depth) in matches.items():
    kept[_parts(name)[:-depth]] += 1
  found = {}
  for name, (path, depth) in matches.items():
    old = _parts(name)[:-depth]
    if path and all(kept.get(old[:i], 0) < kept[old] for i in range(len(old))):
      found[name] = path
  owners = collections.defaultdict(set)
  for name, path in found.items():
    owners[path].add(_parts(name))
  found = {name: path for name, path in found.items() if len(owners[path]) == 1}
  return found, [name for name in matches if name not in found]


def _matches(
  lost: list[str], paths: set[str], shortest: int
) -> dict[str, tuple[str | None, int]]:
  """For each name, the only path with its longest tail, or None, and that length."""
  wanted = {_parts(name)[-1:] for name in lost}
  by_tail: dict[Parts, str | None] = {}
  for path in sorted(paths):
    if (parts := _parts(path))[-1:] in wanted:
      for depth in range(1, min(len(parts), _LONGEST_TAIL) + 1):
        other = by_tail.setdefault(parts[-depth:], path)
        if (
          other and other != path and os.path.realpath(other) != os.path.realpath(path)
        ):
          by_tail[parts[-depth:]] = None
  matches = {}
  for name in lost:
    parts = _parts(name)
    for depth in range(min(len(parts), _LONGEST_TAIL), shortest - 1, -1):
      if parts[-depth:] in by_tail:
        matches[name] = by_tail[parts[-depth:]], depth
        break
  return matches
