"""The aligner's word times, its fit scores, and recordings of hours.

  python -m experiments.alignment --tasks=tasks --work=work [--parts=word_times]

Each long recording is aligned by the command line, in a process of its own.
"""

import collections
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import soundfile
from absl import flags

from experiments import common
from jaxsvm import frontend
from jaxsvm.data.benchmarks import tasks
from jaxsvm.data.corpus import load_audio
from jaxsvm.data.speech import Recording, Speech, load_speech
from jaxsvm.formats import table
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.formats.words import first_variant
from jaxsvm.systems import aligner, storage, training
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import fit

Parts = Mapping[str, Callable[[common.Workspace], None]]


def ml_model(space: common.Workspace, task: str) -> Model:
  """The task's default ML model, tuned on its dev split; from `--models` if given."""
  if flags.FLAGS.models:
    return storage.load_model(os.path.join(flags.FLAGS.models, f"{task}.model"))
  front_end, language = space.front_end(task), space.language(task)
  if task == "books":
    front_end, folder = frontend.FrontEnd(normalisation="speaker"), space.tasks / task
    lexicon = read_dictionary(folder / "books.dic")
    language = {"lexicon": lexicon, "language": read_arpa(folder / "5k.arpa.gz")}

  def train() -> Model:
    speech, dev = (
      load_speech(space.corpus(task, x), front_end) for x in ("train", "dev")
    )
    return training.train(
      speech, "ml", dev=dev, front_end=front_end, calibrate=False, **language
    )

  return space.stage(f"{task}-default-ml", train)


