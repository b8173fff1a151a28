"""Times an ML and an SME iteration of the `books` system on more and more hours.

  python -m experiments.benchmarks.hours --tasks=tasks --work=work [--copies=1,3,10]

The speech is the training set again and again. Each copy gets its own state paths and
temporary files, but its features and its word lattices are read from WORK/cache.
"""

import functools
import operator

import jax
from absl import flags

from experiments import common, large_vocabulary
from experiments.benchmarks import timing
from jaxsvm.discriminative import updates
from jaxsvm.parallel import cluster
from jaxsvm.systems import training_lattices
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.discriminative.training import Trainer, TrainingLattices
from jaxsvm.systems.methods.options import DiscriminativeOptions
from jaxsvm.systems.ml import viterbi

_COPIES = flags.DEFINE_list("copies", ["1", "3", "10"], "The sizes, in copies.")
_HEADER = "Hours", "ML, s", "Preparing SME, s", "SME, s", "Peak GB so far", "Sums, MB"


def run(space: common.Workspace) -> None:
  books, options = large_vocabulary.Books(space), DiscriminativeOptions("sme_fc")
  model, speech = books.ml, books.adapted("train")
  gaussians, floor = model.hmms.gaussians, model.variance_floor
  hours = sum(len(x.features) for x in speech) * model.frame_seconds / 3600
  parts: list[TrainingLattices] = []

  def prepare(count: int) -> None:
    while len(parts) < count:
      parts.append(Trainer([Part(model, speech)], options.training_beam).lattices[0])
      _ = parts[-1].chunks

  def soft_margin() -> int:
    """Returns the size of what a process would send."""
    setting = gaussians, options.objective, options.acoustic_scale, 0.3
    total = parts[0].statistics(*setting)[1]
    for part in parts[1:]:
      total = jax.tree.map(operator.add, total, part.statistics(*setting)[1])
    jax.block_until_ready(updates.extended_baum_welch(gaussians, total, floor))
    return len(cluster.encode_message(jax.tree.map(lambda x: x.astype(float), total)))

  rows, preparing = [], 0.0
  viterbi.expectation(model, speech[:2])  # Compiles.
  with training_lattices.kept_in(books.cache):
    for count in map(int, _COPIES.value):
      ml, _ = timing.once(
        functools.partial(viterbi.expectation, model, [*speech] * count)
      )
      preparing += timing.once(functools.partial(prepare, count))[0]
      sme, size = timing.once(soft_margin)
      times = (f"{x:.0f}" for x in (count * hours, ml, preparing, sme))
      rows.append([*times, timing.peak_gigabytes(), f"{size / 1e6:.0f}"])
      space.report("speed-hours", common.table(_HEADER, rows))


if __name__ == "__main__":
  common.main(run)
