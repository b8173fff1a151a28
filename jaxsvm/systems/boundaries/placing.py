"""The model of boundaries that a recogniser stores, and its use on an alignment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsvm.data.utterance import Utterance
from jaxsvm.formats.words import TimedWord, within
from jaxsvm.structured import segmentation
from jaxsvm.systems.boundaries import features
from jaxsvm.systems.boundaries.features import BANDS, STEP_SECONDS, UNTRAINED, Edges

# An error counts one for each 10 ms, up to this many.
LOSS_SECONDS, MOST_LOSS = 0.01, 4.0
# Scores times this are taken for log probabilities.
_SHARPNESS = 1.5
# The weight of a segment's name in a context, beside its class.
_NAME_WEIGHT = 0.7


class Boundaries(NamedTuple):
  """Scores the candidate times of boundaries. With no arguments, it is untrained.

  Attributes:
    phones: The names that have weights of their own.
    classes: The spectra at the centres of broad classes of sound.
    matrix: What each part of a context adds to the untrained weights of the features.
  """

  phones: tuple[str, ...] = ()
  classes: Float[np.ndarray, "class band"] | None = None
  matrix: Float[np.ndarray, "context feature"] | None = None

  def fits(self) -> bool:
    """Whether its parts agree, as a file's may not."""
    if self.classes is None or self.matrix is None:
      return self.classes is self.matrix
    rows = (1 + len(self.classes)) ** 2 + 2 * len(self.phones)
    shapes = self.classes.shape[1:], self.matrix.shape
    is_finite = np.isfinite(self.classes).all() and np.isfinite(self.matrix).all()
    return shapes == ((BANDS,), (rows, len(UNTRAINED))) and bool(is_finite)

  def contexts(self, edges: Edges) -> Float[np.ndarray, "boundary context"]:
    """A constant, the soft classes on either side and their products, and the names."""
    distances = np.square(edges.spectra[:, None] - self.classes).sum(2)
    classes = np.c_[np.ones(len(distances)), special.softmax(-distances, 1)]
    pairs = (classes[:-1, :, None] * classes[1:, None]).reshape(len(edges.times), -1)
    names = _NAME_WEIGHT * (np.array(edges.names)[:, None] == np.array(self.phones))
    return np.c_[pairs, names[:-1], names[1:]].astype(np.float32)

  def times(
    self, edges: Edges, span: tuple[float, float]
  ) -> Float[np.ndarray, " edge"]:
    """Returns the times, in order and within a span, of the least expected loss."""
    scores = edges.features @ UNTRAINED
    if self.matrix is not None:
      candidates = segmentation.Candidates(self.contexts(edges), edges.features)
      scores = scores + candidates.scores(self.matrix)
    index, times = np.arange(scores.shape[1]), edges.steps * STEP_SECONDS
    losses = loss((index[:, None] - index) * STEP_SECONDS)
    risks = special.softmax(_SHARPNESS * scores, 1) @ losses
    inside = np.clip(times, *span)
    # Far dearer than any loss, yet finite, since the HMMs' own time may round outside.
    risks += 1e3 * abs(times - inside) / STEP_SECONDS
    chosen = segmentation.search(-risks, edges.room)
    return inside[np.arange(len(chosen)), chosen].round(6)

  def moved(
    self,
    utterance: Utterance,
    rate: int,
    spans: Sequence[tuple[float, float]],
    tiers: tuple[Sequence[TimedWord], Sequence[TimedWord]],
  ) -> list[list[TimedWord]]:
    """Returns the words and phones of some audio with new times, span by span."""
    new: dict[float, float] = {}
    for span in spans:
      if phones := within(tiers[1], *span):
        edges = features.edges_of(utterance, rate, phones)
        new |= zip(edges.times.tolist(), self.times(edges, span).tolist())
    return [
      [
        x._replace(start=new.get(x.start, x.start), end=new.get(x.end, x.end))
        for x in tier
      ]
      for tier in tiers
    ]


def loss(seconds: np.ndarray) -> np.ndarray:
  return np.minimum(abs(seconds) / LOSS_SECONDS, MOST_LOSS)
