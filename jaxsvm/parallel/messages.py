"""Values as bytes, for other processes: a JSON tree, and then the arrays in it.

The tree is that of `trees`, with more kinds of node so that values keep their types.
Reading a message calls nothing that it names. A record is rebuilt from its fields
alone, and must be one of our dataclasses or a named tuple.
"""

import dataclasses
import functools
import importlib
import io
import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvm import trees

_CONTAINERS = {x.__name__: x for x in (list, set, frozenset, dict)}
_SIZE_BYTES = 8
# A longer tuple is sent once, however often it occurs: lattices share a vocabulary.
_SHORT = 8


def encode(value: Any) -> bytes:
  """Raises TypeError unless the value is made of arrays, plain data and records."""
  encoder, body = _Encoder(), io.BytesIO()
  node = encoder.encode(value)
  places = trees.write_arrays(body, encoder.arrays)
  header = json.dumps([node, places], separators=(",", ":")).encode()
  return b"".join([len(header).to_bytes(_SIZE_BYTES), header, body.getbuffer()])


def decode(message: bytes) -> Any:
  """The value that `encode` was given, with NumPy arrays in place of JAX's."""
  start = _SIZE_BYTES + int.from_bytes(message[:_SIZE_BYTES])
  node, places = json.loads(message[_SIZE_BYTES:start])

  def array_of(number: int) -> np.ndarray:
    shape, dtype, offset = places[number]
    return np.ndarray(shape, _numeric(np.dtype(dtype)), message, start + offset).copy()

  return _Decoder(array_of, _builder).decode(node)


class _Encoder(trees.Encoder):
  def __init__(self) -> None:
    super().__init__(lambda kind: f"{kind.__module__}:{kind.__name__}")
    self._sent: dict[int, tuple[Any, ...]] = {}

  def encode(self, value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
      return {"scalar": self.encode(np.asarray(value))}
    if isinstance(value, dict):
      return {"container": "dict", "items": [*map(self.encode, value.items())]}
    if type(value) in _CONTAINERS.values():
      return {"container": type(value).__name__, "items": [*map(self.encode, value)]}
    if type(value) is tuple and len(value) > _SHORT:
      if id(value) in self._sent:
        return {"shared": id(value)}
      self._sent[id(value)] = value
      return {"shared": id(value), "items": super().encode(value)}
    if isinstance(value, np.ndarray | jax.Array):
      _numeric(value.dtype)
    elif not isinstance(value, str | bool | int | float | tuple | None):
      _check_record(type(value))
      return self.encode_record(value)
    return super().encode(value)


@dataclasses.dataclass
class _Decoder(trees.Decoder):
  shared: dict[int, tuple[Any, ...]] = dataclasses.field(default_factory=dict)

  def decode(self, node: Any) -> Any:
    if not isinstance(node, dict):
      return super().decode(node)
    if "scalar" in node:
      return self.decode(node["scalar"])[()]
    if "container" in node:
      return _CONTAINERS[node["container"]](self.decode(node["items"]))
    if "shared" in node:
      if "items" in node:
        self.shared[node["shared"]] = self.decode(node["items"])
      return self.shared[node["shared"]]
    return super().decode(node)


def _numeric(dtype: np.dtype) -> np.dtype:
  if dtype.kind not in "biufc" and dtype != jnp.bfloat16:
    raise TypeError(f"processes cannot exchange an array of {dtype}")
  return dtype


def _check_record(kind: Any) -> None:
  is_tuple = isinstance(kind, type) and issubclass(kind, tuple)
  is_ours = dataclasses.is_dataclass(kind) and kind.__module__.startswith("jaxsvm.")
  if not (is_ours or (is_tuple and hasattr(kind, "_fields"))):
    raise TypeError(f"processes exchange arrays and plain data, not {kind!r}")


@functools.cache
def _builder(name: str) -> Callable[..., Any]:
  """Returns a function that makes a record of its fields, and runs none of its code."""
  module, name = name.split(":")
  if module.startswith("jaxsvm."):
    importlib.import_module(module)
  kind = vars(sys.modules[module])[name]
  _check_record(kind)

  def build(**fields: Any) -> Any:
    if issubclass(kind, tuple):
      return tuple.__new__(kind, [fields[name] for name in kind._fields])
    record = object.__new__(kind)
    vars(record).update(fields)
    return record

  return build
