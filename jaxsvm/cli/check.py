"""Checks that a GPU or TPU gives the CPU's results, and times both.

  jaxsvm check [--devices=N] [--utterances=N]

A difference is the largest error in a result over its largest value. Times leave out
compilation, and include copying to and from the device. The status is 1 if any differ.
"""

import time
from typing import Any

import jax
import numpy as np
from absl import flags

from jaxsvm.cli.workloads import WORKLOADS, Workload
from jaxsvm.errors import InputError
from jaxsvm.parallel import cluster

_REPEATS = 3


def define_flags(values: flags.FlagValues) -> None:
  flags.DEFINE_integer(
    "devices", 1, "Local devices to shard over; 0 for all.", 0, flag_values=values
  )
  flags.DEFINE_integer(
    "utterances", 1024, "The size of the work.", 8, 16_384, flag_values=values
  )


def _timed(workload: Workload, count: int) -> tuple[Any, float]:
  work, seconds = workload.make(count), []
  for _ in range(_REPEATS):
    start = time.perf_counter()
    result = jax.device_get(work())
    seconds.append(time.perf_counter() - start)
  return result, min(seconds)


def difference(result: Any, expected: Any) -> float:
  """The worst relative error of any array; NaN if either holds one."""
  errors = jax.tree.map(
    lambda x, y: np.abs(x - y).max() / (np.abs(y).max() or 1), result, expected
  )
  return float(np.max(jax.tree.leaves(errors)))


def run(values: flags.FlagValues) -> None:
  try:
    cpu = jax.devices("cpu")[0]
  except RuntimeError as error:
    raise InputError(f"JAX cannot start on the CPU: {error}") from error
  cluster.use_devices(values.devices or None)
  devices, failed = cluster.devices(), []
  print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}")
  if cluster.platform() == "cpu":
    print("No accelerator is in use, so the CPU is compared with itself.")
  print(f"{'':<22}{'Device, ms':>12}{'CPU, ms':>10}{'Speed-up':>10}{'Difference':>12}")
  for name, workload in WORKLOADS.items():
    cluster.use_devices(len(devices))
    result, seconds = _timed(workload, values.utterances)
    cluster.use_devices(1)
    with jax.default_device(cpu):
      expected, cpu_seconds = _timed(workload, values.utterances)
    error_size = difference(result, expected)
    times = f"{1e3 * seconds:12.1f}{1e3 * cpu_seconds:10.1f}"
    print(
      f"{name:<22}{times}{cpu_seconds / seconds:10.1f}{error_size:12.0e}", flush=True
    )
    if not error_size <= workload.tolerance:
      failed.append(name)
  if failed:
    raise InputError(f"these differ from the CPU's results: {', '.join(failed)}")
  print("All results agree.")
