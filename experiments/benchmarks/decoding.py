"""Times decoding beside PocketSphinx.

  python -m experiments.benchmarks.decoding --tasks=tasks --work=work [--quick]

Both recognisers get an4's test audio, dictionary and LM. PocketSphinx uses the English
acoustic model in its package, since it cannot read ours.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pocketsphinx

from experiments import common
from experiments.benchmarks import timing
from jaxsvm import lattice
from jaxsvm.data.corpus import load_audio
from jaxsvm.data.speech import load_speech
from jaxsvm.systems import recognition, tuning
from jaxsvm.systems.model import Model

Decoder = Callable[[], Sequence[Sequence[str]]]  # Gives the words of each utterance.


def run(space: common.Workspace) -> None:
  model, corpus, rows = space.baseline("an4"), space.corpus("an4", "test"), []
  speech = space.speech("an4", "test")
  audio = [(32767 * load_audio(x)[0]).astype("<i2").tobytes() for x in corpus]
  duration = sum(len(x.features) for x in speech) * model.frame_seconds

  def add(name: str, work: Decoder, warm_up: bool = True) -> None:
    first = timing.once(work)[0] if warm_up else np.nan
    with timing.timed(seconds := np.zeros(2)):
      hypotheses = work()
    wer = common.wer(speech, tuning.word_errors(speech, hypotheses))
    speed = f"{duration / seconds[0]:.0f}"
    rows.append(
      (
        name,
        wer,
        *seconds.tolist(),
        speed,
        first if warm_up else "",
        timing.peak_gigabytes(),
      )
    )

  def ours(model: Model, lattices: bool) -> Decoder:
    def work() -> Sequence[Sequence[str]]:
      features = load_speech(corpus, model.front_end)
      return [
        model.words(x.segments)
        for x in recognition.recognise_each(model, features, lattices)
      ]

    return work

  stem = space.tasks / "an4" / "an4"
  peer = pocketsphinx.Decoder(dict=f"{stem}.dic", lm=f"{stem}.lm", loglevel="FATAL")

  def theirs() -> Iterator[list[str]]:
    for samples in audio:
      peer.start_utt()
      peer.process_raw(samples, full_utt=True)
      peer.end_utt()
      yield peer.hyp().hypstr.split() if peer.hyp() else []

  add("jaxsvm", ours(model, False))
  add("jaxsvm, with lattices", ours(model, True))
  add("PocketSphinx", lambda: list(theirs()), warm_up=False)
  header = (
    "Decoder",
    "WER %",
    "Seconds",
    "Processor s",
    "Times real time",
    "First call, s",
  )
  space.report("speed-decoding", common.table((*header, "Peak GB so far"), rows))
  oracle = []
  for found, said in zip(recognition.recognise(model, speech, lattices=True), speech):
    assert found.lattice is not None
    oracle.append(lattice.oracle(found.lattice, said.words or ()).errors)
  row = "Oracle of our lattices", common.wer(speech, np.array(oracle))
  space.report("lattice-oracle", common.table(("Path", "WER %"), [row]))


if __name__ == "__main__":
  common.main(run)
