"""Finds roughly where the words of a long transcript are, and cuts it at pauses.

A window of audio is searched against the next words, with fillers between them that
take speech which the transcript lacks and skip words which the speech lacks. The search
is trusted up to its last anchor: a run of words too long to match by chance. The next
window starts there, so time is linear in the length, and memory is bounded. A short
transcript needs no anchors, since its whole recording is one window.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from jaxsvm.data import store
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.language import graphs
from jaxsvm.parallel import buckets, programs, runner
from jaxsvm.systems import long_recordings
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, frames_of
from jaxsvm.systems.search import fit

# Frames are scored a block at a time, and searched a window at a time. The end of a
# window is unsure, and is decided again with the next.
_BLOCK_SECONDS, _WINDOW_SECONDS, _UNSURE_SECONDS = 10.24, 40.0, 4.0
_BAND_STATES, _MEAN_SPANS = 3000, 3
# Speech changes at rates between these two.
_SYLLABLE_SECONDS, _PHRASE_SECONDS = 0.1, 1.0
# The surprise, in nats, of a run of words that is an anchor: nearby, and far ahead.
_NEAR_ANCHOR, _FAR_ANCHOR = 20.0, 60.0
# Even a word that is the whole vocabulary is unlikely to match by chance.
_LEAST_SURPRISE = 1.5
# A window with no anchor is looked for in this many more bands, and later in more.
_FAR_BANDS = 64
# A recording is searched in one window if it has no more frames x states than this.
_LARGEST_WINDOW = 2**25
# The filler's price for a change of state. The second is for speech that suits the
# model so badly that the first leaves this share of text and sound unpaired.
_SWITCHINGS, _MOST_UNPAIRED = (fit.SWITCHING, 1.5 * fit.SWITCHING), 0.3
# The log weights of entering a filler, of skipping a word, and of starting to skip.
OPENING, _SKIPPING, _LEAPING = -60.0, -5.0, -60.0
# An unknown word is a filler of at least this length. It pays a little for each frame,
# so that it does not take all the other sound beside it.
_UNKNOWN_SECONDS, _UNKNOWN_LEAD = 0.08, -0.25
_UNKNOWN, _PAUSE, _FILLER = -3, -2, -1  # The last three columns of the scores.

# A cut ends at its longest pause between these two lengths,
_SHORTEST_SECONDS, _LONGEST_SECONDS = 4.0, 15.0
# or at once at a pause as long as the first of these. Its ends keep up to the second.
_LONG_PAUSE_SECONDS, _MARGIN_SECONDS = 1.0, 0.4
# The filler may have taken a word's edge, so this much sound beside a word stays too.
_EDGE_SECONDS = 0.08
# Less unexplained sound than this is a breath or a click, and stays in its cut.
_LEAST_SPEECH_SECONDS = 0.45
# This many lost words in a row are taken to be said badly, if the time suits them.
_MOST_LOST_WORDS, _WORD_SECONDS = 12, (0.12, 0.7)


class Placement(NamedTuple):
  """Where a transcript lies in its recording.

  Attributes:
    spans: The first frame of each word and the frame after it, or -1 if it is unsaid.
    unexplained: Whether each frame is of sound that belongs to no word.
  """

  spans: Int[np.ndarray, "word 2"]
  unexplained: Bool[np.ndarray, " time"]


class Cut(NamedTuple):
  """Frames [start, end) hold the words [first, last) of the transcript."""

  start: int
  end: int
  first: int
  last: int


class _Path(NamedTuple):
  """The best path through a window.

  Attributes:
    words: The place in the transcript of each word on it.
    spans: The first frame of each of those words, and the frame after it.
    in_filler: Whether each frame is in a filler.
    could_finish: Whether the band reached the end of the transcript.
  """

  words: Int[np.ndarray, " word"]
  spans: Int[np.ndarray, "word 2"]
  in_filler: Bool[np.ndarray, " time"]
  could_finish: bool


class _Transcript:
  """The states of one pronunciation of each word, from which bands are cut."""

  def __init__(
    self, model: Model, recording: Recording, heard: Sequence[int] | None
  ) -> None:
    inventory, pdfs = model.inventory, {}
    words = inventory.indices(recording.words or ())
    tags = inventory.tags_in_sequence(
      heard or [inventory.variants[x][0] for x in words]
    )
    for tag in set(tags):
      spoken, left, right = inventory.untag(tag)
      pdfs[tag] = graphs.word_graph(inventory, spoken, (left,), (right,)).pdfs
      if inventory.pronunciations[spoken].word == inventory.garbage:
        pdfs[tag] = [_UNKNOWN] * model.frames_in(_UNKNOWN_SECONDS)
    rows = [[_FILLER, _PAUSE, *row] for row in [*map(pdfs.__getitem__, tags), []]]
    states = np.r_[_UNKNOWN, np.concatenate(rows)] % (model.pdf_count + 3)
    self.used, columns = np.unique(states, return_inverse=True)
    self._columns = columns[1:].astype(np.uint32)
    self._fillers = np.cumsum([0, *map(len, rows[:-1])])
    _, kinds, counts = np.unique(words, return_inverse=True, return_counts=True)
    self._surprises = np.maximum(np.log(len(words) / counts[kinds]), _LEAST_SURPRISE)
    self._surprises[[word == inventory.garbage for word in words]] = 0
    self.size = len(words)
    self.window, self.unsure = map(model.frames_in, (_WINDOW_SECONDS, _UNSURE_SECONDS))
    self._opening, self._leaping = OPENING, -np.inf if heard else _LEAPING
    frames = len(recording.features)
    is_small = self.band_end(0) == self.size and frames * len(states) <= _LARGEST_WINDOW
    if is_small and frames > self.window:
      # With no anchors, a word could stray to a chance match in so much other speech.
      self.window, self._opening = frames, 2 * OPENING

  def band_end(self, first: int) -> int:
    """Returns the word after the last of the band that starts at word `first`."""
    end = self._fillers.searchsorted(self._fillers[first] + _BAND_STATES)
    return min(int(end), self.size)

  def search(self, first: int, scores: np.ndarray, audio_ends: bool) -> _Path:
    """Returns the best path through the band that starts at word `first`."""
    from jaxsvm.pruned import alignment  # Numba takes a while to import.

    end, base = self.band_end(first), self._fillers[first]
    fillers = self._fillers[first : end + 1] - base
    columns = self._columns[base : base + fillers[-1] + alignment.GAP_STATES]
    band = alignment.Band(columns, fillers, self._opening, _SKIPPING, self._leaping)
    states = alignment.align_with_gaps(band, scores, audio_ends)
    owners = fillers.searchsorted(states, "right") - 1
    depths = states - fillers[owners]
    frames = np.flatnonzero(depths >= alignment.GAP_STATES)
    words, starts, counts = np.unique(owners[frames], True, return_counts=True)
    spans = np.c_[frames[starts], frames[starts] + counts]
    return _Path(first + words, spans, depths == 0, end == self.size)

  def anchored(self, path: _Path, least: float, resumes: bool = False) -> int:
    """Counts a path's words up to the end of its last anchor.

    If the window `resumes` where an anchor ended, words before any filler extend that.
    """
    runs = path.in_filler.cumsum()[path.spans[:, 0]]
    is_anchor = np.bincount(runs, self._surprises[path.words])[runs] >= least
    is_anchor |= resumes & (runs == 0)
    is_sure = path.spans[:, 1] <= self.window - self.unsure
    return int(np.flatnonzero(is_anchor & is_sure).max(initial=-1)) + 1

  def far_anchors(
    self, first: int, scores: np.ndarray, audio_ends: bool, bands: int
  ) -> Iterator[tuple[_Path, int]]:
    """Yields each later band's path and anchored words. Bands overlap by half."""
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
    while len(scores) < min(text.window, length - time):
      scores = np.concatenate([scores, next(blocks)])
    window, is_last = scores[: text.window], time + text.window >= length
    is_sound = window[:, _PAUSE] < window[:, _FILLER]
    path = text.search(word, window, is_last)
    count = text.anchored(path, _NEAR_ANCHOR, resumes=not misses)
    # The far search is dear, so it waits twice as long after each failure.
    if not count and misses & (misses + 1) == 0 and is_sound.sum() > text.unsure:
      far = text.far_anchors(word, window, is_last, _FAR_BANDS * (misses + 1))
      path, count = next(far, (path, 0))
    if is_last and (path.could_finish or not count):
      count, frames = len(path.words), len(window)
    else:
      frames = path.spans[count - 1, 1] if count else text.window - 2 * text.unsure
    if count:
      spans[path.words[:count]] = time + path.spans[:count]
      is_sound &= path.in_filler
      word = path.words[count - 1] + 1
    unexplained[time : time + frames] = is_sound[:frames]
    time, scores, misses = time + frames, scores[frames:], 0 if count else misses + 1
  return Placement(spans, unexplained)


