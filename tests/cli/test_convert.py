import pathlib

import numpy as np
import pytest

from experiments import fuzz
from jaxsvm.cli import main
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats import arpa, audio, htk_parameters, slf


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)


def convert(source, output, *options, status=0):
  assert (
    main.run(["convert", f"--input={source}", f"--output={output}", *options]) == status
  )
  return pathlib.Path(output)


def test_transcripts_and_dictionaries():
  pathlib.Path("a.ctm").write_text("u 1 0.100 0.200 one\n")
  assert (
    convert(convert("a.ctm", "b.mlf"), "c.ctm").read_text() == "u 1 0.100 0.200 one\n"
  )
  assert convert("b.mlf", "text").read_text() == "u one\n"
  pathlib.Path("lexicon.txt").write_text("a ey\na ah\n")
  assert convert("lexicon.txt", "a.dic").read_text() == "a ey\na(2) ah\n"


def test_raw_audio_is_resampled():
  np.full(800, 2**13, "<i2").tofile("a.raw")
  samples, rate = audio.read_audio(
    convert("a.raw", "a.sph", "--raw_rate=8000", "--rate=16000")
  )
  assert (rate, len(samples), samples[800]) == (
    16000,
    1600,
    pytest.approx(0.25, abs=1e-3),
  )


def test_features_through_every_format():
  np.save("u.npy", np.eye(3))
  convert(convert("u.npy", "u.htk", "--htk_kind=FBANK_K", "--period=0.02"), "v.mfc")
  assert htk_parameters.read_parameters("v.mfc")[1:] == (0.02, "FBANK")
  convert("v.mfc", "all.ark")
  np.testing.assert_array_equal(
    np.load(convert("all.scp", "out", "--each=npy") / "v.npy"), np.eye(3)
  )


def test_corpus_through_every_form(caplog):
  audio.write_audio("clips/yes/a.wav", np.full(80, 0.5), 8000)
  pathlib.Path("clips/yes/bad.wav").touch()
  convert(convert("clips", "kaldi"), "m.csv")
  assert convert("m.csv", "a.trn").read_text() == "yes (a)\nyes (bad)\n"
  (utterance,) = read_corpus(convert("m.csv", "out", "--each=.flac") / "manifest.tsv")
  assert (utterance.words, load_audio(utterance)[0][0]) == (("yes",), 0.5)
  assert "Left out bad" in caplog.text


@pytest.mark.parametrize(
  ("output", "cause"), [("a.xyz", "give --kind"), ("a.htk", "jaxsvm features")]
)
def test_impossible_conversions(capsys, output, cause):
  audio.write_audio("a.wav", np.zeros(80), 8000)
  assert not convert("a.wav", output, status=1).exists()
  assert cause in capsys.readouterr().err


def test_lattices_and_language_models_are_rewritten(tmp_path):
  for name, read in (("slf", slf.read_lattice), ("arpa", arpa.read_arpa)):
    source, output = tmp_path / "input", tmp_path / f"output.{name}.gz"
    source.write_bytes(fuzz.READERS[name].sample)
    convert(source, output)
    field = "acoustic" if name == "slf" else "log_probability"
    before, after = (getattr(read(x), field) for x in (source, output))
    np.testing.assert_allclose(before, after, atol=1e-5)


@pytest.mark.parametrize("content", [None, b"", b"some notes", b"PK\3\4\0"])
def test_an_input_that_is_no_model_is_named(capsys, content):
  if content is not None:
    pathlib.Path("source").write_bytes(content)
  convert("source", "k.model", status=1)
  message = capsys.readouterr().err
  assert "source: " in message and "k.model" not in message


def test_a_textgrid_keeps_its_pauses():
  ctm = "u 1 0.000 0.100 sil\nu 1 0.100 0.200 one\n"
  pathlib.Path("u.ctm").write_text(ctm)
  assert convert(convert("u.ctm", "u.TextGrid"), "b.ctm").read_text() == ctm
