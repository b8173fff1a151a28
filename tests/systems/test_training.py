import dataclasses

import jax
import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.data import splits
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.language import inventory
from jaxsvm.parallel.buckets import stack_padded
from jaxsvm.systems import ml, storage, tuning
from jaxsvm.systems.ml import baum_welch, em
from jaxsvm.systems.scorer import Acoustics, frames_of
from jaxsvm.systems.search import decoding
from jaxsvm.systems.search.alignment import sentence_of
from tests import synthetic


def errors(model, speech):
  return tuning.decoded_errors(model, speech, systems.recognise(model, speech)).sum()


def test_a_flat_start_learns_connected_words_and_never_loses_likelihood():
  model = synthetic.word_model()
  assert errors(model, synthetic.speech(40, 1)) <= 4
  curve = model.curves[em.CURVE]
  assert np.diff(curve).min() > -1e-4 and curve[-1] > curve[0] + 1


def test_transition_counts_are_the_gradient_of_the_likelihood():
  model = synthetic.word_model()
  batch = stack_padded(
    [
      (frames_of(x), sentence_of(model.inventory, x).tied_graph)
      for x in synthetic.speech(3, 1)
    ]
  )

  def total(transitions):
    acoustics = Acoustics(model.hmms._replace(log_transitions=transitions))
    totals, scores = em.expectation(acoustics, batch)
    return scores.sum(), totals

  gradient, totals = jax.jit(jax.grad(total, has_aux=True))(model.hmms.log_transitions)
  np.testing.assert_allclose(totals.transitions, gradient, atol=1e-3)
  assert totals.moments.occupancy.sum() == pytest.approx(batch[0].length.sum(), 1e-5)


def test_the_order_of_the_corpus_changes_nothing():
  speech, results = synthetic.speech(60), []
  for order in (speech, speech[::-1]):
    model = synthetic.baum_welch(synthetic.word_model(), order)
    results.append(jax.tree.leaves((model.curves, model.hmms)))
  for a, b in zip(*results):
    np.testing.assert_allclose(a, b, atol=1e-4)


def test_batching_by_transcript_changes_nothing(monkeypatch):
  speech, results = synthetic.speech(60, most=1), []
  for least in (1, 1000):
    monkeypatch.setattr(em, "_LEAST_ALIKE", least)
    model = synthetic.baum_welch(synthetic.word_model(), speech)
    results.append(jax.tree.leaves((model.curves, model.hmms)))
  for a, b in zip(*results):
    np.testing.assert_allclose(a, b, atol=1e-4)


def test_a_falling_likelihood_is_reported_and_is_not_convergence(caplog):
  values = iter([-5.0, -6.0, -6.5, -6.4999, -1.0])
  model = synthetic.word_model()
  counts = np.ones_like(model.hmms.log_transitions)
  em.em(model, lambda _: em.Expected(None, counts, next(values)), 9)
  assert list(values) == [-1.0] and caplog.text.count("fell") == 2


def test_unseen_states_keep_their_parameters_and_are_named(caplog):
  old = synthetic.word_model()
  speech = [x for x in synthetic.speech(60) if "cab" not in x.words]
  new = ml.retrain(old, speech, ml.MlOptions(iterations=1))
  pdfs = old.inventory.unit_pdfs[old.inventory.phones.index("cab")]
  for a, b in zip(old.hmms.gaussians, new.hmms.gaussians):
    np.testing.assert_array_equal(a[pdfs], b[pdfs])
  assert "cab[1] cab[2] cab[3]" in caplog.text


def test_short_utterances_are_listed_and_a_constant_feature_stays_finite(caplog):
  speech = [
    x._replace(features=x.features * np.float32([1, 0, 1]))
    for x in synthetic.speech(60)
  ]
  speech.append(Recording("tiny", speech[0].features[:4], ("ab", "ba")))
  model = ml.train_ml(speech, options=synthetic.OPTIONS)
  assert (
    "tiny is too short for its transcript: it has 4 frames and needs 6" in caplog.text
  )
  assert np.isfinite(model.hmms.gaussians.means).all()
  assert (model.hmms.gaussians.variances > 0).all()
  assert errors(model, speech[:20]) <= 2


def test_words_without_data_or_pronunciations_are_named():
  speech = [*synthetic.speech(5), Recording("x", np.zeros((2, 3), "f"), ("rare",))]
  with pytest.raises(InputError, match="has the words 'rare'"):
    ml.train_ml(speech, options=synthetic.OPTIONS)
  with pytest.raises(InputError, match="lacks most words of the transcripts: 'ab', "):
    systems.train(speech, "ml", lexicon={"rare": [("a",)]})


