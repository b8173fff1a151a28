"""Decoding with a word network, against the forced alignment of each of its strings."""

import dataclasses
import itertools

import pytest

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import slf
from jaxsvm.formats.word_networks import grammar_of
from jaxsvm.lattice import best_path
from jaxsvm.systems import recognition
from jaxsvm.systems.search import alignment
from tests import synthetic

# (ab | cab) (ba ab)*, with a word in two places and a loop of null arcs.
LOOP = "0 1 <s> 0, 1 2 AB -1, 1 2 cab -2, 2 3 !NULL 0.5, 3 2 !NULL -1, 3 4 ba -3, "
LOOP += "4 2 ab 0, 3 5 </s> -0.25"


def network(arcs):
  rows = [x.split() for x in arcs.split(",")]
  lines = [f"I={i}" for i in sorted({x for row in rows for x in row[:2]})]
  lines += [f"J={j} S={s} E={e} W={w} l={p}" for j, (s, e, w, p) in enumerate(rows)]
  return slf.parse_network("\n".join(lines), "net")


def test_the_search_finds_the_best_string_of_a_cyclic_network():
  model = synthetic.word_model().with_search(language_scale=2.0)
  speech = synthetic.speech(8, seed=1)
  strings = {
    (first, *("ba", "ab") * loops): score + 0.25 - 2.5 * loops
    for (first, score), loops in itertools.product([("ab", -1), ("cab", -2)], range(4))
  }
  fixed = model.with_word_network(network(LOOP))
  for recording, found in zip(speech, recognition.recognise(fixed, speech, True)):
    paths = alignment.align(model, [recording._replace(words=x) for x in strings])
    best, words = max(
      (sum(x.score for x in path) + 2 * strings[words], words)
      for words, path in zip(strings, paths)
      if path
    )
    assert fixed.words(found.segments) == words
    scores = found.lattice.scores()
    total = 2 * scores[best_path(found.lattice, scores)].sum()
    assert total == pytest.approx(best, abs=0.01)


def test_a_word_loop_needs_one_state_and_no_copies():
  arcs = "0 1 !NULL 0, 1 2 ab 0, 1 3 ba 0, 2 4 !NULL 0, 3 4 !NULL 0, 4 1 !NULL 0, "
  inventory = synthetic.word_model().inventory
  grammar = grammar_of(network(arcs + "1 5 !NULL 0"), inventory)
  assert (len(grammar.final), grammar.originals.tolist()) == (1, [0, 1])


@pytest.mark.parametrize(("tee", "endings"), [(False, 1), (True, 2)])
def test_a_dictionarys_silence_is_compulsory_unless_it_is_a_tee(tee, endings):
  inventory = synthetic.word_model().inventory
  topology = inventory.topology.copy()
  topology[-1, -1, -1] = tee
  inventory = dataclasses.replace(inventory, topology=topology, aliases={"sp": (3,)})
  grammar = grammar_of(network("0 1 ab 0, 1 2 sp 0"), inventory)
  assert not grammar.free_pauses
  assert (grammar.final == 0).sum() == endings


@pytest.mark.parametrize(
  ("arcs", "message"),
  [
    ("0 1 zebra 0", "lacks the words 'zebra'"),
    ("0 1 <s> 0", "no string of words"),
    (LOOP.replace("0.5", "1.5"), "probability above one"),
    (", ".join(f"{i} {i + 1} ab 0" for i in range(200)), "limit of 100 links"),
  ],
)
def test_refusals(arcs, message, monkeypatch):
  monkeypatch.setattr(limits, "MAX_GRAMMAR_LINKS", 100)
  with pytest.raises(InputError, match=message):
    grammar_of(network(arcs), synthetic.word_model().inventory)
