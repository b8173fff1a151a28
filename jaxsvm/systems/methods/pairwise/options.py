"""The options of `--method=svm`."""

import dataclasses

from jaxsvm import svm
from jaxsvm.errors import InputError, check_range
from jaxsvm.scores import ScoreSpace


@dataclasses.dataclass(frozen=True)
class SvmOptions:
  """The Fisher vectors and the SVMs. Fields left as `None` are tuned on dev data.

  Attributes:
    scores: The derivatives to use: means, variances, weights, transitions, or none.
    scaling: Of derivatives: by each Gaussian's "deviation" or its "variance".
    normalise_length: Whether scores are divided by the number of frames.
    dimensions: How many to keep for each pair, by Fisher ratio.
    full_metric: Whether to decorrelate the scores as well as scale them.
    kernel: "linear", "polynomial", "rbf" or "tanh".
    c: The cost of a margin error, as a multiple of one over the mean k(x, x).
    epsilon: The weight of the log-likelihood ratio beside each SVM's output.
    order: 1, or 2 to add second derivatives to the scores.
    hessian: Which second derivatives: the "diagonal", or a "block" for each Gaussian.
    margin_steps: How many moves of the SVMs' class models to try, to widen the margins.
    root: Whether to take the scores' signed square roots, scaled to unit length.
    context_frames: The most frames of a pause beside a word that are scored with it.
    pooled: Whether the Gaussians of a state share their mean and variance scores; by
      default they do, for order 1.
    clean_scores: Whether, under VTS, derivatives are taken in the clean Gaussians.
    hidden_scores: Whether a deep model's hidden layer joins the scores.
  """

  scores: tuple[str, ...] = ("means", "variances")
  scaling: str = "deviation"
  normalise_length: bool = True
  dimensions: int = 3000
  full_metric: bool = False
  kernel: str = "linear"
  c: float | None = None
  epsilon: float | None = None
  order: int = 1
  hessian: str = "diagonal"
  margin_steps: int = 0
  root: bool = True
  context_frames: int = 20
  pooled: bool | None = None
  clean_scores: bool = False
  hidden_scores: bool = True

  def __post_init__(self) -> None:
    _ = self.space, svm.Kernel(self.kernel)
    check_range(self, "dimensions c", "epsilon margin_steps context_frames")
    if self.hessian == "full":
      raise InputError('a full Hessian is too large for a corpus; use "block"')

  @property
  def space(self) -> ScoreSpace:
    shape = self.normalise_length, self.order, self.hessian, self.root
    pooled = self.order == 1 if self.pooled is None else self.pooled
    return ScoreSpace(self.scores, self.scaling, *shape, pooled, self.clean_scores)
