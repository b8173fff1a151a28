"""Compiles a function of a batch, for one device or sharded over several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxsvm.parallel import cluster, executables

Devices = tuple[Any, ...]
_AXIS = "batch"
_WIDE = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
_PLAIN = {
  "xla_cpu_use_fusion_emitters": False,
  "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA's CPU switches for jobs up to each size, in frames of a typical pass. The first
# set compiles in a seventh of the time of the last, and the second in half; their
# programs take about 2.5 and 1.3 times as long. Without the first, a cold decode of one
# file takes 1.4 times as long. Level 3 unrolls short loops to harm.
_CPU_OPTIONS: dict[float, dict[str, Any]] = {
  100_000: _WIDE | _PLAIN | {"xla_backend_optimization_level": 0},
  3_000_000: _WIDE | _PLAIN | {"xla_backend_optimization_level": 2},
  np.inf: _WIDE | {"xla_backend_optimization_level": 2},
}

# For code that runs a program of its own on several devices.
devices = cluster.devices
all_devices = cluster.all_devices
exchanging = cluster.exchanging


def place(tree: Any, devices: Devices, sharded: bool) -> Any:
  """Copies arrays to the devices: a share of the first axis to each, or the whole."""
  if len(devices) == 1:
    return jax.device_put(tree)
  spec = PartitionSpec(_AXIS) if sharded else PartitionSpec()
  return jax.device_put(tree, jax.NamedSharding(_mesh(devices), spec))


def bind(
  function: Callable[..., Any], shared: Any, devices: Devices, work: float
) -> Callable[[Any], Any]:
  """`function(*shared, batch) -> (sums, rows)` as a compiled function of the batch.

  Arrays in `shared` are traced, and its other leaves are static. `work` is the size of
  the whole job, which decides how much compile time is worth spending.
  """
  leaves, structure = jax.tree.flatten(shared)
  traced = [x if _is_array(x) else None for x in leaves]
  static = tuple(None if _is_array(x) else x for x in leaves)
  size = min(x for x in _CPU_OPTIONS if work <= x)
  program = _program(
    executables.FOLDER.get(), function, structure, static, devices, size
  )
  return functools.partial(program, place(traced, devices, sharded=False))


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
  """`jax.jit`, with the compiler's switches for the largest jobs."""
  return jax.jit(
    function, compiler_options=_options(cluster.platform(), np.inf), **options
  )


@functools.cache
def for_each(function: Callable[..., Any]) -> Callable[..., Any]:
  """Turns a function of one example into one of a batch, with no sums."""

  @functools.wraps(function)
  def mapped(*arguments: Any) -> tuple[None, Any]:
    return None, jax.vmap(functools.partial(function, *arguments[:-1]))(arguments[-1])

  return mapped


def _is_array(leaf: Any) -> bool:
  return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _mesh(devices: Devices) -> jax.sharding.Mesh:
  return jax.sharding.Mesh(np.array(devices), (_AXIS,))


def _summed(tree: Any) -> Any:
  """Adds over devices in one exchange, since each has a latency at any size."""
  flat, restore = ravel_pytree(tree)
  return restore(jax.lax.psum(flat, _AXIS)) if flat.size else tree


def _options(platform: str, size: float) -> dict[str, Any]:
  """Returns the switches for a size of job, less any that this XLA lacks."""
  if platform != "cpu":
    return {}
  wanted = _CPU_OPTIONS[size].items()
  return dict(wanted if _accepts(*wanted) else filter(_accepts, wanted))


@functools.cache
def _accepts(*switches: tuple[str, Any]) -> bool:
  try:
    jax.jit(lambda: None, compiler_options=dict(switches))()
  except jax.errors.JaxRuntimeError:
    return False
  return True


@functools.cache
def _program(
  folder: str | None,
  function: Callable[..., Any],
  structure: Any,
  static: tuple[Any, ...],
  devices: Devices,
  size: float,
) -> Callable[..., Any]:
  """Returns the compiled function. That for a single CPU device is kept in `folder`."""
  make = functools.partial(_compile, function, structure, static, devices, size)
  if not folder or jax.device_count() > 1 or devices[0].platform != "cpu":
    return make()
  identity = executables.identity_of(function, structure, static, size)
  return executables.Kept(folder, identity, make) if identity else make()


def _compile(
  function: Callable[..., Any],
  structure: Any,
  static: tuple[Any, ...],
  devices: Devices,
  size: float,
  suffix: str = "",
) -> Callable[..., Any]:
  def run(traced: list[Any], batch: Any) -> tuple[Any, Any]:
    leaves = [x if x is not None else y for x, y in zip(traced, static)]
    sums, rows = function(*structure.unflatten(leaves), batch)
    return _summed(sums) if len(devices) > 1 else sums, rows

  run.__name__ = function.__name__ + suffix
  options = _options(devices[0].platform, size)
  jit = functools.partial(jax.jit, compiler_options=options)
  if len(devices) == 1:
    return jit(run)
  specs, mesh = (PartitionSpec(), PartitionSpec(_AXIS)), _mesh(devices)
  return jit(
    jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
  )
