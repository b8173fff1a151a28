"""The one source of frame scores for decoding, alignment, lattices and cutting."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm.errors import InputError
from jaxsvm.hmm.graph import finite
from jaxsvm.neural import ConvNet, Correction
from jaxsvm.systems.acoustics import Acoustics, Frames, acoustics_of
from jaxsvm.systems.model import Model


class Emissions(Protocol):
  """Scores frames. It is a pytree, such as a named tuple, whose arrays are traced."""

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    """The log score of each frame of a padded recording under each pdf, in JAX.

    Rows from `frames.length` on are padding, and may hold any finite values.
    """


class _Checked(NamedTuple):
  """A user's emissions. JAX would read past the end of too few columns in silence."""

  emissions: Emissions
  pdfs: Int[np.ndarray, " pdf"]

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    scores, wanted = self.emissions.scores(frames), len(self.pdfs)
    if scores.shape != (len(frames.features), wanted):
      raise InputError(
        f"emissions must give [time, {wanted}] scores, a row for each frame and a "
        f"column for each pdf, not {list(scores.shape)}"
      )
    return finite(scores)


class Corrected(NamedTuple):
  """A deep augmented model: the Gaussians' scores, as a network corrects them."""

  acoustics: Acoustics
  correction: Correction

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    base = self.acoustics.scores(frames)
    return self.correction.scores(network_features(frames), base, frames.length)

  def hidden(self, frames: Frames) -> Float[Array, "time width"]:
    """The network's last hidden layer."""
    base = self.acoustics.scores(frames)
    return self.correction.hidden(network_features(frames), base, frames.length)


def hidden_width(model: Model) -> int:
  """That of `Corrected.hidden`; 0 unless the model decodes with a `ConvNet`."""
  emissions = emissions_of(model)
  network = emissions.correction.network if isinstance(emissions, Corrected) else None
  return len(network.first.bias) if isinstance(network, ConvNet) else 0


def network_features(frames: Frames) -> Float[Array, "time dim"]:
  """The features that a network reads: without the channel, if VTS has found one."""
  if frames.noise is None:
    return frames.features
  channel = frames.noise.channel
  return frames.features - jnp.pad(
    channel, (0, frames.features.shape[1] - len(channel))
  )


def emissions_of(model: Model) -> Emissions:
  """The scores that a model decodes and aligns with."""
  if model.emissions is not None:
    return _Checked(model.emissions, np.arange(model.pdf_count))
  if model.correction and (weight := np.float32(model.correction.weight)):
    return Corrected(acoustics_of(model), model.correction._replace(weight=weight))
  return acoustics_of(model)


def scores_of_pdfs(
  emissions: Emissions, frames: Frames, pdfs: Int[Array, " column"]
) -> Float[Array, "time column"]:
  """Some columns of the scores. Gaussians need not compute the others."""
  if isinstance(emissions, Acoustics):
    return emissions.of_pdfs(pdfs).scores(frames)
  return emissions.scores(frames)[:, pdfs]
