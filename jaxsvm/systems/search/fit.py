"""How well a transcript fits its audio, against a background that can fit anything.

The background takes the best of all the model's states at each frame, as the on-line
garbage model of keyword spotters does. A path is judged by how far it scores below
that. Speaker, channel and noise move both alike, so they largely cancel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.formats.text import some_of
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search.alignment import StatePath
from jaxsvm.systems.vocabulary import merged_components

# Scoring a frame under this many Gaussians costs about one frame of Baum-Welch.
_GAUSSIANS_PER_UNIT = 400
# Where utterances are this long on average, a fit needs a frame only this often.
_LONG_SECONDS, _SAMPLING_SECONDS = 5.0, 0.04
# A few frames can fit badly by chance, so each is judged with this much perfect fit.
_PRIOR_SECONDS = 0.16
# A fit is suspect this many robust standard deviations below the corpus's median,
_OUTLIER_DEVIATIONS = 4.5
# and at least this far below it. In any corpus, it is suspect below the last.
_LEAST_DROP, _POOR_FIT = 0.5, -2.4
# Times the median absolute deviation, this is a Gaussian's standard deviation.
_DEVIATION_SCALE = 1.4826
# The filler pays this for each change of state. So a word gains on it only by having
# the right states in the right order, and never by lasting longer.
SWITCHING = 40.0
# What a frame gives the filler and a pause, so that neither leaves a word any sound
# that all suit alike.
_FILLER_BONUS, _PAUSE_BONUS = 1.0, 2.5
# No frame costs a word more than this against the filler, so a click cannot lose it.
MOST_LOSS = 8.0
_MOST_GAUSSIANS = 4000
_MOST_LISTED = 20


class FrameFit(NamedTuple):
  """The log score of a path's state at each frame, beside those of other states.

  Attributes:
    below_best: How far it is below the best state's.
    above_silence: How far it is above the best pause state's; 0 without pauses.
  """

  below_best: Float[Any, " time"]
  above_silence: Float[Any, " time"]


def coarsened(model: Model) -> Model:
  """Merges each mixture of a large model into one Gaussian. A small model is kept.

  The result ranks states nearly as well, in a fraction of the time.
  """
  gaussians = model.hmms.gaussians
  trained = model.inventory.trained_pdfs(model.pdf_count)
  if gaussians.log_weights[trained].size <= _MOST_GAUSSIANS:
    return model
  return model.replace(hmms=model.hmms._replace(gaussians=merged_components(gaussians)))


class Background(NamedTuple):
  """The scores that paths are held against: no network's, and no stand-in garbage's."""

  scorer: FrameScorer
  trained: Bool[Any, " pdf"]
  silent: Bool[Any, " pdf"]

  @classmethod
  def of(cls, model: Model) -> "Background":
    inventory, size = model.inventory, model.pdf_count
    scorer = model.scorer.generative
    return cls(scorer, inventory.trained_pdfs(size), inventory.silent_pdfs(size))

  def relative_scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    """Returns each pdf's score less that of the best trained pdf at the same frame."""
    scores = self.scorer.scores(frames)
    return scores - jnp.where(self.trained, scores, -jnp.inf).max(1, keepdims=True)

  def against_filler(
    self, scores: Float[Array, "time pdf"], switching: Any = SWITCHING
  ) -> Float[Array, "time pdf"]:
    """Returns each pdf's lead over the filler: the best path through any states."""

    def step(behind: Array, row: Array) -> tuple[Array, Array]:
      totals = jnp.maximum(behind, -switching) + row
      return totals - totals.max(), totals.max()

    known = jnp.where(self.trained, scores, -jnp.inf)
    _, filler = jax.lax.scan(step, jnp.zeros_like(known[0]), known)
    leads = scores + _PAUSE_BONUS * self.silent - filler[:, None] - _FILLER_BONUS
    return jnp.maximum(leads, -MOST_LOSS)


