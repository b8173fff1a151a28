"""Times whole commands with a cold and then a warm compilation cache.

  python -m experiments.benchmarks.commands --tasks=tasks --work=work [--quick]

The difference is the time spent compiling. Each model is scored on its test set.
"""

import json
import os
import sys
import tempfile
import time

from experiments import common
from experiments.benchmarks import timing
from experiments.commands import timed

_HEADER = (
  "Command",
  "Cold, s",
  "Warm, s",
  "Compiling",
  "Processor s, cold / warm",
  "Peak GB",
)


def measure(
  arguments: list[str], cache: str, checkout: str | None = None
) -> tuple[float, float, float]:
  """A command's elapsed seconds, processor seconds and peak GB; by default, our own."""
  environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
  start = time.perf_counter()
  command = sys.executable, "-m", "jaxsvm", *arguments
  cost = timed(*command, env=environment, cwd=checkout, stdout=sys.stderr)
  return time.perf_counter() - start, *cost


def wer(reference: str, hypotheses: str) -> float:
  """As `jaxsvm score` gives it."""
  arguments = ["score", f"--ref={reference}", f"--hyp={hypotheses}", "--json"]
  return json.loads(timing.output_of("jaxsvm", arguments))["wer"]


def jobs(space: common.Workspace) -> dict[str, list[str]]:
  words, an4, out = space.tasks / "words", space.tasks / "an4", space.work / "commands"
  language = f"--lexicon={an4}/an4.dic", f"--lm={an4}/an4.lm"
  every = {
    "`demo`": ["demo", f"--plot={out}/demo.png"],
    "`train`, `words`": ["train", f"--data={words}/train", f"--model={out}/words"],
    "`decode`, `words`": [
      "decode",
      f"--data={words}/test",
      f"--model={out}/words",
      f"--output={out}/words.txt",
    ],
    "`train --method=ml`, `an4`": [
      "train",
      "--method=ml",
      f"--data={an4}/train_all",
      f"--model={out}/an4",
      *language,
    ],
    "`decode --lattices`, `an4`": [
      "decode",
      f"--data={an4}/test",
      f"--model={out}/an4",
      f"--output={out}/an4.txt",
      f"--lattices={out}/lattices",
    ],
  }
  return dict(list(every.items())[: 1 if space.quick else None])


def run(space: common.Workspace) -> None:
  rows = []
  for name, arguments in jobs(space).items():
    with tempfile.TemporaryDirectory() as cache:
      cold, warm = measure(arguments, cache), measure(arguments, cache)
    elapsed = f"{cold[0]:.1f}", f"{warm[0]:.1f}", f"{1 - warm[0] / cold[0]:.0%}"
    rows.append([name, *elapsed, f"{cold[1]:.0f} / {warm[1]:.0f}", cold[2]])
  space.report("speed-commands", common.table(_HEADER, rows))
  for task in () if space.quick else ("words", "an4"):
    rate = wer(f"{space.tasks}/{task}/test", f"{space.work}/commands/{task}.txt")
    print(f"\nWER on `{task}`: {rate:.2f}%")


if __name__ == "__main__":
  common.main(run)
