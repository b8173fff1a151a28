"""Finds the subcommand, parses its flags and reports a user's mistakes in one line.

A subcommand is a module with a docstring, `define_flags(values)` and `run(values)`. One
with many flags also has `brief_help(values)`, which picks those that `--help` shows.
"""

import contextlib
import contextvars
import gc
import importlib
import io
import logging as python_logging
import math
import os
import sys
import textwrap
from collections.abc import Sequence
from types import ModuleType

from absl import app, flags, logging

import jaxsvm
from jaxsvm.errors import InputError
from jaxsvm.formats.files import cache_folder
from jaxsvm.formats.text import LIST_ALL
from jaxsvm.parallel import executables, progress

_NAME_WIDTH = 22
# Graphs are built of many small tuples, at which Python's usual 700 collects in vain.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_HELP_FLAGS = {"-h", "--help", "--helpfull"}
_IS_STARTING = contextvars.ContextVar("starting", default=False)
COMMANDS = {
  "demo": "train HMMs and SVMs on spoken digits and compare them",
  "train": "train a model from transcribed recordings",
  "decode": "transcribe recordings",
  "score": "count word errors",
  "align": "find the times of known words",
  "listen": "recognise commands in a live stream",
  "rescore": "pick transcripts from lattices",
  "features": "write features as HTK files",
  "mix": "add noise to a corpus",
  "prepare": "lay out a benchmark task as data folders",
  "convert": "change a file's format",
  "info": "describe a model or a corpus",
  "check": "compare a GPU or TPU with the CPU",
}


def _usage() -> str:
  rows = "\n".join(f"  {name:<9} {text}" for name, text in COMMANDS.items())
  return f"usage: jaxsvm COMMAND [--flag=value ...] [--help]\n\n{rows}"


def _flag_help(flag: flags.Flag, description: str) -> str:
  value = "on" if flag.boolean else flag.default_unparsed
  default = f" Default: {value}." if flag.default else ""
  name = f"--{'[no]' * flag.boolean}{flag.name}"
  text = f"{name:<{_NAME_WIDTH - 1}} {description}{default}"
  return textwrap.fill(text.replace("|", ", "), 88, subsequent_indent=" " * _NAME_WIDTH)


def _help(command: ModuleType, values: flags.FlagValues, argv: Sequence[str]) -> str:
  """Unlike absl's own help, this keeps the order in which flags were defined."""
  shown = {name: values[name].help for name in values}
  if "--helpfull" not in argv and hasattr(command, "brief_help"):
    with contextlib.suppress(flags.Error):  # Such as that a required flag is missing.
      values(list(argv), known_only=True)
    shown = command.brief_help(values)
  lines = [_flag_help(values[name], text) for name, text in shown.items()]
  if others := len(values) - len(shown):
    lines.append(f"\nThere are {others} more flags, which --helpfull lists.")
  return "\n".join([command.__doc__ or "", *lines])


def _command(name: str) -> ModuleType:
  """Imports a subcommand.

  The console starts with the garbage collector off. Modules live for ever, so it need
  never look through them, which saves a fifth of a warm decode of one file.
  """
  module = importlib.import_module(f"jaxsvm.cli.{name}")
  if _IS_STARTING.get():
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.enable()
  return module


def _dispatch(argv: Sequence[str]) -> None:
  if not argv or argv[0] in ("help", *_HELP_FLAGS):
    print(_usage())
    return
  if argv[0] == "--version":
    print(f"jaxsvm {jaxsvm.__version__}")
    return
  if argv[0] not in COMMANDS:
    raise InputError(f"no command {argv[0]!r}; choose from {', '.join(COMMANDS)}")
  command = _command(argv[0])
  values = flags.FlagValues()
  command.define_flags(values)
  flags.DEFINE_bool("list_all", False, "List every problem, not just a few.", values)
  if _HELP_FLAGS & set(argv):
    print(_help(command, values, argv))
    return
  if stray := values(list(argv))[1:]:
    raise InputError(f"unexpected argument {stray[0]!r}; flags look like --name=value")
  for name, value in values.flag_values_dict().items():
    if isinstance(value, float) and math.isnan(value):
      raise InputError(f"--{name} must be a number, not {value}")
  context = contextvars.copy_context()
  context.run(LIST_ALL.set, values.list_all)
  context.run(command.run, values)


def run(argv: Sequence[str]) -> int:
  """Runs one command, such as `["score", "--ref=a", "--hyp=b"]`; returns its status."""
  try:
    _dispatch(argv)
  except (InputError, flags.Error) as error:
    message = str(error)
  except BrokenPipeError:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 141
  except OSError as error:
    message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
  except KeyboardInterrupt:
    print("jaxsvm: interrupted", file=sys.stderr)
    return 130
  else:
    return 0
  print(f"jaxsvm: {' '.join(message.splitlines())}", file=sys.stderr)
  return 1


def _main(argv: Sequence[str]) -> int:
  logging.get_absl_handler().setFormatter(python_logging.Formatter("%(message)s"))
  for library in ("jax", "matplotlib"):
    python_logging.getLogger(library).setLevel(python_logging.WARNING)
  logging.set_verbosity(logging.INFO)
  with executables.bounded(cache_folder("xla")), progress.breaking_silences():
    status = run(argv[1:])
  jax = sys.modules.get("jax")
  if status and jax and jax.distributed.is_initialized():
    sys.stderr.flush()
    os._exit(status)  # A normal exit would wait for the processes that still work.
  return status


def _leave_flags_to_the_command(argv: list[str]) -> list[str]:
  flags.FLAGS(argv[:1])
  return argv


def console() -> None:
  """The console script."""
  gc.disable()
  _IS_STARTING.set(True)
  executables.turn_on(cache_folder("xla"))
  for stream in (sys.stdout, sys.stderr):
    if isinstance(stream, io.TextIOWrapper):
      stream.reconfigure(errors="backslashreplace")
  app.run(_main, flags_parser=_leave_flags_to_the_command)
