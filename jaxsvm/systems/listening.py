"""Samples in, words out: for one clip, or for a stream as it arrives."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real
from scipy import special

from jaxsvm.data import digital_silence
from jaxsvm.data.endpointing import STEP_SECONDS, Endpointer, Piece
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.audio import Samples
from jaxsvm.formats.words import TimedWord
from jaxsvm.parallel import runner
from jaxsvm.systems import recognition
from jaxsvm.systems.adaptation import fmllr
from jaxsvm.systems.confidence import calibration
from jaxsvm.systems.long_recordings import roughly_adapted
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment

USUAL_REJECT, USUAL_PAUSE_SECONDS = 0.5, 0.34
# Speech without a pause is cut at this length: for isolated words, and for any others.
_LONGEST_SECONDS = 4.0, 10.0
# The log odds that a second of speech outside the words costs, shared among the words.
# Speech within the last figure of a word counts as its own.
_UNEXPLAINED_COST, _SLACK_SECONDS = 9.0, 0.04
# An utterance straight after other speech is likely more of it, and loses up to these
# log odds, which fall to nothing after a pause of this length.
_FOLLOWING_COST, _FOLLOWING_SECONDS = 6.0, 1.0
_OTHER_SPEECH = 0.1  # The confidence below which an utterance counts as such speech.
# The mean of a speaker's features is taken over about this much of the latest speech.
_MEAN_SECONDS = 30.0
# With this reward for each word, noise decodes as the longest sentence that fits.
_WARMING_REWARD = 1e3
# Programs are compiled for these shares of the longest utterance, and so many words.
_WARMING_SHARES, _MOST_WORDS_A_SECOND = (0.1, 0.35, 1.0), 4


class Heard(NamedTuple):
  """An accepted utterance. Its times are seconds from the start of the stream."""

  start: float
  end: float
  text: str
  confidence: float
  words: list[TimedWord]


class Listener:
  """A recogniser of samples. All its programs are compiled when it is made."""

  def __init__(
    self,
    model: Model,
    rate: int,
    *,
    reject: float = USUAL_REJECT,
    pause_seconds: float = USUAL_PAUSE_SECONDS,
  ) -> None:
    """Prepares to listen.

    Args:
      model: Any recogniser with a front end, and perhaps a word network.
      rate: The samples in a second. They are mono: floats from -1 to 1, or int16.
      reject: Utterances of less confidence are not reported.
      pause_seconds: A pause of this length ends an utterance.
    """
    if model.front_end is None:
      raise InputError("the model takes feature files, so it cannot listen to samples")
    audio.check_rate(rate)
    if not (0 <= reject <= 1 and 0.1 <= pause_seconds <= 2):
      raise InputError(
        f"reject must be from 0 to 1 and pause_seconds from 0.1 to 2, not {reject} and "
        f"{pause_seconds}"
      )
    self._model, self._front_end = model, model.front_end
    self._wary = calibration.amid_speech(model)
    self._rate, self._reject = rate, reject
    self._is_closed = bool(model.search.isolated or model.word_network)
    longest = _LONGEST_SECONDS[not model.search.isolated] + pause_seconds
    self._settings = rate, pause_seconds, longest
    self._shapes: dict[Any, Any] = {}
    self._restart()
    self._warm_up(longest + 0.5)
    self._restart()

  def recognise(self, samples: Real[np.ndarray, " sample"]) -> list[TimedWord]:
    """Returns the words of one whole clip, with their confidences, as `decode` does."""
    return self._words(self._model, _as_floats(samples))

  def feed(self, samples: Real[np.ndarray, " sample"]) -> list[Heard]:
    """Takes the next samples of a stream, and returns the utterances that they end."""
    return self._accepted(self._endpointer.feed(_as_floats(samples)))

  def finish(self) -> list[Heard]:
    """Ends the stream, and returns any last utterance. A new stream may follow."""
    heard = self._accepted(self._endpointer.finish())
    self._restart()
    return heard

  def _restart(self) -> None:
    self._endpointer = Endpointer(*self._settings)
    self._last_other = -np.inf
    self._sum, self._frames = np.zeros(1), 0.0

  def _warm_up(self, seconds: float) -> None:
    """Decodes noise of a few lengths, whose shapes then serve all utterances."""
    noise = np.random.default_rng(0).normal(0, 0.03, round(seconds * self._rate))
    noise = noise.astype(np.float32)
    for size in np.geomspace(0.1 * self._rate, len(noise), 20):
      self._features(noise[: int(size)])
    model = self._model
    for share in _WARMING_SHARES[2 * model.search.isolated :]:
      samples = noise[: int(share * len(noise))]
      if not model.search.isolated:
        self._align_varied_words(self._features(samples))
      self._words(model, samples)
    self._words(model.with_search(word_penalty=_WARMING_REWARD), noise)

  def _align_varied_words(self, features: np.ndarray) -> None:
    """Makes room for a sentence with as many different states as speech could have."""
    model = self._model.without_network()
    count = math.ceil(len(features) * model.frame_seconds * _MOST_WORDS_A_SECOND)
    order = np.random.default_rng(0).permutation(len(model.inventory.words))
    words = tuple(model.inventory.words[x] for x in np.resize(order, count))
    with runner.holding_shapes(self._shapes):
      speech = roughly_adapted(model, [Recording("utterance", features, words)])
      if model.speaker_adaptive and not model.vts:
        fmllr.fit_to_transcripts(model, speech, paths="all")
      alignment.state_paths(model, speech)

  def _features(self, samples: Samples) -> np.ndarray:
    filled, _ = digital_silence.fill(samples, self._rate)
    heard = audio.resample(filled, self._rate, self._front_end.sample_rate)
    features = np.array(self._front_end.extract([heard])[0], np.float32)
    cepstral = self._model.cepstral_front_end
    if len(features) and cepstral and cepstral.normalisation == "speaker":
      statics = features[:, : cepstral.spectral_dimension]
      kept = min(self._model.frames_in(_MEAN_SECONDS) / max(self._frames, 1), 1)
      self._sum = kept * self._sum + statics.sum(0)
      self._frames = kept * self._frames + len(statics)
      statics -= self._sum / self._frames
    return features

  def _words(self, model: Model, samples: Samples) -> list[TimedWord]:
    if not (len(samples) and len(features := self._features(samples))):
      return []
    with runner.holding_shapes(self._shapes):
      (decoded,) = recognition.recognise(
        model, [Recording("utterance", features)], confidences=True
      )
    return recognition.timed_words(model, decoded.segments)

  def _accepted(self, pieces: Iterable[Piece]) -> list[Heard]:
    accepted = []
    for piece in pieces:
      offset, is_usable = (
        piece.start / self._rate,
        piece.is_whole or not self._is_closed,
      )
      words = self._words(self._wary, piece.samples) if is_usable else []
      confidence = self._confidence(piece, words) if words else 0.0
      if confidence < _OTHER_SPEECH:
        self._last_other = offset + piece.speaking[-1]
      if not words or confidence < self._reject:
        continue
      words = [x._replace(start=x.start + offset, end=x.end + offset) for x in words]
      text = " ".join(x.word for x in words)
      accepted.append(Heard(words[0].start, words[-1].end, text, confidence, words))
    return accepted

  def _confidence(self, piece: Piece, words: list[TimedWord]) -> float:
    """That all of a command is right; for free speech, that its average word is."""
    starts, ends, sure = np.array([(x.start, x.end, x.confidence) for x in words]).T
    if not self._is_closed:
      return float(sure.mean())
    times = piece.speaking[:, None]
    is_inside = (starts - _SLACK_SECONDS < times) & (times < ends + _SLACK_SECONDS)
    unexplained = STEP_SECONDS * (~is_inside.any(1)).sum()
    pause = piece.start / self._rate + piece.speaking[0] - self._last_other
    cost = _UNEXPLAINED_COST * unexplained / len(words)
    cost += _FOLLOWING_COST * max(1 - pause / _FOLLOWING_SECONDS, 0)
    return float(special.expit(special.logit(sure.prod()) - cost))


def _as_floats(samples: Any) -> Samples:
  values = np.asarray(samples)
  is_mono = values.ndim == 1 or values.shape[1:] == (1,)
  if not is_mono or not (values.dtype == np.int16 or values.dtype.kind == "f"):
    raise InputError(
      f"samples must be mono floats or int16, not {values.dtype} {values.shape}"
    )
  if not np.isfinite(values).all():
    raise InputError("samples must be finite")
  scale = digital_silence.STEP if values.dtype == np.int16 else 1
  return values.ravel().astype(np.float32) * np.float32(scale)
