"""Cuts a stream of samples into utterances, at its pauses.

Every 20 ms, the power in a few bands is compared with the noise's, which is a low
quantile of the last few seconds. A step is speech if it stands well above the noise,
and not far below the loudest step of its utterance. All work is done in whole steps, so
the results do not depend on the size of the chunks that the samples come in. WebRTC's
detector, at its best setting, sets apart no more commands than this does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvm.formats.audio import Samples

STEP_SECONDS = 0.02
_BAND_EDGES = 150, 400, 750, 1200, 1800, 2600, 3800  # In hertz.
# The noise is this quantile of so many steps, and is estimated anew after so many.
_QUANTILE, _HISTORY, _REFRESH = 0.2, 200, 5
# A stream may open with speech, so the first estimate waits for this many steps.
_OPENING = 35
# The power that rounding to 16 bits leaves in a band, and a little more.
_LEAST_POWER = 1e-9
# Speech is this many decibels above the noise, and this share of its own peak's.
_LEAST_DB, _SHARE_OF_PEAK = 7.0, 0.35
# An utterance has at least this many steps of speech, and gets these before and after.
_FEWEST_STEPS, _MARGIN_STEPS = 4, 10


class Piece(NamedTuple):
  """An utterance, with a margin of noise at each end.

  Attributes:
    start: Its first sample, counted in the stream.
    samples: Its sound.
    speaking: The time of each step of speech in it, in seconds from its start.
    is_whole: Whether it lies between two pauses, and was not cut for its length.
  """

  start: int
  samples: Samples
  speaking: np.ndarray
  is_whole: bool


class Endpointer:
  """Finds utterances in samples as they arrive, in bounded memory."""

  def __init__(self, rate: int, pause_seconds: float, longest_seconds: float) -> None:
    self._size, self._rate = round(STEP_SECONDS * rate), rate
    self._pause = round(pause_seconds / STEP_SECONDS)
    self._longest = round(longest_seconds / STEP_SECONDS)
    self._window = np.hanning(2 * self._size) / self._size
    band = np.searchsorted(_BAND_EDGES, np.fft.rfftfreq(2 * self._size, 1 / rate))
    used = np.unique(band.clip(1, len(_BAND_EDGES) - 1))
    self._bands = (band[:, None] == used).astype(float)
    self._history = np.zeros((_HISTORY, self._bands.shape[1]))
    self._noise = self._history[0]
    self._held, self._first = np.zeros(0, np.float32), 0  # Samples, from this step on.
    self._steps = self._measured = 0  # Those judged, and those whose power is known.
    self._levels: list[float] = []  # Those of the open utterance, in decibels.
    self._follows_cut = False

  def feed(self, samples: Samples) -> Iterator[Piece]:
    """Takes more samples, and yields the utterances that they finish."""
    self._held = np.concatenate([self._held, samples], dtype=np.float32)
    while (self._measured + 2 - self._first) * self._size <= len(self._held):
      self._measure()
      if self._measured >= _OPENING:
        yield from self._judge()
    first = max(self._steps - len(self._levels) - _MARGIN_STEPS, self._first)
    self._held, self._first = self._held[(first - self._first) * self._size :], first

  def finish(self) -> Iterator[Piece]:
    """Yields any utterance that the end of the stream finishes."""
    yield from self._judge()
    if self._levels:
      yield from self._if_ended(is_last=True)

  def _measure(self) -> None:
    start = (self._measured - self._first) * self._size
    frame = self._held[start : start + 2 * self._size]
    spectrum = np.fft.rfft((frame - frame.mean()) * self._window)
    power = np.square(abs(spectrum)) @ self._bands + _LEAST_POWER
    self._history[self._measured % _HISTORY] = power
    self._measured += 1

  def _judge(self) -> Iterator[Piece]:
    while self._steps < self._measured:
      level = self._next_level()
      if self._levels or self._follows_cut or level > _LEAST_DB:
        self._levels.append(level)
        yield from self._if_ended()

  def _next_level(self) -> float:
    """Returns how far the next step is above the noise."""
    power = self._history[self._steps % _HISTORY]
    if not self._steps % _REFRESH:
      heard = self._history[: self._measured]
      rank = int(_QUANTILE * len(heard))
      self._noise = np.partition(heard, rank, 0)[rank]
    self._steps += 1
    return float(10 * np.log10(np.mean(power / self._noise)))

  def _if_ended(self, is_last: bool = False) -> Iterator[Piece]:
    levels = np.array(self._levels)
    speech = np.flatnonzero(levels > max(_LEAST_DB, _SHARE_OF_PEAK * levels.max()))
    has_paused = is_last or len(levels) - speech.max(initial=-1) > self._pause
    if not has_paused and len(levels) < self._longest:
      return
    is_whole, self._follows_cut = has_paused and not self._follows_cut, not has_paused
    speech, self._levels = speech + self._steps - len(levels), []
    if len(speech) >= _FEWEST_STEPS:
      first = max(speech[0] + 1 - _MARGIN_STEPS, self._first)
      last = min(speech[-1] + 1 + _MARGIN_STEPS, self._steps + 1)
      span = slice(*((x - self._first) * self._size for x in (first, last)))
      speaking = (speech + 1 - first) * self._size / self._rate
      yield Piece(int(first * self._size), self._held[span].copy(), speaking, is_whole)
