"""Settles common confusions by an SVM for each pair of words: `--method=confusion`.

Venkataramani and Das, "Support Vector Machines for Segmental Minimum Bayes Risk
Decoding", and Gales and Layton, "Training Augmented Models using SVMs", Section 5.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsvm import hmm, svm
from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import PAUSE
from jaxsvm.parallel import runner
from jaxsvm.scores import ScoreSpace
from jaxsvm.scores.pairs import ClassScores, PairSvms, contests
from jaxsvm.systems import kernels
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.confusion.sets import Pair, Sets, revise, sets_of
from jaxsvm.systems.methods.options import Combination
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, frames_of

_LINEAR, _SUM = svm.Kernel(), Combination()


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
    words: The words that have a model; `PAUSE` is the empty word.
    models: Their stacked HMMs or GMMs.
    space: The derivatives to take.
    margin: The frames of context on each side of a set.
    clean: Whether the models are the decoder's, which VTS compensates.
  """

  words: tuple[int, ...]
  models: hmm.Hmm
  space: ScoreSpace
  margin: int
  clean: bool

  def scores(self, part: Part, sets: Sets, pair: Pair) -> ClassScores:
    """Scores each set under both models, with F(w1) - F(w2) as one more derivative."""
    # Any model can stand in for one that is missing, as for a word never spoken.
    both = [self.words.index(x) if x in self.words else 0 for x in pair]
    frames = segments(part.speech, sets, pair, self.margin)
    frames = frames if self.clean else [x._replace(noise=None) for x in frames]
    models = jax.tree.map(lambda x: x[both], self.models)
    scored = kernels.score_all(part.model, models, self.space, frames)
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
    pairs: The two words of each pair, commonest first. With none, this is consensus.
    scorer: Their score-space.
    svms: The SVM of each pair, positive for its first word.
    kernel: The kernel on the whitened scores.
    gini: Whether they are GiniSVMs.
    combination: How they vote.
  """

  pairs: tuple[Pair, ...] = ()
  scorer: PairScorer | None = None
  svms: PairSvms | None = None
  kernel: svm.Kernel = _LINEAR
  gini: bool = False
  combination: Combination = _SUM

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
    sets = sets_of(model, [x.lattice for x in decoded])
    votes = outputs([self], Part(model, speech), sets)[0]
    choice = self.combination.choose(sets, votes)
    first = self.combination.probabilities(sets, votes, self.gini)
    mass = np.exp(sets.log_posterior[:, :2]).sum(1).clip(max=1)
    confidence = mass * np.where(choice, 1 - first, first)
    return revise(decoded, sets, choice, confidence)


def outputs(
  rescorers: Sequence[Confusion], part: Part, sets: Sets
) -> Float[np.ndarray, "rescorer set"]:
  """Applies rescorers that share their pairs and scorer.

  Each set gets its SVM's output in favour of its first hypothesis, or else NaN.
  """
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
