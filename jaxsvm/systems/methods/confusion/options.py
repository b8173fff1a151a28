"""The options of `--method=confusion`, and the settings that they leave open."""

import dataclasses

from jaxsvm import svm
from jaxsvm.errors import InputError, check_range
from jaxsvm.scores import ScoreSpace
from jaxsvm.systems.methods.confusion.rescorer import COMBINATIONS, Combination
from jaxsvm.systems.methods.confusion.svms import Design

BETAS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 3.0, 100.0)
DOUBTS = (1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-12)
# A positive offset makes this kernel far from positive definite.
_TANH = svm.Kernel("tanh", offset=-1.0)


@dataclasses.dataclass(frozen=True)
class ConfusionOptions:
  """The pairs, their scores and their SVMs. Fields left as `None` are chosen for you.

  Attributes:
    pairs: How many of the commonest confusions get an SVM.
    word_states: Of the small word models that give the scores: 6, or 1 for GMMs, or 0
      for the decoder's own models, which is the default with VTS.
    word_mixtures: Gaussians in each state of the small word models.
    context_frames: Scored on each side of a set: 5, or 0 with the decoder's models.
    scores: Any of ratio, transitions, means, variances and weights.
    dimensions: How many to keep for each pair, by Fisher ratio.
    every_example: Whether to train on every example of the two words, or only on the
      sets that hold both.
    kernel: "linear", "polynomial", "rbf" or "tanh".
    gini: Whether to train GiniSVMs.
    c: The cost of a margin error, as a multiple of one over the mean k(x, x); by
      default chosen for each pair.
    combination: Of an SVM with the posteriors: "sum", "threshold" or "dimension".
    beta: The weight of the log-posterior ratio in the sum.
    doubt: With a threshold, SVMs decide where the best posterior is below 1 - doubt.
    hidden_scores: Whether a deep model's hidden layer joins the scores.
  """

  pairs: int = 50
  word_states: int | None = None
  word_mixtures: int = 1
  context_frames: int | None = None
  scores: tuple[str, ...] = ("ratio", "transitions", "means")
  dimensions: int = 1500
  every_example: bool = True
  kernel: str = "linear"
  gini: bool = False
  c: float | None = None
  combination: str | None = None
  beta: float | None = None
  doubt: float | None = None
  hidden_scores: bool = True

  def __post_init__(self) -> None:
    _ = self.space, self.design(), self.candidates()
    if not self.scores:
      raise InputError("scores must name at least one kind of score")
    check_range(self, "word_mixtures dimensions c", "pairs word_states context_frames")

  @property
  def space(self) -> ScoreSpace:
    return ScoreSpace(tuple(x for x in self.scores if x != "ratio"), "deviation")

  def design(self, combination: str = "sum") -> Design:
    """The SVMs that a combination needs."""
    reads = "ratio" in self.scores, combination == "dimension"
    kernel = _TANH if self.kernel == "tanh" else svm.Kernel(self.kernel)
    return Design(kernel, self.gini, self.c, *reads, self.dimensions)

  def candidates(self) -> list[list[Combination]]:
    """For each combination that is allowed, its settings that are."""
    fixed = {"sum": self.beta, "threshold": self.doubt}
    implied = [name for name, value in fixed.items() if value is not None]
    names = [Combination(self.combination).name] if self.combination else implied
    if len({*names, *implied}) > 1:
      raise InputError("beta goes only with the sum, and doubt only with the threshold")
    betas = BETAS if self.beta is None else [self.beta]
    doubts = DOUBTS if self.doubt is None else [self.doubt]
    grids = {
      "sum": [Combination("sum", beta=x) for x in betas],
      "threshold": [Combination("threshold", doubt=x) for x in doubts],
      "dimension": [Combination("dimension")],
    }
    return [grids[name] for name in names or COMBINATIONS]
