"""Lays out the benchmark tasks as Kaldi data folders."""

import dataclasses
import pathlib
import shutil
from collections.abc import Iterator, Sequence

from jaxsvm.data import mixing
from jaxsvm.data.benchmarks import books, joining, sources
from jaxsvm.data.benchmarks.sources import Splits
from jaxsvm.data.corpus import Utterance, write_kaldi_folder
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import some_of

__all__ = ["CORPUS_OF_TASK", "prepare", "prepare_noises"]

CORPUS_OF_TASK = {
  "words": "commands",
  "strings": "commands",
  "digits": "fsdd",
  "an4": "an4",
  "books": "books",
}
RATE = 8000  # Of every task but an4 and books.
_JOINED = ("strings", "digits")
_LONGEST_NOISE_SECONDS = 120


def _narrowband(path: pathlib.Path) -> audio.Samples:
  return audio.resample(*audio.read_audio(path), RATE)


def _word(clip: Utterance, folder: pathlib.Path) -> Utterance:
  """The clip itself, or a copy at the task's rate."""
  samples, rate = audio.read_audio(clip.path)
  if rate == RATE:
    return clip
  path = folder / "audio" / files.file_name(clip.id, ".wav")
  audio.write_audio(path, audio.resample(samples, rate, RATE), RATE)
  return dataclasses.replace(clip, path=path)


def _strings(
  clips: Sequence[Utterance], folder: pathlib.Path, trim: bool, rounds: int, seed: int
) -> Iterator[Utterance]:
  """Joins each speaker's clips. A round is the same however many others there are."""
  for speaker in sorted({clip.speaker for clip in clips}):
    own = sorted((c for c in clips if c.speaker == speaker), key=lambda c: c.id)
    sounds = {clip: _narrowband(clip.path) for clip in own}
    if trim:
      sounds = {clip: joining.trim(sound, RATE) for clip, sound in sounds.items()}
    for turn in range(rounds):
      random = mixing.generator(seed, folder.name, speaker, turn)
      for index, group in enumerate(joining.deal(own, random)):
        name = f"{speaker}-{folder.name}-{turn}-{index:03}"
        path = folder / "audio" / files.file_name(name, ".wav")
        string = joining.join([sounds[clip] for clip in group], RATE, random)
        audio.write_audio(path, string, RATE)
        words = tuple(word for clip in group for word in clip.words or ())
        yield Utterance(name, words, speaker, path)


def _read_source(task: str, source: pathlib.Path, seed: int) -> Splits:
  if task not in CORPUS_OF_TASK:
    raise InputError(f"no task {task!r}; choose from {', '.join(CORPUS_OF_TASK)}")
  if task == "an4":
    splits = sources.an4(source, seed)
  elif task == "books":
    splits = books.read_splits(source)
  else:
    splits = sources.fsdd(source) if task == "digits" else sources.commands(source)
  if empty := [split for split, clips in splits.items() if not clips]:
    raise InputError(f"{source}: too few recordings: none for {some_of(empty)}")
  return splits


def prepare(
  task: str, source: StrPath, output: StrPath, rounds: int = 1, seed: int = 0
) -> Splits:
  """Writes a task's train, dev and test folders, and returns their utterances.

  Args:
    task: "words", "strings", "digits", "an4" or "books".
    source: A copy of the task's corpus, or a folder of such copies.
    output: Gets a subfolder for each split; for an4 and books, also the dictionary
      and language models.
    rounds: How many times each clip is used in strings, shuffled anew each time.
    seed: For the strings, and for the dev speakers of an4.
  """
  source, output = pathlib.Path(source), pathlib.Path(output)
  if rounds < 1 or (rounds > 1 and task not in _JOINED):
    raise InputError(f"{task} cannot have {rounds} rounds")
  splits = _read_source(task, source, seed)
  for split, clips in splits.items():
    folder = output / split
    if task == "words":
      splits[split] = [_word(clip, folder) for clip in clips]
    elif task in _JOINED:
      splits[split] = list(_strings(clips, folder, task == "strings", rounds, seed))
    write_kaldi_folder(folder, splits[split], keep_ids=True)
  extras = books.language_files(source) if task == "books" else []
  if task == "an4":
    extras = [sources.an4_root(source) / "etc" / x for x in ("an4.dic", "an4.lm")]
  for path in extras:
    with (
      files.open_input(path) as original,
      files.atomic_write(output / path.name) as copy,
    ):
      shutil.copyfileobj(original, copy)
  return splits


def prepare_noises(source: StrPath, output: StrPath) -> list[str]:
  """Writes up to two minutes of each test noise at 8 kHz, and returns their names."""
  names = sorted({c.noise for group in mixing.TEST_SETS.values() for c in group})
  root = sources.find_root(pathlib.Path(source), "noise", f"{names[0]}.*")
  recordings = mixing.find_noises([root])
  if missing := [name for name in names if name not in recordings]:
    raise InputError(f"{root}: has no recording of {some_of(missing)}")
  for name in names:
    samples, rate = audio.read_audio(recordings[name], channel=0)
    samples = audio.resample(samples[: _LONGEST_NOISE_SECONDS * rate], rate, RATE)
    audio.write_audio(pathlib.Path(output, f"{name}.flac"), samples, RATE)
  return names
