"""Embedded Baum-Welch over a corpus."""

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded, reestimation
from jaxsvm.hmm.embedded import Totals, Wiring
from jaxsvm.hmm.model import batch_statistics
from jaxsvm.systems.acoustics import Acoustics, Frames, frames_of
from jaxsvm.systems.adaptation.pauses import pause_phones
from jaxsvm.systems.model import Model
from jaxsvm.systems.search.alignment import sentence_batches, sentence_of
from jaxsvm.systems.storage import Checkpoints

CURVE = "log-likelihood per frame"
# Training stops once an iteration gains less than this per frame, and loses nothing.
_TOLERANCE = 1e-3
_ROUNDING = 1e-4
# With this many utterances of each transcript, as of isolated words, batches take one.
_LEAST_ALIKE = 100


def expectation(
  acoustics: Acoustics, batch: tuple[Frames, Wiring]
) -> tuple[Totals, Float[Array, " utterance"]]:
  """The E-step of a batch: its totals, and each utterance's log-likelihood."""
  frames, wiring = batch
  statistics = jax.vmap(acoustics.statistics)(wiring, frames)
  return embedded.collect(acoustics.hmms, wiring, statistics), statistics.log_likelihood


def expectation_of_alike(
  acoustics: Acoustics, batch: tuple[Frames, Wiring]
) -> tuple[Totals, Float[Array, " utterance"]]:
  """`expectation` for clean utterances of one transcript, which share a model."""
  frames, wiring = batch[0], jax.tree.map(lambda x: x[0], batch[1])
  model = embedded.wire(acoustics.hmms, wiring)
  statistics = batch_statistics(model, frames.features, frames.length, wiring.column)
  return embedded.collect(acoustics.hmms, wiring, statistics), statistics.log_likelihood


class Trainer:
  """Re-estimates one model on transcribed speech. `model` is the latest estimate."""

  def __init__(
    self, model: Model, speech: Speech, frozen: tuple[str, ...] = (), passes: int = 20
  ) -> None:
    self.model = model.replace(speakers=tuple(sorted({x.speaker for x in speech})))
    self._frozen = frozen
    self.occupancy = np.ones(model.hmms.gaussians.log_weights.shape)
    self._lengths = np.array([len(x.features) for x in speech])
    examples = [(frames_of(x), sentence_of(model.inventory, x).wiring) for x in speech]
    transcripts = [x.words for x in speech]
    alike = len(speech) >= _LEAST_ALIKE * len(set(transcripts))
    untied = (np.array_equal(x.pdfs[x.column], x.pdfs) for _, x in examples)
    if alike and all(untied):
      examples = [(x, wiring._replace(column=None)) for x, wiring in examples]
    self._expectation = expectation_of_alike if alike else expectation
    self._batches = sentence_batches(
      examples, "Baum-Welch", passes, transcripts if alike else None
    )

  def step(self) -> float:
    """One iteration. Returns the log-likelihood per frame before it."""
    model = self.model
    totals, scores = self._batches.reduce(self._expectation, Acoustics(model.hmms))
    fits = np.isfinite(scores)
    average = float(np.array(scores, float)[fits].sum() / self._lengths[fits].sum())
    self.occupancy = totals.moments.occupancy
    totals = jax.tree.map(np.float32, totals)
    hmms = reestimation.update(model.hmms, totals, model.variance_floor, self._frozen)
    curves = model.curves | {CURVE: (*model.curves.get(CURVE, ()), average)}
    self.model = model.replace(hmms=jax.device_get(hmms), curves=curves)
    return average

  def converge(
    self, iterations: int, checkpoints: Checkpoints = Checkpoints(), stage: str = ""
  ) -> None:
    """Iterates until the likelihood stops rising. A fall is never convergence."""
    done, last = 0, -np.inf
    if saved := checkpoints.load(stage):
      done, last, self.model = saved
    while done < iterations:
      current = self.step()
      gain = current - last
      last = current
      if gain < -_ROUNDING * max(abs(current), 1):
        logging.warning("The log-likelihood fell by %.2g per frame", -gain)
      done = iterations if 0 <= gain < _TOLERANCE else done + 1
      checkpoints.save(stage, (done, last, self.model))
    count = np.isfinite(self.model.hmms.gaussians.log_weights).sum()
    logging.info("%d Gaussians: %s %.3f", count, CURVE, last)

  def warn_of_starved(self) -> None:
    """Names the states and Gaussians that the last iteration gave no frames.

    Silence is left out, since it may have `pauses.with_noise_gaussians`.
    """
    inventory = self.model.inventory
    used = np.isfinite(self.model.hmms.gaussians.log_weights)
    starved = (used & (self.occupancy <= reestimation.LEAST_OCCUPANCY)).sum(1)
    names = [
      f"{phone}[{slot + 1}]"
      for index, phone in enumerate(inventory.phones)
      for slot, pdfs in enumerate(
        inventory.unit_pdfs[np.unique(inventory.units[:, index])].T
      )
      if starved[pdfs[pdfs >= 0]].any() and index not in pause_phones(inventory)
    ]
    if names:
      logging.warning(
        "These states have Gaussians that got no frames and keep their parameters: %s",
        " ".join(names),
      )
