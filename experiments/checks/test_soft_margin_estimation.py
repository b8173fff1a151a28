"""The experiment on soft margins, in quick mode."""

import pytest
from rapidfuzz.distance import Levenshtein

from experiments import soft_margin_estimation as experiment
from jaxsvm import systems
from jaxsvm.systems.methods.discriminative import training


def wer(model, speech):
  errors = 0
  for recording, decoded in zip(speech, systems.recognise(model, speech)):
    words = [model.inventory.words[x.word] for x in decoded.segments if x.word >= 0]
    errors += Levenshtein.distance(recording.words, words)
  return 100 * errors / sum(len(recording.words) for recording in speech)


def test_the_tables_and_figures_of_an4(workspace):
  task = experiment.an4(workspace)
  experiment.report(task)
  lines = (workspace.work / "sme-an4-table-1.md").read_text().splitlines()[2:]
  rows = [line.strip("| ").split(" | ") for line in lines]
  assert [row[0] for row in rows] == ["ml", *task.systems]
  rates = {row[0]: float(row[3]) for row in rows}
  assert rates["mmi"] == pytest.approx(wer(task.model("mmi"), task.test), abs=0.01)

  # Whichever iteration dev data chose, one update must widen the narrowest margins.
  options = experiment.SYSTEMS["sme_u"]
  updated = task.trainer.trajectory(task.start, options)(1)
  lattices = training.TrainingLattices(task.start, task.train, 3.0)
  before, after = (
    lattices.separations(model.hmms.gaussians, options.acoustic_scale)
    for model in (task.start, updated)
  )
  narrowest = before.argsort()[:5]
  assert after[narrowest].mean() > before[narrowest].mean()
  for number in (1, 2, 3):
    assert (workspace.work / f"sme-an4-figure-{number}.png").read_bytes()[1:4] == b"PNG"


def test_noisy_strings_come_once_in_training_and_twice_in_each_other_set(workspace):
  task = experiment.noisy_strings(workspace)
  for split, copies in ("train", 1), ("dev", 2), ("test", 4):
    ids = {x.id for x in getattr(task, split)}
    assert len(ids) == copies * len(workspace.corpus("strings", split))
