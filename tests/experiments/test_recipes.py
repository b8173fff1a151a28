"""The experiments' bookkeeping, with a stand-in for the commands that they run."""

import pathlib

import numpy as np
import pytest

from experiments import common, quick_check, recipes
from experiments.commands import Cost
from experiments.comparisons import Comparison, Row
from experiments.recipes import ML, Split
from jaxsvm.data.corpus import read_corpus

SVM = ML.then("--method=svm")


@pytest.fixture
def space(tmp_path):
  """Twelve speakers, who each say "a b c d" once."""
  for number, part in enumerate(("train", "dev", "test")):
    (folder := tmp_path / "tasks" / "words" / part).mkdir(parents=True)
    for name, value in ("wav.scp", "/{}.wav"), ("text", "a b c d"), ("utt2spk", "{}"):
      ids = [f"s{number}{i}" for i in range(4)]
      (folder / name).write_text("".join(f"{x} {value.format(x)}\n" for x in ids))
  return common.Workspace(tmp_path / "tasks", tmp_path / "work")


@pytest.fixture
def calls(monkeypatch):
  """`ml` makes two errors in each utterance, and `svm` makes one."""
  calls = []

  def jaxsvm(command, *arguments):
    given = dict(x.removeprefix("--").split("=") for x in arguments)
    ids = [x.id for x in read_corpus(given["data"])]
    calls.append((command, given, set(ids)))
    model = pathlib.Path(given["model"])
    if command == "train":
      model.write_text({"ml": "a b", "svm": "a b c"}[given["method"]])
    else:
      lines = (f"{x} {model.read_text()}\n" for x in ids)
      pathlib.Path(given["output"]).write_text("".join(lines))
    return Cost(1.0, 1.0)

  monkeypatch.setattr(recipes, "jaxsvm", jaxsvm)
  return calls


def test_folds_test_each_speaker_once_on_a_model_that_has_not_heard_them(space, calls):
  result = recipes.Runner(space).result(ML, recipes.folds("words"))
  assert len({x.id for x in result.utterances}) == len(result.errors) == 12
  for (_, training, heard), (_, decoding, tested) in zip(calls[::2], calls[1::2]):
    assert training["model"] == decoding["model"]
    assert len(heard | tested) == 12 and not heard & tested


def test_a_table_gives_gains_over_its_baseline_and_runs_each_command_once(space, calls):
  rows = [Row("HMMs", ML), Row("SVMs", SVM, 20)]
  comparison = Comparison(rows, {"WER": [Split("words")]}, ML)
  assert comparison.table(space).splitlines()[2:] == [
    "| HMMs | 50.00 | Baseline |  |",
    "| SVMs | 25.00 | 50% (50 to 50) | 20% |",
  ]
  comparison.table(space)
  assert [command for command, *_ in calls] == ["train", "decode"] * 2
  assert calls[2][1]["init"] == calls[0][1]["model"]


def test_the_quick_check_seldom_fails_by_chance_and_finds_a_real_loss():
  random = np.random.default_rng(0)

  def failures(lost, mended):
    """The share of trials that fail, if errors come and go at these rates."""
    changes = random.poisson(lost, (2000, 80)) - random.poisson(mended, (2000, 80))
    before = dict.fromkeys(range(80), 5)
    return np.mean([quick_check.has_slipped(before, 5 + x) for x in changes])

  assert failures(0.3, 0.3) < 0.015
  assert failures(0.7, 0.2) > 0.95
  assert failures(0.2, 0.7) == failures(0, 0) == 0
