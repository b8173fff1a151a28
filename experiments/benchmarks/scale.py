"""Measures time and memory on corpora and recordings that do not fit in memory.

  python -m experiments.benchmarks.scale --tasks=tasks --work=work [--quick]

Each measurement is a process of its own. A corpus of many hours is the same few hours
of features on disk, read again and again as a real one would be.
"""

import pathlib

import numpy as np
from absl import flags

from experiments import common
from experiments.benchmarks import hmm, timing
from experiments.benchmarks.svm import SPECTRA, two_classes
from jaxsvm import svm
from jaxsvm.data.corpus import Corpus, Utterance, load_audio
from jaxsvm.data.speech import Recording, load_speech
from jaxsvm.data.store import Store
from jaxsvm.formats.audio import write_audio

_HOURS = flags.DEFINE_float("hours", None, "Only run Baum-Welch over this many hours.")
_RECORDING = flags.DEFINE_float(
  "recording", None, "Only decode one this many hours long."
)
_EXAMPLES = flags.DEFINE_integer("examples", None, "Only train an SVM on this many.")
_UTTERANCE_FRAMES = 980


def baum_welch(space: common.Workspace, hours: float) -> str:
  gaussians, frames = hmm.problem(1280)
  store = Store("scale", space.work / "scale")
  stored = [
    store.add(Utterance("", path=pathlib.Path(__file__), start=float(index)), x)
    for index, x in enumerate(frames.reshape(-1, _UTTERANCE_FRAMES, hmm.DIMENSION))
  ]
  count = int(hours * 360_000 / _UTTERANCE_FRAMES)
  speech = [Recording(str(i), stored[i % len(stored)], ("w",)) for i in range(count)]
  model = hmm.word_model(gaussians)
  hmm.baum_welch_step(model, speech[:64])()  # Compiles.
  seconds, _ = timing.once(lambda: hmm.baum_welch_step(model, speech)())
  peak = timing.peak_gigabytes()
  return f"| Baum-Welch iteration, {hours:g} h | {seconds:.1f} | {peak:.2f} |"


def long_recording(space: common.Workspace, hours: float) -> str:
  model, corpus = space.baseline("strings"), space.corpus("strings", "test")
  clips, (_, rate) = (
    [load_audio(x)[0] for x in corpus],
    load_audio(corpus.utterances[0]),
  )
  rounds = max(round(hours * 3600 * rate / sum(map(len, clips))), 1)
  write_audio(space.work / "long.wav", np.concatenate(clips * rounds), rate)
  words = tuple(word for x in corpus for word in x.words or ()) * rounds
  whole = Corpus("long", (Utterance("long", words, path=space.work / "long.wav"),))

  def decode() -> tuple[list[Recording], np.ndarray]:
    speech = load_speech(whole, model.front_end)
    return speech, common.errors(model, speech)

  seconds, (speech, errors) = timing.once(decode)
  peak, minutes = timing.peak_gigabytes(), len(speech[0].features) / 6000
  separate = space.speech("strings", "test")
  rates = (
    common.wer(speech, errors),
    common.wer(separate, common.errors(model, separate)),
  )
  work = (
    f"Decoding {minutes:.0f} min in one file; WER {rates[0]:.1f}% ({rates[1]:.1f}%)"
  )
  return f"| {work} | {seconds:.1f} | {peak:.2f} |"


def large_svm(examples: int, dimension: int = 100) -> str:
  """Trains an RBF SVM whose Gram matrix would not fit."""
  x, labels = two_classes(examples, dimension, SPECTRA["correlated"])
  seconds, solution = timing.once(lambda: svm.solve(svm.Kernel("rbf"), x, labels, 1.0))
  if not solution.converged:
    raise SystemExit("The SVM did not converge, so its time means nothing.")
  work = f"An RBF SVM on {examples:,} x {dimension}"
  return f"| {work} | {seconds:.1f} | {timing.peak_gigabytes():.2f} |"


def run(space: common.Workspace) -> None:
  if _HOURS.value:
    print(baum_welch(space, _HOURS.value))
    return
  if _RECORDING.value:
    print(long_recording(space, _RECORDING.value))
    return
  if _EXAMPLES.value:
    print(large_svm(_EXAMPLES.value))
    return
  jobs = ["--hours=10", "--hours=400", "--recording=1", "--examples=100000"]
  if space.quick:
    jobs = ["--hours=0.1", "--recording=0.02", "--examples=5000"]
  rows = [
    timing.output_of(__spec__.name, [*space.arguments(), x]).strip() for x in jobs
  ]
  header = common.table(("Work", "Seconds", "Peak memory, GB"), [])
  space.report("speed-scale", "\n".join([header, *rows]))


if __name__ == "__main__":
  common.main(run)
