"""Which devices and processes share the passes over a corpus, and their messages.

Every process runs the same program and holds the same model. Each reads and works on
its own share of the utterances, and they exchange results at the end of each pass.

Reading a message calls nothing that it names. A record is rebuilt from its fields
alone, and must be one of our dataclasses or a named tuple.
"""

import contextlib
import contextvars
import dataclasses
import functools
import importlib
import io
import json
import os
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging

from jaxsvm import trees
from jaxsvm.errors import InputError

T = TypeVar("T")

_HEARTBEAT_SECONDS = 60
_LEAST_MESSAGE_BYTES = 2**14
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"
_LOCAL_FAULTS = "RESOURCE_EXHAUSTED", "UNIMPLEMENTED"
_ALONE = contextvars.ContextVar("alone", default=False)
_device_count = 1
_CONTAINERS = {x.__name__: x for x in (list, set, frozenset, dict)}
_SIZE_BYTES = 8
# A longer tuple is sent once, however often it occurs: lattices share a vocabulary.
_SHORT = 8


class ProcessLostError(InputError):
  """Another process of this run has stopped."""


def connect(
  coordinator: str | None = None,
  processes: int | None = None,
  index: int | None = None,
  gpus: int = 1,
) -> None:
  """Joins the other processes of a run. Call it before any other use of JAX.

  Args:
    coordinator: The host:port at which process 0 listens. With no arguments, JAX asks
      Slurm, Open MPI or the TPU runtime.
    processes: How many there are.
    index: This one's number, from 0.
    gpus: How many of its host's GPUs each takes; 0 for all.
  """
  explicit: dict[str, Any] = {}
  if (coordinator, processes, index) != (None, None, None):
    if not coordinator or processes is None or index not in range(processes):
      raise InputError(
        "a distributed run needs a coordinator, a number of processes, and a process "
        "id below that number"
      )
    explicit = {
      "coordinator_bind_address": coordinator,
      "cluster_detection_method": "deactivate",
    }
  try:
    jax.distributed.initialize(
      coordinator,
      processes,
      index,
      heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
      **explicit,
    )
    if explicit or gpus != 1:  # Under Slurm or Open MPI, JAX has dealt one each.
      _take_own_gpus(gpus, is_dealt=not explicit)
    jax.devices()  # Fails if a host has too few.
  except (ValueError, RuntimeError) as error:
    raise InputError(f"cannot join the distributed run: {error}") from error


def _take_own_gpus(count: int, is_dealt: bool) -> None:
  """Deals a host's GPUs among its processes, which would otherwise all take the first.

  Processes that the environment shows different GPUs do not compete for them.
  """
  from jax._src import distributed  # JAX has no public way to talk before it starts.

  state = distributed.global_state
  client: Any = state.client
  pool = repr((socket.gethostname(), *map(os.environ.get, _VISIBLE_GPUS)))
  if "SLURM_GPUS_PER_TASK" in os.environ and is_dealt:  # Each numbers its own from 0.
    pool += str(state.process_id)
  client.key_value_set(f"jaxsvm/pool/{state.process_id}", pool)
  pools = [
    client.blocking_key_value_get(f"jaxsvm/pool/{other}", 1000 * _HEARTBEAT_SECONDS)
    for other in range(state.num_processes)
  ]
  if "JAX_LOCAL_DEVICE_IDS" in os.environ:
    return
  if is_dealt and not count and pools.count(pool) > 1:
    logging.warning("Tasks share a host, so each takes one GPU; --devices=N takes N")
    return
  gpus = ",".join(map(str, own_gpus(pools, state.process_id, count)))
  for platform in ("cuda", "rocm") if gpus or is_dealt else ():
    jax.config.update(f"jax_{platform}_visible_devices", gpus or "all")


def own_gpus(pools: Sequence[str], index: int, count: int) -> range:
  """The `count` GPUs of process `index`, given each one's pool; for 0, no limit."""
  if not count and pools.count(pools[index]) > 1:
    raise InputError(
      "processes that share a host cannot each take all of its devices; say how many"
    )
  first = count * pools[:index].count(pools[index])
  return range(first, first + count)


def use_devices(count: int | None = None) -> None:
  """Shards every later batch over `count` local devices, or over all of them."""
  global _device_count
  available = jax.local_device_count()
  if count is not None and not 1 <= count <= available:
    raise InputError(f"asked for {count} devices, but JAX sees {available}")
  _device_count = count or available


