"""Tables 1 to 4 and Figures 1 to 3 of Gales and Flego, on `strings` and `digits`.

  python -m experiments.noise_robust_kernels --tasks=tasks --work=work [--quick]

The paper is "Discriminative Classifiers with Generative Kernels for Noise Robust Speech
Recognition". Every setting is chosen on dev speech.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from absl import flags
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments import common, noisy
from experiments.noisy import NoisyTask
from jaxsvm import noise
from jaxsvm.data import mixing
from jaxsvm.data.speech import Speech
from jaxsvm.report import plots

_GAMMAS = (0.5, 0.75, 1.0, 1.5, 2.0)
_QUICK_GAMMAS = (1.0, 2.0)
# The percentage of errors that the paper's SVMs remove, by its table and then by set.
_PAPER_GAINS = {3: (23, 19, 14), 4: (17, 15, 10)}
TABLES = (
  *(f"noise-{x}-table-{number}" for x in noisy.TASKS for number in (1, 2, 3, 4)),
  "noise-htk",
  "noise-gamma",
  "noise-etsi",
)


def _wer(
  speech: Speech, errors: np.ndarray, conditions: Sequence[mixing.Condition]
) -> float | str:
  """Over the recordings in those conditions; a dash if a subset has none."""
  names = {x.name for x in conditions}
  rows = [i for i, x in enumerate(speech) if x.id.rpartition("@")[2] in names]
  return common.wer([speech[i] for i in rows], errors[rows]) if rows else "-"


def _by_snr(
  speech: Speech, errors: np.ndarray, conditions: Sequence[mixing.Condition]
) -> list:
  """A column of the paper's tables: each SNR, then the average."""
  groups = [[x for x in conditions if x.snr == snr] for snr in mixing.SNRS]
  return [_wer(speech, errors, x) for x in (*groups, conditions)]


def _snr_table(columns: Mapping[str, list]) -> str:
  rows = zip((*mixing.SNRS, "Average"), *columns.values())
  return common.table(["SNR (dB)", *columns], rows)


def _noise_table(speech: Speech, errors: np.ndarray) -> str:
  """Tables 1 and 2."""
  conditions = mixing.TEST_SETS["A"]
  groups = {x.noise: [y for y in conditions if y.noise == x.noise] for x in conditions}
  groups["Average"] = list(conditions)
  return _snr_table({name: _by_snr(speech, errors, x) for name, x in groups.items()})


def _compare(task: NoisyTask, number: int, systems: Mapping[str, Mapping]) -> list:
  """Reports Table 3 or 4, and returns a row for each set with the systems' gains."""
  columns, rows = {}, []
  for part, printed in zip(noisy.SETS, _PAPER_GAINS[number]):
    speech, errors = task.labels(part), [x[part] for x in systems.values()]
    for system, counts in zip(systems, errors):
      columns[f"{part}: {system}"] = _by_snr(speech, counts, mixing.TEST_SETS[part])
    rates = [common.wer(speech, x) for x in errors]
    gain = common.gain(speech, *errors[-2:])
    rows.append([f"`{task.task}`", part, *rates, gain, f"{printed}%"])
  task.workspace.report(f"noise-{task.task}-table-{number}", _snr_table(columns))
  return rows


def _gain_table(systems: Iterable[str], rows: Sequence[list]) -> str:
  header = ["Task", "Set", *systems, "Removed by the SVMs", "In the paper"]
  return common.table(header, rows)


