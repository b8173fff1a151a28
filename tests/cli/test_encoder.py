"""The commands with a tiny random encoder, and with wide feature files."""

import dataclasses
import importlib.util
import pathlib
import shutil

import huggingface_hub as hub
import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.data import encoder
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import Recording, load_speech
from jaxsvm.errors import InputError
from jaxsvm.formats.htk_parameters import read_parameters, write_parameters
from jaxsvm.formats.transcripts import read_transcripts, read_words
from jaxsvm.systems import anchoring, load_model, recognise
from tests import synthetic, whispers

SMALL = "--method=ml", "--states=3", "--mixtures=1", "--iterations=2", "--nocalibrate"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  """Holds `encoder`, data.csv of isolated words, and their `model`."""
  folder = tmp_path_factory.mktemp("encoded")
  synthetic.write_corpus(folder, 24, most=1)
  flags = f"--encoder={whispers.write(folder / 'encoder')}", "--dimension=4", *SMALL
  assert command("train", folder, f"--model={folder}/model", *flags) == 0
  return folder


@pytest.fixture(autouse=True)
def as_a_new_process():
  encoder._loaded.cache_clear()


@pytest.fixture
def refusal(capsys):
  """Gives the one line with which a command fails."""

  def line_of(status):
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 1
    return line

  return line_of


def command(name, folder, *flags):
  return run([name, f"--data={folder}/data.csv", *flags])


def use(name, folder, output, *flags):
  return command(name, folder, f"--model={folder}/model", f"--output={output}", *flags)


def train(folder, *flags):
  return command("train", folder, f"--model={folder}/refused", *flags)


def test_the_model_remembers_its_encoder(folder, tmp_path, capsys):
  assert use("decode", folder, tmp_path / "out.txt") == 0
  assert read_words(tmp_path / "out.txt") == read_words(folder / "data.csv")
  assert use("align", folder, tmp_path / "out.ctm") == 0
  starts = [x[0].start for x in read_transcripts(tmp_path / "out.ctm").values()]
  assert len(starts) == 24 and max(starts) < 0.07  # Files start with 45 ms of quiet.
  assert run(["info", f"--model={folder}/model"]) == 0
  described = " ".join(capsys.readouterr().out.split())
  assert "16 values a frame, reduced to 4, from layer 2 of" in described


def test_a_transcript_is_found_in_frames_that_keep_their_wide_part(folder):
  model = load_model(folder / "model")
  model = model.replace(plan=dataclasses.replace(model.plan, trains_network=True))
  speech = load_speech(read_corpus(folder / "data.csv"), model.front_end)[:1]
  (placed,) = anchoring.place(model, speech)
  assert (placed.spans >= 0).all()


@pytest.mark.parametrize("width", [15, 17])
def test_frames_of_another_width_are_refused(folder, width):
  speech = [Recording("odd", np.zeros((20, width), np.float32))]
  with pytest.raises(InputError, match=f"odd: has {width} values a frame"):
    recognise(load_model(folder / "model"), speech)


def test_feature_files_decode_as_their_audio_does(folder, tmp_path):
  assert use("features", folder, tmp_path) == 0
  written = read_parameters(tmp_path / "u0.htk")
  assert (written.features.shape[1], written.period) == (16, pytest.approx(0.02))
  manifest = (folder / "data.csv").read_text()
  (tmp_path / "data.csv").write_text(manifest.replace(".wav", ".htk"))
  shutil.copy(folder / "model", tmp_path)
  assert use("decode", tmp_path, tmp_path / "out.txt") == 0
  assert read_words(tmp_path / "out.txt") == read_words(folder / "data.csv")


def test_written_features_do_not_depend_on_the_transcripts(folder, tmp_path):
  weights = whispers.tensors()
  for name in [x for x in weights if ".layers.0." in x]:
    weights |= {name.replace(".0.", f".{n}."): weights[name] for n in range(2, 6)}
  six = whispers.write(tmp_path / "six", weights, encoder_layers=6)
  words = " ".join(f"w{number}" for number in range(500))
  (tmp_path / "data.csv").write_text(f"path,text\n{folder}/u0.wav,{words}")
  assert command("features", tmp_path, f"--encoder={six}", f"--output={tmp_path}") == 0
  assert read_parameters(tmp_path / "u0.htk").features.shape[1] == whispers.WIDTH


def test_an_encoder_that_has_moved_is_asked_for(folder, tmp_path, refusal):
  moved, output = (folder / "encoder").rename(tmp_path / "moved"), tmp_path / "out.txt"
  try:
    assert "give --encoder" in refusal(use("decode", folder, output))
    assert use("decode", folder, output, f"--encoder={moved}") == 0
  finally:
    moved.rename(folder / "encoder")
  assert read_words(output) == read_words(folder / "data.csv")


