"""Unknown words, shared vocabularies, later lexicons and spelling."""

import dataclasses
import functools

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.errors import InputError
from jaxsvm.language import inventory
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems import ml, tuning, vocabulary
from tests import synthetic

OPTIONS = dataclasses.replace(synthetic.OPTIONS, states=2, viterbi=True)
WITHOUT_CAB = {x: synthetic.LEXICON[x] for x in ("ab", "ba")} | {"c": [("c",)]}


@functools.cache
def phone_model():
  """Trained with `cab` as an unknown word, and on 5 spliced frames."""
  speech = synthetic.speech(150)
  options = dataclasses.replace(OPTIONS, splice=2, speaker_adaptive=False)
  return ml.train_ml(speech, lexicon=WITHOUT_CAB, options=options)


def recognised(model, speech):
  return [model.words(x.segments) for x in systems.recognise(model, speech)]


def boundaries(model, speech):
  aligned = systems.align(model, systems.adaptation.adapt(model, speech, True))
  return np.array([(x.start, x.end) for y in aligned for x in y if x.word >= 0])


def test_unknown_words_are_trained_and_aligned_as_garbage_but_never_recognised(
  tmp_path,
):
  systems.save_model(tmp_path / "m", phone_model())
  model, speech = systems.load_model(tmp_path / "m"), synthetic.speech(20, 1, 0.3)
  assert model.projection.shape == (5, 3, 3)
  assert model.inventory.indices(["cab"]) == (model.inventory.garbage,)
  errors = boundaries(model, speech) - boundaries(synthetic.word_model(), speech)
  assert np.abs(errors).mean() < 1.5
  for exact in (True, False):
    found = recognised(model.with_search(exact=exact), speech)
    assert inventory.GARBAGE not in {x for y in found for x in y}
    right = [x == y.words for x, y in zip(found, speech) if "cab" not in y.words]
    assert np.mean(right) > 0.8


def test_a_model_without_a_garbage_word_gets_one_for_alignment(caplog):
  known, speech = synthetic.word_model(), synthetic.speech(20, 1, 0.3)
  odd = [x._replace(words=(*x.words[:-1], f"odd{i}")) for i, x in enumerate(speech)]
  model = vocabulary.for_transcripts(known, odd)
  assert len(caplog.records) == 1 and "and 15 more" in caplog.text
  assert np.abs(boundaries(model, odd) - boundaries(known, speech)).mean() < 1.5
  assert vocabulary.for_transcripts(known, speech) is known


@pytest.mark.parametrize("exact", [True, False])
def test_only_the_words_of_both_lexicon_and_lm_are_searched(exact, caplog):
  language = estimate_ngram([["AB", "BA", "zebra"]], ["AB", "BA", "zebra"])
  model = vocabulary.with_language(synthetic.word_model(), language)
  assert "Searching the 2 words" in caplog.text and "not 'cab'" in caplog.text
  found = recognised(model.with_search(exact=exact), synthetic.speech(20, 1))
  assert {x for y in found for x in y} == {"ab", "ba"}
  with pytest.raises(InputError, match="lacks every word"):
    vocabulary.with_language(model, estimate_ngram([["x"]], ["x"]))


def test_a_later_lexicon_adds_words_to_the_model_and_to_its_lm(caplog):
  language = estimate_ngram([["ab", "ba"]], ["ab", "ba"])
  model = phone_model().replace(language=language)
  model = model.with_search(exact=False, language_scale=0.5)
  speech = [x for x in synthetic.speech(80, 1, 0.3) if x.words[:2] == ("ab", "ab")]
  speech = [x._replace(words=("abab", *x.words[2:])) for x in speech]
  more = systems.with_lexicon(model, {"abab": [("A1", "B", "a", "b")], "x": [("z",)]})
  assert "phones that the model lacks: 'x'" in caplog.text
  assert more.inventory.words == (*model.inventory.words, "abab")
  found = recognised(more.with_search(word_penalty=-10.0), speech)
  assert {x[:1] for x in found} == {("abab",), ("ab",)}  # Some have a pause within.
  with pytest.raises(InputError, match="no word is made of the model's phones"):
    systems.with_lexicon(model, {"x": [("z",)]})


def test_a_model_of_letters_spells_the_words_of_any_lm():
  assert inventory.letters("L'été-2") == tuple("lété2") and not inventory.letters(
    "[hum]"
  )
  train = [x for x in synthetic.speech(300) if "ba" not in x.words]
  lexicon = inventory.spelling_lexicon(["ab", "cab"])
  model = ml.train_ml(
    train, None, lexicon, dataclasses.replace(OPTIONS, triphones=False)
  )
  language = estimate_ngram([list(synthetic.LEXICON)], synthetic.LEXICON, 1)
  model = vocabulary.with_language(model, language)
  test = synthetic.speech(30, 1, 0.3)
  found = recognised(model.with_search(exact=False, language_scale=1.0), test)
  assert tuning.word_errors(test, found).sum() <= 3


def test_a_model_of_letters_still_spells_after_a_later_lexicon():
  matrices = dict.fromkeys("abc", inventory.initial_matrix(1))
  spelt, _ = inventory.context_free(inventory.spelling_lexicon(["ab", "cab"]), matrices)
  model = phone_model().replace(inventory=spelt)
  model = systems.with_lexicon(model, {"2": [("b", "a")], "ab": [("a", "a", "b")]})
  model = vocabulary.with_language(model, estimate_ngram([["2", "cb"]], ["2", "cb"]))
  assert model.inventory.words == ("ab", "cab", "2", "cb")
  spoken, _ = inventory.context_free({"ab": [("a", "b")], "2": [("b", "a")]}, matrices)
  assert not inventory.is_spelt(spoken)


def test_sentence_marks_in_a_lexicon_are_not_missing_words(caplog):
  language = estimate_ngram([["ab", "ba"]], ["ab", "ba"])
  vocabulary.check_language(language, ["<s>", "</s>", "ab", "ba"])
  assert not caplog.records
