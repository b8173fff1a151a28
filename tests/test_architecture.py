import ast
import importlib
import pathlib
import subprocess
import sys

import pytest

import jaxsvm

ROOT = pathlib.Path(jaxsvm.__file__).parent
CORE = (
  "frontend",
  "hmm",
  "noise",
  "scores",
  "svm",
  "lattice",
  "structured",
  "discriminative",
  "neural",
)


def imports(path):
  for node in ast.walk(ast.parse(path.read_text())):
    if isinstance(node, ast.Import):
      yield from (x.name for x in node.names)
    elif isinstance(node, ast.ImportFrom):
      yield from (f"{node.module}.{x.name}" for x in node.names)


@pytest.mark.parametrize("package", CORE)
def test_the_core_imports_no_host_code_and_does_not_log(package):
  names = {x for path in (ROOT / package).glob("*.py") for x in imports(path)}
  ours = {x.split(".")[1] for x in names if x.startswith("jaxsvm.")}
  assert ours <= {
    *CORE,
    "arrays",
    "batching",
    "errors",
    "limits",
    "renaming",
    "threads",
  }
  assert not [x for x in names if x.split(".")[0] in ("absl", "logging", "tqdm")]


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
