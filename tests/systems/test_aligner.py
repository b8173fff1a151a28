import functools
import itertools
import pathlib
import re

import numpy as np
import pytest
import scipy

from jaxsvm import hmm, systems
from jaxsvm.data.speech import Recording
from jaxsvm.pruned import alignment
from jaxsvm.systems import aligner, anchoring, ml
from jaxsvm.systems.search import fit
from tests import synthetic

MODELS = pathlib.Path(__file__).parents[1] / "models"


@functools.cache
def phone_model():
  options = ml.MlOptions(states=3, mixtures=1, iterations=2, triphones=False)
  return ml.train_ml(synthetic.speech(60), None, synthetic.LEXICON, options)


def test_phones_tile_their_words_and_lie_on_their_sounds():
  model, speech = phone_model(), synthetic.speech(20, 1, 0.3)
  plain = [systems.timed_words(model, x) for x in systems.align(model, speech)]
  for recording, result, words in zip(
    speech, systems.force_align(model, speech), plain
  ):
    assert [x._replace(confidence=None) for x in result.words] == words
    assert result.fit > -0.5 and not result.untranscribed
    for word in result.words:
      inside = [x for x in result.phones if word.start <= x.start < word.end]
      assert tuple(x.word for x in inside) in synthetic.LEXICON[word.word]
      assert [x.start for x in inside] + [word.end] == [word.start] + [
        x.end for x in inside
      ]
      assert sum(x.score for x in inside) == pytest.approx(word.score)
      assert np.mean([x.confidence for x in inside]) == pytest.approx(word.confidence)
    for phone in result.phones:
      frames = recording.features[round(100 * phone.start) : round(100 * phone.end)]
      np.testing.assert_allclose(
        frames.mean(0), synthetic._PHONES[phone.word], atol=0.9
      )


def test_a_phone_s_confidence_is_its_posterior_and_falls_if_it_is_not_said():
  model = systems.with_lexicon(phone_model(), {"cb": [("c", "b")]})
  means = [synthetic._PHONES[x] for x in ("", "a", "b", "")]
  frames = np.float32(np.random.default_rng(0).normal(np.repeat(means, 8, 0), 0.3))
  right, wrong = systems.force_align(
    model, [Recording(x, frames, (x,)) for x in ("ab", "cb")], gaps=False
  )
  centres, variances, _ = (x[:, 0] for x in model.hmms.gaussians)
  densities = scipy.stats.norm.logpdf(frames[:, None], centres, variances**0.5).sum(2)
  best = densities[:, model.inventory.unit_pdfs].max(2)
  for phone in [*right.phones, *wrong.phones]:
    own = best[round(100 * phone.start) : round(100 * phone.end)].mean(0)
    expected = scipy.special.softmax(own)[model.inventory.phones.index(phone.word)]
    assert phone.confidence == pytest.approx(expected, abs=1e-3)
  assert wrong.phones[0].confidence < 0.1 < 0.8 < right.phones[0].confidence


def test_the_filler_equals_viterbi_through_any_states():
  background = fit.Background.of(phone_model())
  size = len(background.trained)
  scores = np.random.default_rng(0).normal(0, 1, (30, size)).astype(np.float32)
  arcs = np.where(np.eye(size), 0, -2.0)
  graph = hmm.dense_graph(np.zeros(size), arcs, np.zeros(size))
  states = np.asarray(hmm.viterbi(graph, scores, np.int32(30)).states)
  best = scores[np.arange(30), states].sum() + arcs[states[:-1], states[1:]].sum()
  leads = background.against_filler(scores, 2.0)
  assert (scores - leads)[:, 0].sum() == pytest.approx(best + 30 * fit._FILLER_BONUS)


@pytest.mark.parametrize("length", [100, 5000])
@pytest.mark.parametrize("place", range(3))
def test_other_sound_is_no_word(place, length):
  sounds = [("", "a", "b", ""), ("", "b", "a", "")]
  parts = [np.repeat([synthetic._PHONES[x] for x in y], 8, 0) for y in sounds]
  parts.insert(place, np.tile(synthetic._PHONES["c"], (length, 1)))
  frames = np.float32(np.random.default_rng(0).normal(np.concatenate(parts), 0.3))
  speech = [Recording("mixed", frames, ("ab", "ba"))]
  (result,) = systems.force_align(phone_model(), speech)
  starts = np.array([8 + length * (place < 1), 40 + length * (place < 2)])
  spans = [(x.start, x.end) for x in result.words]
  np.testing.assert_allclose(spans, np.c_[starts, starts + 16] / 100, atol=0.021)
  other = np.array([[0, length]]) + 32 * place
  np.testing.assert_allclose(result.untranscribed, other / 100, atol=0.09)
  if length == 100:
    assert not systems.force_align(phone_model(), speech, gaps=False)[0].untranscribed


def test_a_short_recording_keeps_a_word_that_is_not_said():
  means = [synthetic._PHONES[x] for x in ("", "a", "b", "", *"c" * 12)]
  frames = np.float32(np.random.default_rng(0).normal(np.repeat(means, 8, 0), 0.3))
  (result,) = systems.force_align(phone_model(), [Recording("x", frames, ("ab",) * 3)])
  assert len(result.words) == 3 and not result.unsaid


