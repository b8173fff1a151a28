"""The network of the exact search: every word in every context, joined by a grammar.

The grammar is a back-off automaton with as few states as it needs.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.hmm import embedded
from jaxsvm.hmm.search import Arcs, Network
from jaxsvm.language import graphs
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.language.ngram import Bigram
from jaxsvm.lattice.graph import expand_ranges

# The most bigrams that are added to stop a back-off from undercutting a listed one.
_MOST_ADDED_BIGRAMS = 200_000
# Up to this many pairs of exits and entries, all their links are tabulated.
_MOST_TABULATED_LINKS = 2**22


class Grammar(NamedTuple):
  """log P(w | state) is the larger of a listed pair and back_off[state] + unigram[w].

  Attributes:
    state: The state after each word, and last the state at the start.
    unigram: The log probability of each word after backing off.
    back_off: The log weight of backing off from each state.
    final: The log probability of ending in each state.
    pairs: The listed pairs, as state x words + word, sorted.
    log_probability: The score of each listed pair.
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
    """Returns log P(word | state), broadcast."""
    backed_off = self.back_off[state] + self.unigram[word]
    if not len(self.pairs):
      return backed_off
    keys = state * len(self.unigram) + word
    places = np.minimum(self.pairs.searchsorted(keys), len(self.pairs) - 1)
    listed = np.where(self.pairs[places] == keys, self.log_probability[places], -np.inf)
    return np.maximum(listed, backed_off)

  def sentence_scores(
    self, words: Int[np.ndarray, " word"]
  ) -> Float[np.ndarray, " word+1"]:
    """Returns the log probability of each word in turn, and last that of ending."""
    states = self.state[np.r_[-1, words]]
    return np.r_[self.scores(states[:-1], words), self.final[states[-1]]]


def one_word(words: int) -> Grammar:
  """Allows exactly one word, all equally likely."""
  state = np.r_[np.ones(words, int), 0]
  return Grammar(state, np.zeros(words), np.array([0, -np.inf]), np.array([-np.inf, 0]))


def word_loop(words: int) -> Grammar:
  """Allows any number of words, at no cost."""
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
  unigram, back_off, final = bigram.unigram[:size], back_off[first], final[first]
  return Grammar(state, unigram, back_off, final, pairs[order], listed[order])


class Ports(NamedTuple):
  """The entries or the exits of all words.

  Attributes:
    state: The HMM state.
    factors: The transitions taken.
    pronunciation: Whose port it is.
    word: Its word, or `PAUSE`.
    copy: The grammar's number for it, or `PAUSE` if it is a free pause.
    history: The grammar's state after the word.
    context: The context that it gives its neighbour.
    accepts: The contexts that it accepts from its neighbour.
  """

  state: Int[np.ndarray, " port"]
  factors: Int[np.ndarray, "port factor"]
  pronunciation: Int[np.ndarray, " port"]
  word: Int[np.ndarray, " port"]
  copy: Int[np.ndarray, " port"]
  history: Int[np.ndarray, " port"]
  context: Int[np.ndarray, " port"]
  accepts: Bool[np.ndarray, "port context"]


