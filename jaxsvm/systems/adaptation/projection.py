"""Projects spliced cepstra, or an encoder's wide frames: LDA, then semi-tied.

Gales, "Semi-Tied Covariance Matrices for Hidden Markov Models". Linear discriminant
analysis keeps the directions that best tell the tied states apart. The semi-tied
transform (MLLT) then turns them so that diagonal Gaussians fit best.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm.data.speech import Recording, Speech
from jaxsvm.data.store import Store, Stored
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.parallel import runner
from jaxsvm.systems.model import Model

Projection = Float[np.ndarray, "splice static dim"]

_SWEEPS = 20
_SUMMED_TOGETHER = 64
# Each state's covariance also gets this many frames of the average one.
_PRIOR_FRAMES = 10.0
# Keeps a constant feature from making the covariance singular.
_RIDGE = 1e-6
# Frames are projected this many at a time, since hours of wide ones fill the memory.
_FRAMES_AT_ONCE = 2**14


def statics_of(model: Model) -> int:
  """How many of a model's features are spliced: all but the deltas of cepstra."""
  front_end = model.cepstral_front_end
  return front_end.static_dimension if front_end else model.dimension


def splice(
  features: Float[np.ndarray, "time dim"], width: int, statics: int
) -> Float[np.ndarray, "time width*statics"]:
  """The statics of `width` frames around each; the first and the last are repeated."""
  times = np.arange(len(features))[:, None] + np.arange(width) - width // 2
  spliced = features[:, :statics].take(times, axis=0, mode="clip")
  return spliced.reshape(len(features), width * statics)


def project(model: Model, speech: Speech) -> list[Recording]:
  """Unadapted recordings in the space of the model's Gaussians, if that is another.

  Wide frames stay at hand, as `Stored.wide`, if a network reads them or is to.
  """
  if model.projection is None:
    return list(speech)
  width, statics, dimension = model.projection.shape
  matrix, store = model.projection.reshape(-1, dimension), Store(None)

  def projected(recording: Recording) -> Recording:
    old = recording.features
    if recording.adapted or old.shape[1] == dimension < statics:  # Projected already.
      return recording
    if old.shape[1] != model.input_dimension:
      raise InputError(
        f"{recording.id}: has {old.shape[1]} values a frame, and the model takes "
        f"{model.input_dimension}"
      )
    old = (
      old if isinstance(old, Stored) else Stored(np.asarray(old, np.float32), old.shape)
    )
    new = Stored(None, (len(old), dimension), padding=old.padding)
    if old.source is not None:
      step = _FRAMES_AT_ONCE if width == 1 else max(len(old), 1)
      blocks = (np.asarray(old[i : i + step]) for i in range(0, len(old) or 1, step))
      values = np.concatenate([splice(x, width, statics) @ matrix for x in blocks])
      if old is not recording.features and not model.reads_wide_frames:
        return recording._replace(features=values)
      new = store.add(Utterance(recording.id), values, old.padding)
    wide = old if model.reads_wide_frames else None
    new = dataclasses.replace(new, owner=old.owner, utterance=old.utterance, wide=wide)
    return recording._replace(features=new)

  return list(map(projected, speech))


def semi_tied(
  counts: Float[np.ndarray, " state"], covariances: Float[np.ndarray, "state dim dim"]
) -> Float[np.ndarray, "dim dim"]:
  """The A that maximises sum_s n_s (log |A| - log |diag A C_s A'| / 2), row by row."""
  dim = covariances.shape[1]
  transform, flat = np.eye(dim), covariances.reshape(len(counts), -1)
  for _ in range(_SWEEPS):
    variances = flat @ (transform[:, :, None] * transform[:, None]).reshape(dim, -1).T
    weighted = ((counts[:, None] / variances).T @ flat).reshape(dim, dim, dim)
    for row, inverse in enumerate(np.linalg.inv(weighted)):
      cofactors = np.linalg.inv(transform)[:, row]
      direction = inverse @ cofactors
      transform[row] = direction * np.sqrt(counts.sum() / (direction @ cofactors))
  return transform