def test_a_very_short_recording_must_fit_worse_to_be_a_suspect():
  fits = {str(i): fit.tempered(-0.6 - i / 100, 1.0) for i in range(20)}
  fits |= {"short": fit.tempered(-2.0, 0.08), "long": fit.tempered(-2.0, 1.0)}
  assert fit.suspects(fits) == ["long"]


def test_wrong_transcripts_are_the_suspects():
  speech = synthetic.speech(20, 1, 0.3)
  speech[3] = speech[3]._replace(
    words=tuple({"ab": "ba"}.get(x, "ab") for x in speech[3].words)
  )
  speech[7] = speech[7]._replace(words=("cab",) * 20)
  fits = dict(enumerate(x.fit for x in systems.force_align(phone_model(), speech)))
  assert fit.suspects(fits) == [7, 3] and fits[7] == -np.inf


@pytest.mark.parametrize("kind", ["ml", "deep"])
def test_an_unknown_word_changes_no_other_recording_s_fit(kind):
  model = systems.load_model(MODELS / f"v2-{kind}.model")
  speech = synthetic.speech(8, 1, 1.5)
  strange = speech[0]._replace(id="strange", words=("abracadabra",))
  alone = [x.fit for x in systems.force_align(model, speech)]
  *beside, unknown = systems.force_align(model, [*speech, strange])
  assert [x.word for x in unknown.words] == ["abracadabra"]
  np.testing.assert_allclose([x.fit for x in beside], alone, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_gapped_search_equals_viterbi_on_the_same_graph(seed):
  rng = np.random.default_rng(seed)
  fillers = np.r_[0, (alignment.GAP_STATES + rng.integers(1, 4, 6)).cumsum()]
  size, opening, skipping = fillers[-1] + alignment.GAP_STATES, -2.0, -0.5
  leaping = (0.0, -1.5, -1.5, -np.inf)[seed]
  arcs = np.where(np.eye(size) + np.eye(size, k=1), 0, -np.inf)
  for filler in fillers[1:]:
    arcs[filler - 1, filler : filler + 3] = [opening, 0, 0][: size - filler]
  for (i, source), (j, target) in itertools.combinations(enumerate(fillers), 2):
    arcs[source, target] = leaping + skipping * (j - i)
  start, final = np.full((2, size), -np.inf)
  start[:3], final[-3:], final[fillers] = (
    (opening, 0, 0),
    0,
    np.r_[leaping + skipping * np.arange(6, 0, -1), 0],
  )
  scores = rng.normal(0, 2, (20, size)).astype(np.float32)
  band = alignment.Band(
    np.arange(size, dtype=np.uint32), fillers, opening, skipping, leaping
  )
  expected = hmm.viterbi(hmm.dense_graph(start, arcs, final), scores, np.int32(20))
  np.testing.assert_array_equal(
    alignment.align_with_gaps(band, scores, True), expected.states
  )


@pytest.mark.parametrize("period", [0.01, 0.02])
def test_a_long_recording_aligns_past_missing_and_added_text(period, monkeypatch):
  # With only three phones, any word half fits any other, unlike in speech.
  monkeypatch.setattr(anchoring, "_SWITCHINGS", (4.0,))
  rng = np.random.default_rng(0)
  spellings = map("".join, itertools.product("abc", repeat=9))
  words = [x for x in spellings if not re.search(r"(.)\1", x)]
  model = systems.with_lexicon(phone_model(), {x: [tuple(x)] for x in words})
  model, stretch = model.replace(feature_period=period), period / 0.01

  def passage(count):
    text = tuple(map(str, rng.choice(words, count)))
    means = [synthetic._PHONES[x] for word in text for x in (*word, "", "")]
    return text, rng.normal(np.repeat(means, 3, 0), 0.3).astype(np.float32)

  # The transcript lacks a minute of speech, and adds more words than a band holds.
  first, missing, second, added, third = map(passage, (150, 180, 150, 400, 150))
  heard = [x[1] for x in (first, missing, second, third)]
  text = first[0] + second[0] + added[0] + third[0]
  whole = Recording("whole", np.concatenate(heard), text)

  (result,) = systems.force_align(model, [whole])
  assert tuple(x.word for x in result.words) == first[0] + second[0] + third[0]
  starts = 33 * period * np.r_[:150, 330:630]
  np.testing.assert_allclose([x.start for x in result.words], starts, atol=3.1 * period)
  assert result.unsaid == [added[0]]
  untranscribed = np.divide(result.untranscribed, stretch)
  np.testing.assert_allclose(untranscribed, [(49.5, 108.9)], atol=0.3)
  assert all(x.end <= y.start for x, y in itertools.pairwise(result.pieces))
  assert max(x.end - x.start for x in result.pieces) < 16
  pieces = aligner.cut_long(model, [whole])
  assert [x.words for x in pieces] == [x.words for x in result.pieces]


def test_cuts_keep_a_badly_said_word_and_leave_out_strange_speech():
  spans = np.array([(10, 50), (-1, -1), (90, 130), (400, 440), (-1, -1), (442, 480)])
  unexplained = np.zeros(700, bool)
  unexplained[55:85] = unexplained[150:380] = True
  cuts, strange = anchoring.cuts_of(
    phone_model(), anchoring.Placement(spans, unexplained)
  )
  assert cuts == [(0, 150, 0, 3), (380, 441, 3, 4), (441, 520, 5, 6)]
  assert strange == [(150, 380)]
  nothing = anchoring.Placement(np.full((2, 2), -1), unexplained)
  assert anchoring.cuts_of(phone_model(), nothing)[0] == []
