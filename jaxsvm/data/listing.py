"""The files under a folder, and which of them are recordings."""

import collections
import os
import pathlib
import unicodedata
from collections.abc import Iterator

from absl import logging

from jaxsvm.formats import audio, features, files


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
