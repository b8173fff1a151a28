"""Venkataramani and Das, "Support Vector Machines for Segmental Minimum Bayes Risk
Decoding": Tables 1 to 3 and Figure 2, by cross-validation on `an4`.

  python -m experiments.segmental_mbr --tasks=tasks --work=work

Also compares the decision rules, shows where the gain comes from, and runs the default
method on the standard test set. The MMI models are those of `soft_margin_estimation`.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from experiments import common, held_out, soft_margin_estimation, stacking
from experiments.held_out import TASK, HeldOut
from jaxsvm import lattice
from jaxsvm.language.inventory import PAUSE
from jaxsvm.report import plots
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion import training
from jaxsvm.systems.methods.confusion.rescorer import Combination, Confusion
from jaxsvm.systems.methods.confusion.sets import Pair, Sets
from jaxsvm.systems.methods.confusion.training import ConfusionOptions
from jaxsvm.systems.search import lattice_rules

RULES = {
  "MAP": "map",
  "Consensus": "consensus",
  "N-best MBR": "nbest",
  "Segmental MBR": "smbr",
}
SUMS, THRESHOLDS, (ALONE,) = ConfusionOptions().candidates()
DEFAULT = ConfusionOptions().design()
TANH = ConfusionOptions(kernel="tanh").design().kernel
# The first two are those that `--method=confusion` chooses between.
DESIGNS = {
  "SVM r_a_m, C per pair": DEFAULT,
  "With the posteriors as a score": DEFAULT._replace(posterior=True),
  "SVM r_a_m, C = 1": DEFAULT._replace(c=1.0),
  "GiniSVM r_a_m, C per pair": DEFAULT._replace(gini=True),
  "SVM r_a_m, tanh, C = 1": DEFAULT._replace(kernel=TANH, c=1.0),
}
MEANS_ONLY = "SVM m, C = 1"
COSTS = (0.01, 0.1, 1.0, 10.0, 100.0)
FIGURE_PAIRS = 20
SCALES, PENALTIES = (8.0, 10.0, 12.0, 15.0, 18.0), (-20.0, -10.0, 0.0, 10.0)
# Brings log odds to the range of an SVM's outputs, which the grid of betas suits.
PRIOR_SCALE = 0.25
TABLES = (
  "segmental-decisions-ml",
  "segmental-sources",
  *(f"segmental-table-{number}" for number in (1, 2, 3)),
  "segmental-test",
  "segmental-decisions-mmi",
)


def options_for(space: common.Workspace, **changes: object) -> ConfusionOptions:
  options = ConfusionOptions(pairs=4) if space.quick else ConfusionOptions()
  return dataclasses.replace(options, **changes)  # type: ignore[arg-type]


def errors_of(
  data: HeldOut, graphs: Iterable[lattice.Lattice | None], rule: str
) -> np.ndarray:
  def words(graph: lattice.Lattice | None) -> list[str]:
    chosen = graph and lattice_rules.transcribe(graph, lattice_rules.Rule(rule), False)
    return [x.word for x in chosen or ()]

  return tuning.word_errors(data.speech, map(words, graphs))


def rule_errors(data: HeldOut, rule: str) -> np.ndarray:
  return data.stage(rule, errors_of, data, data.all_lattices(), rule)


def retuned_errors(data: HeldOut) -> np.ndarray:
  """A harder baseline: MAP with the scale and penalty that suit the other folds."""

  def at(scale: float, penalty: float) -> np.ndarray:
    graphs = (
      x and x._replace(language_scale=scale, word_penalty=penalty)
      for x in data.all_lattices()
    )
    return errors_of(data, graphs, "map")

  grid = data.stage(
    "weights", lambda: np.array([[at(x, y) for y in PENALTIES] for x in SCALES])
  )
  errors = np.zeros(len(data.speech), int)
  for number in range(len(data.folds)):
    mine = data.fold == number
    errors[mine] = grid[tuning.best_supported(grid[..., ~mine], (2, 2))][mine]
  return errors


def svm_outputs(
  data: HeldOut, name: str, options: ConfusionOptions, designs: Sequence
) -> np.ndarray:
  sets = data.sets()
  return data.outputs(
    name, lambda i: training.fit(*data.without(i, sets), options, designs), sets
  )


def prior_outputs(data: HeldOut, sets: Sets) -> np.ndarray:
  """A control that hears nothing: the log ratio of the SVMs' numbers of examples."""
  outputs = np.full(len(sets.word), np.nan)
  for number in range(len(data.folds)):
    _, others = data.without(number, sets)
    for pair in confusion_sets.frequent_pairs(others, options_for(data.space).pairs):
      first, second = (len(x) + 1 for x in training.examples(others, pair, True))
      rows = sets.between(pair) & (data.fold[sets.recording] == number)
      outputs[rows] = sets.signs(pair)[rows] * np.log(first / second) * PRIOR_SCALE
  return outputs


