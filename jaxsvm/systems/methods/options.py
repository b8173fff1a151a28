"""The options of every method. Each field is a flag, with its description as help."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsvm import svm
from jaxsvm.discriminative import Criterion
from jaxsvm.errors import InputError, check_range
from jaxsvm.scores import ScoreSpace

if TYPE_CHECKING:
  from jaxsvm.systems.methods.confusion.sets import Sets
  from jaxsvm.systems.methods.structured.rescorer import Examples

LOSSES = ("softmax_margin", "hinge", "mmi", "expected_errors", "cross_entropy")
CRITERIA = {
  "mmi": Criterion("mmi"),
  "mce": Criterion("mce"),
  "sme_u": Criterion("utterance", margin=2.0),
  "sme_uc": Criterion("utterance", margin=2.0, outlier=-5.0),
  "sme_f": Criterion("frame"),
  "sme_fc": Criterion("frame", outlier=0.1),
  "sme_w": Criterion("word", outlier=0.1),
}
COMBINATIONS = ("sum", "threshold", "dimension")
BETAS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 3.0, 100.0)
DOUBTS = (1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-12)
# A positive offset makes this kernel far from positive definite.
_TANH = svm.Kernel("tanh", offset=-1.0)
STRUCTURED_CRITERIA = ("structured", "multiclass", "cml")
STRUCTURED_KERNELS = ("linear", "polynomial", "rbf")
STRUCTURED_MARGIN, _CML_SCALE = 100.0, 15.0
_SEGMENT_SCORES = ("means", "weights", "variances", "durations")
MOST_PAIRWISE_WORDS = 64


def _check_choice(name: str, value: str, choices: Collection[str]) -> None:
  if value not in choices:
    raise InputError(f"no {name} {value!r}; choose from {', '.join(choices)}")


@dataclasses.dataclass(frozen=True)
class SvmOptions:
  """The Fisher vectors and the SVMs. Fields left as `None` are chosen for you.

  Attributes:
    scores: The derivatives to use: means, variances, weights, transitions, or none.
    scaling: What derivatives are divided by: each Gaussian's "deviation" or "variance".
    normalise_length: Whether scores are divided by the number of frames.
    dimensions: How many scores each pair of words keeps, by their Fisher ratios.
    full_metric: Whether to decorrelate the scores as well as scale them.
    kernel: The SVMs' kernel: "linear", "polynomial", "rbf" or "tanh".
    c: The cost of a margin error, as a multiple of one over the mean k(x, x); by
      default 1.5.
    epsilon: The weight of the log-likelihood ratio beside each SVM's output.
    order: The order of the scores: 1, or 2 to add second derivatives.
    hessian: Which second derivatives: the "diagonal", or a "block" for each Gaussian.
    margin_steps: How many moves of the SVMs' class models to try, to widen the margins.
    root: Whether to take the scores' signed square roots, scaled to unit length.
    context_frames: The most frames of a pause beside a word that are scored with it; by
      default, 0.2 seconds of them.
    pooled: Whether the Gaussians of a state share their mean and variance scores; by
      default they do, for order 1.
    clean_scores: Whether, under VTS, derivatives are taken in the clean Gaussians.
    hidden_scores: Whether a deep model's hidden layer joins the scores.
  """

  scores: tuple[str, ...] = ("means", "variances")
  scaling: str = "deviation"
  normalise_length: bool = True
  dimensions: int = 4000
  full_metric: bool = False
  kernel: str = "linear"
  c: float | None = None
  epsilon: float | None = None
  order: int = 1
  hessian: str = "diagonal"
  margin_steps: int = 0
  root: bool = True
  context_frames: int | None = None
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
    by_state = bool(self.scores) and pooled and self.root and self.normalise_length
    return ScoreSpace(
      self.scores, self.scaling, *shape, pooled, self.clean_scores, by_state=by_state
    )


@dataclasses.dataclass(frozen=True)
class DeepOptions:
  """The network and its training. Fields left as `None` follow the data.

  Attributes:
    effort: Trades time for accuracy. It multiplies the training steps, and also gives
      more augmented copies and a wider network.
    loss: What the network is trained to lower: "softmax_margin", "hinge", "mmi",
      "expected_errors" or "cross_entropy".
    margin: The score by which a path must lose for each 30 ms in a wrong state.
    width: How many units each hidden layer of the network has.
    depth: How many residual blocks the network has.
    steps: How many updates the optimiser makes, each on about 30 seconds of speech.
    learning_rate: The optimiser's learning rate at the peak of its schedule.
    base_scores: Whether the network reads the HMMs' posteriors, beside the features. By
      default it does, except for over 400 tied triphone states without VTS.
    correction_weight: The network's weight, from 0 (HMMs alone) to 1 (network alone).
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
    positive = "effort width steps learning_rate"
    check_range(self, positive, not_negative="margin depth correction_weight")
    _check_choice("loss", self.loss, LOSSES)
    if (weight := self.correction_weight or 0) > 1:
      raise InputError(f"correction_weight must be at most 1, not {weight}")


