import numpy as np
import pytest
from hypothesis import given, settings

from jaxsvm.errors import InputError
from jaxsvm.formats.arpa import parse_arpa, read_arpa, write_arpa
from jaxsvm.language.ngram import estimate_ngram
from tests.lattice.damage import damaged

TOY = r"""The data begin at \data\ below.
\data\
ngram 1=4
ngram 2 = 2
ngram 3=1
\1-grams:
-99 <s> -0.5
-1 </s>
-2 x -0.25
-3 y
\2-grams:
-0.1 <s> x -0.125
-0.2 y y
\3-grams:
-0.3 x y </s>
\end\
"""


def log10(model, sentence):
  return model.log_probabilities(sentence.split()) / np.log(10)


def test_scores_by_hand():
  model = parse_arpa(TOY, "toy")
  np.testing.assert_allclose(log10(model, "X Y"), [-0.1, -3.375, -0.3])
  np.testing.assert_allclose(log10(model, "y y"), [-3.5, -0.2, -1])


def test_a_model_without_sentence_marks_scores_only_words():
  model = parse_arpa("\\data\\\nngram 1=1\n\\1-grams:\n-2 x\n\\end\\", "toy")
  np.testing.assert_allclose(log10(model, "x"), [-2, 0])


def test_warns_of_wrong_counts_and_unknown_words(caplog):
  parse_arpa(TOY.replace("1=4", "1=5").replace("y y", "y z"), "toy")
  assert "declares 5 1-grams but holds 4" in caplog.text
  assert "skipped 1 n-grams" in caplog.text


@pytest.mark.parametrize(
  "name, counts, sentence, expected",
  [
    ("an4.lm", [107, 1], "zero unheard", [-2.0253] * 3),
    ("sphinx4_an4_full.bigram.lm", [102, 1528], "unheard", [-3.79]),
    ("pocketsphinx_turtle.lm", [91, 212, 177], "", []),
    ("pocketsphinx_100.lm.gz", [400, 1082, 1307], "", []),
    ("kaldi_input.arpa", [4, 2, 2], "a b", [-1.3049, -0.34958, -0.2394]),
  ],
)
def test_samples(shared, tmp_path, name, counts, sentence, expected):
  model = read_arpa(shared / "formats/arpa" / name)
  assert [len(table.words) for table in model.tables()] == counts
  np.testing.assert_allclose(log10(model, sentence)[: len(expected)], expected)
  write_arpa(tmp_path / "copy.gz", model)
  copy = read_arpa(tmp_path / "copy.gz")
  assert copy.words == model.words
  for key, array in model.arrays().items():
    np.testing.assert_allclose(copy.arrays()[key], array, atol=1e-7)


def test_an_estimate_round_trips(tmp_path):
  model = estimate_ngram(["abca", "bb"], "abcd", 3)
  write_arpa(tmp_path / "lm", model)
  copy = read_arpa(tmp_path / "lm")
  np.testing.assert_allclose(log10(copy, "a b d"), log10(model, "a b d"), atol=1e-7)


@pytest.mark.parametrize(
  "old, new, message",
  [
    ("\n\\data\\", "", r"no \\data"),
    ("\\end\\", "", "cut short"),
    ("-3 y", "nan y", "line 10: expected a log probability"),
    ("-0.2 y y", "-0.2 y", "line 13"),
    ("\\2-grams", "\\3-grams", r"line 11: expected \\2-grams"),
    ("1=4", "1=4000000000", "line 3: past the limit"),
  ],
)
def test_refuses(old, new, message):
  with pytest.raises(InputError, match=f"^toy: .*{message}"):
    parse_arpa(TOY.replace(old, new), "toy")


@settings(max_examples=300)
@given(damaged(TOY))
def test_damage_gives_a_model_or_one_line(text):
  try:
    model = parse_arpa(text, "toy")
  except InputError as error:
    assert str(error).startswith("toy: ") and "\n" not in str(error)
  else:
    assert (model.log_probabilities(model.words) < np.inf).all()


@pytest.mark.parametrize("word", ["10\u00a0000", "\u3000", "a\u2028b", "mot\u202f"])
def test_only_spaces_and_tabs_part_fields(tmp_path, word):
  text = f"\\data\\\nngram 1=3\n\\1-grams:\n-1 <s> 0\n-1 </s>\n-1\t{word}\n\\end\\\n"
  write_arpa(tmp_path / "a.arpa", parse_arpa(text, "lm"))
  assert word in read_arpa(tmp_path / "a.arpa").words
