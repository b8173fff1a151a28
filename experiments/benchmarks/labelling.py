"""The sequence labeller beside CRFsuite, on handwriting.

  python -m experiments.benchmarks.labelling --ocr=letters.tsv.gz

`--ocr` has a header, and then a row for each word of Taskar's data: its fold, its
letters, and their 128 bits each in hexadecimal.

Each row is a process of its own, so ours includes compiling. Both are timed from
features in memory, in processor seconds. CRFsuite's `c2` is the best of three on the
last fifth of the training data; ours has its defaults.
"""

import gzip
import tempfile
import time
from typing import Any

import jax
import numpy as np
import pycrfsuite
from absl import flags

from experiments import common
from experiments.benchmarks import timing
from jaxsvm import estimators

_OCR = flags.DEFINE_string("ocr", None, "The handwritten words.", required=True)
_ROW = flags.DEFINE_list(
  "row", None, "Print this alone: a task, a trainer, and any c2."
)

Examples = list[tuple[Any, Any]]
_ONE, _NINE = "One fold", "Nine folds"
_OURS: dict[str, dict[str, Any]] = {
  "Linear": {},
  "Linear CRF": {"criterion": "crf"},
  "RBF": {"kernel": "rbf"},
}
_PENALTIES = "0.03", "0.2", "1"


def letters(folds: range) -> Examples:
  with gzip.open(str(_OCR.value), "rt") as file:
    rows = [line.split() for line in file][1:]
  examples = []
  for fold, word, *images in rows:
    if int(fold) in folds:
      bits = np.unpackbits(np.frombuffer(bytes.fromhex("".join(images)), np.uint8))
      examples.append((bits.reshape(len(word), -1), list(word)))
  return examples


def split(task: str) -> tuple[Examples, Examples]:
  if task == _ONE:
    return letters(range(1, 2)), letters(range(1)) + letters(range(2, 10))
  return letters(range(1, 10)), letters(range(1))


def crfsuite(train: Examples, test: Examples, c2: str) -> tuple[float, float]:
  """Returns the share of the steps that are right, and the seconds of training."""

  def named(x: Any) -> Any:
    return [["bias", *map(str, np.flatnonzero(step))] for step in x]

  train, start = [(named(x), y) for x, y in train], time.process_time()
  trainer = pycrfsuite.Trainer(params={"c2": c2}, verbose=False)
  trainer.set("feature.possible_transitions", True)
  for example in train:
    trainer.append(*example)
  with tempfile.TemporaryDirectory() as folder:
    trainer.train(f"{folder}/model")
    seconds, tagger = time.process_time() - start, pycrfsuite.Tagger()
    tagger.open(f"{folder}/model")
    right = [np.equal(tagger.tag(named(x)), y) for x, y in test]
  return np.concatenate(right).mean(), seconds


def measure(task: str, trainer: str, c2: str = "") -> tuple[float, float]:
  train, test = split(task)
  if trainer == "dev":
    return crfsuite(train[: -len(train) // 5], train[-len(train) // 5 :], c2)
  if trainer == "CRFsuite":
    return crfsuite(train, test, c2)
  jax.config.update("jax_enable_compilation_cache", False)
  start = time.process_time()
  model = estimators.SequenceLabeller(**_OURS[trainer]).fit(*zip(*train))
  seconds = time.process_time() - start
  return model.score(*zip(*test)), seconds


def run(space: common.Workspace) -> None:
  if _ROW.value:
    print(*measure(*_ROW.value), timing.peak_gigabytes())
    return

  def figures(*row: str) -> list[float]:
    arguments = [f"--ocr={_OCR.value}", f"--row={','.join(row)}"]
    output = space.stage(
      "-".join(["labelling", *row]),
      lambda: timing.output_of("experiments.benchmarks.labelling", arguments),
    )
    return [float(x) for x in output.split()]

  rows, tasks = [], [_ONE, _NINE]
  penalties = [max(_PENALTIES, key=lambda x: figures(y, "dev", x)[0]) for y in tasks]
  for task, c2 in zip(tasks, penalties):
    for name in "CRFsuite", *_OURS:
      right, seconds, gigabytes = figures(task, name, c2)
      rows.append([task, name, f"{100 * right:.2f}", f"{seconds:.1f}", gigabytes])
  header = "Trained on", "Trainer", "Letters right, %", "Training, s", "Peak GB"
  space.report("labelling", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
