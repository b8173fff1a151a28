"""Tables 1 to 4 and Figures 1 to 3 of Gales and Flego, on `strings` and `digits`.

  python -m experiments.noise_robust_kernels --tasks=tasks --work=work [--quick]

The paper is "Discriminative Classifiers with Generative Kernels for Noise Robust Speech
Recognition". Every setting is chosen on dev speech.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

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


def _compare(task: NoisyTask, name: str, systems: Mapping[str, Mapping]) -> None:
  """Tables 3 and 4, and what each system gains over the one before it."""
  columns, rows, names = {}, [], list(systems)
  for part in noisy.SETS:
    speech, errors = task.labels(part), [x[part] for x in systems.values()]
    for system, counts in zip(names, errors):
      columns[f"{part}: {system}"] = _by_snr(speech, counts, mixing.TEST_SETS[part])
    gains = map(functools.partial(common.gain, speech), errors, errors[1:])
    rows.append([part, *(common.wer(speech, x) for x in errors), *gains])
  task.workspace.report(f"{task.task}-{name}", _snr_table(columns))
  header = ["Set", *names, *(f"Removed by {x}" for x in names[1:])]
  task.workspace.report(f"{task.task}-{name}-gains", common.table(header, rows))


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


def htk_results(tasks: Sequence[NoisyTask]) -> None:
  """Tables 1 to 3 and Figure 2."""
  labels = {"xlabel": r"$\epsilon$ (dashed: VTS alone)", "ylabel": "WER (%)"}
  panels = _panels([x.task for x in tasks], **labels)
  for task, ax in zip(tasks, panels):
    errors = {"Clean HMMs": task.clean_errors, "VTS": task.vts_errors}
    errors["SVM"] = task.svm_errors
    systems = {name: _each_set(x) for name, x in errors.items()}
    for name, system in ("table1", "VTS"), ("table2", "SVM"):
      text = _noise_table(task.labels("A"), systems[system]["A"])
      task.workspace.report(f"{task.task}-{name}", text)
    _compare(task, "table3", systems)
    for part in noisy.SETS:
      wer = functools.partial(common.wer, task.labels(part))
      curve = list(map(wer, task.epsilon_errors(part)[1:]))
      [line] = ax.plot(noisy.EPSILONS, curve, ".-", label=f"Set {part}")
      ax.axhline(wer(systems["VTS"][part]), color=line.get_color(), ls="--", lw=1)
    ax.legend()
  plots.save(panels[0], tasks[0].workspace.work / "noise-figure2.png")


def etsi_results(tasks: Sequence[NoisyTask]) -> None:
  """Figure 3, on dev speech, and Table 4 with the gamma that it favours."""
  workspace = tasks[0].workspace
  gammas = _QUICK_GAMMAS if workspace.quick else _GAMMAS
  panels = _panels([x.task for x in tasks], xlabel=r"$\gamma$", ylabel="Dev WER (%)")
  for task, ax in zip(tasks, panels):
    trials = [dataclasses.replace(task, gamma=x) for x in gammas]
    curve = [common.wer(task.labels("dev"), x.vts_errors("dev")) for x in trials]
    ax.plot(gammas, curve, ".-")
    plots.save(ax, workspace.work / "noise-figure3.png")
    workspace.report(
      f"{task.task}-gamma", common.table(["Gamma", *gammas], [["Dev WER", *curve]])
    )
    best = trials[np.argmin(curve)]
    errors = {f"VTS, gamma {x.gamma:g}": x.vts_errors for x in (task, best)}
    errors["SVM"] = best.svm_errors
    _compare(task, "table4", {name: _each_set(x) for name, x in errors.items()})


def run(
  workspace: common.Workspace,
  names: Sequence[str] = noisy.TASKS,
  styles: Sequence[str] = ("htk", "etsi"),
) -> None:
  mismatch_figure(workspace)
  if "htk" in styles:
    htk_results([NoisyTask(workspace, x) for x in names])
  if "etsi" in styles:
    etsi_results([NoisyTask(workspace, x, "etsi") for x in names])


if __name__ == "__main__":
  _NAMES = flags.DEFINE_list("only", list(noisy.TASKS), "The tasks to run.")
  _STYLES = flags.DEFINE_list("front_ends", ["htk", "etsi"], "The front ends to run.")
  common.main(lambda x: run(x, _NAMES.value, _STYLES.value))