def _strings(space: common.Workspace) -> Iterator[tuple[Recording, np.ndarray]]:
  """The test clips, joined as in `strings`, and each clip's span in seconds."""
  front_end, clips = space.front_end("words"), collections.defaultdict(list)
  rate, random = front_end.sample_rate, np.random.default_rng(0)
  for clip in space.corpus("words", "test"):
    clips[clip.speaker].append(clip)
  for group in (x for own in clips.values() for x in tasks.deal(own, random)):
    sounds = [tasks.trim(load_audio(x)[0], rate) for x in group]
    string, spans = tasks.join(sounds, rate, random), [(0, 0)]
    for sound in sounds:
      near = string[spans[-1][1] :][: len(sound) + rate // 3]
      start = spans[-1][1] + int(np.correlate(near, sound - sound.mean()).argmax())
      spans.append((start, start + len(sound)))
    words = tuple(word for x in group for word in x.words or ())
    (features,) = frontend.extract(front_end, [string])
    yield (
      Recording(group[0].id, features, words, group[0].speaker),
      np.divide(spans[1:], rate),
    )


def word_times(space: common.Workspace) -> None:
  speech, truths = zip(*_strings(space))
  aligned = aligner.force_align(ml_model(space, "strings"), speech)
  errors = [
    np.array([(x.start, x.end) for x in y.words]) - z for y, z in zip(aligned, truths)
  ]
  kinds = {
    "Starts": np.concatenate([x[:, 0] for x in errors]),
    "Ends": np.concatenate([x[:, 1] for x in errors]),
    "Joins": np.concatenate([(x[:-1, 1] + x[1:, 0]) / 2 for x in errors]),
  }
  rows = [
    [
      *(name, len(x)),
      *(f"{1000 * y:.0f}" for y in (np.median(x), np.median(abs(x)), abs(x).mean())),
      *(f"{100 * np.mean(abs(x) <= limit):.0f}%" for limit in (0.05, 0.1)),
    ]
    for name, x in kinds.items()
  ]
  header = "Times", "Count", "Median error, ms", "Median size, ms", "Mean size, ms"
  space.report(
    "word-times", common.table((*header, "Within 50 ms", "Within 100 ms"), rows)
  )


def _swapped_counts(model: Model, speech: Speech, seed: int) -> list[int]:
  """A twentieth of the transcripts change places."""
  chosen = np.random.default_rng(seed).permutation(len(speech))[: len(speech) // 20]
  moved = {i: speech[j].words for i, j in zip(chosen, np.roll(chosen, 1))}
  wrong = {speech[i].id for i, words in moved.items() if words != speech[i].words}
  speech = [x._replace(words=moved.get(i, x.words)) for i, x in enumerate(speech)]
  fits = {x.id: y.fit for x, y in zip(speech, aligner.force_align(model, speech))}
  worst = set(sorted(fits, key=fits.__getitem__)[: len(fits) // 10])
  named = set(fit.suspects(fits))
  return [*map(len, (fits, wrong, wrong & worst, wrong & named, named - wrong))]


def wrong_transcripts(space: common.Workspace) -> None:
  model = ml_model(space, "an4")
  speech = [*space.speech("an4", "dev"), *space.speech("an4", "test")]
  totals = np.sum([_swapped_counts(model, speech, seed) for seed in range(3)], 0)
  header = "Utterances", "Swapped", "In the worst tenth", "Named in the warning"
  space.report("wrong-transcripts", common.table((*header, "Others named"), [totals]))


def _long_row(space: common.Workspace, name: str, hours: float, missing: float) -> list:
  """Joins the test sentences, over and over if need be, and aligns them."""
  corpus, work = space.corpus("books", "test").utterances, space.work
  sounds = [load_audio(x)[0] for x in corpus]
  rate, lengths = load_audio(corpus[0])[1], np.array([*map(len, sounds)])
  count = max(round(len(corpus) * hours * 3600 * rate / lengths.sum()), len(corpus))
  order = np.arange(count) % len(corpus)
  with soundfile.SoundFile(work / "long.wav", "w", rate, 1) as file:
    for index in order:
      file.write(sounds[index])
  del sounds
  absent = np.random.default_rng(0).permutation(count) < missing * count
  said = [(i, x) for i in np.flatnonzero(~absent) for x in corpus[order[i]].words or ()]
  text = " ".join(word for _, word in said)
  table.write_table(work / "long.tsv", ("path", "text"), [("long.wav", text)])
  paths = {"data": "long.tsv", "model": "books.model", "output": "long.ctm"}
  arguments = [f"--{flag}={work / path}" for flag, path in paths.items()]
  process = subprocess.Popen([sys.executable, "-m", "jaxsvm", "align", *arguments])
  _, status, usage = os.wait4(process.pid, 0)
  assert status == 0
  found = list(first_variant(read_transcripts(work / "long.ctm")["long"]))
  ends = lengths[order].cumsum() / rate
  places = [(ends.searchsorted((x.start + x.end) / 2), x.word) for x in found]
  inside = (collections.Counter(said) & collections.Counter(places)).total()
  seconds = usage.ru_utime + usage.ru_stime
  return [
    *(
      name,
      f"{ends[-1] / 60:.0f}",
      f"{len(said):,}",
      f"{100 * inside / len(said):.2f}%",
    ),
    *(f"{seconds:.0f}", f"{ends[-1] / seconds:.0f}", usage.ru_maxrss * 1024 / 1e9),
  ]


def long_recordings(space: common.Workspace) -> None:
  storage.save_model(space.work / "books.model", ml_model(space, "books"))
  rows = [
    _long_row(space, "Whole", 0, 0),
    _long_row(space, "A tenth of the sentences missing", 0, 0.1),
    _long_row(space, "Whole, repeated", 0.1 if space.quick else 3, 0),
  ]
  header = "Transcript", "Minutes", "Words", "In their sentence", "Processor s"
  space.report("long-alignment", common.table((*header, "Times real time", "GB"), rows))


def define_flags(parts: Parts) -> None:
  flags.DEFINE_list("parts", list(parts), "The measurements to make.")
  flags.DEFINE_string("models", None, "A folder of TASK.model, to save training them.")


def run_parts(space: common.Workspace, parts: Parts) -> None:
  space.work.mkdir(parents=True, exist_ok=True)
  for name in flags.FLAGS.parts:
    parts[name](space)


PARTS = {x.__name__: x for x in (word_times, wrong_transcripts, long_recordings)}

if __name__ == "__main__":
  define_flags(PARTS)
  common.main(lambda space: run_parts(space, PARTS))
