"""The first pass for large vocabularies: JAX scores the frames, and a beam searches."""

import numpy as np
from absl import logging
from jaxtyping import Array, Float

from jaxsvm import limits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Emissions, Frames, frames_of

# Enough to make each utterance a batch of its own, and to keep few in memory.
_WIDTH = 64
# A smaller LM scale does not make the acoustic scores any closer.
_LEAST_BEAM_SCALE = 8.0


def _scores(emissions: Emissions, frames: Frames) -> Float[Array, "time pdf"]:
  return emissions.scores(frames)


def first_pass(model: Model, speech: Speech, lattices: bool) -> list[Decoded]:
  """Searches each recording within the model's beams, under its whole LM."""
  from jaxsvm.pruned import decoder, search  # Numba takes a while to import.

  longest = max((len(x.features) for x in speech), default=0)
  if longest * model.pdf_count > limits.MAX_FRAME_SCORES:
    raise InputError(
      f"an utterance of {longest:,} frames is too long to search in one piece; cut it "
      "with a segments file"
    )
  settings, scale = model.search, float(model.search.language_scale)
  weights = search.Settings(
    scale,
    float(settings.word_penalty),
    float(settings.search_beam * max(scale, _LEAST_BEAM_SCALE)),
    float(settings.beam * max(scale, 1)),
    int(min(settings.max_active, limits.MAX_ACTIVE)),
  )
  searcher = decoder.decoder_for(model.inventory, model.language, settings.isolated)
  transitions = np.asarray(model.hmms.log_transitions)
  density = settings.arcs_per_frame * lattices

  def finish(index: int, scores: np.ndarray) -> decoder.Result:
    scores = scores[: len(speech[index].features)]
    return searcher.decode(scores, transitions, weights, density, model.frame_seconds)

  batches = Batches(list(map(frames_of, speech)), "decoding", width=_WIDTH, cost=0.2)
  results = batches.map(_scores, model.scorer, finish=finish)
  frames = sum(len(x.features) for x in speech)
  if 2 * (tightened := sum(x.tightened for x in results)) > frames:
    logging.log_first_n(
      logging.WARNING,
      f"The beam was tightened at {tightened / frames:.0%} of the frames, to keep "
      f"{settings.max_active:,} hypotheses; --max_active allows more",
      1,
    )
  return [Decoded(x.segments, x.lattice) for x in results]
