"""VTS adaptive training: clean Gaussians estimated from noisy speech.

Each utterance is aligned under the model compensated to its own noise, and its
statistics are taken back to clean speech by `noise.clean_moments`. An iteration costs
a Baum-Welch pass and three compensations of each sentence's Gaussians.
"""

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded, reestimation
from jaxsvm.hmm.embedded import Totals, Wiring
from jaxsvm.systems import copies
from jaxsvm.systems.job import Job
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search.alignment import sentence_batches, sentence_of

CURVE = "compensated log-likelihood per frame"
_ITERATIONS = 2
_PRIOR_FRAMES = 10


def _clean_statistics(
  acoustics: Acoustics, frames: Frames, wiring: Wiring
) -> hmm.Statistics:
  noisy = acoustics.statistics(wiring, frames)
  clean = embedded.select(acoustics.hmms.gaussians, wiring.pdfs)
  return noisy._replace(moments=acoustics.clean_moments(clean, noisy.moments, frames))


def _expectation(
  acoustics: Acoustics, batch: tuple[Frames, Wiring]
) -> tuple[Totals, Float[Array, " utterance"]]:
  statistics = jax.vmap(_clean_statistics, (None, 0, 0))(acoustics, *batch)
  totals = embedded.collect(acoustics.hmms, batch[1], statistics)
  return totals, statistics.log_likelihood


def _damped(gaussians: hmm.Gaussians, moments: hmm.Moments) -> hmm.Moments:
  """Adds frames of each Gaussian's own distribution: as many as it got, and some more.

  Diagonal variances hide how the Jacobians couple dimensions, so a full step would
  overshoot. The extra frames keep a small corpus from undoing the clean training.
  """
  used = np.isfinite(gaussians.log_weights).sum(1, keepdims=True)
  added = moments.occupancy + _PRIOR_FRAMES * used * np.exp(gaussians.log_weights)
  second = moments.second + added[..., None] * gaussians.variances
  return hmm.Moments(moments.occupancy + added, moments.first, second)


def reestimate(
  model: Model, speech: Speech, iterations: int, frozen: tuple[str, ...] = ()
) -> Model:
  """New Gaussians, from alignable speech whose noise models stay as they are."""
  examples = [(frames_of(x), sentence_of(model.inventory, x).wiring) for x in speech]
  batches = sentence_batches(examples, "adaptive training", iterations)
  lengths = np.array([len(x.features) for x in speech])
  curve = list(model.curves.get(CURVE, ()))
  for _ in range(iterations):
    totals, scores = batches.reduce(_expectation, model.scorer.acoustics)
    fits = np.isfinite(scores)
    curve.append(float(np.array(scores, float)[fits].sum() / lengths[fits].sum()))
    old = model.hmms.gaussians
    moments = jax.tree.map(np.float32, _damped(old, totals.moments))
    new = reestimation.update_gaussians(old, moments, model.variance_floor, frozen)
    model = model.replace(hmms=model.hmms._replace(gaussians=jax.device_get(new)))
  logging.info("Adaptive training: %s %.3f", CURVE, curve[-1])
  speakers = tuple(sorted({*model.speakers, *(x.speaker for x in speech)}))
  return model.replace(speakers=speakers, curves=model.curves | {CURVE: tuple(curve)})


def is_due(model: Model, method: str) -> bool:
  """Whether a method should first train these HMMs through VTS, given noisy speech.

  It would undo discriminative training, and unsettle whatever was trained on top.
  """
  if model.vts is None or model.rescorer or model.correction:
    return False
  return method == "ml" or not (model.is_discriminative or CURVE in model.curves)


def train(job: Job, frozen: tuple[str, ...] = ()) -> Job:
  """A `ready` job with new HMMs, from its speech and a copy in any noises given."""

  def trial_and_final() -> tuple[Model, Model]:
    data = copies.with_copies(job, usual=0)
    trial = reestimate(*data.trial, _ITERATIONS, frozen)
    if job.trial is job.final:
      return trial, trial
    return trial, reestimate(*data.final, _ITERATIONS, frozen)

  trial, final = job.checkpoints.once("adaptive training", trial_and_final)
  whole = job.final._replace(model=final)
  part = whole if job.trial is job.final else job.trial._replace(model=trial)
  return job._replace(final=whole, trial=part)
