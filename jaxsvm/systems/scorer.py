"""The one source of frame scores, for decoding, alignment, lattices and second passes.

A `FrameScorer` starts from the Gaussians' log densities. Each of its layers then
revises the scores beneath it: a network corrects them, say, and a keyword spotter's
filler raises those of pauses.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import frontend, hmm, noise
from jaxsvm.batching import in_turn
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.hmm import embedded
from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.hmm.graph import finite
from jaxsvm.neural import Correction
from jaxsvm.noise.compensation import LEAST_VARIANCE
from jaxsvm.noise.likelihood import compensated_scores


class Frames(NamedTuple):
  """A recording, or part of one, as an example for the batch runner."""

  features: Float[Any, "time dim"]
  length: Int[Any, ""]
  noise: noise.Noise | None

  @property
  def network_features(self) -> Float[Array, "time dim"]:
    """The features that a network reads: without the channel, if VTS has found one."""
    if self.noise is None:
      return self.features
    channel, dimension = self.noise.channel, self.features.shape[1]
    return self.features - jnp.pad(channel, (0, dimension - len(channel)))


class _WideFields(NamedTuple):
  features: Float[Any, "time dim"]
  length: Int[Any, ""]
  noise: None
  wide: Float[Any, "time width"]


class WideFrames(_WideFields, Frames):  # type: ignore[misc]
  """Frames with what they were projected from, which is what a network then reads."""

  @property
  def network_features(self) -> Float[Array, "time width"]:
    return self.wide


def frames_of(recording: Recording, start: int = 0, end: int | None = None) -> Frames:
  """Frames [start, end) of a recording, without reading them."""
  features = recording.features[start:end]
  if (wide := getattr(features, "wide", None)) is not None:
    return WideFrames(features, np.int32(len(features)), None, wide)
  return Frames(features, np.int32(len(features)), recording.noise)


class Emissions(Protocol):
  """Scores frames. It is a pytree, such as a named tuple, whose arrays are traced."""

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    """The log score of each frame of a padded recording under each pdf, in JAX.

    Rows from `frames.length` on are padding, and may hold any finite values.
    """


class Acoustics(NamedTuple):
  """The GMM-HMMs, compensated where a recording has a noise model."""

  hmms: hmm.HmmSet
  transform: frontend.CepstralTransform | None = None
  mismatch: noise.Mismatch | None = None

  def compensate(self, gaussians: hmm.Gaussians, frames: Frames) -> hmm.Gaussians:
    """Clean Gaussians of any shape, as they sound in the noise of these frames."""
    if frames.noise is None or self.transform is None:
      return gaussians
    means, variances = in_turn(noise.compensate)(
      gaussians.means, gaussians.variances, frames.noise, self.transform, self.mismatch
    )
    return gaussians._replace(means=means, variances=variances.clip(min=LEAST_VARIANCE))

  def clean_moments(
    self, gaussians: hmm.Gaussians, moments: hmm.Moments, frames: Frames
  ) -> hmm.Moments:
    """Moments about `compensate(gaussians, frames)`, taken back to `gaussians`."""
    if frames.noise is None or self.transform is None:
      return moments
    setting = frames.noise, self.transform, self.mismatch
    return in_turn(noise.clean_moments)(
      gaussians.means, gaussians.variances, moments, *setting
    )

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    """The log density of every frame under every mixture."""
    if frames.noise is None or self.transform is None:
      return hmm.emission_scores(self.hmms.gaussians, frames.features)
    setting = frames.noise, self.transform, self.mismatch or noise.MAGNITUDE
    return compensated_scores(self.hmms.gaussians, frames.features, *setting)

  def of_pdfs(self, pdfs: Int[Array, " column"]) -> "Acoustics":
    """The acoustics with only these mixtures."""
    gaussians = embedded.select(self.hmms.gaussians, pdfs)
    return self._replace(hmms=self.hmms._replace(gaussians=gaussians))

  def sentence(self, wiring: TiedGraph, frames: Frames) -> hmm.Hmm:
    """The compensated sentence model; see `embedded.sentence_model`."""
    gaussians, graph = embedded.sentence_model(self.hmms, wiring)
    return hmm.Hmm(self.compensate(gaussians, frames), graph)

  def statistics(self, wiring: TiedGraph, frames: Frames) -> hmm.Statistics:
    """The E-step of one sentence, with a row of moments for each of `wiring.pdfs`."""
    model = self.sentence(wiring, frames)
    return hmm.statistics(model, frames.features, frames.length, wiring.column)


class Layer:
  """One step of a `FrameScorer`. A subclass is a frozen dataclass and a pytree."""

  # Whether its scores still say how well a state fits, and not only which state wins.
  is_generative: ClassVar[bool] = True

  def scores(self, below: "FrameScorer", frames: Frames) -> Float[Array, "time pdf"]:
    """Returns the revised scores, given the scorer beneath this layer."""
    raise NotImplementedError

  def prepared(self) -> "Layer | None":
    """Returns the layer as compiled passes take it, or None if it changes nothing."""
    return self


class FrameScorer(NamedTuple):
  """The Gaussians, and the layers that revise their scores, from the lowest up."""

  acoustics: Acoustics
  layers: tuple[Any, ...] = ()

  @property
  def is_gaussian(self) -> bool:
    """Whether the scores are the Gaussians' own, so that each frame stands alone."""
    return not self.layers

  @property
  def generative(self) -> "FrameScorer":
    """The scorer without its network, which tells states apart but fits nothing."""
    return self._replace(layers=tuple(x for x in self.layers if x.is_generative))

  @property
  def up_to_network(self) -> "FrameScorer":
    """The scorer without the layers above its network; the Gaussians if it has none."""
    places = [i for i, layer in enumerate(self.layers) if not layer.is_generative]
    return self._replace(layers=self.layers[: max(places, default=-1) + 1])

  @property
  def hidden_width(self) -> int:
    """The width of the network's last hidden layer, or 0 if there is no such layer."""
    layers = self.up_to_network.layers
    return layers[-1].correction.hidden_width if layers else 0

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    """Returns the log score of every frame under every pdf."""
    if self.is_gaussian:
      return self.acoustics.scores(frames)
    return self.layers[-1].scores(self._replace(layers=self.layers[:-1]), frames)

  def scores_of_pdfs(
    self, frames: Frames, pdfs: Int[Array, " column"]
  ) -> Float[Array, "time column"]:
    """Returns some columns of `scores`. Gaussians need not compute the others."""
    if self.is_gaussian:
      return self.acoustics.of_pdfs(pdfs).scores(frames)
    return self.scores(frames)[:, pdfs]

  def hidden(self, frames: Frames) -> Float[Array, "time width"]:
    """Returns the network's last hidden layer at every frame."""
    *below, network = self.up_to_network.layers
    base = self._replace(layers=tuple(below)).scores(frames)
    return network.correction.hidden(frames.network_features, base, frames.length)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NetworkLayer(Layer):
  """The layer of a deep augmented model: a network corrects the scores beneath it."""

  correction: Correction
  is_generative: ClassVar[bool] = False

  def scores(self, below: FrameScorer, frames: Frames) -> Float[Array, "time pdf"]:
    features = frames.network_features
    return self.correction.scores(features, below.scores(frames), frames.length)

  def prepared(self) -> Layer | None:
    weight = np.float32(self.correction.weight)  # Traced, so weights share a program.
    return NetworkLayer(self.correction._replace(weight=weight)) if weight else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class EmissionsLayer(Layer):
  """A user's own scores, which take the place of all that is beneath them."""

  emissions: Emissions

  def scores(self, below: FrameScorer, frames: Frames) -> Float[Array, "time pdf"]:
    scores = self.emissions.scores(frames)
    wanted = len(below.acoustics.hmms.gaussians.means)
    # JAX would read past the end of too few columns in silence.
    if scores.shape != (len(frames.features), wanted):
      raise InputError(
        f"emissions must give [time, {wanted}] scores, a row for each frame and a "
        f"column for each pdf, not {list(scores.shape)}"
      )
    return finite(scores)
