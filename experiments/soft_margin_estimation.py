"""Table 1 of Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR", on
`books`.

  python -m experiments.soft_margin_estimation --tasks=tasks --work=work
"""

from experiments import common
from experiments.comparisons import Comparison, Row
from experiments.recipes import ENCODER, UNADAPTED, Split

BOOKS = {"WER %": [Split("books")]}


def _printed(method: str, gain: float) -> Row:
  """The paper has no I-smoothing, and selects frames by their arcs."""
  flags = f"--method={method} --i_smoothing=0"
  if method.startswith("sme_f"):
    flags = f"--method={method} --selection=arcs --i_smoothing=0"
  return Row(f"The paper's `{method}`", UNADAPTED.then(flags), gain)


AS_PRINTED = _printed("sme_fc", 19)
DEFAULT = Row("`sme_fc`", UNADAPTED.then("--method=sme_fc"))
BEST = Row("`deep` on Whisper's encoder", ENCODER.then("--method=deep"))
COMPARISON = Comparison(
  [
    Row("ML triphones", UNADAPTED),
    _printed("mce", 9),
    _printed("sme_u", 13),
    _printed("sme_uc", 13),
    _printed("sme_f", 12),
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
