"""Keyword spotting: a model's words, in speech that is mostly other words.

A pause may then hold any sound, at the score of the background less a cost. So a word
is decoded only where it fits nearly as well as any sequence of states.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvm.errors import InputError
from jaxsvm.systems.confidence.calibration import default_calibration
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, Layer, Scorer

# For each frame of other speech. It is generous to words, since confidences follow.
_FILLER_COST = 4.5
# The prior probability that what was decoded is really some other word.
_UNKNOWN_SHARE = 0.8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _FillerLayer(Layer):
  """Lets the states of pauses score as the best state does, less a cost."""

  silent: Bool[Any, " pdf"]
  cost: Float[Any, ""]

  def scores(self, below: Scorer, frames: Frames) -> Float[Array, "time pdf"]:
    scores = below.scores(frames)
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
  model = model.with_layer(_FillerLayer(silent, np.float32(_FILLER_COST)))
  return model.with_search(isolated=False).replace(
    calibration=dataclasses.replace(calibration, unknown_share=_UNKNOWN_SHARE),
  )
