import dataclasses
import functools

import numpy as np
import pytest
from sklearn import kernel_ridge, linear_model

from jaxsvm import frontend, systems
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.formats.grammars import read_grammar
from jaxsvm.report import confidences
from jaxsvm.systems.confidence import calibration, rejection, verifier
from tests import synthetic
from tests.models.test_stored_models import damaged
from tests.systems.test_aligner import phone_model

QUIET, A, B, C = (0, 0, -4), (2, 0, 1), (0, 2, -1), (-1.5, -1.5, 1)


@functools.cache
def calibrated_model():
  """Its corpus is just large enough, and its first transcript is wrong."""
  speech = synthetic.speech(130)
  speech[0] = said([QUIET, A, B, A, B, QUIET], 0)._replace(id="wrong", words=("cab",))
  return systems.train(
    speech, "ml", dev=synthetic.speech(90, 1, 1.3), hmm_options=synthetic.OPTIONS
  )


def said(phones, seed):
  rng = np.random.default_rng(seed)
  means = np.repeat(phones, rng.integers(3, 5, len(phones)), 0)
  return Recording(str(seed), rng.normal(means, 0.6).astype(np.float32))


def word_confidences(model, speech):
  decoded = systems.recognise(model, speech, confidences=True)
  return [x.confidence for y in decoded for x in systems.timed_words(model, y.segments)]


def test_training_names_a_wrong_transcript_and_no_other(caplog):
  calibrated_model.cache_clear()
  calibrated_model()
  assert (
    "1 of 130 transcripts fit their audio badly and may be wrong: 'wrong'"
    in caplog.text
  )


@pytest.mark.parametrize("is_old", [False, True])
def test_unknown_words_get_less_confidence_than_known_ones(is_old):
  model = calibrated_model().with_search(isolated=True)
  model = model.replace(calibration=None) if is_old else model
  known = word_confidences(model, synthetic.speech(30, 2, most=1))
  unknown = word_confidences(model, [said([QUIET, B, C, QUIET], i) for i in range(30)])
  judged = confidences.judged(known + unknown, np.arange(60) < 30)
  assert confidences.detection(judged).area > 0.95
  assert is_old or np.median(unknown) + 0.3 < np.median(known)


def test_rejection_drops_just_the_words_below_the_threshold():
  model, speech = calibrated_model(), synthetic.speech(30, 3, 1.3)
  plain = systems.recognise(model, speech)
  words = np.array([x for y in plain for x in model.words(y.segments)])
  values = np.array(word_confidences(model, speech))
  kept = systems.recognise(model, speech, reject=np.median(values))
  assert [x for y in kept for x in model.words(y.segments)] == [
    *words[values >= np.median(values)]
  ]
  with pytest.raises(InputError, match="from 0 to 1"):
    systems.recognise(model, speech, reject=50)


def test_a_sentence_of_a_grammar_is_rejected_whole(tmp_path):
  (tmp_path / "g.jsgf").write_text("#JSGF V1.0; grammar g; public <s> = ab ba;")
  model = calibrated_model().with_word_network(read_grammar(tmp_path / "g.jsgf"))
  speech = [said([QUIET, A, B, QUIET, B, C, QUIET], 0)]
  first, second = word_confidences(model, speech)
  assert first != second  # So their mean would keep one word alone.
  for least, words in ((first + second) / 2, ()), (0.99 * first * second, ("ab", "ba")):
    (kept,) = systems.recognise(model, speech, reject=least)
    assert model.words(kept.segments) == words


def test_a_word_is_spotted_among_unknown_sounds():
  model, other = calibrated_model(), [C, C, (1, 1, 0), C]
  speech = [said([QUIET, *other, B, A, *other, QUIET], i) for i in range(10)]
  found = systems.recognise(systems.spotter(model), speech, reject=0.2)
  assert [model.words(x.segments) for x in found].count(("ba",)) >= 8
  assert all(len(model.words(x.segments)) > 1 for x in systems.recognise(model, speech))


def test_a_calibration_is_stored_and_checked(tmp_path):
  model, speech = calibrated_model(), synthetic.speech(30, 3, 1.3)
  systems.save_model(tmp_path / "m", model)
  loaded = systems.load_model(tmp_path / "m")
  assert word_confidences(loaded, speech) == word_confidences(model, speech)
  broken = [*damaged(model.calibration), "text"]
  broken.append(dataclasses.replace(model.calibration, unknown_share=1.0))
  assert len(broken) >= 12
  for each in broken:
    systems.save_model(tmp_path / "m", model.replace(calibration=each))
    with pytest.raises(InputError, match="m: damaged jaxsvm model file"):
      systems.load_model(tmp_path / "m")