def test_triphones_with_an_estimated_bigram_survive_saving(tmp_path):
  options = dataclasses.replace(synthetic.OPTIONS, states=2, short_pause=True)
  model = systems.train(
    synthetic.speech(120), "ml", lexicon=synthetic.LEXICON, hmm_options=options
  )
  assert model.inventory.has_context and model.language.order == 2
  assert len(model.hmms.gaussians.means) > 3 * 2 + 3
  silence, pause = (
    model.inventory.unit_pdfs[
      model.inventory.units[0, model.inventory.phones.index(x), 0, 0]
    ]
    for x in (inventory.SILENCE, inventory.SHORT_PAUSE)
  )
  assert pause[0] == silence[1]
  test = synthetic.speech(40, 1)
  assert errors(model, test) <= 4
  systems.save_model(tmp_path / "model", model)
  loaded = systems.load_model(tmp_path / "model")
  assert decoding.first_pass(loaded, test) == decoding.first_pass(model, test)


def test_a_killed_run_resumes_to_the_same_model(tmp_path, monkeypatch):
  checkpoints, steps, step = (
    storage.Checkpoints(tmp_path, "key"),
    [],
    em.BaumWelch.__call__,
  )

  def dying(*arguments):
    steps.append(None)
    if len(steps) == 4:
      raise KeyboardInterrupt
    return step(*arguments)

  expected = synthetic.word_model()
  monkeypatch.setattr(em.BaumWelch, "__call__", dying)
  arguments = synthetic.speech(60), None, None, synthetic.OPTIONS, checkpoints
  with pytest.raises(KeyboardInterrupt):
    ml.train_ml(*arguments)
  model = ml.train_ml(*arguments)
  assert len(steps) == len(expected.curves[em.CURVE]) + 1
  np.testing.assert_array_equal(
    model.hmms.gaussians.means, expected.hmms.gaussians.means
  )
  assert storage.Checkpoints(tmp_path, "other data").load("flat") is None


def test_checkpoints_are_not_used_for_other_features_of_the_same_length(tmp_path):
  def means(speech):
    arguments = {"hmm_options": synthetic.OPTIONS, "checkpoint_folder": tmp_path}
    return systems.train(speech, "ml", dev=speech[:8], **arguments).hmms.gaussians.means

  speech = synthetic.speech(60)
  before = means(speech)
  after = means([x._replace(features=x.features + 1) for x in speech])
  np.testing.assert_allclose(after, before + 1, atol=0.05)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_svms_correct_hmms_that_confuse_two_words(kernel, tmp_path):
  good = synthetic.word_model()
  gaussians = jax.tree.map(np.array, good.hmms.gaussians)
  gaussians.means[6:9] = gaussians.means[0:3] + 0.05  # "cab" now sounds like "ab".
  gaussians.variances[6:9] = gaussians.variances[0:3] = 2
  weak = good.replace(hmms=good.hmms._replace(gaussians=gaussians)).with_search(
    isolated=True
  )
  train, dev, test = (synthetic.speech(60, seed, most=1) for seed in (3, 4, 5))
  options = systems.SvmOptions(
    kernel=kernel, full_metric=kernel == "rbf", dimensions=20
  )
  model = systems.train(train, "svm", options, init=weak, dev=dev)
  assert errors(weak, test) >= 10 and errors(model, test) <= 4
  systems.save_model(tmp_path / "model", model)
  loaded = systems.load_model(tmp_path / "model")
  assert systems.recognise(loaded, test) == systems.recognise(model, test)


def test_folds_keep_speakers_apart_or_else_share_out_the_takes():
  speech = synthetic.speech(80)
  folds = splits.folds(speech, 5)
  assert sorted(x.id for _, test in folds for x in test) == sorted(x.id for x in speech)
  for rest, test in folds:
    assert not {x.speaker for x in rest} & {x.speaker for x in test}
  takes = [
    x._replace(words=(f"w{i % 20}",), speaker="me") for i, x in enumerate(speech)
  ]
  assert all(len({x.words for x in test}) == 20 for _, test in splits.folds(takes, 4))


def test_flat_phones_start_on_short_utterances_and_on_any_with_a_rare_phone(
  monkeypatch,
):
  words = synthetic.word_model().inventory
  common, rare = words.words[:2]
  speech = [Recording(str(i), np.zeros((10 + i, 2)), (common,)) for i in range(100)]
  speech.append(Recording("rare", np.zeros((500, 2)), (common, rare)))
  assert len(baum_welch._shortest(words, speech)) == 101
  monkeypatch.setattr(baum_welch, "_FIRST_FRAMES", 0)
  # The 49 shortest are the first to hold a quarter of the 6,450 frames.
  chosen = [x.id for x in baum_welch._shortest(words, speech)]
  assert chosen == [*map(str, range(49)), "rare"]


def test_a_flat_start_keeps_the_variance_of_features_far_from_zero():
  model = synthetic.word_model()
  frames = np.random.default_rng(0).normal([1e4, 0.7], [1, 0], (900, 2)).astype("f")
  speech = [Recording(str(i), x) for i, x in enumerate(np.split(frames, 30))]
  flat = ml.flat_start(model.inventory, model.hmms.log_transitions, speech, 0.1)
  np.testing.assert_allclose(
    flat.variance_floor, [frames.var(0, float)[0] / 10, 1e-6], 1e-4
  )
