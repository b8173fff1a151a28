"""A Whisper encoder against MFCCs, the margin on top of it, and Whisper itself.

  python -m experiments.encoders --tasks=tasks --work=work

Every model is trained and run by the command line with default flags, in a process of
its own, so the times are those of whole commands. The last table needs the tools of
`whisper_peer`, whose transcripts are kept in WORK/whisper.
"""

import json
import pathlib
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from experiments import common
from experiments.commands import Cost, jaxsvm
from jaxsvm.data import splits
from jaxsvm.data.corpus import Utterance, load_audio, read_corpus, write_kaldi_folder
from jaxsvm.data.speech import Speech
from jaxsvm.formats.transcripts import read_words
from jaxsvm.report.significance import paired_bootstrap
from jaxsvm.systems import tuning

ENCODER = "--encoder=openai/whisper-base"
_SYSTEMS = {
  "MFCCs": ["--method=ml"],
  "Encoder": ["--method=ml", ENCODER],
  "Margin": ["--method=deep"],  # From the one before.
}
_DRAWS, _FOLDS = 3, 3
# Whisper is slow, so it hears one utterance in so many.
_EVERY = {"an4": 5, "books": 9, "A": 41, "B": 41, "C": 47, "words": 37}
# Of each set's mixtures of every test string with every noise and SNR, one in so many.
_STRIDES = {"A": 7, "B": 7, "C": 3}


def folder(
  space: common.Workspace, name: str, data: Iterable[Utterance]
) -> pathlib.Path:
  """Writes some utterances as a corpus, once."""
  if not (path := space.work / "data" / name).exists():
    write_kaldi_folder(path, list(data))
  return path


def noisy_set(space: common.Workspace, name: str) -> pathlib.Path:
  """A sample of a test set of `strings`, even over its strings, noises and SNRs."""
  if not (pooled := space.work / "data" / f"all-{name}").exists():
    sources = f"--data={space.tasks}/strings/test", f"--noises={space.tasks}/noise"
    jaxsvm("mix", *sources, f"--sets={name}", "--layout=pooled", f"--output={pooled}")
  return folder(space, name, read_corpus(pooled).utterances[:: _STRIDES[name]])


class Result(NamedTuple):
  """A system on a test set: each utterance's errors, and what the commands cost."""

  errors: dict[str, int]
  training: Cost
  decoding: Cost


def errors_in(data: Iterable[Utterance], path: pathlib.Path) -> dict[str, int]:
  said, utterances = read_words(path), list(data)
  errors = tuning.word_errors(
    cast(Speech, utterances), (said[x.id] for x in utterances)
  )
  return {x.id: count for x, count in zip(utterances, errors.tolist())}


def result(
  space: common.Workspace, system: str, train: pathlib.Path, test: pathlib.Path
) -> Result:
  """Trains a system, unless that has been done, and decodes a test set with it."""
  task, arguments = train.parent.name, list(_SYSTEMS[system])
  name = f"{task}-{train.name}"
  if system == "Margin":
    result(space, "Encoder", train, test)
    arguments.append(f"--init={space.work}/{name}-Encoder.model")
  elif task == "books":
    arguments += [
      f"--lexicon={train.parent}/books.dic",
      f"--lm={train.parent}/5k.arpa.gz",
    ]
  elif "an4" in name:
    stem = space.tasks / "an4" / "an4"
    arguments += [f"--lexicon={stem}.dic", f"--lm={stem}.lm"]
  if train.name == "train" and task != "an4":
    arguments.append(f"--dev={train.parent}/dev")
  model = f"--model={space.work}/{name}-{system}.model"
  output = space.work / f"{name}-{system}-{test.name}.txt"
  training = space.stage(
    f"{name}-{system}",
    lambda: tuple(jaxsvm("train", f"--data={train}", model, *arguments)),
  )
  decoding = space.stage(
    output.stem,
    lambda: tuple(jaxsvm("decode", f"--data={test}", model, f"--output={output}")),
  )
  return Result(errors_in(read_corpus(test), output), Cost(*training), Cost(*decoding))


Split = tuple[pathlib.Path, pathlib.Path]


def folds(data: Iterable[Utterance], count: int) -> list[tuple[Any, Any]]:
  """Folds by speaker, for which utterances have all that recordings do."""
  return splits.folds(cast(Speech, list(data)), count)


def an4_folds(space: common.Workspace) -> Iterator[Split]:
  for number, parts in enumerate(folds(space.corpus("an4", "all"), _FOLDS)):
    train, test = (folder(space, f"an4-{number}-{x}", y) for x, y in zip("ab", parts))
    yield train, test


