"""Compiles a function of a batch, for one device or sharded over several."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxsvm.parallel import buckets, cluster, executables

T = TypeVar("T")
Devices = tuple[Any, ...]
_AXIS = "batch"
_ENDLESS = 1e15  # Frames.
_WIDE = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
_PLAIN = {
  "xla_cpu_use_fusion_emitters": False,
  "xla_cpu_parallel_codegen_split_count": 1,
}


class Level(NamedTuple):
  """How hard XLA works on a CPU's program, and the relative times that result."""

  compiling: float
  running: float
  switches: tuple[tuple[str, Any], ...]


def _switches(optimisation: int, others: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
  return *(_WIDE | others).items(), ("xla_backend_optimization_level", optimisation)


# An optimisation of 3 unrolls short loops to harm.
_LEVELS = (
  Level(0.35, 12.0, _switches(0, _PLAIN)),
  Level(1.0, 1.25, _switches(2, _PLAIN)),
  Level(2.0, 1.0, _switches(2, {})),
)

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
  folder = executables.FOLDER.get()
  program = _program(folder, function, structure, static, devices, level(work))
  return functools.partial(program, place(traced, devices, sharded=False))


def level(work: float) -> Level:
  """Returns the level that finishes soonest, for so many frames of a typical pass."""
  compilations = min(work, _ENDLESS) / buckets.FRAMES_PER_COMPILATION
  return min(_LEVELS, key=lambda x: x.compiling + compilations * x.running)


def signature(shared: Any) -> Hashable:
  """Returns all that a program depends on in the `shared` of `bind`."""
  leaves, structure = jax.tree.flatten(shared)
  return structure, *((x.shape, x.dtype) if _is_array(x) else x for x in leaves)


def lightly(function: Callable[..., T], *arguments: Any) -> T:
  """Runs a function whose work is far less than its compilation, such as an M-step.

  The arguments are as `shared` is in `bind`, and the result is on the host.
  """
  program = bind(_with_no_batch, (function, *arguments), cluster.devices()[:1], 0)
  return jax.device_get(program(None)[1])


def _with_no_batch(function: Callable[..., Any], *arguments: Any) -> tuple[None, Any]:
  return None, function(*arguments[:-1])


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
  """`jax.jit`, with the compiler's switches for the largest jobs."""
  return jax.jit(
    function, compiler_options=_options(cluster.platform(), _LEVELS[-1]), **options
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


def _options(platform: str, level: Level) -> dict[str, Any]:
  """Returns the switches of a level, less any that this XLA lacks."""
  if platform != "cpu":
    return {}
  wanted = level.switches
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
  level: Level,
) -> Callable[..., Any]:
  """Returns the compiled function. That for a single CPU device is kept in `folder`."""
  make = functools.partial(_compile, function, structure, static, devices, level)
  if not folder or jax.device_count() > 1 or devices[0].platform != "cpu":
    return make()
  identity = executables.identity_of(function, structure, static, level)
  return executables.Kept(folder, identity, make) if identity else make()


def _compile(
  function: Callable[..., Any],
  structure: Any,
  static: tuple[Any, ...],
  devices: Devices,
  level: Level,
  suffix: str = "",
) -> Callable[..., Any]:
  def run(traced: list[Any], batch: Any) -> tuple[Any, Any]:
    leaves = [x if x is not None else y for x, y in zip(traced, static)]
    sums, rows = function(*structure.unflatten(leaves), batch)
    return _summed(sums) if len(devices) > 1 else sums, rows

  run.__name__ = function.__name__ + suffix
  options = _options(devices[0].platform, level)
  jit = functools.partial(jax.jit, compiler_options=options)
  if len(devices) == 1:
    return jit(run)
  specs, mesh = (PartitionSpec(), PartitionSpec(_AXIS)), _mesh(devices)
  return jit(
    jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
  )
