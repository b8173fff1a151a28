"""Ties the states of cross-word triphones by decision trees.

Young, Odell and Woodland, "Tree-Based State Tying for High Accuracy Acoustic
Modelling". The questions are not written by hand: they are the clusters met while
merging the phones that sound most alike. A tree may also ask where the phone stands in
its word, which is all that tells "A T" from "EIGHTY".
"""

import dataclasses
import heapq
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm.language.inventory import PAUSE, WORD_POSITIONS, Inventory

# A tied state has at least this many frames.
_LEAST_FRAMES = 100


class ContextSums(NamedTuple):
  """The sums of [1, x, x * x] for each (left, phone, right, state, word position)."""

  keys: Int[np.ndarray, "context 5"]
  sums: Float[np.ndarray, "context 1+2*dim"]


class _Leaf(NamedTuple):
  phone: int
  slot: int
  # The left contexts, right contexts and word positions that reach it.
  sides: Bool[np.ndarray, "3 value"]
  rows: Int[np.ndarray, " context"]


def pool(keys: np.ndarray, sums: np.ndarray) -> ContextSums:
  """Adds up the rows that have equal keys."""
  order = np.lexsort(keys.T)
  firsts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(1))
  return ContextSums(keys[order[firsts]], np.add.reduceat(sums[order], firsts))


def gaussian(
  sums: Float[np.ndarray, "*batch 1+2*dim"], floor: Float[np.ndarray, " dim"]
) -> tuple[Float[np.ndarray, "*batch dim"], Float[np.ndarray, "*batch dim"]]:
  """Returns the mean and the floored variance of the frames behind some sums."""
  mean, square = np.split(sums[..., 1:] / np.maximum(sums[..., :1], 1e-9), 2, axis=-1)
  return mean, np.maximum(square - mean**2, floor)


def _log_likelihood(sums: np.ndarray, floor: np.ndarray) -> np.ndarray:
  """Scores frames under their own Gaussian, but for a constant per frame."""
  return -0.5 * sums[..., 0] * np.log(gaussian(sums, floor)[1]).sum(-1)


def _find_questions(
  data: ContextSums, phones: int, floor: Float[np.ndarray, " dim"]
) -> Bool[np.ndarray, "question phone"]:
  """Finds sets of phones, by clustering them bottom-up on each state in turn."""
  questions = list(np.eye(phones, dtype=bool))
  for slot in np.unique(data.keys[:, 3]):
    rows = data.keys[:, 3] == slot
    sums = np.zeros((phones, data.sums.shape[1]))
    np.add.at(sums, data.keys[rows, 1], data.sums[rows])
    seen = sums[:, 0] > 0
    # Equal weights, or the rare phones would be merged first whatever their sound.
    sums, members = sums[seen] / sums[seen, :1], np.eye(phones, dtype=bool)[seen]
    while len(sums) > 2:
      alone = _log_likelihood(sums, floor)
      loss = alone[:, None] + alone - _log_likelihood(sums[:, None] + sums, floor)
      loss[np.tril_indices(len(sums))] = np.inf
      i, j = np.unravel_index(loss.argmin(), loss.shape)
      sums[i], members[i] = sums[i] + sums[j], members[i] | members[j]
      questions.append(members[i].copy())
      sums, members = np.delete(sums, j, 0), np.delete(members, j, 0)
  return np.unique(questions, axis=0)


def _with_positions(
  questions: Bool[np.ndarray, "question phone"],
) -> Bool[np.ndarray, "question 3 value"]:
  """Asks the questions of each side, and adds every split of the word positions."""
  subsets = (
    np.arange(2 ** (WORD_POSITIONS - 1))[:, None] >> np.arange(WORD_POSITIONS) & 1
  )
  count, size = np.maximum(questions.shape, subsets.shape)
  sides = np.zeros((count, 3, size), bool)
  sides[: len(questions), :2, : questions.shape[1]] = questions[:, None]
  sides[: len(subsets), 2, :WORD_POSITIONS] = subsets
  return sides


