"""`jaxsvm info`."""

import dataclasses
import re

import numpy as np
import pytest

from jaxsvm.cli import summaries
from jaxsvm.cli.main import COMMANDS, run
from jaxsvm.systems import storage
from tests import synthetic


def test_a_model_its_curves_and_a_corpus_with_faults(tmp_path, capsys):
  storage.save_model(tmp_path / "m", synthetic.word_model())
  manifest = synthetic.write_corpus(tmp_path, 4)
  manifest.write_text(manifest.read_text() + "\ngone.wav,zebra,s0")
  (tmp_path / "u1.wav").write_bytes(b"not audio")
  flags = [f"--model={tmp_path}/m", f"--data={manifest}", f"--plot={tmp_path}/c.png"]
  assert run(["info", *flags]) == 0
  text = re.sub(" +", " ", capsys.readouterr().out)
  for line in (
    "Words 3: ab ba cab",
    "States 12",
    "Gaussians 24, up to 2",
    "Utterances 5",
    "Not in the model 1: zebra",
    "Audio 3 at 8000 Hz",
    "Unreadable 2\n u1: ",
    " gone: ",
  ):
    assert f"\n{line}" in text
  assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_any_rescorer_is_described():
  rescorer = dataclasses.make_dataclass("Novel", ["weights", "scale"])(np.eye(2), 0.5)
  rows = summaries.describe_model(synthetic.word_model().replace(rescorer=rescorer))
  assert [x for _, x in rows[-3:]] == ["Novel", "weights: array of 2 x 2", "scale: 0.5"]


def test_mistakes(capsys):
  assert run(["info"]) == run(["info", "--data=a", "--plot=a.png"]) == 1
  assert len(capsys.readouterr().err.splitlines()) == 2


@pytest.mark.parametrize("command", COMMANDS)
def test_help_starts_with_the_flags_that_are_needed(command, capsys):
  assert run([command, "--help"]) == 0
  names = re.findall(r"^--(?:\[no\])?(\w+)", capsys.readouterr().out, re.M)
  assert names[0] in ("data", "ref", "lattices", "task", "input", "model", "devices")
  assert len(names) == len(set(names))
