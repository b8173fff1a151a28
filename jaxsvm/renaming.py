"""Keeps the released names of keyword arguments and fields working."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

Renamed = TypeVar("Renamed", bound=Callable[..., Any])


def formerly(**old_names: str) -> Callable[[Renamed], Renamed]:
  """Lets a function or a NamedTuple also take the old names, given as new="old"."""
  new_names = {old: new for new, old in old_names.items()}

  def accept(function: Any) -> Any:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
      old = {new_names[key]: keywords.pop(key) for key in new_names.keys() & keywords}
      return function(*arguments, **keywords, **old)

    return call

  def decorate(target: Any) -> Any:
    if not isinstance(target, type):
      return accept(target)
    record: Any = target
    record.__new__ = staticmethod(accept(record.__new__))
    record._replace = accept(record._replace)
    for old, new in new_names.items():
      setattr(record, old, property(operator.attrgetter(new)))
    return record

  return decorate
