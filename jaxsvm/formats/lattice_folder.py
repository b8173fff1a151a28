"""A folder with an SLF file for each utterance."""

import os
import pathlib
import re

from jaxsvm.errors import InputError
from jaxsvm.formats import files, slf
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.words import as_id
from jaxsvm.lattice.graph import Lattice

_ENDING = re.compile(r"(\.(slf|lat|lattice|htk))?(\.gz)?$", re.IGNORECASE)


def lattice_files(folder: StrPath) -> list[tuple[str, pathlib.Path]]:
  """Returns the utterance id and path of each lattice in a folder, or of one file.

  Lattices are the files named `.slf`, `.lat`, `.lattice` or `.htk`, with or without
  `.gz`; if there are none, every file. The id is the name less those endings.
  """
  path = pathlib.Path(folder)
  if not os.path.exists(path):
    raise InputError(f"{folder}: no such folder")
  if not path.is_dir():
    return [(_utterance_id(path), path)]
  paths = [p for p in sorted(path.iterdir()) if p.name[0] != "." and not p.is_dir()]
  if not paths:
    raise InputError(f"{folder}: the folder holds no lattices")
  named = [p for p in paths if _ENDING.fullmatch(files.ending(p) or p.name)]
  return [(_utterance_id(p), p) for p in named or paths]


def save_lattice(folder: StrPath, utterance: str, lattice: Lattice) -> None:
  """Writes `folder/<utterance>.slf`."""
  path = os.path.join(folder, files.file_name(utterance, ".slf"))
  slf.write_lattice(path, lattice, utterance)


def _utterance_id(path: pathlib.Path) -> str:
  name = _ENDING.sub("", os.fsencode(path.name).decode(errors="replace"), count=1)
  return as_id(files.id_of_file(name))
