"""Guessed pronunciations, numerals, acronyms, unspaced text and stress digits."""

import functools
import importlib.util
import logging

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.errors import InputError
from jaxsvm.language import english, inventory, letter_to_sound
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.language.spelling import Speller
from jaxsvm.systems import aligner, ml, pronunciations, vocabulary
from jaxsvm.systems.ml import recipes
from jaxsvm.systems.pronunciations import pronounce
from tests import synthetic

DIGITS = {"one": [("a", "b")], "two": [("b", "a")], "twelve": [("c", "a", "b")]}


def by_rule(word):
  """`x` is two phones, `h` is none, and `c` depends on the next letter."""
  return tuple(
    word.replace("ci", "si")
    .replace("c", "k")
    .replace("x", "ks")
    .replace("h", "")
    .upper()
  )


@functools.cache
def regular(count, seed=0):
  rng = np.random.default_rng(seed)
  starts, vowels = ["c", "x", "t", "th", "s", "k", "m"], list("aio")
  words = (
    "".join(rng.choice(starts) + rng.choice(vowels) for _ in range(rng.integers(2, 5)))
    for _ in range(count)
  )
  return {word: [by_rule(word)] for word in words}


def model_of(lexicon, **fields):
  phones = sorted({x for variants in lexicon.values() for y in variants for x in y})
  matrices = dict.fromkeys(phones, inventory.initial_matrix(1))
  parts = inventory.context_free(lexicon, matrices)
  return recipes.flat_start(*parts, synthetic.speech(2), 0.1).replace(
    verbatim=False, **fields
  )


def said(model, word):
  own = model.inventory
  variants = (own.pronunciations[x].phones for x in own.variants[own.find(word)])
  return [" ".join(own.phones[x] for x in phones) for phones in variants]


def text(line):
  return [synthetic.speech(1)[0]._replace(words=tuple(line.split()))]


def test_the_rules_of_a_regular_spelling_are_learned():
  new = [x for x in regular(100, 1) if x not in regular(800)]
  guesses = letter_to_sound.guess(
    letter_to_sound.learn(regular(800)), [*new, "Tàxi", "зю"]
  )
  assert [guesses[x][0] for x in new] == [*map(by_rule, new)]
  assert guesses["Tàxi"][0] == by_rule("taxi") and "зю" not in guesses


def test_small_and_whole_word_dictionaries_teach_nothing():
  assert letter_to_sound.learn(regular(100)) is None
  assert letter_to_sound.learn({x: [(x,)] for x in regular(800)}) is None


def test_a_model_is_cached_by_its_dictionary(tmp_path, monkeypatch, caplog):
  monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
  monkeypatch.setattr(pronunciations, "_CACHED_WORDS", 1)
  caplog.set_level(logging.INFO, "absl")

  def trainings(lexicon):
    assert pronounce(["cixatho"], lexicon)["cixatho"][0] == by_rule("cixatho")
    return caplog.text.count("Learning to pronounce")

  assert [trainings(regular(500)), trainings(regular(500))] == [1, 1]
  (path,) = tmp_path.glob("jaxsvm/pronunciations/*")
  path.write_bytes(path.read_bytes()[:100])
  assert [trainings(regular(500)), trainings(regular(600))] == [2, 3]


def test_only_readings_in_the_dictionarys_words_are_used():
  found = pronounce(["12", "1-2", "13", "one,", "[12]", "<one>", "2*"], DIGITS)
  assert found == {"12": [tuple("cab"), tuple("abba")], "1-2": [tuple("abba")]}
  many = {x: [(x,), (x, x), (x, x, x)] for x in ("zero", "oh", "one")}
  assert len(pronounce(["10" * 20], many)["10" * 20]) == 24


def test_the_audio_chooses_a_reading_and_the_output_keeps_the_numeral():
  model = synthetic.word_model()
  names = {"ab": "one", "ba": "two", "cab": "twelve"}
  model = vocabulary.with_lexicon(model, {y: [(x,)] for x, y in names.items()})
  speech = [
    x for x in synthetic.speech(80, 1, 0.3) if x.words in [("cab",), ("ab", "ba")]
  ]
  written = [x._replace(words=("(12),",)) for x in speech]
  model = model.replace(verbatim=False)
  for x, y in zip(*(aligner.force_align(model, z) for z in (speech, written))):
    assert [z.word for z in y.words] == ["(12),"] and not y.phones
    assert y.words[0].start == pytest.approx(x.words[0].start, abs=0.011)
    assert y.words[0].end == pytest.approx(x.words[-1].end, abs=0.011)
  larger = vocabulary.with_words(model, ["12"])
  assert said(larger, "12") == ["cab", "ab ba"] and len({x.words for x in speech}) == 2


