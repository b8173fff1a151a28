"""A table of systems against a baseline, with the gains that a paper printed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from experiments import common, recipes
from experiments.recipes import Result, Split, System


class Row(NamedTuple):
  """A system, and the percentage of errors that its like removes in the paper."""

  title: str
  system: System
  printed: float | None = None


class Comparison(NamedTuple):
  """The rows of a table, the splits that each column pools, and the baseline."""

  rows: Sequence[Row]
  columns: Mapping[str, Sequence[Split]]
  baseline: System
  runner: type[recipes.Runner] = recipes.Runner

  def result(self, space: common.Workspace, system: System) -> Result:
    """The errors in all the columns together."""
    parts = [x for column in self.columns.values() for x in column]
    return self.runner(space).result(system, parts)

  def gain(self, space: common.Workspace, system: System) -> str:
    before, after = (self.result(space, x) for x in (self.baseline, system))
    return removed(before, after)

  def table(self, space: common.Workspace) -> str:
    """Rows above the baseline get no gain."""
    runner, lines, is_below = self.runner(space), [], False
    for title, system, printed in self.rows:
      rates = [rate(runner.result(system, x)) for x in self.columns.values()]
      gain = self.gain(space, system) if is_below else ""
      if system == self.baseline:
        gain, is_below = "Baseline", True
      lines.append([title, *rates, gain, "" if printed is None else f"{printed:g}%"])
    header = ["System", *self.columns, "Errors removed", "In the paper"]
    width = len(header) - all(x.printed is None for x in self.rows)
    return common.table(header[:width], [x[:width] for x in lines])


def rate(result: Result) -> float:
  utterances: Any = result.utterances  # They have the words that recordings do.
  return common.wer(utterances, result.errors)


def removed(before: Result, after: Result) -> str:
  utterances: Any = before.utterances
  return common.gain(utterances, before.errors, after.errors)
