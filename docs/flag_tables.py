"""Rewrites the manual's tables of flags from the commands' own help.

  python -m docs.flag_tables

A table follows a line `<!-- flags: SOURCE NAME ... -->`. SOURCE is a command or a
training method, and the names are those of its flags that the table lists.
"""

import importlib
import re

from absl import flags

from experiments import tables
from jaxsvm.cli import main, options
from jaxsvm.systems import training

_MARKED = re.compile(r"^(<!-- flags: (\w+) ([\w ]+) -->\n)(?:\|.*\n)*", re.MULTILINE)


def _meaning(flag: flags.Flag) -> str:
  """A flag's help, with its choices and any default."""
  text = re.sub(r"^<(.*)>: (.*)", r"\2 One of \1.", flag.help).replace("|", ", ")
  default = ",".join(flag.default) if isinstance(flag.default, list) else flag.default
  return f"{text} Default: {default}." if default else text


def table(source: str, names: list[str]) -> str:
  values, command = flags.FlagValues(), source if source in main.COMMANDS else "train"
  importlib.import_module(f"jaxsvm.cli.{command}").define_flags(values)
  own = {} if source == command else options.help_of(training.options_class(source))
  lines = ["| Flag | Meaning |", "|---|---|"]
  for name in names:
    text = own[name] if own else _meaning(values[name])
    text = text.replace("Default: True", "Default: on").replace(" Default: False.", "")
    text = re.sub(r"(?<!`)(--\w+)", r"`\1`", text)
    lines.append(f"| `--{name}` | {text} |")
  return "".join(f"{line}\n" for line in lines)


def with_tables(page: str) -> str:
  return _MARKED.sub(lambda x: x[1] + table(x[2], x[3].split()), page)


if __name__ == "__main__":
  for path in tables.manual():
    path.write_text(with_tables(path.read_text()))
