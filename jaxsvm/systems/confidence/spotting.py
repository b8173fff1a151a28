"""Keyword spotting: a model's words, in speech that is mostly other words.

A pause may then hold any sound, at the score of the background less a cost. So a word
is decoded only where it fits nearly as well as any sequence of states.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvm.errors import InputError
from jaxsvm.systems.acoustics import Frames
from jaxsvm.systems.confidence.calibration import default_calibration
from jaxsvm.systems.emissions import Emissions, emissions_of
from jaxsvm.systems.model import Model

# For each frame of other speech. It is generous to words, since confidences follow.
_FILLER_COST = 4.5
# The prior probability that what was decoded is really some other word.
_UNKNOWN_SHARE = 0.8


class _WithFiller(NamedTuple):
  emissions: Emissions
  silent: Bool[Any, " pdf"]
  cost: Float[Any, ""]

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    scores = self.emissions.scores(frames)
    filler = scores.max(1, keepdims=True) - self.cost
    return jnp.where(self.silent, jnp.maximum(scores, filler), scores)


def spotter(model: Model) -> Model:
  """A copy for decoding that finds any number of its words among unknown speech."""
  silent = model.inventory.silent_pdfs(model.pdf_count)
  if not silent.any():
    raise InputError(
      "spotting needs a silence model, which then holds the other speech"
    )
  calibration = model.calibration or default_calibration(model)
  return model.with_search(isolated=False).replace(
    emissions=_WithFiller(emissions_of(model), silent, np.float32(_FILLER_COST)),
    calibration=dataclasses.replace(calibration, unknown_share=_UNKNOWN_SHARE),
  )
