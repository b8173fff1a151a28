"""The training methods that start from ML models, and the one table that lists them.

A method is a package. Its `options` module has a dataclass, whose fields become flags,
and its `training` module has `train(job, options) -> Model`. Its `STORED` gives the
module of each class that it puts in model files.
"""

from typing import Any, NamedTuple


class Method(NamedTuple):
  """A package in `systems`, its options class, and the options that the name sets."""

  package: str
  options: str
  preset: dict[str, Any]


METHODS = {
  "svm": Method("methods.pairwise", "SvmOptions", {}),
  "deep": Method("methods.deep", "DeepOptions", {}),
  "best": Method("recipe", "BestOptions", {}),
  "confusion": Method("methods.confusion", "ConfusionOptions", {}),
  **{
    name: Method("methods.structured", "StructuredOptions", {"criterion": name})
    for name in ("structured", "multiclass", "cml")
  },
  **{
    name: Method("methods.discriminative", "DiscriminativeOptions", {"criterion": name})
    for name in ("mmi", "mce", "sme_u", "sme_uc", "sme_f", "sme_fc", "sme_w")
  },
}
