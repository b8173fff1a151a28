"""The loss of a batch: a lattice-free sequence loss, and some cross-entropy."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm, neural
from jaxsvm.arrays import AnyArray
from jaxsvm.neural.correction import STRIDE
from jaxsvm.neural.network import Network
from jaxsvm.systems.methods.deep.examples import UNKNOWN, Batch, Piece
from jaxsvm.systems.methods.deep.options import DeepOptions

# The recursions run side by side on chunks of this many steps, with free ends.
CHUNK = 64
# The numerator's boundaries may lie this many steps from the alignment's.
_TOLERANCE = 2
# Cross-entropy alone tells the pdfs of one class apart, so where classes have several
# it weighs more.
_CROSS_ENTROPY_WEIGHT, _WEIGHT_WITH_CLASSES = 0.2, 0.7
# It also makes them this much surer than a search should take them to be.
_SHARPNESS = 2.5
# A pair of classes that no alignment has gets this share of its row, and this count.
_UNSEEN_SHARE, _UNSEEN_COUNT = 1e-6, 1e-3


class Objective(NamedTuple):
  """The network's outputs are taken as log-likelihoods of pdfs, up to a constant.

  Attributes:
    encoder: Makes the inputs, and gives the classes of pdfs.
    graph: The denominator: a bigram of the classes at successive steps.
    log_prior: Of each pdf.
    log_share: Each pdf's share of its class.
    loss: One of `options.LOSSES`.
    margin: For each wrong step.
  """

  encoder: neural.Encoder
  graph: hmm.Graph
  log_prior: Float[AnyArray, " pdf"]
  log_share: Float[AnyArray, " pdf"]
  loss: str
  margin: float

  def __call__(self, network: Network, batch: Batch) -> Float[Array, ""]:
    """The mean over a batch's steps, in O(steps x (parameters + classes^2))."""
    inputs = self.encoder.inputs(batch.rows.astype(jnp.float32))
    last = jnp.arange(inputs.shape[1]) == inputs.shape[1] - 1
    outputs = network(inputs * jnp.where(last, 1, batch.visible[:, None]))
    return self.of_outputs(outputs, batch.pdfs)

  def of_outputs(
    self, outputs: Float[Array, "step pdf"], pdfs: Int[Array, " step"]
  ) -> Float[Array, ""]:
    """The mean loss of any scores, given each step's aligned pdf, or `UNKNOWN`."""
    has_classes, known = len(self.encoder.gains) < outputs.shape[1], pdfs != UNKNOWN
    sharpness = _SHARPNESS if has_classes else 1
    columns = sharpness * outputs.T + self.log_share[:, None]
    scores = self.encoder.by_class(columns.T) / sharpness
    # A class's prior, which is the same by any of its pdfs, turns scores to posteriors.
    of_class = self.log_prior - self.log_share
    priors = jnp.zeros(scores.shape[1]).at[self.encoder.classes].set(of_class)
    steps, classes = jnp.arange(len(pdfs)), jnp.asarray(self.encoder.classes)[pdfs]
    right = columns[pdfs, steps] + jnp.asarray(of_class)[pdfs]
    if has_classes:
      right += (1 - sharpness) * scores[steps, classes]
    cross_entropy = jnp.where(
      known, jax.nn.logsumexp(scores + priors, 1) - right, 0
    ).sum()
    if self.loss == "cross_entropy":
      return cross_entropy / len(outputs)
    scores *= known[:, None]
    classes = jnp.where(known, classes, UNKNOWN)
    reference = neural.near_alignment(classes, scores.shape[1], _TOLERANCE)
    chunks = (x.reshape(-1, CHUNK, scores.shape[1]) for x in (scores, reference))
    losses = jax.vmap(self._sequence_loss(), (None, 0, 0, None))(
      self.graph, *chunks, CHUNK
    )
    weight = _WEIGHT_WITH_CLASSES if has_classes else _CROSS_ENTROPY_WEIGHT
    return (losses.sum() + weight * cross_entropy) / len(outputs)

  def _sequence_loss(self) -> Callable[..., Array]:
    loss = getattr(neural, self.loss)
    has_margin = self.loss in ("hinge", "softmax_margin")
    return functools.partial(loss, margin=self.margin) if has_margin else loss


def objective_for(
  encoder: neural.Encoder, pieces: Sequence[Piece], options: DeepOptions
) -> Objective:
  """Counts the pdfs of some alignments, and the pairs of classes a step apart."""
  classes, size = encoder.classes, len(encoder.gains)
  pairs, counts = np.zeros((size, size)), np.ones(len(classes))
  for piece in pieces:
    np.add.at(counts, piece.pdfs, 1)
    np.add.at(pairs, (classes[piece.pdfs[:-STRIDE]], classes[piece.pdfs[STRIDE:]]), 1)
  pairs += _UNSEEN_SHARE * pairs.sum(1, keepdims=True) + _UNSEEN_COUNT
  transitions, prior, share = (
    np.log(x).astype(np.float32)
    for x in (
      pairs / pairs.sum(1, keepdims=True),
      counts / counts.sum(),
      counts / np.bincount(classes, counts)[classes],
    )
  )
  free = np.zeros(size, np.float32)
  graph = hmm.dense_graph(free, transitions, free)
  return Objective(encoder, graph, prior, share, options.loss, options.margin)
