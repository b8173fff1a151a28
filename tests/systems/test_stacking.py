import dataclasses
import functools

import numpy as np
import pytest

from jaxsvm import hmm, systems
from jaxsvm.errors import InputError
from jaxsvm.hmm import embedded
from jaxsvm.language import graphs
from jaxsvm.systems import stacking
from jaxsvm.systems.methods.confusion.rescorer import Confusion
from jaxsvm.systems.training_lattices import training_lattices
from tests import synthetic

TRAIN, DEV, TEST = (synthetic.speech(n, n, spread=1.6) for n in (60, 20, 8))


@functools.cache
def svm_model():
  options = systems.SvmOptions(dimensions=12, c=1.0, epsilon=0.0)
  init = synthetic.word_model().with_search(language_scale=1.0)
  return systems.train(TRAIN, "svm", options, init=init, dev=DEV)


def contrary():
  """SVMs that always vote for the first word."""
  model = svm_model()
  svms = model.rescorer.svms._replace(bias=0 * model.rescorer.svms.bias + 1e3)
  return model.replace(rescorer=dataclasses.replace(model.rescorer, svms=svms))


def words(model, speech):
  return [model.words(x.segments) for x in systems.recognise(model, speech)]


def test_a_relabelled_word_has_its_own_tag_and_viterbi_score():
  model, checked = contrary(), 0
  before = systems.recognise(model.replace(rescorer=None), TEST)
  for recording, old, new in zip(TEST, before, systems.recognise(model, TEST)):
    for was, now in zip(old.segments, new.segments, strict=True):
      if was.word == now.word:
        assert was == now._replace(confidence=None)
        assert now.word < 0 or 0.5 <= now.confidence <= 1
        continue
      assert model.inventory.untag(now.tag)[0] == model.inventory.variants[0][0]
      tied_graph = graphs.tag_graph(model.inventory, now.tag)
      gaussians, graph = embedded.sentence_model(model.hmms, tied_graph)
      frames = np.resize(recording.features[now.start : now.end], (64, 3))
      scores = hmm.emission_scores(gaussians, frames)[:, tied_graph.column]
      best = hmm.viterbi(graph, scores, now.end - now.start).log_likelihood
      assert now.score == pytest.approx(float(best), abs=0.01)
      checked += 1
  assert checked > 3


def test_a_later_pass_starts_from_the_words_of_an_earlier_one(tmp_path):
  first = contrary()
  wanted = words(first, TEST)
  alone = words(first.replace(rescorer=None), TEST)
  assert sum(x != y for x, y in zip(alone, wanted)) > len(TEST) / 2
  stack = stacking.stacked(first, Confusion(), "confusion")
  systems.save_model(tmp_path / "m", stack)
  stack = systems.load_model(tmp_path / "m")
  # Consensus may still settle a near tie that the SVMs left alone.
  assert sum(x == y for x, y in zip(words(stack, TEST), wanted)) >= len(TEST) - 1
  (chunk,) = training_lattices(first, TEST)
  best = [
    x.lattice.words(stacking.best_path(x.lattice, x.lattice.scores())) for x in chunk
  ]
  assert best == wanted


def test_init_drops_a_second_pass_unless_it_is_kept():
  init, options = svm_model(), systems.StructuredOptions("cml", c=1.0)
  train = functools.partial(systems.train, TRAIN, "cml", options, init=init, dev=DEV)
  assert len(stacking.stages_of(train())) == 1
  first, second = stacking.stages_of(train(keep_rescorers=True))
  assert (first, type(second).__name__) == (init.rescorer, "LogLinear")
  for method in ("ml", "mmi"):
    with pytest.raises(InputError, match="rescorers"):
      systems.train(TRAIN, method, init=init, dev=DEV, keep_rescorers=True)
