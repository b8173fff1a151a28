"""Cuts long recordings at pauses, so that decoding them takes bounded memory.

It also cuts off digital silence at the ends, which VTS would take for the noise.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvm import frontend
from jaxsvm.data import store
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.lattice.editing import concatenate
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.adaptation import projection, vts
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Emissions, Frames, frames_of

LONGEST_PIECE = 3072  # Frames.
# A cut is the middle of the most silent run of this many frames within its reach.
_PAUSE_FRAMES = 25
# Clipping keeps one very quiet frame, as in a stop closure, from outweighing a pause.
_MOST_EVIDENCE = 5.0
# The step from zeros to sound shows in the windows and deltas of this many frames.
_STEP_FRAMES = 6
# Of the noise that `load_speech` puts in place of zeros, this many frames stay.
_MARGIN = 3


class Piece(NamedTuple):
  """Part of recording number `whole`, from frame `start`."""

  whole: int
  start: int
  recording: Recording


def _pause_evidence(
  emissions: Emissions, silent: Bool[Array, " pdf"], frames: Frames
) -> Float[Array, " time"]:
  scores = emissions.scores(frames)
  silence, speech = (jnp.where(x, scores, -1e30).max(1) for x in (silent, ~silent))
  return jnp.clip(silence - speech, -_MOST_EVIDENCE, _MOST_EVIDENCE)


def _cuts(model: Model, recording: Recording) -> list[int]:
  """Frame boundaries, from 0 to the end, at most `LONGEST_PIECE` apart."""
  length = len(recording.features)
  silent = model.inventory.silent_pdfs(model.pdf_count)
  blocks: Speech = [
    recording._replace(features=recording.features[first : first + LONGEST_PIECE])
    for first in range(0, length, LONGEST_PIECE)
  ]
  if model.vts:
    blocks = vts.start_noise(model, blocks)
  blocks = projection.project(model, blocks)
  batches = Batches(list(map(frames_of, blocks)), "finding pauses")
  parts = batches.map(_pause_evidence, model.scorer, silent)
  evidence = np.concatenate([x[: len(y.features)] for x, y in zip(parts, blocks)])
  evidence = np.convolve(evidence, np.ones(_PAUSE_FRAMES), "same")
  cuts, shortest = [0], LONGEST_PIECE // 4
  while length - cuts[-1] > LONGEST_PIECE:
    low, high = cuts[-1] + shortest, min(cuts[-1] + LONGEST_PIECE, length - shortest)
    cuts.append(low + int(evidence[low:high].argmax()))
  return [*cuts, length]


def _sounding(silence: Float[Array, " static"], frames: Frames) -> Int[Array, "2"]:
  """The first frame that is not digital silence, and the frame after the last."""
  times = jnp.arange(len(frames.features))
  differs = jnp.abs(frames.features[:, : len(silence)] - silence).max(1) > 1e-2
  differs &= times < frames.length
  return (
    jnp.stack([differs.argmax(), len(times) - differs[::-1].argmax()]) * differs.any()
  )


def _spans(model: Model, speech: Speech) -> list[tuple[int, int]]:
  """The frames of each recording that are worth decoding."""
  whole, front_end = (
    [store.sounding(x.features, _MARGIN) for x in speech],
    model.cepstral_front_end,
  )
  if not (model.vts and front_end) or all(x.noise is not None for x in speech):
    return whole
  (zeros,) = frontend.extract(
    front_end, [np.zeros(front_end.window_samples, np.float32)]
  )
  batches = Batches(list(map(frames_of, speech)), "trimming", width=0.02)
  sounding = batches.map(_sounding, zeros[0, : front_end.static_dimension])
  spans = []
  for recording, span, (first, last) in zip(speech, whole, sounding):
    length = len(recording.features)
    start = int(first) + _STEP_FRAMES * int(first > 0)
    end = int(last) - _STEP_FRAMES * int(last < length)
    spans.append((start, end) if 0 < end - start < length else span)
  return spans


def cut(model: Model, speech: Speech) -> list[Piece]:
  """The pieces of all the recordings, in order. Most are a whole recording."""
  pieces, is_one_sentence = [], model.search.isolated or model.word_network
  for index, (recording, (first, last)) in enumerate(
    zip(speech, _spans(model, speech))
  ):
    if last - first < len(recording.features):
      recording = recording._replace(features=recording.features[first:last])
    if is_one_sentence or last - first <= LONGEST_PIECE:
      pieces.append(Piece(index, first, recording))
      continue
    for start, end in itertools.pairwise(_cuts(model, recording)):
      part = recording._replace(features=recording.features[start:end], words=None)
      pieces.append(Piece(index, first + start, part))
  return pieces


def join(parts: Sequence[tuple[Piece, Decoded]], frame_seconds: float) -> Decoded:
  """Puts the results for the pieces of one recording end to end."""
  if len(parts) == 1 and not parts[0][0].start:
    return parts[0][1]
  segments = [
    x._replace(start=x.start + piece.start, end=x.end + piece.start)
    for piece, decoded in parts
    for x in decoded.segments
  ]
  lattices = [
    x.lattice._replace(times=x.lattice.times + piece.start * frame_seconds)
    for piece, x in parts
    if x.lattice is not None
  ]
  return Decoded(segments, concatenate(lattices) if lattices else None)