def estimate(
  speech: Speech,
  pdfs: Sequence[Int[np.ndarray, " time"]],
  width: int,
  statics: int,
  dimension: int | None = None,
  shrinkage: float = _RIDGE,
) -> Projection:
  """Returns the projection, given each frame's tied state.

  Args:
    speech: Unadapted recordings.
    pdfs: Their alignments.
    width: How many frames are spliced.
    statics: How many features of each frame are.
    dimension: That of the result; by default, the features' own.
    shrinkage: The share of the mean variance within states that is added to each.
  """
  pdf_count, size = 1 + max(int(x.max(initial=0)) for x in pdfs), width * statics
  shares: runner.Shares[Sequence[int]]
  shares = runner.Shares([x.features for x in speech])

  def spliced(index: int) -> np.ndarray:
    features = np.asarray(speech[index].features)
    return splice(features, width, statics)[: len(pdfs[index])]

  def by_state(indices: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Yields blocks of [1, spliced frame], each of one state."""
    for first in range(0, len(indices), _SUMMED_TOGETHER):
      block = indices[first : first + _SUMMED_TOGETHER]
      frames = np.concatenate(list(map(spliced, block)))
      labels = np.concatenate([pdfs[i] for i in block])
      frames = np.c_[np.ones(len(frames)), frames[labels.argsort(kind="stable")]]
      yield from enumerate(np.split(frames, np.bincount(labels).cumsum()[:-1]))

  def lda_sums(indices: Sequence[int]) -> Float[np.ndarray, "pdf+size size"]:
    sums = np.zeros((pdf_count + 1 + size, 1 + size))
    for pdf, rows in by_state(indices):
      sums[pdf] += rows.sum(0)
      sums[pdf_count:] += rows.T @ rows
    return sums

  firsts, seconds = np.split(shares.sum(lda_sums), [pdf_count])
  counts, seen = firsts[:, :1], firsts[:, 0] > 0
  between = firsts[seen, 1:].T @ (firsts[seen, 1:] / counts[seen])
  within = (seconds[1:, 1:] - between) / counts.sum()
  within += (shrinkage * within.diagonal().mean() or _RIDGE) * np.eye(size)
  total = _scatter(seconds) / counts.sum()
  dimension = dimension or speech[0].features.shape[1]
  lda = scipy.linalg.eigh(total, within)[1][:, ::-1][:, :dimension]

  def state_sums(indices: Sequence[int]) -> Float[np.ndarray, "pdf size size"]:
    sums = np.zeros((pdf_count, 1 + dimension, 1 + dimension))
    for pdf, rows in by_state(indices):
      rows = np.c_[rows[:, 0], rows[:, 1:] @ lda]
      sums[pdf] += rows.T @ rows
    return sums

  covariances = _scatter(shares.sum(state_sums)[seen])
  covariances += _PRIOR_FRAMES * np.eye(dimension)
  covariances /= counts[seen, None] + _PRIOR_FRAMES
  matrix = lda @ semi_tied(counts[seen, 0], covariances).T
  return matrix.reshape(width, statics, -1).astype(np.float32)


def principal(speech: Speech, dimension: int) -> Projection:
  """Returns the projection on the directions of most variance. It needs no labels."""

  def sums_of(indices: Sequence[int]) -> Float[np.ndarray, "size size"]:
    frames = (np.asarray(speech[i].features) for i in indices)
    return np.asarray(sum((x := np.c_[np.ones(len(y)), y]).T @ x for y in frames))

  sums = runner.Shares([x.features for x in speech]).sum(sums_of)
  variances, directions = np.linalg.eigh(_scatter(sums) / sums[0, 0])
  matrix = directions / np.sqrt(abs(variances) + (_RIDGE * variances[-1] or 1))
  return matrix[None, :, : -dimension - 1 : -1].astype(np.float32)


def _scatter(sums: Float[np.ndarray, "*state size size"]) -> np.ndarray:
  """The sum of (x - mean) (x - mean)', from that of [1, x] [1, x]'."""
  return sums[..., 1:, 1:] - sums[..., 1:, :1] * sums[..., :1, 1:] / sums[..., :1, :1]
