"""The lexicon as a prefix tree of cross-word triphones, and an LM's look-ahead in it.

A branch is one phone, shared by the words that begin alike. It has a copy for each unit
that the words on either side can make of it. Branches with the same copies share one
list of them, so the tree is hardly larger than the dictionary.

A path pays the best probability of the words that it may still become, so that unlikely
words are pruned early. Once its history lists none of those words, it backs off for
good and can meet paths of other histories. Neither changes any word's probability.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language import graphs
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.language.ngram import ROOT, SENTENCE_END, NGram
from jaxsvm.lattice.graph import expand_ranges
from jaxsvm.pruned import Record, inner

INSIDE = -1  # The pronunciation of a branch that does not end one.
_BRANCH = np.dtype(
  [
    ("first_child", "i4"),
    ("end_child", "i4"),
    ("first_leaf", "i4"),  # Leaves are in depth-first order, so a branch has a range.
    ("end_leaf", "i4"),
    ("copy_list", "i4"),  # A first phone has a run of lists: one for each left context.
    ("pronunciation", "i4"),
    ("context", "i4"),  # The left context that a leaf gives the next word.
    ("is_pause", "i4"),
  ]
)
LOOK_AHEAD = np.dtype(
  [("key", "i8"), ("total", "f4"), ("ahead", "f4"), ("history", "i8")]
)


class Tree(NamedTuple):
  """Branch c is the parent of the words that begin with context c; then come pauses.

  Those first branches have no phone.

  Attributes:
    branches: In breadth-first order.
    first_copy: Where each list begins in `copies`.
    copies: The lists of copies, end to end.
    pdfs: The mixtures of each copy's states.
    matrix: Each copy's transition matrix.
    first_context: Where each copy's entries begin in `contexts`.
    contexts: The right contexts that the copies of last phones accept.
    leaves: The pronunciation at each leaf.
    pauses: The parent of the pauses.
    edge: The context of a pause, and of the utterance's ends.
  """

  branches: np.ndarray
  first_copy: Int[np.ndarray, " list+1"]
  copies: Int[np.ndarray, " member"]
  pdfs: Int[np.ndarray, "copy slot"]
  matrix: Int[np.ndarray, " copy"]
  first_context: Int[np.ndarray, " copy+1"]
  contexts: Int[np.ndarray, " context"]
  leaves: Int[np.ndarray, " leaf"]
  pauses: int
  edge: int


class _CopyLists:
  """Numbers the copies of phones, and the lists of them, as they are met."""

  def __init__(self, inventory: Inventory) -> None:
    self._inventory, self._every = inventory, tuple(range(len(inventory.units)))
    self.copies: dict[tuple[int, graphs.Contexts], int] = {}
    self.rows: list[tuple[int, ...]] = []
    self._first_rows: dict[tuple[tuple[int, ...], ...], int] = {}
    self._known: dict[tuple, int] = {}

  def of_word(self, phones: tuple[int, ...]) -> list[int]:
    """Returns the number of each phone's first list of copies."""
    sides = phones if self._inventory.has_context else (0,) * len(phones)
    triples = zip((None, *sides), phones, (*sides[1:], None))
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
    row = self._first_rows.setdefault(tuple(rows.values()), len(self.rows))
    if row == len(self.rows):
      self.rows += rows.values()
    self._known[left, phone, right] = row
    return row