@dataclasses.dataclass(frozen=True)
class BestOptions:
  """How long `--method=best` trains. The recipe chooses all else.

  Attributes:
    effort: Trades time for accuracy. The network trains as `deep` does at twice this.
  """

  effort: float = 1.0

  def __post_init__(self) -> None:
    check_range(self, "effort")


@dataclasses.dataclass(frozen=True)
class Combination:
  """How the output f of a confusion pair's SVM joins the posteriors of a set.

  Attributes:
    name: "sum" takes the sign of f + beta (F(w1) - F(w2)), as in Eq. 26 of Gales and
      Layton. "threshold" takes that of f where the best posterior is below 1 - doubt,
      as in Section 7 of Venkataramani and Das. "dimension" always takes that of f,
      whose SVM has read F(w1) - F(w2) as a score (Eq. 27).
    beta: The weight of the log-posterior ratio in the sum.
    doubt: One less the threshold on the best posterior.
  """

  name: str = "sum"
  beta: float = 0.3
  doubt: float = 0.1

  def __post_init__(self) -> None:
    _check_choice("combination", self.name, COMBINATIONS)
    if not 0 < self.beta < math.inf:
      raise InputError(f"beta must be above 0, not {self.beta}")
    if not 0 < self.doubt <= 1:
      raise InputError(f"doubt must be above 0 and at most 1, not {self.doubt}")

  def probabilities(
    self, sets: "Sets", outputs: Float[np.ndarray, " set"], gini: bool = False
  ) -> Float[np.ndarray, " set"]:
    """The probability of each set's first hypothesis against its second.

    `outputs` favour the first hypothesis, and are NaN for a set that has no SVM. Where
    f decides alone, the probability is a GiniSVM's own, or else a logistic as steep.
    """
    logistic, has_output = scipy.special.expit, np.isfinite(outputs)
    odds = np.maximum(sets.log_posterior[:, 0] - sets.log_posterior[:, 1], 0)
    outputs = np.where(has_output, outputs, 0)
    if self.name == "sum":
      return logistic(odds + outputs / self.beta)
    if self.name == "threshold":
      has_output &= sets.log_doubt > math.log(self.doubt)
    alone = np.clip((1 + outputs) / 2, 0, 1) if gini else logistic(2 * outputs)
    return np.where(has_output, alone, logistic(odds))

  shares = probabilities  # The name in the first release.

  def choose(
    self, sets: "Sets", outputs: Float[np.ndarray, " set"]
  ) -> Int[np.ndarray, " set"]:
    """Returns the column of the winning hypothesis in each set."""
    return (self.probabilities(sets, outputs) < 0.5).astype(int)


class Design(NamedTuple):
  """What may differ between the SVMs of confusion pairs that read the same scores.

  Attributes:
    kernel: The kernel on the whitened scores.
    gini: Whether to train a GiniSVM.
    c: The cost, as in `ConfusionOptions`; None to choose it.
    ratio: Whether the SVM reads the log-likelihood ratio.
    posterior: Whether it reads the log-posterior ratio.
    dimensions: The most scores to keep, by Fisher ratio.
  """

  kernel: svm.Kernel
  gini: bool
  c: float | None
  ratio: bool
  posterior: bool
  dimensions: int