def test_an_acronym_may_be_spelt_but_is_not_forced_to_be():
  model = model_of({"a": [("EY",)], "b": [("B", "IY")]})
  assert said(vocabulary.for_transcripts(model, text("ABBA")), "ABBA") == [
    "EY B IY B IY EY",
    "<unk>",
  ]
  assert vocabulary.for_training(model, text("ABBA")).inventory.find("ABBA") is None


def test_training_and_decoding_get_guesses():
  lexicon, new = regular(500), "cixatho"
  first, second, *_ = lexicon
  speech = [x._replace(words=(first, new, second)) for x in synthetic.speech(9)]
  flat, _ = recipes.flat_model(speech, None, lexicon, ml.MlOptions(states=1))
  assert flat.inventory.garbage is None and said(flat, new)[0] == "S I K S A T O"
  words = [*lexicon][:9]
  language = estimate_ngram([[new, *words]], [new, *words])
  assert said(vocabulary.with_language(model_of(lexicon), language), new) == said(
    flat, new
  )


def test_a_corpus_of_numerals_does_not_make_the_lexicon_wrong():
  assert vocabulary.check_lexicon(DIGITS, text("1 2 21")) == ["1", "2", "21"]
  with pytest.raises(InputError, match="lacks most"):
    vocabulary.check_lexicon(DIGITS, text("1 3 4"))


def test_the_english_dictionary_gives_only_what_the_text_needs(tmp_path):
  phones = {
    x: [(x,)] for x in ["AH", "AY", "D", "EH", "F", "IY", "R", "T", "UW", "V", "W", "N"]
  }
  model = model_of({"read": [("R", "UW")], "_": [tuple(phones)]}, dictionary="english")
  systems.save_model(tmp_path / "m", model)
  model = systems.load_model(tmp_path / "m")
  larger = vocabulary.for_transcripts(
    model, vocabulary.normalised(model, text("Read TWO, 5."))
  )
  assert larger.inventory.words == ("read", "_", "5", "two")
  assert [said(larger, x) for x in ("read", "two", "5")] == [
    ["R UW"],
    ["T UW"],
    ["F AY V"],
  ]


def test_a_missing_extra_is_named(monkeypatch):
  monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
  with pytest.raises(InputError, match=r"jaxsvm\[align\]"):
    english.english_dictionary.__wrapped__()


@pytest.mark.parametrize(
  ("token", "written", "words"),
  [
    ("输入九一。", "输入 九 一。", "输入 九 一"),
    ("“九”\uff0c一", "“九”\uff0c 一", "九 一"),
    ("研究生命", "研究 生命", "研究 生命"),
    ("九未知25一", "九 未知25 一", "九 未知25 一"),
    ("输入25", "输入 25", "输入 25"),
    ("[九一]", "[九一]", "[九一]"),
    ("onetwo", "onetwo", "onetwo"),
  ],
)
def test_text_without_spaces_is_split_by_the_dictionary(token, written, words):
  speller = Speller(["输入", "九", "一", "研究", "研究生", "生命", "one", "two"])
  assert [x.written for x in speller.tokens([token])] == written.split()
  assert speller.words([token]) == tuple(words.split())


def test_stress_digits_are_optional_on_either_side():
  stressed = model_of({"a": [("AH0",)], "the": [("DH", "AH0")], "of": [("AH1", "V")]})
  larger = vocabulary.with_lexicon(stressed, {"ava": [("AH", "V", "ah")]})
  assert said(larger, "ava") == ["AH0 V AH0", "AH1 V AH0", "AH0 V AH1"]
  plain = vocabulary.with_lexicon(
    model_of({"of": [("AH", "V")]}), {"va": [("V", "AH2")]}
  )
  assert said(plain, "va") == ["V AH"]