def _flat(rows: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
  firsts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
  return firsts, np.fromiter(itertools.chain(*rows), np.int32)


def build_tree(inventory: Inventory, pronunciations: Sequence[int]) -> Tree:
  """Returns the tree of some pronunciations, in time linear in their phones."""
  lists, pauses = _CopyLists(inventory), len(inventory.units)
  paths: list[tuple] = []
  for index in pronunciations:
    word, phones = inventory.pronunciations[index]
    *shared, last = lists.of_word(phones)
    top = pauses if word == PAUSE else inventory.ends(index)[0]
    paths.append((top, *((row, INSIDE) for row in shared), (last, index)))
  paths.sort()
  bounds = np.searchsorted([path[0] for path in paths], np.arange(pauses + 2)).tolist()
  # Each branch's depth, first leaf, end leaf, list of copies and pronunciation.
  waiting: list[tuple] = [(1, *span, 0, INSIDE) for span in itertools.pairwise(bounds)]
  branches: list[tuple] = []
  for depth, first, end, row, index in waiting:  # It grows as it is read.
    first_child, start = len(waiting), first
    steps = (path[depth] for path in paths[first : end if index == INSIDE else first])
    for step, group in itertools.groupby(steps):
      stop = start + len(list(group))
      waiting.append((depth + 1, start, stop, *step))
      start = stop
    is_pause = len(branches) == pauses or bounds[-2] <= first < end
    context = 0 if index == INSIDE else inventory.ends(index)[1]
    branches.append(
      (first_child, len(waiting), first, end, row, index, context, is_pause)
    )
  units = np.array([unit for unit, _ in lists.copies])
  first_copy, copies = _flat(lists.rows)
  first_context, contexts = _flat([contexts for _, contexts in lists.copies])
  return Tree(
    np.array(branches, _BRANCH),
    first_copy,
    copies,
    inventory.unit_pdfs[units].astype(np.int32),
    inventory.unit_matrix[units].astype(np.int32),
    first_context,
    contexts,
    np.array([path[-1][1] for path in paths], np.int32),
    pauses,
    inventory.edge_phone,
  )


class Successors(NamedTuple):
  """The n-grams of each history, sorted by leaf. Histories are `NGram`'s states.

  Attributes:
    first_ngram: Where each history's n-grams begin.
    leaf: Each n-gram's leaf. A word has an n-gram for each pronunciation.
    log_probability: Each n-gram's score, with its pronunciation's prior.
    following: The history after each n-gram.
    back_off: The weight of dropping a history's first word.
    shorter: The history that is then left.
    final: The log probability of ending after each history.
    unigram: The best unigram score under each branch.
    start: The first history.
  """

  first_ngram: Int[np.ndarray, " history+1"]
  leaf: Int[np.ndarray, " ngram"]
  log_probability: Float[np.ndarray, " ngram"]
  following: Int[np.ndarray, " ngram"]
  back_off: Float[np.ndarray, " history"]
  shorter: Int[np.ndarray, " history"]
  final: Float[np.ndarray, " history"]
  unigram: Float[np.ndarray, " branch"]
  start: int


def successors_of(
  tree: Tree,
  language: NGram,
  words: Int[np.ndarray, " leaf"],
  priors: Float[np.ndarray, " leaf"],
) -> Successors:
  """Lays out an LM, given its word and a log prior for each leaf but the pauses."""
  by_word = words.argsort(kind="stable")
  counts = np.bincount(words, minlength=len(language.words))
  word = language.word[1:]
  entry = 1 + np.arange(len(word)).repeat(counts[word])
  leaf = by_word[expand_ranges((counts.cumsum() - counts)[word], counts[word])]
  order = (language.history[entry].astype(np.int64) * len(words) + leaf).argsort()
  entry, leaf = entry[order], leaf[order]
  states = np.arange(max(language.next_state.max(), language.history.max()) + 1)
  ending = language.indices([SENTENCE_END]).repeat(len(states))
  unigrams = np.full(len(tree.leaves) + 1, -np.inf)
  unigrams[: len(words)] = language.log_probability[1 + words] + priors
  spans = np.c_[tree.branches["first_leaf"], tree.branches["end_leaf"]]
  best = np.maximum.reduceat(unigrams, spans.ravel())[::2]
  return Successors(
    language.history[entry].searchsorted(np.arange(len(states) + 1)).astype(np.int32),
    leaf.astype(np.int32),
    (language.log_probability[entry] + priors[leaf]).astype(np.float32),
    language.next_state[entry].astype(np.int32),
    language.back_off[states].astype(np.float32),
    language.shorter[states].astype(np.int32),
    language.advance(states, ending)[0].astype(np.float32),
    np.where(spans[:, 0] < spans[:, 1], best, -np.inf).astype(np.float32),
    language.start_state,
  )


@inner
def _first_from(language: Successors, history: int, leaf: int) -> int:
  """Finds a history's first n-gram whose leaf is at least `leaf`, by bisection."""
  low, high = language.first_ngram[history], language.first_ngram[history + 1]
  while low < high:
    middle = (low + high) >> 1
    if language.leaf[middle] < leaf:
      low = middle + 1
    else:
      high = middle
  return low


@inner
def look_ahead(
  tree: Tree, language: Successors, history: int, branch: int
) -> tuple[float, float, int]:
  """Finds the best log probability under a branch, which at a leaf is its word's own.

  Returns:
    That score, the part of it that later branches replace, and the history to keep.
  """
  here = tree.branches[branch]
  if here.is_pause:
    return 0.0, 0.0, history
  kept, paid, weight, best = -1, 0.0, 0.0, -np.inf
  while history != ROOT or here.pronunciation != INSIDE:
    ngram = _first_from(language, history, here.first_leaf)
    end = language.first_ngram[history + 1]
    while ngram < end and language.leaf[ngram] < here.end_leaf:
      score = weight + language.log_probability[ngram]
      if here.pronunciation != INSIDE:
        return score, 0.0, language.following[ngram]
      if kept < 0:
        kept, paid = history, weight
      best = max(best, score)
      ngram += 1
    weight += language.back_off[history]
    history = language.shorter[history]
  if kept < 0:
    kept, paid = ROOT, weight
  best = max(best, weight + language.unigram[branch])
  return best, best - paid, kept


@inner
def cached_look_ahead(
  tree: Tree, language: Successors, cache: np.ndarray, history: int, branch: int
) -> Record:
  """Returns `look_ahead` as a record of a cache in which siblings lie side by side."""
  entry = cache[(history * 40_503 + branch) & (len(cache) - 1)]
  key = history * len(tree.branches) + branch + 1
  if entry.key != key:
    entry.key = key
    entry.total, entry.ahead, entry.history = look_ahead(
      tree, language, history, branch
    )
  return entry
