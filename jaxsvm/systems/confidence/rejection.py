"""Turns what is not a word into a pause: steady sound, other speech, unlikely words.

A steady sound's spectrum differs as much between near frames as between far ones, so
averaging over a syllable's length removes nearly all of its variance. That of speech
stays. The test is a ratio of variances, so level and colour do not matter. A fast
run of tones would pass it, but varies far more than any steady noise does.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.parallel import runner
from jaxsvm.systems.confidence.calibration import amid_speech, default_calibration
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, FrameScorer, Layer
from jaxsvm.systems.search.alignment import UNSCORED

# A short syllable, and the lag at which analysis windows cease to overlap.
_SYLLABLE_SECONDS, _LAG_SECONDS = 0.12, 0.03
# A word is judged within at least this much of its recording.
_CONTEXT_SECONDS = 1.0
# A shorter stretch than this is steady only if its frames are all the same.
_SHORTEST_SECONDS = 0.4
# White noise gives about 0.10 and 0.24. Words at 0 dB SNR give 0.2 and 0.5 or more.
_MOST_MEAN, _MOST_PEAK = 0.17, 0.42
# Those limits rise where a syllable has fewer independent frames than this to average.
_INDEPENDENT_FRAMES = 10
_LEAST_VARIANCE = 1e-4
# No steady sound's typical feature varies much more than that of white noise.
_MOST_VARIANCE_RATIO = 1.5
_WHITE_FRAMES = 500
# A spotter's cost for each frame of other speech. It is generous to words, since
# confidences follow.
_FILLER_COST = 4.5
# On an encoder, or from up to so many examples, a word's states lie further below the
# best. Then this is the cost of each second.
_FEW_EXAMPLES, _GENEROUS_COST = 40, 900.0
# The prior probability that what a spotter decoded is really some other word.
_UNKNOWN_SHARE = 0.8


@functools.cache
def _white_variances(front_end: FrontEnd) -> Float[np.ndarray, " dim"]:
  samples = _WHITE_FRAMES * front_end.shift_samples
  (features,) = front_end.extract([np.random.default_rng(0).normal(0, 0.1, samples)])
  return features[:, : front_end.static_dimension].var(0) + _LEAST_VARIANCE


def _is_steady(
  model: Model, statics: Float[np.ndarray, "time dim"], start: int, end: int
) -> bool:
  """Whether log spectra around a span change no more than a stationary sound's do."""
  syllable, lag = map(model.frames_in, (_SYLLABLE_SECONDS, _LAG_SECONDS))
  size = max(end - start + 2 * syllable, model.frames_in(_CONTEXT_SECONDS))
  first = max(min((start + end - size) // 2, len(statics) - size), 0)
  statics = statics[first : first + size]
  if len(statics) < max(model.frames_in(_SHORTEST_SECONDS), 2):
    return bool(statics.var(0).max() < _LEAST_VARIANCE)
  sums = np.pad(statics.cumsum(0, dtype=float), ((1, 0), (0, 0)))
  slow = (sums[syllable:] - sums[:-syllable]) / syllable
  fast = np.square(statics[lag:] - statics[:-lag]).mean(0) / 2 + _LEAST_VARIANCE
  fast *= max(_INDEPENDENT_FRAMES / syllable, 1)
  if (slow.var(0) / fast).mean() > _MOST_MEAN:
    return False
  if (np.square(slow - np.median(slow, 0)) / fast).mean(1).max() > _MOST_PEAK:
    return False
  ratios = statics.var(0) / _white_variances(model.cepstral_front_end)
  return bool(np.median(ratios) < _MOST_VARIANCE_RATIO)


def steady_spans(
  model: Model, speech: Speech, spans: Sequence[Sequence[tuple[int, int]]]
) -> list[list[bool]]:
  """Whether each span of frames of unadapted speech lies in steady surroundings.

  Features other than cepstra need not be of sound, and are never steady.
  """
  if (front_end := model.cepstral_front_end) is None:
    return [[False] * len(x) for x in spans]

  def judge(index: int) -> list[bool]:
    statics = np.asarray(speech[index].features)[:, : front_end.static_dimension]
    return [_is_steady(model, statics, *span) for span in spans[index]]

  return runner.map_host(judge, [x.features for x in speech], "finding silence")


def _without(decoded: Decoded, dropped: Iterable[bool]) -> Decoded:
  """Turns words into pauses, given whether to drop each."""
  dropped = iter(dropped)
  segments = [
    Segment(PAUSE, x.start, x.end, UNSCORED, math.nan)
    if x.word >= 0 and next(dropped)
    else x
    for x in decoded.segments
  ]
  return decoded._replace(segments=segments)


def without_steady(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Drops the words that were found in silence or steady noise of unadapted speech."""
  if not model.calibration:  # Nothing says which of its words are steady sounds.
    return list(decoded)
  exempt = model.calibration.steady_words
  words = [[x for x in result.segments if x.word >= 0] for result in decoded]
  spans = [[(x.start, x.end) for x in row] for row in words]
  steady = steady_spans(model, speech, spans)
  if model.word_network:  # What is left must be a sentence of the grammar.
    steady = [[all(flags)] * len(flags) for flags in steady]
  return [
    _without(result, (flag and x.word not in exempt for x, flag in zip(row, flags)))
    for result, row, flags in zip(decoded, words, steady)
  ]


def without_doubtful(decoded: Decoded, least: float, whole: bool = False) -> Decoded:
  """Drops the words whose confidence is below `least`.

  A `whole` sentence stays or goes, by the product of its words' confidences.
  """
  sure = [x.confidence or 0 for x in decoded.segments if x.word >= 0]
  return _without(decoded, ((math.prod(sure) if whole else x) < least for x in sure))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _FillerLayer(Layer):
  """Lets the states of pauses score as the best state does, less a cost."""

  silent: Bool[Any, " pdf"]
  cost: Float[Any, ""]

  def scores(self, below: FrameScorer, frames: Frames) -> Float[Array, "time pdf"]:
    scores = below.scores(frames)
    filler = scores.max(1, keepdims=True) - self.cost
    return jnp.where(self.silent, jnp.maximum(scores, filler), scores)


class _WithFiller(NamedTuple):
  """The emissions of a spotter that release 0.2.0 pickled."""

  emissions: Any
  silent: Bool[Any, " pdf"]
  cost: Float[Any, ""]

  def scores(self, frames: Frames) -> Float[Array, "time pdf"]:
    return _FillerLayer(self.silent, self.cost).scores(self.emissions, frames)


def spotter(model: Model) -> Model:
  """Returns a copy for decoding that finds any of its words among unknown speech.

  A pause may then hold any sound, at the score of the background less a cost. So a word
  is decoded only where it fits nearly as well as any sequence of states.
  """
  silent = model.inventory.silent_pdfs(model.pdf_count)
  if not silent.any():
    raise InputError(
      "spotting needs a silence model, which then holds the other speech"
    )
  own = model.calibration or default_calibration(model)
  verifier, cost = own.verifier, _FILLER_COST
  is_few = verifier and len(verifier.examples) <= _FEW_EXAMPLES * len(verifier.words)
  if model.has_encoder or (is_few and model.trained_in_format > 2):
    model, cost = amid_speech(model), _GENEROUS_COST * model.frame_seconds
  else:
    wary = dataclasses.replace(own, unknown_share=_UNKNOWN_SHARE)
    model = model.replace(calibration=wary)
  filler = _FillerLayer(silent, np.float32(cost))
  return model.with_layer(filler).with_search(isolated=False)
