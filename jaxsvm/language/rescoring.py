"""Gives a lattice the scores of another language model."""

import functools
import re

import numpy as np
from jaxtyping import Int

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.language.ngram import ROOT, SENTENCE_END, NGram
from jaxsvm.lattice.graph import NO_WORD, Lattice, copy_arcs, expand_ranges

# How recognisers spell noises: [NOISE], ++BREATH++, <hes>.
_FILLER = re.compile(r"\[.+\]|\+\+.+\+\+|<(?!unk>).+>", re.IGNORECASE)

shared_indices = functools.lru_cache(maxsize=2)(NGram.shared_indices)


def apply_language_model(
  lattice: Lattice, model: NGram, unlisted: float | None = None
) -> Lattice:
  """Replaces the `language` scores by those of a model of any order.

  A node is split once for each history that the model tells apart there, so a unigram
  splits none. Arcs into the end also carry log P(`</s>`). Arcs without a word, and
  fillers such as `[NOISE]` that the model lacks, score zero and leave the history
  alone. The cost follows the arcs of the result.

  With `unlisted`, any word that a search would lack gets that score, and is a filler.

  Raises:
    InputError: The model lacks a word and `<unk>`, or the result is over the limit.
  """
  if unlisted is None:
    word, floor = _model_words(lattice, model), np.zeros(lattice.num_arcs)
  else:
    word = np.r_[shared_indices(model, lattice.vocabulary), NO_WORD][lattice.word]
    floor = unlisted * ((word == NO_WORD) & (lattice.word != NO_WORD))
  leaving = np.bincount(lattice.source)
  firsts = leaving.cumsum() - leaving
  # A new node is known by its key: its old node * `states` + the model's state.
  states = len(model.word)
  waiting = np.array([model.start_state])
  parts, size = [], 0
  for run in lattice.arcs_by_level():
    is_here = waiting // states <= lattice.source[run.stop - 1]
    keys = np.unique(waiting[is_here])
    counts = leaving[keys // states]
    if (size := size + counts.sum()) > limits.MAX_LATTICE_ARCS:
      raise InputError(
        f"rescoring needs more than the limit of {limits.MAX_LATTICE_ARCS:,} arcs; "
        "prune the lattice first"
      )
    arcs, source = expand_ranges(firsts[keys // states], counts), keys.repeat(counts)
    state, score = source % states, floor[arcs]
    spoken = word[arcs] != NO_WORD
    score[spoken], state[spoken] = model.advance(state[spoken], word[arcs[spoken]])
    target = lattice.target[arcs].astype(np.int64) * states + state
    parts.append((arcs, source, target, score))
    waiting = np.concatenate([waiting[~is_here], target])

  arcs, source, target, score = map(np.concatenate, zip(*parts))
  is_last = lattice.target[arcs] == lattice.num_nodes - 1
  state = target[is_last] % states
  ending = model.indices([SENTENCE_END]).repeat(len(state))
  score[is_last] += model.advance(state, ending)[0]
  target[is_last] += ROOT - state
  keys, nodes = np.unique(np.concatenate([source, target]), return_inverse=True)
  return copy_arcs(
    lattice,
    arcs,
    times=lattice.times[keys // states],
    source=nodes[: len(arcs)],
    target=nodes[len(arcs) :],
    language=score,
  )


def _model_words(lattice: Lattice, model: NGram) -> Int[np.ndarray, " arc"]:
  """Returns each arc's word as the model numbers it, or -1."""
  used = np.unique(lattice.word[lattice.word != NO_WORD]).tolist()
  missing = model.missing(lattice.vocabulary[w] for w in used)
  fillers = set(filter(_FILLER.fullmatch, missing))
  used = [w for w in used if lattice.vocabulary[w] not in fillers]
  table = np.full(len(lattice.vocabulary) + 1, NO_WORD)
  table[used] = model.indices([lattice.vocabulary[w] for w in used])
  return table[lattice.word]
