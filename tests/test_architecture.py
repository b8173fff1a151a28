import ast
import graphlib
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


def test_only_the_runner_and_the_start_of_a_command_know_of_processes():
  calls = "jax.process_index", "jax.process_count", "multihost_utils"
  knowing = {
    path.relative_to(ROOT).as_posix()
    for path in ROOT.rglob("*.py")
    if path.parent.name != "parallel"
    and (
      within(imports(path), "jaxsvm.parallel.cluster")
      or any(call in path.read_text() for call in calls)
    )
  }
  assert knowing <= {"cli/common.py", "cli/check.py"}


@pytest.mark.parametrize("method", METHODS)
def test_no_method_imports_another(method):
  others = [other for other in METHODS if other != method]
  assert within(imports_of(method), *others) == []


def import_graph(root):
  """For each module under a folder, the modules that it imports anywhere in its text.

  `from package import name` leads to the submodule of that name, if there is one.
  """
  paths = {module_name(path, root): path for path in root.rglob("*.py")}

  def modules_of(name):
    """The module that holds a name, or those that took its old module's place."""
    if name in paths:
      return {name}
    if homes := aliases.MOVED.get(name.removeprefix("jaxsvm.")):
      return {x for home in homes.split() for x in modules_of(f"jaxsvm.{home}")}
    return modules_of(name.rpartition(".")[0]) if name else set()

  return {
    module: {x for name in imports(path) for x in modules_of(name)} - {module}
    for module, path in paths.items()
  }


def module_name(path, root):
  parts = path.relative_to(root.parent).with_suffix("").parts
  return ".".join(parts).removesuffix(".__init__")


def circles(graph):
  """Circles of imports, each as text. Without all of these there would be none."""
  while True:
    try:
      graphlib.TopologicalSorter(graph).prepare()
      return
    except graphlib.CycleError as error:
      circle = error.args[1][::-1]
      graph = graph | {circle[0]: graph[circle[0]] - {circle[1]}}
      yield " -> ".join(circle).replace("jaxsvm.", "")


def test_no_modules_import_each_other_in_a_circle():
  found = list(circles(import_graph(ROOT)))
  assert not found, "\n".join(found)


def test_a_circle_through_a_function_and_a_type_check_is_found(tmp_path):
  (root := tmp_path / "jaxsvm").mkdir()
  (root / "__init__.py").write_text("from jaxsvm.a import f")
  (root / "a.py").write_text("def f():\n  from jaxsvm import b")
  (root / "b.py").write_text("import numpy")
  assert list(circles(import_graph(root))) == []
  (root / "b.py").write_text("if TYPE_CHECKING:\n  from jaxsvm.a import f")
  assert list(circles(import_graph(root))) in (["a -> b -> a"], ["b -> a -> b"])


def test_every_name_in_an_all_exists():
  paths = [x for x in ROOT.rglob("*.py") if b"\n__all__ = " in x.read_bytes()]
  modules = [importlib.import_module(module_name(x, ROOT)) for x in paths]
  assert {"jaxsvm", "jaxsvm.hmm", "jaxsvm.data.corpus"} <= {x.__name__ for x in modules}
  for module in modules:
    missing = [name for name in module.__all__ if not hasattr(module, name)]
    assert module.__all__ and not missing, module.__name__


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
