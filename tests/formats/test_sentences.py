import itertools
import math

import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats.arpa import write_arpa
from jaxsvm.formats.sentences import read_language_model

WRITTEN = 'Go left, then stop.\n\n<s> go "right" </s>\nThen go left!\ngo LEFT\n'
SAID = ["go left then stop", "go right", "then go left", "go left"]
WORDS = ["go", "left", "right", "stop", "then", "<unk>"]


@pytest.fixture
def read(tmp_path):
  def saved(text, name="text.txt", encoding="utf-8", **options):
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    return read_language_model(tmp_path / name, **options)

  return saved


def witten_bell(history, word):
  """By the definition, from the list of the words that follow a history."""
  lower = witten_bell(history[1:], word) if history else 1 / (len(WORDS) + 1)
  after = [
    line[i]
    for line in (["<s>", *x.split(), "</s>"] for x in SAID)
    for i in range(max(len(history), 1), len(line))
    if line[i - len(history) : i] == history
  ]
  kinds = len(set(after))
  return (after.count(word) + kinds * lower) / (len(after) + kinds) if after else lower


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_gives_a_witten_bell_trigram(read, encoding):
  model = read(WRITTEN, encoding=encoding, unknown=True)
  for sentence in itertools.product(WORDS, repeat=3):
    line = ["<s>", *sentence, "</s>"]
    wanted = [witten_bell(line[:i][-2:], line[i]) for i in range(1, 5)]
    assert [*map(math.exp, model.log_probabilities(sentence))] == pytest.approx(wanted)


def test_text_takes_the_known_spellings(read):
  model = read("At ten a.m., go.", known=["A.M.", "GO"])
  assert set(model.words) == {"<s>", "</s>", "at", "ten", "A.M.", "GO"}


def test_no_piece_of_an_arpa_file_is_taken_for_text(read, tmp_path):
  write_arpa(tmp_path / "whole", read("go left"))
  whole = (tmp_path / "whole").read_text()
  assert read(whole).order == 3
  lines = whole.splitlines(keepends=True)
  pieces = [whole[:end] for end in range(len(whole) - 1)]
  pieces += ["".join(lines[start:]) for start in range(1, len(lines))]
  pieces += ["".join(x for x in lines if x[0] == "-"), whole.replace("\\", "")]
  for piece in pieces:
    with pytest.raises(InputError, match=r"text\.txt: "):
      read(piece)
  with pytest.raises(InputError, match="not an ARPA"):
    read("Only the prose is left", "model.arpa")


def test_other_kinds_of_file_are_pointed_out(read, caplog):
  with pytest.raises(InputError, match="--grammar"):
    read("#JSGF V1.0;\npublic <x> = go;")
  read("utt1 go left\nutt2 go right")
  assert "'utt1' are ids" in caplog.text
