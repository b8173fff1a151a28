import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.language.ngram import NGram, NGramTable, estimate_ngram
from jaxsvm.language.rescoring import apply_language_model
from tests.lattice.examples import all_paths, lattice_of, random_lattice

WORDS = ("<s>", "</s>", "a", "b", "c")
SEEDS, ORDERS = st.integers(0, 10_000), st.integers(1, 4)
SENTENCES = st.lists(st.sampled_from("abc"), max_size=6)


def random_model(seed, order):
  """A model with gaps among its prefixes and suffixes, and its entries as a dict."""
  rng = np.random.default_rng(seed)
  tables, entries = [], {}
  for n in range(1, order + 1):
    ngrams = rng.permutation(list(itertools.product(range(5), repeat=n)))[
      : 5 * n**2 - 8
    ]
    ngrams = ngrams if n > 1 else np.arange(5)[:, None]
    scores = -rng.random((2, len(ngrams)))
    scores[1] *= (rng.random(len(ngrams)) < 0.6) & (n < order)
    tables.append(NGramTable(ngrams, *scores))
    entries |= {tuple(WORDS[w] for w in g): s for g, s in zip(ngrams, scores.T)}
  return NGram.from_tables(WORDS, tables), entries


def by_definition(entries, ngram):
  if ngram in entries:
    return entries[ngram][0]
  return entries.get(ngram[:-1], (0, 0))[1] + by_definition(entries, ngram[1:])


def sentence_scores(entries, sentence):
  words = ("<s>", *sentence, "</s>")
  return [by_definition(entries, words[:i]) for i in range(2, len(words) + 1)]


@given(SEEDS, ORDERS, SENTENCES)
def test_backs_off_by_the_definition(seed, order, sentence):
  model, entries = random_model(seed, order)
  copy = NGram(model.words, **model.arrays())
  expected = sentence_scores(entries, sentence)
  np.testing.assert_allclose(copy.log_probabilities(sentence), expected)
  assert copy.order == order


@given(SEEDS, ORDERS)
def test_bigram_part(seed, order):
  model, entries = random_model(seed, order)
  expected = [
    [by_definition(entries, (history, word)) for word in ("c", "a", "c", "</s>")]
    for history in ("c", "a", "c", "<s>")
  ]
  bigram = model.bigram(["c", "A", "C"])
  table = bigram.back_off[:, None] + bigram.unigram
  table[bigram.history, bigram.word] = bigram.log_probability
  np.testing.assert_allclose(table, expected)


@given(st.lists(SENTENCES, min_size=1, max_size=5), ORDERS)
def test_estimates_sum_to_one_after_every_history(sentences, order):
  model = estimate_ngram(sentences, "abcd", order)
  words = model.indices([*"abcd", "</s>"])
  for state in range(len(model.word)):
    scores, _ = model.advance(np.full(5, state), words)
    assert np.isfinite(scores).all()
    assert np.exp(scores).sum() == pytest.approx(1)


def test_witten_bell_by_hand():
  model = estimate_ngram([["a", "b"], ["a"]], "abc")
  a, end = (2 + 3 / 4) / 8, (2 + 3 / 4) / 8
  expected = [(2 + a) / 3, (1 + 2 * end) / 4]
  np.testing.assert_allclose(np.exp(model.log_probabilities(["a"])), expected)
  with pytest.raises(InputError, match="lacks the transcripts' z"):
    estimate_ngram([["z"]], "ab")


def test_matches_case_only_where_unambiguous():
  model = estimate_ngram([["us"]], ["us", "US", "caf\u00e9"])
  assert model.indices(["US", "us", "CAFE\u0301"]).tolist() == [3, 2, 4]
  assert model.missing(["Us", "us", "x", "x"]) == ["Us", "x"]
  with pytest.raises(InputError, match="lacks Us"):
    model.indices(["Us"])
  assert estimate_ngram([["a"]], ["a", "<UNK>"]).indices(["x"]).tolist() == [3]


def test_refuses_damaged_arrays():
  model, _ = random_model(0, 2)
  for name in model.arrays():
    with pytest.raises(InputError, match="trie"):
      NGram(WORDS, **(model.arrays() | {name: model.word[:-1]}))
  with pytest.raises(InputError, match="trie"):
    NGram(WORDS, **(model.arrays() | {"history": model.history[::-1]}))


@given(SEEDS, ORDERS)
def test_rescoring_gives_every_path_its_sentence_probability(seed, order):
  (model, entries), lattice = random_model(seed, order), random_lattice(seed)
  rescored = apply_language_model(lattice, model)
  found = {tuple(rescored.tag[p]): p for p in all_paths(rescored)}
  assert len(found) == len(all_paths(rescored)) == len(all_paths(lattice))
  for old in all_paths(lattice):
    new = found[tuple(lattice.tag[old])]
    expected = sum(sentence_scores(entries, lattice.words(old)))
    assert rescored.language[new].sum() == pytest.approx(expected)
    assert (rescored.acoustic[new] == lattice.acoustic[old]).all()
    times = rescored.times[rescored.target[new]]
    assert (times == lattice.times[lattice.target[old]]).all()


def test_rescoring_splits_only_histories_that_matter(monkeypatch):
  lattice = random_lattice(0)
  for model in (estimate_ngram(["abc"], "abc", 1), estimate_ngram([""], "abc", 3)):
    split = apply_language_model(lattice, model).num_nodes - lattice.num_nodes
    after_silence = np.count_nonzero(lattice.word == -1) if model.order > 1 else 0
    assert 0 <= split <= after_silence
  monkeypatch.setattr(limits, "MAX_LATTICE_ARCS", 20)
  with pytest.raises(InputError, match="limit of 20 arcs"):
    apply_language_model(lattice, random_model(0, 3)[0])


def test_rescoring_passes_over_unknown_fillers():
  model = estimate_ngram(["ab"], "ab")
  rescored = apply_language_model(lattice_of({"A [NOISE] B": 1}), model)
  assert rescored.language.sum() == pytest.approx(model.log_probabilities("ab").sum())
