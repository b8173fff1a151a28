"""Tables 1 and 2 of Zhang and Gales, "Kernelized Log Linear Models for Continuous
Speech Recognition", with more systems, and one result on AN4.

  python -m experiments.kernelized_log_linear --tasks=tasks --work=work [--quick]
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from experiments import common, noisy, soft_margin_estimation, stacking
from jaxsvm.data import mixing
from jaxsvm.data.speech import Speech
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.structured import rescorer as log_linear
from jaxsvm.systems.methods.structured import training as log_linear_training
from jaxsvm.systems.methods.structured.features import segment_space
from jaxsvm.systems.methods.structured.training import (
  StructuredOptions,
  job_examples,
)
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding

_as_printed = functools.partial(StructuredOptions, scores=(), resegment=False)
SYSTEMS = {
  "multiclass": ("Multi-class SVM", StructuredOptions("multiclass")),
  "cml": ("Conditional ML", _as_printed("cml")),
  "linear": ("Large margin, linear", _as_printed()),
  "polynomial": ("Large margin, degree 2", _as_printed(kernel="polynomial")),
  "rbf": ("Large margin, RBF", _as_printed(kernel="rbf")),
  "structured": ("Large margin, derivatives", StructuredOptions()),
}
TABLES = (
  *(f"log-linear-{x}-table-{n}" for x in noisy.TASKS for n in (1, 2)),
  "log-linear-an4",
)
_QUICK_SYSTEMS = ("multiclass", "structured")
Errors = dict[str, np.ndarray]  # For each system, the errors in each recording.


def train_systems(task: noisy.NoisyTask) -> dict[str, Model]:
  """Each system as `jaxsvm train` gives it, from lattices and features found once."""
  workspace, default = task.workspace, StructuredOptions()

  job = functools.cache(task.job)
  space = functools.cache(lambda: segment_space(*job().final, default.derivatives))
  data = functools.cache(lambda: job_examples(job(), space(), default.training_beam))

  def train(options: StructuredOptions) -> Model:
    options = dataclasses.replace(options, c=0.3) if workspace.quick else options
    return log_linear_training.train_on(job(), space(), data, options)

  return {
    name: workspace.stage(
      f"{task.name}-log-linear-{name}", functools.partial(train, SYSTEMS[name][1])
    )
    for name in (_QUICK_SYSTEMS if workspace.quick else SYSTEMS)
  }


def decode_systems(models: dict[str, Model], speech: Speech) -> Errors:
  """The errors of the HMMs and of each rescorer, which share lattices and features."""
  model = models["structured"]
  first = decoding.first_pass(model, speech, lattices=True)
  errors = {x: tuning.decoded_errors(model, speech, first) for x in ("vts", *models)}
  space = common.log_linear_of(model).space
  for rows, examples in log_linear.described(model, space, speech, first):
    for name, system in models.items():
      decoded = common.log_linear_of(system).decode(examples)
      errors[name][rows] = tuning.decoded_errors(
        model, [speech[i] for i in rows], decoded
      )
  return errors


def score_set(task: noisy.NoisyTask, models: dict[str, Model], part: str) -> Errors:
  return task.stage(
    part, "log-linear-errors", lambda: decode_systems(models, task.speech(part))
  )


def report_task(task: noisy.NoisyTask) -> None:
  models, sets = train_systems(task), []
  has_table_1 = task.workspace.wants("*-table-1")
  for part in noisy.SETS if has_table_1 else noisy.SETS[:1]:
    errors = score_set(task, models, part) | {"svm": task.svm_errors(part)}
    sets.append((task.labels(part), errors))
  titles = {"vts": "VTS", "svm": "Pairwise SVMs"} | {x: SYSTEMS[x][0] for x in models}
  if has_table_1:
    table_1(task, titles, sets)
  table_2(task, titles, *sets[0])


def table_1(
  task: noisy.NoisyTask, titles: dict[str, str], sets: Sequence[tuple[Speech, Errors]]
) -> None:
  whole = [x for speech, _ in sets for x in speech]
  pooled = {name: np.concatenate([x[name] for _, x in sets]) for name in titles}
  rows = [
    [
      title,
      *(common.wer(speech, errors[name]) for speech, errors in sets),
      common.wer(whole, pooled[name]),
      common.gain(whole, pooled["vts"], pooled[name]) if name != "vts" else "",
    ]
    for name, title in titles.items()
  ]
  header = ["System", *noisy.SETS, "All", "Errors removed"]
  task.workspace.report(f"log-linear-{task.task}-table-1", common.table(header, rows))


def table_2(
  task: noisy.NoisyTask, titles: dict[str, str], speech: Speech, errors: Errors
) -> None:
  levels = {
    f"{snr} dB": found
    for snr in mixing.SNRS
    if (found := [i for i, x in enumerate(speech) if x.id.endswith(f"_{snr}dB")])
  }
  rows = [
    [
      title,
      *(common.wer([speech[i] for i in x], errors[name][x]) for x in levels.values()),
    ]
    for name, title in titles.items()
  ]
  table = common.table(["System", *levels], rows)
  task.workspace.report(f"log-linear-{task.task}-table-2", table)


def report_an4(workspace: common.Workspace) -> None:
  """The default structured model on clean triphones with a language model."""
  task = soft_margin_estimation.an4(workspace)
  test = task.test
  before, after = (
    stacking.stack_errors(task, "ml", task.start, method)[1]
    for method in (stacking.NONE, "structured")
  )
  rows = [
    ["ML triphones", common.wer(test, before), ""],
    [
      SYSTEMS["structured"][0],
      common.wer(test, after),
      common.gain(test, before, after),
    ],
  ]
  table = common.table(["System", "WER", "Errors removed"], rows)
  workspace.report("log-linear-an4", table)


def run(workspace: common.Workspace) -> None:
  for name in ["digits"] if workspace.quick else noisy.TASKS:
    if workspace.wants(f"log-linear-{name}-*"):
      report_task(noisy.NoisyTask(workspace, name))
  if workspace.wants("log-linear-an4") and not workspace.quick:
    report_an4(workspace)


if __name__ == "__main__":
  common.main(run, TABLES)
