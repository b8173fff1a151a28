"""Commands found, against false triggers, in streams of read speech and noise.

  python -m experiments.listening --tasks=tasks --work=work [--split=dev]

Each model is trained by the command line, and a `Listener` hears the stream.
PocketSphinx's keyword search, with its own English model, hears the same stream.
"""

import pathlib
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from absl import flags

from experiments import common, encoders, streams
from experiments.commands import jaxsvm
from experiments.streams import RATE, Stream
from jaxsvm import systems
from jaxsvm.formats import audio
from jaxsvm.formats.words import TimedWord
from jaxsvm.systems.listening import USUAL_PAUSE_SECONDS, USUAL_REJECT

_SPLIT = flags.DEFINE_enum("split", "test", ["dev", "test"], "Whose speech to hear.")
_TRIGGERS = 2, 10, 30  # In an hour of read speech.
_SLACK_SECONDS = 0.3
_CHUNK = RATE // 50
_PEER_RATE, _PEER_THRESHOLD = 16000, 1e-5


class Run(NamedTuple):
  """What a listener heard, its share of a core, and its delay at the 99th centile."""

  heard: list[TimedWord]
  load: float
  delay: float


def listen(path: pathlib.Path, stream: Stream) -> Run:
  """Feeds 20 ms at a time. A delay is the pause, and the work on its last chunk."""
  listener = systems.Listener(systems.load_model(path), RATE, reject=0)
  heard, delays = [], []
  begun = time.process_time()
  for first in range(0, len(stream.samples), _CHUNK):
    start = time.perf_counter()
    for x in listener.feed(stream.samples[first : first + _CHUNK]):
      heard.append(TimedWord(x.text, x.start, x.end, x.confidence))
      delays.append(
        time.perf_counter() - start + USUAL_PAUSE_SECONDS + 2 * _CHUNK / RATE
      )
  load = (time.process_time() - begun) * RATE / len(stream.samples)
  return Run(heard, load, float(np.percentile(delays, 99)))


def pocketsphinx(words: Sequence[str], stream: Stream, keys: pathlib.Path) -> Run:
  import pocketsphinx

  keys.write_text("".join(f"{x} /{_PEER_THRESHOLD}/\n" for x in words))
  decoder = pocketsphinx.Decoder(kws=str(keys), lm=None, loglevel="FATAL")
  heard, begun, size = [], time.process_time(), 60 * RATE
  for first in range(0, len(stream.samples), size):
    samples = audio.resample(stream.samples[first : first + size], RATE, _PEER_RATE)
    decoder.start_utt()
    decoder.process_raw(np.int16(samples.clip(-1, 1) * 32767).tobytes(), full_utt=True)
    decoder.end_utt()
    for x in decoder.seg() or ():
      start, end = (first / RATE + t / 100 for t in (x.start_frame, x.end_frame))
      heard.append(TimedWord(x.word.strip(), start, end, x.prob))
  return Run(heard, (time.process_time() - begun) * RATE / len(stream.samples), np.nan)


def cells(run: Run, stream: Stream, reject: float | None) -> list[str]:
  """A false trigger is anything heard where no command was said."""
  starts, ends = np.array([(x.start, x.end) for x in stream.commands]).T
  found, false = np.full(len(starts), -np.inf), []
  for word, start, end, confidence, _ in run.heard:
    middle = (start + end) / 2
    near = (starts - _SLACK_SECONDS < middle) & (middle < ends + _SLACK_SECONDS)
    false += [confidence or 0] * (not near.any())
    for index in np.flatnonzero(near):
      if stream.commands[index].word == word:
        found[index] = max(found[index], confidence or 0)
  worst = np.r_[np.sort(false)[::-1], [-np.inf] * 100]
  row = [f"{np.mean(found > worst[int(x * stream.hours)]):.1%}" for x in _TRIGGERS]
  if reject is None:
    return [*row, "", "", f"{run.load:.1%}", ""]
  usual = (
    f"{np.mean(found >= reject):.1%}",
    f"{(worst >= reject).sum() / stream.hours:.0f}",
  )
  return [*row, *usual, f"{run.load:.1%}", f"{run.delay:.2f}"]


def run(space: common.Workspace) -> None:
  split = _SPLIT.value
  commands = space.corpus("words", split).utterances
  sentences = [*space.corpus("books", split)]
  stream = streams.stream(space, commands, sentences, streams.NOISES[split])
  sets = {
    "Five takes": next(encoders.draws(space, 5))[0],
    "All": space.tasks / "words/train",
  }
  rows = []
  for front_end, more in ("Encoder", [encoders.ENCODER]), ("MFCCs", []):
    for name, data in sets.items():
      model = space.work / f"listening-{front_end}-{data.name}.model"
      if not model.exists():
        jaxsvm("train", f"--data={data}", f"--model={model}", "--method=ml", *more)
      rows.append(
        [
          f"{front_end}, {name.lower()}",
          *cells(listen(model, stream), stream, USUAL_REJECT),
        ]
      )
      print(rows[-1], flush=True)
  words = sorted({x.word for x in stream.commands})
  peer = pocketsphinx(words, stream, space.work / "keywords.txt")
  rows.append(["PocketSphinx", *cells(peer, stream, None)])
  header = [f"Found at {x} an hour" for x in _TRIGGERS]
  header += ["Found by default", "Its false triggers", "Share of a core", "Delay, s"]
  print(f"{len(stream.commands)} commands, {stream.hours:.2f} hours of read speech")
  space.report("listening", common.table(("System", *header), rows))


if __name__ == "__main__":
  common.main(run)