def draws(space: common.Workspace, takes: int) -> Iterator[Split]:
  """Takes of each command from random speakers, and a share of the test speakers."""
  corpus, test = (
    space.corpus("words", "train"),
    space.corpus("words", "test").utterances,
  )
  for seed in range(_DRAWS):
    shuffled = [
      corpus.utterances[i] for i in np.random.default_rng(seed).permutation(len(corpus))
    ]
    words = sorted({x.words or () for x in corpus})
    chosen = [
      x for word in words for x in [y for y in shuffled if y.words == word][:takes]
    ]
    share = folds(test, _DRAWS)[seed][1]
    yield (
      folder(space, f"takes-{takes}-{seed}", chosen),
      folder(space, f"share-{seed}", share),
    )


def rows_of(space: common.Workspace, part: str) -> dict[str, list[Split]]:
  """The training and test sets of each row. A row of several pools their errors."""
  if part == "an4":
    return {"an4": list(an4_folds(space))}
  if part == "books":
    return {"books": [(space.tasks / "books/train", space.tasks / "books/test")]}
  if part == "noise":
    return {x: [(space.tasks / "strings/train", noisy_set(space, x))] for x in _STRIDES}
  return {"1 take": list(draws(space, 1)), "5 takes": list(draws(space, 5))}


def removed(data: list[Utterance], before: np.ndarray, after: np.ndarray) -> str:
  speakers = [x.speaker for x in data]
  groups = speakers if len(set(speakers)) >= 10 else [x.id for x in data]
  words = [len(x.words or ()) for x in data]
  value, low, high = paired_bootstrap(before, after, words, groups).relative_gain
  return f"{value:.0f}% ({low:.0f} to {high:.0f})"


def seconds_of(data: Iterable[Utterance]) -> float:
  return sum(len(samples) / rate for samples, rate in map(load_audio, data))


def whisper(
  space: common.Workspace, size: str, name: str, test: pathlib.Path
) -> tuple[int, str]:
  """Whisper's errors on a sample of a test set, and its speed in times real time."""
  if not (output := space.work / "whisper" / f"{name}-{size}.txt").exists():
    command = [sys.executable, "-m", "experiments.whisper_peer", f"--data={test}"]
    command += [f"--size={size}", f"--every={_EVERY[name]}", f"--output={output}"]
    subprocess.run([*command, *["--vocabulary"] * (name != "books")], check=True)
  errors = errors_in(read_corpus(test).utterances[:: _EVERY[name]], output)
  cost = json.loads(pathlib.Path(f"{output}.json").read_text())
  return sum(errors.values()), f"{cost['audio'] / cost['processor']:.1f}"


def beside_whisper(
  space: common.Workspace, name: str, ours: dict[str, int]
) -> list[object]:
  """A row of errors on the sample that Whisper hears."""
  test = noisy_set(space, name) if name in _STRIDES else space.tasks / name / "test"
  sample = read_corpus(test).utterances[:: _EVERY[name]]
  errors, speeds = zip(*(whisper(space, x, name, test) for x in ("base", "small")))
  words = sum(len(x.words or ()) for x in sample)
  # A Kaldi folder puts the speaker before any id that does not start with it.
  own = (ours[x.id if x.id in ours else f"{x.speaker}-{x.id}"] for x in sample)
  return [name, words, sum(own), *errors, *speeds]


def run(space: common.Workspace) -> None:
  rows, costs, peers = [], [], []
  for part in ("an4", "books", "noise", "takes"):
    systems = list(_SYSTEMS)[: 3 if part in ("books", "noise") else 2]
    for name, pairs in rows_of(space, part).items():
      data = [x for _, test in pairs for x in read_corpus(test)]
      words, before = sum(len(x.words or ()) for x in data), None
      cells: list[object] = []
      for system in systems:
        found = [result(space, system, *x) for x in pairs]
        by_id = {key: count for x in found for key, count in x.errors.items()}
        errors = np.array([by_id[x.id] for x in data])
        cells.append(float(100 * errors.sum() / words))
        cells += [] if before is None else [removed(data, before, errors)]
        before, (_, training, decoding) = errors, found[0]
        if name in ("books", "B"):
          speed = f"{seconds_of(data) / decoding.seconds:.0f}"
          costs.append([name, system, f"{training.seconds:.0f}", training[1], speed])
      rows.append([name, words, *cells, *[""] * (5 - len(cells))])
      if name != "1 take":
        peers.append(beside_whisper(space, name.replace("5 takes", "words"), by_id))
  header = ["MFCCs", "Encoder", "Errors removed", "Then `deep`", "Errors removed"]
  space.report("encoders-errors", common.table(("Test", "Words", *header), rows))
  header = ["Training, s", "Its peak, GB", "Decoding, times real time"]
  space.report("encoders-costs", common.table(("Test", "System", *header), costs))
  header = ["Ours", "Whisper-base", "Whisper-small", "Base's speed", "Small's speed"]
  space.report("encoders-whisper", common.table(("Sample", "Words", *header), peers))


if __name__ == "__main__":
  common.main(run)
