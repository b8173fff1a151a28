"""The beam searches against enumeration, and against the exact searches."""

import collections
import dataclasses
import itertools

import numpy as np
import pytest

from jaxsvm import lattice, systems
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.language import inventory
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.pruned import decoder, search
from jaxsvm.systems.search import alignment, decoding
from tests import synthetic
from tests.systems.test_decoding import FRAMES, SENTENCES, random_model, sentence_score


def noise(count, frames, seed=1):
  rng = np.random.default_rng(seed)
  return [
    Recording(str(i), rng.normal(size=(frames, 2)).astype("f")) for i in range(count)
  ]


def unpruned(model):
  return model.with_search(exact=False, search_beam=1e3, arcs_per_frame=1e3)


@pytest.mark.parametrize(("context", "order"), [(False, 1), (True, 2), (True, 4)])
def test_a_wide_beam_agrees_with_enumeration(context, order):
  model = unpruned(random_model(np.random.default_rng(0), context, order))
  speech = noise(3, FRAMES)
  decoded = decoding.first_pass(model, speech, True)
  for recording, (segments, graph) in zip(speech, decoded):
    scores = {x: sentence_score(model, recording.features, x) for x in SENTENCES}
    found = lattice.n_best(graph, graph.scores(), 100)
    best = sorted(scores, key=scores.get, reverse=True)[:3]
    assert model.words(segments) == best[0] and {*best} <= {x.words for x in found}
    np.testing.assert_allclose(1.5 * found[0].score, scores[best[0]], atol=1e-3)
    assert all(1.5 * x.score <= scores[x.words] + 1e-3 for x in found)
    path = alignment.path_lattice(model, segments)
    np.testing.assert_allclose(path.scores().sum(), found[0].score, atol=1e-3)


def with_many_words(rng, order):
  """Sixty words with homophones, of which the LM lacks five, and a phone to skip."""
  model = random_model(rng, True, 1)
  spoken = [tuple(rng.integers(0, 2, rng.integers(1, 6)).tolist()) for _ in range(70)]
  words = tuple(f"w{i}" for i in range(60))
  entries = {inventory.Pronunciation(i % 60, x) for i, x in enumerate(spoken)}
  pauses = [x for x in model.inventory.pronunciations if x.word == inventory.PAUSE]
  transitions = model.hmms.log_transitions.copy()
  transitions[1, -1, -1] = -2.0
  phones = dataclasses.replace(
    model.inventory,
    words=words,
    pronunciations=(*sorted(entries), *pauses),
    log_priors=np.r_[-rng.random(50), 0],
    topology=transitions > -np.inf,
  )
  text = rng.choice(words[:55], (80, 4), p=rng.dirichlet(np.ones(55))).tolist()
  return model.replace(
    inventory=phones,
    hmms=model.hmms._replace(log_transitions=transitions),
    language=estimate_ngram(text, words[:55], order) if order else None,
  )


@pytest.mark.parametrize(("order", "isolated"), [(0, False), (2, False), (2, True)])
def test_a_wide_beam_finds_the_exact_search_s_score(order, isolated):
  model, speech = with_many_words(np.random.default_rng(3), order), noise(6, 32)
  model = model.with_search(isolated=isolated)
  exact, pruned = (
    [
      alignment.path_lattice(x, y.segments).scores().sum()
      for y in decoding.first_pass(x, speech)
    ]
    for x in (model, unpruned(model))
  )
  np.testing.assert_allclose(pruned, exact, atol=1e-3)


def test_lattices_carry_the_whole_ngram_and_each_arc_s_own_score():
  model = with_many_words(np.random.default_rng(4), 3).with_search(exact=False)
  (recording,) = noise(1, 32)
  ((segments, graph),) = decoding.first_pass(model, [recording], True)
  assert 32 < graph.num_arcs <= 1 + 4 * 32 and graph.word.max() < 55
  assert decoding.first_pass(model, [recording])[0].segments == segments
  again = apply_language_model(graph, model.language)
  priors = model.inventory.priors_of_tags(again.tag)
  ranks = decoder._ranks(model.inventory)[model.inventory.untag(again.tag)[0]]
  priors -= decoder._TIE_BREAK * ranks * (again.tag >= 0)
  again = again._replace(language=again.language + priors)
  totals = (
    lattice.search.sweep(x, x.scores(), np.logaddexp)[-1] for x in (graph, again)
  )
  np.testing.assert_allclose(*totals, atol=1e-3)
  arcs = decoding.path_segments(model, graph, np.arange(graph.num_arcs))
  examples = [
    (
      alignment.frames_of(recording, x.start, x.end),
      alignment.graphs.tag_graph(model.inventory, x.tag),
    )
    for x in arcs
  ]
  best = alignment.beam_paths(model.hmms, examples, lambda _, x: x.scores.sum())
  shortfall = np.array(best) - [x.score for x in arcs]
  assert shortfall.min() > -1e-3 and np.median(shortfall) < 1e-3


