"""Turns an SLF word network, which may loop, into the decoder's grammar.

Null arcs are removed, and nodes with the same future become one state. A pronunciation
gets a copy for each state that it can lead to.

If the network has the silence words of an imported dictionary, silence is where it
says, as in HVite. Otherwise, and with cross-word triphones, whose words have lost their
final `sp`, a pause may come anywhere, unless the network is to be followed exactly.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit
from jaxsvm.formats import slf
from jaxsvm.formats.text import some_of
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.language.network import Grammar

_NULL = -1
# The best score of each (pronunciation, node) that can come next, and that of ending.
_Future = tuple[tuple[tuple[tuple[int, int], float], ...], float]


def _readings(
  labels: set[str], inventory: Inventory, exact: bool
) -> dict[str, Sequence[int]]:
  """The pronunciations of each label. A marker that the model lacks is `_NULL`.

  If no pause is to be added, such a marker stands for the model's silence instead.
  """
  found: dict[str, Sequence[int]] = dict.fromkeys(slf.MARKERS | {slf.NULL}, (_NULL,))
  if exact and (pauses := inventory.variants[PAUSE]):
    found |= dict.fromkeys(slf.MARKERS - {"<eps>"}, pauses[:1])
    found["sp"] = (pauses[-1], _NULL)
  for label in labels:
    if label in inventory.aliases:
      found[label] = inventory.aliases[label]
    elif (word := inventory.find(label)) is not None:
      found[label] = inventory.variants[word]
  if missing := sorted(labels - found.keys()):
    raise InputError(f"the model lacks the words {some_of(missing)}")
  return {label: found[label] for label in labels}


def _is_tee(inventory: Inventory, pronunciation: int) -> bool:
  units = inventory.units[0, list(inventory.pronunciations[pronunciation].phones), 0, 0]
  return bool(inventory.topology[inventory.unit_matrix[units], -1, -1].all())


class _Walker:
  """Follows a network's null arcs, within a limit on the work."""

  def __init__(
    self, network: slf.WordNetwork, inventory: Inventory, exact: bool
  ) -> None:
    readings = _readings(set(network.labels), inventory, exact)
    pauses = {x for y in readings.values() for x in y} & {*inventory.variants[PAUSE]}
    self.free_pauses = not exact and (inventory.has_context or not pauses)
    for pause in pauses:
      for label in [label for label, x in readings.items() if pause in x]:
        if self.free_pauses:
          readings[label] = (_NULL,)
        elif _is_tee(inventory, pause):
          readings[label] = (*readings[label], _NULL)
    self._end, self._steps = network.end, 0
    self._arcs: dict[int, list[tuple[int, int, float]]] = collections.defaultdict(list)
    columns = network.source, network.target, network.language
    rows = zip(network.labels, *(x.tolist() for x in columns))
    for label, source, target, score in rows:
      if score > -math.inf:
        self._arcs[source] += [(x, target, score) for x in readings[label]]

  def _leaving(self, node: int) -> list[tuple[int, int, float]]:
    self._steps += len(self._arcs[node])
    remedy = "give an n-gram model as an ARPA file instead"
    check_limit(self._steps, limits.MAX_GRAMMAR_LINKS, "links in a network", remedy)
    return self._arcs[node]

  def skip(self, node: int) -> int:
    """Passes nodes that offer nothing but one free null arc."""
    seen = {self._end}
    while node not in seen and len(self._arcs[node]) == 1:
      seen.add(node)
      ((word, target, score),) = self._leaving(node)
      node = target if word == _NULL and not score else node
    return node

  def future(self, start: int) -> _Future:
    """Finds what can follow a node, by Bellman-Ford: a null arc may gain score."""
    best, frontier, rounds = {start: 0.0}, {start}, 0
    words: dict[tuple[int, int], float] = {}
    while frontier:
      if (rounds := rounds + 1) > len(best):
        raise InputError("a loop of null arcs has a probability above one")
      nodes, frontier = frontier, set()
      for node in nodes:
        for word, target, score in self._leaving(node):
          total = best[node] + score
          if word != _NULL:
            key = word, self.skip(target)
            words[key] = max(total, words.get(key, total))
          elif total > best.get(target, -math.inf):
            best[target] = total
            frontier.add(target)
    return tuple(sorted(words.items())), best.get(self._end, -math.inf)


def grammar_of(
  network: slf.WordNetwork, inventory: Inventory, exact: bool = False
) -> Grammar:
  """Gives each word string the sum of the `l=` fields on its best path.

  With `exact`, there are no pauses but those that the network has.
  """
  walker = _Walker(network, inventory, exact)
  start = walker.skip(network.start)
  states: dict[_Future, int] = {}
  state_of, waiting = {}, [start]
  while waiting:
    if (node := waiting.pop()) not in state_of:
      future = walker.future(node)
      state_of[node] = states.setdefault(future, len(states))
      waiting += [target for (_, target), _ in future[0]]
  copies: dict[tuple[int, int], int] = {}
  links: dict[tuple[int, int], float] = {}
  for state, (arcs, _) in enumerate(states):
    for (word, target), score in arcs:
      key = state, copies.setdefault((word, state_of[target]), len(copies))
      links[key] = max(score, links.get(key, score))
  final = np.array([ending for _, ending in states])
  if not copies or final.max() == -np.inf:
    raise InputError("no string of words leads from the network's start to its end")
  check_limit(len(copies), limits.MAX_GRAMMAR_WORDS, "words in a network")
  originals, after = np.array(list(copies)).T
  unigram, back_off, pairs, scores = _tables(links, len(states), len(copies))
  after, free_pauses = np.r_[after, state_of[start]], walker.free_pauses
  return Grammar(after, unigram, back_off, final, pairs, scores, originals, free_pauses)


def _tables(
  links: dict[tuple[int, int], float], states: int, copies: int
) -> tuple[np.ndarray, ...]:
  """Returns a `Grammar`'s unigram, back-off weights, pairs and their scores.

  The busiest state's links become the unigram, so that a loop is not quadratic.
  """
  keys = sorted(links)
  (state, copy), scores = np.array(keys).T, np.array([links[x] for x in keys])
  busiest = np.bincount(state).argmax()
  unigram, back_off = np.full(copies, -np.inf), np.full(states, -np.inf)
  listed = state != busiest
  unigram[copy[~listed]], back_off[busiest] = scores[~listed], 0
  return unigram, back_off, (state * copies + copy)[listed], scores[listed]
