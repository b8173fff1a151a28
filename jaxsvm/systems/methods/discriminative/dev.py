"""Counts the dev errors of each iteration's Gaussians, and tunes their search."""

import itertools

import numpy as np

from jaxsvm.data.speech import Speech
from jaxsvm.discriminative.separation import arc_frames
from jaxsvm.systems import tuning
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import decoding
from jaxsvm.systems.training_lattices import LatticeBatch, training_lattices


class DecodedDev:
  """Decodes the speech afresh for each model."""

  def __init__(self, speech: Speech) -> None:
    self._speech = speech

  def errors(self, model: Model) -> int:
    decoded = decoding.first_pass(model, self._speech)
    return int(tuning.decoded_errors(model, self._speech, decoded).sum())

  def tuned(self, model: Model) -> Model:
    return tuning.tune_search(model, self._speech)


class RescoredDev:
  """Rescores the starting model's lattices, for a twentieth of the cost of a search."""

  def __init__(self, start: Model, speech: Speech) -> None:
    from jaxsvm.systems.methods.discriminative.sparse_paths import SparsePaths

    decoded = list(itertools.chain(*training_lattices(start, speech, align=False)))
    self._speech = [x.recording for x in decoded]
    self._batch = batch = LatticeBatch([x.lattice for x in decoded])
    frames = np.hstack([arc_frames(x, start.frame_seconds) for x in batch.lattices])
    self._timed = frames[1] > frames[0]
    segments = np.c_[batch.owner, *frames, batch.join("tag")][self._timed]
    self._paths = SparsePaths(start, self._speech, segments)
    self._fixed = batch.join("acoustic")
    self._fixed[self._timed] -= self._paths.scores(start.hmms.gaussians)

  def errors(self, model: Model) -> int:
    return int(self.errors_of_each(model).sum())

  def errors_of_each(self, model: Model) -> tuning.Errors:
    """Those of each recording that has a lattice."""
    search, batch = model.search, self._batch
    scores = self._acoustic(model) + search.language_scale * batch.join("language")
    hypotheses = batch.hypotheses(scores + search.word_penalty * (batch.words >= 0))
    return tuning.word_errors(self._speech, hypotheses)

  def tuned(self, model: Model) -> Model:
    return tuning.tune_on_lattices(
      model, self._speech, self._batch, self._acoustic(model)
    )

  def _acoustic(self, model: Model) -> np.ndarray:
    scores = self._fixed.copy()
    scores[self._timed] += self._paths.scores(model.hmms.gaussians)
    return scores
