"""Gales and Layton, "Training Augmented Models using SVMs": Tables 1 and 2, on `an4`.

  python -m experiments.confusion_pairs --tasks=tasks --work=work

The lattices are those of a cross-validation, so their posteriors are not biased.
"""

import functools
from collections.abc import Sequence

import numpy as np

from experiments import common, held_out
from experiments.held_out import TASK, HeldOut
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech
from jaxsvm.language.ngram import NGram, estimate_ngram
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.lattice import Lattice
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.confusion import rescorer as confusion
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion import training
from jaxsvm.systems.methods.confusion.sets import Pair, Sets
from jaxsvm.systems.methods.confusion.training import ConfusionOptions
from jaxsvm.systems.model import Model, Search

SUMS, _, (ALONE,) = ConfusionOptions().candidates()
SYSTEMS = ("ML", "SVM", "SVM + beta CN", "SVM with CN as a score")
ORDERS = {"Bigram": 2, "Trigram": 3}


def balanced(sets: Sets, pairs: Sequence[Pair]) -> Sets:
  """The pairs' sets, sampled so that each of two words is right equally often."""
  random, kept = np.random.default_rng(0), np.zeros(len(sets.word), bool)
  for pair in pairs:
    sides = [np.flatnonzero(sets.between(pair) & (sets.truth == x)) for x in pair]
    for rows in sides:
      kept[random.choice(rows, min(map(len, sides)), replace=False)] = True
  return sets.take(kept)


def gmm_outputs(
  data: HeldOut, sets: Sets, pairs: Sequence[Pair], fold: np.ndarray, components: int
) -> np.ndarray:
  """The GMMs' ratio and two SVMs' outputs for each set, trained without its fold."""
  options = ConfusionOptions(
    word_states=1,
    word_mixtures=components,
    context_frames=0,
    scores=("ratio", "means", "variances"),
  )
  designs = options.design("sum"), options.design("dimension")
  outputs = np.full((3, len(fold)), np.nan)
  for number in np.unique(fold):
    others, rows = sets.take(fold != number), np.flatnonzero(fold == number)
    known = [x for x in pairs if others.between(x).any()]
    if not known:
      continue
    scorer = training.fit_scorer(data.part, others, known, options)
    rescorers = training.fit_pairs(data.part, others, scorer, known, designs, False)
    outputs[1:, rows] = confusion.outputs(rescorers, data.part, sets.take(rows))
    for pair in known:
      if len(mine := rows[sets.between(pair)[rows]]):
        first, second = scorer.scores(data.part, sets.take(mine), pair)[0].T
        outputs[0, mine] = (first - second) * sets.take(mine).signs(pair)
  return outputs