def decisions(data: HeldOut, hmms: str, outputs: np.ndarray) -> None:
  """The rules of Section 2.2, and the three ways for SVMs to vote."""
  sets = data.sets()
  errors = {name: rule_errors(data, rule) for name, rule in RULES.items()}
  errors["MAP, retuned"] = retuned_errors(data)
  votes = {
    "Word counts alone, sum": (prior_outputs(data, sets), SUMS),
    "SVMs, threshold": (outputs[0], THRESHOLDS),
    "SVMs, sum": (outputs[0], SUMS),
    "SVMs, dimension": (outputs[1], [ALONE]),
  }
  for name, vote in votes.items():
    errors[name] = data.chosen_errors(sets, data.vote(sets, *vote))
  baselines = errors["MAP"], errors["MAP, retuned"]
  rows = [
    [
      name,
      x.sum(),
      common.wer(data.speech, x),
      *("" if x is y else common.gain(data.speech, y, x) for y in baselines),
    ]
    for name, x in errors.items()
  ]
  header = [f"{hmms} HMMs", "Errors", "WER %", "Gain over MAP", "Over retuned MAP"]
  data.space.report(f"segmental-decisions-{hmms.lower()}", common.table(header, rows))


def table_1(data: HeldOut) -> None:
  """The errors of SVMs alone in the sets of single pairs, as C varies."""
  sets = data.sets()
  pairs = held_out.hardest_pairs(sets, 3)
  gini = DEFAULT._replace(gini=True, ratio=False, c=1.0)
  small = {f"Linear, C = {c:g}": gini._replace(c=c) for c in COSTS}
  small["tanh, C = 1"] = gini._replace(kernel=TANH)

  def fit(states: int | None, designs: list, number: int) -> list[Confusion]:
    part, others = data.without(number, sets)
    known = [x for x in pairs if np.isin(others.truth[others.between(x)], x).any()]
    if not known:
      return [Confusion()] * len(designs)
    options = ConfusionOptions(word_states=states, scores=("means",))
    scorer = training.fit_scorer(part, others, known, options)
    return training.fit_pairs(part, others, scorer, known, designs)

  outputs = [
    np.full(len(sets.word), np.nan),
    *data.outputs("costs", functools.partial(fit, None, [*small.values()]), sets),
    *data.outputs("decoder", functools.partial(fit, 0, [gini]), sets),
  ]
  names = ["Baseline", *small, "Linear, C = 1, the decoder's models"]
  rows = [
    [name, *(pair_errors(sets, ALONE.choose(sets, x), pair) for pair in pairs)]
    for name, x in zip(names, outputs)
  ]
  header = ["GiniSVM", *(f"{data.label(x)} ({sets.between(x).sum()})" for x in pairs)]
  data.space.report("segmental-table-1", common.table(header, rows))


def pair_errors(sets: Sets, choice: np.ndarray, pair: Pair) -> int:
  return int(held_out.wrong(sets, choice)[sets.between(pair)].sum())


def voted_wer(data: HeldOut, outputs: np.ndarray, grid: Sequence[Combination]) -> float:
  sets = data.sets()
  return common.wer(
    data.speech, data.chosen_errors(sets, data.vote(sets, outputs, grid))
  )


def table_2(data: HeldOut, systems: dict[str, np.ndarray]) -> None:
  sets = data.sets()
  grids = [ALONE], THRESHOLDS, SUMS
  rows = [["Baseline", *[common.wer(data.speech, data.consensus(sets))] * 3]]
  rows += [
    [name, *(voted_wer(data, x, grid) for grid in grids)] for name, x in systems.items()
  ]
  header = ["WER %", "SVMs alone", "Threshold", "Sum"]
  data.space.report("segmental-table-2", common.table(header, rows))


def table_3(data: HeldOut, outputs: np.ndarray) -> None:
  header = ["1 - threshold", *(f"{x.doubt:g}" for x in THRESHOLDS)]
  rows = [["WER %", *(voted_wer(data, outputs, [x]) for x in THRESHOLDS)]]
  data.space.report("segmental-table-3", common.table(header, rows))