def _each_set(errors: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
  return {part: errors(part) for part in noisy.SETS}


def _panels(titles: Sequence[str], **labels: str) -> list[Axes]:
  figure = Figure((4.5 * len(titles), 3.4), layout="constrained")
  panels = list(figure.subplots(1, len(titles), squeeze=False)[0])
  for ax, title in zip(panels, titles):
    ax.set(title=title, **labels)
    ax.grid(alpha=0.3)
  return panels


def mismatch_figure(workspace: common.Workspace) -> None:
  """Figure 1."""
  [ax] = _panels([""], xlabel="SNR (dB)", ylabel="Noisy over clean magnitude")
  snrs = np.linspace(-5, 30, 71)
  curves = {
    "Power": noise.POWER,
    "Magnitude": noise.MAGNITUDE,
    r"$\gamma$ = 0.75": noise.Mismatch(0.75),
    r"$\alpha$ = 2.5": noise.phase_sensitive(2.5),
  }
  for label, mismatch in curves.items():
    ax.plot(snrs, np.exp(mismatch.log_gain(-snrs * np.log(10) / 20)), label=label)
  ax.legend()
  plots.save(ax, workspace.work / "noise-figure1.png")


def set_a_results(task: NoisyTask) -> None:
  """Tables 1 and 2."""
  for number, errors in (1, task.vts_errors), (2, task.svm_errors):
    if task.workspace.wants(f"*-table-{number}"):
      text = _noise_table(task.labels("A"), errors("A"))
      task.workspace.report(f"noise-{task.task}-table-{number}", text)


def htk_results(tasks: Sequence[NoisyTask]) -> None:
  """Table 3 and Figure 2."""
  labels = {"xlabel": r"$\epsilon$ (dashed: VTS alone)", "ylabel": "WER (%)"}
  panels = _panels([x.task for x in tasks], **labels)
  gains = []
  for task, ax in zip(tasks, panels):
    errors = {"Clean HMMs": task.clean_errors, "VTS": task.vts_errors}
    errors["SVMs"] = task.svm_errors
    systems = {name: _each_set(x) for name, x in errors.items()}
    gains += _compare(task, 3, systems)
    for part in noisy.SETS:
      wer = functools.partial(common.wer, task.labels(part))
      curve = list(map(wer, task.epsilon_errors(part)[1:]))
      [line] = ax.plot(noisy.EPSILONS, curve, ".-", label=f"Set {part}")
      ax.axhline(wer(systems["VTS"][part]), color=line.get_color(), ls="--", lw=1)
    ax.legend()
  tasks[0].workspace.report("noise-htk", _gain_table(systems, gains))
  plots.save(panels[0], tasks[0].workspace.work / "noise-figure2.png")


def etsi_results(tasks: Sequence[NoisyTask]) -> None:
  """Figure 3, on dev speech, and Table 4 with the gamma that it favours."""
  workspace = tasks[0].workspace
  gammas = _QUICK_GAMMAS if workspace.quick else _GAMMAS
  panels = _panels([x.task for x in tasks], xlabel=r"$\gamma$", ylabel="Dev WER (%)")
  curves, gains = [], []
  for task, ax in zip(tasks, panels):
    trials = [dataclasses.replace(task, gamma=x) for x in gammas]
    curve = [common.wer(task.labels("dev"), x.vts_errors("dev")) for x in trials]
    ax.plot(gammas, curve, ".-")
    plots.save(ax, workspace.work / "noise-figure3.png")
    curves.append([f"`{task.task}`", *curve])
    if not workspace.wants("*-table-4", "noise-etsi"):
      continue
    best = trials[np.argmin(curve)]
    errors = {
      "VTS, gamma 1": task.vts_errors,
      "VTS, tuned gamma": best.vts_errors,
      "SVMs": best.svm_errors,
    }
    gains += _compare(task, 4, {name: _each_set(x) for name, x in errors.items()})
  header = ["Dev WER of VTS at gamma", *(f"{x:g}" for x in gammas)]
  workspace.report("noise-gamma", common.table(header, curves))
  if gains:
    workspace.report("noise-etsi", _gain_table(errors, gains))


def run(
  workspace: common.Workspace,
  names: Sequence[str] = noisy.TASKS,
  styles: Sequence[str] = ("htk", "etsi"),
) -> None:
  if not workspace.table:
    mismatch_figure(workspace)
  summaries = "noise-htk", "noise-gamma", "noise-etsi"
  names = [x for x in names if workspace.wants(f"noise-{x}-*", *summaries)]
  if names and "htk" in styles:
    tasks = [NoisyTask(workspace, x) for x in names]
    for task in tasks:
      set_a_results(task)
    if workspace.wants("*-table-3", "noise-htk"):
      htk_results(tasks)
  if names and "etsi" in styles and workspace.wants("*-table-4", *summaries[1:]):
    etsi_results([NoisyTask(workspace, x, "etsi") for x in names])


if __name__ == "__main__":
  _NAMES = flags.DEFINE_list("only", list(noisy.TASKS), "The tasks to run.")
  _STYLES = flags.DEFINE_list("front_ends", ["htk", "etsi"], "The front ends to run.")
  common.main(lambda x: run(x, _NAMES.value, _STYLES.value), TABLES)