def test_other_weights_are_refused(folder, tmp_path, refusal):
  other = whispers.write(tmp_path, whispers.tensors(seed=1))
  line = refusal(use("decode", folder, tmp_path / "out", f"--encoder={other}"))
  assert "has other weights" in line and "give --encoder a folder with those" in line


def test_a_missing_extra_is_named(folder, monkeypatch, refusal):
  find = importlib.util.find_spec
  monkeypatch.setattr(
    importlib.util,
    "find_spec",
    lambda x, *y: None if x == "safetensors" else find(x, *y),
  )
  assert '"[encoders]"' in refusal(train(folder, f"--encoder={folder}/encoder"))


def test_without_a_network_a_folder_is_suggested(folder, monkeypatch, refusal):
  def fail(*_):
    raise hub.errors.LocalEntryNotFoundError("no\nconnection")

  monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_: None)
  monkeypatch.setattr(hub, "hf_hub_download", fail)
  line = refusal(train(folder, "--encoder=some/whisper"))
  assert "some/whisper" in line and "the network, or give --encoder a folder" in line


def test_only_settings_and_weights_are_fetched_and_once(folder, monkeypatch, caplog):
  cache = {}

  def download(_, file):
    assert file not in cache
    return cache.setdefault(file, f"{folder}/encoder/{file}")

  monkeypatch.setattr(hub, "try_to_load_from_cache", lambda _, file: cache.get(file))
  monkeypatch.setattr(hub, "hf_hub_download", download)
  front_end = encoder.encoder_front_end("some/whisper")
  assert front_end.digest == load_model(folder / "model").front_end.digest
  assert list(cache) == ["config.json", "model.safetensors"]
  assert caplog.text.count("Downloading") == 2


@pytest.mark.parametrize("file", ["config.json", "model.safetensors"])
def test_a_file_that_was_cut_short_is_to_be_fetched_again(
  folder, tmp_path, refusal, file
):
  path = pathlib.Path(whispers.write(tmp_path), file)
  path.write_bytes(path.read_bytes()[:-9])
  assert "fetch it again" in refusal(train(folder, f"--encoder={tmp_path}"))


@pytest.mark.parametrize(
  ("settings", "message"),
  [
    ({"encoder_attention_heads": 3}, "is damaged"),
    ({"encoder_attention_heads": 0}, "is damaged"),
    ({"encoder_layers": 3}, "is damaged"),
    ({"model_type": "bert"}, "only Whisper's"),
  ],
)
@pytest.mark.usefixtures("unchecked_shapes")
def test_settings_must_fit_the_weights(folder, tmp_path, refusal, settings, message):
  name = whispers.write(tmp_path, **settings)
  assert message in refusal(train(folder, f"--encoder={name}"))


@pytest.mark.parametrize(
  ("flag", "message"),
  [
    ("--vts", "cannot go with --encoder"),
    ("--front_end=etsi", "is for cepstra"),
    ("--encoder_layers=3", "has layers 1 to 2"),
    ("--encoder_layers=last", "whole numbers"),
  ],
)
def test_flags_that_cannot_apply_are_refused(folder, refusal, flag, message):
  assert message in refusal(train(folder, f"--encoder={folder}/encoder", flag))


def test_its_model_has_neither_vts_nor_htk_files(folder, tmp_path, refusal):
  assert "VTS needs" in refusal(use("decode", folder, tmp_path / "out", "--vts"))
  status = run(["convert", f"--input={folder}/model", f"--output={tmp_path}/htk/"])
  assert "HTK has neither encoders" in refusal(status)
  assert not list(tmp_path.iterdir())


def test_wide_feature_files_are_reduced_and_keep_their_period(tmp_path):
  rng, rows = np.random.default_rng(0), ["path,text"]
  means = dict(zip(["", "up", "down"], rng.normal(size=(3, 130))))
  for index, word in enumerate(["up", "down"] * 12):
    frames = np.repeat([means[""], means[word], means[""]], [10, 12, 8], 0)
    frames += rng.normal(0, 0.3, frames.shape)
    write_parameters(tmp_path / f"u{index}.htk", frames, 0.02)
    rows.append(f"u{index}.htk,{word}")
  (tmp_path / "data.csv").write_text("\n".join(rows))
  flags = [x for x in SMALL if "states" not in x]
  assert command("train", tmp_path, f"--model={tmp_path}/model", *flags) == 0
  model = load_model(tmp_path / "model")
  assert (model.input_dimension, model.dimension) == (130, 48)
  assert model.plan.hmm_options.states == 8  # Half as many as at 10 ms.
  assert model.search.word_penalty < 0
  assert use("align", tmp_path, tmp_path / "out.ctm") == 0
  spans = [(x.start, x.end) for (x,) in read_transcripts(tmp_path / "out.ctm").values()]
  np.testing.assert_allclose(np.median(spans, 0), (0.2, 0.44), atol=0.021)
