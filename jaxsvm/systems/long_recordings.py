"""Cuts long recordings at pauses, so that decoding them takes bounded memory.

It also cuts off digital silence at the ends, which VTS would take for the noise.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data import store
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.lattice.editing import concatenate
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.adaptation import projection, vts
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of

LONGEST_SECONDS = 30.72
# A cut is the middle of the most silent stretch of this length within its reach.
_PAUSE_SECONDS = 0.25
# Clipping keeps one very quiet frame, as in a stop closure, from outweighing a pause.
_MOST_EVIDENCE = 5.0
# The step from zeros to sound shows in the windows and deltas of this many frames.
_STEP_FRAMES = 6
# Of the noise that `load_speech` puts in place of zeros, this much stays.
_MARGIN_SECONDS = 0.03


class Excerpt(NamedTuple):
  """Part of recording number `whole`, from frame `start`."""

  whole: int
  start: int
  recording: Recording


def blocks_of(recording: Recording, size: int) -> list[Recording]:
  """Divides a recording into blocks of `size` frames, and a shorter last one."""
  features, firsts = recording.features, range(0, len(recording.features), size)
  return [recording._replace(features=features[i : i + size]) for i in firsts]


def roughly_adapted(model: Model, speech: Speech) -> list[Recording]:
  """Adapts speech as far as is possible without knowing its words."""
  return (vts.start_noise if model.vts else projection.project)(model, speech)


def _pause_evidence(
  scorer: FrameScorer, silent: Bool[Array, " pdf"], frames: Frames
) -> Float[Array, " time"]:
  scores = scorer.scores(frames)
  silence, speech = (jnp.where(x, scores, -1e30).max(1) for x in (silent, ~silent))
  return jnp.clip(silence - speech, -_MOST_EVIDENCE, _MOST_EVIDENCE)


def _boundaries(model: Model, recording: Recording, longest: int) -> list[int]:
  """Returns frames in pauses, from 0 to the end, that are at most `longest` apart."""
  length, silent = len(recording.features), model.inventory.silent_pdfs(model.pdf_count)
  blocks = roughly_adapted(model, blocks_of(recording, longest))
  batches = Batches(list(map(frames_of, blocks)), "finding pauses")
  parts = batches.map(_pause_evidence, model.scorer, silent)
  evidence = np.concatenate([x[: len(y.features)] for x, y in zip(parts, blocks)])
  evidence = np.convolve(evidence, np.ones(model.frames_in(_PAUSE_SECONDS)), "same")
  cuts, shortest = [0], longest // 4
  while length - cuts[-1] > longest:
    low, high = cuts[-1] + shortest, min(cuts[-1] + longest, length - shortest)
    cuts.append(low + int(evidence[low:high].argmax()))
  return [*cuts, length]


def _sounding(silence: Float[Array, " static"], frames: Frames) -> Int[Array, "2"]:
  """Returns the first frame that is not digital silence, and the end of the last."""
  times = jnp.arange(len(frames.features))
  differs = jnp.abs(frames.features[:, : len(silence)] - silence).max(1) > 1e-2
  differs &= times < frames.length
  first, end = differs.argmax(), len(times) - differs[::-1].argmax()
  return jnp.stack([first, end]) * differs.any()


def _spans(model: Model, speech: Speech) -> list[tuple[int, int]]:
  """Returns the frames of each recording that are worth decoding."""
  margin, front_end = model.frames_in(_MARGIN_SECONDS), model.cepstral_front_end
  whole = [store.sounding(x.features, margin) for x in speech]
  if not (model.vts and front_end) or all(x.noise is not None for x in speech):
    return whole
  (zeros,) = front_end.extract([np.zeros(front_end.window_samples, np.float32)])
  batches = Batches(list(map(frames_of, speech)), "trimming", width=0.02)
  sounding = batches.map(_sounding, zeros[0, : front_end.static_dimension])
  spans = []
  for recording, span, (first, last) in zip(speech, whole, sounding):
    length = len(recording.features)
    start = int(first) + _STEP_FRAMES * int(first > 0)
    end = int(last) - _STEP_FRAMES * int(last < length)
    spans.append((start, end) if 0 < end - start < length else span)
  return spans


def cut(model: Model, speech: Speech) -> list[Excerpt]:
  """Returns the excerpts to decode, in order. Most are a whole recording."""
  excerpts, is_one_sentence = [], model.search.isolated or model.word_network
  longest, spans = model.frames_in(LONGEST_SECONDS), _spans(model, speech)
  for index, (recording, (first, last)) in enumerate(zip(speech, spans)):
    if last - first < len(recording.features):
      recording = recording._replace(features=recording.features[first:last])
    if is_one_sentence or last - first <= longest:
      excerpts.append(Excerpt(index, first, recording))
      continue
    for start, end in itertools.pairwise(_boundaries(model, recording, longest)):
      part = recording._replace(features=recording.features[start:end], words=None)
      excerpts.append(Excerpt(index, first + start, part))
  return excerpts


def join(parts: Sequence[tuple[Excerpt, Decoded]], frame_seconds: float) -> Decoded:
  """Puts the results for the excerpts of one recording end to end."""
  if len(parts) == 1 and not parts[0][0].start:
    return parts[0][1]
  segments = [
    x._replace(start=x.start + part.start, end=x.end + part.start)
    for part, decoded in parts
    for x in decoded.segments
  ]
  lattices = [
    x.lattice._replace(times=x.lattice.times + part.start * frame_seconds)
    for part, x in parts
    if x.lattice is not None
  ]
  return Decoded(segments, concatenate(lattices) if lattices else None)
