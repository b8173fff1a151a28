"""Rewrites the manual's tables from the reports in an experiment's work folder.

  python -m experiments.tables --work=work [--list]

A table follows a line `<!-- report: NAME CODE -->`. NAME is what its experiment gives
to `Workspace.report`, and CODE is the digest of the code that made it, so `--list`
needs no work folder. Reports of other code, or of quick mode, are refused.
"""

import ast
import functools
import pathlib
import re
from collections.abc import Sequence

from absl import app, flags

from experiments import provenance

_MARKED_TABLE = re.compile(
  r"^<!-- report: (\S+) ?(\w*) -->\n((?:\|.*\n?)*)", re.MULTILINE
)


def manual(root: pathlib.Path = provenance.ROOT) -> list[pathlib.Path]:
  return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def marked_tables(page: pathlib.Path) -> list[tuple[str, str, str]]:
  """The name, the code's digest and the text of each marked table."""
  return _MARKED_TABLE.findall(page.read_text())


@functools.cache
def experiments() -> dict[str, str]:
  """The module that writes each report, found without running any."""
  modules = {}
  for path in sorted((provenance.ROOT / "experiments").rglob("*.py")):
    module = ".".join(path.relative_to(provenance.ROOT).with_suffix("").parts)
    for node in ast.walk(ast.parse(path.read_bytes())):
      match node:
        case ast.Call(ast.Attribute(attr="report"), [ast.Constant(str(name)), _]):
          modules[name] = module
  return modules


def is_current(name: str, code: str) -> bool:
  return code == provenance.code_digest(experiments()[name])


def rewrite(page: pathlib.Path, work: pathlib.Path) -> None:
  """Replaces each marked table for which the folder has a current report."""

  def replacement(marked: re.Match[str]) -> str:
    name = marked[1]
    if not (report := provenance.read_report(work, name)):
      return marked[0]
    if report.quick or not is_current(name, report.code):
      print(f"{name}: refused, since it is from other code or from quick mode")
      return marked[0]
    return f"<!-- report: {name} {report.code} -->\n{report.table}\n"

  before = page.read_text()
  if (after := _MARKED_TABLE.sub(replacement, before)) != before:
    page.write_text(after)


def run(pages: Sequence[pathlib.Path], work: pathlib.Path, only_list: bool) -> None:
  """Rewrites the tables unless `only_list` is set, and fails if any is then stale."""
  states = []
  for page in pages:
    if not only_list:
      rewrite(page, work)
    for name, code, _ in marked_tables(page):
      states.append(current := is_current(name, code))
      state = "current" if current else f"stale; run python -m {experiments()[name]}"
      print(f"{page.name}: {name}: {state}")
  if not all(states):
    raise SystemExit(f"{states.count(False)} of {len(states)} tables are stale.")
  print(f"All {len(states)} tables are current.")


if __name__ == "__main__":
  _WORK = flags.DEFINE_string("work", "work", "The experiments' work folder.")
  _LIST = flags.DEFINE_bool("list", False, "Only list the tables and their state.")
  app.run(lambda _: run(manual(), pathlib.Path(_WORK.value), _LIST.value))
