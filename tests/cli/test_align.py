"""`align`, and `decode`'s confidences, on recordings of tones."""

import csv
import re

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.cli.main import run
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats.audio import write_audio
from jaxsvm.formats.transcripts import read_transcripts, read_words
from tests import synthetic

SMALL = ["--method=ml", "--states=2", "--mixtures=1", "--iterations=2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  """Holds train/data.csv, test/data.csv and the phone model `model`."""
  folder = tmp_path_factory.mktemp("tones")
  data = synthetic.write_corpus(folder / "train", 45)
  synthetic.write_corpus(folder / "test", 9, seed=1)
  (folder / "dic").write_text("ab a b\nba b a\ncab c a b\n")
  flags = f"--lexicon={folder}/dic", "--notriphones", "--normalisation=none"
  assert (
    run(["train", f"--data={data}", f"--model={folder}/model", *flags, *SMALL]) == 0
  )
  return folder


def command(name, folder, data, **flags):
  more = [f"--{flag}={value}" for flag, value in flags.items()]
  return run([name, f"--data={data}", f"--model={folder}/model", *more])


def rows(path):
  return list(csv.DictReader(path.read_text().splitlines()))


def test_a_format_1_model_writes_only_its_word_tiers(folder, tmp_path):
  model = systems.load_model(folder / "model").replace(trained_in_format=1)
  systems.save_model(tmp_path / "model", model)
  output = tmp_path / "a.TextGrid"
  assert not command("align", tmp_path, folder / "test/data.csv", output=output)
  assert output.read_text().count("IntervalTier") == 9


def test_phones_come_in_every_format(folder, tmp_path):
  data = folder / "test/data.csv"
  words = read_words(data)
  assert not command(
    "align", folder, data, output=f"{tmp_path}/a/", phones=tmp_path / "p.ctm"
  )
  assert not command(
    "align", folder, data, output=tmp_path / "a.TextGrid", phones=tmp_path / "p.mlf"
  )
  assert read_words(tmp_path / "p.ctm") == {
    k: tuple("".join(x)) for k, x in words.items()
  }
  for path in "a", "a.TextGrid", "p.mlf":
    assert read_words(tmp_path / path) == words
  assert 'name = "phones"' in (tmp_path / "a/u0.TextGrid").read_text()
  tiers = re.findall('name = "(.*)"', (tmp_path / "a.TextGrid").read_text())
  assert tiers == [*words, *(f"{name} - phones" for name in words)]
  first = (tmp_path / "p.mlf").read_text().splitlines()[2].split()
  assert (first[2], first[4]) == (words["u0"][0][0], words["u0"][0])
  # Every tone lasts 45 ms.
  lengths = [
    x.end - x.start for y in read_transcripts(tmp_path / "p.ctm").values() for x in y
  ]
  assert np.median(np.abs(np.subtract(lengths, 0.045))) < 0.02


def test_a_wrong_transcript_is_listed_first_and_drawn(folder, tmp_path, caplog):
  lines = (folder / "test/data.csv").read_text().splitlines()
  path, text, speaker = lines[1].split(",")
  lines[1] = f"{path},{'ba' if text.startswith('ab') else 'ab'},{speaker}"
  (data := folder / "test/wrong.csv").write_text("\n".join(lines))
  outputs = {"fits": tmp_path / "fits.csv", "plot": tmp_path / "worst.png"}
  assert not command("align", folder, data, output=tmp_path / "a.ctm", **outputs)
  assert rows(tmp_path / "fits.csv")[0]["id"] == "u0" and "wrong: 'u0'" in caplog.text
  assert (tmp_path / "worst.png").read_bytes()[1:4] == b"PNG"


def test_a_long_recording_becomes_a_corpus_and_trains(folder, tmp_path, caplog):
  corpus = read_corpus(folder / "train/data.csv").utterances * 4
  samples = np.concatenate([load_audio(x)[0] for x in corpus])
  write_audio(tmp_path / "long.wav", samples, synthetic.RATE)
  text = [word for x in corpus for word in x.words]
  (data := tmp_path / "long.csv").write_text(f"path,text\nlong.wav,{' '.join(text)}\n")
  assert not command(
    "align", folder, data, output=tmp_path / "a.ctm", segments=tmp_path / "cut"
  )
  pieces = read_corpus(tmp_path / "cut").utterances
  assert [word for x in pieces for word in x.words] == text and len(pieces) > 3
  assert read_words(tmp_path / "a.ctm") == {"long": tuple(text)}
  flags = f"--init={folder}/model", "--method=ml", "--iterations=1", "--nocalibrate"
  with caplog.at_level("INFO"):
    assert run(["train", f"--data={data}", f"--model={tmp_path}/again", *flags]) == 0
  assert f"Cut long into {len(pieces)} pieces" in caplog.text


def test_silence_and_noise_give_no_words_unless_asked(folder, tmp_path):
  write_audio(tmp_path / "in/zeros.wav", np.zeros(5000, "f"), 8000)
  hiss = np.random.default_rng(0).normal(0, 0.1, 5000).astype("f")
  write_audio(tmp_path / "in/hiss.wav", hiss, 8000)
  arguments = "decode", folder, tmp_path / "in"
  assert not command(*arguments, output=tmp_path / "a.txt", isolated=True)
  assert read_words(tmp_path / "a.txt") == {"hiss": (), "zeros": ()}
  assert not command(*arguments, output=tmp_path / "b.txt", isolated=True, reject=0)
  assert [len(x) for x in read_words(tmp_path / "b.txt").values()] == [1, 1]


def test_tables_and_every_rule_have_confidences(folder, tmp_path):
  data = folder / "test/data.csv"
  assert not command(
    "decode", folder, data, output=tmp_path / "a.csv", rule="consensus"
  )
  assert read_words(tmp_path / "a.csv") == read_words(data)
  for row in rows(tmp_path / "a.csv"):
    values = list(map(float, row["confidences"].split()))
    assert len(values) == len(row["text"].split()) and 0.5 < min(values) < 1


@pytest.mark.parametrize(
  ("flags", "message"),
  [
    ({"plot": "a.txt"}, "should end in .png"),
    ({"plot": "a.png", "plot_id": "absent"}, "has no utterance"),
    ({"plot_start": 1}, "go with --plot"),
    ({"segments": "{}/test"}, "holds --data"),
    ({"segments": "{}/model"}, "is a file"),
  ],
)
def test_a_mistake_is_found_before_the_work(folder, tmp_path, capsys, flags, message):
  flags = {name: str(value).format(folder) for name, value in flags.items()}
  data, output = folder / "test/data.csv", tmp_path / "a.ctm"
  assert command("align", folder, data, output=output, **flags) == 1
  assert message in capsys.readouterr().err and not output.exists()
