"""A corpus as features: the form that training and decoding take."""

import collections
import dataclasses
import itertools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import logging

from jaxsvm.data.corpus import Corpus
from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.data.reading import TRAINING_MARGIN, Distortion, Reader, Wanted
from jaxsvm.data.store import Features, Store, Stored, sounding
from jaxsvm.data.utterance import load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import Target
from jaxsvm.formats.text import some_lines
from jaxsvm.frontend import FeatureExtractor, as_cepstral
from jaxsvm.parallel import runner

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


def chunks(speech: Speech) -> Iterator[Speech]:
  """Runs of recordings whose lattices or statistics fit in memory together."""
  return runner.chunks(speech, [len(x.features) for x in speech])


def total_frames(speech: Speech) -> int:
  """The number of frames in all the recordings."""
  return sum(len(x.features) for x in speech)


def total_words(speech: Speech) -> int:
  """The number of words in all the transcripts."""
  return sum(len(x.words or ()) for x in speech)


def without_padding(speech: Speech) -> list[Recording]:
  """For training: with little left of any digital silence at the recordings' ends."""
  trimmed = []
  for recording in speech:
    if isinstance(whole := recording.features, Stored) and any(whole.padding):
      part = whole[slice(*sounding(whole, TRAINING_MARGIN))]
      part = dataclasses.replace(part, utterance=whole.utterance, padding=(0, 0))
      recording = recording._replace(features=part)
    trimmed.append(recording)
  return trimmed


def report_skipped(reasons: Mapping[str, str], total: int) -> None:
  """Lists the utterances that a run goes on without; fails if that is all of them."""
  if len(reasons) == total > 0:
    others = f" (the other {total - 1} utterances failed too)" if total > 1 else ""
    raise InputError(next(iter(reasons.values())) + others)
  for line in some_lines([f"Skipped {name}: {why}" for name, why in reasons.items()]):
    logging.warning("%s", line)


def checksums(speech: Speech) -> list[int]:
  """A CRC of each recording's features. All processes must call it together."""
  features = [x.features for x in speech]

  def checksum(index: int) -> int:
    return zlib.crc32(np.ascontiguousarray(features[index]).data)

  return runner.map_host(checksum, features, "checksums")


def stated_period(speech: Speech) -> float | None:
  """The commonest frame period that the recordings' feature files state, if any do."""
  periods = (getattr(x.features, "period", None) for x in speech)
  counts = collections.Counter(filter(None, periods))
  if counts and max(counts) > 1.01 * min(counts):
    listed = ", ".join(f"{1000 * x:.3g} ms in {n}" for x, n in counts.most_common())
    logging.warning("The frame periods differ, and times use the first: %s", listed)
  return max(counts, key=counts.__getitem__, default=None)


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
      rates[load_sound(utterance).rate] += 1
    except InputError:
      continue  # `load_speech` names it.
  return rates.most_common(1)[0][0] if rates else None


def load_speech(
  corpus: Corpus,
  front_end: FeatureExtractor | None,
  *,
  dimension: int | None = None,
  cache: StrPath | None = None,
  distort: Distortion | None = None,
  kind: Target | None = None,
  fill_silence: bool = True,
) -> list[Recording]:
  """Computes or reads every utterance's features, listing those that it has to skip.

  Args:
    corpus: Audio, or feature files. HTK files get any deltas and `_Z` that they lack.
    front_end: For audio. Recordings at other rates are resampled, with a notice.
    dimension: What the features must have; by default, whatever most of them have.
    cache: A folder that keeps features between runs, unless the front end is your own.
    distort: Changes each waveform, at the front end's rate. No cache is then used.
    kind: What HTK feature files are converted to, if there is no front end.
    fill_silence: Whether digital silence becomes the recording's background noise.
  """
  if isinstance(front_end, EncoderFrontEnd) and any(x.has_audio for x in corpus):
    _ = front_end.weights  # A fault of the encoder is not that of an utterance.
  wanted = Wanted(front_end, dimension, kind, fill_silence)
  cepstral = as_cepstral(front_end)
  is_cached = not distort and (
    front_end is cepstral or isinstance(front_end, EncoderFrontEnd)
  )
  reader = Reader(wanted, Store(wanted, cache if is_cached else None), distort)
  read, uncentred = _read_shares(corpus, reader)
  if not distort:  # The originals have had their notices.
    reader.report(corpus.name)
  sizes = collections.Counter(x.shape[1] for x in read if isinstance(x, Stored))
  dimension = dimension or max(sizes, key=sizes.__getitem__, default=0)
  speech, skipped, to_centre = [], {}, set()
  for index, (utterance, stored) in enumerate(zip(corpus, read)):
    if isinstance(stored, str):
      skipped[utterance.id] = stored
    elif (size := stored.shape[1]) != dimension:
      skipped[utterance.id] = (
        f"{utterance.path}: its features have {size} dimensions, not {dimension}"
      )
    else:
      source = utterance if front_end and utterance.has_audio else None
      stored = dataclasses.replace(stored, owner=runner.owner(index), utterance=source)
      speech.append(Recording(utterance.id, stored, utterance.words, utterance.speaker))
      is_raw = source or utterance.id in uncentred
      if is_raw and cepstral and cepstral.normalisation == "speaker":
        to_centre.add(utterance.id)
  report_skipped(skipped, len(corpus))
  if cepstral and to_centre:
    speech = _centre_speakers(speech, to_centre, cepstral.spectral_dimension)
  return speech


def _read_shares(corpus: Corpus, reader: Reader) -> tuple[list[Stored | str], set[str]]:
  """Returns each utterance's features or its fault, and the reader's `uncentred` ids.

  Features that another process has read come without their source.
  """
  own: dict[int, Stored | str] = {}

  def read(indices: Sequence[int]) -> tuple[dict[int, Any], set[str]]:
    utterances = [(index, corpus.utterances[index]) for index in indices]
    own.update(reader.read(runner.progress(utterances, "features")))
    return {index: _without_source(x) for index, x in own.items()}, reader.uncentred

  found, uncentred = zip(*runner.Shares(corpus.utterances).map(read))
  features = collections.ChainMap(own, *found)
  return [features[index] for index in range(len(corpus))], set().union(*uncentred)


def _without_source(stored: Stored | str) -> Stored | str:
  if isinstance(stored, str):
    return stored
  return Stored(None, stored.shape, padding=stored.padding, period=stored.period)


def _centre_speakers(speech: list[Any], ids: set[str], statics: int) -> list[Recording]:
  """Removes each speaker's mean from the first `statics` dimensions."""
  dimension = speech[0].features.shape[1]
  spans = [x.features[slice(*sounding(x.features))] for x in speech]

  def sum_of(index: int) -> np.ndarray | None:
    if speech[index].id not in ids:
      return None
    return np.asarray(spans[index])[:, :statics].sum(0, dtype=np.float64)

  sums: list[Any] = runner.map_host(sum_of, spans, "speaker means")
  members = collections.defaultdict(list)
  for index, recording in enumerate(speech):
    if recording.id in ids:
      members[recording.speaker].append(index)
  for indices in members.values():
    mean = sum(sums[i] for i in indices) / sum(len(spans[i]) for i in indices)
    mean = np.pad(mean, (0, dimension - statics)).astype(np.float32)
    for i in indices:
      features = dataclasses.replace(speech[i].features, mean=mean)
      speech[i] = speech[i]._replace(features=features)
  return speech