def figure_2(data: HeldOut, choices: dict[str, np.ndarray]) -> None:
  """Error counts by pair, with the most training examples on the left."""
  sets = data.sets()
  pairs = confusion_sets.frequent_pairs(sets, FIGURE_PAIRS)
  pairs.sort(key=lambda x: -sum(map(len, training.examples(sets, x, True))))
  figure = Figure((11, 4), layout="constrained")
  axes, width = figure.subplots(), 0.8 / len(choices)
  for index, (name, choice) in enumerate(choices.items()):
    counts = [pair_errors(sets, choice, pair) for pair in pairs]
    places = np.arange(len(pairs)) + (index + 0.5) * width - 0.4
    axes.bar(places, counts, width, label=name)
  axes.set_xticks(range(len(pairs)), map(data.label, pairs), rotation=45, ha="right")
  axes.set(xlabel="Pairs, by falling number of training examples", ylabel="Errors")
  axes.legend()
  plots.save(axes, data.space.work / "segmental-figure-2.png")


def sources(data: HeldOut, outputs: np.ndarray, choice: np.ndarray) -> None:
  """Which sets the errors lie in, and what voting by the sum does to them."""
  sets, inventory = data.sets(), data.part.model.inventory
  sounds = {
    word: {inventory.pronunciations[x].phones for x in variants}
    for word, variants in inventory.variants.items()
  }
  two, voted = sets.word[:, :2], np.isfinite(outputs)
  alike = np.array([bool(sounds[a] & sounds.get(b, set())) for a, b in two.tolist()])
  empty = (two == PAUSE).any(1)
  kinds = {
    "Homophones": voted & alike,
    "A word or none": voted & empty,
    "Two other words": voted & ~alike & ~empty,
    "No SVM": ~voted,
  }
  before, after = held_out.wrong(sets, 0 * choice), held_out.wrong(sets, choice)
  columns = before | True, before, two[:, 1] == sets.truth, after
  rows = [[name, *(x[kind].sum() for x in columns)] for name, kind in kinds.items()]
  header = ["Kind", "Sets", "Wrong", "The second word is right", "Wrong after voting"]
  data.space.report("segmental-sources", common.table(header, rows))


def standard_split(task: soft_margin_estimation.Task) -> None:
  """`jaxsvm train --method=confusion --init --dev`, scored on the standard test set."""
  rows = []
  for system in ("ml", "mmi"):
    before, after = (
      stacking.stack_errors(task, system, task.model(system), method)[1]
      for method in (stacking.NONE, "confusion")
    )
    rates = (common.wer(task.test, x) for x in (before, after))
    rows.append([system.upper(), *rates, common.gain(task.test, before, after)])
  header = ["HMMs", "Test WER %", "With SVMs", "Errors removed"]
  task.space.report("segmental-test", common.table(header, rows))


def mmi_baseline(task: soft_margin_estimation.Task) -> None:
  """The cross-validation again, from the paper's kind of HMMs."""
  folds = [
    fold._replace(model=soft_margin_estimation.fold_models(task, i, fold)("mmi"))
    for i, fold in enumerate(task.space.folds(TASK))
  ]
  data, designs = HeldOut(task.space, f"{TASK}-confusion-mmi", folds), DESIGNS.values()
  outputs = svm_outputs(data, "svms", options_for(task.space), [*designs][:2])
  decisions(data, "MMI", outputs)


def ml_baseline(space: common.Workspace) -> None:
  data, options = held_out.ml_folds(space), options_for(space)
  if space.wants("*-table-1"):
    table_1(data)
  if not space.wants("*-ml", "*-sources", "*-table-[23]"):
    return
  # Only Table 2 shows more designs than the first two.
  designs = [*DESIGNS.values()][: None if space.wants("*-table-2") else 2]
  outputs = svm_outputs(data, f"svms-of-{len(designs)}-", options, designs)
  sets = data.sets()
  voted = data.vote(sets, outputs[0], SUMS)
  if space.wants("*-ml"):
    decisions(data, "ML", outputs)
  if space.wants("*-sources"):
    sources(data, outputs[0], voted)
  if space.wants("*-table-2"):
    means = options_for(space, scores=("means",), c=1.0)
    systems = {MEANS_ONLY: svm_outputs(data, "means", means, [means.design()])[0]}
    systems |= dict(zip(DESIGNS, outputs))
    table_2(data, systems)
    alone = {x: ALONE.choose(sets, systems[x]) for x in [*systems][:2]}
    figure_2(data, {"Baseline": 0 * voted, **alone, "Voting by the sum": voted})
  if space.wants("*-table-3"):
    table_3(data, outputs[0])


def run(space: common.Workspace) -> None:
  task = functools.cache(lambda: soft_margin_estimation.an4(space))
  if space.wants("*-ml", "*-sources", "*-table-?"):
    ml_baseline(space)
  if space.wants("*-test"):
    standard_split(task())
  if space.wants("*-mmi"):
    mmi_baseline(task())


if __name__ == "__main__":
  common.main(run, TABLES)