def _against_filler(
  background: fit.Background, block: tuple[Frames, Array]
) -> tuple[None, Float[Array, "time pdf+3"]]:
  """Returns each pdf's lead over the filler, and then the three last columns."""
  frames, switching = block
  leads = background.against_filler(background.relative_scores(frames), switching)
  pause = jnp.where(background.silent, leads, -fit.MOST_LOSS).max(1, keepdims=True)
  filler = jnp.maximum(pause, 0)
  return None, jnp.concatenate([leads, filler + _UNKNOWN_LEAD, pause, filler], 1)


def _statics(model: Model) -> int:
  """Returns how many features have their mean removed."""
  front_end = model.cepstral_front_end
  is_centred = front_end and front_end.normalisation != "none"
  return front_end.spectral_dimension if front_end and is_centred else 0


def centred(
  model: Model, parts: Speech, samples: Speech, groups: Sequence[Sequence[int]]
) -> Speech:
  """Takes from each part the mean of its group of samples, if the model asks.

  A frame counts by how much the sound near it changes, so steady noise counts little.
  """
  if not (statics := _statics(model)):
    return parts

  def smooth(values: np.ndarray, seconds: float) -> np.ndarray:
    return scipy.ndimage.uniform_filter1d(values, model.frames_in(seconds), 0)

  def sums_of(index: int) -> np.ndarray:
    features = np.asarray(samples[index].features, float)[:, :statics]
    change = smooth(features, _SYLLABLE_SECONDS) - smooth(features, _PHRASE_SECONDS)
    weights = smooth(np.square(change).sum(1), _PHRASE_SECONDS) + 1e-6
    return np.r_[weights.sum(), weights @ features]

  sums = np.array(runner.map_host(sums_of, [x.features for x in samples], "centring"))
  shifted = []
  for part, group in zip(parts, groups):
    total, dimension = sums[list(group)].sum(0), part.features.shape[1]
    shift = np.eye(dimension, dimension + 1, dtype=np.float32)
    shift[:statics, -1] = -total[1:] / total[0]
    shifted.append(part._replace(features=store.transformed(part.features, shift)))
  return shifted


