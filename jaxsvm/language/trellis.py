"""Reads the best path or a lattice out of the word boundaries that a search recorded.

A lattice needs the search run forwards and backwards. Their sum at a word boundary is
the score of the best path through it. Every boundary that is within the beam, and no
worse than the same boundary a frame earlier or later, is kept with that whole path.
"""

from typing import NamedTuple

import numpy as np

from jaxsvm.hmm.graph import LOG_ZERO
from jaxsvm.hmm.search import Trellis
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.network import WordNetwork, scaled
from jaxsvm.lattice import Lattice, make_lattice

# The most boundaries that seed a lattice, for each frame.
_MOST_SEEDS_PER_FRAME = 2
# Rounding can put the best path itself this far below the best score.
_SLACK = 0.05


class Segment(NamedTuple):
  """A word or a pause over frames [start, end), with its acoustic log-likelihood."""

  word: int
  start: int
  end: int
  tag: int
  score: float
  confidence: float | None = None


class Traceback:
  """Traces best paths and lattices back through the trellises of one network.

  The weights are those of the search; `word_penalty` is the insertion penalty.
  """

  def __init__(
    self, network: WordNetwork, language_scale: float, word_penalty: float
  ) -> None:
    self._network = network
    self._scale, self._penalty = language_scale, word_penalty
    self._entries = np.arange(len(network.entries.state))
    self._exits = np.arange(network.start)
    self._entry_cost = word_penalty * (network.entries.word != PAUSE)
    self._final = scaled(network.final[:-1], language_scale)

  def best_path(self, forward: Trellis, length: int) -> list[Segment]:
    """Returns the best words and pauses, or none if no path fits."""
    if not length:
      return []
    ending = forward.exits[length - 1] + self._final
    offsets = _offsets(forward, length)
    if not ending.max() + offsets[-1] > LOG_ZERO / 2:
      return []
    segments, end, last = [], length, ending.argmax()
    while end:
      start, entry = divmod(int(forward.tokens[end - 1, last]), len(self._entries))
      score = float(forward.exits[end - 1, last]) - float(forward.entries[start, entry])
      score += offsets[end] - offsets[start]
      word, tag = int(self._network.entries.word[entry]), int(self._tags(entry, last))
      segments.append(Segment(word, start, end, tag, float(score)))
      end = start
      last = (forward.exits[start - 1] + self._link(self._exits, entry)).argmax()
    return segments[::-1]

  def lattice(
    self,
    forward: Trellis,
    backward: Trellis,
    length: int,
    beam: float,
    frame_seconds: float,
  ) -> Lattice:
    """Returns the lattice of an utterance with a path. `beam` is not scaled."""
    forward, backward = (
      Trellis._make(array[:length] for array in trellis)
      for trellis in (forward, backward)
    )
    past, future = _offsets(forward, length), _offsets(backward, length)[::-1]
    # Row t of these is an entry just before frame t, or an exit just after it.
    to_entry, from_entry = forward.entries, backward.exits[::-1]
    to_exit, from_exit = forward.exits, backward.entries[::-1]
    floor = (to_exit[-1] + self._final).max() + past[-1] - beam - _SLACK
    level = (past + future - floor).astype(np.float32)[:, None]
    entries = _peaks(to_entry + from_entry + level[:-1])
    exits = _peaks(to_exit + from_exit + level[1:])
    entries, exits, ended, begun = self._close(forward, backward, entries, exits)

    size, width = len(self._entries), len(self._exits)
    (start, entry), (last, out) = np.divmod(entries, size), np.divmod(exits, width)
    end = last + 1
    before = to_exit[last, out] + past[end]
    after = from_entry[start, entry] + future[start]
    # One word arc for each exit from its best entry, and one for each entry likewise.
    tail = np.r_[entries.searchsorted(begun), np.arange(len(entries))]
    head = np.r_[np.arange(len(exits)), exits.searchsorted(ended)]
    acoustic = np.r_[
      before - (to_entry[start, entry] + past[start])[tail[: len(exits)]],
      after - (from_exit[last, out] + future[end])[head[len(exits) :]],
    ]
    kept = np.unique(tail * len(exits) + head, return_index=True)[1]
    tail, head, acoustic = tail[kept], head[kept], acoustic[kept]

    # Nodes: the start, the exits, the entries, the end.
    times, ports = np.r_[0, end], np.r_[self._network.start, out]
    i, j = np.nonzero(times[:, None] == start)
    total = np.r_[0, before][i] + self._link(ports[i], entry[j]) + after[j]
    i, j = i[total >= floor], j[total >= floor]
    ends = np.flatnonzero((end == length) & (before + self._final[out] >= floor))
    first_entry, nulls = len(times), np.full(len(i) + len(ends), -1)
    return make_lattice(
      np.r_[times, start, length] * frame_seconds,
      np.r_[first_entry + tail, i, 1 + ends],
      np.r_[1 + head, first_entry + j, np.full(len(ends), first_entry + len(start))],
      np.r_[self._network.entries.word[entry[tail]], nulls],
      np.r_[acoustic, np.zeros(len(nulls))],
      np.r_[
        np.zeros(len(tail)),
        self._network.links(ports[i], entry[j]),
        self._network.final[out[ends]],
      ],
      tag=np.r_[self._tags(entry[tail], out[head]), nulls],
      vocabulary=self._network.inventory.words,
      language_scale=self._scale,
      word_penalty=self._penalty,
    )

  def _close(
    self, forward: Trellis, backward: Trellis, entries: np.ndarray, exits: np.ndarray
  ) -> tuple[np.ndarray, ...]:
    """Adds the best path through each boundary, a word in each direction a round.

    A boundary is frame x ports + port. Returns the entries, the exits, the best exit
    of each entry and the best entry of each exit.
    """
    length, size, width = len(forward.exits), len(self._entries), len(self._exits)

    def best_exit(entries: np.ndarray) -> np.ndarray:
      time, entry = np.divmod(entries, size)
      back, out = np.divmod(backward.tokens[length - 1 - time, entry], width)
      return (length - 1 - back.astype(np.int64)) * width + out

    new_entries, new_exits = entries, exits
    while len(new_entries) or len(new_exits):
      time, entry = np.divmod(new_entries[new_entries >= size], size)
      scores = forward.exits[time - 1] + self._link(self._exits, entry[:, None])
      more_exits = np.r_[(time - 1) * width + scores.argmax(1), best_exit(new_entries)]
      time, out = np.divmod(new_exits[new_exits < (length - 1) * width], width)
      scores = backward.exits[length - 2 - time] + self._link(
        out[:, None], self._entries
      )
      following = (time + 1) * size + scores.argmax(1)
      more_entries = np.r_[following, forward.tokens.ravel()[new_exits]]
      new_entries = np.setdiff1d(more_entries, entries)
      new_exits = np.setdiff1d(more_exits, exits)
      entries, exits = np.r_[entries, new_entries], np.r_[exits, new_exits]
    entries, exits = np.sort(entries), np.sort(exits)
    return entries, exits, best_exit(entries), forward.tokens.ravel()[exits]

  def _link(self, exits: np.ndarray, entries: np.ndarray | int) -> np.ndarray:
    links = self._network.links(exits, np.asarray(entries))
    weighted = links * self._scale if self._scale else scaled(links, 0)
    return weighted + self._entry_cost[entries]

  def _tags(self, entries: np.ndarray | int, exits: np.ndarray) -> np.ndarray:
    into, out = self._network.entries, self._network.exits
    left, right = into.accepts[entries].argmax(-1), out.accepts[exits].argmax(-1)
    return self._network.inventory.tag(into.pronunciation[entries], left, right)


def _offsets(trellis: Trellis, length: int) -> np.ndarray:
  """Returns what has been taken off the scores after 0, 1, ... `length` frames."""
  return np.r_[0, trellis.scales[:length].cumsum(dtype=np.float64)]


def _peaks(margin: np.ndarray) -> np.ndarray:
  """Returns the flat places of the best margins that peak along time, at 0 or more."""
  flat, width = margin.ravel(), margin.shape[1]
  places = np.flatnonzero(flat >= 0)
  for step in (-width, width):
    near = places + step
    inside = (near >= 0) & (near < len(flat))
    places = places[flat[places] >= flat[np.where(inside, near, places)]]
  best = np.argsort(-flat[places], kind="stable")
  return places[best[: max(_MOST_SEEDS_PER_FRAME * len(margin), 64)]]
