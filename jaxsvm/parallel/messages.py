"""Values as bytes, for other processes: a JSON tree, and then the arrays in it.

Reading a message calls nothing that it names. A record is rebuilt from its fields
alone, and must be one of our dataclasses or a named tuple.
"""

import dataclasses
import importlib
import json
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_CONTAINERS = {x.__name__: x for x in (list, tuple, set, frozenset)}
_SIZE_BYTES = 8
# A longer tuple is sent once, however often it occurs: lattices share a vocabulary.
_SHORT = 8


def encode(value: Any) -> bytes:
  """Raises TypeError unless the value is made of arrays, plain data and records."""
  arrays: list[bytes] = []
  long_tuples: list[Any] = []
  places: dict[int, int] = {}

  def node_of(x: Any) -> Any:
    if isinstance(x, np.ndarray | np.number | np.bool_ | jax.Array):
      array = np.asarray(x, _numeric(x.dtype).newbyteorder("="))
      arrays.append(array.tobytes())
      kind = "scalar" if isinstance(x, np.generic) else "array"
      return [kind, array.dtype.name, *array.shape]
    if x is None or isinstance(x, str | bool | int | float):
      return x
    if isinstance(x, dict):
      return ["dict", *(node_of(part) for item in x.items() for part in item)]
    if type(x) is tuple and len(x) > _SHORT:
      if id(x) in places:
        return ["again", places[id(x)]]
      node = ["long", *map(node_of, x)]
      places[id(x)] = len(long_tuples)
      long_tuples.append(x)
      return node
    if type(x) in _CONTAINERS.values():
      return [type(x).__name__, *map(node_of, x)]
    values = (getattr(x, name) for name in _field_names(type(x)))
    return ["record", type(x).__module__, type(x).__name__, *map(node_of, values)]

  header = json.dumps(node_of(value), separators=(",", ":")).encode()
  return b"".join([len(header).to_bytes(_SIZE_BYTES), header, *arrays])


def decode(message: bytes) -> Any:
  """The value that `encode` was given, with NumPy arrays in place of JAX's."""
  offset = _SIZE_BYTES + int.from_bytes(message[:_SIZE_BYTES])
  long_tuples: list[tuple[Any, ...]] = []

  def value_of(node: Any) -> Any:
    nonlocal offset
    if not isinstance(node, list):
      return node
    kind, *parts = node
    if kind in ("array", "scalar"):
      dtype, shape = _numeric(np.dtype(parts[0])), parts[1:]
      array = np.frombuffer(message, dtype, math.prod(shape), offset)
      offset += array.nbytes
      return array[0] if kind == "scalar" else array.reshape(shape).copy()
    if kind == "again":
      return long_tuples[parts[0]]
    items = [value_of(part) for part in parts]
    if kind == "record":
      return _record(*items)
    if kind == "dict":
      return dict(zip(items[::2], items[1::2]))
    if kind == "long":
      long_tuples.append(tuple(items))
      return long_tuples[-1]
    return _CONTAINERS[kind](items)

  return value_of(json.loads(message[_SIZE_BYTES:offset]))


def _numeric(dtype: np.dtype) -> np.dtype:
  if dtype.kind not in "biufc" and dtype != jnp.bfloat16:
    raise TypeError(f"processes cannot exchange an array of {dtype}")
  return dtype


def _is_ours(module: str) -> bool:
  return module.startswith("jaxsvm.")


def _field_names(kind: Any) -> tuple[str, ...]:
  if isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields"):
    return kind._fields
  if dataclasses.is_dataclass(kind) and _is_ours(kind.__module__):
    return tuple(field.name for field in dataclasses.fields(kind))
  raise TypeError(f"processes exchange arrays and plain data, not {kind!r}")


def _record(module: str, name: str, *values: Any) -> Any:
  home = importlib.import_module(module) if _is_ours(module) else sys.modules[module]
  kind = vars(home)[name]
  fields = dict(zip(_field_names(kind), values, strict=True))
  if issubclass(kind, tuple):
    return tuple.__new__(kind, values)
  record = object.__new__(kind)
  vars(record).update(fields)
  return record
