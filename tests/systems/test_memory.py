"""Held-out speech is searched once for each model, and other speech is not kept."""

from unittest import mock

from jaxsvm.systems.search import decoding, memory
from tests import synthetic


def test_watched_speech_is_searched_again_only_for_another_model():
  model, (held, other) = synthetic.word_model(), map(synthetic.speech, (3, 4))
  moved = model.replace(hmms=model.hmms._replace())
  spy = mock.patch.object(decoding, "_exact_search", wraps=decoding._exact_search)
  with spy as search:
    with memory.remembering():
      memory.watch(held)
      first = decoding.first_pass(model, held, lattices=True)
      again = decoding.first_pass(model.replace(method="svm"), held[1:])
      assert again == [(x.segments, None) for x in first[1:]]
      assert search.call_count == 1
      for changed in model.with_search(word_penalty=-1.0), moved:
        decoding.first_pass(changed, held)
      for _ in range(2):
        decoding.first_pass(model, other, lattices=True)
      assert search.call_count == 5
    decoding.first_pass(model, held)
    assert search.call_count == 6
