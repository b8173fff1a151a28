"""Runs every benchmark in turn, and keeps their tables for `experiments.tables`.

  python -m experiments.benchmarks --tasks=tasks --work=work [--only=hmm,svm] [--quick]

Nothing else should be running. Finished benchmarks are kept in WORK and not repeated.
"""

import functools
import os

from absl import flags

from experiments import common
from experiments.benchmarks import timing

_ONLY = flags.DEFINE_list("only", None, "The benchmarks to run; by default, all.")
BENCHMARKS = (
  "hmm",
  "unsupervised",
  "svm",
  "mfcc",
  "second_order",
  "decoding",
  "vts",
  "deep",
  "discriminative",
  "cutting_plane",
  "labelling",
  "scale",
  "hours",
  "processes",
  "commands",
  "start_up",
  "release",
)


def run(space: common.Workspace) -> None:
  # Without a compilation cache, a first call includes its compilation.
  environment = {
    k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"
  }
  for name in _ONLY.value or BENCHMARKS:
    measure = functools.partial(
      timing.output_of, f"experiments.benchmarks.{name}", space.arguments(), environment
    )
    print(space.stage(f"benchmark-{name}", measure), flush=True)


if __name__ == "__main__":
  common.main(run)