@dataclasses.dataclass(frozen=True)
class ConfusionOptions:
  """The pairs, their scores and their SVMs. Fields left as `None` are chosen for you.

  Attributes:
    pairs: How many of the commonest confusions get an SVM.
    word_states: The states of the small word models that give the scores: 6, or 1 for
      GMMs, or 0 for the decoder's own models, which is the default with VTS.
    word_mixtures: How many Gaussians each state of the small word models has.
    context_frames: The frames scored on each side of a confusion set: by default 50 ms
      of them, or none with the decoder's models.
    scores: What the SVMs read: any of ratio, transitions, means, variances and weights.
    dimensions: How many scores each pair of words keeps, by their Fisher ratios.
    every_example: Whether to train on every example of the two words, or only on the
      confusion sets that hold both.
    kernel: The SVMs' kernel: "linear", "polynomial", "rbf" or "tanh".
    gini: Whether to train GiniSVMs, whose outputs are probabilities.
    c: The cost of a margin error, as a multiple of one over the mean k(x, x); by
      default chosen for each pair.
    combination: How an SVM joins the posteriors: "sum", "threshold" or "dimension".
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
    """Describes the SVMs that a combination needs."""
    reads = "ratio" in self.scores, combination == "dimension"
    kernel = _TANH if self.kernel == "tanh" else svm.Kernel(self.kernel)
    return Design(kernel, self.gini, self.c, *reads, self.dimensions)

  def candidates(self) -> list[list[Combination]]:
    """Lists the settings to try, for each combination that the options allow."""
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


@dataclasses.dataclass(frozen=True)
class StructuredOptions:
  """The structured SVM. Fields left as `None` are tuned, or set by the criterion.

  Attributes:
    criterion: The name of the method: "structured", "multiclass" or "cml".
    scores: The derivatives to add to the likelihoods: means, weights, variances,
      durations or none. By default all, but multiclass has none.
    kernel: The kernel on the likelihoods: "linear", "polynomial" (degree 2) or "rbf".
    c: The cost of an utterance's slack, as a multiple of one over the mean k(x, x).
    epsilon: The weight of the HMMs' score in decoding, against its weight in training.
    margin: The log-likelihood by which the reference should win for each word error,
      by default 100. For cml, the divisor of log-likelihoods, by default 15. Left
      unset without a language model, it is five times wider in training derivatives.
    training_beam: Training lattices keep paths this close to the best, in LM scales.
    resegment: Whether the references' boundaries are chosen anew as the cost rises.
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
    kernels = ("linear",) if self.criterion == "cml" else STRUCTURED_KERNELS
    scores = () if self.criterion == "multiclass" else _SEGMENT_SCORES
    for name, value, known in (
      ("criterion", self.criterion, STRUCTURED_CRITERIA),
      ("kernel", self.kernel, kernels),
      *(("scores", name, scores) for name in self.derivatives),
    ):
      if value not in known:
        listed = ", ".join(known) or "none"
        raise InputError(f"{name}: {self.criterion} takes {listed}, not {value!r}")
    check_range(self, "c epsilon margin training_beam tolerance")

  @property
  def derivatives(self) -> tuple[str, ...]:
    if self.scores is not None:
      return tuple(self.scores)
    return () if self.criterion == "multiclass" else _SEGMENT_SCORES

  @property
  def scale(self) -> float:
    return self.margin or (_CML_SCALE if self.criterion == "cml" else STRUCTURED_MARGIN)

  def view(self, examples: "Examples") -> "Examples":
    """What this system sees of examples that may have more features than it uses."""
    if self.criterion == "multiclass":
      return examples.fixed()
    return examples if self.derivatives else examples.without_derivatives()


@dataclasses.dataclass(frozen=True)
class DiscriminativeOptions:
  """The criterion and its optimiser. Fields left as `None` take its own defaults.

  Attributes:
    criterion: The name of the method.
    updates: The most iterations; held-out errors choose among them. By default 15.
    acoustic_scale: Multiplies the decoder's scores before posteriors are formed.
    training_beam: Training lattices keep paths this close to the best, in LM scales.
    margin: Soft margins train only on what is below this. For sme_u and sme_uc it is
      the transcript's log odds, by default 2; for the others, the posterior of a frame
      or a word, by default 0.8.
    outlier: Soft margins leave out what is not above this, on the scale of the margin.
    slope: The slope of MCE's sigmoid, by default 0.04.
    boost: Added to a competitor's scaled score for each frame in the wrong phone: 0.3
      for whole words, except under MCE, and for frames selected by labels; else 0. A
      large vocabulary takes 0.1 in place of 0.3.
    i_smoothing: Frames of each starting Gaussian that are added to its numerator: 50
      for a large vocabulary, except under MCE, and otherwise 0.
    optimiser: The update: "ebw" (extended Baum-Welch) or "gpd" (gradient descent).
    smoothing: The constant E of extended Baum-Welch; a larger one takes smaller steps.
    damping: How many times the mean denominator occupancy is added to each Gaussian's
      own, so that rare Gaussians take small steps.
    step_size: The step of "gpd", as a multiple of one over that mean occupancy.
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
    _check_choice("criterion", self.criterion, CRITERIA)
    _check_choice("optimiser", self.optimiser, ("ebw", "gpd"))
    _check_choice("selection", self.selection, ("labels", "arcs"))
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
