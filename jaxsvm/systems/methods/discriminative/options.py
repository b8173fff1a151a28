"""The options of `--method=mmi`, `mce` and the `sme_` family."""

import dataclasses
import math
from typing import Any

from jaxsvm.discriminative import Criterion
from jaxsvm.errors import InputError, check_range

CRITERIA = {
  "mmi": Criterion("mmi"),
  "mce": Criterion("mce"),
  "sme_u": Criterion("utterance", margin=2.0),
  "sme_uc": Criterion("utterance", margin=2.0, outlier=-5.0),
  "sme_f": Criterion("frame"),
  "sme_fc": Criterion("frame", outlier=0.1),
  "sme_w": Criterion("word", outlier=0.1),
}
_OPTIMISERS = ("ebw", "gpd")
_SELECTIONS = ("labels", "arcs")


@dataclasses.dataclass(frozen=True)
class DiscriminativeOptions:
  """The criterion and its optimiser. Fields left as `None` take its own defaults.

  Attributes:
    criterion: The name of the method.
    updates: The most iterations; dev data chooses among them. 15, or 3 without any.
    acoustic_scale: Multiplies the decoder's scores before posteriors are formed.
    training_beam: Lattices keep paths this close to the best, in LM scales.
    margin: Soft margins train on what is below this: an utterance's separation, or a
      word's or a frame's posterior.
    outlier: Soft margins leave out what is not above this, on the scale of the margin.
    slope: Of MCE's sigmoid.
    boost: Added to a competitor's scaled score for each frame in the wrong phone: 0.3
      for whole words, except under MCE, and for frames selected by labels; else 0.
    i_smoothing: Frames of each starting Gaussian that are added to its numerator: 50
      for a large vocabulary, except under MCE, and otherwise 0.
    optimiser: "ebw" (extended Baum-Welch) or "gpd" (probabilistic descent).
    smoothing: E of extended Baum-Welch; a larger one takes smaller steps.
    damping: Gaussians also count this many times the mean denominator occupancy.
    step_size: Of descent, as a multiple of one over the mean denominator occupancy.
    selection: sme_f and sme_fc take a frame as right by its phone "labels", or, as in
      their paper, only in "arcs" that have the reference's word and exact times.
  """

  criterion: str = "sme_uc"
  updates: int | None = None
  acoustic_scale: float = 1 / 15
  training_beam: float = 11.0
  margin: float | None = None
  outlier: float | None = None
  slope: float | None = None
  boost: float | None = None
  i_smoothing: float | None = None
  optimiser: str = "ebw"
  smoothing: float = 2.0
  damping: float = 6.0
  step_size: float = 0.02
  selection: str = "labels"

  def __post_init__(self) -> None:
    known = {"criterion": CRITERIA, "optimiser": _OPTIMISERS, "selection": _SELECTIONS}
    for name, choices in known.items():
      if (value := getattr(self, name)) not in choices:
        raise InputError(f"no {name} {value!r}; choose from {', '.join(choices)}")
    positive = "updates acoustic_scale training_beam slope smoothing step_size"
    check_range(self, positive, not_negative="boost i_smoothing damping")
    used = {"mmi": (), "mce": ("slope",)}.get(self.criterion, ("margin", "outlier"))
    if stray := sorted(self._overrides().keys() - set(used)):
      raise InputError(f"{stray[0]} does not apply to {self.criterion}")
    margin, outlier = self.objective.margin, self.objective.outlier
    if not outlier < margin < math.inf:
      raise InputError(
        f"margin must be finite and above outlier, {outlier}: not {margin}"
      )
    if self.objective.loss in ("word", "frame", "label") and not 0 < margin <= 1:
      raise InputError(f"{self.criterion}'s margin is a probability, not {margin}")

  @property
  def objective(self) -> Criterion:
    criterion = dataclasses.replace(CRITERIA[self.criterion], **self._overrides())
    if criterion.loss == "frame" and self.selection == "labels":
      return dataclasses.replace(criterion, loss="label")
    return criterion

  def _overrides(self) -> dict[str, Any]:
    given = {"margin": self.margin, "outlier": self.outlier, "slope": self.slope}
    return {name: value for name, value in given.items() if value is not None}
