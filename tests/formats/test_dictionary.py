import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats.dictionary import (
  Entry,
  read_dictionary,
  read_entries,
  write_dictionary,
)

EXPECTED = {"'em": [("ah", "m")], "é": [("ey",), ("ah",)]}


@pytest.mark.parametrize(
  "content",
  [
    ";;; note\n'em  ah m # informal\né ey\né(2) ah\n",
    '\\\'em [them] ah m\n\\303\\251 0.5 ey\n"é" [] 0.5 ah\n',
    "'em\t1.0\tah m\né 1 ey\né 0.2 0.1 1.0 1.0 ah\né ah\n",
    "My pronouncing dictionary\n\n 'em ah m \né ey\né ah",
    "'em;ah m\né;ey\né;ah\n",
    'Title\nWord,Pronunciation\n\'em,ah m\n,\né,ey\né,"ah"\n',
  ],
)
def test_the_same_dictionary_in_each_form(tmp_path, content):
  (tmp_path / "a").write_text(content, encoding="utf-8")
  assert read_dictionary(tmp_path / "a") == EXPECTED


@pytest.mark.parametrize(
  "first",
  ["<unk> garbage", "SIL silence", "one w_one n_one", "a 1 22", "#HASH h", ", sil"],
)
def test_unusual_first_entries_are_kept(tmp_path, first):
  (tmp_path / "a").write_text(f"{first}\nb b iy\nd d iy\n")
  word, *phones = first.split()
  assert read_dictionary(tmp_path / "a")[word] == [tuple(phones)]


def test_output_symbols_and_probabilities(tmp_path):
  (tmp_path / "a").write_text("SENT-END [] 0.5 sil\n")
  assert read_entries(tmp_path / "a") == [Entry("SENT-END", ("sil",), "", 0.5)]


@pytest.mark.parametrize("name", ["lexicon.txt", "a.dic", "a.csv"])
def test_round_trip(tmp_path, name):
  dictionary = EXPECTED | {word: [("r\\",)] for word in ["a b", '"x', "#", "-ing"]}
  write_dictionary(tmp_path / name, dictionary)
  assert read_dictionary(tmp_path / name) == dictionary


def test_a_word_without_phones(tmp_path):
  (tmp_path / "a").write_text("a ey\nb\n")
  with pytest.raises(InputError, match="line 2: expected a word and phones"):
    read_dictionary(tmp_path / "a")


@pytest.mark.parametrize(
  ("name", "sizes"),
  [
    ("an4.dic", (130, 101, 33)),
    ("cmudict_first1500.dict", (1500, 1364, 67)),
    ("pocketsphinx_turtle.dic", (110, 89, 35)),
    ("pizza_htk.dict", (17, 17, 27)),
  ],
)
def test_real_dictionaries(shared, name, sizes):
  entries = read_entries(shared / "formats/dict" / name)
  phones = {phone for entry in entries for phone in entry.phones}
  assert (len(entries), len({entry.word for entry in entries}), len(phones)) == sizes


@pytest.mark.parametrize(
  ("content", "expected"),
  [
    ("im\t1 m\nma\tm a\nyks\t0.5\t1 k", "im=1 m=1|ma=m a=1|yks=1 k=0.5"),
    ("a\t1\t0.5\t2\t1\tə\nb\t0.5\t0\t1.2\t1\t2 i", "a=ə=1|b=2 i=0.5"),
    ("a 1 0.5 2 1 ə\nb 0.5 0 1 1 2 i", "a=ə=1|b=2 i=0.5"),
    ("new york\tn u\nroute 1\tr u\nno\tn o", "new york=n u=1|route 1=r u=1|no=n o=1"),
    ("im 1 m\nmy m 1", "im=1 m=1|my=m 1=1"),
    ("im 0.5 1 m\nma 1 m a\nx 0 k", "im=1 m=0.5|ma=m a=1|x=k=0"),
    ("a 1.0\tx y\nb 0.5\tz", "a=x y=1|b=z=0.5"),
    ("a 1\tx y\nb 1\tz", "a=x y=1|b=z=1"),
    ("a\t1 x y\nb\t1 z", "a=x y=1|b=z=1"),
    ("a\tx\ty\nb [B]\t0.5 z", "a=x y=1|b=z=0.5"),
    ("a x y\t# note\nb z\t# note", "a=x y=1|b=z=1"),
  ],
)
def test_words_numbers_and_phones_are_told_apart(tmp_path, content, expected, caplog):
  (tmp_path / "a").write_text(content, encoding="utf-8")
  entries = read_entries(tmp_path / "a")
  read = (f"{x.word}={' '.join(x.phones)}={x.probability:g}" for x in entries)
  assert "|".join(read) == expected and not caplog.text


def test_a_1_that_may_be_a_probability_or_a_phone(tmp_path, caplog):
  (tmp_path / "a").write_text("ma m a\nim 1 m")
  assert read_dictionary(tmp_path / "a")["im"] == [("1", "m")]
  assert "line 2: the 1 is read as a phone" in caplog.text
