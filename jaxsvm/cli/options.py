"""Makes a flag of each field of an options dataclass, with its docstring as help."""

import dataclasses
import inspect
import re
import typing
from collections.abc import Mapping
from typing import Any

from absl import flags

_DEFINERS: dict[Any, Any] = {
  bool: flags.DEFINE_bool,
  int: flags.DEFINE_integer,
  float: flags.DEFINE_float,
  str: flags.DEFINE_string,
  tuple: flags.DEFINE_list,
}


def _plain_type(hint: Any) -> type:
  if typing.get_origin(hint) is tuple:
    return tuple
  members = [x for x in typing.get_args(hint) if x is not type(None)]
  return _plain_type(members[0]) if members else hint


def _help(cls: type, field: dataclasses.Field) -> str:
  match = re.search(
    rf"^  {field.name}: (.*(?:\n    .*)*)", inspect.getdoc(cls) or "", re.M
  )
  text = " ".join(match[1].split()) if match else ""
  default = (
    ",".join(field.default) if isinstance(field.default, tuple) else field.default
  )
  return text if default in (None, "") else f"{text} Default: {default}."


def help_of(cls: type) -> dict[str, str]:
  """The help of each field that is a flag. The method's name sets its criterion."""
  fields = (x for x in dataclasses.fields(cls) if x.metadata.get("flag", True))
  return {x.name: _help(cls, x) for x in fields if x.name != "criterion"}


def define(values: flags.FlagValues, classes: Mapping[str, type]) -> None:
  """Defines the flags of labelled classes. Fields of one name share a flag."""
  kinds: dict[str, type] = {}
  texts: dict[str, str] = {}
  for label, cls in classes.items():
    hints = typing.get_type_hints(cls)
    for name, text in help_of(cls).items():
      kinds[name] = _plain_type(hints[name])
      texts[name] = f"{texts.get(name, '')}[{label}] {text} "
  for name, kind in kinds.items():
    _DEFINERS[kind](name, None, texts[name].strip(), flag_values=values)


def given(values: flags.FlagValues, cls: type) -> dict[str, Any]:
  """The fields of a class whose flags the user set."""
  names = [x.name for x in dataclasses.fields(cls) if x.name in values]
  present = {name: values[name].value for name in names if values[name].present}
  return {
    name: tuple(x for x in value if x != "none") if isinstance(value, list) else value
    for name, value in present.items()
  }
