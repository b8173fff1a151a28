"""An n-gram model over a prefix tree's leaves, and its look-ahead at any branch.

A path pays the best probability of the words that it may still become, so that unlikely
words are pruned early. Once its history lists none of those words, it backs off for
good and can meet paths of other histories. Neither changes any word's probability.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language.ngram import ROOT, SENTENCE_END, NGram
from jaxsvm.lattice.graph import expand_ranges
from jaxsvm.pruned import Record, inner
from jaxsvm.pruned.tree import INSIDE, Tree

LOOK = np.dtype([("key", "i8"), ("total", "f4"), ("ahead", "f4"), ("history", "i8")])


class Successors(NamedTuple):
  """The n-grams of each history, sorted by leaf. Histories are `NGram`'s states.

  Attributes:
    firsts: Where each history's n-grams begin.
    leaf: Of each n-gram; a word has one for each pronunciation.
    log_probability: Of each n-gram.
    following: The history after each n-gram.
    back_off: The weight of dropping a history's first word.
    shorter: The history that is then left.
    final: The log probability of ending after each history.
    unigram: The best under each branch.
    start: The first history.
  """

  firsts: Int[np.ndarray, " history+1"]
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
  """Takes the model's index, and a log prior, for each leaf that is not a pause."""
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
  low, high = language.firsts[history], language.firsts[history + 1]
  while low < high:
    middle = (low + high) >> 1
    if language.leaf[middle] < leaf:
      low = middle + 1
    else:
      high = middle
  return low


@inner
def look(
  tree: Tree, language: Successors, history: int, branch: int
) -> tuple[float, float, int]:
  """The best log probability under a branch, which at a leaf is its word's own.

  Returns:
    That; the part of it that later branches will replace; and the history to keep.
  """
  here = tree.branches[branch]
  if here.is_pause:
    return 0.0, 0.0, history
  kept, paid, weight, best = -1, 0.0, 0.0, -np.inf
  while history != ROOT or here.pronunciation != INSIDE:
    ngram = _first_from(language, history, here.first_leaf)
    end = language.firsts[history + 1]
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
def cached_look(
  tree: Tree, language: Successors, cache: np.ndarray, history: int, branch: int
) -> Record:
  """`look`, as a record of a cache in which siblings lie side by side."""
  entry = cache[(history * 40_503 + branch) & (len(cache) - 1)]
  key = history * len(tree.branches) + branch + 1
  if entry.key != key:
    entry.key = key
    entry.total, entry.ahead, entry.history = look(tree, language, history, branch)
  return entry
