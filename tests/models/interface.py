"""Lists a release's public names, with their arguments, and the flags of its commands.

A name is public if it is in an `__all__`, or if the README or the manual shows it. To
add the lists of a release, run this file with that release first on the path:

  PYTHONPATH=RELEASE python tests/models/interface.py

Lists that exist are kept.
"""

import ast
import dataclasses
import functools
import importlib
import inspect
import pathlib
import pkgutil
import re

from absl import flags

import jaxsvm
from jaxsvm.cli import main

FOLDER = pathlib.Path(__file__).parent
SIGNATURES_HEADER = """\
# The public names of release {version}, module by module. `=` marks an argument with a
# default. `Class: a b` lists fields and properties. Written by interface.py.
"""
FLAGS_HEADER = """\
# The flags of release {version}, command by command: name, type, default and choices.
# Written by interface.py.
"""
# What the manual shows in a way that `_shown_in_prose` cannot follow.
ALSO_SHOWN = {
  ("jaxsvm.formats.slf", "read_network"),
  ("jaxsvm.systems.job", "Job"),
  ("jaxsvm.systems.methods.confusion.sets", "Sets"),
  ("jaxsvm.systems.methods.structured.criteria", "LatticeProblem"),
  ("jaxsvm.systems.tuning", "tune_and_refit"),
}


def own_members(cls):
  """A class's public attributes, less those that scikit-learn or Python gave it."""
  names = {}
  for base in reversed(cls.__mro__):
    if base.__module__.startswith("jaxsvm"):
      names |= dict.fromkeys([*vars(base).get("__annotations__", ()), *vars(base)])
  return [name for name in names if not re.match(r"_|set_\w+_request$", name)]


def parameters(function):
  """The arguments of a function or a class; None if Python cannot tell them."""
  try:
    found = inspect.signature(function).parameters.values()
  except ValueError:
    return None
  return [x for x in found if x.name != "self"]


def arguments_text(function):
  """The arguments as Python writes them, without annotations or default values."""
  found = parameters(function)
  if found is None:
    return ""
  bare = [
    x.replace(annotation=x.empty, default=x.empty if x.default is x.empty else None)
    for x in found
  ]
  return str(inspect.Signature(bare)).replace("=None", "=")


def flag_rows(command):
  """For each flag of a command: its type, its default, and any choices."""
  values = flags.FlagValues()
  importlib.import_module(f"jaxsvm.cli.{command}").define_flags(values)
  return {
    name: [
      values[name].flag_type().replace(" ", "_"),
      repr(values[name].default).replace(" ", ""),
      *getattr(values[name].parser, "enum_values", ()),
    ]
    for name in values
  }


@functools.cache
def _modules():
  found = pkgutil.walk_packages(jaxsvm.__path__, "jaxsvm.")
  names = ["jaxsvm", *(x.name for x in found if not x.name.endswith("__main__"))]
  return {name: importlib.import_module(name) for name in names}


def _shown_in_examples(page):
  """The names that a page's examples import, or take from an imported module."""
  code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))
  nodes, imported = list(ast.walk(ast.parse(code))), {}
  for node in nodes:
    if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsvm"):
      for alias in node.names:
        imported[alias.asname or alias.name] = f"{node.module}.{alias.name}"
        yield node.module, alias.name
  for node in nodes:
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
      yield imported.get(node.value.id), node.attr


def _shown_in_prose(page):
  """The names that a page's text gives with the end of their module's path."""
  for dotted in re.findall(r"`(?:method\.)?(\w+(?:\.\w+)+)[`(]", page):
    parts = dotted.split(".")
    for split in range(1, len(parts)):
      ending = "." + ".".join(parts[:split])
      paths = [x for x in _modules() if f".{x}".endswith(ending)]
      yield from ((x, parts[split]) for x in paths if _is_at_home(x, parts[split]))


def _is_at_home(path, name):
  """Whether a module defines a name or takes it from a module of its own."""
  value = getattr(_modules()[path], name, None)
  return getattr(value, "__module__", path).startswith(path)


def _public_names():
  root = pathlib.Path(jaxsvm.__file__).parent.parent
  names = set(ALSO_SHOWN)
  for path, module in _modules().items():
    names.update((path, name) for name in getattr(module, "__all__", ()))
  for page in root / "README.md", *root.glob("docs/*.md"):
    names.update(_shown_in_examples(page.read_text()))
    names.update(_shown_in_prose(page.read_text()))
  for path, members in released_modules().items():
    names.update((path, name) for name in members if path in _modules())
  return sorted((x, y) for x, y in names if hasattr(_modules().get(x), y))


def released_modules():
  """Each module of the first release, with its public names."""
  lines = (FOLDER / "v1-names.txt").read_text().replace("\n  ", " ").splitlines()
  rows = [line.split() for line in lines if not line.startswith("#")]
  return {path: names for path, *names in rows}


def _lines_of(name, value):
  if not callable(value):
    return [name]
  lines = [name + arguments_text(value)]
  if inspect.isclass(value):
    members = own_members(value)
    fields = getattr(value, "__dataclass_fields__", ())
    methods = [
      x
      for x in members
      if x not in fields and inspect.isfunction(_unbound(getattr(value, x, None)))
    ]
    attributes = [x for x in members if x not in methods and _is_attribute(value, x)]
    lines += [f"{name}: {' '.join(attributes)}"] if attributes else []
    lines += [f"{name}.{x}{arguments_text(getattr(value, x))}" for x in methods]
  return lines


def _unbound(member):
  return getattr(member, "__func__", member)


def _is_attribute(cls, name):
  """Whether it is more than a bare annotation, which no instance need have."""
  return hasattr(cls, name) or dataclasses.is_dataclass(cls)


def _signature_lines():
  last = None
  for path, name in _public_names():
    if path != last:
      yield (last := path)
    yield from (f"  {x}" for x in _lines_of(name, getattr(_modules()[path], name)))


def _flag_lines():
  for command in main.COMMANDS:
    yield command
    yield from (f"  {x} {' '.join(row)}" for x, row in flag_rows(command).items())


if __name__ == "__main__":
  release = jaxsvm.__version__.split(".")[1]
  for kind, header, lines in (
    ("signatures", SIGNATURES_HEADER, _signature_lines()),
    ("flags", FLAGS_HEADER, _flag_lines()),
  ):
    target = FOLDER / f"v{release}-{kind}.txt"
    if not target.exists():
      text = "".join(f"{line}\n" for line in lines)
      target.write_text(header.format(version=jaxsvm.__version__) + text)
