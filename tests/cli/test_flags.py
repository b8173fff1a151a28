"""What the commands' help shows, and the values that their flags refuse."""

import dataclasses
import re

import pytest

from jaxsvm.cli.main import run
from jaxsvm.systems import training
from tests import synthetic
from tests.models.add import FOLDER


def listed(capsys, *arguments):
  assert run(["train", *arguments]) == 0
  return set(re.findall(r"^--(?:\[no\])?(\w+)", capsys.readouterr().out, re.MULTILINE))


@pytest.mark.parametrize("method", ["ml", *training.METHODS])
def test_help_adds_the_flags_of_the_method_named_to_at_most_thirty(method, capsys):
  usual, everything = listed(capsys, "--help"), listed(capsys, "--helpfull")
  own = {x.name for x in dataclasses.fields(training.options_class(method))}
  own -= {"criterion", "network"}
  assert {"data", "model"} < usual < everything and len(usual) <= 30
  assert listed(capsys, "--method", method, "--help") == usual | own <= everything


@pytest.mark.parametrize(
  "flag",
  [
    "language_scale=nan",
    "language_scale=-1",
    "language_scale=inf",
    "word_penalty=nan",
    "word_penalty=-inf",
    "beam=-1",
    "search_beam=0",
    "vts_gamma=nan",
  ],
)
def test_a_search_setting_out_of_range_is_refused_by_name(flag, tmp_path, capsys):
  paths = f"--data={synthetic.write_corpus(tmp_path, 1)}", f"--output={tmp_path}/out"
  assert run(["decode", f"--model={FOLDER}/v2-vts.model", *paths, f"--{flag}"]) == 1
  assert f"{flag.partition('=')[0]} must be" in capsys.readouterr().err
  assert not (tmp_path / "out").exists()
