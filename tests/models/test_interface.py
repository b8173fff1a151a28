"""Every call and every command line that a release accepted is still accepted."""

import importlib
import inspect
import pkgutil
import re

import pytest

from tests.models import interface

RELEASES = ["v1", "v2", "v3"]
POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def sections(name):
  """The indented lines under each heading of a list."""
  found = {}
  for line in (interface.FOLDER / name).read_text().splitlines():
    if line.startswith("  "):
      found[next(reversed(found))].append(line.strip())
    elif not line.startswith("#"):
      found[line] = []
  return found


def parse_arguments(text):
  """The parameters that a list writes as `(a, b=, *, c=)`."""
  function = eval(f"lambda {text[1:-1].replace('=', '=None')}: None")
  return list(inspect.signature(function).parameters.values())


def takes_keyword(function, name):
  """Finds out by a call, since a signature does not show a keyword's former name."""
  try:
    function(**{name: None})
  except Exception as error:
    return "unexpected keyword" not in str(error)
  return True


def broken_calls(old, function):
  """Describes each way of calling the old parameters that the function now refuses."""
  new = interface.parameters(function)
  by_name = {x.name: x for x in new if x.kind not in VARIADIC}
  in_order = [x for x in new if x.kind in POSITIONAL]
  kinds = {x.kind for x in new}
  if any(x.kind in VARIADIC for x in old):  # A wrapper hid the other parameters.
    old = [x for x in old if x.kind not in VARIADIC]
    new = [x for x in new if x.name in {y.name for y in old}]
  matched = set()
  for place, parameter in enumerate(old):
    name, now = parameter.name, by_name.get(parameter.name)
    if now is None and not takes_keyword(function, name):
      yield f"no longer takes {name}"
    if parameter.kind in POSITIONAL and inspect.Parameter.VAR_POSITIONAL not in kinds:
      if place >= len(in_order) or now not in (None, in_order[place]):
        yield f"no longer takes {name} as argument {place + 1}"
      else:
        now = in_order[place]
    if now is not None:
      matched.add(now.name)
      if now.default is now.empty and parameter.default is not parameter.empty:
        yield f"now needs {name}"
  for x in new:
    if x.name not in matched and x.default is x.empty and x.kind not in VARIADIC:
      yield f"now needs {x.name}"


def has_attribute(cls, name):
  """Fitted attributes, which end in `_`, are tested on the pickled estimators."""
  arguments = [x.name for x in interface.parameters(cls) or ()]
  declared = [*interface.own_members(cls), *arguments]
  return hasattr(cls, name) or name in declared or name.endswith("_")


def broken_promises(path, line):
  name, arguments, attributes = re.match(r"([\w.]+)(\(.*)?(?:: (.*))?", line).groups()
  try:
    value = find(path, name)
  except (AttributeError, ImportError):
    return [f"{path}.{name} is gone"]
  faults = [
    f"has no {x}" for x in (attributes or "").split() if not has_attribute(value, x)
  ]
  if arguments:
    faults += broken_calls(parse_arguments(arguments), value)
  return [f"{path}.{name} {fault}" for fault in faults]


def find(path, name):
  """What `from path import name` gives, or a member of that."""
  module = importlib.import_module(path)
  if not hasattr(module, name.partition(".")[0]):
    return importlib.import_module(f"{path}.{name}")
  return pkgutil.resolve_name(f"{path}:{name}")


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_take_the_arguments_that_they_took(release):
  modules = sections(f"{release}-signatures.txt")
  faults = [
    fault
    for path, lines in modules.items()
    for line in lines
    for fault in broken_promises(path, line)
  ]
  assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
  ("function", "faults"),
  [
    (lambda a, b=0, d=0, *, c=0: 0, []),
    (lambda a, b=0: 0, ["no longer takes c"]),
    (lambda a, b, c=0: 0, ["now needs b"]),
    (lambda a, b=0, *, c=0, d: 0, ["now needs d"]),
    (lambda x, b=0, c=0: 0, ["no longer takes a"]),
    (lambda a, c=0, b=0: 0, ["no longer takes b as argument 2"]),
  ],
)
def test_a_broken_call_is_noticed(function, faults):
  assert list(broken_calls(parse_arguments("(a, b=, *, c=)"), function)) == faults


# It is still `svm` for every vocabulary that `svm` could take.
BETTER_DEFAULTS = {("train", "method"): "None"}


@pytest.mark.parametrize("release", RELEASES)
def test_commands_take_the_flags_that_they_took(release):
  faults = []
  for command, lines in sections(f"{release}-flags.txt").items():
    rows = interface.flag_rows(command)
    for name, kind, default, *choices in map(str.split, lines):
      now = rows.get(name, [])
      default = BETTER_DEFAULTS.get((command, name), default)
      if now[:2] != [kind, default] or not set(choices) <= set(now[2:]):
        faults.append(f"{command} --{name} was {kind} {default} {choices}, not {now}")
  assert not faults, "\n".join(faults)
