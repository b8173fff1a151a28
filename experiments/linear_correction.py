"""The papers' augmented model in the first pass, to compare with the network.

Each state's score gains w_s . d_ts, where d_ts holds the derivatives of its compensated
log-likelihood in the means. It has the network's loss and its augmented speech.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxsvm.data.speech import Speech
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.parallel import buckets, programs
from jaxsvm.systems.methods.deep import examples
from jaxsvm.systems.methods.deep.examples import CHUNK, Objective
from jaxsvm.systems.methods.deep.training import BATCH
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames

# The loss reads log-likelihoods at this scale.
_ACOUSTIC_SCALE = 0.2
_LEARNING_RATE = 0.01


class Linear(NamedTuple):
  """`Emissions` with a weight for each mean, in its own standard deviations."""

  acoustics: Acoustics
  weights: Float[Array, "pdf mix dim"]

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    gaussians = self.acoustics.compensate(self.acoustics.hmms.gaussians, frames)
    components = mixtures.component_scores(gaussians, frames.features)
    base, responsibilities = mixtures.mix(components)
    slopes = self.weights * jax.lax.rsqrt(gaussians.variances)
    products = jnp.einsum("td,smd->tms", frames.features, slopes)
    products -= (slopes * gaussians.means).sum(-1).T
    return base + (responsibilities * products).sum(1)


def train(model: Model, speech: Speech, objective: Objective, steps: int) -> Model:
  """The model with a linear correction, after Adam on random chunks of the speech."""
  acoustics, random = model.scorer.acoustics, np.random.default_rng(0)
  aligned = [x for x in zip(speech, examples.alignments(model, speech)) if len(x[1])]
  stride = objective.encoder.stride
  adam = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))

  def chunk(index: int) -> tuple[Frames, np.ndarray]:
    recording, pdfs = aligned[index]
    start = random.integers(max(len(pdfs) - CHUNK * stride, 0) + stride)
    times = start + stride * np.arange(CHUNK)
    features = np.asarray(recording.features).take(times, 0, mode="clip")
    known = np.append(pdfs, examples.UNKNOWN).take(times, mode="clip")
    return Frames(features, np.int32(CHUNK), recording.noise), known

  def loss(weights: Array, frames: Frames, pdfs: Array) -> Array:
    scores = jax.vmap(Linear(acoustics, weights).scores)(frames).reshape(BATCH, -1)
    return objective.of_outputs(_ACOUSTIC_SCALE * scores, pdfs.ravel())

  @programs.compiled
  def update(weights: Array, state: optax.OptState, batch: tuple) -> tuple:
    changes, state = adam.update(jax.grad(loss)(weights, *batch), state)
    return optax.apply_updates(weights, changes), state

  weights = jnp.zeros(model.hmms.gaussians.means.shape)
  state = adam.init(weights)
  for _ in range(steps):
    chunks = map(chunk, random.integers(len(aligned), size=BATCH // CHUNK))
    weights, state = update(weights, state, buckets.stack_padded(list(chunks)))
  return model.replace(emissions=Linear(acoustics, weights))
