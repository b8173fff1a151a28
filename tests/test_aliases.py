import importlib
import pathlib
import sys

import pytest

import jaxsvm
from jaxsvm import aliases, errors, limits

ROOT = pathlib.Path(jaxsvm.__file__).parent


@pytest.fixture
def old(monkeypatch):
  """A package that has gone, with a module that was split and one that moved twice."""
  rows = {"old": "limits", "old.split": "errors limits", "old.twice": "old.once"}
  for path, homes in (rows | {"old.once": "errors"}).items():
    monkeypatch.setitem(aliases.MOVED, path, homes)
  monkeypatch.setitem(aliases.RENAMED, "old.split", {"Fault": "errors:InputError"})
  yield jaxsvm.old
  del jaxsvm.old
  for name in [x for x in sys.modules if x.startswith("jaxsvm.old")]:
    del sys.modules[name]


def test_a_split_module_has_all_its_names_and_changes_no_other(old):
  assert old.split.Fault is old.split.InputError is errors.InputError
  assert old.split.MAX_NGRAMS == old.MAX_NGRAMS == limits.MAX_NGRAMS
  assert not hasattr(errors, "Fault") and not hasattr(limits, "split")


def test_a_chain_of_moves_ends_at_the_living_module(old):
  assert importlib.import_module("jaxsvm.old.twice") is errors


def test_no_row_names_a_living_module():
  for path in aliases.MOVED:
    place = ROOT.joinpath(*path.split("."))
    assert not place.with_suffix(".py").exists(), path
    assert not (place / "__init__.py").exists(), path


def test_every_old_name_is_found():
  for path, names in aliases.RENAMED.items():
    module = importlib.import_module(f"jaxsvm.{path}")
    assert [x for x in names if not hasattr(module, x)] == []


def test_a_living_package_gives_its_old_submodules_as_attributes():
  for path in aliases.MOVED:
    parent, _, name = f"jaxsvm.{path}".rpartition(".")
    find = importlib.import_module(parent).__getattr__
    assert find(name) is importlib.import_module(f"jaxsvm.{path}"), path
