"""Settles common confusions by an SVM for each pair of words: `--method=confusion`.

Venkataramani and Das, "Support Vector Machines for Segmental Minimum Bayes Risk
Decoding", and Gales and Layton, "Training Augmented Models using SVMs", Section 5.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxsvm import hmm, svm
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import runner
from jaxsvm.scores import ScoreSpace
from jaxsvm.scores.pairs import ClassScores, PairSvms, contests
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.job import Part
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion.sets import Pair, Sets
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, frames_of

COMBINATIONS = ("sum", "threshold", "dimension")
_LINEAR = svm.Kernel()

# For each set, an SVM's output in favour of the first hypothesis; NaN if it has none.
Outputs = Float[np.ndarray, " set"]


@dataclasses.dataclass(frozen=True)
class Combination:
  """How an SVM's output f joins the posteriors of a set.

  Attributes:
    name: "sum" takes the sign of f + beta (F(w1) - F(w2)), as in Eq. 26 of Gales and
      Layton. "threshold" takes that of f where the best posterior is below 1 - doubt,
      as in Section 7 of Venkataramani and Das. "dimension" always takes that of f,
      whose SVM has read F(w1) - F(w2) as a score (Eq. 27).
    beta: For "sum".
    doubt: For "threshold".
  """

  name: str = "sum"
  beta: float = 0.3
  doubt: float = 0.1

  def __post_init__(self) -> None:
    if self.name not in COMBINATIONS:
      raise InputError(
        f"no combination {self.name!r}; choose from {', '.join(COMBINATIONS)}"
      )
    if not 0 < self.beta < math.inf:
      raise InputError(f"beta must be above 0, not {self.beta}")
    if not 0 < self.doubt <= 1:
      raise InputError(f"doubt must be above 0 and at most 1, not {self.doubt}")

  def probabilities(
    self, sets: Sets, outputs: Outputs, gini: bool = False
  ) -> Float[np.ndarray, " set"]:
    """The probability of each set's first hypothesis against its second.

    Where f decides alone, it is a GiniSVM's own, or else a logistic of the same slope.
    """
    odds = np.maximum(sets.log_posterior[:, 0] - sets.log_posterior[:, 1], 0)
    has_output = np.isfinite(outputs)
    outputs = np.where(has_output, outputs, 0)
    if self.name == "sum":
      return special.expit(odds + outputs / self.beta)
    if self.name == "threshold":
      has_output &= sets.log_doubt > math.log(self.doubt)
    alone = np.clip((1 + outputs) / 2, 0, 1) if gini else special.expit(2 * outputs)
    return np.where(has_output, alone, special.expit(odds))

  shares = probabilities  # The released name.

  def choose(self, sets: Sets, outputs: Outputs) -> Int[np.ndarray, " set"]:
    """The column of the winning hypothesis in each set."""
    return (self.probabilities(sets, outputs) < 0.5).astype(int)


def segments(speech: Speech, sets: Sets, pair: Pair, margin: int) -> list[Frames]:
  """The frames of each set's longest times, and `margin` more on each side."""
  return [
    frames_of(speech[index], max(start - margin, 0), end + margin)
    for index, (start, end) in zip(sets.recording.tolist(), sets.spans(pair).tolist())
  ]


@dataclasses.dataclass(frozen=True, eq=False)
class PairScorer:
  """Maps confusion sets to the score-space of a pair of words.

  Attributes:
    words: Those that have a model; `PAUSE` is the empty word.
    models: Their stacked HMMs or GMMs.
    space: The derivatives to take.
    margin: Frames of context on each side of a set.
    clean: Whether the models are the decoder's, which VTS compensates.
  """

  words: tuple[int, ...]
  models: hmm.Hmm
  space: ScoreSpace
  margin: int
  clean: bool

  def scores(self, part: Part, sets: Sets, pair: Pair) -> ClassScores:
    """Each set under both models, with F(w1) - F(w2) as one more derivative."""
    # Any model can stand in for one that is missing, as for a word never spoken.
    both = [self.words.index(x) if x in self.words else 0 for x in pair]
    frames = segments(part.speech, sets, pair, self.margin)
    frames = frames if self.clean else [x._replace(noise=None) for x in frames]
    models = jax.tree.map(lambda x: x[both], self.models)
    scored = segment_scores.score_all(part.model, models, self.space, frames)
    likelihoods, derivatives = map(np.stack, zip(*scored))
    ratios = np.outer(sets.ratios(pair), [0, 1]).astype(derivatives.dtype)
    return ClassScores(likelihoods, np.dstack([derivatives, ratios]))


