"""The lexicon as a prefix tree of cross-word triphones, in flat arrays.

A branch is one phone, shared by the words that begin alike. It has a copy for each unit
that the words on either side can make of it. Copies are listed once for all branches,
so the tree is hardly larger than the dictionary.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language import graphs
from jaxsvm.language.inventory import PAUSE, Inventory

INSIDE = -1  # The pronunciation of a branch that does not end one.
BRANCH = np.dtype(
  [
    ("first_child", "i4"),
    ("end_child", "i4"),
    ("first_leaf", "i4"),  # Leaves are in depth-first order, so a branch has a range.
    ("end_leaf", "i4"),
    ("fan", "i4"),  # Its row of `Tree.fans`; a first phone has one for each left phone.
    ("pronunciation", "i4"),
    ("gives", "i4"),  # The context that a leaf gives the next word.
    ("is_pause", "i4"),
  ]
)
ARC = np.dtype([("source", "i2"), ("target", "i2"), ("weight", "f4")])


class Tree(NamedTuple):
  """Branch c is the parent of the words that begin with context c; then come pauses.

  Those branches have no phone. Each "firsts" array says where its rows' lists begin.

  Attributes:
    branches: In breadth-first order.
    fans: Firsts of `members`.
    members: The copies of a branch.
    pdfs: The mixtures of each copy's states.
    matrix: Each copy's transition matrix.
    takes: Firsts of `contexts`.
    contexts: Those that may follow the copy of a last phone.
    leaves: The pronunciation at each leaf.
    pauses: The parent of the pauses.
    edge: The context of a pause, and of the utterance's ends.
  """

  branches: np.ndarray
  fans: Int[np.ndarray, " fan+1"]
  members: Int[np.ndarray, " member"]
  pdfs: Int[np.ndarray, "copy slot"]
  matrix: Int[np.ndarray, " copy"]
  takes: Int[np.ndarray, " copy+1"]
  contexts: Int[np.ndarray, " context"]
  leaves: Int[np.ndarray, " leaf"]
  pauses: int
  edge: int


class Transitions(NamedTuple):
  """Matrix m's arcs from its entry begin at firsts[2m]; the rest at firsts[2m + 1]."""

  firsts: Int[np.ndarray, " 2*matrix+1"]
  arcs: np.ndarray


def transitions_of(
  log_transitions: Float[np.ndarray, "matrix slot slot"],
) -> Transitions:
  count, size, _ = log_transitions.shape
  matrix, source, target = np.nonzero(log_transitions > -np.inf)
  arcs = np.empty(len(matrix), ARC)
  arcs["source"], arcs["target"] = source, target
  arcs["weight"] = log_transitions[matrix, source, target]
  row = 2 * matrix + (source < size - 1)
  order = row.argsort(kind="stable")
  firsts = row[order].searchsorted(np.arange(2 * count + 1)).astype(np.int32)
  return Transitions(firsts, arcs[order])


class _Fans:
  """Numbers the copies of phones, and the lists of them, as they are met."""

  def __init__(self, inventory: Inventory) -> None:
    self._inventory, self._every = inventory, tuple(range(len(inventory.units)))
    self.copies: dict[tuple[int, graphs.Contexts], int] = {}
    self.rows: list[tuple[int, ...]] = []
    self._first_rows: dict[tuple[tuple[int, ...], ...], int] = {}
    self._known: dict[tuple, int] = {}

  def of_word(self, phones: tuple[int, ...]) -> list[int]:
    """The fan of each phone. Those with the same units have the same fan."""
    inner = phones if self._inventory.has_context else (0,) * len(phones)
    triples = zip((None, *inner), phones, (*inner[1:], None))
    return [self._known[x] if x in self._known else self._add(*x) for x in triples]

  def _add(self, left: int | None, phone: int, right: int | None) -> int:
    units = self._inventory.units
    place = (left is None) + 2 * (right is None)
    lefts, rights = (self._every if x is None else (x,) for x in (left, right))
    if place:
      blocks = graphs.context_blocks(self._inventory, lefts, phone, rights, place)
    else:
      blocks = [(int(units[left, phone, right, place]), lefts, rights)]
    rows: dict[int, tuple[int, ...]] = dict.fromkeys(lefts, ())
    for unit, before, after in blocks:
      key = unit, after if right is None else ()
      copy = self.copies.setdefault(key, len(self.copies))
      rows |= {context: (*rows[context], copy) for context in before}
    fan = self._first_rows.setdefault(tuple(rows.values()), len(self.rows))
    if fan == len(self.rows):
      self.rows += rows.values()
    self._known[left, phone, right] = fan
    return fan


def _flat(rows: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
  firsts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
  return firsts, np.fromiter(itertools.chain(*rows), np.int32)


def build_tree(inventory: Inventory, pronunciations: Sequence[int]) -> Tree:
  """The tree of some pronunciations, in time linear in their phones."""
  fans, pauses = _Fans(inventory), len(inventory.units)
  paths: list[tuple] = []
  for index in pronunciations:
    word, phones = inventory.pronunciations[index]
    *shared, last = fans.of_word(phones)
    top = pauses if word == PAUSE else inventory.ends(index)[0]
    paths.append((top, *((fan, INSIDE) for fan in shared), (last, index)))
  paths.sort()
  bounds = np.searchsorted([path[0] for path in paths], np.arange(pauses + 2)).tolist()
  # Each branch's depth, first leaf, end leaf, fan and pronunciation.
  waiting: list[tuple] = [(1, *span, 0, INSIDE) for span in itertools.pairwise(bounds)]
  branches: list[tuple] = []
  for depth, first, end, fan, index in waiting:  # It grows as it is read.
    first_child, start = len(waiting), first
    steps = (path[depth] for path in paths[first : end if index == INSIDE else first])
    for step, group in itertools.groupby(steps):
      stop = start + len(list(group))
      waiting.append((depth + 1, start, stop, *step))
      start = stop
    is_pause = len(branches) == pauses or bounds[-2] <= first < end
    gives = 0 if index == INSIDE else inventory.ends(index)[1]
    branches.append(
      (first_child, len(waiting), first, end, fan, index, gives, is_pause)
    )
  units = np.array([unit for unit, _ in fans.copies])
  fan_firsts, members = _flat(fans.rows)
  takes, contexts = _flat([contexts for _, contexts in fans.copies])
  return Tree(
    np.array(branches, BRANCH),
    fan_firsts,
    members,
    inventory.unit_pdfs[units].astype(np.int32),
    inventory.unit_matrix[units].astype(np.int32),
    takes,
    contexts,
    np.array([path[-1][1] for path in paths], np.int32),
    pauses,
    inventory.edge_phone,
  )
