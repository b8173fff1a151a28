"""A corpus as features: the form that training and decoding take."""

import collections
import dataclasses
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import logging

from jaxsvm import frontend
from jaxsvm.data.corpus import Corpus, Utterance, load_audio, load_features
from jaxsvm.data.store import Features, Store, Stored
from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.files import StrPath
from jaxsvm.frontend import FrontEnd
from jaxsvm.parallel import cluster, runner

# Audio is turned into features about this many samples at a time.
_CHUNK_SAMPLES = 2**22
# How many recordings are opened to find a corpus's usual sample rate.
_RATE_SAMPLE = 25


class Recording(NamedTuple):
  """An utterance's features, with the `noise.Noise` found in it if VTS is in use."""

  id: str
  features: Features
  words: tuple[str, ...] | None = None
  speaker: str = ""
  noise: Any = None
  adapted: bool = False  # Whether the features have their speaker's transform.


Speech = Sequence[Recording]
Distortion = Callable[[Utterance, np.ndarray], np.ndarray]


def chunks(speech: Speech) -> Iterator[Speech]:
  """Runs of recordings whose lattices or statistics fit in memory together."""
  return runner.chunks(speech, [len(x.features) for x in speech])


def report_skipped(reasons: Mapping[str, str], total: int) -> None:
  """Lists the utterances that a run goes on without; fails if that is all of them."""
  if len(reasons) == total > 0:
    others = f" (the other {total - 1} utterances failed too)" if total > 1 else ""
    raise InputError(next(iter(reasons.values())) + others)
  for name, reason in reasons.items():
    logging.warning("Skipped %s: %s", name, reason)


def checksums(speech: Speech) -> list[int]:
  """A CRC of each recording's features. All processes must call it together."""
  by_index = cluster.merge(
    {
      index: zlib.crc32(np.ascontiguousarray(x.features).data)
      for index, x in enumerate(speech)
      if getattr(x.features, "owner", cluster.owner(index)) == jax.process_index()
    }
  )
  return [by_index[index] for index in range(len(speech))]


