"""Rewrites the manual's tables from the reports in an experiment's work folder.

  python -m experiments.tables --work=work [--list]

A table follows a line `<!-- report: NAME -->`, where NAME is what its experiment gives
to `Workspace.report`. Reports of other code, or of quick mode, are refused.
"""

import ast
import functools
import pathlib
import re
from collections.abc import Sequence

from absl import app, flags

from experiments import provenance

_MARKED_TABLE = re.compile(r"^<!-- report: (\S+) -->\n+((?:\|.*\n?)*)", re.MULTILINE)
CURRENT = "current"
NO_OUTPUT = "no output"


def manual(root: pathlib.Path = provenance.ROOT) -> list[pathlib.Path]:
  return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def marked_tables(page: pathlib.Path) -> list[tuple[str, str]]:
  """The name and the text of each marked table."""
  return _MARKED_TABLE.findall(page.read_text())


def experiment_of(name: str) -> str | None:
  """The module that writes a report, found without running it."""
  writers = _report_patterns().items()
  return next((module for x, module in writers if re.fullmatch(x, name)), None)


@functools.cache
def _report_patterns() -> dict[str, str]:
  """The module of each call of `report`, by a pattern for the names that it gives."""
  patterns = {}
  for path in sorted((provenance.ROOT / "experiments").rglob("*.py")):
    module = ".".join(path.relative_to(provenance.ROOT).with_suffix("").parts)
    for node in ast.walk(ast.parse(path.read_bytes())):
      match node:
        case ast.Call(ast.Attribute(attr="report"), [ast.Constant(str(name)), _]):
          patterns[re.escape(name)] = module
        case ast.Call(ast.Attribute(attr="report"), [ast.JoinedStr(parts), _]):
          patterns["".join(map(_pattern, parts))] = module
  return patterns


def _pattern(part: ast.expr) -> str:
  """For the text or a field of an f-string."""
  return re.escape(str(part.value)) if isinstance(part, ast.Constant) else r"[\w-]+"


def status(report: provenance.Report | None) -> str:
  """`CURRENT`, or why the manual cannot take this report."""
  if report is None:
    return NO_OUTPUT
  if report.quick:
    return "made in quick mode"
  return CURRENT if report.code == provenance.code_digest() else "made by other code"


def rewrite(page: pathlib.Path, work: pathlib.Path) -> None:
  """Replaces each marked table for which the folder has a current report."""

  def replacement(marked: re.Match[str]) -> str:
    report = provenance.read_report(work, marked[1])
    if report is None or status(report) != CURRENT:
      return marked[0]
    return f"<!-- report: {marked[1]} -->\n{report.table}\n"

  before = page.read_text()
  if (after := _MARKED_TABLE.sub(replacement, before)) != before:
    page.write_text(after)


def run(pages: Sequence[pathlib.Path], work: pathlib.Path, only_list: bool) -> None:
  """Prints the state of the tables, and rewrites them unless `only_list` is set."""
  states = []
  for page in pages:
    for name, _ in marked_tables(page):
      states.append(state := status(provenance.read_report(work, name)))
      if only_list or state != NO_OUTPUT:
        remedy = "" if state == CURRENT else f"; run python -m {experiment_of(name)}"
        print(f"{page.name}: {name}: {state}{remedy}")
    if not only_list:
      rewrite(page, work)
  if only_list:
    return
  written, missing = states.count(CURRENT), states.count(NO_OUTPUT)
  refused = len(states) - written - missing
  summary = f"Tables: {written} written, {refused} refused, {missing} with no output"
  if refused or not written:
    raise SystemExit(f"{summary} in {work}.")
  print(f"{summary} in {work}.")


if __name__ == "__main__":
  _WORK = flags.DEFINE_string("work", "work", "The experiments' work folder.")
  _LIST = flags.DEFINE_bool("list", False, "Only list the tables and their state.")
  app.run(lambda _: run(manual(), pathlib.Path(_WORK.value), _LIST.value))
