"""Honest errors from training speech: each fold of speakers meets a model without them.

Statistics add, so one E-step gives every fold its Gaussians, with no new training. The
trees, the projection and the transitions stay those of all the speakers.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsvm import hmm
from jaxsvm.data import splits
from jaxsvm.data.speech import Recording, Speech, total_words
from jaxsvm.language.ngram import NGram, estimate_ngram
from jaxsvm.parallel.programs import lightly
from jaxsvm.systems import adaptation
from jaxsvm.systems.ml import em, viterbi
from jaxsvm.systems.model import Model

T = TypeVar("T")
FOLDS = 4
# A sample of held-out speech has at least this many speakers, if there are so many.
_ENOUGH_SPEAKERS = 20
# A Gaussian keeps this much of itself, in case no other fold gives it a frame.
_PRIOR_FRAMES = 1.0
# An LM that lists this share of the word pairs that are said once was made from them.
_LISTED_SHARE = 0.95


@jax.jit
def without(
  gaussians: hmm.Gaussians,
  fold: hmm.Moments,
  total: hmm.Moments,
  variance_floor: Float[ArrayLike, "*#dim"],
  scale: float = 1.0,
) -> hmm.Gaussians:
  """Takes a fold's pull off the Gaussians, in O(Gaussians x dim).

  mean -= (fold.first - share x total.first) / (scale x total.n - fold.n), where the
  share is fold.n / total.n, and likewise for the variances. For a converged ML model
  that is the M-step on `total` less `fold`. Any other model keeps what sets it apart
  from ML, such as discriminative training.

  Args:
    gaussians: The model that the moments were taken about.
    fold: The moments of the speech to forget.
    total: Those of all the speech at hand, with the fold.
    variance_floor: The least variance.
    scale: How many times more speech than `total` the model was trained on.
  """
  count = scale * total.occupancy + _PRIOR_FRAMES
  left = count - fold.occupancy
  share = (fold.occupancy / total.occupancy.clip(min=1e-20))[..., None]
  first = share * total.first - fold.first
  second = share * total.second - fold.second + left[..., None] * gaussians.variances
  new = hmm.update_gaussians(
    gaussians, hmm.Moments(left, first, second), variance_floor
  )
  weights = jax.nn.log_softmax(gaussians.log_weights + jnp.log(left / count))
  return new._replace(log_weights=weights)


def _moments(model: Model, speech: Speech) -> hmm.Moments:
  """An E-step on some adapted speech. Best paths will do, unless it is in noise."""
  if not speech:
    means, _, weights = map(np.zeros_like, model.hmms.gaussians)
    return hmm.Moments(weights, means, means)
  if model.vts:
    expected = em.BaumWelch(model.inventory, speech, FOLDS, through_vts=True)(model)
  else:
    expected = viterbi.expectation(model, speech)[0]
  return jax.tree.map(np.float32, expected.moments)


def fold_gaussians(model: Model, folds: Sequence[Speech]) -> list[hmm.Gaussians]:
  """The model's Gaussians without each fold. Speakers that it never heard stay out."""
  known, gaussians = set(map(splits.original, model.speakers)), model.hmms.gaussians
  folds = [[x for x in y if splits.original(x.speaker) in known] for y in folds]
  heard = {splits.original(x.speaker) for y in folds for x in y}
  if not heard or len(folds) < 2:
    return [gaussians] * len(folds)
  # Training takes the speech to be clean if VTS is on unasked.
  plain = model.replace(layers=(), vts=None if model.vts_by_default else model.vts)
  parts = [_moments(plain, adaptation.adapt(plain, x, transcribed=True)) for x in folds]
  total = jax.tree.map(lambda *x: sum(x), *parts)
  shared = total, model.variance_floor, np.float32(len(known) / len(heard))
  return [lightly(without, gaussians, x, *shared) for x in parts]


def transcripts_model(model: Model, speech: Speech, order: int = 2) -> NGram:
  """An n-gram of the transcripts, over all of a model's words."""
  words, indices = model.inventory.words, model.inventory.indices
  text = [[words[i] for i in indices(x.words or ())] for x in speech]
  return estimate_ngram(text, words, order)


def knows_transcripts(model: Model, speech: Speech) -> bool:
  """Whether a model's LM was made from the transcripts, perhaps among other text.

  An LM of other text lacks many of the word pairs that they hold only once.
  """
  inventory, size = model.inventory, len(model.inventory.words)
  if model.language is None or model.language.order < 2:
    return False
  sentences = ((size, *inventory.indices(x.words or ()), size) for x in speech)
  counts = collections.Counter(x for y in sentences for x in itertools.pairwise(y))
  bigram = model.language.bigram(inventory.words)
  listed = set(zip(bigram.history.tolist(), bigram.word.tolist()))
  if 2 * len(listed) > (size + 1) ** 2:  # Then being listed says nothing.
    return False
  once = [pair in listed for pair, count in counts.items() if count == 1]
  return bool(once) and np.mean(once).item() >= _LISTED_SHARE


def fold_models(model: Model, folds: Sequence[Speech]) -> list[Model]:
  """For each fold of alignable speech, the model as it would be without that fold."""
  if len(folds) < 2:
    return [model] * len(folds)
  speech, known = [*itertools.chain(*folds)], set(model.speakers)
  is_known = knows_transcripts(
    model, [x for x in speech if x.speaker in known] or speech
  )
  models = []
  for number, gaussians in enumerate(fold_gaussians(model, folds)):
    language, hmms = model.language, model.hmms._replace(gaussians=gaussians)
    others = [x for y in (*folds[:number], *folds[number + 1 :]) for x in y]
    gone = {x.speaker for x in folds[number]} - {x.speaker for x in others}
    speakers = tuple(x for x in model.speakers if splits.original(x) not in gone)
    if language and is_known:
      language = transcripts_model(model, others, language.order)
    models.append(model.replace(hmms=hmms, language=language, speakers=speakers))
  return models


def deal(speech: Speech, count: int = FOLDS) -> list[list[Recording]]:
  """Returns the speech of each fold."""
  return [own for _, own in splits.folds(speech, count)]


def with_words_of_others(folds: Sequence[Speech]) -> list[Speech]:
  """Each fold without the recordings of words that no other fold has.

  Nothing could stand in for such a word's own whole-word HMM, or train its SVMs.
  """
  words = [{word for x in fold for word in x.words or ()} for fold in folds]
  counts = collections.Counter(itertools.chain(*words))
  return [
    [x for x in fold if all(counts[y] > 1 for y in x.words or ())] for fold in folds
  ]


def to_decode(folds: Sequence[Speech], enough: int) -> list[Speech]:
  """The speech of each fold to count errors on: all of it, up to `enough` words.

  A fold that alone has too much gives a sample, whose speakers keep enough speech to be
  adapted to.
  """
  if (share := enough / max(total_words(folds[0]), 1)) > 1:
    before = itertools.accumulate(map(total_words, folds), initial=0)
    return [x if words < enough else () for x, words in zip(folds, before)]
  speakers = collections.defaultdict(list)
  for recording in folds[0]:
    speakers[recording.speaker].append(recording)
  of_speakers = min(max(share, _ENOUGH_SPEAKERS / len(speakers)), 1)

  def sample(items: Sequence[T], share: float) -> list[T]:
    return splits.evenly(items, math.ceil(share * len(items)))

  chosen = sample([*speakers.values()], of_speakers)
  first = [x for own in chosen for x in sample(own, share / of_speakers)]
  return [first, *[()] * (len(folds) - 1)]