def correct(sets: Sets, fold: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
  """Which sets each of `SYSTEMS` gets right. Beta is chosen on the other folds."""
  ml, alone, joint = (~held_out.wrong(sets, ALONE.choose(sets, x)) for x in outputs)
  wrong = np.array([held_out.wrong(sets, x.choose(sets, outputs[1])) for x in SUMS])
  best = [held_out.best_way(SUMS, wrong[:, fold != x].astype(int)) for x in fold]
  return [ml, alone, ~wrong[best, np.arange(len(fold))], joint]


def table_1(data: HeldOut) -> None:
  """Eight-fold cross-validation on balanced pairs, with GMMs of several sizes."""
  pairs = held_out.hardest_pairs(data.sets(), 3)
  sets = balanced(data.sets(), pairs)
  parts = splits.folds(data.speech, 2 if data.space.quick else 8)
  number = {x.id: index for index, (_, test) in enumerate(parts) for x in test}
  fold = np.array([number[data.speech[index].id] for index in sets.recording])
  sizes, right = (1,) if data.space.quick else (1, 2, 4), []
  for size in sizes:
    outputs = data.stage(f"gmms{size}", gmm_outputs, data, sets, pairs, fold, size)
    right.append(correct(sets, fold, outputs))
  rows = []
  for pair in filter(lambda x: sets.between(x).any(), pairs):
    mine = sets.between(pair)
    first = [f"{data.label(pair)} ({mine.sum()})"]
    first.append(f"{100 * np.mean((sets.word[:, 0] == sets.truth)[mine]):.1f}")
    for name, by_size in zip(SYSTEMS, zip(*right)):
      rows.append([*first, name, *(f"{100 * x[mine].mean():.1f}" for x in by_size)])
      first = ["", ""]
  header = [
    "Pair (examples)",
    "CN",
    "Training",
    *(f"{x} Gaussian{'s' * (x > 1)}" for x in sizes),
  ]
  data.space.report("confusion-table-1", common.table(header, rows))


def estimated(model: Model, speech: Speech, order: int) -> NGram:
  sentences = [x.words or () for x in speech]
  return estimate_ngram(sentences, model.inventory.words, order=order)


def bigram_search(space: common.Workspace) -> Search:
  """The weights that suit an estimated bigram, tuned on the standard dev split."""
  model = space.baseline(TASK)
  model = model.replace(language=estimated(model, space.speech(TASK, "train"), 2))
  return tuning.tune_search(model, space.speech(TASK, "dev")).search


def rescored(data: HeldOut, order: int, number: int) -> list[Lattice | None]:
  """A fold's lattices under an n-gram model of its training transcripts."""
  language = estimated(*data.folds[number][:2], order)
  search = data.stage("bigram-search", bigram_search, data.space)
  return [
    x
    and apply_language_model(x, language)._replace(
      language_scale=search.language_scale, word_penalty=search.word_penalty
    )
    for x in data.lattices(number)
  ]


def table_2(data: HeldOut) -> None:
  """Rescoring under two language models, by SVMs trained on the bigram's sets."""
  counts = (2, 4) if data.space.quick else (9, 15, 50)
  options = ConfusionOptions(pairs=max(counts))
  networks = {
    name: data.sets(name, functools.partial(rescored, data, order))
    for name, order in ORDERS.items()
  }

  @functools.cache
  def fit(number: int) -> list[confusion.Confusion]:
    training_data = data.without(number, networks["Bigram"])
    return training.fit(*training_data, options, [options.design()])

  def among_first(sets: Sets, count: int) -> np.ndarray:
    voted = np.zeros(len(sets.word), bool)
    for number in range(len(data.folds)):
      _, others = data.without(number, networks["Bigram"])
      for pair in confusion_sets.frequent_pairs(others, count):
        voted |= sets.between(pair) & (data.fold[sets.recording] == number)
    return voted

  columns = []
  for name, sets in networks.items():
    outputs, before = data.outputs(f"{name}-svms", fit, sets)[0], data.consensus(sets)
    cells = [f"{before.sum()} errors, {common.wer(data.speech, before):.2f}%"]
    for count in counts:
      voted = among_first(sets, count)
      choice = data.vote(sets, np.where(voted, outputs, np.nan), SUMS)
      after = data.chosen_errors(sets, choice)
      saved, total = before.sum() - after.sum(), voted.sum()
      share, gain = 100 * saved / max(total, 1), common.gain(data.speech, before, after)
      cells.append(f"{saved}/{total} ({share:.1f}%); {gain}")
    columns.append(cells)
  names = ["Consensus", *(f"{count} SVMs" for count in counts)]
  header = ["Corrected/rescored; errors removed", *networks]
  data.space.report("confusion-table-2", common.table(header, zip(names, *columns)))


PARTS = {"confusion-table-1": table_1, "confusion-table-2": table_2}
TABLES = tuple(PARTS)


def run(space: common.Workspace) -> None:
  data = held_out.ml_folds(space)
  for name in filter(space.wants, PARTS):
    PARTS[name](data)


if __name__ == "__main__":
  common.main(run, TABLES)
