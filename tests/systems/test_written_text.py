"""Training and alignment on text with capitals and punctuation."""

import pytest

from jaxsvm import systems
from jaxsvm.systems import vocabulary
from tests import synthetic


def as_sentence(recording):
  first, *rest = recording.words
  return recording._replace(words=(f'"{first.title()},', "\u2014", *rest))


def test_written_text_trains_the_same_model_and_comes_back_as_written(tmp_path):
  plain = synthetic.speech(60)
  written = list(map(as_sentence, plain))
  speller = vocabulary.speller_for(written, None, None)
  assert [x.words for x in vocabulary.respelt(speller, written)] == [
    x.words for x in plain
  ]
  model = synthetic.word_model().replace(verbatim=False)
  recording = next(x for x in plain if len(x.words) == 3)
  text = (f"{recording.words[0].upper()},", "-", "-".join(recording.words[1:]) + ".")
  segments, expected = systems.align(model, [recording._replace(words=text), recording])
  assert segments == expected
  first, second, third = timed = systems.timed_words(model, segments)
  one, two = vocabulary.as_written(model, text, timed)
  assert one == first._replace(word=text[0])
  assert two[:3] == (text[2], second.start, third.end)
  assert two.score == pytest.approx(second.score + third.score)


def test_a_verbatim_model_only_names_the_flag(caplog):
  model, speech = synthetic.word_model(), [as_sentence(synthetic.speech(1)[0])]
  assert vocabulary.normalised(model, speech)[0].words == speech[0].words
  assert vocabulary.with_verbatim(model, None, speech) is model
  assert "--noverbatim" in caplog.text


def test_labels_of_punctuation_are_classes_and_rare_words_are_named(caplog):
  labels = ["?", "a/b", "Go.", "go", "go!"] * 3 + ["og"]
  speech = [synthetic.speech(1)[0]._replace(words=(label,)) for label in labels]
  speech = vocabulary.respelt(vocabulary.speller_for(speech, None, None), speech)
  assert {x.words for x in speech} == {("?",), ("a/b",), ("go",), ("og",)}
  vocabulary.warn_of_rare_words(speech)
  assert "recognised: 'og'. Record" in caplog.text
