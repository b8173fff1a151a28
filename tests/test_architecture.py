import ast
import importlib
import pathlib
import subprocess
import sys

import pytest

import jaxsvm
from jaxsvm import aliases
from tests.shapes import CORE

ROOT = pathlib.Path(jaxsvm.__file__).parent
SMALL_TOOLS = (
  "aliases",
  "arrays",
  "batching",
  "errors",
  "limits",
  "trees",
)
METHODS = sorted(
  f"systems.methods.{path.parent.name}"
  for path in ROOT.glob("systems/methods/*/__init__.py")
)


def imports(path):
  for node in ast.walk(ast.parse(path.read_text())):
    if isinstance(node, ast.Import):
      yield from (x.name for x in node.names)
    elif isinstance(node, ast.ImportFrom):
      yield from (f"{node.module}.{x.name}" for x in node.names)


def imports_of(package):
  """All that a package imports, under today's paths and without `jaxsvm.` in front."""
  paths = list(ROOT.joinpath(*package.split(".")).rglob("*.py"))
  assert paths, f"no package {package}"
  names = {name.removeprefix("jaxsvm.") for path in paths for name in imports(path)}
  homes = (new.split() for old, new in aliases.MOVED.items() if within(names, old))
  moved = {home for new in homes for home in new}
  return moved | names.difference(within(names, *aliases.MOVED))


def within(names, *packages):
  prefixes = tuple(f"{package}." for package in packages)
  return sorted(name for name in names if f"{name}.".startswith(prefixes))


def ours(names):
  """The modules and packages at the top of `jaxsvm` that the names belong to."""
  return {name.split(".")[0] for name in names} & {x.stem for x in ROOT.iterdir()}


@pytest.mark.parametrize("package", CORE)
def test_the_core_imports_no_host_code_and_does_not_log(package):
  names = imports_of(package)
  assert ours(names) <= {*CORE, *SMALL_TOOLS}
  assert within(names, "absl", "logging", "tqdm") == []


@pytest.mark.parametrize(
  ("lower", "higher"), [("language", "formats"), ("report", "systems")]
)
def test_imports_run_one_way(lower, higher):
  assert within(imports_of(lower), higher) == []


def test_the_batch_runner_knows_nothing_of_speech():
  assert ours(imports_of("parallel")) <= {"parallel", *SMALL_TOOLS}


@pytest.mark.parametrize("method", METHODS)
def test_no_method_imports_another(method):
  others = [other for other in METHODS if other != method]
  assert within(imports_of(method), *others) == []


@pytest.mark.parametrize("package", jaxsvm.__all__)
def test_every_public_name_exists(package):
  module = importlib.import_module(f"jaxsvm.{package}")
  assert [x for x in getattr(module, "__all__", ()) if not hasattr(module, x)] == []


def test_importing_changes_no_setting_and_starts_no_backend():
  program = """
import importlib, os, pkgutil, jax, jaxsvm, sklearn
from jax._src import xla_bridge
before = dict(jax.config.values), dict(os.environ)
for module in pkgutil.walk_packages(jaxsvm.__path__, "jaxsvm."):
  importlib.import_module(module.name)
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1]
assert not xla_bridge.backends_are_initialized()
"""
  subprocess.run([sys.executable, "-c", program], check=True)
