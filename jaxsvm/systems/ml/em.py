"""The one EM loop of the recogniser, and the E-step of embedded Baum-Welch.

An E-step is a function from a model to `Expected`. The others are in `mixtures`, for
frames with known states, and in `viterbi`, for best paths.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded
from jaxsvm.hmm.embedded import TiedGraph, Totals
from jaxsvm.hmm.gaussians import LEAST_OCCUPANCY, probabilities
from jaxsvm.hmm.model import batch_statistics
from jaxsvm.language.inventory import Inventory
from jaxsvm.parallel.programs import lightly
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import COMPENSATED_CURVE, Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search.alignment import sentence_batches, sentence_of
from jaxsvm.systems.storage import Checkpoints

CURVE = "log-likelihood per frame"
# Training stops once an iteration gains less than this per frame, and loses nothing.
_TOLERANCE = 1e-3
_ROUNDING = 1e-4
# With this many utterances of each transcript, as of isolated words, batches take one.
# That changes the speed and not the result.
_LEAST_ALIKE = 100
# If the transcripts' graphs take more memory, each pass makes them again, in parts.
_GRAPH_BYTES = 2**28
# Through VTS, each Gaussian gets this many more frames of its own distribution.
_PRIOR_FRAMES = 10


class Expected(NamedTuple):
  """What an E-step found. Parameters whose statistics are None stay as they are."""

  moments: hmm.Moments | None = None
  transitions: Float[np.ndarray, "matrix slot slot"] | None = None
  log_likelihood: float | None = None  # Per frame.
  curve: str = CURVE  # The curve of the model that the log-likelihood extends.


def maximise(model: Model, expected: Expected, frozen: tuple[str, ...] = ()) -> Model:
  """The M-step. It also adds the E-step's log-likelihood to the model's curve."""
  hmms, floor = model.hmms, model.variance_floor
  moments, counts = jax.tree.map(np.float32, (expected.moments, expected.transitions))
  if moments is not None and counts is not None:
    hmms = lightly(embedded.update, hmms, Totals(moments, counts), floor, frozen)
  elif moments is not None:
    gaussians = lightly(hmm.update_gaussians, hmms.gaussians, moments, floor, frozen)
    hmms = hmms._replace(gaussians=gaussians)
  elif "transitions" not in frozen:
    transitions = lightly(probabilities, hmms.log_transitions, counts)
    hmms = hmms._replace(log_transitions=transitions)
  if expected.log_likelihood is not None:
    curve = *model.curves.get(expected.curve, ()), expected.log_likelihood
    model = model.replace(curves=model.curves | {expected.curve: curve})
  return model.replace(hmms=hmms)


def em(
  model: Model,
  expectation: Callable[[Model], Expected],
  iterations: int,
  frozen: tuple[str, ...] = (),
  checkpoints: Checkpoints = Checkpoints(),
  stage: str = "",
) -> Model:
  """Iterates EM, and stops early if a likelihood levels off. A fall is not that."""
  done, last, model = checkpoints.load(stage) or (0, -np.inf, model)
  while done < iterations:
    expected = expectation(model)
    model, done = maximise(model, expected, frozen), done + 1
    if (current := expected.log_likelihood) is not None:
      gain, last = current - last, current
      if gain < -_ROUNDING * max(abs(current), 1):
        logging.warning("The log-likelihood fell by %.2g per frame", -gain)
      if 0 <= gain < _TOLERANCE:
        done = iterations
    checkpoints.save(stage, (done, last, model))
  return model


def log_progress(model: Model, curve: str = CURVE) -> None:
  """Logs a model's size, and the latest point of a curve."""
  count = np.isfinite(model.hmms.gaussians.log_weights).sum()
  logging.info("%d Gaussians: %s %.3f", count, curve, model.curves[curve][-1])


def _statistics(
  acoustics: Acoustics, frames: Frames, tied_graph: TiedGraph
) -> hmm.Statistics:
  """One sentence's statistics, taken back to clean speech if VTS compensated it."""
  noisy = acoustics.statistics(tied_graph, frames)
  clean = embedded.select(acoustics.hmms.gaussians, tied_graph.pdfs)
  return noisy._replace(moments=acoustics.clean_moments(clean, noisy.moments, frames))


def expectation(
  acoustics: Acoustics, batch: tuple[Frames, TiedGraph]
) -> tuple[Totals, Float[Array, " utterance"]]:
  """The E-step of a batch: its totals, and each utterance's log-likelihood."""
  statistics = jax.vmap(_statistics, (None, 0, 0))(acoustics, *batch)
  totals = embedded.collect(acoustics.hmms, batch[1], statistics)
  return totals, statistics.log_likelihood