def usual_rate(corpus: Corpus) -> int | None:
  """The commonest sample rate among some recordings, or None for feature files."""
  rates: collections.Counter[int] = collections.Counter()
  step = max(len(corpus) // _RATE_SAMPLE, 1)
  for index, utterance in enumerate(itertools.chain(corpus.utterances[::step], corpus)):
    if index >= min(_RATE_SAMPLE, len(corpus)) and rates:
      break
    try:
      if not utterance.has_audio:
        return None
      rates[load_audio(utterance)[1]] += 1
    except InputError:
      continue  # `load_speech` names it.
  return rates.most_common(1)[0][0] if rates else None


def load_speech(
  corpus: Corpus,
  front_end: FrontEnd | None,
  *,
  dimension: int | None = None,
  cache: StrPath | None = None,
  distort: Distortion | None = None,
) -> list[Recording]:
  """Computes or reads every utterance's features, listing those that it has to skip.

  Args:
    corpus: Audio, or feature files, which are used as they are.
    front_end: For audio. Recordings at other rates are resampled, with a notice.
    dimension: What the features must have; by default, whatever most of them have.
    cache: A folder that keeps features between runs.
    distort: Changes each waveform, at the front end's rate. No cache is then used.
  """
  reader = _Reader(front_end, Store(front_end, None if distort else cache), distort)
  mine = [x for x in enumerate(corpus) if cluster.owner(x[0]) == jax.process_index()]
  features_of = dict(reader.read(runner.progress(mine, "features")))
  for rate, count in reader.resampled.items():
    logging.warning(
      "%s: resampled %d recordings from %d Hz to %d Hz", corpus.name, count, *rate
    )
  shapes: dict[int, Any] = cluster.merge(
    {i: getattr(x, "shape", x) for i, x in features_of.items()}
  )
  sizes = collections.Counter(x[1] for x in shapes.values() if isinstance(x, tuple))
  dimension = dimension or max(sizes, key=sizes.__getitem__, default=0)
  speech, skipped, from_audio = [], {}, set()
  for index, utterance in enumerate(corpus):
    shape = shapes[index]
    if isinstance(shape, str):
      skipped[utterance.id] = shape
    elif shape[1] != dimension:
      skipped[utterance.id] = (
        f"{utterance.path}: its features have {shape[1]} dimensions, not {dimension}"
      )
    else:
      stored: Any = features_of.get(index, Stored(None, shape))
      source = utterance if front_end and utterance.has_audio else None
      stored = dataclasses.replace(stored, owner=cluster.owner(index), utterance=source)
      speech.append(Recording(utterance.id, stored, utterance.words, utterance.speaker))
      if source and front_end and front_end.normalisation == "speaker":
        from_audio.add(utterance.id)
  report_skipped(skipped, len(corpus))
  if front_end and from_audio:
    speech = _centre_speakers(speech, from_audio, front_end.spectral_dimension)
  return speech


class _Reader:
  """Yields each utterance's place with its features, or with why there are none."""

  def __init__(
    self, front_end: FrontEnd | None, store: Store, distort: Distortion | None
  ) -> None:
    self._front_end, self._store, self._distort = front_end, store, distort
    self.resampled: collections.Counter[tuple[int, int]] = collections.Counter()

  def read(
    self, utterances: Iterable[tuple[int, Utterance]]
  ) -> Iterator[tuple[int, Stored | str]]:
    waiting, size = [], 0
    for index, utterance in utterances:
      try:
        if cached := self._store.find(utterance):
          yield index, cached
        elif not utterance.has_audio:
          yield index, self._store.add(utterance, load_features(utterance))
        else:
          waiting.append((index, utterance, self._waveform(utterance)))
          size += len(waiting[-1][2])
      except InputError as error:
        yield index, str(error)
      if size > _CHUNK_SAMPLES:
        yield from self._extract(waiting)
        waiting, size = [], 0
    yield from self._extract(waiting)

  def _waveform(self, utterance: Utterance) -> np.ndarray:
    samples, rate = load_audio(utterance)
    if self._front_end is None:
      raise InputError(f"{utterance.path}: holds audio, but this model takes features")
    if rate != (wanted := self._front_end.sample_rate):
      if not self._distort:  # The original has had its notice.
        self.resampled[rate, wanted] += 1
      samples = audio.resample(samples, rate, wanted)
    if not self._front_end.frame_count(len(samples)):
      raise InputError(f"{utterance.path}: is shorter than one frame")
    return self._distort(utterance, samples) if self._distort else samples

  def _extract(self, waiting: list[tuple]) -> Iterator[tuple[int, Stored | str]]:
    if not waiting or self._front_end is None:
      return
    matrices = frontend.extract(self._front_end, [x[2] for x in waiting])
    for (index, utterance, _), values in zip(waiting, matrices):
      if np.isfinite(values).all():
        yield index, self._store.add(utterance, values)
      else:
        yield index, f"{utterance.path}: its features are not finite"


def _centre_speakers(speech: list[Any], ids: set[str], statics: int) -> list[Recording]:
  """Removes each speaker's mean from the first `statics` dimensions."""
  dimension = speech[0].features.shape[1]
  sums = cluster.merge(
    {
      index: np.asarray(x.features)[:, :statics].sum(0, dtype=np.float64)
      for index, x in enumerate(speech)
      if x.id in ids and x.features.source is not None
    }
  )
  members = collections.defaultdict(list)
  for index in sorted(sums):
    members[speech[index].speaker].append(index)
  for indices in members.values():
    mean = sum(sums[i] for i in indices) / sum(len(speech[i].features) for i in indices)
    mean = np.pad(mean, (0, dimension - statics)).astype(np.float32)
    for i in indices:
      features = dataclasses.replace(speech[i].features, mean=mean)
      speech[i] = speech[i]._replace(features=features)
  return speech
