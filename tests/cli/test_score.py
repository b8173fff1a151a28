import json

import pytest

from jaxsvm.cli import main
from jaxsvm.formats.textgrid import format_textgrid
from jaxsvm.formats.words import TimedWord

COUNTS = ("words", "substitutions", "deletions", "insertions")


@pytest.fixture
def score(tmp_path, capsys, monkeypatch):
  """Saves each keyword's text as that flag's file; returns what the command prints."""
  monkeypatch.chdir(tmp_path)

  def run(*options, status=0, **contents):
    for flag, content in contents.items():
      (tmp_path / (name := f"{flag}.csv" if "path," in content else flag)).write_text(
        content
      )
      options += (f"--{flag}={name}",)
    assert main.run(["score", *options]) == status
    printed = capsys.readouterr()
    if status:
      return printed.err
    return json.loads(printed.out) if "--json" in options else printed.out

  return run


@pytest.mark.parametrize(
  ("ref", "hyp", "expected"),
  [
    ("scoring/an4_ref.trn", "scoring/an4_sphinx_hyp.trn", [773, 97, 11, 15]),
    ("scoring/an4_ref.trn", "scoring/an4_kaldi_mmi_hyp.trn", [773, 54, 4, 8]),
    ("scoring/sctk_csrnab.ref.trn", "scoring/sctk_csrnab.hyp.trn", [1406, 131, 12, 26]),
    ("mlf/pizza_testwords.mlf", "mlf/pizza_recout.mlf", [63, 0, 0, 0]),
    ("scoring/sctk_lvc_hypc.ctm", "scoring/sctk_lvc_hypc.ctm", [1724, 0, 0, 0]),
  ],
)
def test_counts_of_real_files(shared, score, ref, hyp, expected):
  report = score(
    f"--ref={shared}/formats/{ref}", f"--hyp={shared}/formats/{hyp}", "--json"
  )
  assert [report[key] for key in COUNTS] == expected
  assert report["wer"] == pytest.approx(100 * sum(expected[1:]) / expected[0])


def test_case_and_ignored_words(score):
  texts = {"ref": "u É b", "hyp": "u é <Sil> b"}
  assert score("--json", "--ignore=<sil>", **texts)["wer"] == 0
  assert score("--json", "--case_sensitive", **texts)["wer"] == 100


def test_ids_are_matched_where_unambiguous(score):
  report = score("--json", ref="A x\na y\nB z\nc w", hyp="a y\nA x\nb z\nwav/c.wav w")
  assert (report["wer"], report["missing_utterances"]) == (0, 0)


def test_unmatched_ids_are_named(score, caplog):
  report = score("--json", ref="a x\nb y z", hyp="a x\nc y")
  assert [report[key] for key in COUNTS] == [3, 0, 2, 0]
  assert "lacks 'b'" in caplog.text and "no reference for 'c'" in caplog.text
  assert "shares no id" in score(ref="a x", hyp="b x", status=1)
  assert "has no transcripts" in score(ref="", hyp="b x", status=1)


def test_alignments_and_confusions(score):
  printed = score(
    "--alignments", "--confusions=1", ref="u one two\nv a", hyp="u 1 two b\nv a"
  )
  assert printed.splitlines()[:5] == [
    "u",
    "  ref one two *",
    "  hyp 1   two b",
    "      S       I",
    "    1  one -> 1",
  ]


def test_comparison_draws_the_manifests_speakers(score):
  texts = {
    "ref": "path,text,speaker\na.wav,x,ann\nb.wav,x,ann\nc.wav,x,bob\nd.wav,x,bob",
    "hyp": "a x\nb y\nc x\nd y",
    "baseline": "a y\nb y\nc y\nd y",
  }
  report = score("--json", **texts)
  assert (report["resampled"], report["groups"]) == ("speakers", 2)
  assert report["relative_gain"] == {"value": 50, "low": 50, "high": 50}
  assert "50.00 [0.00, 100.00] points" in score("--resample=utterances", **texts)


def test_written_text(score, caplog):
  texts = {
    "ref": "u1 Go left, then stop.\nu2 It\u2019s \u201cwell-known\u201d \u2014 right?",
    "hyp": "u1 go left then stop\nu2 it's well known right",
  }
  report = score("--json", "--normalise", **texts)
  assert (report["words"], report["wer"], caplog.text) == (8, 0, "")
  assert score("--json", **texts)["wer"] == 75
  assert "punctuation; --normalise" in caplog.text