def test_full_tables_tighten_the_beam_and_a_short_recording_has_no_path(
  monkeypatch, caplog
):
  monkeypatch.setattr(search, "_MOST_MERGES", 50)
  model = with_many_words(np.random.default_rng(3), 2)
  model = model.with_search(exact=False, max_active=20)
  *found, empty = decoding.first_pass(model, [*noise(6, 32), *noise(1, 0)], True)
  assert all(x.segments[-1].end == 32 and x.lattice for x in found)
  assert empty == ([], None) and "beam was tightened" in caplog.text


def test_impossible_states_are_searched_as_very_unlikely_ones():
  rng = np.random.default_rng(3)
  model = with_many_words(rng, 2)
  scores = rng.normal(size=(30, model.pdf_count))
  scores[10, ::2] = scores[11, 1::2] = -np.inf  # No state is possible at both frames.
  searcher = decoder.Decoder(model.inventory, model.language, False)
  transitions = model.hmms.log_transitions
  weights = search.Settings(1.0, 0.0, 1e3, 10.0, 3000, 0.0)
  hard, soft = (
    [x[:4] for x in searcher.decode(table, transitions, weights, 0.01).segments]
    for table in (scores, np.maximum(scores, -1e4))
  )
  assert hard == soft and soft[-1][2] == 30


def test_the_search_suits_the_vocabulary_and_refuses_to_be_exact_on_too_much():
  small = random_model(np.random.default_rng(0), False, 1).replace(language=None)
  large = systems.with_lexicon(small, {f"w{i}": [("a", "b")] for i in range(9000)})
  assert large.is_pruned and not small.is_pruned
  assert decoding.first_pass(large, noise(1, 32))[0].segments[-1].end == 32
  with pytest.raises(InputError, match="takes 8,000 pronunciations at most"):
    decoding.first_pass(large.with_search(exact=True), noise(1, 32))


def test_alignment_within_a_beam_is_the_exact_one(monkeypatch):
  model, speech = synthetic.word_model(), synthetic.speech(8, 1)
  speech.append(speech[0]._replace(words=("ab", "ba") * 4))  # Needs a wider beam.
  speech.append(speech[0]._replace(words=("ab",) * 30))  # Has no path.
  exact = alignment.align(model, speech)
  monkeypatch.setattr(alignment, "beam_is_worthwhile", lambda _: True)
  monkeypatch.setattr(alignment, "_MANY_CELLS", 0)
  for found, wanted in zip(alignment.align(model, speech), exact, strict=True):
    assert [x[:4] for x in found] == [x[:4] for x in wanted]
    np.testing.assert_allclose(
      [x.score for x in found], [x.score for x in wanted], 1e-4
    )


def test_the_first_of_two_homophones_wins_in_the_search_and_in_its_lattice():
  model = unpruned(with_many_words(np.random.default_rng(3), order=0))
  model = model.replace(inventory=dataclasses.replace(model.inventory, log_priors=None))
  spoken = model.inventory.pronunciations
  firsts = {x.phones: x.word for x in reversed(spoken)}
  counts, ties = collections.Counter(x.phones for x in spoken), 0
  for segments, graph in decoding.first_pass(model, noise(6, 32), lattices=True):
    assert graph.words(lattice.best_path(graph, graph.scores())) == model.words(
      segments
    )
    for segment in segments:
      phones = spoken[model.inventory.untag(segment.tag)[0]].phones
      assert segment.word == firsts[phones]
      ties += counts[phones] > 1
  assert ties


def test_only_newly_trained_connected_triphones_are_pruned_however_few_their_words():
  old, plain = (random_model(np.random.default_rng(0), x, 2) for x in (True, False))
  new = old.replace(plan=systems.Plan())
  assert new.is_pruned and not new.has_large_vocabulary
  others = new.with_search(exact=True), new.with_search(isolated=True)
  assert not any(x.is_pruned for x in (old, plain.replace(plan=new.plan), *others))


def test_a_corpus_of_short_transcripts_is_aligned_exactly_by_either_loop(monkeypatch):
  model, speech = synthetic.word_model(), synthetic.speech(12, spread=3.0)
  wrong = [x._replace(words=y.words[:1]) for x, y in itertools.pairwise(speech)]
  expected = alignment.state_paths(model, wrong)
  monkeypatch.setattr(alignment, "_MANY_CELLS", 0)
  monkeypatch.setattr("jaxsvm.pruned.alignment._SENTENCE_BEAMS", (0.1, np.inf))
  for found, path in zip(alignment.state_paths(model, wrong), expected, strict=True):
    np.testing.assert_array_equal(found.states, path.states)
    np.testing.assert_allclose(found.scores, path.scores, atol=1e-2)


def test_a_penalty_larger_than_the_beam_loses_no_words():
  model = synthetic.word_model().with_search(word_penalty=-30.0, language_scale=8.0)
  narrow, speech = (
    model.with_search(exact=False, search_beam=3.0),
    synthetic.speech(8, 1),
  )
  exact, pruned = (decoding.first_pass(x, speech) for x in (model, narrow))
  words = [[model.words(x.segments) for x in y] for y in (exact, pruned)]
  assert words[0] == words[1] and max(map(len, words[0])) > 1
