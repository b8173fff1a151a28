"""Commands found, against false triggers, in streams of read speech and noise.

  python -m experiments.listening --tasks=tasks --work=work [--split=dev]

Each model is trained by the command line, and a `Listener` hears the stream.
"""

import functools
import pathlib

import numpy as np
from absl import flags

from experiments import common, recipes, streams
from experiments.commands import jaxsvm
from experiments.streams import RATE, Stream
from jaxsvm import systems
from jaxsvm.data.corpus import Utterance, write_kaldi_folder
from jaxsvm.formats.words import TimedWord
from jaxsvm.systems.listening import USUAL_REJECT

_SPLIT = flags.DEFINE_enum("split", "test", ["dev", "test"], "Whose speech to hear.")
_TRIGGERS = 10  # In an hour of read speech.
_SLACK_SECONDS = 0.3
_TAKES = 5
_FRONT_ENDS = {"Encoder": recipes.ENCODER, "MFCCs": recipes.ML}


def listen(path: pathlib.Path, stream: Stream) -> list[TimedWord]:
  listener = systems.Listener(systems.load_model(path), RATE, reject=0)
  chunks = np.array_split(stream.samples, len(stream.samples) // RATE)
  heard = [x for chunk in chunks for x in listener.feed(chunk)] + listener.finish()
  return [TimedWord(x.text, x.start, x.end, x.confidence) for x in heard]


def cells(heard: list[TimedWord], stream: Stream) -> tuple[str, ...]:
  """A false trigger is anything heard where no command was said."""
  starts, ends = np.array([(x.start, x.end) for x in stream.commands]).T
  found, false = np.full(len(starts), -np.inf), []
  for word, start, end, confidence, _ in heard:
    middle = (start + end) / 2
    near = (starts - _SLACK_SECONDS < middle) & (middle < ends + _SLACK_SECONDS)
    false += [confidence or 0] * (not near.any())
    for index in np.flatnonzero(near):
      if stream.commands[index].word == word:
        found[index] = max(found[index], confidence or 0)
  worst = np.r_[np.sort(false)[::-1], [-np.inf] * 100]
  return (
    f"{np.mean(found > worst[int(_TRIGGERS * stream.hours)]):.1%}",
    f"{np.mean(found >= USUAL_REJECT):.1%}",
    f"{(worst >= USUAL_REJECT).sum() / stream.hours:.0f}",
  )


def few_takes(utterances: list[Utterance]) -> list[Utterance]:
  """Some takes of each command, by random speakers."""
  order = np.random.default_rng(0).permutation(len(utterances))
  shuffled, words = [utterances[i] for i in order], {x.words or () for x in utterances}
  takes = ([x for x in shuffled if x.words == word] for word in sorted(words))
  return [x for each in takes for x in each[:_TAKES]]


def run(space: common.Workspace) -> None:
  split, train = _SPLIT.value, list(space.corpus("words", "train"))
  commands = space.corpus("words", split).utterances
  sentences = [*space.corpus("books", split)]
  stream = streams.stream(space, commands, sentences, streams.NOISES[split])

  def measure(name: str, system: recipes.System, takes: list[Utterance]) -> tuple:
    data, model = space.work / name, space.work / f"{name}.model"
    write_kaldi_folder(data, takes)
    jaxsvm("train", f"--data={data}", f"--model={model}", *system.training.split())
    return cells(listen(model, stream), stream)

  rows = []
  for front_end, system in _FRONT_ENDS.items():
    for takes in few_takes(train), train:
      name = f"listening-{split}-{front_end}-{len(takes)}"
      found = space.stage(name, functools.partial(measure, name, system, takes))
      rows.append([front_end, f"{len(takes):,}", *found])
  header = "Front end", "Takes in all", f"Found at {_TRIGGERS} false triggers an hour"
  more = "Found by default", "False triggers an hour by default"
  space.report("listening", common.table((*header, *more), rows))


if __name__ == "__main__":
  common.main(run)