def test_the_verifiers_closed_forms_equal_refitting_with_every_reversal():
  rng = np.random.default_rng(0)
  vectors = verifier._standardised(rng.normal(size=(24, verifier.PARTS, 2, 2)), 0, 1)
  targets, groups = np.eye(3, dtype=np.float32)[np.arange(24) % 3], np.arange(24) // 8
  kernels = verifier._kernels(vectors, vectors)
  weights, (held_out,) = verifier._ridge(kernels, targets, [groups])

  def scores(rows):
    both = np.r_[vectors[rows], vectors[rows, ::-1] * [[1], [-1]]]
    ridge = kernel_ridge.KernelRidge(
      verifier._RIDGE, kernel="rbf", gamma=verifier._SHARPNESS / 2
    )
    ridge.fit(both.reshape(len(both), -1), np.r_[targets[rows], 0 * targets[rows]])
    return ridge.predict(vectors.reshape(24, -1))

  np.testing.assert_allclose((kernels @ weights).sum(0), scores(groups >= 0), atol=1e-4)
  np.testing.assert_allclose(held_out[:8], scores(groups > 0)[:8], atol=1e-4)


def test_a_supervector_follows_the_states_and_not_the_clock():
  features = np.repeat(np.arange(8.0), [1, 5, 2, 1, 1, 7, 3, 2])[:, None]
  visits = np.r_[0, np.flatnonzero(np.diff(features[:, 0])) + 1, len(features)]
  (vector,) = verifier.supervectors(synthetic.word_model(), features, [visits], 2)
  np.testing.assert_allclose(np.diff(vector[:, 0, 0]), 1, atol=1e-6)


def test_the_verifier_reads_all_of_wide_features_unless_it_was_fitted_on_fewer():
  rng, model = np.random.default_rng(0), synthetic.word_model()
  words = np.arange(40) % 2
  features = rng.normal(size=(40, 10, 48))
  features[:, :, 40:] += 3 * words[:, None, None]  # Only these tell the words apart.
  visits = [np.array([start, start + 10]) for start in range(0, 400, 10)]
  vectors = verifier.supervectors(model, np.concatenate(features), visits, 2)
  fitted = verifier.fit_verifier(
    verifier.Examples(vectors[:30], words[:30], np.arange(30)), 2
  )
  right, wrong = (fitted.log_ratios(vectors[30:], x[30:]) for x in (words, 1 - words))
  assert (right > wrong).all()
  old = verifier.fit_verifier(verifier.Examples(vectors[..., :40], words, words), 2)
  np.testing.assert_array_equal(
    *(old.log_ratios(x, words) for x in (vectors, vectors[..., :40]))
  )


def test_the_usual_weights_judge_a_word_s_length_in_seconds():
  model = phone_model()

  def odds(period):
    weights = calibration.default_calibration(
      model.replace(feature_period=period)
    ).weights
    return (
      weights[calibration._CUES.index("length")] * np.log(0.4 / period) + weights[-1]
    )

  assert odds(0.02) == pytest.approx(odds(0.01))


def test_logistic_regression_equals_scikit_learns():
  rng = np.random.default_rng(0)
  design, counts = rng.normal(size=(80, 3)), rng.uniform(0.5, 2, 80)
  labels = design[:, 0] + rng.normal(size=80) > 0
  ours = verifier.fit_logistic(design, labels, counts, np.zeros(3), np.full(3, 0.5))
  theirs = linear_model.LogisticRegression(C=0.25, fit_intercept=False, tol=1e-8)
  np.testing.assert_allclose(
    ours, theirs.fit(design, labels, counts).coef_[0], atol=1e-4
  )


@pytest.mark.parametrize("period", [0.005, 0.01, 0.02])
def test_silence_noise_and_hum_are_steady_but_a_syllable_and_a_trill_are_not(period):
  rng, times = np.random.default_rng(0), np.arange(8000) / 8000
  white = 0.01 * rng.normal(size=8000)
  rumble = np.convolve(white, 0.9 ** np.arange(50), "same")
  vowel = sum(np.sin(2 * np.pi * hertz * times) for hertz in range(360, 900, 120))
  syllable = 0.01 / vowel.std() * vowel * (np.abs(times - 0.5) < 0.12)  # At 0 dB.
  sounds = [0 * white, white, 30 * white, rumble, white + vowel, white + syllable]
  trill = np.sin(
    2 * np.pi * np.array([500, 1200, 2600])[np.arange(8000) // 320 % 3] * times
  )
  front_end = frontend.FrontEnd(8000, shift_seconds=period)
  features = front_end.extract([*sounds, 0.3 * trill + white])
  steady = rejection.steady_spans(
    synthetic.word_model().replace(front_end=front_end),
    [Recording("", x) for x in features],
    [[(0, len(x))] for x in features],
  )
  assert steady == [[True]] * 5 + [[False]] * 2
