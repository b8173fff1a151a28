"""Splices each frame with its neighbours, and projects them: LDA, then semi-tied.

Gales, "Semi-Tied Covariance Matrices for Hidden Markov Models". Linear discriminant
analysis keeps the directions that best tell the tied states apart. The semi-tied
transform (MLLT) then turns them so that diagonal Gaussians fit best.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm.data.speech import Recording, Speech
from jaxsvm.data.store import Store, Stored
from jaxsvm.data.utterance import Utterance
from jaxsvm.parallel import runner
from jaxsvm.systems.model import Model

Projection = Float[np.ndarray, "splice static dim"]

_SWEEPS = 20
_SUMMED_TOGETHER = 64
# Each state's covariance also gets this many frames of the average one.
_PRIOR_FRAMES = 10.0
# Keeps a constant feature from making the covariance singular.
_RIDGE = 1e-6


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
  """Unadapted recordings in the space of the model's Gaussians, if that is another."""
  if model.projection is None:
    return list(speech)
  width, statics, dimension = model.projection.shape
  matrix, store = model.projection.reshape(-1, dimension), Store(None)

  def projected(recording: Recording) -> Recording:
    old = recording.features
    if recording.adapted or (isinstance(old, Stored) and old.source is None):
      return recording
    values = splice(np.asarray(old, np.float32), width, statics) @ matrix
    if not isinstance(old, Stored):
      return recording._replace(features=values)
    new = store.add(Utterance(recording.id), values, old.padding)
    new = dataclasses.replace(new, owner=old.owner, utterance=old.utterance)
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
  speech: Speech, pdfs: Sequence[Int[np.ndarray, " time"]], width: int, statics: int
) -> Projection:
  """The projection to the features' own dimension, given each frame's tied state."""
  size = 1 + width * statics
  pdf_count = 1 + max(int(x.max(initial=0)) for x in pdfs)

  def spliced(index: int) -> np.ndarray:
    features = np.asarray(speech[index].features)
    return splice(features, width, statics)[: len(pdfs[index])]

  def sums_of(indices: Sequence[int]) -> Float[np.ndarray, "pdf size size"]:
    sums = np.zeros((pdf_count, size, size))
    for first in range(0, len(indices), _SUMMED_TOGETHER):
      block = indices[first : first + _SUMMED_TOGETHER]
      frames = np.concatenate([spliced(i) for i in block])
      labels = np.concatenate([pdfs[i] for i in block])
      frames = np.c_[np.ones(len(frames)), frames][labels.argsort(kind="stable")]
      for pdf, rows in enumerate(np.split(frames, np.bincount(labels).cumsum()[:-1])):
        sums[pdf] += rows.T @ rows
    return sums

  sums = runner.Shares([x.features for x in speech]).sum(sums_of)
  sums = sums[sums[:, 0, 0] > 0]
  counts, scatters = sums[:, 0, 0], _scatter(sums)
  within, total = (x / counts.sum() for x in (scatters.sum(0), _scatter(sums.sum(0))))
  within += _RIDGE * within.diagonal().mean() * np.eye(size - 1)
  lda = scipy.linalg.eigh(total, within)[1][:, ::-1][:, : speech[0].features.shape[1]]
  covariances = lda.T @ (scatters + _PRIOR_FRAMES * within) @ lda
  covariances /= counts[:, None, None] + _PRIOR_FRAMES
  matrix = lda @ semi_tied(counts, covariances).T
  return matrix.reshape(width, statics, -1).astype(np.float32)


def _scatter(sums: Float[np.ndarray, "*state size size"]) -> np.ndarray:
  """The sum of (x - mean) (x - mean)', from that of [1, x] [1, x]'."""
  return sums[..., 1:, 1:] - sums[..., 1:, :1] * sums[..., :1, 1:] / sums[..., :1, :1]
