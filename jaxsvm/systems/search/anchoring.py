"""Finds roughly where each word of a long transcript is, a window of audio at a time.

A window is searched against the next words, with fillers between them that take speech
which the transcript lacks and skip words which the speech lacks. The search is trusted
up to its last anchor: a run of words too long to match by chance. The next window
starts there, so time is linear in the length, and memory is bounded.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data import store
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.language import graphs
from jaxsvm.parallel import buckets, host, programs
from jaxsvm.systems.adaptation import projection, vts
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Emissions, Frames, frames_of
from jaxsvm.systems.search import fit

_BLOCK_FRAMES, _WINDOW_FRAMES = 1024, 4000
# The end of a window is decided again, with the next.
_UNSURE_FRAMES = 400
_BAND_STATES = 3000
# The surprise, in nats, of a run of words that is an anchor: nearby, and far ahead.
_NEAR_ANCHOR, _FAR_ANCHOR = 20.0, 60.0
# Even a word that is the whole vocabulary is unlikely to match by chance.
_LEAST_SURPRISE = 1.5
# A window with no anchor is looked for in this many more bands, and later in more.
_FAR_BANDS = 64
# The filler scores this far below a frame's best state. The second is for speech that
# suits the model so badly that the first leaves this share of text and sound unpaired.
_FILLER_COSTS, _MOST_UNPAIRED = (7.0, 9.5), 0.3
# No frame costs a word more than this against the filler, so a click cannot lose it.
_MOST_LOSS = 8.0
# The log weights of entering a filler, and of each word that is skipped.
_OPENING, _SKIPPING = -60.0, -5.0
# An unknown word is a filler of at least this many frames.
_UNKNOWN_STATES = 8
_PAUSE, _FILLER = -2, -1  # The last two columns of the scores.


class Placement(NamedTuple):
  """Where a transcript lies in its recording.

  Attributes:
    spans: The first frame of each word and the frame after it, or -1 if it is unsaid.
    unexplained: Whether each frame is of sound that belongs to no word.
  """

  spans: Int[np.ndarray, "word 2"]
  unexplained: Bool[np.ndarray, " time"]


class _Path(NamedTuple):
  """The best path through a window.

  Attributes:
    words: The places in the transcript of those on it.
    spans: Their frames.
    in_filler: Whether each frame is in one.
    could_finish: Whether the band reached the end of the transcript.
  """

  words: Int[np.ndarray, " word"]
  spans: Int[np.ndarray, "word 2"]
  in_filler: Bool[np.ndarray, " time"]
  could_finish: bool


class _Transcript:
  """The states of each word's first pronunciation, from which bands are cut."""

  def __init__(self, model: Model, words: Sequence[int]) -> None:
    inventory, pdfs = model.inventory, {}
    tags = inventory.tags_in_sequence([inventory.variants[x][0] for x in words])
    for tag in set(tags):
      spoken, left, right = inventory.untag(tag)
      pdfs[tag] = graphs.word_graph(inventory, spoken, (left,), (right,)).pdfs
      if inventory.pronunciations[spoken].word == inventory.garbage:
        pdfs[tag] = [_FILLER] * _UNKNOWN_STATES
    rows = [[_FILLER, _PAUSE, *row] for row in [*map(pdfs.__getitem__, tags), []]]
    self._columns = (np.concatenate(rows) % (model.pdf_count + 2)).astype(np.uint32)
    self._fillers = np.cumsum([0, *map(len, rows[:-1])])
    _, kinds, counts = np.unique(words, return_inverse=True, return_counts=True)
    self._surprises = np.maximum(np.log(len(words) / counts[kinds]), _LEAST_SURPRISE)
    self._surprises[[word == inventory.garbage for word in words]] = 0
    self.size = len(words)

  def band_end(self, first: int) -> int:
    """The word after the last of the band that starts at word `first`."""
    end = self._fillers.searchsorted(self._fillers[first] + _BAND_STATES)
    return min(int(end), self.size)

  def search(self, first: int, scores: np.ndarray, audio_ends: bool) -> _Path:
    from jaxsvm.pruned import alignment  # Numba takes a while to import.

    end, base = self.band_end(first), self._fillers[first]
    fillers = self._fillers[first : end + 1] - base
    columns = self._columns[base : base + fillers[-1] + alignment.GAP_STATES]
    band = alignment.Band(columns, fillers, _OPENING, _SKIPPING)
    states = alignment.align_with_gaps(band, scores, audio_ends)
    owners = fillers.searchsorted(states, "right") - 1
    depths = states - fillers[owners]
    frames = np.flatnonzero(depths >= alignment.GAP_STATES)
    words, starts, counts = np.unique(owners[frames], True, return_counts=True)
    spans = np.c_[frames[starts], frames[starts] + counts]
    return _Path(first + words, spans, depths == 0, end == self.size)

  def anchored(self, path: _Path, least: float, resumes: bool = False) -> int:
    """How many of a path's words lead up to the end of its last anchor.

    If the window `resumes` where an anchor ended, words before any filler extend that.
    """
    runs = path.in_filler.cumsum()[path.spans[:, 0]]
    is_anchor = np.bincount(runs, self._surprises[path.words])[runs] >= least
    is_anchor |= resumes & (runs == 0)
    is_sure = path.spans[:, 1] <= _WINDOW_FRAMES - _UNSURE_FRAMES
    return int(np.flatnonzero(is_anchor & is_sure).max(initial=-1)) + 1

  def far_anchors(
    self, first: int, scores: np.ndarray, audio_ends: bool, bands: int
  ) -> Iterator[tuple[_Path, int]]:
    """Paths through later bands, which overlap by half, with their anchored words."""
    for _ in range(bands):
      if (end := self.band_end(first)) == self.size:
        return
      path = self.search(first := (first + end + 1) // 2, scores, audio_ends)
      if count := self.anchored(path, _FAR_ANCHOR):
        yield path, count


def _place(text: _Transcript, blocks: Iterator[np.ndarray], length: int) -> Placement:
  """Goes through one recording, given its scores a block at a time."""
  spans, unexplained = np.full((text.size, 2), -1), np.zeros(length, bool)
  time = word = misses = 0  # The last counts the windows since an anchor.
  scores = next(blocks)
  while time < length:
    while len(scores) < min(_WINDOW_FRAMES, length - time):
      scores = np.concatenate([scores, next(blocks)])
    window, is_last = scores[:_WINDOW_FRAMES], time + _WINDOW_FRAMES >= length
    is_sound = window[:, _PAUSE] < window[:, _FILLER]
    path = text.search(word, window, is_last)
    count = text.anchored(path, _NEAR_ANCHOR, resumes=not misses)
    # The far search is dear, so it waits twice as long after each failure.
    if not count and misses & (misses + 1) == 0 and is_sound.sum() > _UNSURE_FRAMES:
      far = text.far_anchors(word, window, is_last, _FAR_BANDS * (misses + 1))
      path, count = next(far, (path, 0))
    if is_last and (path.could_finish or not count):
      count, frames = len(path.words), len(window)
    else:
      frames = (
        path.spans[count - 1, 1] if count else _WINDOW_FRAMES - 2 * _UNSURE_FRAMES
      )
    if count:
      spans[path.words[:count]] = time + path.spans[:count]
      is_sound &= path.in_filler
      word = path.words[count - 1] + 1
    unexplained[time : time + frames] = is_sound[:frames]
    time, scores, misses = time + frames, scores[frames:], 0 if count else misses + 1
  return Placement(spans, unexplained)


def _against_filler(
  emissions: Emissions, silent: Bool[Array, " pdf"], block: tuple[Frames, Array]
) -> tuple[None, Float[Array, "time pdf+2"]]:
  """Each pdf's score less the filler's; then a pause's, and the better of those two."""
  frames, cost = block
  scores = emissions.scores(frames)
  scores = jnp.maximum(scores - scores.max(1, keepdims=True) + cost, -_MOST_LOSS)
  pause = jnp.where(silent, scores, -_MOST_LOSS).max(1, keepdims=True)
  return None, jnp.concatenate([scores, pause, jnp.maximum(pause, 0)], 1)


def _centred(blocks: Speech, owners: Sequence[int], statics: int) -> list[Recording]:
  """Removes the mean of each block and its neighbours, since speakers may change."""

  def sums_of(index: int) -> np.ndarray:
    features = np.asarray(blocks[index].features)
    return np.r_[len(features), features[:, :statics].sum(0, dtype=float)]

  sums = host.map_owned(sums_of, [x.features for x in blocks], "centring")
  centred, dimension = [], blocks[0].features.shape[1]
  for index, block in enumerate(blocks):
    near = range(max(index - 1, 0), min(index + 2, len(blocks)))
    total = np.sum([sums[i] for i in near if owners[i] == owners[index]], 0)
    shift = np.eye(dimension, dimension + 1, dtype=np.float32)
    shift[:statics, -1] = -total[1:] / total[0]
    centred.append(block._replace(features=store.transformed(block.features, shift)))
  return centred


def place(model: Model, speech: Speech) -> list[Placement]:
  """Places the transcripts of unadapted recordings, whose words the model must know."""
  owners, blocks = [], []
  for index, recording in enumerate(speech):
    for first in range(0, len(recording.features), _BLOCK_FRAMES):
      owners.append(index)
      features = recording.features[first : first + _BLOCK_FRAMES]
      blocks.append(recording._replace(features=features))
  if model.cepstral_front_end and model.cepstral_front_end.normalisation != "none":
    blocks = _centred(blocks, owners, model.cepstral_front_end.spectral_dimension)
  blocks = (vts.start_noise if model.vts else projection.project)(model, blocks)
  blocks_of = collections.defaultdict(list)
  for index, block in zip(owners, blocks):
    blocks_of[index].append(block)
  emissions = fit.coarsened(model).scorer.generative
  shared = emissions, model.inventory.silent_pdfs(model.pdf_count)
  score = programs.bind(_against_filler, shared, (jax.local_devices()[0],), np.inf)

  def scores(cost: float, block: Recording) -> np.ndarray:
    frames = frames_of(block)
    padded = buckets.pad_rows(np.asarray(frames.features), _BLOCK_FRAMES)
    _, table = score((frames._replace(features=padded), np.float32(cost)))
    return np.array(table)[: frames.length]

  def search(index: int) -> Placement:
    recording = speech[index]
    text = _Transcript(model, model.inventory.indices(recording.words or ()))
    for cost in _FILLER_COSTS:
      tables = (scores(cost, block) for block in blocks_of[index])
      spans, unexplained = placement = _place(text, tables, len(recording.features))
      sound = unexplained.sum() + np.diff(spans).sum()
      if min(np.mean(spans < 0), unexplained.sum() / max(sound, 1)) < _MOST_UNPAIRED:
        break
    return placement

  return host.map_owned(search, [x.features for x in speech], "finding the text")
