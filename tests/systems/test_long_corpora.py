"""Training that takes a corpus in parts gives what it gives on the whole."""

import dataclasses

import jax
import numpy as np
from scipy import special, stats

from jaxsvm import systems
from jaxsvm.data import splits
from jaxsvm.parallel import runner
from jaxsvm.systems import ml, tuning
from jaxsvm.systems.ml import em, mixtures, viterbi
from jaxsvm.systems.search import alignment
from tests import synthetic


def test_a_streamed_iteration_is_em_on_the_exact_best_paths(monkeypatch):
  model, speech = synthetic.word_model(), synthetic.speech(40, 5)
  pdfs = np.concatenate([x.pdfs for x in alignment.state_paths(model, speech)])
  frames = np.concatenate([x.features for x in speech])
  monkeypatch.setattr(runner, "_CHUNK_FRAMES", 1000)
  found, spoken = viterbi.expectation(model, speech)
  new = em.maximise(model, found)
  for pdf, (means, variances, log_weights) in enumerate(zip(*model.hmms.gaussians)):
    own = frames[pdfs == pdf]
    densities = stats.norm.logpdf(own[:, None], means, variances**0.5).sum(-1)
    gamma = special.softmax(log_weights + densities, 1)
    seen = gamma.sum(0) > 1
    expected = (gamma.T @ own)[seen] / gamma.sum(0)[seen, None]
    np.testing.assert_allclose(new.hmms.gaussians.means[pdf, seen], expected, atol=2e-3)
  is_word = np.array([x.word >= 0 for x in model.inventory.pronunciations])
  assert spoken[is_word].sum() == sum(len(x.words) for x in speech)


def test_trees_grow_on_a_sample_of_a_corpus_that_is_too_long_to_hold(monkeypatch):
  speech, test, held = synthetic.speech(150), synthetic.speech(40, 1), []
  monkeypatch.setattr(viterbi, "MOST_HELD_FRAMES", 2500)
  monkeypatch.setattr(viterbi, "_STARTING_FRAMES", 2000)
  grouped = mixtures.grouped
  monkeypatch.setattr(
    mixtures, "grouped", lambda *x: held.append(len(x[0])) or grouped(*x)
  )
  options = dataclasses.replace(
    synthetic.OPTIONS, states=2, viterbi=True, speaker_adaptive=False
  )
  model = ml.train_ml(speech, lexicon=synthetic.LEXICON, options=options)
  assert max(held) < len(speech)
  assert tuning.decoded_errors(model, test, systems.recognise(model, test)).sum() <= 8


def test_baum_welch_in_parts_equals_it_on_the_whole(monkeypatch):
  speech, results = synthetic.speech(60), []
  for room in em._GRAPH_BYTES, 10_000:
    monkeypatch.setattr(em, "_GRAPH_BYTES", room)
    model = synthetic.baum_welch(synthetic.word_model(), speech)
    results.append(jax.tree.leaves((model.curves, model.hmms)))
  assert len(em.BaumWelch(model.inventory, speech).parts) > 1
  for whole, in_parts in zip(*results):
    np.testing.assert_allclose(in_parts, whole, atol=1e-4)


def test_a_sample_draws_on_every_process():
  for step in (2, 3, 8):
    owners = np.array(splits.one_in(range(4000), step)) % step
    np.testing.assert_allclose(np.bincount(owners), 4000 / step**2, rtol=0.1)
