"""The options of `--method=deep`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxsvm.errors import InputError, check_range

LOSSES = ("softmax_margin", "hinge", "mmi", "expected_errors", "cross_entropy")


@dataclasses.dataclass(frozen=True)
class DeepOptions:
  """The network and its training. Fields left as `None` follow the data.

  Attributes:
    effort: Trades time for accuracy: a factor on the steps, which also gives more
      copies and a wider network.
    loss: "softmax_margin", "hinge", "mmi", "expected_errors" or "cross_entropy".
    margin: By how much a path must lose for each 30 ms in a wrong state.
    width: Of the network's hidden layers.
    depth: How many residual blocks the network has.
    steps: Of the optimiser, each on about 30 seconds of speech.
    learning_rate: The optimiser's largest.
    base_scores: Whether the network reads the HMMs' posteriors, beside the features. By
      default it does, except for over 400 tied triphone states without VTS.
    correction_weight: From 0, the HMMs alone, to 1, the network alone.
    network: From Python, `network(key, inputs, outputs)` makes a network of your own: a
      callable pytree from [time, inputs] to [time, outputs]. To save it, first call
      `register_network`; its name then serves here too.
  """

  effort: float = 1.0
  loss: str = "softmax_margin"
  margin: float = 1.0
  width: int | None = None
  depth: int = 5
  steps: int | None = None
  learning_rate: float = 6e-3
  base_scores: bool | None = None
  correction_weight: float | None = None
  network: Callable[..., Any] | str | None = dataclasses.field(
    default=None, metadata={"flag": False}
  )

  def __post_init__(self) -> None:
    check_range(
      self, "effort width steps learning_rate", "margin depth correction_weight"
    )
    if self.loss not in LOSSES:
      raise InputError(f"no loss {self.loss!r}; choose from {', '.join(LOSSES)}")
    if (self.correction_weight or 0) > 1:
      raise InputError(
        f"correction_weight must be at most 1, not {self.correction_weight}"
      )