def place(
  model: Model, speech: Speech, heard: Mapping[str, Sequence[int]] | None = None
) -> list[Placement]:
  """Places the transcripts of unadapted recordings, whose words the model must know.

  Other sound spoils the features' mean. So where there is some, the search is repeated
  with the mean of what was found. If `heard` has a recording's id, it gives the
  pronunciation of each word, and no search may pass over one.
  """
  heard = heard or {}
  size = model.frames_in(_BLOCK_SECONDS)
  blocks = [[(i, i + size) for i in range(0, len(x.features), size)] for x in speech]
  placements, found = _place_all(model, speech, blocks, heard), {}
  for index, placement in enumerate(placements):
    cuts, untranscribed = cuts_of(model, placement)
    if cuts and untranscribed and _statics(model):
      found[index] = [(x.start, x.end) for x in cuts]
  again = _place_all(model, [speech[i] for i in found], [*found.values()], heard)
  for index, placement in zip(found, again):
    placements[index] = placement
  return placements


def _place_all(
  model: Model,
  speech: Speech,
  spans: Sequence[Sequence[tuple[int, int]]],
  heard: Mapping[str, Sequence[int]],
) -> list[Placement]:
  """Searches once. Speakers may change, so a block has its nearest spans' mean."""
  if not speech:
    return []
  size = model.frames_in(_BLOCK_SECONDS)
  divided = [long_recordings.blocks_of(x, size) for x in speech]
  owners = np.arange(len(speech)).repeat([len(own) for own in divided])
  samples: list[Recording] = []
  groups = []
  for whole, own, near in zip(speech, divided, spans):
    middles = np.mean(near, 1) / size - 0.5
    for block in range(len(own)):
      groups.append(len(samples) + abs(middles - block).argsort()[:_MEAN_SPANS])
    samples += [whole._replace(features=whole.features[i:j]) for i, j in near]
  blocks = centred(model, [x for own in divided for x in own], samples, groups)
  blocks = long_recordings.roughly_adapted(model, blocks)
  shared = (fit.Background.of(fit.coarsened(model)),)
  score = programs.bind(_against_filler, shared, (jax.local_devices()[0],), np.inf)

  def scores(switching: float, block: Recording) -> np.ndarray:
    frames = Frames(*frames_of(block)[:3])  # No network reads any wide frames here.
    padded = buckets.pad_rows(np.asarray(frames.features), size)
    _, table = score((frames._replace(features=padded), np.float32(switching)))
    return np.asarray(table)[: frames.length]

  def search(index: int) -> Placement:
    text = _Transcript(model, speech[index], heard.get(speech[index].id))
    own = np.flatnonzero(owners == index)
    for switching in _SWITCHINGS:
      tables = (scores(switching, blocks[i]).take(text.used, 1) for i in own)
      placement = _place(text, tables, len(speech[index].features))
      spans, unexplained = placement
      sound = unexplained.sum() + np.diff(spans).sum()
      if min(np.mean(spans < 0), unexplained.sum() / max(sound, 1)) < _MOST_UNPAIRED:
        break
    return placement

  return runner.map_host(search, [x.features for x in speech], "finding the text")


