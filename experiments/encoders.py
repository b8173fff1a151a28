"""Whisper's encoder against MFCCs, with HMMs that are trained by ML on each.

python -m experiments.encoders --tasks=tasks --work=work
"""

from experiments import common, recipes
from experiments.comparisons import rate, removed
from experiments.recipes import ENCODER, ML, Split, folds

TESTS = {
  "`words`, three folds": folds("words"),
  "`strings` in noise, sets A to C": [Split("strings", noises=x) for x in "ABC"],
  "`an4`, three folds": folds("an4"),
  "`books`": [Split("books")],
}


def run(space: common.Workspace) -> None:
  runner, rows = recipes.Runner(space), []
  for title, parts in TESTS.items():
    before, after = (runner.result(x, parts) for x in (ML, ENCODER))
    rows.append([title, rate(before), rate(after), removed(before, after)])
  header = "Task", "MFCCs, WER %", "Encoder, WER %", "Errors removed"
  space.report("encoders", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