@functools.partial(jax.jit, static_argnames="kernel")
def _outputs(one: PairSvms, kernel: svm.Kernel, scores: ClassScores) -> Array:
  stacked = jax.tree.map(lambda x: x[None], one)
  return jax.vmap(lambda x: contests(stacked, kernel, x)[0][0])(scores)


def apply_svm(
  one: PairSvms, kernel: svm.Kernel, scores: ClassScores
) -> Float[np.ndarray, " example"]:
  """The outputs of one pair's SVM; not finite where a model does not fit the frames."""
  return runner.map_rows(functools.partial(_outputs, one, kernel), scores)


@dataclasses.dataclass(frozen=True, eq=False)
class Confusion:
  """Consensus decoding in which SVMs vote on the sets of some pairs of words.

  Attributes:
    pairs: The words of each, commonest pair first. With none, this is consensus alone.
    scorer: Their score-space.
    svms: One for each pair, positive for its first word.
    kernel: Applied to the whitened scores.
    gini: Whether they are GiniSVMs.
    combination: How they vote.
  """

  pairs: tuple[Pair, ...] = ()
  scorer: PairScorer | None = None
  svms: PairSvms | None = None
  kernel: svm.Kernel = _LINEAR
  gini: bool = False
  combination: Combination = Combination()

  needs_lattices = True

  def fits(self, model: Model) -> bool:
    scorer, svms = self.scorer, self.svms
    if not isinstance(self.combination, Combination):
      return False
    return self.pairs == () or (
      isinstance(scorer, PairScorer)
      and isinstance(svms, PairSvms)
      and isinstance(self.kernel, svm.Kernel)
      and checks.all_of((*scorer.words, scorer.margin), int)
      and scorer.margin >= 0
      and len(scorer.words) == len(scorer.models.graph.log_start)
      and np.shape(self.pairs) == svms.classes.shape
      and checks.within(self.pairs, PAUSE, len(model.inventory.words))
      and scorer.space.hidden in (0, model.scorer.hidden_width)
      and checks.pairs_fit(scorer.models, scorer.space, svms, model.dimension, extra=1)
    )

  def rescore(
    self, model: Model, speech: Speech, decoded: Sequence[Decoded]
  ) -> list[Decoded]:
    """The winning word of each confusion set, with its probability as confidence."""
    sets = confusion_sets.sets_of(model, [x.lattice for x in decoded])
    votes = outputs([self], Part(model, speech), sets)[0]
    choice = self.combination.choose(sets, votes)
    first = self.combination.probabilities(sets, votes, self.gini)
    mass = np.exp(sets.log_posterior[:, :2]).sum(1).clip(max=1)
    confidence = mass * np.where(choice, 1 - first, first)
    return confusion_sets.revise(decoded, sets, choice, confidence)


def outputs(
  rescorers: Sequence[Confusion], part: Part, sets: Sets
) -> Float[np.ndarray, "rescorer set"]:
  """The `Outputs` of rescorers that share their pairs and scorer."""
  table = np.full((len(rescorers), len(sets.word)), np.nan)
  scorer = rescorers[0].scorer
  for number, pair in enumerate(rescorers[0].pairs):
    rows = np.flatnonzero(sets.between(pair))
    if scorer is None or not len(rows):
      continue
    scores = scorer.scores(part, sets.take(rows), pair)
    sign = sets.signs(pair)[rows]
    for row, rescorer in zip(table, rescorers):
      one = jax.tree.map(lambda x, number=number: x[number], rescorer.svms)
      row[rows] = sign * apply_svm(one, rescorer.kernel, scores)
  return table
