"""Table 1 of Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR", on
`books`.

  python -m experiments.soft_margin_estimation --tasks=tasks --work=work
"""

from experiments import common
from experiments.comparisons import Comparison, Row
from experiments.recipes import ENCODER, UNADAPTED, Split

BOOKS = {"WER %": [Split("books")]}
_PRINTED_GAINS = {"mce": 9, "sme_u": 13, "sme_uc": 13, "sme_f": 12}
AS_PRINTED = Row(
  "`sme_fc` with the paper's selection",
  UNADAPTED.then("--method=sme_fc --selection=arcs --i_smoothing=0"),
  19,
)
DEFAULT = Row("`sme_fc`", UNADAPTED.then("--method=sme_fc"))
BEST = Row("`deep` on Whisper's encoder", ENCODER.then("--method=deep"))
COMPARISON = Comparison(
  [
    Row("ML triphones", UNADAPTED),
    *(
      Row(f"`{name}`", UNADAPTED.then(f"--method={name}"), gain)
      for name, gain in _PRINTED_GAINS.items()
    ),
    AS_PRINTED,
    DEFAULT,
    BEST,
  ],
  BOOKS,
  UNADAPTED,
)


def run(space: common.Workspace) -> None:
  space.report("soft-margin-estimation", COMPARISON.table(space))


if __name__ == "__main__":
  common.main(run)
