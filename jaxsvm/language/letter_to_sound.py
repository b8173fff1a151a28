"""Guesses pronunciations with an n-gram of graphones, learned from a dictionary.

A graphone is a letter with the phones that it stands for, which may be none. This is
the joint-sequence model of Bisani and Ney. EM finds each entry's graphones, and the
n-gram is then counted from the likeliest ones.
"""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsvm.language.inventory import Lexicon, letters
from jaxsvm.language.ngram import SENTENCE_END, NGram, estimate_ngram
from jaxsvm.language.spelling import without_accents

Phones = tuple[str, ...]
Entry = tuple[tuple[str, ...], Phones]
# The graphone by which a letter takes `size` phones, up to but not including `end`.
Arcs = Int[np.ndarray, "letter size end entry"]

_ORDER = 6
_EM_PASSES, _EM_ENTRIES = 8, 10_000
# A dictionary teaches nothing with fewer words than this, in all or for each phone.
_FEWEST_WORDS, _WORDS_PER_PHONE = 300, 5
_LONGEST_WORD = 40
_BEAM, _WORDS_AT_ONCE = 20, 1000
# A guess is kept if its log probability is this close to the best one's.
_MOST_GUESSES, _MARGIN = 3, 3.0


def _entries(lexicon: Lexicon) -> list[Entry]:
  """The letters and phones of each pronunciation that is worth learning from."""
  return [
    (spelt, tuple(phones))
    for word, variants in lexicon.items()
    if 0 < len(spelt := letters(word)) <= _LONGEST_WORD
    for phones in variants
    if 0 < len(phones) <= 2 * _LONGEST_WORD
  ]


def _arcs(
  spelt: Int[np.ndarray, "letter entry"],
  said: Int[np.ndarray, "phone entry"],
  base: int,
  most: int,
) -> Arcs:
  """Numbers graphones by their digits in `base`: the letter, then phones or zeros."""
  padded = np.pad(said, ((most, 0), (0, 0)))
  runs = np.zeros((most + 1, len(said) + 1, said.shape[1]), np.int64)
  for size in range(1, most + 1):
    runs[size] = (
      runs[size - 1] + base ** (size - 1) * padded[most - size :][: len(said) + 1]
    )
  return spelt[:, None, None] * base**most + runs


def _forward(
  weights: Float[np.ndarray, "letter size end entry"], combine: np.ufunc
) -> Float[np.ndarray, "letter+1 end entry"]:
  """The sum or the best of the ways in which so many letters give so many phones."""
  count, sizes, ends, entries = weights.shape
  totals = np.zeros((count + 1, ends, entries))
  totals[0, 0] = 1
  for i, size in itertools.product(range(count), range(min(sizes, ends))):
    more = totals[i, : ends - size] * weights[i, size, size:]
    totals[i + 1, size:] = combine(totals[i + 1, size:], more)
  return totals


def _posteriors(
  weights: Float[np.ndarray, "letter size end entry"],
) -> Float[np.ndarray, "letter size end entry"]:
  """Hands each entry's unit of probability back along the arcs."""
  totals, shares = _forward(weights, np.add), np.zeros_like(weights)
  count, sizes, ends, _ = weights.shape
  after = np.zeros_like(totals)
  after[-1, -1] = 1 / np.where(totals[-1, -1] > 0, totals[-1, -1], np.inf)
  for i, size in itertools.product(range(count)[::-1], range(min(sizes, ends))):
    onward = weights[i, size, size:] * after[i + 1, size:]
    shares[i, size, size:] = totals[i, : ends - size] * onward
    after[i, : ends - size] += onward
  return shares


def _best_paths(
  arcs: Arcs, weights: Float[np.ndarray, "letter size end entry"]
) -> Int[np.ndarray, "path letter"]:
  """The likeliest graphones of each entry that has any."""
  best = _forward(weights, np.maximum)
  entry, sizes = np.flatnonzero(best[-1, -1]), np.arange(arcs.shape[1])[:, None]
  end, path = np.full(len(entry), arcs.shape[2] - 1), []
  for i in reversed(range(len(arcs))):
    before = np.where(sizes <= end, best[i, np.maximum(end - sizes, 0), entry], 0)
    size = (before * weights[i, sizes, end, entry]).argmax(0)
    path.append(arcs[i, size, end, entry])
    end = end - size
  return np.column_stack(path[::-1])