def _best_split(
  leaf: _Leaf, data: ContextSums, questions: np.ndarray, floor: np.ndarray
) -> tuple[float, list[_Leaf]]:
  """Returns the best question's gain in log-likelihood, and the leaves it makes."""
  sums = data.sums[leaf.rows]
  asked = data.keys[leaf.rows][:, [0, 2, 4]].T
  answers = np.take_along_axis(questions, asked[None], 2)  # [question, side, row]
  total, yes = sums.sum(0), answers @ sums
  gains = _log_likelihood(yes, floor) + _log_likelihood(total - yes, floor)
  gains[np.minimum(yes[..., 0], total[0] - yes[..., 0]) < _LEAST_FRAMES] = -np.inf
  question, side = np.unravel_index(gains.argmax(), gains.shape)
  children = []
  for answer in (True, False):
    sides = leaf.sides.copy()
    sides[side] &= questions[question, side] == answer
    rows = leaf.rows[answers[question, side] == answer]
    children.append(leaf._replace(sides=sides, rows=rows))
  return float(gains.max() - _log_likelihood(total, floor)), children


def tie(
  monophones: Inventory,
  data: ContextSums,
  states: int,
  floor: Float[np.ndarray, " dim"],
) -> tuple[Inventory, Int[np.ndarray, " pdf"], Float[np.ndarray, "pdf 1+2*dim"]]:
  """Grows a tree for each state of each phone, always taking the best split of any.

  Pauses stay free of context. Unseen triphones get the leaves that their trees give.

  Returns:
    The triphone inventory with at most `states` tied states, the monophone mixture
    that each of those came from, and its sums.
  """
  size = len(monophones.phones)
  questions = _with_positions(_find_questions(data, size, floor))
  pauses = [monophones.pronunciations[x].phones[0] for x in monophones.variants[PAUSE]]
  old = monophones.unit_pdfs[monophones.units[0, :, 0, 0]]
  heap: list[tuple[float, int, _Leaf, list[_Leaf]]] = []
  counter = itertools.count()

  def add(leaf: _Leaf) -> None:
    gain, children = _best_split(leaf, data, questions, floor)
    loss = np.inf if leaf.phone in pauses else -gain
    heapq.heappush(heap, (loss, next(counter), leaf, children))

  for phone, slot in np.argwhere(old >= 0).tolist():
    rows = np.flatnonzero((data.keys[:, 1] == phone) & (data.keys[:, 3] == slot))
    add(_Leaf(phone, slot, np.ones(questions.shape[1:], bool), rows))
  while len(heap) < states and heap[0][0] < 0:
    for child in heapq.heappop(heap)[3]:
      add(child)

  shape = size, size, size, WORD_POSITIONS
  table = np.full((*shape, old.shape[1]), -1, np.int32)
  numbers: dict[tuple[int, int], int] = {}  # Pauses that shared a mixture still do.
  sums = np.zeros((len(heap), data.sums.shape[1]))
  for _, order, leaf, _ in sorted(heap, key=lambda x: (*x[2][:2], x[1])):
    key = old[leaf.phone, leaf.slot], -1 if leaf.phone in pauses else order
    pdf = numbers.setdefault(key, len(numbers))
    contexts = np.ix_(*(side[:count] for side, count in zip(leaf.sides, shape[1:])))
    table[:, leaf.phone, :, :, leaf.slot][contexts] = pdf
    sums[pdf] += data.sums[leaf.rows].sum(0)
  matrices = monophones.unit_matrix[monophones.units[0, :, 0, 0]]
  matrix = np.broadcast_to(matrices[:, None, None, None], (*shape, 1))
  triples = np.concatenate([matrix, table], -1).reshape(-1, 1 + old.shape[1])
  distinct, units = np.unique(triples, axis=0, return_inverse=True)
  triphones = dataclasses.replace(
    monophones,
    units=units.reshape(shape).astype(np.int32),
    unit_pdfs=distinct[:, 1:],
    unit_matrix=distinct[:, 0],
  )
  return triphones, np.array([key[0] for key in numbers]), sums[: len(numbers)]
