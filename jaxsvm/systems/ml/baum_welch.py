"""Embedded Baum-Welch over a corpus."""

import functools
import math
from typing import Any

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded, reestimation
from jaxsvm.hmm.embedded import Totals, Wiring
from jaxsvm.hmm.model import batch_statistics
from jaxsvm.language.inventory import Inventory
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.adaptation.pauses import pause_phones
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search.alignment import sentence_batches, sentence_of
from jaxsvm.systems.storage import Checkpoints

CURVE = "log-likelihood per frame"
# Training stops once an iteration gains less than this per frame, and loses nothing.
_TOLERANCE = 1e-3
_ROUNDING = 1e-4
# With this many utterances of each transcript, as of isolated words, batches take one.
_LEAST_ALIKE = 100
# If the transcripts' graphs take more memory, each pass makes them again, in parts.
_GRAPH_BYTES = 2**28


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


def _batches_of(
  inventory: Inventory, parts: list[Speech], alike: bool, passes: int, index: int
) -> Batches:
  speech = parts[index]
  examples = [(frames_of(x), sentence_of(inventory, x).wiring) for x in speech]
  if alike and all(np.array_equal(x.pdfs[x.column], x.pdfs) for _, x in examples):
    examples = [(x, wiring._replace(column=None)) for x, wiring in examples]
  kinds = [x.words for x in speech] if alike else None
  return sentence_batches(examples, "Baum-Welch", passes, kinds)


class Trainer:
  """Re-estimates one model on transcribed speech. `model` is the latest estimate."""

  def __init__(
    self, model: Model, speech: Speech, frozen: tuple[str, ...] = (), passes: int = 20
  ) -> None:
    self.model = model.replace(speakers=tuple(sorted({x.speaker for x in speech})))
    self._frozen = frozen
    self.occupancy = np.ones(model.hmms.gaussians.log_weights.shape)
    transcripts = {x.words: x for x in speech}
    self._alike = len(speech) >= _LEAST_ALIKE * len(transcripts)
    sample = [*transcripts.values()][:: len(transcripts) // 100 + 1]
    sizes = [
      sum(y.nbytes for y in sentence_of(model.inventory, x).wiring) for x in sample
    ]
    count = math.ceil(np.mean(sizes) * len(transcripts) / _GRAPH_BYTES)
    size = math.ceil(len(speech) / count)
    self._parts = [speech[i : i + size] for i in range(0, len(speech), size)]
    self._lengths = [np.array([len(x.features) for x in part]) for part in self._parts]
    self._batches = functools.lru_cache(1)(
      functools.partial(_batches_of, model.inventory, self._parts, self._alike, passes)
    )

  def step(self) -> float:
    """One iteration. Returns the log-likelihood per frame before it."""
    model, score, frames = self.model, 0.0, 0
    totals: Any = None
    function = expectation_of_alike if self._alike else expectation
    for index, lengths in enumerate(self._lengths):
      more, scores = self._batches(index).reduce(function, Acoustics(model.hmms))
      totals = jax.tree.map(np.add, totals, more) if index else more
      fits = np.isfinite(scores)
      score += np.array(scores, float)[fits].sum()
      frames += lengths[fits].sum()
    average, self.occupancy = float(score / frames), totals.moments.occupancy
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
