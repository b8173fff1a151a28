"""The options of `--method=structured`, `multiclass` and `cml`."""

import dataclasses

from jaxsvm.errors import InputError, check_range
from jaxsvm.systems.methods.structured.examples import Examples

CRITERIA = ("structured", "multiclass", "cml")
KERNELS = ("linear", "polynomial", "rbf")
_SCORES = ("means", "weights", "variances")
MARGIN = 100.0
_CML_SCALE = 15.0


@dataclasses.dataclass(frozen=True)
class StructuredOptions:
  """The structured SVM. Fields left as `None` are tuned, or set by the criterion.

  Attributes:
    criterion: "structured", "multiclass" or "cml".
    scores: The derivatives to add to the likelihoods: means, weights, variances or
      none. By default all, but multiclass has none.
    kernel: On the likelihoods: "linear", "polynomial" (of degree 2) or "rbf".
    c: The cost of an utterance's slack, as a multiple of one over the mean k(x, x).
    epsilon: The weight of the HMMs' score in decoding, against that in training.
    margin: The log-likelihood by which the reference should win for each word error,
      by default 100. For cml, the divisor of log-likelihoods, by default 15.
    training_beam: Of the training lattices, after dividing by the LM scale.
    resegment: Whether the references' boundaries are chosen anew as C rises.
    tolerance: The duality gap to stop at, as a share of the objective.
    root: Whether each kind of feature gets a fixed length, and derivatives their roots.
    hidden_scores: Whether a deep model's hidden layer joins the scores.
  """

  criterion: str = "structured"
  scores: tuple[str, ...] | None = None
  kernel: str = "linear"
  c: float | None = None
  epsilon: float | None = None
  margin: float | None = None
  training_beam: float = 20.0
  resegment: bool = True
  tolerance: float = 0.02
  root: bool = True
  hidden_scores: bool = True

  def __post_init__(self) -> None:
    kernels = KERNELS[:1] if self.criterion == "cml" else KERNELS
    scores = () if self.criterion == "multiclass" else _SCORES
    choices: list[tuple[str, str, tuple[str, ...]]] = [
      ("criterion", self.criterion, CRITERIA),
      ("kernel", self.kernel, kernels),
    ]
    choices += [("scores", name, scores) for name in self.derivatives]
    for name, value, known in choices:
      if value not in known:
        listed = ", ".join(known) or "none"
        raise InputError(f"{name}: {self.criterion} takes {listed}, not {value!r}")
    check_range(self, "c epsilon margin training_beam tolerance")

  @property
  def derivatives(self) -> tuple[str, ...]:
    if self.scores is not None:
      return tuple(self.scores)
    return () if self.criterion == "multiclass" else _SCORES

  @property
  def scale(self) -> float:
    return self.margin or (_CML_SCALE if self.criterion == "cml" else MARGIN)

  def view(self, examples: Examples) -> Examples:
    """What this system sees of examples that may have more features than it uses."""
    if self.criterion == "multiclass":
      return examples.fixed()
    return examples if self.derivatives else examples.without_derivatives()
