"""What each method gains over the default ML models, by cross-validation.

python -m experiments.methods --tasks=tasks --work=work
"""

from experiments import common, recipes
from experiments.comparisons import rate, removed
from experiments.recipes import ML, folds

METHODS = {"words": ("svm",), "an4": ("sme_fc", "confusion")}


def run(space: common.Workspace) -> None:
  runner, rows = recipes.Runner(space), []
  for task, methods in METHODS.items():
    before = runner.result(ML, folds(task))
    rows.append([f"`{task}`", "`ml`", rate(before), "Baseline"])
    for method in methods:
      after = runner.result(ML.then(f"--method={method}"), folds(task))
      rows.append([f"`{task}`", f"`{method}`", rate(after), removed(before, after)])
  header = "Task", "Method", "WER %", "Errors removed"
  space.report("methods", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
