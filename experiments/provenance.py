"""Ties the output of an experiment to the code that made it."""

import ast
import functools
import hashlib
import json
import pathlib
import re
import subprocess
import tempfile
from typing import NamedTuple

from jaxsvm.errors import InputError
from jaxsvm.formats import files

ROOT = pathlib.Path(__file__).parent.parent
_LIBRARY_FILES = (".py", ".model", ".npz")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


class Report(NamedTuple):
  """A Markdown table, the `code_digest` of its run, and whether the run was quick."""

  table: str
  code: str
  quick: bool


@functools.cache
def code_digest(module: str, root: pathlib.Path = ROOT) -> str:
  """A digest of the library, an experiment, and the other experiments that it uses.

  Comments, docstrings and layout do not count.
  """
  library = [x for x in (root / "jaxsvm").rglob("*") if x.suffix in _LIBRARY_FILES]
  digest = hashlib.sha256()
  for path in sorted([*library, *_used_by(module, root, set())]):
    digest.update(path.relative_to(root).as_posix().encode())
    digest.update(_code(path).encode() if path.suffix == ".py" else path.read_bytes())
  return digest.hexdigest()[:8]


def _used_by(
  module: str, root: pathlib.Path, found: set[pathlib.Path]
) -> set[pathlib.Path]:
  """Adds to `found` a module's file, and those of the experiments that it names."""
  path = root / f"{module.replace('.', '/')}.py"
  if path.exists() and path not in found:
    found.add(path)
    pattern = r"(experiments[\w.]*)(?: import (.*))?"
    for name, members in re.findall(pattern, _code(path)):
      for each in name, *(f"{name}.{x}" for x in re.findall(r"\w+", members)):
        _used_by(each, root, found)
  return found


@functools.cache
def _code(path: pathlib.Path) -> str:
  """The source without its docstrings, and without the quotes that differ by Python."""
  tree = ast.parse(path.read_bytes())
  for node in ast.walk(tree):
    if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
      del node.body[0]
  return re.sub(r"""['"\\]""", "", ast.unparse(tree))


def check_out(revision: str, folder: pathlib.Path) -> pathlib.Path:
  """Returns a copy of the library at a git revision, made once inside a folder."""
  commit = _git("rev-parse", "--short=12", f"{revision}^{{commit}}").decode().strip()
  if not (checkout := folder / commit).exists():
    unpacked, archive = tempfile.mkdtemp(dir=folder), _git("archive", commit, "jaxsvm")
    subprocess.run(["tar", "-x", "-C", unpacked], input=archive, check=True)
    pathlib.Path(unpacked).rename(checkout)
  return checkout


def _git(*arguments: str) -> bytes:
  result = subprocess.run(["git", "-C", str(ROOT), *arguments], capture_output=True)
  if result.returncode:
    cause = result.stderr.decode().partition("\n")[0]
    raise InputError(f"git {' '.join(arguments)}: {cause}")
  return result.stdout


def write_report(work: pathlib.Path, name: str, report: Report) -> None:
  """Writes NAME.md for people, and reports/NAME.json for `read_report`."""
  with files.atomic_write(work / f"{name}.md", "w") as stream:
    stream.write(report.table + "\n")
  with files.atomic_write(work / "reports" / f"{name}.json", "w") as stream:
    json.dump(report._asdict(), stream)


def read_report(work: pathlib.Path, name: str) -> Report | None:
  """The report of that name, or None if the folder has none."""
  path = work / "reports" / f"{name}.json"
  return Report(**json.loads(path.read_text())) if path.exists() else None
