"""Decodes the scores of one utterance by beam search, to its best path and lattice."""

import collections
import functools
import heapq
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.language.ngram import SENTENCE_END, SENTENCE_START, NGram, NGramTable
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import NO_WORD, Lattice, make_lattice
from jaxsvm.pruned import compiled
from jaxsvm.pruned.search import START, Settings, Traces, search
from jaxsvm.pruned.tree import Successors, Tree, build_tree, look_ahead, successors_of

# If no path reaches the end of a word at the last frame, the beams are widened so.
_WIDENINGS = (1, 2, 4)
# A word loses this much log probability for each earlier word that sounds the same. So
# of homophones that the LM scores alike the first wins, as in the exact search.
_TIE_BREAK = 1e-3


class Result(NamedTuple):
  """What a search found: no segments and no lattice, if no path fits.

  Attributes:
    segments: The best words and pauses.
    lattice: The competing words, if they were asked for.
    tightened: The frames at which `max_active` narrowed the beam.
  """

  segments: list[Segment]
  lattice: Lattice | None
  tightened: int


def _word_loop(words: tuple[str, ...]) -> NGram:
  """Allows any number of words, at no cost."""
  names = tuple(dict.fromkeys([*words, SENTENCE_START, SENTENCE_END]))
  zeros = np.zeros(len(names))
  unigrams = NGramTable(np.arange(len(names))[:, None], zeros, zeros)
  return NGram.from_tables(names, [unigrams])


def _one_word(language: NGram) -> NGram:
  """Allows only sentences of one word, at their probabilities."""
  size = len(language.words)
  words = np.arange(size)
  start, end = language.indices([SENTENCE_START, SENTENCE_END])
  first, states = language.advance(np.full(size, language.start_state), words)
  scores = np.r_[first, language.advance(states, np.full(size, end))[0]]
  pairs = np.c_[np.r_[np.full(size, start), words], np.r_[words, np.full(size, end)]]
  scores[(pairs == (start, end)).all(1)] = -np.inf
  unigrams = NGramTable(words[:, None], np.full(size, -np.inf), np.zeros(size))
  bigrams = NGramTable(pairs, scores, np.zeros(len(pairs)))
  return NGram.from_tables(language.words, [unigrams, bigrams])


def _ranks(inventory: Inventory) -> Int[np.ndarray, " pronunciation"]:
  """How many earlier pronunciations have the phones of each."""
  counts = collections.defaultdict[tuple, itertools.count](itertools.count)
  return np.array([next(counts[x.phones]) for x in inventory.pronunciations])


