import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from jaxsvm import lattice as lat
from jaxsvm.lattice import confusion
from tests.lattice.examples import lattice_of, random_lattice, string_posteriors

SEEDS = st.integers(0, 10_000)
# The likeliest sentence has neither of the likeliest words.
SPLIT = lattice_of({"a x": 0.3, "b y": 0.28, "b z": 0.22, "c y": 0.2})


def table(hypotheses):
  return {" ".join(each.words): np.exp(each.log_posterior) for each in hypotheses}


def check_sets(sets, expected):
  assert list(map(table, sets)) == [pytest.approx(each) for each in expected]


def test_each_rule_prefers_the_likeliest_words():
  scores = SPLIT.scores()
  sets = lat.confusion_network(SPLIT, scores)
  check_sets(sets, [{"b": 0.5, "a": 0.3, "c": 0.2}, {"y": 0.48, "x": 0.3, "z": 0.22}])
  assert sets[1][0][2:4] == (0.5, 1.0)
  assert table(lat.keep_best(sets[0])) == pytest.approx({"b": 0.625, "a": 0.375})
  assert lat.n_best_minimum_risk(lat.n_best(SPLIT, scores, 9)).words == ("b", "y")
  for period in (1, 2):
    choices = lat.segmental_minimum_risk(lat.cut(SPLIT, scores, period))
    assert SPLIT.words(confusion.chosen_arcs(choices)) == ("b", "y")


@pytest.mark.parametrize("competitor, word", [("a c", "c"), ("a", "")])
@pytest.mark.parametrize("tiny", [1e-13, 1e-100])
@pytest.mark.parametrize("build", [lat.confusion_network, lat.cut])
def test_a_tiny_rival_is_seen(build, tiny, competitor, word):
  lattice = lattice_of({"a b": 1, competitor: tiny})
  sure, doubtful = build(lattice, lattice.scores() - 5000 * (lattice.source == 0))
  assert lat.log_doubt(sure) == -np.inf
  assert list(table(doubtful)) == ["b", word]
  assert lat.log_doubt(doubtful) == pytest.approx(np.log(tiny))


def test_time_decides_between_equal_edit_distances():
  arcs = [(0, 1, 0), (1, 2, 1), (0, 3, 2), (3, 2, -1), (0, 4, -1), (4, 2, 3)]
  lattice = lat.make_lattice(
    [0, 1, 2, 1, 1], *zip(*arcs), [1, 0, 0, 0, 0, 0], vocabulary="abcd", end=2
  )
  sets = lat.confusion_network(lattice, lattice.scores())
  assert [set(table(each)) for each in sets] == [{"a", "c", ""}, {"b", "d", ""}]


def test_insertions_get_a_set_or_join_the_word_before():
  lattice = lattice_of({"a b": 0.5, "a x b": 0.4, "": 0.1})
  last = {"b": 0.9, "": 0.1}
  check_sets(
    lat.confusion_network(lattice, lattice.scores()),
    [{"a": 0.9, "": 0.1}, {"": 0.6, "x": 0.4}, last],
  )
  check_sets(
    lat.cut(lattice, lattice.scores()), [{"a": 0.5, "a x": 0.4, "": 0.1}, last]
  )


@given(SEEDS)
def test_no_mass_is_lost_before_normalising(seed):
  lattice = random_lattice(seed)
  scores = lattice.scores()
  pivot = confusion.word_arcs(lattice, lat.best_path(lattice, scores))
  aligned = confusion.align(lattice, scores, pivot)
  after_arcs, at_start = confusion.occupancies(lattice, aligned)
  posteriors = np.exp(lat.arc_log_posteriors(lattice, scores))
  np.testing.assert_allclose(after_arcs.sum(axis=1), posteriors)
  assert at_start.sum() == pytest.approx(1)
  exact = sum(
    weight * Levenshtein.distance(words, lattice.words(pivot))
    for words, weight in string_posteriors(lattice, scores).items()
  )
  assert aligned.risk >= exact - 1e-9
  for hypotheses in lat.confusion_network(lattice, scores):
    assert sum(table(hypotheses).values()) == pytest.approx(1)


@given(SEEDS)
def test_one_long_segment_holds_the_posterior_of_every_string(seed):
  lattice = random_lattice(seed)
  expected = string_posteriors(lattice, lattice.scores())
  sets = lat.cut(lattice, lattice.scores(), period=99)
  check_sets(sets, [{" ".join(words): p for words, p in expected.items()}])


@given(SEEDS, st.integers(1, 3))
def test_cutting_keeps_the_expected_count_of_each_word(seed, period):
  lattice = random_lattice(seed)
  scores = lattice.scores()
  posteriors = np.exp(lat.arc_log_posteriors(lattice, scores))
  hypotheses = [each for found in lat.cut(lattice, scores, period) for each in found]
  for index, word in enumerate(lattice.vocabulary):
    count = sum(r.words.count(word) * np.exp(r.log_posterior) for r in hypotheses)
    assert count == pytest.approx(posteriors[lattice.word == index].sum())


def test_cutting_keeps_the_heaviest_strings_when_there_are_too_many(monkeypatch):
  monkeypatch.setattr("jaxsvm.lattice.risk._MAX_TOKENS_PER_LEVEL", 20)
  source = np.arange(40).repeat(2)
  arcs = source, source + 1, [0, 1] * 40, [0, -1] * 40
  lattice = lat.make_lattice(range(41), *arcs, vocabulary="ab")
  (hypotheses,) = lat.cut(lattice, lattice.scores(), period=40)
  assert hypotheses[0].words == ("a",) * 40


def test_pinching_keeps_rivals_only_where_there_is_doubt():
  lattice = lattice_of({"a b": 0.6, "a b d": 0.3, "a": 0.09, "e b": 0.01})
  sets = lat.cut(lattice, lattice.scores())
  pinched = lat.pinch(lattice, sets, max_hypotheses=2, min_log_doubt=np.log(0.05))
  strings = string_posteriors(pinched, pinched.scores())
  assert strings == pytest.approx({("a", "b"): 61 / 91, ("a", "b", "d"): 30 / 91})
  assert (pinched.times[pinched.source] <= pinched.times[pinched.target]).all()
  spoken = pinched.word >= 0
  by_tag = dict(zip(lattice.tag, lattice.word))
  assert [by_tag[tag] for tag in pinched.tag[spoken]] == pinched.word[spoken].tolist()


def test_a_lattice_of_silence_has_no_sets():
  lattice = lattice_of({"": 1})
  assert lat.confusion_network(lattice, lattice.scores()) == []
  assert lat.cut(lattice, lattice.scores()) == []
  assert lat.pinch(lattice, []).word.tolist() == [-1]


def test_overlapping_words_meet_half_way():
  start, end = confusion.ordered_times(np.r_[0.0, 1, 5], np.r_[2.0, 4, 6])
  assert (start.tolist(), end.tolist()) == ([0, 1.5, 5], [1.5, 4, 6])
