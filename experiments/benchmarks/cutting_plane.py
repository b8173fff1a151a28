"""Time and memory of training with the degree-2 kernel, up to the paper's size.

  python -m experiments.benchmarks.cutting_plane --tasks=tasks --work=work

The training split of `strings` is mixed with the training noises until there are
enough utterances. Each noise model comes from the first and last frames alone. Each
size runs in a process of its own, so the figures include compilation.
"""

import numpy as np
from absl import flags

from experiments import common, noisy
from experiments.benchmarks import timing
from jaxsvm.data import mixing
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.methods.structured import training as log_linear_training
from jaxsvm.systems.methods.structured.features import segment_space
from jaxsvm.systems.methods.structured.training import training_examples

SIZES = (844, 8440)
_QUICK_SIZES = (20,)
_OPTIONS = log_linear_training.StructuredOptions(
  scores=(), kernel="polynomial", resegment=False
)
_SETTINGS = log_linear_training.Settings(c=1.0, epsilon=1.0)
_HEADER = (
  "Utterances",
  "Segments",
  "Support",
  "Lattices and features, s (CPU s)",
  "Cutting planes, s (CPU s)",
  "Gap / dual",
  "Peak GB",
)


def measure(workspace: common.Workspace, size: int) -> list[object]:
  """One row of the table."""
  model = noisy.NoisyTask(workspace, "strings").vts_model()
  rounds = -(-size // len(workspace.corpus("strings", "train")))
  mixed = workspace.noisy("strings", "train", mixing.TRAINING_CONDITIONS, rounds=rounds)
  speech = vts.start_noise(model, [mixed[i * len(mixed) // size] for i in range(size)])
  preparing, solving = np.zeros((2, 2))
  with timing.timed(preparing):
    space = segment_space(model, speech)
    examples = training_examples(model, space, speech, _OPTIONS.training_beam)
  with timing.timed(solving):
    trained = log_linear_training.fit(examples, _OPTIONS, _SETTINGS)
  return [
    size,
    len(examples.ratios),
    np.count_nonzero(common.log_linear_of(trained).expansion.coefficients),
    *(f"{x[0]:.0f} ({x[1]:.0f})" for x in (preparing, solving)),
    f"{trained.curves['duality gap'][-1] / trained.curves['dual objective'][-1]:.1%}",
    timing.peak_gigabytes(),
  ]


def run(workspace: common.Workspace, size: int | None = None) -> None:
  if size:
    print(*measure(workspace, size), sep="\t")
    return
  rows = []
  for each in _QUICK_SIZES if workspace.quick else SIZES:
    arguments = [*workspace.arguments(), f"--size={each}"]
    output = timing.output_of("experiments.benchmarks.cutting_plane", arguments)
    *cells, gigabytes = output.split("\t")
    rows.append([*cells, float(gigabytes)])
  workspace.report("speed-cutting-plane", common.table(_HEADER, rows))


if __name__ == "__main__":
  _SIZE = flags.DEFINE_integer("size", None, "Print the row of this size alone.", 1)
  common.main(lambda workspace: run(workspace, _SIZE.value))
