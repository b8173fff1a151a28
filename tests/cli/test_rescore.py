import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import limits
from jaxsvm.cli.main import run
from jaxsvm.formats.arpa import write_arpa
from jaxsvm.formats.slf import save_lattice
from jaxsvm.formats.transcripts import read_transcripts, read_words
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems.search.lattice_rules import RULES, Rule, transcribe
from tests.lattice.examples import lattice_of, random_lattice

SPLIT = lattice_of({"a x": 0.3, "b y": 0.28, "b z": 0.22, "c y": 0.2})


@pytest.fixture
def rescore(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  save_lattice("in", "s/u.1", SPLIT)
  return lambda *flags: run(["rescore", "--lattices=in", "--output=out.ctm", *flags])


@pytest.mark.parametrize("rule", RULES)
def test_rules_give_words_times_and_confidences(rescore, rule):
  assert rescore(f"--rule={rule}") == 0
  expected = [("b", 0, 0.5, 0.5), ("y", 0.5, 1, 0.48)]
  if rule == "map":
    expected = [("a", 0, 0.5, 0.3), ("x", 0.5, 1, 0.3)]
  assert [word[:4] for word in read_transcripts("out.ctm")["s/u.1"]] == expected


def test_the_scale_comes_from_the_header_unless_given(rescore):
  save_lattice("in", "s/u.1", SPLIT._replace(language_scale=0.01))
  for flags, words in (([], ("a", "x")), (["--acoustic_scale=1"], ("b", "y"))):
    assert rescore("--rule=consensus", *flags) == 0
    assert read_words("out.ctm") == {"s/u.1": words}


def test_language_model_and_n_best_list(rescore):
  write_arpa("lm.gz", estimate_ngram(["CY"] * 5 + ["BZ"], "ABCXYZ", 3))
  assert rescore("--lm=lm.gz", "--nbest=2", "--nbest_output=list.csv") == 0
  assert read_words("out.ctm") == {"s/u.1": ("c", "y")}
  with open("list.csv") as stream:
    rows = list(csv.DictReader(stream))
  assert [(row["rank"], row["text"]) for row in rows] == [("1", "c y"), ("2", "b z")]
  assert float(rows[0]["acoustic"]) == -1.6094


def test_sentences_serve_as_a_language_model(rescore, tmp_path):
  (tmp_path / "said.txt").write_text("C, y.\n" * 5 + "B z\n")
  assert rescore("--lm=said.txt") == 0
  assert read_words("out.ctm") == {"s/u.1": ("c", "y")}


def test_bad_lattices_are_named_and_the_rest_go_on(rescore, tmp_path, caplog):
  (tmp_path / "in/empty.lat").write_text("")
  (tmp_path / "in/loop.slf").write_text("I=0\nJ=0 S=0 E=0")
  (tmp_path / "in/notes.txt").write_text("not a lattice")
  assert rescore("--output=out") == 0
  assert read_words("out") == {"empty": (), "loop": (), "s/u.1": ("a", "x")}
  assert "empty.lat: the lattice is empty" in caplog.text
  assert "loop.slf: the lattice is cyclic" in caplog.text


@pytest.mark.parametrize(
  "flag, message",
  [
    ("--lattices=absent", "absent: no such folder"),
    ("--lattices=", "needs --lattices"),
    ("--acoustic_scale=nan", "--acoustic_scale must be a number"),
    ("--lm=lm", "u.1.slf: the language model has no <unk> and lacks b"),
  ],
)
def test_mistakes_give_one_line(rescore, tmp_path, capsys, flag, message):
  write_arpa("lm", estimate_ngram(["a"], "a"))
  assert rescore(flag) == 1
  (line,) = capsys.readouterr().err.splitlines()
  assert message in line and not (tmp_path / "out.ctm").exists()


@given(st.integers(0, 10_000), st.sampled_from(RULES))
def test_times_never_overlap(seed, name):
  words = transcribe(random_lattice(seed, 12, 40, spread=0.3), Rule(name, period=2))
  times = [time for word in words for time in (word.start, word.end)]
  assert times == sorted(times)
  assert all(0 <= word.confidence <= 1 for word in words)


def test_a_lattice_too_large_to_align_is_pruned(monkeypatch):
  monkeypatch.setattr(limits, "MAX_LATTICE_ALIGNMENT_CELLS", 36)
  words = transcribe(SPLIT, Rule("consensus"))
  assert [word.confidence for word in words] == pytest.approx([30 / 58] * 2)
