"""Streams of spoken commands amid read speech and noise, to test a listener on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments import common
from jaxsvm.data.corpus import Utterance, load_audio
from jaxsvm.formats import audio
from jaxsvm.formats.words import TimedWord

RATE = 8000
# Those of set A may have been heard in training, and those of set B never are.
NOISES = {
  "dev": ("cafe_babble", "construction", "exercise_bike", "train"),
  "test": ("boat", "rain", "running_tap", "waterfall"),
}
_GAP_SECONDS = 0.6, 1.2
_LEVEL, _SNR_DB = 0.05, 20.0
_NOISE_SECONDS = 120


class Stream(NamedTuple):
  """Samples, the commands in them, and the hours of read speech."""

  samples: np.ndarray
  commands: list[TimedWord]
  hours: float


def _sound(utterance: Utterance) -> tuple[np.ndarray, float, float]:
  """The samples at one level, and when their loud part starts and ends."""
  samples = audio.resample(*load_audio(utterance), RATE)
  size = RATE // 100
  powers = np.square(samples[: len(samples) // size * size]).reshape(-1, size).mean(1)
  loud = np.flatnonzero(powers > powers.max() / 300)
  return samples * _LEVEL / np.sqrt(powers[loud].mean()), loud[0] / 100, loud[-1] / 100


def stream(
  space: common.Workspace,
  commands: Sequence[Utterance],
  sentences: Sequence[Utterance],
  noises: Sequence[str],
) -> Stream:
  """Shuffles commands and sentences, with short gaps, over noises that take turns."""
  rng, parts, said, hours, now = np.random.default_rng(0), [], [], 0.0, 0
  for index in rng.permutation(len(commands) + len(sentences)):
    gap = np.zeros(int(rng.uniform(*_GAP_SECONDS) * RATE), np.float32)
    utterance, now = [*commands, *sentences][index], now + len(gap)
    samples, start, end = _sound(utterance)
    if index < len(commands):
      word = " ".join(utterance.words or ())
      said.append(TimedWord(word, now / RATE + start, now / RATE + end))
    else:
      hours += len(samples) / RATE / 3600
    parts += [gap, samples]
    now += len(samples)
  mixed, size = (
    np.concatenate([*parts, np.zeros(RATE)], dtype=np.float32),
    _NOISE_SECONDS * RATE,
  )
  paths = [next((space.tasks / "noise").rglob(f"{x}.*")) for x in noises]
  sounds = [audio.resample(*audio.read_audio(x), RATE) for x in paths]
  for number, first in enumerate(range(0, len(mixed), size)):
    noise, part = sounds[number % len(sounds)], mixed[first : first + size]
    part += np.resize(noise, len(part)) * _LEVEL / noise.std() / 10 ** (_SNR_DB / 20)
  return Stream(mixed.clip(-1, 1), said, hours)
