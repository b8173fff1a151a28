"""Minimum Bayes risk decisions, risk-based lattice cutting, and pinched lattices.

All are from Section 2.2 of Venkataramani and Das, "Support Vector Machines for
Segmental Minimum Bayes Risk Decoding". The loss is the word edit distance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int, UInt
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from jaxsvm.aliases import formerly
from jaxsvm.errors import InputError
from jaxsvm.lattice import confusion
from jaxsvm.lattice.confusion import Alternative, ConfusionSet, SlotAlignment
from jaxsvm.lattice.graph import NO_WORD, Lattice, expand_ranges, make_lattice
from jaxsvm.lattice.search import Hypothesis, arrivals_by_level, best_path

# Only this many of the likeliest strings may win; all of them count as evidence.
_MAX_CANDIDATES = 100
# Homophones tie, and the first of them should win whatever the rounding.
_RISK_DECIMALS = 9
# A long period can hold exponentially many strings; past this many, the lightest go.
_MAX_TOKENS_PER_LEVEL = 2_000
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_NO_LINK = -1


def expected_errors(
  strings: Sequence[Sequence[str]], log_weights: Sequence[float]
) -> Float[np.ndarray, " candidate"]:
  """Returns sum_W l(W, W') P(W) for the first 100 strings W'; P is the softmax."""
  index: dict[str, int] = {}
  coded = [[index.setdefault(word, len(index)) for word in each] for each in strings]
  distances = process.cdist(coded[:_MAX_CANDIDATES], coded, scorer=Levenshtein.distance)
  return np.round(distances @ scipy.special.softmax(log_weights), _RISK_DECIMALS)


def n_best_minimum_risk(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
  """Picks from an N-best list, in which each string weighs as much as its best path."""
  strings, _, scores = zip(*hypotheses)
  return hypotheses[int(expected_errors(strings, scores).argmin())]


def segmental_minimum_risk(sets: Sequence[ConfusionSet]) -> list[Alternative]:
  """Picks the hypothesis with the fewest expected errors within each segment."""
  choices = []
  for hypotheses in sets:
    strings = [each.words for each in hypotheses]
    risks = expected_errors(strings, [each.log_posterior for each in hypotheses])
    choices.append(hypotheses[int(risks.argmin())])
  return choices


class _Tokens(NamedTuple):
  """Bundles of paths on their way from the end to the start.

  A token at `node`, with `position` slots still before it, has read a string (known by
  its hash) of `segment`. `link` heads the list of that string's arcs. Segments count
  from 1.
  """

  node: Int[np.ndarray, " token"]
  position: Int[np.ndarray, " token"]
  segment: Int[np.ndarray, " token"]
  string: UInt[np.ndarray, " token"]
  link: Int[np.ndarray, " token"]
  mass: Float[np.ndarray, " token"]

  def take(self, index: np.ndarray) -> "_Tokens":
    return _Tokens(*(field[index] for field in self))


def cut(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], period: int = 1
) -> list[ConfusionSet]:
  """Cuts the lattice after every `period` words of its best path.

  Every path is aligned to the best one and cut at the same places; inserted words join
  the word before them. Each set holds a segment's word strings and their posteriors,
  P_i(W | O) in the paper. The cost is arcs x words, plus a sort of the tokens a level.
  """
  if period < 1:
    raise InputError(f"the cutting period must be at least 1, not {period}")
  pivot = confusion.word_arcs(lattice, best_path(lattice, scores))
  alignment = confusion.align(lattice, scores, pivot)
  word_of_slot = np.maximum(np.arange(2 * len(pivot) + 2) // 2 - 1, 0)
  segment_of_slot = 1 + word_of_slot // min(period, len(word_of_slot))
  strings, following, links = _read_segments(lattice, alignment, segment_of_slot)

  size = segment_of_slot[-1] + 2
  empty = confusion.mass_of_spans(following, strings.segment - 1, strings.mass, size)
  hypotheses: list[list] = [[(mass, ())] for mass in empty.tolist()]
  best, totals = confusion.pool(strings.mass, strings.string, strings.segment)
  for segment, link, total in zip(strings.segment[best], strings.link[best], totals):
    hypotheses[segment].append((total, _follow(links, link)))
  sets = confusion.confusion_sets(lattice, hypotheses[1:-1], pivot)
  return [each for each in sets if confusion.has_words(each)]


def _read_segments(
  lattice: Lattice,
  alignment: SlotAlignment,
  segment_of_slot: Int[np.ndarray, " position"],
) -> tuple[_Tokens, Int[np.ndarray, " token"], Int[np.ndarray, "link 2"]]:
  """Passes tokens back along the alignment.

  Returns:
    Tokens as they were on completing a string; the segment that each went on to; and
    the links, each an arc and the next link.
  """
  first = (lattice.num_nodes - 1, len(segment_of_slot) - 1, segment_of_slot[-1] + 1)
  waiting = _Tokens(
    *np.array(first)[:, None], np.zeros(1, np.uint64), np.full(1, _NO_LINK), np.ones(1)
  )  # type: ignore[call-arg]
  entering = np.bincount(lattice.target)
  completed, following, links, num_links = [], [], [], 0
  for nodes, arcs, firsts in reversed(arrivals_by_level(lattice)):
    here = waiting.node >= nodes.start
    tokens = _merge(waiting.take(here))
    counts = entering[tokens.node]
    arc = arcs[expand_ranges(firsts[tokens.node - nodes.start], counts)]
    tokens = tokens.take(np.arange(len(counts)).repeat(counts))
    tokens = tokens._replace(mass=tokens.mass * alignment.probability[arc])

    slot = alignment.slot[arc, tokens.position]
    is_word = lattice.word[arc] != NO_WORD
    segment = np.where(is_word, segment_of_slot[slot], tokens.segment)
    leaves = segment != tokens.segment
    completed.append(tokens.take(leaves))
    following.append(segment[leaves])
    links.append(np.column_stack([arc, np.where(leaves, _NO_LINK, tokens.link)]))
    longer = _hash(tokens.string * ~leaves, lattice.word[arc])
    moved = _Tokens(
      lattice.source[arc],
      slot - alignment.fills[arc, tokens.position],
      segment,
      np.where(is_word, longer, tokens.string),
      np.where(is_word, num_links + np.arange(len(arc)), tokens.link),
      tokens.mass,
    )
    num_links += len(arc)
    waiting = _concatenate([waiting.take(~here), moved])
  following.append(np.zeros_like(waiting.segment))
  strings = _concatenate([*completed, waiting])
  return strings, np.concatenate(following), np.concatenate(links)


def _hash(string: UInt[np.ndarray, " token"], word: np.ndarray) -> np.ndarray:
  mixed = (string + (word + 1).astype(np.uint64)) * _HASH_MULTIPLIER
  return mixed ^ (mixed >> np.uint64(32))


def _concatenate(parts: Sequence[_Tokens]) -> _Tokens:
  return _Tokens(*map(np.concatenate, zip(*parts)))


def _merge(tokens: _Tokens) -> _Tokens:
  """Adds up tokens with the same future, and keeps the heaviest."""
  best, mass = confusion.pool(
    tokens.mass, tokens.node, tokens.position, tokens.segment, tokens.string
  )
  if len(best) > _MAX_TOKENS_PER_LEVEL:
    kept = np.argsort(-mass)[:_MAX_TOKENS_PER_LEVEL]
    scale = mass.sum() / mass[kept].sum() if mass.any() else 0
    best, mass = best[kept], mass[kept] * scale
  return tokens.take(best)._replace(mass=mass)


def _follow(links: Int[np.ndarray, "link 2"], link: int) -> tuple[int, ...]:
  arcs = []
  while link != _NO_LINK:
    arc, link = links[link].tolist()
    arcs.append(arc)
  return tuple(arcs)


@formerly(max_hypotheses="max_readings")
def pinch(
  lattice: Lattice,
  sets: Sequence[ConfusionSet],
  max_hypotheses: int = 2,
  min_log_doubt: float = -np.inf,
) -> Lattice:
  """Joins the sets of `cut` or `confusion_network` end to end, as a lattice.

  A set keeps its `max_hypotheses` best hypotheses, or only the best if its `log_doubt`
  is below `min_log_doubt`. A path's acoustic score is its log posterior. Words keep
  their tags, and their times as far as those lie within their segment.
  """
  best = np.array([(each[0].start, each[0].end) for each in sets]).reshape(-1, 2)
  inner = confusion.ordered_times(best[:, 0], best[:, 1])[0][1:]
  bounds = [lattice.times[0], *inner, lattice.times[-1]]
  times = list(bounds)
  arcs: list[tuple[int, int, int, float, int]] = []
  for i, hypotheses in enumerate(sets):
    is_sure = confusion.log_doubt(hypotheses) < min_log_doubt
    for hypothesis in confusion.keep_best(hypotheses, 1 if is_sure else max_hypotheses):
      node = i
      for arc in hypothesis.arcs:  # A null arc to the word's start, then the word.
        span = lattice.times[[lattice.source[arc], lattice.target[arc]]]
        arcs.append((node, len(times), NO_WORD, 0.0, -1))
        arcs.append(
          (len(times), len(times) + 1, lattice.word[arc], 0.0, lattice.tag[arc])
        )
        times.extend(span.clip(times[node], bounds[i + 1]))
        node = len(times) - 1
      arcs.append((node, i + 1, NO_WORD, hypothesis.log_posterior, -1))
  source, target, word, score, tag = zip(*arcs or [(0, 1, NO_WORD, 0.0, -1)])
  return make_lattice(
    times,
    source,
    target,
    word,
    score,
    tag=tag,
    vocabulary=lattice.vocabulary,
    end=len(bounds) - 1,
  )