class WordNetwork:
  """The structure of a search, which outlives changes of parameters and weights.

  Each grammar state has its own copy of the pauses, so that they keep the history.
  The last exit is not a word's: it stands for the start of the utterance. Nodes are
  the exits, then the entries, then the hubs that backed-off scores pass through.
  """

  def __init__(self, inventory: Inventory, grammar: Grammar) -> None:
    self.inventory, self.grammar = inventory, grammar
    every = tuple(range(len(inventory.units)))
    pdfs: list[int] = []
    arcs: list[graphs.Arc] = []
    sides: tuple[list, list] = [], []
    unreachable = _unreachable(inventory, grammar)
    count = sum(x.word not in unreachable for x in inventory.pronunciations)
    if grammar.originals is None and count > limits.MAX_EXACT_PRONUNCIATIONS:
      raise InputError(
        f"an exact search takes {limits.MAX_EXACT_PRONUNCIATIONS:,} pronunciations at "
        f"most, not {count:,}; drop --exact"
      )
    for index, (word, _) in enumerate(inventory.pronunciations):
      copies = _copies(grammar, index, word) if word not in unreachable else []
      for copy, history in copies:
        graph = graphs.word_graph(inventory, index, every, every)
        base = len(pdfs)
        pdfs += graph.pdfs
        arcs += [(base + i, base + j, factors) for i, j, factors in graph.arcs]
        ports = graph.entries, graph.exits
        for rows, side, context in zip(sides, ports, inventory.ends(index)):
          label = index, word, copy, history, context
          rows += [(base + x.state, x.factors, *label, x.contexts) for x in side]
    label = -1, PAUSE, PAUSE, grammar.state[-1], inventory.edge_phone
    sides[1].append((0, (), *label, every))
    self.entries, self.exits = (_ports(rows, len(every)) for rows in sides)
    self._priors = inventory.priors[self.entries.pronunciation]
    self.start = len(sides[1]) - 1
    self._tied_graph = graphs.make_tied_graph(pdfs, arcs, [], [])
    ends = self.exits.accepts[:, inventory.edge_phone]
    self.final = np.where(ends, grammar.final[self.exits.history], -np.inf)

  @property
  def states(self) -> int:
    return len(self._tied_graph.column)

  def links(
    self, exits: Int[np.ndarray, "*#link"], entries: Int[np.ndarray, "*#link"]
  ) -> Float[np.ndarray, "*link"]:
    """Returns the log probability of going from an exit to an entry, broadcast."""
    if self._table is not None:
      return self._table[exits, entries]
    return self._links(exits, entries)

  def weigh(
    self,
    log_transitions: Float[np.ndarray, "matrix slot slot"],
    language_scale: float,
    word_penalty: float,
  ) -> Network:
    """Returns the arrays that `hmm.search` takes, with a penalty on entering a word."""
    table = np.asarray(log_transitions, np.float32)
    weight = functools.partial(embedded.weight, table)
    tied_graph, first_entry = self._tied_graph, self.start + 1
    stages, size = self._stages
    penalty = np.zeros(size)
    entries = first_entry + np.arange(len(self.entries.state), dtype=np.int32)
    penalty[entries] = word_penalty * (self.entries.word != PAUSE)
    start, final = np.full((2, size), -np.inf, np.float32)
    start[self.start] = 0
    final[: self.start] = scaled(self.final[:-1], language_scale)
    exits = np.arange(self.start, dtype=np.int32)
    graph = embedded.graph_of(table, tied_graph)
    return Network(
      # Integer leaves spare the search a conversion at every frame.
      graph._replace(source=tied_graph.source, target=tied_graph.target),
      tied_graph.pdfs[tied_graph.column],
      Arcs(entries, self.entries.state, weight(self.entries.factors)),
      Arcs(self.exits.state[:-1], exits, weight(self.exits.factors[:-1])),
      tuple(
        Arcs(i, j, np.float32(scaled(w, language_scale) + penalty[j]))
        for i, j, w in stages
      ),
      start,
      final,
    )

  def _links(self, exits: np.ndarray, entries: np.ndarray) -> np.ndarray:
    out, into = self.exits, self.entries
    fits = out.accepts[exits, into.context[entries]]
    fits &= into.accepts[entries, out.context[exits]]
    history, word = out.history[exits], into.copy[entries]
    may_pause = (history == into.history[entries]) & (
      (out.word[exits] != PAUSE) | (exits == self.start)
    )
    pause = np.where(may_pause, 0, -np.inf)
    scores = np.where(word == PAUSE, pause, self.grammar.scores(history, word))
    return np.where(fits, scores + self._priors[entries], -np.inf)

  @functools.cached_property
  def _table(self) -> np.ndarray | None:
    exits, entries = np.arange(self.start + 1), np.arange(len(self.entries.state))
    small = len(exits) * len(entries) <= _MOST_TABULATED_LINKS
    return self._links(exits[:, None], entries) if small else None

  def _direct_links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the links of listed bigrams and those into pauses."""
    history, word = np.divmod(self.grammar.pairs, len(self.grammar.unigram))
    pair, listed = _join(word, self.entries.copy)
    pauses = np.flatnonzero(self.entries.copy == PAUSE)
    entries = np.r_[listed, pauses]
    history = np.r_[history[pair], self.entries.history[pauses]]
    # An entry meets only the exits that take its phone, which are few of a word's.
    port, taken = np.nonzero(self.exits.accepts)
    contexts = self.exits.accepts.shape[1]
    row, match = _join(
      history * contexts + self.entries.context[entries],
      self.exits.history[port] * contexts + taken,
    )
    exits = port[match]
    weights = self._links(exits, entries[row])
    kept = weights > -np.inf
    return exits[kept], self.start + 1 + entries[row][kept], weights[kept]

  @functools.cached_property
  def _stages(self) -> tuple[list[tuple[np.ndarray, ...]], int]:
    """Exits -> alike exits -> (last phone, first phone) -> alike entries -> entries."""
    out, into, contexts = self.exits, self.entries, len(self.inventory.units)
    (out_kinds, out_kind), (in_kinds, in_kind) = (
      np.unique(np.c_[x.context, x.accepts], axis=0, return_inverse=True)
      for x in (out, into)
    )
    sizes = len(out.state), len(into.state), len(out_kinds), contexts**2, len(in_kinds)
    entry, leaving, pair, entering, size = itertools.accumulate(sizes)
    words = np.flatnonzero(into.copy != PAUSE)
    before, first = np.nonzero(out_kinds[:, 1:])
    after, last = np.nonzero(in_kinds[:, 1:])
    stages: list[tuple[np.ndarray, ...]] = [
      (np.arange(entry), leaving + out_kind, self.grammar.back_off[out.history]),
      (leaving + before, pair + out_kinds[before, 0] * contexts + first, 0.0 * first),
      (pair + last * contexts + in_kinds[after, 0], entering + after, 0.0 * last),
      (
        entering + in_kind[words],
        entry + words,
        self.grammar.unigram[into.copy[words]] + self._priors[words],
      ),
    ]
    if contexts == 1:  # All exits are alike, and so are all entries.
      stages = [(stages[0][0], entering + out_kind, stages[0][2]), stages[3]]
    stages[-1] = tuple(map(np.concatenate, zip(stages[-1], self._direct_links())))
    return [(i.astype(np.int32), j.astype(np.int32), w) for i, j, w in stages], size


def scaled(log_probability: np.ndarray, scale: float) -> np.ndarray:
  """Multiplies by a scale that may be 0, leaving -inf as it is."""
  possible = log_probability > -np.inf
  return np.where(possible, scale * np.where(possible, log_probability, 0), -np.inf)


def _unreachable(inventory: Inventory, grammar: Grammar) -> set[int | None]:
  """Returns the garbage word, and those to which the grammar gives no probability."""
  if grammar.originals is not None:
    return set()
  unlisted = np.flatnonzero(grammar.unigram == -np.inf)
  unlisted = np.setdiff1d(unlisted, grammar.pairs % len(grammar.unigram))
  return {inventory.garbage, *unlisted.tolist()}


def _copies(grammar: Grammar, pronunciation: int, word: int) -> list[tuple[int, int]]:
  """Returns each copy of a pronunciation, with the grammar's state after it."""
  if word == PAUSE and grammar.free_pauses:
    return [(PAUSE, state) for state in range(len(grammar.final))]
  if grammar.originals is None:
    return [(word, grammar.state[word])]
  copies = np.flatnonzero(grammar.originals == pronunciation).tolist()
  return [(copy, grammar.state[copy]) for copy in copies]


def _ports(rows: list[tuple], contexts: int) -> Ports:
  state, factors, *labels, accepted = zip(*rows)
  accepts = np.zeros((len(rows), contexts), bool)
  for row, columns in zip(accepts, accepted):
    row[list(columns)] = True
  table = graphs.factor_table(factors)
  states = np.array(state, np.int32)
  return Ports._make([states, table, *map(np.array, labels), accepts])


def _join(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns all pairs of places (i, j) with left[i] == right[j]."""
  order = right.argsort(kind="stable")
  low, high = (right[order].searchsorted(left, side) for side in ("left", "right"))
  return np.arange(len(left)).repeat(high - low), order[expand_ranges(low, high - low)]
