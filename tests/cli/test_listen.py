"""The tutorial's path, with whistles for words: three takes, and a piped stream."""

import io
import json
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.cli.main import run
from jaxsvm.data.endpointing import Endpointer
from jaxsvm.errors import InputError
from jaxsvm.formats.audio import write_audio

RATE = 8000
TUNES = {
  "rise": (500, 1200, 2000),
  "fall": (2000, 1200, 500),
  "peak": (700, 2600, 700),
  "other": (3300, 300, 3300),
}
SAID = "fall", "other", "rise", "peak"


def say(word, rng):
  """A second and a half, in which the word starts at 0.5 s and lasts about 0.4 s."""
  size = rng.integers(3000, 3400)
  hertz = np.interp(np.linspace(0, 2, size), range(3), TUNES[word])
  sound = np.pad(0.3 * np.sin(2 * np.pi * hertz.cumsum() / RATE), (4000, 8000 - size))
  return np.float32(sound + rng.normal(0, 0.003, len(sound)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  folder, rng = tmp_path_factory.mktemp("listen"), np.random.default_rng(0)
  for word in "rise", "fall", "peak":
    (folder / "takes" / word).mkdir(parents=True)
    for take in range(3):
      write_audio(folder / "takes" / word / f"{take}.wav", say(word, rng), RATE)
  write_audio(folder / "talk.wav", np.concatenate([say(x, rng) for x in SAID]), RATE)
  paths = f"--data={folder}/takes", f"--model={folder}/model"
  assert run(["train", *paths, "--method=ml", "--novts"]) == 0
  return folder


def raw(folder):
  return (folder / "talk.wav").read_bytes()[44:]


def listen(folder, content, monkeypatch, capsys, *flags, rate=RATE):
  stdin = types.SimpleNamespace(buffer=io.BytesIO(content), isatty=lambda: False)
  monkeypatch.setattr(sys, "stdin", stdin)
  status = run(["listen", f"--model={folder}/model", f"--rate={rate}", *flags])
  printed = capsys.readouterr()
  return status, [json.loads(x) for x in printed.out.splitlines()], printed.err


def test_a_piped_file_gives_its_commands_and_not_other_sound(folder):
  command = [sys.executable, "-m", "jaxsvm", "listen", f"--model={folder}/model"]
  done = subprocess.run(
    [*command, f"--rate={RATE}"], input=raw(folder) + b"\0", capture_output=True
  )
  lines = [json.loads(x) for x in done.stdout.splitlines()]
  assert done.returncode == 0
  assert [x["text"] for x in lines] == ["fall", "rise", "peak"]
  np.testing.assert_allclose([x["start"] for x in lines], [0.5, 3.5, 5], atol=0.08)
  assert all(x["words"][0]["word"] == x["text"] for x in lines)


def test_headers_grammars_and_empty_input(folder, monkeypatch, capsys, tmp_path):
  wav = (folder / "talk.wav").read_bytes()
  (tmp_path / "g.jsgf").write_text("#JSGF V1.0; grammar g; public <s> = rise | fall;")
  assert listen(folder, b"", monkeypatch, capsys)[:2] == (0, [])
  status, _, message = listen(folder, wav, monkeypatch, capsys, rate=16000)
  assert status == 1 and "8000 Hz" in message
  _, lines, _ = listen(folder, wav, monkeypatch, capsys, f"--grammar={tmp_path}/g.jsgf")
  assert [x["text"] for x in lines] == ["fall", "rise"]


def test_chunks_change_nothing_and_nothing_compiles(folder, caplog):
  listener = systems.Listener(systems.load_model(folder / "model"), RATE, reject=0)
  samples, results = np.frombuffer(raw(folder), np.int16), []
  with jax.log_compiles():
    for count in 1, 7, 1001:
      chunks = np.array_split(samples, count)
      results.append([x for y in chunks for x in listener.feed(y)] + listener.finish())
  assert len(results[0]) == 4 and results[0] == results[1] == results[2]
  assert "Compiling" not in caplog.text
  assert listener.recognise(np.zeros(10, np.float32)) == []
  with pytest.raises(InputError, match="mono"):
    listener.feed(np.zeros((10, 2)))


def test_spotting_works_from_three_takes(folder, tmp_path):
  paths = f"--data={folder}/talk.wav", f"--model={folder}/model"
  assert run(["decode", *paths, f"--output={tmp_path}/out.txt", "--spot"]) == 0
  assert (tmp_path / "out.txt").read_text().split()[1:] == ["fall", "rise", "peak"]


def test_sound_that_never_pauses_is_cut_and_little_is_held():
  rng, endpointer, pieces = np.random.default_rng(0), Endpointer(RATE, 0.3, 2), []
  syllable = np.repeat([0.002, 0.2], 800)
  for _ in range(100):
    pieces += endpointer.feed(np.float32(syllable * rng.normal(size=1600)))
    assert len(endpointer._held) < 2.5 * RATE
  assert len(pieces) == 9 and not any(x.is_whole for x in pieces)


@pytest.mark.parametrize("seconds", [0.6, 2])
def test_a_stream_may_open_with_speech(seconds):
  samples = np.float32(np.random.default_rng(0).normal(0, 0.002, int(seconds * RATE)))
  samples[: int(0.3 * RATE)] *= 100
  endpointer = Endpointer(RATE, 0.3, 2)
  (piece,) = *endpointer.feed(samples), *endpointer.finish()
  assert piece.start == 0 and piece.is_whole
  np.testing.assert_allclose(piece.speaking[[0, -1]], [0, 0.3], atol=0.03)


@pytest.mark.parametrize("rises", [1, 2])
def test_copies_of_a_single_take_make_no_verifier(rises, tmp_path):
  rng = np.random.default_rng(0)
  for take, word in enumerate(["fall", *["rise"] * rises]):
    (tmp_path / "takes" / word).mkdir(parents=True, exist_ok=True)
    write_audio(tmp_path / "takes" / word / f"{take}.wav", say(word, rng), RATE)
  paths = f"--data={tmp_path}/takes", f"--model={tmp_path}/model"
  assert run(["train", *paths, "--method=ml"]) == 0
  model = systems.load_model(tmp_path / "model")
  verifier = model.calibration.verifier
  verified = [model.inventory.words[x] for x in verifier.words] if verifier else []
  assert verified == ["rise"] * (rises - 1)