def platform() -> str:
  """Where work runs, such as "cpu" or "gpu"; `jax.default_device` can change it."""
  chosen = jax.default_device.value
  return getattr(chosen, "platform", chosen) or jax.default_backend()


def devices() -> tuple[Any, ...]:
  """The local devices in use, from any `jax.default_device` on."""
  chosen = jax.default_device.value
  local = jax.local_devices(backend=getattr(chosen, "platform", chosen))
  first = local.index(chosen) if chosen in local else 0
  return tuple((local[first:] + local[:first])[:_device_count])


def all_devices() -> tuple[Any, ...]:
  """The devices in use in all the processes, for a program that they run together."""
  if process_count() == 1:
    return devices()
  by_id = {device.id: device for device in jax.devices(platform())}
  return tuple(by_id[x] for ids in gather([x.id for x in devices()]) for x in ids)


def is_writer() -> bool:
  """Whether this is the one process that writes results."""
  return jax.process_index() == 0


def process_count() -> int:
  """How many processes share the work in hand."""
  return 1 if _ALONE.get() else jax.process_count()


def owner(index: int) -> int:
  """The process that works on item `index` of a list."""
  return jax.process_index() if _ALONE.get() else index % jax.process_count()


def owns(index: int, array: Any) -> bool:
  """Whether this process reads an array: by its `owner`, or its place in a list."""
  return getattr(array, "owner", owner(index)) == jax.process_index()


def own_run(count: int) -> list[int]:
  """This process's run of `count` items, when each process takes an equal run."""
  runs = np.array_split(np.arange(count), process_count())
  return runs[jax.process_index() % len(runs)].tolist()


@contextlib.contextmanager
def alone() -> Iterator[None]:
  """Within this, passes send nothing, and must be given only what this process owns."""
  token = _ALONE.set(True)
  try:
    yield
  finally:
    _ALONE.reset(token)


@contextlib.contextmanager
def exchanging() -> Iterator[None]:
  """Reports a failed exchange between processes as the loss of one."""
  try:
    yield
  except (jax.errors.JaxRuntimeError, ValueError) as error:
    if process_count() == 1 or any(x in str(error) for x in _LOCAL_FAULTS):
      raise
    raise ProcessLostError(
      "another process of this run has stopped; start them all again to resume"
    ) from error


def gather(value: T) -> list[T]:
  """Every process's value, in process order. All processes must call it together."""
  if process_count() == 1:
    return [value]
  from jax.experimental import multihost_utils

  message = np.frombuffer(encode_message(value), np.uint8)
  with exchanging():
    sizes = multihost_utils.process_allgather(np.int32(len(message)))
    # Each length is a program to compile, so there are few.
    length = max(1 << int(sizes.max()).bit_length(), _LEAST_MESSAGE_BYTES)
    rows = multihost_utils.process_allgather(
      np.pad(message, (0, length - len(message)))
    )
  return [decode_message(row[:size].tobytes()) for row, size in zip(rows, sizes)]


def agreed(value: T) -> T:
  """Returns the value that the writer passed, in every process.

  A GPU adds in no fixed order, so processes that repeat a calculation can disagree.
  Whatever decides which pass comes next goes through here.
  """
  shares: list[Any] = gather(value if is_writer() or _ALONE.get() else None)
  return shares[0]


def encode_message(value: Any) -> bytes:
  """Returns a JSON tree and its arrays. The value must be made of data and records."""
  encoder, body = _Encoder(), io.BytesIO()
  node = encoder.encode(value)
  places = trees.write_arrays(body, encoder.arrays)
  header = json.dumps([node, places], separators=(",", ":")).encode()
  return b"".join([len(header).to_bytes(_SIZE_BYTES), header, body.getbuffer()])


def decode_message(message: bytes) -> Any:
  """The value that was encoded, with NumPy arrays in place of JAX's."""
  start = _SIZE_BYTES + int.from_bytes(message[:_SIZE_BYTES])
  node, places = json.loads(message[_SIZE_BYTES:start])

  def array_of(number: int) -> np.ndarray:
    shape, dtype, offset = places[number]
    return np.ndarray(shape, _numeric(np.dtype(dtype)), message, start + offset).copy()

  return _Decoder(array_of, _builder).decode(node)


class _Encoder(trees.TreeEncoder):
  """Adds the kinds of node with which values keep their types."""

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
class _Decoder(trees.TreeDecoder):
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
