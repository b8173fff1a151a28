"""The features of a recording of hours, without ever holding all of its samples."""

import dataclasses
import itertools
import os

import numpy as np
from jaxtyping import Float

from jaxsvm import frontend, limits
from jaxsvm.data import digital_silence
from jaxsvm.data.utterance import Utterance, load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, files, sound_files
from jaxsvm.frontend import FrontEnd, trajectories

# A recording is long from this many samples, which no smaller file than this holds.
_LONG_SAMPLES, _LEAST_BYTES = 2**24, 2**20
_SPAN_FRAMES = 20_000
# Each span is read with this many more frames at each end, so that filters settle.
_CONTEXT_FRAMES = 100


def long_extent(utterance: Utterance) -> tuple[float, int] | None:
  """The seconds and the sample rate of a whole, long audio file; else None."""
  is_whole = (utterance.start, utterance.end, utterance.command) == (None,) * 3
  path = utterance.path
  if not (is_whole and os.path.isfile(path) and os.path.getsize(path) > _LEAST_BYTES):
    return None
  with files.open_input(path) as stream, sound_files.open_sound(stream, path) as source:
    is_long = source.frames > _LONG_SAMPLES and source.rate > 0
    return (source.frames / source.rate, source.rate) if is_long else None


def long_features(
  utterance: Utterance, seconds: float, front_end: FrontEnd, fill_silence: bool
) -> Float[np.ndarray, "time dim"]:
  """What `frontend.extract` gives for a recording, read a span at a time."""
  period = front_end.frame_seconds
  if seconds / period * front_end.dimension > limits.MAX_FEATURE_VALUES:
    raise InputError(f"{utterance.path}: lasts {seconds / 3600:.0f} hours; cut it up")
  plain = dataclasses.replace(
    front_end, deltas=0, normalisation="none", normalise_energy=False
  )
  spans = []
  for first in itertools.count(0, _SPAN_FRAMES):
    lead = min(first, _CONTEXT_FRAMES)
    end = (first + _SPAN_FRAMES + _CONTEXT_FRAMES) * period
    part = utterance.part((first - lead) * period, min(end, seconds))
    samples, rate, _ = load_sound(part)
    if fill_silence:
      samples, _ = digital_silence.fill(samples, rate)
    samples = audio.resample(samples, rate, front_end.sample_rate)
    (statics,) = frontend.extract(plain, [samples])
    spans.append(statics[lead : lead + _SPAN_FRAMES])
    if len(statics) <= lead + _SPAN_FRAMES:
      break
  statics = np.concatenate(spans)
  if not np.isfinite(statics).all():
    raise InputError(f"{utterance.path}: its features are not finite")
  return trajectories.complete(front_end, statics, len(statics))
