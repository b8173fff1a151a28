"""The error that a user's mistake raises."""

import contextlib
import math
from collections.abc import Iterator

__all__ = ["InputError"]


class InputError(ValueError):
  """A fault in a file, flag or array that the caller supplied.

  The message is one line naming the file, the place and the cause. The command line
  prints it without a traceback.
  """


def check_range(options: object, positive: str = "", not_negative: str = "") -> None:
  """Checks that the named attributes, unless None, are finite and of those signs."""
  for name in positive.split():
    if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
      raise InputError(f"{name} must be above 0, not {value}")
  for name in not_negative.split():
    if (value := getattr(options, name)) is not None and not 0 <= value < math.inf:
      raise InputError(f"{name} must be at least 0, not {value}")


def check_limit(count: float, limit: int, units: str, remedy: str = "") -> None:
  """Refuses an input whose `count` of `units`, such as "arcs", is past a limit."""
  if count > limit:
    cause = f"past the limit of {limit:,} {units}"
    raise InputError(f"{cause}; {remedy}" if remedy else cause)


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
  """Puts a file's name or other place before any `InputError` that lacks it."""
  try:
    yield
  except InputError as error:
    if str(error).startswith(f"{place}:"):
      raise
    raise InputError(f"{place}: {error}") from error
