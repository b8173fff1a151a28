"""Table 3 of Gales and Flego, "Discriminative Classifiers with Generative Kernels for
Noise Robust Speech Recognition", on `strings`.

  python -m experiments.noise_robust_kernels --tasks=tasks --work=work
"""

from experiments import common
from experiments.comparisons import Comparison, Row
from experiments.recipes import ENCODER, ML, Split, System

# The papers keep the HMMs as clean speech made them, and make no copies.
PLAIN = "--copies=0 --noadaptive_training --noroot"
SETS = {f"Set {x}": [Split("strings", noises=x)] for x in "ABC"}


def in_noise(flags: str) -> System:
  """A method that starts from the clean HMMs, and trains on noisy speech."""
  return ML.then(f"{flags} --vts", noisy=True)


VTS = Row("HMMs with VTS", ML.decoded("--vts"))
# Every method tunes the word penalty in noise, so this shows what that alone is worth.
TUNED = Row(
  "With the word penalty tuned in noise",
  in_noise("--method=ml --copies=0 --noadaptive_training"),
)
# The paper removes 23, 19 and 14% of the errors in the three sets, or 19% of them all.
AS_PRINTED = Row(
  "The paper's SVMs",
  in_noise(
    f"--method=svm {PLAIN} --scores=means --nopooled --dimensions=1500 "
    "--context_frames=0"
  ),
  19,
)
DEFAULT = Row("`svm`", in_noise("--method=svm"))
BEST = Row("`best` on Whisper's encoder", ENCODER.then("--method=best"))
COMPARISON = Comparison(
  [
    Row("HMMs alone", ML.decoded("--novts")),
    VTS,
    TUNED,
    AS_PRINTED,
    Row("Adaptive ML training", in_noise("--method=ml")),
    DEFAULT,
    Row("`best`", in_noise("--method=best")),
    BEST,
  ],
  SETS,
  VTS.system,
)


def run(space: common.Workspace) -> None:
  space.report("noise-robust-kernels", COMPARISON.table(space))


if __name__ == "__main__":
  common.main(run)
