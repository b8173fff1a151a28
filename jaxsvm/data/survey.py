"""Reads every file of a corpus, and sums up their sizes and their faults."""

from typing import NamedTuple

import numpy as np

from jaxsvm.data import digital_silence
from jaxsvm.data.corpus import Corpus
from jaxsvm.data.utterance import load_features, load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats.audio import Samples
from jaxsvm.parallel import runner

_STEP = 2.0**-15  # Of 16-bit audio.
# A recording is clipped if this share of its samples is at a flat top.
_CLIPPED_SHARE = 0.0005
_QUIETEST_CLIPPING = 0.1


class Survey(NamedTuple):
  """What was found.

  Attributes:
    seconds: The length of each recording, by sample rate.
    frames: The length of each feature file, by dimension.
    flagged: The ids of recordings, by what is odd about them.
    unreadable: The id of each other utterance, with the cause.
  """

  seconds: dict[int, list[float]]
  frames: dict[int, list[int]]
  flagged: dict[str, list[str]]
  unreadable: list[str]


def is_clipped(samples: Samples) -> bool:
  """Whether samples sit at full scale, or in runs at a peak that was scaled later."""
  sizes = np.abs(samples)
  peak = sizes.max()
  top = sizes >= peak - 1.5 * _STEP
  flat = (top[:-2] & top[1:-1] & top[2:]).sum() * (peak > _QUIETEST_CLIPPING)
  return bool(max(flat, (sizes >= 0.99).sum()) > 2 + _CLIPPED_SHARE * len(samples))


def survey(corpus: Corpus) -> Survey:
  """Loads each utterance once."""
  found = Survey({}, {}, {}, [])
  for utterance in runner.progress(corpus.utterances, "reading"):
    try:
      if not utterance.has_audio:
        frames, size = load_features(utterance).shape
        found.frames.setdefault(size, []).append(frames)
        continue
      samples, rate, remark = load_sound(utterance)
    except InputError as error:
      found.unreadable.append(f"{utterance.id}: {error}")
      continue
    found.seconds.setdefault(rate, []).append(len(samples) / rate)
    is_empty = digital_silence.is_blank(samples)
    oddities = {
      "Empty": is_empty,
      "Clipped": not is_empty and is_clipped(samples),
      "Digital silence": not is_empty and digital_silence.find(samples, rate).any(),
      "Channels cancel": remark,
    }
    for name in filter(oddities.get, oddities):
      found.flagged.setdefault(name, []).append(utterance.id)
  return found
