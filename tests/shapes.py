"""Checks the shapes and dtypes in the core's annotations whenever a test calls it."""

import types
import typing

import beartype
import jaxtyping

CORE = (
  "discriminative",
  "frontend",
  "hmm",
  "lattice",
  "neural",
  "noise",
  "scores",
  "structured",
  "svm",
)


def install():
  """Must run before any core package is imported."""
  modules = [f"jaxsvm.{package}" for package in CORE]
  jaxtyping.install_import_hook(modules, f"{__name__}.check_arrays")


def check_arrays(function):
  """Beartype, on the annotations that hold a shape. The others are left to mypy.

  Constructors are left out, since JAX rebuilds pytrees with batch axes and placeholders
  for leaves. A list may stand for an array, and is not checked.
  """
  hints = {
    name: hint | list if _is_array(hint) and name != "return" else hint
    for name, hint in function.__annotations__.items()
    if _holds_array(hint)
  }
  if not hints or function.__name__ == "__init__":
    return function
  function.__annotations__ = hints
  return beartype.beartype(function)


def _is_array(hint):
  if typing.get_origin(hint) in (typing.Union, types.UnionType):
    return any(map(_is_array, typing.get_args(hint)))
  return isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)


def _holds_array(hint):
  return _is_array(hint) or any(map(_holds_array, typing.get_args(hint)))
