"""Reads utterances: into features, or to sum up their sizes and their faults."""

import collections
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm import frontend, limits
from jaxsvm.data import digital_silence
from jaxsvm.data.corpus import Corpus
from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.data.store import Store, Stored, sounding
from jaxsvm.data.utterance import Utterance, load_features, load_parameters, load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, htk_parameters, sound_files
from jaxsvm.formats.audio import Samples
from jaxsvm.formats.htk_parameters import Parameters
from jaxsvm.formats.text import some_of
from jaxsvm.frontend import FeatureExtractor, FrontEnd, cepstra
from jaxsvm.parallel import runner

Distortion = Callable[[Utterance, np.ndarray], np.ndarray]

# Training keeps this many frames of the padding at each end, for its model of silence.
TRAINING_MARGIN = 10
# Audio is turned into features about this many samples at a time.
_CHUNK_SAMPLES = 2**22
# Audio that lacks more than this share of the filterbank's range misleads a model.
_HARMLESS_LOSS = 0.05
# A recording is long from this many samples, which no smaller file than this holds.
_LONG_SAMPLES, _LEAST_BYTES = 2**24, 2**20
_SPAN_FRAMES = 20_000
# Each span is read with this many more frames at each end, so that filters settle.
_CONTEXT_FRAMES = 100
# A recording is clipped if this share of its samples is at a flat top.
_CLIPPED_SHARE = 0.0005
_QUIETEST_CLIPPING = 0.1


class Wanted(NamedTuple):
  """The features to give, as the arguments of `load_speech` describe them."""

  front_end: FeatureExtractor | None
  dimension: int | None
  kind: htk_parameters.Target | None
  fill_silence: bool


class Reader:
  """Yields each utterance's place with its features, or with why there are none.

  Attributes:
    uncentred: The ids of feature files that still need their speaker's mean removed.
  """

  def __init__(self, wanted: Wanted, store: Store, distort: Distortion | None) -> None:
    self._wanted, self._store, self._distort = wanted, store, distort
    self._cepstral = frontend.as_cepstral(wanted.front_end)
    self._rates: collections.Counter[int] = collections.Counter()
    self._remarks: dict[str, list[str]] = collections.defaultdict(list)
    self.uncentred: set[str] = set()

  def read(
    self, utterances: Iterable[tuple[int, Utterance]]
  ) -> Iterator[tuple[int, Stored | str]]:
    waiting, size = [], 0
    for index, utterance in utterances:
      try:
        if not utterance.has_audio:
          source = load_parameters(utterance)
          stored = self._store.add(utterance, self._converted(utterance, source))
          yield index, dataclasses.replace(stored, period=source.period)
        elif cached := self._store.find(utterance):
          yield index, cached
        elif (long := self._if_long(utterance)) is not None:
          yield index, long
        else:
          waiting.append((index, utterance, *self._waveform(utterance)))
          size += len(waiting[-1][2])
      except InputError as error:
        yield index, str(error)
      if size > _CHUNK_SAMPLES:
        yield from self._extract(waiting)
        waiting, size = [], 0
    yield from self._extract(waiting)

  def report(self, name: str) -> None:
    """Logs a line for each kind of change that was made to the corpus `name`."""
    for remark, ids in self._remarks.items():
      logging.warning("%s: %s: %s", name, some_of(ids), remark)
    if not (front_end := self._wanted.front_end):
      return
    for rate, count in self._rates.items():
      notice = (
        f"resampled {count} recordings from {rate} Hz to {front_end.sample_rate} Hz"
      )
      highest = self._cepstral.band[1] if self._cepstral else front_end.sample_rate / 2
      if rate / 2 < (1 - _HARMLESS_LOSS) * highest:
        notice += (
          f". Warning: they have no sound above {rate / 2:g} Hz, where the model "
          "expects some, so errors may double or worse. Train a model for them with "
          f"--sample_rate={rate}"
        )
      logging.warning("%s: %s", name, notice)

  def _target(self, source: Parameters) -> htk_parameters.Target | None:
    _, dimension, stated, _ = self._wanted
    if front_end := self._cepstral:
      kind = front_end.htk_kind
      if front_end.normalisation == "speaker" and "_Z" not in source.kind:
        kind = kind.removesuffix("_Z")
      return htk_parameters.Target(
        kind, front_end.delta_window, front_end.acceleration_window
      )
    if stated:
      return stated
    return htk_parameters.with_deltas_to_fill(source, dimension) if dimension else None

  def _converted(self, utterance: Utterance, source: Parameters) -> np.ndarray:
    """A file's features. Those of no stated kind are taken to be the right ones."""
    target, size = self._target(source), source.features.shape[1]
    if not target or target.kind == "USER":
      return source.features
    is_user = target.kind.startswith("USER") and size != self._wanted.dimension
    if source.kind == "USER" and not is_user:
      return source.features
    try:
      features = htk_parameters.convert_kind(source, target)
    except InputError as error:
      self._remarks[str(error)].append(utterance.id)
      return source.features
    if "_Z" not in target.kind:
      self.uncentred.add(utterance.id)
    return features

  def _if_long(self, utterance: Utterance) -> Stored | None:
    """The features of a recording that is too long to read at once."""
    front_end, fills = (
      self._cepstral or self._wanted.front_end,
      self._wanted.fill_silence,
    )
    if not isinstance(front_end, FrontEnd | EncoderFrontEnd) or self._distort:
      return None
    if not (found := long_extent(utterance)):
      return None
    seconds, rate = found
    if rate != front_end.sample_rate:
      self._rates[rate] += 1
    if isinstance(front_end, EncoderFrontEnd):
      return self._store.write(utterance, _spans(utterance, seconds, front_end, fills))
    return self._store.add(
      utterance, long_features(utterance, seconds, front_end, fills)
    )

  def _waveform(self, utterance: Utterance) -> tuple[np.ndarray, tuple[int, int]]:
    """Samples at the front end's rate, and the frames of padding at each end."""
    samples, rate, remark = load_sound(utterance)
    if (front_end := self._wanted.front_end) is None:
      raise InputError(f"{utterance.path}: holds audio, but this model takes features")
    if digital_silence.is_blank(samples):
      remark = digital_silence.BLANK
    if remark:
      self._remarks[remark].append(utterance.id)
    seconds = 0.0, 0.0
    if self._wanted.fill_silence:
      samples, seconds = digital_silence.fill(samples, rate)
    if rate != front_end.sample_rate:
      self._rates[rate] += 1
      samples = audio.resample(samples, rate, front_end.sample_rate)
    period = round(front_end.frame_seconds * front_end.sample_rate)
    cepstral = self._cepstral
    count = cepstral.frame_count(len(samples)) if cepstral else len(samples) // period
    if not count:
      raise InputError(f"{utterance.path}: is shorter than one frame")
    lead, trail = (int(x / front_end.frame_seconds) for x in seconds)
    if not self._distort:
      return samples, (lead, trail)
    first, last = sounding(
      Stored(None, (count, 0), padding=(lead, trail)), TRAINING_MARGIN
    )
    kept = samples[first * period : len(samples) - (count - last) * period]
    return self._distort(utterance, kept), (0, 0)

  def _extract(self, waiting: list[tuple]) -> Iterator[tuple[int, Stored | str]]:
    if not waiting or (front_end := self._wanted.front_end) is None:
      return
    matrices = front_end.extract([x[2] for x in waiting])
    for (index, utterance, _, padding), matrix in zip(waiting, matrices, strict=True):
      values, cepstral = np.asarray(matrix, np.float32), self._cepstral
      if values.shape[1:] != (front_end.dimension,):
        raise InputError(
          f"{utterance.path}: the front end must give [time, {front_end.dimension}] "
          f"features, not {list(values.shape)}"
        )
      if any(padding) and cepstral and cepstral.normalisation == "utterance":
        statics = values[:, : cepstral.spectral_dimension]
        span = sounding(Stored(None, values.shape, padding=padding))
        statics -= statics[slice(*span)].mean(axis=0)
      if np.isfinite(values).all():
        yield index, self._store.add(utterance, values, padding)
      else:
        yield index, f"{utterance.path}: its features are not finite"


