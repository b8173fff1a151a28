"""The main result of Venkataramani and Das, "Support Vector Machines for Segmental
Minimum Bayes Risk Decoding", by cross-validation on `an4`.

  python -m experiments.segmental_mbr --tasks=tasks --work=work
"""

from experiments import common, dev_folds
from experiments.comparisons import Comparison, Row
from experiments.recipes import ENCODER, UNADAPTED, folds

MMI = UNADAPTED.then("--method=mmi")
AS_PRINTED = Row(
  "The paper's GiniSVMs, voting by a threshold",
  MMI.then("--method=confusion --gini --kernel=tanh --combination=threshold"),
  9,
)
DEFAULT = Row("`confusion`", MMI.then("--method=confusion"))
BEST = Row("`deep` on Whisper's encoder", ENCODER.then("--method=deep"))
COMPARISON = Comparison(
  [
    Row("ML triphones", UNADAPTED),
    Row("MMI triphones", MMI),
    Row("Segmental minimum Bayes risk, with no SVMs", MMI.decoded("--rule=smbr")),
    AS_PRINTED,
    DEFAULT,
    BEST,
  ],
  {"WER %": folds("an4")},
  MMI,
  dev_folds.Runner,
)


def run(space: common.Workspace) -> None:
  space.report("segmental-mbr", COMPARISON.table(space))


if __name__ == "__main__":
  common.main(run)
