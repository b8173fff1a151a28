"""The training methods that start from ML models, and the one table that lists them.

A method is a function `train(job, options) -> Model`, and a dataclass in `options`
whose fields become flags. Any `check(model, options)` beside `train` may refuse before
the HMMs are trained. Importing this package imports no method.
"""

from typing import Any, NamedTuple


class Method(NamedTuple):
  """The module with a method's `train`, its options class, and what its name sets."""

  module: str
  options: str
  preset: dict[str, Any]


METHODS = {
  "svm": Method("pairwise.training", "SvmOptions", {}),
  "deep": Method("deep.training", "DeepOptions", {}),
  "best": Method("best", "BestOptions", {}),
  "confusion": Method("confusion.training", "ConfusionOptions", {}),
  **{
    name: Method("structured.training", "StructuredOptions", {"criterion": name})
    for name in ("structured", "multiclass", "cml")
  },
  **{
    name: Method(
      "discriminative.training", "DiscriminativeOptions", {"criterion": name}
    )
    for name in ("mmi", "mce", "sme_u", "sme_uc", "sme_f", "sme_fc", "sme_w")
  },
}
# The module of each class that a method puts in model files.
STORED = {
  "Combination": "options",
  "Confusion": "confusion.rescorer",
  "LogLinear": "structured.rescorer",
  "PairScorer": "confusion.rescorer",
  "Pairwise": "pairwise.rescorer",
  "SegmentSpace": "structured.features",
}
