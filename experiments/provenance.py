"""Ties the output of an experiment to the code that made it."""

import ast
import functools
import hashlib
import json
import pathlib
import subprocess
import tempfile
from typing import NamedTuple

from jaxsvm.errors import InputError
from jaxsvm.formats import files

ROOT = pathlib.Path(__file__).parent.parent
_PACKAGES = ("jaxsvm", "experiments")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


class Report(NamedTuple):
  """A Markdown table, the `code_digest` of its run, and whether the run was quick."""

  table: str
  code: str
  quick: bool


@functools.cache
def code_digest(root: pathlib.Path = ROOT) -> str:
  """A digest of the library and the experiments, and so of every default.

  Comments, docstrings and layout do not count.
  """
  digest = hashlib.sha256()
  for path in sorted(x for name in _PACKAGES for x in (root / name).rglob("*.py")):
    digest.update(path.relative_to(root).as_posix().encode())
    digest.update(_without_docstrings(path.read_bytes()).encode())
  return digest.hexdigest()[:16]


def _without_docstrings(source: bytes) -> str:
  tree = ast.parse(source)
  for node in ast.walk(tree):
    if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
      del node.body[0]
  return ast.dump(tree)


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
