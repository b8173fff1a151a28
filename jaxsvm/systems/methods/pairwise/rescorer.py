"""Rescores the HMMs' words by one-versus-one SVMs: `--method=svm`.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Section 4.2.
"""

import dataclasses
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm, scores, svm
from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.parallel import runner
from jaxsvm.scores import pairs
from jaxsvm.systems import kernels
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search import alignment

Terms = Float[np.ndarray, "segment 2 pair"]  # The SVMs' outputs, and the scaled ratios.
_SLOPE = 2.0  # The log odds of a unit of margin, as in a GiniSVM.
# In the spread of a segment's scaled ratios: the most that one counts, and a floor.
_LARGEST_RATIO, _LEAST_SPREAD = 3.0, 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Pairwise:
  """Relabels each decoded word by the vote of an SVM for every pair of classes.

  Attributes:
    classes: Words and perhaps `PAUSE`, whose winning a segment deletes its word.
    models: The stacked model of each class, which may differ from the decoder's.
    space: The scores that the SVMs read.
    kernel: The kernel on the whitened scores.
    svms: The SVM of each pair.
    epsilon: The weight of the log-likelihood ratio beside an SVM's output (Eq. 25).
    context_frames: The most frames of a pause beside a word that are scored with it.
  """

  classes: tuple[int, ...]
  models: hmm.Hmm
  space: scores.ScoreSpace
  kernel: svm.Kernel
  svms: pairs.PairSvms
  epsilon: float = 2.0
  context_frames: int = 0

  needs_lattices = False

  def fits(self, model: Model) -> bool:
    words = tuple(range(len(model.inventory.words)))
    return (
      self.classes in (words, (*words, PAUSE))
      and checks.all_of((*self.classes, self.context_frames), int)
      and len(self.classes) == len(self.models.graph.log_start)
      and isinstance(self.kernel, svm.Kernel)
      and checks.finite(self.epsilon)
      and self.context_frames >= 0
      and self.space.hidden in (0, model.scorer.hidden_width)
      and checks.pairs_fit(self.models, self.space, self.svms, model.dimension)
    )

  def rescore(
    self, model: Model, speech: Speech, decoded: Sequence[Decoded]
  ) -> list[Decoded]:
    """Keeps the segmentation and changes its labels."""
    terms = self.terms(model, self.segments(speech, decoded))
    return alignment.score_relabelled(model, speech, self.relabel(decoded, terms))

  def segments(self, speech: Speech, decoded: Sequence[Decoded]) -> list[Frames]:
    """Returns the frames of each decoded word.

    Pauses are left alone: in noise, votes on them inserted more words than they found.
    """
    return [
      frames_of(recording, x.start, x.end)
      for recording, result in zip(speech, decoded)
      for x in widened(result.segments, self.context_frames)
      if x.word >= 0
    ]

  stretches = segments  # The name in the first release.

  def terms(self, model: Model, segments: Sequence[Frames]) -> Terms:
    """Returns the two terms of Eq. 25 for each segment and pair.

    If the model has a network, or larger mixtures than the classes have, the ratio is
    that of the model's own scores.
    """
    scorer, pdfs = model.scorer.up_to_network, None
    sizes = (x.gaussians.log_weights.shape[-1] for x in (model.hmms, self.models))
    if not scorer.is_gaussian or operator.gt(*sizes):
      firsts = [model.inventory.variants[word][0] for word in self.classes]
      pdfs = kernels.graphs_alone(model, firsts, self.context_frames > 0)[1]
      pdfs = pdfs[:, : self.models.graph.log_start.shape[1]]
    shared = scorer, pdfs, self.models, self.space, self.kernel, self.svms
    terms = kernels.score_batches(self.models, segments).map(_terms, *shared)
    return np.array(terms, np.float32).reshape(len(terms), 2, len(self.svms.bias))

  def decisions(self, terms: Terms) -> Float[np.ndarray, "segment class class"]:
    """Eq. 25 for every two classes: positive where the row's beats the column's.

    Noise shrinks all of a segment's ratios, but not scores that are averaged by state
    and rooted. Beside those, the ratios are divided by their root mean square.
    """
    outputs, ratios = terms.swapaxes(0, 1)
    if self.space.by_state:
      squares = np.minimum(abs(ratios), _LARGEST_RATIO) ** 2
      ratios = ratios / (_LEAST_SPREAD + np.sqrt(squares.mean(1, keepdims=True)))
    size, (first, second) = len(self.classes), self.svms.classes.T
    table = np.zeros((len(terms), size, size), np.float32)
    table[:, first, second] = outputs + self.epsilon * ratios
    return table - table.swapaxes(1, 2)

  def relabel(self, decoded: Sequence[Decoded], terms: Terms) -> list[Decoded]:
    """Applies the vote, given the terms of `segments`. A new word is left unscored.

    A word's confidence is a logistic of its margin over its closest rival.
    """
    number = {word: index for index, word in enumerate(self.classes)}
    old = [number[x.word] for result in decoded for x in result.segments if x.word >= 0]
    decisions = self.decisions(terms)
    chosen, rows = winners(decisions, np.array(old, np.int32)), np.arange(len(old))
    decisions[rows, chosen, chosen] = np.inf
    margins = np.nan_to_num(decisions[rows, chosen].min(1))
    logistic = 0.5 + 0.5 * np.tanh(_SLOPE / 2 * margins.astype(float))
    votes = zip(chosen.tolist(), logistic.tolist())

    def voted(segment: Segment) -> Segment:
      if segment.word < 0:
        return segment
      winner, confidence = next(votes)
      if (word := self.classes[winner]) != segment.word:
        segment = segment._replace(word=word, tag=alignment.UNSCORED, score=math.nan)
      return segment._replace(confidence=confidence if word >= 0 else None)

    return [x._replace(segments=list(map(voted, x.segments))) for x in decoded]


def widened(segments: Sequence[Segment], context: int) -> list[Segment]:
  """Lets each word reach up to `context` frames into the pauses beside it.

  A word's own boundaries would favour it over competitors, which now choose theirs.
  """
  spare = [min(x.end - x.start, context) if x.word == PAUSE else 0 for x in segments]
  return [
    x if x.word == PAUSE else x._replace(start=x.start - before, end=x.end + after)
    for x, before, after in zip(segments, [0, *spare], [*spare[1:], 0])
  ]


def winners(
  decisions: Float[np.ndarray, "segment class class"],
  fallback: Int[np.ndarray, " segment"],
) -> Int[np.ndarray, " segment"]:
  """Runs `svm.vote`, with one compilation for corpora of any size."""
  return runner.map_rows(lambda block: svm.vote(*block), (decisions, fallback))


def _terms(
  scorer: FrameScorer,
  pdfs: Int[Array, "model state"] | None,
  models: hmm.Hmm,
  space: scores.ScoreSpace,
  kernel: svm.Kernel,
  svms: pairs.PairSvms,
  frames: Frames,
) -> Float[Array, "2 pair"]:
  class_scores = kernels.class_scores(scorer, models, space, frames)
  outputs, ratios = pairs.contests(svms, kernel, class_scores)
  if pdfs is not None:
    recursion = jax.vmap(hmm.forward_backward, (0, 1, None))
    totals = recursion(models.graph, scorer.scores(frames)[:, pdfs], frames.length)
    first, second = totals.log_likelihood[svms.classes.T] / space.divisor(frames.length)
    ratios = svms.ratio_scale * jnp.nan_to_num(first - second, posinf=0, neginf=0)
  return jnp.stack([outputs, ratios])
