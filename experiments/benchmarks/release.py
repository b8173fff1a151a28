"""Times commands against those of the first release, with the same stages.

  python -m experiments.benchmarks.release --tasks=tasks --work=work

It needs a git clone. Training is from a cold cache, without the stages that the release
lacks. Decoding in noise is from a warm one, and both use the release's model. The two
sides take turns, and the quicker of each one's runs counts.
"""

import pathlib
import tempfile
from collections.abc import Callable

from experiments import common, provenance
from experiments.benchmarks import commands
from jaxsvm.cli import main

RELEASE = "770eec1"
_SAME_STAGES = "--novts", "--copies=0", "--nocalibrate"


def _table(space: common.Workspace, folder: str) -> str:
  release = provenance.check_out(RELEASE, pathlib.Path(folder))
  tasks, checkouts = space.tasks.resolve(), {"old": str(release), "new": None}
  language = f"--lexicon={tasks}/an4/an4.dic", f"--lm={tasks}/an4/an4.lm"
  trainings = {
    "words": ["train", f"--data={tasks}/words/train"],
    "an4": ["train", "--method=ml", f"--data={tasks}/an4/train_all", *language],
  }

  def decode(side: str, model: str, data: str, *more: str) -> tuple[float, float]:
    paths = f"--model={folder}/{model}", f"--data={data}", f"--output={folder}/out.txt"
    arguments, cache = ["decode", *paths, *more], f"{folder}/{side}"
    seconds = commands.measure(arguments, cache, checkouts[side])[0]
    return seconds, commands.wer(data, f"{folder}/out.txt")

  def train(side: str, task: str) -> tuple[float, float]:
    arguments = [*trainings[task], f"--model={folder}/{side}-{task}"]
    arguments += _SAME_STAGES * (side == "new")
    cache = tempfile.mkdtemp(dir=folder)
    seconds = commands.measure(arguments, cache, checkouts[side])[0]
    return seconds, decode(side, f"{side}-{task}", f"{tasks}/{task}/test")[1]

  def quickest(
    runs: int, work: Callable[..., tuple[float, float]], *arguments: str
  ) -> list[tuple[float, float]]:
    turns = [[work(side, *arguments) for side in checkouts] for _ in range(runs)]
    return list(map(min, zip(*turns)))

  titles = {"words": "`train`, `words`", "an4": "`train --method=ml`, `an4`"}
  results = {titles[x]: quickest(2, train, x) for x in trainings}
  noisy = f"{folder}/noisy"
  paths = f"--data={tasks}/words/test", f"--noises={tasks}/noise/train.flac"
  main.run(["mix", *paths, f"--output={noisy}", "--snrs=10", "--layout=pooled"])
  results["`decode --vts` with SVMs, `words` at 10 dB"] = quickest(
    4, decode, "old-words", noisy, "--vts"
  )
  rows = [
    [name, f"{old:.1f}", f"{new:.1f}", old / new, old_wer, new_wer]
    for name, ((old, old_wer), (new, new_wer)) in results.items()
  ]
  header = "Command", "Release, s", "Now, s", "Ratio", "Release's WER %", "Now"
  return common.table(header, rows)


def run(space: common.Workspace) -> None:
  with tempfile.TemporaryDirectory() as folder:
    space.report("speed-release", _table(space, folder))


if __name__ == "__main__":
  common.main(run)
