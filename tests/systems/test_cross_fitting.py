"""Held-out errors on training speech are those of new speakers."""

import functools
import logging

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm import hmm, systems
from jaxsvm.cli.main import run
from jaxsvm.data.speech import Recording, total_words
from jaxsvm.errors import InputError
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems import adaptation, cross_fitting, ml, starting, tuning
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.ml import recipes
from tests import synthetic


def test_taking_a_fold_out_of_an_ml_gaussian_is_estimating_it_from_the_rest():
  rng = np.random.default_rng(0)
  frames = np.float32(rng.normal(size=(4000, 3)) * [1, 2, 3])
  frames[:1000] = 2 * frames[:1000] + 3
  whole = hmm.Gaussians(
    frames.mean(0)[None, None], frames.var(0)[None, None], np.zeros((1, 1), "f")
  )
  fold, total = (
    mixtures.moments(whole, x, jnp.ones((len(x), 1, 1)))
    for x in (frames[:1000], frames)
  )
  rest = cross_fitting.without(whole, fold, total, 1e-6)
  np.testing.assert_allclose(rest.means[0, 0], frames[1000:].mean(0), atol=2e-3)
  np.testing.assert_allclose(rest.variances[0, 0], frames[1000:].var(0), rtol=2e-3)

  # A model that is not the ML one keeps its distance from it.
  moved = whole._replace(means=whole.means + 0.5)
  fold, total = (
    mixtures.moments(moved, x, jnp.ones((len(x), 1, 1)))
    for x in (frames[:1000], frames)
  )
  found = cross_fitting.without(moved, fold, total, 1e-6)
  np.testing.assert_allclose(found.means, rest.means + 0.5, atol=2e-3)


PHONES = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [-2, 0, -1], [0, -2, -1]])
LEXICON = {a + b: [(a, b)] for a in "abcde" for b in "abcde" if a != b}


def speakers(first, count):
  """Each has a voice of their own, and repeats phrases that no other says."""
  speech = []
  for speaker in range(first, first + count):
    rng = np.random.default_rng(speaker)
    means = dict(zip("abcde", PHONES + 0.4 * rng.normal(size=PHONES.shape)))
    phrases = [tuple(map(str, rng.choice([*LEXICON], 4))) for _ in range(5)]
    for take, words in enumerate([*phrases[:2] * 6, *phrases[2:]]):
      frames = np.repeat([means[x] for x in "".join(words)], 4, 0)
      frames = np.float32(frames + 0.9 * rng.normal(size=frames.shape))
      speech.append(Recording(f"{speaker}-{take}", frames, words, f"s{speaker}"))
  return speech


@functools.cache
def start():
  options = ml.MlOptions(states=1, mixtures=2, triphones=False, silence=False)
  given = {"lexicon": LEXICON, "hmm_options": options, "calibrate": False}
  return systems.train(speakers(0, 8), "ml", **given)


def error_rate(*parts):
  words = sum(total_words(part.speech) for part in parts)
  return tuning.first_pass_errors(parts).sum() / words


def test_an_initial_model_is_tuned_as_if_it_had_not_heard_the_speakers():
  model, speech = (
    start().with_search(language_scale=2.0, word_penalty=0.0),
    speakers(0, 8),
  )
  part = Part(model, speech)
  job = starting.cross_fitted(Job(part, part, []), speech, [])
  assert sorted(x.id for x in job.held_out) == sorted(x.id for x in speech)
  held = error_rate(*(Part(x.model, x.dev) for x in job.tested.values()))
  new = error_rate(Part(model, speakers(100, 8)))
  assert error_rate(part) < 0.5 * new and held == pytest.approx(new, rel=0.3)


def test_margin_training_from_init_does_no_harm_to_new_speakers():
  options = systems.DiscriminativeOptions(updates=2)
  model = systems.train(
    speakers(0, 8), "sme_fc", options, init=start(), calibrate=False
  )
  before, after = (error_rate(Part(x, speakers(100, 8))) for x in (start(), model))
  assert after < 1.05 * before and "in 480 words" in model.plan.outcome


def test_only_an_lm_of_the_transcripts_is_made_anew_for_a_fold():
  folds, model = cross_fitting.deal(speakers(0, 8)), start()
  words = model.inventory.words
  rest = estimate_ngram([x.words for fold in folds[1:] for x in fold], words)
  found = cross_fitting.fold_models(model, folds)[0].language
  np.testing.assert_array_equal(found.log_probability, rest.log_probability)
  other = estimate_ngram([x.words for x in speakers(100, 8)], words)
  models = cross_fitting.fold_models(model.replace(language=other), folds)
  assert all(x.language is other for x in models)


