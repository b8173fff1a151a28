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
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.hmm import embedded, gaussians
from jaxsvm.parallel import programs, runner
from jaxsvm.systems.ml.em import Expected, em
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment

# A sample of the frames of each tied state, and how many frames each has in all.
StateFrames = tuple[list[Float[np.ndarray, "_frame dim"]], Float[np.ndarray, " pdf"]]

_BLOCK_FRAMES = 128
# A large corpus is sampled down to about this many frames for each state.
_MOST_FRAMES_PER_STATE = 2500
_GROWTH = 1.4


def sizes_of(model: Model) -> Int[np.ndarray, " pdf"]:
  """How many Gaussians each mixture has."""
  return np.isfinite(model.hmms.gaussians.log_weights).sum(1)


def split(model: Model, wanted: Int[np.ndarray, " pdf"] | int, capacity: int) -> Model:
  """Splits up to `wanted` Gaussians. Spare slots let later sizes share compilations."""
  old = model.hmms.gaussians
  sizes = np.full(len(old.means), wanted, np.int32)
  new = programs.lightly(hmm.split, old, sizes, max(capacity, old.log_weights.shape[1]))
  return model.replace(hmms=model.hmms._replace(gaussians=new))


def _stride(speech: Speech, pdf_count: int) -> int:
  return math.ceil(total_frames(speech) / (pdf_count * _MOST_FRAMES_PER_STATE))


def grouped(
  speech: Speech, pdfs: Sequence[Int[np.ndarray, " time"]], pdf_count: int
) -> StateFrames:
  """Sorts a sample of the frames by state, given the state of each."""
  stride = _stride(speech, pdf_count)
  sample, labels = [x.features for x in speech[::stride]], pdfs[::stride]

  def aligned_frames(index: int) -> np.ndarray:
    return np.asarray(sample[index])[: len(labels[index])]

  frames = np.concatenate(runner.map_host(aligned_frames, sample, "reading"))
  pdf = np.concatenate(labels)
  counts = np.bincount(pdf, minlength=pdf_count)
  groups = np.split(frames[pdf.argsort(kind="stable")], counts.cumsum()[:-1])
  return groups, counts * sum(map(len, pdfs)) / len(pdf)


def frames_by_state(model: Model, speech: Speech) -> StateFrames:
  """Returns `grouped`, having aligned only as much of the speech as is needed."""
  sample = speech[:: _stride(speech, model.pdf_count)]
  pdfs = alignment.read_paths(
    model, sample, lambda _, *path: alignment.StatePath(*path).pdfs
  )
  groups, counts = grouped(sample, pdfs, model.pdf_count)
  return groups, counts * total_frames(speech) / counts.sum()


def _moments(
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
  iterations: int = 4,
) -> Model:
  """Alternates splitting with EM on `groups`, up to `wanted` Gaussians a state."""
  blocks = [
    (block, np.int32(len(block)), np.array([pdf], np.int32))
    for pdf, frames in enumerate(groups)
    for block in np.split(frames, range(_BLOCK_FRAMES, len(frames), _BLOCK_FRAMES))
  ]
  batches = runner.Batches(blocks, "mixtures", passes=20, width=0.1)

  def expectation(model: Model) -> Expected:
    return Expected(batches.reduce(_moments, model.hmms)[0])

  size, most = int(sizes_of(model).max()), int(wanted.max())
  model = em(split(model, 0, most), expectation, iterations, frozen)
  while size < most:
    size = max(size + 1, round(size * _GROWTH))
    model = split(model, np.minimum(wanted, size), most)
    model = em(model, expectation, iterations, frozen)
  return model


def supported_sizes(
  model: Model, frames: Float[np.ndarray, " pdf"], most: int, frames_each: int | None
) -> Int[np.ndarray, " pdf"]:
  """A Gaussian for every `frames_each` frames, up to `most`; without it, just `most`.

  No mixture shrinks.
  """
  supported = np.rint(frames / frames_each).astype(int) if frames_each else most
  return np.maximum(sizes_of(model), np.minimum(supported, most))
