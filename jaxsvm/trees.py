"""Turns a tree of records into JSON and a list of arrays, and back, without pickle.

{"array": n} stands for array n, {"dict": {...}} for a dictionary, {"type": name,
"fields": {...}} for a dataclass or named tuple, and a list for any other sequence.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import IO, Any

import numpy as np

# An array's shape, the name of its type, and the offset of its bytes.
Place = tuple[tuple[int, ...], str, int]
_ALIGNMENT = 64


class TreeEncoder:
  """Makes JSON nodes, and collects in `arrays` the arrays that they refer to."""

  def __init__(self, name_of: Callable[[type], str]) -> None:
    self.arrays: list[np.ndarray] = []
    self._name_of = name_of

  def encode(self, value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int | float):
      return value
    if isinstance(value, np.generic):
      return value.item()
    if hasattr(value, "__array__"):
      self.arrays.append(np.asarray(value, order="C"))
      return {"array": len(self.arrays) - 1}
    if isinstance(value, dict):
      return {"dict": {key: self.encode(item) for key, item in value.items()}}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
      return self.encode_record(value)
    return [self.encode(item) for item in value]

  def encode_record(self, value: Any) -> Any:
    if dataclasses.is_dataclass(value):
      names = [field.name for field in dataclasses.fields(value)]
    else:
      names = value._fields
    fields = {name: self.encode(getattr(value, name)) for name in names}
    return {"type": self._name_of(type(value)), "fields": fields}


@dataclasses.dataclass
class TreeDecoder:
  """Makes values of JSON nodes, given array n and what builds each type of record."""

  array_of: Callable[[int], np.ndarray]
  type_of: Callable[[str], Callable[..., Any]]

  def decode(self, node: Any) -> Any:
    if isinstance(node, list):
      return tuple(self.decode(item) for item in node)
    if not isinstance(node, dict):
      return node
    if "array" in node:
      return self.array_of(node["array"])
    items = node["dict"] if "dict" in node else node["fields"]
    fields = {key: self.decode(item) for key, item in items.items()}
    return fields if "dict" in node else self.type_of(node["type"])(**fields)


def write_arrays(stream: IO[bytes], arrays: Iterable[Any]) -> list[Place]:
  """Writes arrays end to end, so that `np.ndarray` can view each one in place."""
  start, places = stream.tell(), []
  for array in map(np.asarray, arrays):
    places.append((array.shape, array.dtype.name, stream.tell() - start))
    stream.write(array.astype(array.dtype.name, copy=False).tobytes())
    stream.write(bytes(_ALIGNMENT - array.nbytes % _ALIGNMENT))
  return places