def cost_of_scores(model: Model, stride: int = 1) -> float:
  """Returns the work of scoring every `stride`th frame, as the runner counts it."""
  return max(model.hmms.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT / stride, 1)


def _frame_fit(
  background: Background, stride: int, example: tuple[Frames, Int[Array, " time"]]
) -> FrameFit:
  (frames, pdfs), silent = example, background.silent
  sample = frames._replace(features=frames.features[::stride])
  scores = background.relative_scores(sample)
  pdfs = jnp.pad(pdfs, (0, len(frames.features)))[: len(frames.features) : stride]
  own = jnp.take_along_axis(scores, pdfs[:, None], 1)[:, 0]
  silence = jnp.where(silent, scores, -jnp.inf).max(1)
  return FrameFit(-own, jnp.where(silent.any(), own - silence, 0))


def frame_fits(
  model: Model, speech: Speech, paths: Sequence[StatePath], stride: int = 1
) -> list[FrameFit]:
  """Measures every `stride`th frame of each path, in O(time x Gaussians / stride)."""
  examples = [(frames_of(x), path.pdfs) for x, path in zip(speech, paths)]

  def finish(index: int, fit: FrameFit) -> FrameFit:
    count = len(paths[index].states[::stride])
    return FrameFit._make(x[:count].copy() for x in fit)

  batches = Batches(examples, "measuring fit", width=cost_of_scores(model, stride))
  return batches.map(_frame_fit, Background.of(model), stride, finish=finish)


def fit_scores(
  model: Model, speech: Speech, paths: Sequence[StatePath]
) -> Float[np.ndarray, " utterance"]:
  """Returns minus the mean root of `below_best`: 0 at best, and -inf with no path.

  Frames that both the path and the background take for silence do not count, nor do
  those of unknown words. The root keeps a click from outweighing a wrong word.
  """
  inventory, frames = model.inventory, total_frames(speech)
  silent = inventory.silent_pdfs(model.pdf_count)
  word_of = np.array([x.word for x in inventory.pronunciations])
  is_long = frames > model.frames_in(_LONG_SECONDS) * len(speech)
  # A user's own scores may need each frame's neighbours.
  may_sample = is_long and model.emissions is None
  stride = model.frames_in(_SAMPLING_SECONDS) if may_sample else 1

  def score(path: StatePath, fit: FrameFit) -> float:
    if not len(path.states):
      return -np.inf
    words = word_of[path.sentence.pronunciation[path.states[::stride]]]
    is_quiet = silent[path.pdfs[::stride]] & (fit.below_best + fit.above_silence <= 0)
    counted = ~is_quiet & (words != inventory.garbage)
    return -float(np.sqrt(fit.below_best[counted]).sum() / max(counted.sum(), 1))

  fits = frame_fits(coarsened(model), speech, paths, stride)
  return np.array(list(map(score, paths, fits)))


def tempered(fit: float, seconds: float) -> float:
  """Draws the fit of a very short recording towards 0, for `suspects`."""
  return fit * seconds / (seconds + _PRIOR_SECONDS) if seconds else fit


def suspects(fits: Mapping[str, float]) -> list[str]:
  """Names the fits that are far below most, or bad in any corpus; the worst first."""
  values = np.array([x for x in fits.values() if np.isfinite(x)] or [0])
  median = np.median(values)
  deviation = _DEVIATION_SCALE * np.median(np.abs(values - median))
  least = max(median - max(_OUTLIER_DEVIATIONS * deviation, _LEAST_DROP), _POOR_FIT)
  return sorted((name for name in fits if fits[name] < least), key=fits.__getitem__)


def warn_of_suspects(fits: Mapping[str, float]) -> None:
  """Lists the worst of the `suspects` in one line."""
  if names := suspects(fits):
    logging.warning(
      "%d of %d transcripts fit their audio badly and may be wrong: %s",
      *(len(names), len(fits), some_of(names, _MOST_LISTED)),
    )
