"""Back-off n-gram language models of any order, held as a trie in flat arrays."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm.errors import InputError
from jaxsvm.language.inventory import WordIndex, listed

SENTENCE_START = "<s>"
SENTENCE_END = "</s>"
UNKNOWN = "<unk>"
ROOT = 0  # The entry of the empty history.
_ABSENT = -1
_START = 0  # The index of `<s>` in a model that `estimate_ngram` makes.
# `<unk>` lends its probability to at most this many words of a search.
_MOST_UNKNOWN = 100


class NGramTable(NamedTuple):
  """The n-grams of one order, as word indices, with natural-log scores."""

  words: Int[np.ndarray, "ngram order"]
  log_probability: Float[np.ndarray, " ngram"]
  back_off: Float[np.ndarray, " ngram"]


class Bigram(NamedTuple):
  """A model's first two orders over a list of V words, in natural logs.

  Index V is the sentence start as a history, and the sentence end as a word.
  log P(w | h) is the listed bigram if there is one, else back_off[h] + unigram[w].
  """

  unigram: Float[np.ndarray, " word"]
  back_off: Float[np.ndarray, " word"]
  history: Int[np.ndarray, " bigram"]
  word: Int[np.ndarray, " bigram"]
  log_probability: Float[np.ndarray, " bigram"]


@dataclasses.dataclass(frozen=True, eq=False)
class NGram:
  """P(w | h) is the entry (h, w) if listed, else back_off(h) P(w | h less its first).

  Entry 0 is the empty history and entry 1 + i is the unigram of word i. Entries are
  sorted by history and then word. `NGram(model.words, **model.arrays())` is a copy.

  Attributes:
    words: The vocabulary, with `<s>` and `</s>`.
    history: The entry that holds all but the last word of each entry.
    word: Each entry's last word.
    log_probability: Each entry's score, as a natural log.
    back_off: Each entry's log weight as a history; zero at the highest order.
  """

  words: tuple[str, ...]
  history: Int[np.ndarray, " entry"]
  word: Int[np.ndarray, " entry"]
  log_probability: Float[np.ndarray, " entry"]
  back_off: Float[np.ndarray, " entry"]

  def __post_init__(self) -> None:
    size, unigrams = len(self.history), np.arange(len(self.words))
    if not (
      all(array.shape == (size,) for array in self.arrays().values())
      and self.history.dtype.kind == self.word.dtype.kind == "i"
      and np.array_equal(self._keys[: len(unigrams) + 1], np.append(-1, unigrams))
      and (np.diff(self._keys) > 0).all()
      and (self.history[1:] < np.arange(1, size)).all()
      and ((self.word[1:] >= 0) & (self.word[1:] < len(unigrams))).all()
    ):
      raise InputError("the language model's arrays are not a sorted n-gram trie")

  def arrays(self) -> dict[str, np.ndarray]:
    """Returns all that the model holds besides its words."""
    names = ("history", "word", "log_probability", "back_off")
    return {name: getattr(self, name) for name in names}

  @property
  def order(self) -> int:
    return len(self._orders)

  def missing(self, words: Iterable[str]) -> list[str]:
    """Returns, once each, the words that match none of the model's."""
    return [word for word in dict.fromkeys(words) if self._index(word) == _ABSENT]

  def indices(self, words: Sequence[str]) -> Int[np.ndarray, " word"]:
    """Matches words exactly, else in any case if unambiguous, else to `<unk>`.

    Raises:
      InputError: Some words match nothing, and the model has no `<unk>`.
    """
    indices = np.array([self._index(word) for word in words], np.int64)
    unknown = self._index(UNKNOWN)
    if unknown == _ABSENT and (indices == _ABSENT).any():
      missing = listed(self.missing(words))
      raise InputError(f"the language model has no <unk> and lacks {missing}")
    return np.where(indices == _ABSENT, unknown, indices)

  def shared_indices(self, words: Sequence[str]) -> Int[np.ndarray, " word"]:
    """Matches words for a search, with -1 for those that the model lacks, and markers.

    Many words with all the probability of `<unk>` would swamp the rest, so only a few
    may have it.
    """
    indices = np.array([self._index(word) for word in words], np.int64)
    if np.count_nonzero(indices == _ABSENT) <= _MOST_UNKNOWN:
      indices[indices == _ABSENT] = self._index(UNKNOWN)
    markers = [self._index(SENTENCE_START), self._index(SENTENCE_END)]
    return np.where(np.isin(indices, markers), _ABSENT, indices)

  def with_unigrams(self, words: Sequence[str], log_probability: float) -> "NGram":
    """Returns a copy with more words, which any history reaches by backing off."""
    unigrams, *others = self.tables()
    size = len(self.words) + len(words)
    unigrams = NGramTable(
      np.arange(size)[:, None],
      np.r_[unigrams.log_probability, np.full(len(words), log_probability)],
      np.r_[unigrams.back_off, np.zeros(len(words))],
    )
    return NGram.from_tables([*self.words, *words], [unigrams, *others])

  @property
  def start_state(self) -> int:
    """The state after `<s>`."""
    return int(self.next_state[1 + self.indices([SENTENCE_START])[0]])

  def advance(
    self, states: Int[np.ndarray, " query"], words: Int[np.ndarray, " query"]
  ) -> tuple[Float[np.ndarray, " query"], Int[np.ndarray, " query"]]:
    """Returns log P(word | state) and the next state, by `order` binary searches.

    A state is the entry of the longest end of the history that affects what follows.
    """
    score, entries = self._back_off(states, words, self.shorter)
    return score, self.next_state[entries]

  def log_probabilities(self, sentence: Sequence[str]) -> Float[np.ndarray, " word"]:
    """Returns the log probability of each word in turn, and last that of `</s>`."""
    return self.sentence_scores(self.indices(sentence))

  def sentence_scores(
    self, words: Int[np.ndarray, " word"]
  ) -> Float[np.ndarray, " word+1"]:
    """Scores word indices and then `</s>`. -1 scores -inf, and empties the history."""
    words = np.r_[words, self.indices([SENTENCE_END])]
    states, is_known = np.full(len(words), self.start_state), words != _ABSENT
    for _ in range(self.order):  # Each round gives every state one more word.
      scores, following = self.advance(states, words * is_known)
      states[1:] = np.where(is_known, following, ROOT)[:-1]
    return np.where(is_known, scores, -np.inf)

  def bigram(self, words: Sequence[str]) -> Bigram:
    """Returns the unigrams and bigrams among `words`, matched by `shared_indices`."""
    before, after = (
      np.r_[self.shared_indices(words), self.indices([marker])]
      for marker in (SENTENCE_START, SENTENCE_END)
    )
    entries = np.arange(len(self.word))[self._orders[1] if self.order > 1 else slice(0)]
    pairs = (self.history[entries] - 1, self.word[entries])
    table = scipy.sparse.csr_array((entries, pairs), (len(self.words) + 1,) * 2)
    chosen = table[before][:, after].sorted_indices().tocoo()
    return Bigram(
      np.where(after == _ABSENT, -np.inf, self.log_probability[1 + after]),
      self.back_off[1 + before],
      chosen.row,
      chosen.col,
      self.log_probability[chosen.data],
    )

  def tables(self) -> list[NGramTable]:
    """Returns the n-grams of each order, lowest first."""
    tables = []
    words, first = np.empty((1, 0), np.int32), ROOT
    for span in self._orders:
      words = np.column_stack([words[self.history[span] - first], self.word[span]])
      tables.append(NGramTable(words, self.log_probability[span], self.back_off[span]))
      first = span.start
    return tables

  @classmethod
  def from_tables(cls, words: Sequence[str], tables: Sequence[NGramTable]) -> "NGram":
    """Builds a model from tables of orders 1, 2, ...; the first lists every word.

    Of repeated n-grams the first counts. An n-gram whose history is not listed gets
    one, with the probability that backing off gives it.
    """
    tables = list(tables)
    while len(tables[-1].words) == 0:
      tables.pop()
    # For each table, the entries of its rows' first words; one more word each round.
    prefixes = [np.full(len(table.words), ROOT) for table in tables]
    columns = [(np.array([ROOT]), np.array([_ABSENT]), np.zeros(1), np.zeros(1))]
    size = 1
    for depth, table in enumerate(tables):
      keys = [
        prefix * len(words) + longer.words[:, depth]
        for prefix, longer in zip(prefixes, tables[depth:])
      ]
      unique, rows, inverse, _ = np.unique_all(np.concatenate(keys))
      prefixes = np.split(size + inverse, np.cumsum([len(key) for key in keys]))[1:-1]
      rows = np.minimum(rows, len(table.words))
      back_off = np.append(table.back_off, 0)[rows] if prefixes else np.zeros(len(rows))
      probability = np.append(table.log_probability, np.nan)[rows]
      columns.append((unique // len(words), unique % len(words), probability, back_off))
      size += len(unique)
    history, word, probability, back_off = map(np.concatenate, zip(*columns))
    history, word = history.astype(np.int32), word.astype(np.int32)
    model = cls(tuple(words), history, word, probability, back_off)
    for span in model._orders[1:]:
      unlisted = span.start + np.flatnonzero(np.isnan(probability[span]))
      if len(unlisted):
        lower, _ = model.advance(model.shorter[history[unlisted]], word[unlisted])
        probability[unlisted] = back_off[history[unlisted]] + lower
    return model

  def _index(self, word: str) -> int:
    index = self._word_index.find(word)
    return _ABSENT if index is None else index

  @functools.cached_property
  def _word_index(self) -> WordIndex:
    return WordIndex(self.words)

  @functools.cached_property
  def _keys(self) -> Int[np.ndarray, " entry"]:
    return self.history.astype(np.int64) * len(self.words) + self.word

  @functools.cached_property
  def _orders(self) -> list[slice]:
    """The entries of each order."""
    spans, first = [], 1
    while first < len(self.history):
      spans.append(slice(first, int(np.searchsorted(self.history, first))))
      first = spans[-1].stop
    return spans

  @functools.cached_property
  def shorter(self) -> Int[np.ndarray, " entry"]:
    """The longest listed proper suffix of each entry."""
    shorter = np.full(len(self.history), ROOT)
    for span in self._orders[1:]:
      histories = shorter[self.history[span]]
      _, shorter[span] = self._back_off(histories, self.word[span], shorter)
    return shorter

  @functools.cached_property
  def next_state(self) -> Int[np.ndarray, " entry"]:
    """The longest suffix of each entry that has continuations or a back-off weight."""
    matters = self.back_off != 0
    matters[self.history] = True
    state = np.arange(len(self.history))
    for span in self._orders:
      state[span] = np.where(matters[span], state[span], state[self.shorter[span]])
    return state

  def _back_off(
    self,
    states: Int[np.ndarray, " query"],
    words: Int[np.ndarray, " query"],
    shorter: Int[np.ndarray, " entry"],
  ) -> tuple[Float[np.ndarray, " query"], Int[np.ndarray, " query"]]:
    """Returns each word's log probability, and the entry that supplied it."""
    states, weight = states.astype(np.int64), np.zeros(len(words))
    for _ in range(self.order + 1):
      keys = states * len(self.words) + words
      entries = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
      unlisted = self._keys[entries] != keys
      if not unlisted.any():
        break
      weight[unlisted] += self.back_off[states[unlisted]]
      states[unlisted] = shorter[states[unlisted]]
    return weight + self.log_probability[entries], entries


def estimate_ngram(
  sentences: Iterable[Sequence[str]], vocabulary: Iterable[str], order: int = 2
) -> NGram:
  """Estimates a model with interpolated Witten-Bell smoothing.

  P(w | h) = (c(h, w) + n(h) P(w | h')) / (c(h) + n(h)), where n(h) counts the distinct
  words seen after h, and h' is h less its first word. The recursion ends in a uniform
  distribution over the vocabulary and `</s>`, so unseen words stay possible and each
  distribution sums to one. A listed n-gram never scores below its back-off route. The
  cost is one sort of the text for each order.

  Raises:
    InputError: There is no sentence, or one has a word outside the vocabulary.
  """
  if order < 1:
    raise InputError(f"an n-gram's order must be at least 1, not {order}")
  words = tuple(dict.fromkeys([SENTENCE_START, SENTENCE_END, *vocabulary]))
  text = _encode(sentences, words)
  counts = np.bincount(text[text != _START], minlength=len(words))
  seen = np.count_nonzero(counts)
  unigram = (counts + seen / (len(words) - 1)) / (counts.sum() + seen)
  log_unigram = np.log(unigram)
  log_unigram[_START] = -np.inf
  tables = [
    NGramTable(np.arange(len(words))[:, None], log_unigram, np.zeros(len(words)))
  ]

  # `row[i]` is the row, in the latest table, of the n-gram that ends at position i.
  row, probability = text.copy(), unigram
  ends = np.flatnonzero(text != _START)
  while len(tables) < order and len(ends):
    keys = row[ends - 1] * len(words) + text[ends]
    unique, first, inverse, counts = np.unique_all(keys)
    history, word = np.divmod(unique, len(words))
    types = np.bincount(history)[history]
    total = np.bincount(history, counts)[history] + types
    probability = (counts + types * probability[row[ends[first]]]) / total
    tables[-1].back_off[history] = np.log(types / total)
    ngrams = np.column_stack([tables[-1].words[history], word])
    tables.append(NGramTable(ngrams, np.log(probability), np.zeros(len(ngrams))))
    row[ends] = inverse
    ends = ends[ngrams[inverse, 0] != _START]
  return NGram.from_tables(words, tables)


def _encode(
  sentences: Iterable[Sequence[str]], words: Sequence[str]
) -> Int[np.ndarray, " token"]:
  """Concatenates the sentences, each between one pair of markers."""
  index = {word: i for i, word in enumerate(words)}
  markers = (SENTENCE_START, SENTENCE_END)
  tokens = []
  for sentence in sentences:
    tokens += [markers[0], *(w for w in sentence if w not in markers), markers[1]]
  if not tokens:
    raise InputError("there are no transcripts to estimate a language model from")
  if missing := sorted(set(tokens) - index.keys()):
    raise InputError(f"the vocabulary lacks the transcripts' {', '.join(missing)}")
  return np.array([index[token] for token in tokens])
