"""The first-pass grammar: a back-off automaton with as few states as it needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language.ngram import Bigram

# The most bigrams that are added to stop a back-off from undercutting a listed one.
_MOST_ADDED_BIGRAMS = 200_000


class Grammar(NamedTuple):
  """log P(w | state) is the larger of a listed pair and back_off[state] + unigram[w].

  Attributes:
    state: The state after each word, and last the state at the start.
    unigram: For each word.
    back_off: For each state.
    final: The log probability of ending in each state.
    pairs: The listed pairs, as state x words + word, sorted.
    log_probability: For each pair.
    originals: For a word network, the pronunciation that each "word" above is a copy
      of. Otherwise None, and the words are the vocabulary's.
    free_pauses: Whether a pause may come before or after any word.
  """

  state: Int[np.ndarray, " word+1"]
  unigram: Float[np.ndarray, " word"]
  back_off: Float[np.ndarray, " state"]
  final: Float[np.ndarray, " state"]
  pairs: Int[np.ndarray, " pair"] = np.zeros(0, np.int64)
  log_probability: Float[np.ndarray, " pair"] = np.zeros(0)
  originals: Int[np.ndarray, " word"] | None = None
  free_pauses: bool = True

  def scores(
    self, state: Int[np.ndarray, "*#query"], word: Int[np.ndarray, "*#query"]
  ) -> Float[np.ndarray, "*query"]:
    """log P(word | state), broadcast."""
    backed_off = self.back_off[state] + self.unigram[word]
    if not len(self.pairs):
      return backed_off
    keys = state * len(self.unigram) + word
    places = np.minimum(self.pairs.searchsorted(keys), len(self.pairs) - 1)
    listed = np.where(self.pairs[places] == keys, self.log_probability[places], -np.inf)
    return np.maximum(listed, backed_off)


def one_word(words: int) -> Grammar:
  """Exactly one word, all equally likely."""
  state = np.r_[np.ones(words, int), 0]
  return Grammar(state, np.zeros(words), np.array([0, -np.inf]), np.array([-np.inf, 0]))


def word_loop(words: int) -> Grammar:
  """Any number of words, at no cost."""
  return Grammar(np.zeros(words + 1, int), np.zeros(words), np.zeros(1), np.zeros(1))


def from_bigram(bigram: Bigram) -> Grammar:
  """Merges the histories that list no successor and otherwise behave alike."""
  size = len(bigram.unigram) - 1
  history, word, listed = bigram.history, bigram.word, bigram.log_probability
  back_off = bigram.back_off.astype(float)
  final = back_off + bigram.unigram[size]
  final[history[word == size]] = listed[word == size]
  history, word, listed = (x[word < size] for x in (history, word, listed))

  undercut = np.unique(
    history[listed < back_off[history] + bigram.unigram[word] - 1e-6]
  )
  if 0 < len(undercut) * size <= _MOST_ADDED_BIGRAMS:
    rows = back_off[undercut, None] + bigram.unigram[:size]
    moved = np.isin(history, undercut)
    rows[undercut.searchsorted(history[moved]), word[moved]] = listed[moved]
    history = np.r_[history[~moved], undercut.repeat(size)]
    word = np.r_[word[~moved], np.tile(np.arange(size), len(undercut))]
    listed = np.r_[listed[~moved], rows.ravel()]
    back_off[undercut] = -np.inf

  own = np.where(np.isin(np.arange(size + 1), history), np.arange(size + 1), -1)
  _, first, state = np.unique(
    np.c_[own, back_off, final], axis=0, return_index=True, return_inverse=True
  )
  pairs = state[history].astype(np.int64) * size + word
  order = pairs.argsort()
  return Grammar(
    state,
    bigram.unigram[:size],
    back_off[first],
    final[first],
    pairs[order],
    listed[order],
  )
