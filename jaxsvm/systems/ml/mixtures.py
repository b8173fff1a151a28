"""Grows each state's mixture on the frames that an alignment gives it.

With the alignment fixed, a frame meets only its own state's Gaussians, so the many
iterations that splitting needs cost less than one iteration of Baum-Welch.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.hmm import embedded, gaussians
from jaxsvm.parallel import host
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment

_BLOCK_FRAMES = 128
# A large corpus is sampled down to about this many frames for each state.
_MOST_FRAMES_PER_STATE = 2500
_GROWTH = 1.4
_ITERATIONS_PER_SPLIT = 4


def with_capacity(model: Model, capacity: int) -> Model:
  """The same model with spare slots, so that its later sizes share compilations."""
  old = model.hmms.gaussians
  new = hmm.split(old, 0, max(capacity, old.log_weights.shape[1]))
  return model.replace(hmms=model.hmms._replace(gaussians=jax.device_get(new)))


def _stride(speech: Speech, size: int) -> int:
  return math.ceil(
    sum(len(x.features) for x in speech) / (size * _MOST_FRAMES_PER_STATE)
  )


def grouped(
  speech: Speech, pdfs: Sequence[Int[np.ndarray, " time"]], size: int
) -> tuple[list[np.ndarray], np.ndarray]:
  """A sample of the frames of each of `size` mixtures, and their full counts."""
  stride = _stride(speech, size)
  sample = [x.features for x in speech[::stride]]
  labels = pdfs[::stride]
  frames = np.concatenate(
    host.map_owned(lambda i: np.asarray(sample[i])[: len(labels[i])], sample, "reading")
  )
  pdf = np.concatenate(labels)
  counts = np.bincount(pdf, minlength=size)
  groups = np.split(frames[pdf.argsort(kind="stable")], counts.cumsum()[:-1])
  return groups, counts * sum(map(len, pdfs)) / len(pdf)


def frames_by_state(
  model: Model, speech: Speech
) -> tuple[list[np.ndarray], np.ndarray]:
  """`grouped`, with only as much of the speech aligned as is needed."""
  sample = speech[:: _stride(speech, model.pdf_count)]

  def labels(
    _: int, sentence: alignment.Sentence, states: np.ndarray, __: object
  ) -> np.ndarray:
    return sentence.wiring.pdfs[sentence.wiring.column[states]]

  pdfs = alignment.read_paths(model, sample, labels)
  groups, counts = grouped(sample, pdfs, model.pdf_count)
  return groups, counts * sum(len(x.features) for x in speech) / counts.sum()


def _expectation(
  hmms: hmm.HmmSet,
  batch: tuple[
    Float[Array, "block time dim"], Int[Array, " block"], Int[Array, "block 1"]
  ],
) -> tuple[hmm.Moments, None]:
  def block(frames: Array, length: Array, pdf: Array) -> hmm.Moments:
    mixture = embedded.select(hmms.gaussians, pdf)
    _, responsibilities = gaussians.mix(gaussians.component_scores(mixture, frames))
    real = jnp.arange(len(frames))[:, None, None] < length
    return gaussians.moments(mixture, frames, jnp.where(real, responsibilities, 0))

  return embedded.pool(hmms, batch[2], jax.vmap(block)(*batch)), None


def grow(
  model: Model,
  groups: list[np.ndarray],
  wanted: Int[np.ndarray, " pdf"],
  frozen: tuple[str, ...] = (),
  iterations: int = _ITERATIONS_PER_SPLIT,
) -> Model:
  """Alternates splitting with EM on `groups`, up to `wanted` Gaussians a state."""
  blocks = [
    (block, np.int32(len(block)), np.array([pdf], np.int32))
    for pdf, frames in enumerate(groups)
    for block in np.split(frames, range(_BLOCK_FRAMES, len(frames), _BLOCK_FRAMES))
  ]
  batches = Batches(blocks, "mixtures", passes=20, width=0.1)
  hmms = with_capacity(model, int(wanted.max())).hmms
  capacity = hmms.gaussians.log_weights.shape[1]
  size = int(np.isfinite(hmms.gaussians.log_weights).sum(1).max())
  while True:
    for _ in range(iterations):
      moments = jax.tree.map(np.float32, batches.reduce(_expectation, hmms)[0])
      new = hmm.update_gaussians(hmms.gaussians, moments, model.variance_floor, frozen)
      hmms = hmms._replace(gaussians=new)
    if size >= wanted.max():
      return model.replace(hmms=jax.device_get(hmms))
    size = max(size + 1, round(size * _GROWTH))
    new = hmm.split(hmms.gaussians, np.minimum(wanted, size), capacity)
    hmms = hmms._replace(gaussians=new)
