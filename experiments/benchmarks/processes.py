"""Times training steps in one process and in two, with a core for each.

  python -m experiments.benchmarks.processes --tasks=tasks --work=work [--quick]

The processes meet on the loopback interface. A loop of matmuls that exchanges nothing
shows what two of the machine's cores can give: less than 2 if they are hyperthreads.
"""

import contextlib
import functools
import json
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from absl import flags

from experiments import common
from experiments.benchmarks import timing
from experiments.benchmarks.hmm import baum_welch_step
from jaxsvm import neural
from jaxsvm.parallel import cluster
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.deep.examples import Examples, objective_for
from jaxsvm.systems.methods.deep.training import BATCH, Descent
from jaxsvm.systems.methods.discriminative import training as discriminative
from jaxsvm.systems.methods.options import DeepOptions

_ADDRESS = flags.DEFINE_string("address", None, "For a child: where the two meet.")
_INDEX = flags.DEFINE_integer("index", None, "For a child: its number.")
_REPEATS, _UPDATES, _MATMULS = 3, 30, 480


def _seconds(work: Callable[[], object]) -> float:
  """The least of a few runs after the first. All processes start and end together."""

  def together() -> None:
    work()
    cluster.gather(None)

  return min([timing.once(together)[0] for _ in range(1 + _REPEATS)][1:])


def _times(space: common.Workspace) -> dict[str, float]:
  model, speech = space.baseline("an4"), space.speech("an4", "train")
  options, matrix = (
    discriminative.DiscriminativeOptions("sme_fc"),
    np.eye(512, dtype="f"),
  )
  trainer = discriminative.Trainer([Part(model, speech)], options.training_beam)
  share = range(_MATMULS // cluster.process_count())
  with contextlib.closing(Examples(model, speech)) as examples:
    encoder, excerpts = examples.encoder, examples.excerpts
    network: Any = neural.conv_net(
      jax.random.key(0), encoder.input_size, model.pdf_count
    )
    descent = Descent(
      network, objective_for(encoder, excerpts, DeepOptions()), 1000, 1e-3
    )
    batches = examples.batches(excerpts, BATCH, np.random.default_rng(0))
    works: dict[str, Callable[[], object]] = {
      "Matmuls that exchange nothing": lambda: [(matrix @ matrix)[0, 0] for _ in share],
      "A Baum-Welch iteration": baum_welch_step(model, speech),
      "An iteration of `sme_fc`": functools.partial(
        trainer.step, model, model.hmms.gaussians, options
      ),
      f"{_UPDATES} updates of `deep`": lambda: [
        descent.step(next(batches)) for _ in range(_UPDATES)
      ],
    }
    return {name: _seconds(work) for name, work in works.items()}


def _free_address() -> str:
  """JAX's collectives listen at the host's name, which must not be a public one."""
  if not socket.gethostbyname(socket.gethostname()).startswith("127."):
    raise SystemExit("This host's name does not resolve to loopback.")
  with socket.create_server(("127.0.0.1", 0)) as probe:
    return f"127.0.0.1:{probe.getsockname()[1]}"


def _in_children(space: common.Workspace, count: int) -> dict[str, float]:
  cores = sorted(os.sched_getaffinity(0))
  command = [sys.executable, "-m", __spec__.name, *space.arguments()]
  command += [f"--address={_free_address()}"] * (count > 1)
  children = [
    subprocess.Popen(
      ["taskset", "-c", str(cores[index]), *command, f"--index={index}"],
      stdout=subprocess.PIPE,
      text=True,
    )
    for index in range(count)
  ]
  outputs = [child.communicate()[0] for child in children]
  if any(child.returncode for child in children):
    raise SystemExit("A process failed.")
  return json.loads(outputs[0].splitlines()[-1])


def run(space: common.Workspace) -> None:
  if _INDEX.value is not None:
    if _ADDRESS.value:
      cluster.connect(_ADDRESS.value, 2, _INDEX.value)
    print(json.dumps(_times(space)))
    return
  space.baseline("an4")
  one, two = _in_children(space, 1), _in_children(space, 2)
  rows = [[name, one[name], two[name], one[name] / two[name]] for name in one]
  header = "Work, on `an4`", "One process, s", "Two, s", "Ratio"
  space.report("speed-processes", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
