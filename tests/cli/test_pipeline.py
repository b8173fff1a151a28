"""The commands as a user runs them, on recordings of tones."""

import json
import os

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.formats.audio import write_audio
from jaxsvm.formats.htk_parameters import read_parameters
from jaxsvm.formats.transcripts import read_transcripts, read_words
from tests import synthetic

SMALL = ["--states=3", "--mixtures=1", "--iterations=2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  """Holds train/data.csv, test/data.csv and the ML model `ml`."""
  folder = tmp_path_factory.mktemp("tones")
  synthetic.write_corpus(folder / "train", 45)
  synthetic.write_corpus(folder / "test", 9, seed=1, rate=16000)
  arguments = [
    "train",
    f"--data={folder}/train/data.csv",
    f"--model={folder}/ml",
    "--method=ml",
    *SMALL,
  ]
  assert run(arguments) == 0
  return folder


def decode(folder, model, output, *more):
  data = f"--data={folder}/test/data.csv"
  assert run(["decode", data, f"--model={model}", f"--output={output}", *more]) == 0


def test_train_decode_and_score(folder, tmp_path, capsys, caplog):
  data, model = f"--data={folder}/train/data.csv", tmp_path / "svm"
  arguments = [
    "train",
    data,
    f"--model={model}",
    f"--init={folder}/ml",
    "--scores=means,transitions",
  ]
  assert run(arguments) == 0
  assert os.listdir(tmp_path) == ["svm"]
  decode(folder, model, tmp_path / "out.trn")
  assert "resampled 9 recordings from 16000 Hz to 8000 Hz" in caplog.text
  arguments = [
    "score",
    f"--ref={folder}/test/data.csv",
    f"--hyp={tmp_path}/out.trn",
    "--json",
  ]
  assert run(arguments) == 0
  result = json.loads(capsys.readouterr().out)
  assert result["words"] > 9 and result["wer"] < 10


def test_lattices_confidences_and_alignments_agree_with_the_best_path(folder, tmp_path):
  decode(folder, folder / "ml", tmp_path / "best.txt")
  decode(
    folder, folder / "ml", tmp_path / "best.ctm", f"--lattices={tmp_path}/lattices"
  )
  arguments = [
    "rescore",
    f"--lattices={tmp_path}/lattices",
    f"--output={tmp_path}/again.txt",
  ]
  assert run(arguments) == 0
  best = read_words(tmp_path / "best.txt")
  assert best == read_words(tmp_path / "again.txt") == read_words(tmp_path / "best.ctm")
  timed = read_transcripts(tmp_path / "best.ctm")
  assert all(0 < x.confidence <= 1 for words in timed.values() for x in words)
  arguments = [
    "align",
    f"--data={folder}/test/data.csv",
    f"--model={folder}/ml",
    f"--output={tmp_path}/a.ctm",
  ]
  assert run(arguments) == 0
  first = [words[0].start for words in read_transcripts(tmp_path / "a.ctm").values()]
  # Each file starts with 45 ms of quiet.
  np.testing.assert_allclose(first, 0.04, atol=0.025)


def test_every_utterance_gets_a_line_even_if_it_cannot_be_decoded(
  folder, tmp_path, caplog
):
  write_audio(tmp_path / "in/brief.wav", np.zeros(210, "f"), 8000)
  write_audio(tmp_path / "in/silent.wav", np.zeros(3000, "f"), 8000)
  (tmp_path / "in/text.wav").write_text("no audio")
  arguments = [
    "decode",
    f"--data={tmp_path}/in",
    f"--model={folder}/ml",
    f"--output={tmp_path}/out",
  ]
  assert run(arguments) == 0
  assert sorted(read_words(tmp_path / "out")) == ["brief", "silent", "text"]
  assert "text.wav" in caplog.text and "brief: no word fits" in caplog.text


@pytest.mark.parametrize(
  ("arguments", "message"),
  [
    ("decode --data={}/test --model={}/absent --output={}/x", "absent: cannot read"),
    (
      "decode --data={}/test --model={}/test/u0.wav --output={}/x",
      "not a jaxsvm model",
    ),
    ("decode --data={}/test --model={}/cut --output={}/x", "cut: damaged"),
    ("decode --data={}/test --model={}/flipped --output={}/x", "flipped: damaged"),
    ("decode --data={}/test --model={}/ml --output={}/test", "is a folder"),
    ("decode --data={}/test --model={}/ml", "--output is required"),
    ("train --data={}/nowhere --model={}/ml", "nowhere: no such file"),
    ("train --data={}/test/u0.wav --model={}/ml", "has no transcripts"),
    ("train --data={}/test/data.csv --model={}/ml --states=99", "too short"),
    (
      "train --data={}/test/data.csv --model={}/ml --method=ml --epsilon=1",
      "does not apply",
    ),
    ("train --data={}/test/data.csv --model={}/ml --scores=mean", "no scores for"),
    (
      "train --data={}/test/data.csv --model={}/ml --lexicon={}/short.dic",
      "short.dic lacks",
    ),
    ("train --bogus", "bogus"),
  ],
)
def test_a_mistake_gives_one_line_and_leaves_the_model(
  folder, capsys, arguments, message
):
  model = (folder / "ml").read_bytes()
  (folder / "cut").write_bytes(model[:-100])
  (folder / "flipped").write_bytes(model[:3000] + bytes(20) + model[3020:])
  (folder / "short.dic").write_text("ab a b\n")
  assert run([x.replace("{}", str(folder)) for x in arguments.split()]) == 1
  (line,) = capsys.readouterr().err.splitlines()
  assert message in line and (folder / "ml").read_bytes() == model


def test_labels_beside_a_recording_cut_it_with_a_warning(folder, tmp_path, caplog):
  noise = np.random.default_rng(0).normal(0, 0.1, 8000)
  write_audio(tmp_path / "clips/a.wav", noise, 8000)
  (tmp_path / "clips/a.txt").write_text("0.200000\t0.800000\tcough\n")
  output = tmp_path / "out.txt"
  paths = f"--data={tmp_path}/clips", f"--model={folder}/ml", f"--output={output}"
  for more, name in (["--transcripts=none"], "a"), ([], "a-0000200"):
    assert "--transcripts=none" not in caplog.text
    assert run(["decode", *paths, *more]) == 0
    assert list(read_words(output)) == [name]
  assert "--transcripts=none" in caplog.text


def test_features_equal_hcopys(shared, tmp_path):
  samples = shared / "formats/htkparam"
  arguments = (
    f"--data={samples}/pizza_test1.wav",
    f"--htk_config={samples}/pizza_hcopy.conf",
  )
  assert run(["features", *arguments, f"--output={tmp_path}"]) == 0
  ours, theirs = map(
    read_parameters, (tmp_path / "pizza_test1.htk", samples / "pizza_test1.mfc")
  )
  np.testing.assert_allclose(ours.features, theirs.features, atol=1e-3)


def test_the_demo_shows_the_svms_beating_the_hmms(tmp_path, capsys):
  assert run(["demo", f"--plot={tmp_path}/demo.png"]) == 0
  lines = capsys.readouterr().out.splitlines()
  hmms, svms = (float(x.split(":")[1].split("%")[0]) for x in lines[1:3])
  assert svms < min(hmms, 3) and (tmp_path / "demo.png").read_bytes()[1:4] == b"PNG"