def _expectation_of_alike(
  acoustics: Acoustics, batch: tuple[Frames, TiedGraph]
) -> tuple[Totals, Float[Array, " utterance"]]:
  """`expectation` for clean utterances of one transcript, which share a model."""
  frames, tied_graph = batch[0], jax.tree.map(lambda x: x[0], batch[1])
  model = embedded.sentence_model(acoustics.hmms, tied_graph)
  statistics = batch_statistics(
    model, frames.features, frames.length, tied_graph.column
  )
  return embedded.collect(
    acoustics.hmms, tied_graph, statistics
  ), statistics.log_likelihood


def _batches_of(
  inventory: Inventory, parts: list[Speech], alike: bool, passes: int, index: int
) -> Batches:
  speech = parts[index]
  examples = [(frames_of(x), sentence_of(inventory, x).tied_graph) for x in speech]
  if alike and all(np.array_equal(x.pdfs[x.column], x.pdfs) for _, x in examples):
    examples = [(x, tied_graph._replace(column=None)) for x, tied_graph in examples]
  kinds = [x.words for x in speech] if alike else None
  return sentence_batches(examples, "Baum-Welch", passes, kinds)


def _damped(gaussians: hmm.Gaussians, moments: hmm.Moments) -> hmm.Moments:
  """Adds frames of each Gaussian's own distribution: as many as it got, and some more.

  Diagonal variances hide how VTS's Jacobians couple dimensions, so a full step would
  overshoot. The extra frames keep a small corpus from undoing the clean training.
  """
  used = np.isfinite(gaussians.log_weights).sum(1, keepdims=True)
  added = moments.occupancy + _PRIOR_FRAMES * used * np.exp(gaussians.log_weights)
  second = moments.second + added[..., None] * gaussians.variances
  return hmm.Moments(moments.occupancy + added, moments.first, second)


class BaumWelch:
  """The E-step over all the paths through each transcript, for any number of passes.

  With `through_vts` it serves adaptive training, which estimates clean Gaussians from
  noisy speech. Each utterance is then aligned under the model compensated to its own
  noise, at the cost of three compensations of its sentence's Gaussians.
  """

  def __init__(
    self,
    inventory: Inventory,
    speech: Speech,
    passes: int = 20,
    through_vts: bool = False,
  ) -> None:
    transcripts = {x.words: x for x in speech}
    is_alike = len(speech) >= _LEAST_ALIKE * len(transcripts) and not through_vts
    sample = [*transcripts.values()][:: len(transcripts) // 100 + 1]
    sizes = [
      sum(y.nbytes for y in sentence_of(inventory, x).tied_graph) for x in sample
    ]
    count = math.ceil(np.mean(sizes) * len(transcripts) / _GRAPH_BYTES)
    size = math.ceil(len(speech) / count)
    self.parts = [speech[i : i + size] for i in range(0, len(speech), size)]
    self.occupancy = np.array(np.inf)  # Each Gaussian's, in the latest pass.
    self._through_vts = through_vts
    self._function = _expectation_of_alike if is_alike else expectation
    self._batches = functools.lru_cache(1)(
      functools.partial(_batches_of, inventory, self.parts, is_alike, passes)
    )

  def __call__(self, model: Model) -> Expected:
    acoustics = model.scorer.acoustics if self._through_vts else Acoustics(model.hmms)
    score, frames = 0.0, 0
    totals: Any = None
    for index, part in enumerate(self.parts):
      more, scores = self._batches(index).reduce(self._function, acoustics)
      totals = jax.tree.map(np.add, totals, more) if index else more
      fits = np.isfinite(scores)
      score += np.array(scores, float)[fits].sum()
      frames += np.array([len(x.features) for x in part])[fits].sum()
    average, self.occupancy = float(score / frames), totals.moments.occupancy
    if self._through_vts:
      moments = _damped(model.hmms.gaussians, totals.moments)
      return Expected(moments, None, average, COMPENSATED_CURVE)
    return Expected(totals.moments, totals.transitions, average)

  def warn_of_starved(self, model: Model) -> None:
    """Names the states with Gaussians that the latest pass gave no frames.

    Silence is left out, since it may have the Gaussians of `vts.with_noise_gaussians`.
    """
    inventory, used = model.inventory, np.isfinite(model.hmms.gaussians.log_weights)
    is_starved = (used & (self.occupancy <= LEAST_OCCUPANCY)).any(1)
    is_starved &= ~inventory.silent_pdfs(model.pdf_count)
    names = [
      f"{phone}[{slot + 1}]"
      for index, phone in enumerate(inventory.phones)
      for slot, pdfs in enumerate(
        inventory.unit_pdfs[np.unique(inventory.units[:, index])].T
      )
      if is_starved[pdfs[pdfs >= 0]].any()
    ]
    if names:
      logging.warning(
        "These states have Gaussians that got no frames and keep their parameters: %s",
        " ".join(names),
      )
