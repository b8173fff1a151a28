"""Copies of training speech at other speeds and gains, in other channels and noises.

A copy depends only on the seed, its original's id and its number. Its audio is never
written, and its features go to disk once they pass `store.MEMORY_BYTES`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsvm.data import distortions, mixing
from jaxsvm.data.corpus import Corpus, Utterance
from jaxsvm.data.speech import Recording, Speech, load_speech
from jaxsvm.data.splits import COPY_MARK
from jaxsvm.data.utterance import load_sound
from jaxsvm.errors import InputError, check_range
from jaxsvm.formats import audio
from jaxsvm.formats.audio import Samples
from jaxsvm.frontend import FrontEnd

__all__ = ["Augmentation", "Variation", "make_copies"]

# Babble is made of the first seconds of this many utterances.
_VOICES, _VOICE_SECONDS = 48, 8
# A longer noise recording, or more of them, would add memory and little else.
_MOST_NOISE_SAMPLES = 2**26


@dataclasses.dataclass(frozen=True)
class Augmentation:
  """How training data is augmented. Fields left as `None` are set by the method.

  Attributes:
    noises: Recordings of noise, or folders of them, to mix into the copies.
    copies: Of each utterance, at other speeds, gains, channels and SNRs; 0 for none.
      By default the method's own number, and fewer for a large corpus.
    seed: Gives other copies, and other random starts.
  """

  noises: tuple[str, ...] = ()
  copies: int | None = None
  seed: int = 0

  def __post_init__(self) -> None:
    check_range(self, not_negative="copies seed")
    if self.noises and self.copies == 0:
      raise InputError("noises are mixed into copies, so copies must be above 0")
    mixing.find_noises(self.noises)


class Variation(NamedTuple):
  """How far copies stray from their originals.

  Attributes:
    speed: The most that they are faster or slower, as a share.
    gain_db: The most that they are louder or quieter.
    channel_db: The standard deviation of their frequency response.
    snrs: The range of the SNR of added noise, in decibels.
    noisy: The share of them that get noise.
  """

  speed: float = 0.12
  gain_db: float = 6.0
  channel_db: float = 3.0
  snrs: tuple[float, float] = (-2.0, 22.0)
  noisy: float = 0.9


def utterance_of(recording: Recording) -> Utterance | None:
  """The audio that a recording's features came from, if `load_speech` made them.

  Features outlive their audio, and can still be trained on once it is gone.
  """
  utterance = getattr(recording.features, "utterance", None)
  return utterance if utterance and utterance.path.is_file() else None


def make_copies(
  speech: Speech,
  front_end: FrontEnd,
  count: int,
  augmentation: Augmentation = Augmentation(),
  variation: Variation = Variation(),
  by_speaker: bool = False,
) -> list[Recording]:
  """Distorted copies of the recordings that have audio, unadapted.

  A copy's id and speaker are its original's with a mark, which `splits.original` drops.

  Args:
    speech: From `load_speech`.
    front_end: The one that made its features.
    count: Of copies of each recording.
    augmentation: The noises and the seed.
    variation: The ranges of the distortions.
    by_speaker: Whether a copy of a speaker keeps one speed, gain and channel, as
      per-speaker CMVN and fMLLR need.
  """
  rate, seed = front_end.sample_rate, augmentation.seed
  originals = [(x, utterance) for x in speech if (utterance := utterance_of(x))]
  copies = tuple(
    dataclasses.replace(
      utterance,
      id=f"{recording.id}{COPY_MARK}{number}",
      speaker=f"{recording.speaker}{COPY_MARK}{number}",
      words=recording.words,
    )
    for number in range(count)
    for recording, utterance in originals
  )
  if not copies:
    return []
  noises, voices = _noises(tuple(augmentation.noises), rate), []
  if variation.noisy:
    step = math.ceil(len(originals) / _VOICES)
    voices = [_voice(utterance, rate) for _, utterance in originals[::step]]

  def distort(copy: Utterance, samples: Samples) -> Samples:
    random = mixing.generator(seed, "channel", copy.speaker if by_speaker else copy.id)
    speed = 1 + random.uniform(-1, 1) * variation.speed
    gains = distortions.random_channel(random, variation.channel_db)
    gains += random.uniform(-1, 1) * variation.gain_db
    samples = distortions.filtered(samples, rate, gains, speed)
    random = mixing.generator(seed, "noise", copy.id)
    if random.random() < variation.noisy:
      noise = distortions.random_noise(random, len(samples), rate, noises, voices)
      gain = mixing.noise_gain(samples, noise, rate, random.uniform(*variation.snrs))
      samples = samples + (gain or 0) * noise
    # Speeding up must not leave less than one frame.
    return np.pad(samples, (0, max(front_end.window_samples - len(samples), 0)))

  return load_speech(Corpus("the augmented copies", copies), front_end, distort=distort)


@functools.lru_cache(maxsize=1)
def _noises(paths: tuple[str, ...], rate: int) -> list[Samples]:
  files, noises = mixing.find_noises(paths), []
  for path in files.values():
    samples = audio.resample(*audio.read_audio(path), rate)
    if not mixing.active_power(samples, rate) > mixing.SILENT_POWER:
      raise InputError(f"{path}: is silent, so it cannot serve as noise")
    noises.append(samples[: max(_MOST_NOISE_SAMPLES // len(files), rate)].copy())
  return noises


def _voice(utterance: Utterance, rate: int) -> Samples:
  samples = audio.resample(*load_sound(utterance)[:2], rate)[: _VOICE_SECONDS * rate]
  return samples / (samples.std() or 1)
