"""Discriminative training with a pruned search, against its dense counterpart."""

import jax
import numpy as np

from jaxsvm import hmm, systems
from jaxsvm.discriminative.separation import arc_frames
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.discriminative.arc_scores import (
  BlockArcScorer,
  SparseArcScorer,
)
from jaxsvm.systems.methods.structured import features
from jaxsvm.systems.search import alignment, decoding
from jaxsvm.systems.training_lattices import kept_in, training_lattices
from tests import synthetic
from tests.systems.test_beam_search import noise, with_many_words


def test_the_two_arc_scorers_give_the_same_scores_and_statistics():
  rng = np.random.default_rng(0)
  model, speech = with_many_words(rng, 2).with_search(exact=False), noise(2, 32)
  model = model.replace(
    hmms=model.hmms._replace(
      gaussians=jax.device_get(hmm.split(model.hmms.gaussians, 2, 3))
    )
  )
  rows, truth = [], []
  for i, (segments, graph) in enumerate(decoding.first_pass(model, speech, True)):
    arcs = np.c_[np.full(graph.num_arcs, i), *arc_frames(graph, 0.01), graph.tag]
    rows += arcs[graph.tag >= 0].tolist()
    truth += [(i, x.start, x.end, x.tag) for x in segments]
  segments, labels = np.array(truth + rows), np.arange(model.pdf_count) % 3
  weights = rng.normal(size=len(segments))
  dense, sparse = (
    (
      paths.scores(model.hmms.gaussians),
      paths.mismatches(labels, np.arange(len(truth))),
      paths.statistics(model.hmms.gaussians, weights),
      paths.excess(labels, weights),
    )
    for paths in (x(model, speech, segments) for x in (BlockArcScorer, SparseArcScorer))
  )
  for a, b in zip(*map(jax.tree.leaves, (dense, sparse))):
    np.testing.assert_allclose(a, b, atol=0.02)


def test_training_lattices_are_read_back_only_for_the_same_model(tmp_path, monkeypatch):
  model, speech = synthetic.word_model().with_search(exact=False), synthetic.speech(6)
  model = model.replace(plan=None)  # Its search then implies a large vocabulary.
  with kept_in(tmp_path):
    (first,) = training_lattices(model, speech)
    (other,) = training_lattices(model.with_search(word_penalty=-1.0), speech)
    monkeypatch.delattr(decoding, "first_pass")
    monkeypatch.delattr(alignment, "align")
    (again,) = training_lattices(model.replace(method="mmi"), speech)
  assert other[0].lattice.word_penalty == -1
  np.testing.assert_equal([x[1:] for x in again], [x[1:] for x in first])


def test_mmi_mends_a_weak_model_whose_search_is_pruned():
  good = synthetic.word_model().with_search(exact=False)
  gaussians = jax.tree.map(np.array, good.hmms.gaussians)
  gaussians.means[6:9] = gaussians.means[0:3] + 0.05  # "cab" now sounds like "ab".
  gaussians.variances[6:9] = gaussians.variances[0:3] = 2
  weak = good.replace(hmms=good.hmms._replace(gaussians=gaussians))
  train, dev, test = (synthetic.speech(60, seed) for seed in (3, 4, 5))
  options = systems.DiscriminativeOptions(
    updates=5, i_smoothing=0.0, damping=1.0, acoustic_scale=0.3
  )
  model = systems.train(train, "mmi", options, init=weak, dev=dev)
  before, after = (
    tuning.decoded_errors(x, test, systems.recognise(x, test)).sum()
    for x in (weak, model)
  )
  assert model.method == "mmi" and after < 0.3 * before


def test_rare_words_share_the_structured_svm_s_weights(monkeypatch):
  monkeypatch.setattr(features, "MOST_LABELLED_WORDS", 2)
  model = synthetic.word_model().with_search(exact=False)
  speech = [x for x in synthetic.speech(20) if "ba" not in x.words]
  space = features.segment_space(model, speech, ("means",))
  assert space.labels(model).tolist() == [0, 2, 1, 3] and space.label_count(model) == 4
  table = np.array([[0, 3, 9], [1, 3, 9], [2, 3, 9], [3, 0, 3]], np.int32)
  _, segments = features.measure(model, space, speech[:1], [table])
  assert segments.labels.tolist() == [0, 2, 1, 3]
  assert segments.features[:, space.width :].any(1).tolist() == [True, False] * 2
