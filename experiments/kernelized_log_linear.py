"""Table 1 of Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech
Recognition", on `strings`.

  python -m experiments.kernelized_log_linear --tasks=tasks --work=work
"""

from experiments import common
from experiments.comparisons import Comparison, Row
from experiments.noise_robust_kernels import BEST, PLAIN, SETS, VTS, in_noise

_FEATURES = f"{PLAIN} --scores=none --noresegment"
AS_PRINTED = Row(
  "Large margin, polynomial kernel",
  in_noise(f"--method=structured {_FEATURES} --kernel=polynomial"),
  22,
)
DEFAULT = Row("`structured`", in_noise("--method=structured"))
COMPARISON = Comparison(
  [
    VTS,
    Row("Multi-class SVM", in_noise(f"--method=multiclass {PLAIN}"), 13),
    Row("Conditional ML", in_noise(f"--method=cml {_FEATURES}"), 15),
    Row("Large margin, linear", in_noise(f"--method=structured {_FEATURES}"), 19),
    AS_PRINTED,
    DEFAULT,
    BEST,
  ],
  SETS,
  VTS.system,
)


def run(space: common.Workspace) -> None:
  space.report("kernelized-log-linear", COMPARISON.table(space))


if __name__ == "__main__":
  common.main(run)
