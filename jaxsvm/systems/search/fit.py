"""How well a transcript fits its audio, against a background that can fit anything.

The background takes the best of all the model's states at each frame, as the on-line
garbage model of keyword spotters does. A path's shortfall is how far it scores below
that. Speaker, channel and noise move both alike, so they largely cancel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.formats.text import some_of
from jaxsvm.hmm import Gaussians
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Emissions, Frames, frames_of
from jaxsvm.systems.search.alignment import StatePath

# Scoring a frame under this many Gaussians costs about one frame of Baum-Welch.
_GAUSSIANS_PER_UNIT = 400
# A fit needs only a sample of the frames, where utterances are this long on average.
_LONG_FRAMES, _STRIDE = 500, 4
# A fit is suspect this many robust standard deviations below the corpus's median,
_OUTLIER_DEVIATIONS = 4.0
# and at least this far below it. In any corpus, it is suspect below the last.
_LEAST_DROP, _POOR_FIT = 0.5, -2.6
_MOST_GAUSSIANS = 4000
_MOST_LISTED = 20


class FrameFit(NamedTuple):
  """The log score of a path's state at each frame, beside those of other states.

  Attributes:
    shortfall: How far it is below the best state's.
    above_silence: How far it is above the best pause state's; 0 without pauses.
  """

  shortfall: Float[Any, " time"]
  above_silence: Float[Any, " time"]


def coarsened(model: Model) -> Model:
  """A large model with one Gaussian for each mixture, of the same mean and variance.

  It ranks states nearly as well, in a fraction of the time. A small model is kept.
  """
  means, variances, log_weights = model.hmms.gaussians
  if log_weights.size <= _MOST_GAUSSIANS:
    return model
  weights = np.exp(log_weights)[..., None]
  mean = (weights * means).sum(1, keepdims=True)
  variance = (weights * (variances + (means - mean) ** 2)).sum(1, keepdims=True)
  merged = Gaussians(mean, variance, np.zeros_like(log_weights[:, :1]))
  return model.replace(hmms=model.hmms._replace(gaussians=merged))


def _frame_fit(
  emissions: Emissions,
  silent: Bool[Array, " pdf"],
  stride: int,
  example: tuple[Frames, Int[Array, " time"]],
) -> FrameFit:
  frames, pdfs = example
  scores = emissions.scores(frames._replace(features=frames.features[::stride]))
  pdfs = jnp.pad(pdfs, (0, len(frames.features)))[: len(frames.features) : stride]
  own = jnp.take_along_axis(scores, pdfs[:, None], 1)[:, 0]
  silence = jnp.where(silent, scores, -jnp.inf).max(1)
  return FrameFit(scores.max(1) - own, jnp.where(silent.any(), own - silence, 0))


def frame_fits(
  model: Model, speech: Speech, paths: Sequence[StatePath], stride: int = 1
) -> list[FrameFit]:
  """The fit of every `stride`th frame of each path, in O(time x Gaussians / stride)."""
  examples = [(frames_of(x), path.pdfs) for x, path in zip(speech, paths)]
  cost = model.hmms.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT / stride
  silent = model.inventory.silent_pdfs(model.pdf_count)

  def finish(index: int, fit: FrameFit) -> FrameFit:
    count = len(paths[index].states[::stride])
    return FrameFit._make(x[:count].copy() for x in fit)

  batches = Batches(examples, "measuring fit", width=max(cost, 1))
  shared = model.scorer.generative, silent, stride
  return batches.map(_frame_fit, *shared, finish=finish)


def fit_scores(
  model: Model, speech: Speech, paths: Sequence[StatePath]
) -> Float[np.ndarray, " utterance"]:
  """Minus the mean root shortfall of each path: 0 at best, and -inf with no path.

  Frames that both the path and the background take for silence do not count, nor do
  those of unknown words. The root keeps a click from outweighing a wrong word.
  """
  inventory, frames = model.inventory, sum(len(x.features) for x in speech)
  silent = inventory.silent_pdfs(model.pdf_count)
  word_of = np.array([x.word for x in inventory.pronunciations])
  has_no_context = model.scorer.generative.is_gaussian
  stride = _STRIDE if has_no_context and frames > _LONG_FRAMES * len(speech) else 1

  def score(path: StatePath, fit: FrameFit) -> float:
    if not len(path.states):
      return -np.inf
    words = word_of[path.sentence.pronunciation[path.states[::stride]]]
    is_quiet = silent[path.pdfs[::stride]] & (fit.shortfall + fit.above_silence <= 0)
    counted = ~is_quiet & (words != inventory.garbage)
    return -float(np.sqrt(fit.shortfall[counted]).sum() / max(counted.sum(), 1))

  fits = frame_fits(coarsened(model), speech, paths, stride)
  return np.array(list(map(score, paths, fits)))


def suspects(fits: Mapping[str, float]) -> list[str]:
  """Those that fit far worse than most, or badly for any corpus; the worst first."""
  values = np.array([x for x in fits.values() if np.isfinite(x)] or [0])
  median = np.median(values)
  deviation = 1.4826 * np.median(
    np.abs(values - median)
  )  # A Gaussian's, if no outlier.
  least = max(median - max(_OUTLIER_DEVIATIONS * deviation, _LEAST_DROP), _POOR_FIT)
  return sorted((name for name in fits if fits[name] < least), key=fits.__getitem__)


def warn_of_suspects(fits: Mapping[str, float]) -> None:
  """Lists the worst of the `suspects` in one line."""
  if names := suspects(fits):
    logging.warning(
      "%d of %d transcripts fit their audio badly and may be wrong: %s",
      *(len(names), len(fits), some_of(names, _MOST_LISTED)),
    )
