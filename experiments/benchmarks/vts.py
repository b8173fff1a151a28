"""Times the whole noise-robust chain, and measures its memory.

  python -m experiments.benchmarks.vts --tasks=tasks --work=work [--quick]

The model is the noise experiment's for `strings`, with its SVMs. The chain is
that of `jaxsvm decode`: reading and features, two passes with noise estimation between
them, and SVM rescoring. The first run compiles, unless JAX has a persistent cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments import common, noisy
from experiments.benchmarks import timing
from jaxsvm.cli import main
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.systems import tuning
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding

_QUICK_UTTERANCES = 20


def chain(model: Model, corpus: Corpus) -> tuple[dict[str, np.ndarray], float, float]:
  """Each step's elapsed and processor seconds, the seconds of speech, and the WER."""
  seconds: dict[str, np.ndarray] = {}

  def step(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with timing.timed(seconds.setdefault(name, np.zeros(2))):
      return function(*arguments)

  speech = step("Features", load_speech, corpus, model.front_end)
  speech = step("Noise from the ends", vts.start_noise, model, speech)
  speech = step("First pass and noise estimation", vts.refine_noise, model, speech)
  decoded = step("Second pass", decoding.first_pass, model, speech)
  if model.rescorer:
    decoded = step("Rescoring", model.rescorer.rescore, model, speech, decoded)
  duration = sum(len(x.features) for x in speech) * model.frame_seconds
  errors = tuning.decoded_errors(model, speech, decoded)
  seconds["All"] = sum(seconds.values(), np.zeros(2))
  return seconds, duration, common.wer(speech, errors)


def chain_table(model: Model, corpus: Corpus, repeats: int) -> str:
  """A table of the first run and of the fastest later one."""
  first, duration, wer = chain(model, corpus)
  runs = [chain(model, corpus)[0] for _ in range(repeats)]
  steady = min(runs, key=lambda x: x["All"][0])
  print(f"{len(corpus)} utterances, WER {wer:.2f}%")
  title = (
    f"Step, on {duration:,.0f} s of speech (peak {timing.peak_gigabytes():.2f} GB)"
  )
  header = [title, "First s", "Steady s", "Processor s", "Times real time"]
  rows = [[x, first[x][0], *y, round(duration / y[0])] for x, y in steady.items()]
  return common.table(header, rows)


def run(space: common.Workspace) -> None:
  folder = space.work / "noisy-strings"
  paths = (
    f"--data={space.tasks}/strings/test",
    f"--noises={space.tasks}/noise/train.flac",
  )
  if not folder.exists():
    main.run(["mix", *paths, f"--output={folder}", "--snrs=15,5", "--layout=pooled"])
  corpus = read_corpus(folder)
  if space.quick:
    corpus = Corpus(corpus.name, corpus.utterances[:_QUICK_UTTERANCES])
  model = noisy.NoisyTask(space, "strings").svm_model()
  space.report("speed-vts", chain_table(model, corpus, repeats=1))


if __name__ == "__main__":
  common.main(run)
