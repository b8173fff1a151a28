"""The commands write the columns, fields and tiers that each release wrote.

A model in format 1 is held to the first release, and one in format 2 to the second.
"""

import contextlib
import json
import re

import pytest

from jaxsvm import systems
from tests.models import commands

DECIMAL = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def stored(version, case):
  """The text of each file that a case wrote."""
  text = (commands.FOLDER / f"v{version}-outputs.txt").read_text()
  _, *parts = re.split(r"^==> (\S+) (\S+) <==\n", text, flags=re.M)
  return {y: z for x, y, z in zip(parts[::3], parts[1::3], parts[2::3]) if x == case}


def assert_same_text(found, expected, name):
  """Decimal numbers may differ by rounding errors, and nothing else may differ."""
  assert DECIMAL.sub("#", found) == DECIMAL.sub("#", expected), name
  new, old = (list(map(float, DECIMAL.findall(x))) for x in (found, expected))
  assert new == pytest.approx(old, rel=1e-3, abs=2e-3), name


def assert_has_fields(found, expected):
  """JSON objects may gain fields."""
  if isinstance(expected, dict):
    for key, value in expected.items():
      assert_has_fields(found[key], value)
  else:
    assert_same_text(json.dumps(found), json.dumps(expected), "JSON")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
  """For each format, a folder with its models and the inputs of the commands."""
  made = {x: tmp_path_factory.mktemp(f"format-{x}") for x in commands.CASES}
  for version, folder in made.items():
    with contextlib.chdir(folder):
      commands.write_inputs(version)
  return made


@pytest.mark.parametrize(
  ("version", "case"),
  [(version, case) for version, cases in commands.CASES.items() for case in cases],
)
def test_a_command_writes_what_it_wrote(version, case, folders, monkeypatch):
  monkeypatch.chdir(folders[version])
  found = commands.outputs_of(commands.CASES[version][case])
  expected = stored(version, case)
  assert list(found) == list(expected)
  for name, text in expected.items():
    if case.endswith("json"):
      assert_has_fields(json.loads(found[name]), json.loads(text))
    elif case == "info":  # A description may gain lines, and a line may gain words.
      described = " ".join(found[name].split())
      assert [
        x for x in text.splitlines() if " ".join(x.split()) not in described
      ] == []
    else:
      assert_same_text(found[name], text, name)


def test_a_model_in_format_1_is_searched_exactly_whatever_its_size():
  assert not systems.load_model(commands.FOLDER / "v1-tones-large.model").is_pruned
  assert systems.load_model(commands.FOLDER / "v2-tones-large.model").is_pruned


def test_a_format_1_model_writes_a_folder_of_words_alone(folders, monkeypatch):
  monkeypatch.chdir(folders[1])
  phones = "align --data=test.csv --model=phones.model --output=out/grids/"
  grids = commands.outputs_of([phones]).values()
  assert grids and all(x.count("IntervalTier") == 1 for x in grids)
