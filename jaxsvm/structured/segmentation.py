"""Segmentations of a known sequence of phones, as the outputs of a structured SVM.

After Keshet, Shalev-Shwartz, Singer and Chazan, "A Large Margin Algorithm for
Speech-to-Phoneme and Music-to-Score Alignment". Boundary k takes one of some evenly
spaced candidate times, y_k, and the boundaries keep their order. A segmentation scores
sum_k context_k . W . features[k, y_k], so its parts are the pairs (k, y_k).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.structured.cache import NO_PART, Outputs, Product, Weights

# A segment keeps this many steps, or as many as it had.
_SHORTEST = 2
# The room after a boundary that does not limit the next.
FREE = 2**20
_FEWEST_PADDED = 256


@jax.jit
def best_candidates(
  scores: Float[ArrayLike, "boundary candidate"], room: Int[ArrayLike, " boundary"]
) -> Int[Array, " boundary"]:
  """Returns the candidates of the highest total score, in O(boundaries x candidates^2).

  `room[k]` is the number of steps from a candidate of boundary k to the same candidate
  of boundary k + 1.
  """
  scores = jnp.asarray(scores)
  index = jnp.arange(scores.shape[1])

  def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
    own, steps = step
    fits = steps + index[None] - index[:, None] >= jnp.minimum(steps, _SHORTEST)
    options = jnp.where(fits, later[None], -jnp.inf)
    total = own + options.max(1)
    return total - total.max(), options.argmax(1)

  steps = scores, jnp.asarray(room).at[-1].set(FREE)
  first, nexts = jax.lax.scan(backward, jnp.zeros_like(scores[0]), steps, reverse=True)
  return jax.lax.scan(lambda now, row: (row[now], now), first.argmax(), nexts)[1]


def search(
  scores: Float[np.ndarray, "boundary candidate"], room: Int[np.ndarray, " boundary"]
) -> Int[np.ndarray, " boundary"]:
  """`best_candidates`, padded so that few shapes are compiled."""
  count = len(room)
  more = 0, max(1 << (count - 1).bit_length(), _FEWEST_PADDED) - count
  room = np.pad(room[:-1].astype(np.int32), (0, more[1] + 1), constant_values=FREE)
  padded = np.pad(scores.astype(np.float32), (more, (0, 0)))
  return np.asarray(best_candidates(padded, room))[:count]


class Candidates(NamedTuple):
  """What the score of each candidate of each boundary is made of."""

  contexts: Float[np.ndarray, "boundary context"]
  features: Float[np.ndarray, "boundary candidate feature"]

  def scores(
    self, matrix: Float[np.ndarray, "context feature"]
  ) -> Float[np.ndarray, "boundary candidate"]:
    return (self.features @ (self.contexts @ matrix)[..., None])[..., 0]


class SegmentationProblem:
  """A `Problem` whose examples are the runs of boundaries that `FREE` room separates.

  A search or a product takes O(boundaries x features x (candidates + contexts)).

  Attributes:
    references: The right segmentation of each run.
  """

  def __init__(
    self,
    candidates: Candidates,
    room: Int[np.ndarray, " boundary"],
    right: Int[np.ndarray, " boundary"],
    bias: Float[np.ndarray, "boundary candidate"],
  ) -> None:
    """Takes each boundary's right candidate, and each one's loss plus prior score."""
    self._candidates, self._room, self._bias = candidates, room, bias
    self._run = np.r_[0, np.cumsum(room[:-1] >= FREE)]
    self._place = np.arange(len(room)) - self._run.searchsorted(self._run)
    self.references = self._outputs(right)

  def _outputs(self, chosen: Int[np.ndarray, " boundary"]) -> Outputs:
    numbers = np.arange(len(chosen)) * self._bias.shape[1] + chosen
    parts = np.full((self._run[-1] + 1, self._place.max() + 1), NO_PART)
    parts[self._run, self._place] = numbers
    return Outputs(parts, np.bincount(self._run, self._bias.ravel()[numbers]))

  def matrix(self, weights: Weights) -> Float[np.ndarray, "context feature"]:
    """Returns W."""
    contexts, features = self._candidates
    coefficients = np.zeros(self._bias.shape, features.dtype)
    coefficients.flat[weights.parts] = weights.coefficients
    return contexts.T @ (coefficients[:, None] @ features)[:, 0]

  def search(self, weights: Weights) -> Outputs:
    scores = self._candidates.scores(self.matrix(weights))
    return self._outputs(search(scores + self._bias, self._room))

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    def multiply(rows: np.ndarray) -> np.ndarray:
      matrices = (self.matrix(Weights(parts, row)) for row in rows)
      products = [self._candidates.scores(x).ravel()[parts] for x in matrices]
      return np.reshape(products, rows.shape).astype(np.float64)

    return multiply