def graphones(entries: Sequence[Entry]) -> list[list[str]]:
  """Aligns letters with phones. A graphone is written as both, with tabs between."""
  symbols = ["", *sorted({x for spelt, said in entries for x in spelt + said})]
  number, base = {x: i for i, x in enumerate(symbols)}, len(symbols)
  # A letter has up to two phones in an alphabet, and up to four in a syllabary.
  ratio = np.median([len(said) / len(spelt) for spelt, said in entries])
  most = min(max(math.ceil(1.5 * ratio), 2), 4, int(62 / math.log2(base)) - 1)
  shapes = collections.defaultdict(list)
  for spelt, said in entries:
    shapes[len(spelt), len(said)].append([number[x] for x in spelt + said])
  groups = [np.split(np.array(rows).T, [size]) for (size, _), rows in shapes.items()]

  step = math.ceil(len(entries) / _EM_ENTRIES)
  sample = [_arcs(x[:, ::step], y[:, ::step], base, most) for x, y in groups]
  known, index = np.unique_inverse(np.concatenate([x.ravel() for x in sample]))
  # One phone for a letter is preferred, or EM would pair silent letters with doubles.
  prior = np.where(np.arange(most + 1) == 1, 1, 0.1)[:, None, None]
  parts = np.split(index, np.cumsum([x.size for x in sample])[:-1])
  probability = np.ones(len(known))
  for _ in range(_EM_PASSES):
    weights = (probability[x].reshape(y.shape) * prior for x, y in zip(parts, sample))
    counts = np.bincount(
      index, np.concatenate([_posteriors(x).ravel() for x in weights])
    )
    probability = (counts + 1e-3) / (counts.sum() + 1)

  paths = []
  for spelt_rows, said_rows in groups:
    arcs = _arcs(spelt_rows, said_rows, base, most)
    found = np.minimum(known.searchsorted(arcs), len(known) - 1)
    chances = np.where(known[found] == arcs, probability[found], probability.min())
    paths += _best_paths(arcs, chances * prior).tolist()
  powers = [base**x for x in range(most, -1, -1)]
  names = {
    code: "\t".join(filter(None, (symbols[code // x % base] for x in powers)))
    for code in set(itertools.chain.from_iterable(paths))
  }
  return [[names[code] for code in path] for path in paths]


def learn(lexicon: Lexicon) -> NGram | None:
  """Returns the model of a dictionary; None if it is too small, or of whole words."""
  entries = _entries(lexicon)
  phones = {phone for _, said in entries for phone in said}
  fewest = max(_FEWEST_WORDS, _WORDS_PER_PHONE * len(phones))
  if len(entries) < fewest or len(paths := graphones(entries)) < fewest:
    return None
  # Words are read from their ends, since a suffix decides the vowels before it.
  vocabulary = sorted(set(itertools.chain.from_iterable(paths)))
  return estimate_ngram((x[::-1] for x in paths), vocabulary, _ORDER)


def _search(
  model: NGram, choices: Int[np.ndarray, "word letter choice"]
) -> Iterable[tuple[int, list[int], float]]:
  """A beam search of words of one length: each path's word, graphones and score."""
  word = np.arange(len(choices))
  state, score = np.full(len(word), model.start_state), np.zeros(len(word))
  paths = np.zeros((len(word), 0), int)
  for options in choices.transpose(1, 0, 2)[::-1]:
    parent, choice = np.nonzero(options[word] >= 0)
    word, graphone = word[parent], options[word[parent], choice]
    gain, state = model.advance(state[parent], graphone)
    score = score[parent] + gain
    order = np.lexsort((-score, word))
    kept = order[np.arange(len(word)) - word.searchsorted(word) < _BEAM]
    word, state, score = word[kept], state[kept], score[kept]
    paths = np.column_stack([graphone[kept], paths[parent[kept]]])
  score += model.advance(state, model.indices([SENTENCE_END]).repeat(len(word)))[0]
  order = np.argsort(-score, kind="stable")
  return zip(word[order].tolist(), paths[order].tolist(), score[order].tolist())


def guess(model: NGram, words: Iterable[str]) -> dict[str, list[Phones]]:
  """Returns a few pronunciations of each word, the likeliest first.

  A letter that the dictionary lacks loses its accents. If that is not enough, the word
  is left out.
  """
  parts = [name.split("\t") for name in model.words]
  options = collections.defaultdict(list)
  for index, (letter, *_) in enumerate(parts):
    options[letter].append(index)
  rows = {letter: row for row, letter in enumerate(options)}
  table = np.array([*itertools.zip_longest(*options.values(), fillvalue=-1)]).T
  by_length = collections.defaultdict(list)
  for word in dict.fromkeys(words):
    spelt = "".join(x if x in rows else without_accents(x) for x in letters(word))
    if 0 < len(spelt) <= _LONGEST_WORD and rows.keys() >= set(spelt):
      by_length[len(spelt)].append((word, [rows[x] for x in spelt]))
  scores: dict[str, dict[Phones, float]] = collections.defaultdict(dict)
  for group in by_length.values():
    for start in range(0, len(group), _WORDS_AT_ONCE):
      names, codes = zip(*group[start : start + _WORDS_AT_ONCE])
      for index, path, score in _search(model, table[np.array(codes)]):
        if phones := tuple(phone for x in path for phone in parts[x][1:]):
          scores[names[index]].setdefault(phones, score)
  return {
    word: [x for x in found if found[x] >= max(found.values()) - _MARGIN][
      :_MOST_GUESSES
    ]
    for word, found in scores.items()
  }
