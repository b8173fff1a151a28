"""Written text as a vocabulary's words."""

import hypothesis
import pytest
from hypothesis import strategies as st

from jaxsvm.language.spelling import Speller, unpunctuated, vocabulary_of

WORDS = (
  "GO LEFT THEN STOP A A. 'EM EM <noise> IT'S WELL KNOWN EMAIL CAFE US us FIVE "
  "L' EAU JOHN 'S U. S. MR. ++UM++ !SIL 10\u00a0000"
)
KNOWN = Speller(WORDS.split(" "))


@pytest.mark.parametrize(
  ("text", "words"),
  [
    ("Go left, then stop.", "GO LEFT THEN STOP"),
    ("a. a, (a.), 'em \"'em\" \u2019em", "A. A A. 'EM 'EM 'EM"),
    ("<noise> <NOISE>, ++um++ !SIL", "<noise> <noise> ++UM++ !SIL"),
    ("It\u2019s \u201cfive\u201d \u2014 \ufb01ve\u2026 ", "IT'S FIVE FIVE"),
    ("left,then\u2014stop left...go", "LEFT THEN STOP LEFT GO"),
    ("well-known e-mail l'eau John's _go_", "WELL KNOWN EMAIL L' EAU JOHN 'S GO"),
    ("Caf\u00e9 cafe\u0301 \uff27\uff4f le\u00adft", "CAFE CAFE GO LEFT"),
    ("US Us, us Mr.Left", "US us us MR. LEFT"),
    ("SENT-START \u00bfZebra-like? 3.5, [cough].", "Zebra-like 3.5 [cough]"),
    ("go 10\u00a0000.", "GO 10\u00a0000"),
  ],
)
def test_words_of_a_vocabulary(text, words):
  assert KNOWN.words(text.split()) == tuple(words.split(" "))


@hypothesis.settings(max_examples=300)
@hypothesis.given(
  st.lists(st.text("aegmo'.,-\u2019<>(3\u00e9", min_size=1), max_size=4)
)
def test_normalising_twice_changes_nothing(text):
  words = KNOWN.words(text)
  assert KNOWN.words(words) == words


@pytest.mark.parametrize(
  "word", ["C++", "C#", "_silence_", "-1", "1,000", "o'clock", "हिन्दी"]
)
def test_labels_stay_whole(word):
  assert unpunctuated(word) == unpunctuated(f"\u201c{word}\u201d,") == (word,)


@pytest.mark.parametrize(
  ("sentences", "vocabulary"),
  [
    (["Left", "Left.", "left!"], ["left"]),
    (["LEFT", "GO LEFT"], ["LEFT", "GO"]),
    (["Yes", "No."], ["Yes", "No"]),
    (["Go to Paris. Stop!", "Paris is it"], ["go", "to", "Paris", "stop", "is", "it"]),
  ],
)
def test_one_spelling_for_each_word(sentences, vocabulary):
  assert vocabulary_of(x.split() for x in sentences) == vocabulary
