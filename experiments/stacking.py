"""Stacks the methods on `an4`: ML or discriminative HMMs, then each rescorer on top.

  python -m experiments.stacking --tasks=tasks --work=work

The discriminative HMMs are those that make the fewest dev errors in
`experiments.soft_margin_estimation`. The dev set picks the best stack too.
"""

import numpy as np

from experiments import common, soft_margin_estimation
from experiments.soft_margin_estimation import Task
from jaxsvm.systems.methods.options import ConfusionOptions
from jaxsvm.systems.model import Model

# The name of each method's stage.
RESCORERS = {"confusion": "an4-confusion", "structured": "an4-log-linear"}
NONE = "none"
_QUICK_OPTIONS = {"confusion": ConfusionOptions(pairs=4)}


def stack_errors(task: Task, name: str, hmms: Model, method: str) -> list[np.ndarray]:
  """The dev and test errors of a rescorer, trained with its defaults on some HMMs."""
  space, suffix = task.space, "" if name == "ml" else f"-on-{name}"

  def trained() -> Model:
    options = _QUICK_OPTIONS.get(method) if space.quick else None
    return space.train(
      task.name, task.train, method, options=options, dev=task.dev, init=hmms
    )

  def errors() -> tuple[np.ndarray, ...]:
    model = hmms if method == NONE else space.stage(RESCORERS[method] + suffix, trained)
    return tuple(common.errors(model, x) for x in (task.dev, task.test))

  return list(space.stage(f"stacking-{name}-{method}-errors", errors))


def run(space: common.Workspace) -> None:
  task = soft_margin_estimation.an4(space)
  bases = {"ml": task.start, "discriminative": task.best()}
  found = {
    (name, method): stack_errors(task, name, hmms, method)
    for method in (NONE, *RESCORERS)
    for name, hmms in bases.items()
  }
  best = min(found, key=lambda x: found[x][0].sum())
  rows = [
    [
      bases[name].method,
      method,
      common.wer(task.dev, dev),
      common.wer(task.test, test),
      common.gain(task.test, found["ml", NONE][1], test),
      "yes" * ((name, method) == best),
    ]
    for (name, method), (dev, test) in found.items()
  ]
  header = "HMMs", "Rescorer", "Dev WER", "Test WER", "Gain over ML", "Chosen on dev"
  space.report("stacking", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