def cuts_of(
  model: Model, placement: Placement
) -> tuple[list[Cut], list[tuple[int, int]]]:
  """Returns the cuts in order, and the spans of speech that the transcript lacks."""
  spans, unexplained = placement
  placed = np.flatnonzero(spans[:, 0] >= 0)
  # Gap i lies before placed word i, and the last gap after them all.
  opens, closes = np.r_[0, spans[placed, 1]], np.r_[spans[placed, 0], len(unexplained)]
  lost = np.diff(np.r_[-1, placed, len(spans)]) - 1
  totals = np.r_[0, unexplained.cumsum()]
  sound, gaps = totals[closes] - totals[opens], closes - opens
  least, most = (model.frames_in(x) * lost for x in _WORD_SECONDS)
  speech, margin = map(model.frames_in, (_LEAST_SPEECH_SECONDS, _MARGIN_SECONDS))
  edge = model.frames_in(_EDGE_SECONDS)
  # A whole gap can stay inside a cut, with any words that were lost in it.
  is_whole = (lost <= _MOST_LOST_WORDS) & (gaps >= least) & (sound < speech + most)
  is_whole &= (lost == 0) | (gaps < model.frames_in(_LONGEST_SECONDS))
  is_whole &= len(placed) > 0
  pauses = np.where(is_whole, np.where(lost, -1, gaps), np.inf)

  def margins(gap: int) -> tuple[int, int]:
    """Returns where the cut before a gap ends, and where the one after it starts."""
    low, high = opens[gap], closes[gap]
    inner = 0 < gap < len(placed)
    if is_whole[gap] and lost[gap]:  # Only at an end of the recording.
      return int(high), int(low)
    reach = min(margin, (high - low) // 2 if inner else high - low)
    loud = low + np.flatnonzero(unexplained[low:high] & ~is_whole[gap])
    kept = min(edge, reach)
    loud = loud.clip(low + kept * (gap > 0), high - 1 - kept * (gap < len(placed)))
    end, start = loud.min(initial=low + reach), loud.max(initial=high - reach - 1) + 1
    return int(end), int(start)

  cuts = []
  for a, b in _runs(model, opens, closes, pauses):
    first = placed[a] - lost[a] * is_whole[a]
    last = placed[b - 1] + 1 + lost[b] * is_whole[b]
    cuts.append(Cut(*map(int, (margins(a)[1], margins(b)[0], first, last))))
  strange = np.flatnonzero(~is_whole & (sound >= speech))
  return cuts, list(map(margins, strange.tolist()))


def _runs(
  model: Model, opens: np.ndarray, closes: np.ndarray, pauses: np.ndarray
) -> Iterator[tuple[int, int]]:
  """Yields pairs of gaps to cut at. A pause of -1 forbids a cut; inf forces one."""
  shortest, longest = map(model.frames_in, (_SHORTEST_SECONDS, _LONGEST_SECONDS))
  long_pause = model.frames_in(_LONG_PAUSE_SECONDS)
  gap, last = 0, len(pauses) - 1
  while gap < last:
    reach = max(opens.searchsorted(closes[gap] + longest, "right"), gap + 2)
    options = np.arange(gap + 1, min(reach, last + 1))
    forced = options[(pauses[options] >= long_pause) | (options == last)]
    late = opens[options] >= closes[gap] + shortest
    best = options[np.lexsort((pauses[options], late, pauses[options] >= 0))[-1]]
    end = int(forced[0] if len(forced) else best)
    while end < last and pauses[end] < 0:
      end += 1
    yield gap, end
    gap = end
