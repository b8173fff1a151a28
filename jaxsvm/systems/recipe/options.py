"""The options of `--method=best`."""

import dataclasses

from jaxsvm.errors import check_range


@dataclasses.dataclass(frozen=True)
class BestOptions:
  """The recipe chooses all else.

  Attributes:
    effort: Trades time for accuracy. The network trains as `deep` does at twice this.
  """

  effort: float = 1.0

  def __post_init__(self) -> None:
    check_range(self, "effort")
