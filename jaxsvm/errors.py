"""The error that a user's mistake raises."""

import math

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
