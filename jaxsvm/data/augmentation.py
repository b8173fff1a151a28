"""Copies of training speech at other speeds and gains, in other channels and noises.

A copy depends only on the seed, its original's id and its number. Its audio is never
written, and its features go to disk once they pass `store.MEMORY_BYTES`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsvm.data import mixing
from jaxsvm.data.corpus import Corpus, Utterance
from jaxsvm.data.speech import Recording, Speech, load_speech
from jaxsvm.data.splits import COPY_MARK
from jaxsvm.data.utterance import load_sound
from jaxsvm.errors import InputError, check_range
from jaxsvm.formats import audio
from jaxsvm.formats.audio import Samples
from jaxsvm.frontend import FeatureExtractor, as_cepstral

__all__ = ["Augmentation", "Variation", "make_copies"]

Gains = Float[np.ndarray, " knot"]

# Babble is made of the first seconds of this many utterances.
_VOICES, _VOICE_SECONDS = 48, 8
# A longer noise recording, or more of them, would add memory and little else.
_MOST_NOISE_SAMPLES = 2**26
# A channel is a curve through this many random gains, evenly spaced in mel.
_KNOTS = 6
_MEL_BREAK_HZ = 700
# The shares of recorded noise and of babble; the rest is synthetic.
_RECORDED, _BABBLE = 0.55, 0.25
_TALKERS = (5, 16)
_NOISE_SPEEDS = (0.7, 1.3)
# The spread of the gains that colour recorded and synthetic noise, in decibels.
_RECORDED_DB, _SYNTHETIC_DB = 5.0, 7.0
_STEEPEST_TILT_DB = 30.0
_DEEPEST_MODULATION_DB = 6.0
_FASTEST_MODULATION_HZ = 20.0


@dataclasses.dataclass(frozen=True)
class Augmentation:
  """How training data is augmented. Fields left as `None` are set by the method.

  Attributes:
    noises: Recordings of noise, or folders of them, to mix into the copies.
    copies: How many copies of each utterance to make, at other speeds, gains, channels
      and SNRs. By default the method's own number, or fewer for a large corpus.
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
  front_end: FeatureExtractor,
  count: int,
  augmentation: Augmentation = Augmentation(),
  variation: Variation = Variation(),
  by_speaker: bool = False,
) -> list[Recording]:
  """Distorted copies of the recordings that have audio, unadapted.

  A copy's id and speaker are its original's with a mark, which `splits.original` drops.

  Args:
    speech: The originals, from `load_speech`.
    front_end: The front end that made their features.
    count: How many copies to make of each recording.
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

  cepstral = as_cepstral(front_end)
  window = (
    cepstral.window_samples if cepstral else round(front_end.frame_seconds * rate)
  )

  def distort(copy: Utterance, samples: Samples) -> Samples:
    random = mixing.generator(seed, "channel", copy.speaker if by_speaker else copy.id)
    speed = 1 + random.uniform(-1, 1) * variation.speed
    gains = random_channel(random, variation.channel_db)
    gains += random.uniform(-1, 1) * variation.gain_db
    samples = filtered(samples, rate, gains, speed)
    random = mixing.generator(seed, "noise", copy.id)
    if random.random() < variation.noisy:
      noise = random_noise(random, len(samples), rate, noises, voices)
      gain = mixing.noise_gain(samples, noise, rate, random.uniform(*variation.snrs))
      samples = samples + (gain or 0) * noise
    # Speeding up must not leave less than one frame.
    return np.pad(samples, (0, max(window - len(samples), 0)))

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


def filtered(
  samples: Samples, rate: int, gains_db: Gains, speed: float = 1.0
) -> Samples:
  """Applies gains that are evenly spaced in mel, and plays `speed` times as fast."""
  size = scipy.fft.next_fast_len(len(samples) + rate // 100, real=True)
  new_size = scipy.fft.next_fast_len(round(size / speed))
  spectrum = scipy.fft.rfft(np.asarray(samples, np.float32), size)
  mel = np.log1p(np.linspace(0, rate / 2 / _MEL_BREAK_HZ, len(spectrum)))
  curve = np.interp(mel, np.linspace(0, mel[-1], len(gains_db)), gains_db)
  spectrum *= np.exp(np.float32(math.log(10) / 20) * curve.astype(np.float32))
  changed = scipy.fft.irfft(spectrum, new_size) * (new_size / size)
  return changed[: max(round(len(samples) * new_size / size), 1)]


def random_channel(random: np.random.Generator, spread_db: float) -> Gains:
  """Draws the gains of a channel in decibels, as `filtered` takes them."""
  return random.normal(0, spread_db, _KNOTS)


def random_noise(
  random: np.random.Generator,
  count: int,
  rate: int,
  recordings: Sequence[Samples],
  voices: Sequence[Samples],
) -> Samples:
  """A recorded noise, a babble of `voices`, or coloured noise that swells and fades."""
  kind = random.uniform(0 if recordings else _RECORDED, 1)
  if kind < _RECORDED:
    speed = random.uniform(*_NOISE_SPEEDS)
    recording = recordings[int(random.integers(len(recordings)))]
    excerpt = mixing.excerpt(recording, math.ceil(count * speed), "whole", random)
    noise = filtered(excerpt, rate, random_channel(random, _RECORDED_DB), speed)
  elif kind < _RECORDED + _BABBLE and voices:
    talkers = random.integers(len(voices), size=random.integers(*_TALKERS)).tolist()
    babble = np.sum(
      [mixing.excerpt(voices[i], count, "whole", random) for i in talkers], 0
    )
    # Backwards, it holds no word that the transcript lacks.
    noise = filtered(babble[::-1], rate, random_channel(random, _RECORDED_DB))
  else:
    noise = _modulated(random, count, rate) + _modulated(random, count, rate)
  return np.resize(noise, count)


def _modulated(random: np.random.Generator, count: int, rate: int) -> Samples:
  tilt = np.linspace(0, -random.uniform(0, _STEEPEST_TILT_DB), _KNOTS)
  white = random.standard_normal(count, np.float32)
  noise = filtered(white, rate, tilt + random_channel(random, _SYNTHETIC_DB))
  changes = max(int(count / rate * _FASTEST_MODULATION_HZ ** random.random()), 2)
  levels_db = random.normal(0, random.uniform(0, _DEEPEST_MODULATION_DB), changes)
  places = np.linspace(0, changes - 1, len(noise))
  return noise * np.interp(places, range(changes), 10 ** (levels_db / 20))
