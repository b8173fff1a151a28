"""Decodes the scores of one utterance by beam search, to its best path and lattice."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.language.ngram import SENTENCE_END, SENTENCE_START, NGram, NGramTable
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import NO_WORD, Lattice, make_lattice
from jaxsvm.pruned import look_ahead, search, traces
from jaxsvm.pruned.beam import BINS, FRAME, HYPOTHESIS, Beam
from jaxsvm.pruned.search import Weights
from jaxsvm.pruned.tree import Transitions, build_tree

# The tables of one utterance hold at most 200 MB each.
_MOST_ENDS, _MOST_MERGES = 2**23, 2**24
_CACHED_LOOKS = 2**17
# A frame's new hypotheses may outnumber those that it keeps by this factor.
_ROOM = 4
# If no path reaches the end of a word at the last frame, the beams are widened so.
_WIDENINGS = (1, 2, 4)


class Result(NamedTuple):
  """No segments and no lattice, if no path fits.

  Attributes:
    segments: The best words and pauses.
    lattice: If one was asked for.
    tightened: The frames at which `max_active` narrowed the beam.
  """

  segments: list[Segment]
  lattice: Lattice | None
  tightened: int


def _word_loop(words: tuple[str, ...]) -> NGram:
  names = tuple(dict.fromkeys([*words, SENTENCE_START, SENTENCE_END]))
  zeros = np.zeros(len(names))
  return NGram.from_tables(
    names, [NGramTable(np.arange(len(names))[:, None], zeros, zeros)]
  )


def _one_word(language: NGram) -> NGram:
  """Allows only sentences of one word, at their probabilities."""
  size = len(language.words)
  words, (start, end) = (
    np.arange(size),
    language.indices([SENTENCE_START, SENTENCE_END]),
  )
  first, states = language.advance(np.full(size, language.start_state), words)
  scores = np.r_[first, language.advance(states, np.full(size, end))[0]]
  pairs = np.c_[np.r_[np.full(size, start), words], np.r_[words, np.full(size, end)]]
  scores[(pairs == (start, end)).all(1)] = -np.inf
  unigrams = NGramTable(words[:, None], np.full(size, -np.inf), np.zeros(size))
  bigrams = NGramTable(pairs, scores, np.zeros(len(pairs)))
  return NGram.from_tables(language.words, [unigrams, bigrams])


class Decoder:
  """The tree and look-ahead of the words that an inventory and an LM share."""

  def __init__(
    self, inventory: Inventory, language: NGram | None, isolated: bool
  ) -> None:
    language = language or _word_loop(inventory.words)
    language = _one_word(language) if isolated else language
    known = language.shared_indices(inventory.words)
    word = np.array([x.word for x in inventory.pronunciations])
    searched = (word == PAUSE) | ((known[word] >= 0) & (word != inventory.garbage))
    self._inventory, self._word = inventory, word
    self._tree = build_tree(inventory, np.flatnonzero(searched).tolist())
    spoken = self._tree.leaves[word[self._tree.leaves] != PAUSE]
    self._language = look_ahead.successors_of(
      self._tree, language, known[word[spoken]], inventory.priors[spoken]
    )
    tree = self._tree
    copy = np.arange(len(tree.matrix)).repeat(np.diff(tree.takes))
    self._may_finish = np.isin(
      np.arange(len(tree.matrix)), copy[tree.contexts == tree.edge]
    )

  def decode(
    self,
    scores: Float[np.ndarray, "time pdf"],
    transitions: Transitions,
    weights: Weights,
    arcs_per_frame: float,
    frame_seconds: float,
  ) -> Result:
    """Searches, and makes a lattice if `arcs_per_frame`, its most, is not 0."""
    scores = np.require(scores, np.float32, ["C", "W"])
    if not arcs_per_frame:
      weights = weights._replace(lattice_beam=0.0)
    for factor in _WIDENINGS:
      wider = weights._replace(
        beam=factor * weights.beam, max_active=factor * weights.max_active
      )
      tables, tightened = self._search(scores, transitions, wider)
      last, totals = self._finishes(tables, len(scores), weights.language_scale)
      if len(last):
        break
    else:
      return Result([], None, tightened)
    most = 1 + int(max(arcs_per_frame, 1) * len(scores))
    regrets = totals.max() - totals
    arcs = traces.read_arcs(
      self._tree, self._language, tables, last, regrets, weights.lattice_beam, most
    )
    segments, lattice = self._read(tables, arcs, weights, frame_seconds, arcs_per_frame)
    return Result(segments, lattice, tightened)

  def _search(
    self, scores: np.ndarray, transitions: Transitions, weights: Weights
  ) -> tuple[traces.Traces, int]:
    tree, (length, pdfs) = self._tree, scores.shape
    first_phones = int(tree.branches[tree.pauses]["end_child"])
    room, slots = _ROOM * (weights.max_active + first_phones), tree.pdfs.shape[1] + 1
    beam = Beam(
      np.empty(room, HYPOTHESIS),
      np.empty((room + 1, slots), np.float32),  # The last row is for working.
      np.zeros((room + 1, slots), np.int32),
      np.empty(room, HYPOTHESIS),
      np.zeros(1 << int(room + BINS).bit_length(), np.int32),
      np.zeros(_CACHED_LOOKS, look_ahead.LOOK),
      np.zeros(pdfs + 1, np.float32),
      np.zeros(pdfs + 1, np.float32),
      np.zeros(1, FRAME),
    )
    tables = traces.Traces(
      np.zeros(_MOST_ENDS, traces.END),
      np.empty(_MOST_MERGES if weights.lattice_beam else 0, traces.MERGE),
      np.zeros(1, traces.TALLY),
      np.zeros(length + 1),
    )
    count = search.search(
      tree, self._language, transitions, weights, beam, tables, scores
    )
    return tables, count

  def _finishes(
    self, tables: traces.Traces, length: int, scale: float
  ) -> tuple[np.ndarray, np.ndarray]:
    """The word ends at which the utterance may finish, and their whole scores."""
    ends = tables.ends[: tables.tally[0]["ends"]]
    last = 1 + np.flatnonzero(ends["time"][1:] == length)
    final = self._language.final[ends["history"][last]]
    fits = self._may_finish[ends["copy"][last]] & (final > -np.inf)
    return last[fits], ends["score"][last[fits]].astype(float) + scale * final[fits]

  def _read(
    self,
    tables: traces.Traces,
    arcs: Float[np.ndarray, "arc 4"],
    weights: Weights,
    frame_seconds: float,
    wants_lattice: float,
  ) -> tuple[list[Segment], Lattice | None]:
    """Gives arcs their words, tags and acoustic scores. The last node is the finish."""
    tree, loss, language = self._tree, arcs[:, 2], arcs[:, 3]
    numbers, nodes = np.unique(arcs[:, :2].astype(int), return_inverse=True)
    ends, (source, target) = tables.ends[numbers[1:]], (nodes.reshape(-1, 2) - 1).T
    branches, is_word = tree.branches[ends["branch"]], target >= 0
    totals = ends["score"] + tables.offsets[ends["time"]]
    pronunciation = branches["pronunciation"][target]
    word = np.where(is_word, self._word[pronunciation], NO_WORD)
    paid = weights.language_scale * language + weights.word_penalty * (word != NO_WORD)
    acoustic = np.where(is_word, totals[target] - loss - totals[source] - paid, 0)
    left = np.where(source == traces.START, tree.edge, branches["gives"][source])
    right = tree.contexts[tree.takes[ends["copy"][target]]]
    tag = np.where(
      is_word, self._inventory.tag(pronunciation.astype(int), left, right), -1
    )

    best_into = dict(zip(target[::-1].tolist(), range(len(target) - 1, -1, -1)))
    path = [best_into[-1]]
    while source[path[-1]] != traces.START:
      path.append(best_into[source[path[-1]]])
    times = ends["time"]
    columns = word, times[source], times[target], tag, acoustic
    segments = list(map(Segment, *(x[path[:0:-1]].tolist() for x in columns)))
    if not wants_lattice:
      return segments, None
    return segments, make_lattice(
      np.r_[times, times[-1]] * frame_seconds,
      source,
      np.where(is_word, target, len(ends)),
      word,
      acoustic,
      language,
      tag=tag,
      vocabulary=self._inventory.words,
      language_scale=weights.language_scale,
      word_penalty=weights.word_penalty,
    )


decoder_for = functools.lru_cache(maxsize=2)(Decoder)