@compiled
def _best_arcs(
  tree: Tree,
  language: Successors,
  traces: Traces,
  last: Int[np.ndarray, " last"],
  behind: Float[np.ndarray, " last"],
  beam: float,
  most: int,
) -> Float[np.ndarray, "arc 4"]:
  """Walks back from the last word ends, taking the arcs of the best paths first.

  Of the arcs into a word end from one word and history, only the best is taken: the
  word-pair approximation.

  Args:
    tree: The tree that was searched.
    language: The search's language model.
    traces: The tables that the search filled.
    last: The word ends at which a path may finish.
    behind: How far each of them is behind the best.
    beam: How far behind the best path an arc's own best may be.
    most: The most arcs.

  Returns:
    Each arc's source, its target or -1 for the finish, its loss against the best arc
    into that target, and its log probability.
  """
  ends, merges = traces.ends, traces.merges
  is_expanded = np.zeros(traces.tally[0].ends, np.bool_)
  seen_by = np.zeros(traces.tally[0].merges, np.int32)
  arcs, count = np.empty((most, 4)), 0
  waiting = [(behind[i], last[i], -1, 0.0) for i in range(len(last))]
  heapq.heapify(waiting)
  while waiting and count < most and waiting[0][0] <= beam:
    deficit, source, target, loss = heapq.heappop(waiting)
    history = ends[source].history
    if target < 0:
      score = language.final[history]
    else:
      score = look_ahead(tree, language, history, ends[target].branch)[0]
    arcs[count, 0], arcs[count, 1], arcs[count, 2] = source, target, loss
    arcs[count, 3] = score
    count += 1
    if is_expanded[source] or source == START:
      continue
    is_expanded[source] = True
    paths, before = [(0.0, np.int64(ends[source].trace))], [-1]
    while paths:
      loss, trace = heapq.heappop(paths)
      while trace < 0 and seen_by[~trace] != source:
        seen_by[~trace], merge = source, merges[~trace]
        if deficit + loss + merge.lead <= beam:
          heapq.heappush(paths, (loss + merge.lead, np.int64(merge.loser)))
        trace = np.int64(merge.winner)
      if trace >= 0:
        word = np.int64(ends[trace].history) * len(tree.branches) + ends[trace].branch
        if word not in before:
          before.append(word)
          heapq.heappush(waiting, (deficit + loss, trace, source, loss))
  return arcs[:count]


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
    tree = build_tree(inventory, np.flatnonzero(searched).tolist())
    self._inventory, self._word, self._tree = inventory, word, tree
    spoken = tree.leaves[word[tree.leaves] != PAUSE]
    priors = inventory.priors[spoken] - _TIE_BREAK * _ranks(inventory)[spoken]
    self._language = successors_of(tree, language, known[word[spoken]], priors)
    copies = np.arange(len(tree.matrix))
    owners = copies.repeat(np.diff(tree.first_context))
    self._may_finish = np.isin(copies, owners[tree.contexts == tree.edge])

  def decode(
    self,
    scores: Float[np.ndarray, "time pdf"],
    log_transitions: Float[np.ndarray, "matrix slot slot"],
    settings: Settings,
    frame_seconds: float,
  ) -> Result:
    """Searches one utterance, in wider beams if need be."""
    tree, language = self._tree, self._language
    scores = np.require(scores, np.float32, ["C", "W"])
    if not settings.arcs_per_frame:
      settings = settings._replace(lattice_beam=0.0)
    for factor in _WIDENINGS:
      wider = settings._replace(
        beam=factor * settings.beam, max_active=factor * settings.max_active
      )
      traces, tightened = search(tree, language, log_transitions, wider, scores)
      last, totals = self._finishes(traces, len(scores), settings.language_scale)
      if len(last):
        break
    else:
      return Result([], None, tightened)
    most = 1 + int(max(settings.arcs_per_frame, 1) * len(scores))
    behind = totals.max() - totals
    arcs = _best_arcs(tree, language, traces, last, behind, settings.lattice_beam, most)
    return Result(*self._read(traces, arcs, settings, frame_seconds), tightened)

  def _finishes(
    self, traces: Traces, length: int, scale: float
  ) -> tuple[np.ndarray, np.ndarray]:
    """Returns the word ends at which the utterance may finish, and their scores."""
    ends = traces.ends[: traces.tally[0]["ends"]]
    last = 1 + np.flatnonzero(ends["time"][1:] == length)
    final = self._language.final[ends["history"][last]]
    fits = self._may_finish[ends["copy"][last]] & (final > -np.inf)
    return last[fits], ends["score"][last[fits]].astype(float) + scale * final[fits]

  def _read(
    self,
    traces: Traces,
    arcs: Float[np.ndarray, "arc 4"],
    settings: Settings,
    frame_seconds: float,
  ) -> tuple[list[Segment], Lattice | None]:
    """Gives arcs their words, tags and acoustic scores. The last node is the finish."""
    tree, loss, language = self._tree, arcs[:, 2], arcs[:, 3]
    numbers, nodes = np.unique(arcs[:, :2].astype(int), return_inverse=True)
    ends, (source, target) = traces.ends[numbers[1:]], (nodes.reshape(-1, 2) - 1).T
    branches, is_word = tree.branches[ends["branch"]], target >= 0
    totals = ends["score"] + traces.offsets[ends["time"]]
    pronunciation = branches["pronunciation"][target].astype(int)
    word = np.where(is_word, self._word[pronunciation], NO_WORD)
    penalty = settings.word_penalty * (word != NO_WORD)
    paid = settings.language_scale * language + penalty
    acoustic = np.where(is_word, totals[target] - loss - totals[source] - paid, 0)
    left = np.where(source == START, tree.edge, branches["context"][source])
    right = tree.contexts[tree.first_context[ends["copy"][target]]]
    tag = np.where(is_word, self._inventory.tag(pronunciation, left, right), -1)

    best_into = dict(zip(target[::-1].tolist(), range(len(target) - 1, -1, -1)))
    path = [best_into[-1]]
    while source[path[-1]] != START:
      path.append(best_into[source[path[-1]]])
    times = ends["time"]
    columns = word, times[source], times[target], tag, acoustic
    segments = list(map(Segment, *(x[path[:0:-1]].tolist() for x in columns)))
    if not settings.arcs_per_frame:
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
      language_scale=settings.language_scale,
      word_penalty=settings.word_penalty,
    )


decoder_for = functools.lru_cache(maxsize=2)(Decoder)
