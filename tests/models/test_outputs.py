"""The commands write the columns, fields and tiers that each release wrote.

A model in format 1 is held to the first release, and one in format 2 to the second.
"""

import contextlib
import json
import re

import pytest

from jaxsvm import systems
from jaxsvm.formats import textgrid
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


def corrected(text, name):
  """A release's word times were early by half of the window less half of the shift."""
  late = (0.025 - 0.010) / 2
  if name.endswith(".ctm"):
    return re.sub(r"(?<= 1 )\d\.\d+", lambda x: f"{float(x[0]) + late:.4f}", text)
  return tiers_of(text, late) if name.endswith(".TextGrid") else text


def tiers_of(text, late=0.0):
  """A TextGrid's tiers and words, whatever blank lies between them and its end."""
  return "\n".join(
    f"{name}: {x.word} {x.start + late:.4f} {x.end + late:.4f}"
    for name, intervals in textgrid.parse_tiers(text, "grid")
    for x in intervals
    if x.word
  )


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
    elif case.startswith(("decode", "align")):
      if name.endswith(".TextGrid"):
        assert found[name].count("IntervalTier") == text.count("IntervalTier")
        found[name] = tiers_of(found[name])
      assert_same_text(found[name], corrected(text, name), name)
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
