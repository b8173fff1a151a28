"""The two experiments on confusion pairs, in quick mode."""

import numpy as np

from experiments import confusion_pairs, held_out, segmental_mbr


def cells(workspace, name):
  lines = (workspace.work / f"{name}.md").read_text().splitlines()
  return [line.strip("| ").split(" | ") for line in lines[2:]]


def test_segmental_mbr(workspace):
  segmental_mbr.run(workspace)
  rates = {row[0]: row[2] for row in cells(workspace, "segmental-decisions-ml")}
  assert rates.keys() > segmental_mbr.RULES.keys()
  # With no SVM, and with a threshold that never lets one vote, the result is consensus.
  assert cells(workspace, "segmental-table-2")[0][1] == rates["Consensus"]
  assert cells(workspace, "segmental-table-3")[0][1] == rates["Consensus"]
  assert (workspace.work / "segmental-figure-2.png").read_bytes()[1:4] == b"PNG"


def test_confusion_pairs(workspace):
  confusion_pairs.run(workspace)
  assert len(cells(workspace, "confusion-table-1")) >= len(confusion_pairs.SYSTEMS)
  assert [row[0] for row in cells(workspace, "confusion-table-2")][1:] == [
    "2 SVMs",
    "4 SVMs",
  ]
  sets = held_out.ml_folds(workspace).sets()
  pair = held_out.hardest_pairs(sets, 1)[0]
  truth = confusion_pairs.balanced(sets, [pair]).truth
  assert np.sum(truth == pair[0]) == np.sum(truth == pair[1]) == len(truth) / 2 > 0


def test_a_folds_truth_does_not_choose_its_setting(workspace):
  data = held_out.ml_folds(workspace)
  sets = data.sets()
  # An oracle in the first fold, and its opposite in the other.
  right = np.where(sets.word[:, 1] == sets.truth, -1.0, 1.0)
  first = data.fold[sets.recording] == 0
  outputs = np.where(
    np.isfinite(sets.log_doubt), np.where(first, right, -right), np.nan
  )
  choice = data.vote(sets, outputs, segmental_mbr.THRESHOLDS)
  assert not choice[first].any() and choice[~first].any()


def test_the_first_threshold_lets_no_svm_vote_and_the_last_lets_them(workspace):
  data = held_out.ml_folds(workspace)
  sets = data.sets()
  for_second_word = np.where(np.isfinite(sets.log_doubt), -1.0, np.nan)
  never, *_, always = (
    data.errors(sets, for_second_word, x).sum() for x in segmental_mbr.THRESHOLDS
  )
  assert never == data.consensus(sets).sum() < always