def test_sentences_without_ids(score, caplog):
  texts = {
    "ref": "turn it on\n\nopen the door\n\n",
    "hyp": "turn it on\nuh\nopen a door",
  }
  report = score("--json", "--lines", **texts)
  assert ([report[key] for key in COUNTS], caplog.text) == ([6, 1, 0, 1], "")
  assert score("--json", **texts)["words"] == 4
  assert "look like words" in caplog.text and "--lines" in caplog.text
  assert score("--json", "--lines", ref="a\nb c\n", hyp="a\n\n")["deletions"] == 2
  assert "1 lines" in score("--lines", ref="a\nb\n", hyp="a\n", status=1)


def test_characters(score, caplog):
  texts = {
    "ref": "u1 今天天气很好\nu2 请打开灯",
    "hyp": "u1 今天 天气 很好\nu2 请打开门",
  }
  assert score("--characters", **texts).startswith("CER 10.00%: 10 characters, 1 sub")
  score(**texts)
  assert caplog.text.count("--characters") == 1


def test_sentence_marks_are_pointed_out(score, caplog):
  texts = {"ref": "u1 GO", "hyp": "u1 SENT-START GO SENT-END"}
  assert score("--json", **texts)["wer"] == 200
  assert "--ignore=sent-end,sent-start" in caplog.text
  assert score("--json", "--ignore=sent-end,sent-start", **texts)["wer"] == 0
  assert score("--json", "--normalise", **texts)["wer"] == 0


@pytest.mark.parametrize(
  ("one", "other", "words"),
  [
    ("Row 14, seat 3.", "row fourteen seat three", 4),
    ("Pay $21 or 5%", "pay twenty-one dollars or five percent", 7),
    ("the 2nd of May 1999", "the second of may nineteen ninety nine", 7),
    ("dial 407 at -2", "dial four oh seven at minus two", 7),
    ("[cough] go <unk> on {breath}, ++UM++", "go on", 2),
    ("go [door slams shut]. on [noise]", "go on", 2),
  ],
)
def test_numerals_and_noise_marks(score, caplog, one, other, words):
  for ref, hyp in (one, other), (other, one):
    report = score("--json", "--lines", "--normalise", ref=ref, hyp=hyp)
    assert (report["words"], report["wer"], caplog.text) == (words, 0, "")
    assert score("--json", "--lines", ref=ref, hyp=hyp)["wer"] > 0
    assert "--normalise" in caplog.text
    caplog.clear()


def test_normalising_hides_no_error(score):
  def counts(ref, hyp, *options):
    report = score("--json", "--lines", "--normalise", *options, ref=ref, hyp=hyp)
    return [report[key] for key in COUNTS]

  assert counts("row 14", "row forty") == [2, 1, 0, 0]
  assert counts("Gleis 21 um 1984", "Gleis 22 um 1984") == [4, 1, 0, 0]
  assert counts("one of 21", "one of 21") == [3, 0, 0, 0]
  assert counts("$30", "30 dollars") == [2, 0, 0, 0]
  assert counts("a < b c > d", "a < b x > d") == [6, 1, 0, 0]
  assert counts("a <door-slam>", "a", "--keywords=<door-slam>") == [1, 0, 1, 0]


def test_the_pauses_of_a_textgrid_are_no_words(score):
  labels = ["sil", "go", "sp", "<SIL>", "spin"]
  tier = [TimedWord(word, i, i + 1) for i, word in enumerate(labels)]
  grid = "\n".join(format_textgrid({"words": tier}, "ref"))
  report = score("--json", ref=grid, hyp="ref go spin")
  assert (report["words"], report["wer"]) == (2, 0)


def test_the_other_file_s_ids_settle_a_closing_bracket(score):
  marked, plain = "u1 go left (noise)\nu2 stop (laughs)", "u1 go left\nu2 stop"
  report = score("--json", ref=marked, hyp=plain)
  assert [report[key] for key in COUNTS] == [5, 0, 2, 0]
  report = score("--json", ref=plain, hyp=marked)
  assert [report[key] for key in COUNTS] == [3, 0, 0, 2]
  assert "name the file `text`" in score(ref=marked, hyp=marked, status=1)