def long_extent(utterance: Utterance) -> tuple[float, int] | None:
  """The seconds and the sample rate of a whole, long audio file; else None."""
  part = utterance.start, utterance.end, utterance.command, utterance.address
  is_whole = part == (None,) * 4
  path = utterance.path
  if not (is_whole and os.path.isfile(path) and os.path.getsize(path) > _LEAST_BYTES):
    return None
  with sound_files.open_sound(path) as source:
    is_long = source.frames > _LONG_SAMPLES and source.rate > 0
    return (source.frames / source.rate, source.rate) if is_long else None


def _spans(
  utterance: Utterance, seconds: float, front_end: FeatureExtractor, fill_silence: bool
) -> Iterator[Float[np.ndarray, "_time dim"]]:
  """Yields a recording's frames, from some minutes of its audio at a time."""
  period = front_end.frame_seconds
  for first in itertools.count(0, _SPAN_FRAMES):
    lead = min(first, _CONTEXT_FRAMES)
    end = (first + _SPAN_FRAMES + _CONTEXT_FRAMES) * period
    part = utterance.part((first - lead) * period, min(end, seconds))
    samples, rate, _ = load_sound(part)
    if fill_silence:
      samples, _ = digital_silence.fill(samples, rate)
    (frames,) = front_end.extract(
      [audio.resample(samples, rate, front_end.sample_rate)]
    )
    if not np.isfinite(frames).all():
      raise InputError(f"{utterance.path}: its features are not finite")
    yield frames[lead : lead + _SPAN_FRAMES]
    if len(frames) <= lead + _SPAN_FRAMES:
      return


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
  statics = np.concatenate([*_spans(utterance, seconds, plain, fill_silence)])
  return cepstra.complete(front_end, statics, len(statics))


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
  top = sizes >= peak - 1.5 * digital_silence.STEP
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
