"""Which devices and processes share the passes over a corpus.

Every process runs the same program and holds the same model. Each reads and works on
its own share of the utterances, and they exchange results at the end of each pass.
"""

import pickle
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsvm.errors import InputError

T = TypeVar("T")

_HEARTBEAT_SECONDS = 60
_device_count = 1


class ProcessLostError(InputError):
  """Another process of this run has stopped."""


def connect(
  coordinator: str | None = None, processes: int | None = None, index: int | None = None
) -> None:
  """Joins the other processes of a run. Call it before any other use of JAX.

  Args:
    coordinator: The host:port at which process 0 listens. With no arguments, JAX asks
      Slurm, Open MPI or the TPU runtime.
    processes: How many there are.
    index: This one's number, from 0.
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
  except (ValueError, RuntimeError) as error:
    raise InputError(f"cannot join the distributed run: {error}") from error


def use_devices(count: int | None = None) -> None:
  """Shards every later batch over `count` local devices, or over all of them."""
  global _device_count
  available = jax.local_device_count()
  if count is not None and not 1 <= count <= available:
    raise InputError(f"asked for {count} devices, but JAX sees {available}")
  _device_count = count or available


def devices() -> tuple[Any, ...]:
  """The local devices in use."""
  return tuple(jax.local_devices()[:_device_count])


def is_writer() -> bool:
  """Whether this is the one process that writes results."""
  return jax.process_index() == 0


def owner(index: int) -> int:
  """The process that works on item `index` of a list."""
  return index % jax.process_count()


def gather(value: T) -> list[T]:
  """Every process's value, in process order. All processes must call it together."""
  if jax.process_count() == 1:
    return [value]
  message = np.frombuffer(pickle.dumps(value), np.uint8)
  try:
    sizes = multihost_utils.process_allgather(np.int32(len(message)))
    padding = (1 << int(sizes.max()).bit_length()) - len(message)
    messages = multihost_utils.process_allgather(np.pad(message, (0, padding)))
  except (jax.errors.JaxRuntimeError, ValueError) as error:
    raise ProcessLostError(
      "another process of this run has stopped; start them all again to resume"
    ) from error
  return [pickle.loads(row[:size].tobytes()) for row, size in zip(messages, sizes)]


def merge(results: dict[int, T]) -> dict[int, T]:
  """Joins the results that each process holds for its own items."""
  return {index: x for share in gather(results) for index, x in share.items()}