def test_speakers_that_a_model_never_heard_leave_it_as_it_is():
  models = cross_fitting.fold_models(start(), cross_fitting.deal(speakers(100, 8)))
  assert all(x.hmms.gaussians is start().hmms.gaussians for x in models)


def test_a_held_out_recording_is_not_adapted_to_its_own_transcript():
  model, speech = start().replace(speaker_adaptive=True), speakers(0, 1)
  wrong = [speech[0]._replace(words=speech[1].words), *speech[1:]]
  one, other = (adaptation.adapt(model, x, held_out=True) for x in (speech, wrong))
  np.testing.assert_array_equal(one[0].features, other[0].features)
  assert not np.allclose(one[0].features, speech[0].features, atol=0.01)
  assert not np.allclose(one[1].features, other[1].features, atol=0.01)


@pytest.mark.parametrize(
  ("enough", "sizes"), [(200, [30, 30, 0, 0]), (60, [16, 0, 0, 0])]
)
def test_a_large_corpus_is_decoded_only_until_there_is_enough(enough, sizes):
  chosen = cross_fitting.to_decode(cross_fitting.deal(speakers(0, 8)), enough)
  assert [*map(len, chosen)] == sizes


MANY = synthetic.LEXICON | {f"w{i}": [("c", "c", "a")] for i in range(70)}


def test_svm_refuses_many_words_before_any_training(monkeypatch):
  monkeypatch.setattr(recipes, "train_flat", lambda *_: pytest.fail("trained"))
  with pytest.raises(InputError, match="need 2 to 64 words, and this model has 73"):
    systems.train(synthetic.speech(20), "svm", lexicon=MANY)


@pytest.mark.parametrize(("lexicon", "method"), [(None, "svm"), (MANY, "sme_fc")])
def test_the_default_method_suits_the_vocabulary(lexicon, method, monkeypatch):
  def stop(first, *_):
    raise StopIteration(first.model.plan.reasons[-1])

  monkeypatch.setattr(starting, "prepare_job", stop)
  with pytest.raises(StopIteration, match=f"The method is {method}, for "):
    systems.train(synthetic.speech(20), lexicon=lexicon)


def test_the_last_line_of_a_run_is_its_outcome(tmp_path, caplog):
  data = synthetic.write_corpus(tmp_path, 24)
  flags = "--method=ml", "--states=3", "--mixtures=1", "--novts", "--nocalibrate"
  with caplog.at_level(logging.INFO, "absl"):
    assert run(["train", f"--data={data}", f"--model={tmp_path}/m", *flags]) == 0
  assert caplog.messages[-1] == systems.load_model(tmp_path / "m").plan.outcome
  assert "held-out" in caplog.messages[-1].lower()


def test_an_lm_of_the_old_speakers_is_found_among_new_ones():
  folds = cross_fitting.deal([*speakers(0, 8), *speakers(100, 4)])
  assert all(
    x.language is not start().language
    for x in cross_fitting.fold_models(start(), folds)
  )


def test_a_word_that_one_fold_alone_says_is_not_counted():
  speech = synthetic.speech(60)
  speech = [x for x in speech if "cab" not in x.words or x.speaker == "s0-0"]
  part = Part(synthetic.word_model(), speech)
  job = starting.cross_fitted(Job(part, part, []), speech, [])
  assert len(job.final.speech) == len(speech) > len(job.held_out)
  assert {x.id for x in job.held_out} == {x.id for x in speech if "cab" not in x.words}


@pytest.mark.parametrize(
  ("change", "message"),
  [
    ({"words": ("nine",)}, "lacks most words of the dev data: 'nine'"),
    ({"features": np.zeros((1, 3), "f")}, "the dev utterance u1-0 cannot be aligned"),
  ],
)
def test_useless_dev_data_is_refused_before_any_training(change, message, monkeypatch):
  monkeypatch.setattr(recipes, "train_flat", lambda *_: pytest.fail("trained"))
  dev = [x._replace(**change) for x in synthetic.speech(4, 1)]
  with pytest.raises(InputError, match=message):
    systems.train(synthetic.speech(20), "ml", dev=dev)


@pytest.mark.parametrize(
  "change", [{"words": ("nine",)}, {"features": np.zeros((1, 3), "f")}]
)
def test_useless_dev_data_is_no_fault_where_none_is_used(change):
  speech = synthetic.speech(20, most=1)
  dev = [x._replace(**change) for x in speech[:4]]
  model = systems.train(speech, "ml", synthetic.OPTIONS, dev=dev, calibrate=False)
  assert model.search.isolated
  with pytest.raises(InputError, match="dev"):
    systems.train(speech, "svm", dev=dev)
