"""Builds the state graphs of words and transcripts, with cross-word contexts."""

import collections
import functools
import itertools
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.language.inventory import PAUSE, Inventory, word_position

Factors = tuple[int, ...]  # The transitions whose product is a weight; see `TiedGraph`.
Contexts = tuple[int, ...]
Arc = tuple[int, int, Factors]
_BANDS = 2
# Inventories that differ only in their priors share their sentences' graphs.
_FIRST_WITH_PARTS = weakref.WeakValueDictionary[tuple[int, ...], Inventory]()


class Port(NamedTuple):
  """A way into or out of a word, open to neighbours that give one of `contexts`."""

  state: int
  factors: Factors
  contexts: Contexts


class WordGraph(NamedTuple):
  """The states of one pronunciation, with a copy of its ends for each distinct unit."""

  pdfs: list[int]
  places: list[tuple[int, int]]  # Each state's phone in the word and slot in the phone.
  arcs: list[Arc]
  entries: list[Port]
  exits: list[Port]


class Sentence(NamedTuple):
  """A transcript's graph, and what each of its states stands for."""

  tied_graph: TiedGraph
  instance: Int[np.ndarray, " state"]  # Which word or pause, counted along the graph.
  pronunciation: Int[np.ndarray, " state"]
  place: Int[np.ndarray, "state 2"]
  fewest_frames: float  # The length of the shortest path.


@functools.lru_cache(maxsize=2**14)
def context_blocks(
  inventory: Inventory, lefts: Contexts, phone: int, rights: Contexts, place: int
) -> list[tuple[int, Contexts, Contexts]]:
  """Splits lefts x rights into blocks within which the phone has one unit."""
  rows = collections.defaultdict(list)
  table = inventory.units[:, phone, :, place % inventory.units.shape[3]]
  for left, row in zip(lefts, table[np.ix_(lefts, rights)].tolist()):
    rows[tuple(row)].append(left)
  return [
    (unit, tuple(group), tuple(r for r, u in zip(rights, row) if u == unit))
    for row, group in rows.items()
    for unit in dict.fromkeys(row)
  ]


@functools.lru_cache(maxsize=2**10)
def _transitions(inventory: Inventory, matrix: int) -> list[tuple[int, int, int]]:
  """Lists a matrix's (from, to, factor), with -1 for the entry and the exit."""
  size = inventory.topology.shape[1]
  return [
    ((i + 1) % size - 1, (j + 1) % size - 1, 1 + (matrix * size + i) * size + j)
    for i, j in np.argwhere(inventory.topology[matrix]).tolist()
  ]


@functools.lru_cache(maxsize=2**12)
def word_graph(
  inventory: Inventory, pronunciation: int, lefts: Contexts, rights: Contexts
) -> WordGraph:
  """Expands a pronunciation for every given context of its first and last phones."""
  phones = inventory.pronunciations[pronunciation].phones
  inner = [(phone if inventory.has_context else 0,) for phone in phones]
  contexts = [lefts, *inner, rights]
  graph = WordGraph([], [], [], [], [])
  # Paths that have left the phones so far; state -1 skipped all.
  tails: list[Port] = []
  for position, phone in enumerate(phones):
    before, tails = tails, []
    place = word_position(position, len(phones))
    blocks = context_blocks(
      inventory, contexts[position], phone, contexts[position + 2], place
    )
    for unit, left, right in blocks:
      heads = before if position else [Port(-1, (), left)]
      tails += _add_unit(inventory, graph, unit, position, heads, right)
  graph.exits.extend(port for port in tails if port.state >= 0)
  return graph


def _add_unit(
  inventory: Inventory,
  graph: WordGraph,
  unit: int,
  position: int,
  heads: list[Port],
  rights: Contexts,
) -> list[Port]:
  """Appends a unit's states after `heads`, and returns the paths that leave it."""
  first, tails = len(graph.pdfs), []
  pdfs = [pdf for pdf in inventory.unit_pdfs[unit].tolist() if pdf >= 0]
  graph.pdfs.extend(pdfs)
  graph.places.extend((position, slot) for slot in range(len(pdfs)))
  matrix = int(inventory.unit_matrix[unit])
  for source, target, factor in _transitions(inventory, matrix):
    for state, factors, contexts in heads if source < 0 else [(first + source, (), ())]:
      factors = (*factors, factor)
      if target < 0:
        tails.append(Port(state, factors, contexts if state < 0 else rights))
      elif state < 0:
        graph.entries.append(Port(first + target, factors, contexts))
      else:
        graph.arcs.append((state, first + target, factors))
  return tails


def factor_table(
  rows: Sequence[Factors], width: int = 1
) -> Int[np.ndarray, "row factor"]:
  """Pads lists of factors with zeros."""
  sizes = np.fromiter(map(len, rows), int, len(rows))
  table = np.zeros((len(rows), sizes.max(initial=width)), np.int32)
  is_factor = np.arange(table.shape[1]) < sizes[:, None]
  table[is_factor] = np.fromiter(itertools.chain.from_iterable(rows), np.int32)
  return table


def make_tied_graph(
  pdfs: Sequence[int], arcs: list[Arc], starts: list[Port], finals: list[Port]
) -> TiedGraph:
  """Sorts arcs into bands and jumps, and lists each mixture once."""
  size = len(pdfs)
  table: list[Factors] = [()] * ((2 + _BANDS) * size)  # Starts, finals and bands.
  for row, ports in enumerate((starts, finals)):
    for port in ports:
      table[row * size + port.state] = port.factors
  jumps = []
  for source, target, factors in arcs:
    place = (2 + target - source) * size + target
    if 0 <= target - source < _BANDS and not table[place]:
      table[place] = factors
    else:
      jumps.append((source, target))
      table.append(factors)
  rows = factor_table(table, width=2)
  dense = rows[: (2 + _BANDS) * size].reshape(2 + _BANDS, size, -1)
  used, column = (x.astype(np.int32) for x in np.unique(pdfs, return_inverse=True))
  origin, end = np.array(jumps, np.int32).reshape(-1, 2).T
  far = rows[(2 + _BANDS) * size :]
  return TiedGraph(used, column, dense[0], dense[1], dense[2:], far, origin, end)


def tag_graph(inventory: Inventory, tag: int) -> TiedGraph:
  """Builds the graph of one pronunciation in one context, as on a lattice's arc."""
  pronunciation, left, right = inventory.untag(tag)
  graph = word_graph(inventory, pronunciation, (left,), (right,))
  return make_tied_graph(graph.pdfs, graph.arcs, graph.entries, graph.exits)


def padded_graph(inventory: Inventory, tag: int) -> TiedGraph:
  """Builds `tag_graph`, with an optional state of silence at each end of a word."""
  pronunciation, left, right = inventory.untag(tag)
  word = word_graph(inventory, pronunciation, (left,), (right,))
  edge = (inventory.edge_phone,)
  loops = [
    (pause.pdfs[source], factors)
    for x in inventory.variants[PAUSE][:1]
    for pause in [word_graph(inventory, x, edge, edge)]
    for source, target, factors in pause.arcs
    if source == target
  ]
  if not loops or inventory.pronunciations[pronunciation].word == PAUSE:
    return tag_graph(inventory, tag)
  (pdf, stay), last = loops[len(loops) // 2], len(word.pdfs) + 1
  entries, exits = (
    [x._replace(state=x.state + 1) for x in ports]
    for ports in (word.entries, word.exits)
  )
  arcs = [(0, 0, stay), (last, last, stay)]
  arcs += [(i + 1, j + 1, factors) for i, j, factors in word.arcs]
  arcs += [(0, x.state, x.factors) for x in entries]
  arcs += [(x.state, last, x.factors) for x in exits]
  starts, finals = [Port(0, stay, ()), *entries], [*exits, Port(last, stay, ())]
  return make_tied_graph([pdf, *word.pdfs, pdf], arcs, starts, finals)


def sentence(inventory: Inventory, words: tuple[int, ...]) -> Sentence:
  """Builds a transcript's graph: any pronunciations, with optional pauses between."""
  parts = "pronunciations", "units", "unit_pdfs", "unit_matrix", "topology"
  key = tuple(id(getattr(inventory, name)) for name in parts)
  return _sentence(_FIRST_WITH_PARTS.setdefault(key, inventory), words)


@functools.lru_cache(maxsize=2**12)
def _sentence(inventory: Inventory, words: tuple[int, ...]) -> Sentence:
  pauses, edge = inventory.variants[PAUSE], inventory.edge_phone
  every = tuple(range(len(inventory.units)))
  slots = [pauses[:1]]  # Even slots are optional.
  for word in words:
    slots += [inventory.variants[word], pauses]
  slots[-1] = pauses[:1]

  def contexts(slot: int, side: int) -> Contexts:
    if slot % 2 == 0:  # A pause is the same beside anything.
      return every
    neighbours = slots[slot] if 0 <= slot < len(slots) else []
    return tuple(sorted({edge, *(inventory.ends(x)[side] for x in neighbours)}))

  pdfs: list[int] = []
  arcs: list[Arc] = []
  labels: list[tuple[int, ...]] = []
  starts: list[Port] = []
  instances = itertools.count()
  # Each open path with the context that it gives; state -1 is the start.
  tails = [(Port(-1, (), every), edge)]
  for slot, choices in enumerate(slots):
    before, tails = tails, [] if slot % 2 else list(tails)
    for choice in choices:
      graph = word_graph(
        inventory, choice, contexts(slot - 2, 1), contexts(slot + 2, 0)
      )
      base, instance, (first, last) = len(pdfs), next(instances), inventory.ends(choice)
      pdfs += graph.pdfs
      labels += [(instance, choice, *place) for place in graph.places]
      arcs += [(base + i, base + j, factors) for i, j, factors in graph.arcs]
      for (tail, context), entry in itertools.product(before, graph.entries):
        if first in tail.contexts and context in entry.contexts:
          if tail.state < 0:
            starts.append(entry._replace(state=base + entry.state))
          else:
            arcs.append((tail.state, base + entry.state, tail.factors + entry.factors))
      tails += [(x._replace(state=base + x.state), last) for x in graph.exits]
  finals = [tail for tail, _ in tails if tail.state >= 0 and edge in tail.contexts]
  table = np.array(labels or [(0, 0, 0, 0)], np.int32)
  tied_graph = make_tied_graph(pdfs or [0], arcs, starts, finals)
  fewest = _fewest_frames(len(pdfs), arcs, starts, finals)
  return Sentence(tied_graph, table[:, 0], table[:, 1], table[:, 2:], fewest)


def _fewest_frames(
  size: int, arcs: list[Arc], starts: list[Port], finals: list[Port]
) -> float:
  """Returns the length of the shortest path, which is infinite if there is none."""
  successors: list[list[int]] = [[] for _ in range(size)]
  for source, target, _ in arcs:
    successors[source].append(target)
  frontier, ends = {x.state for x in starts}, {x.state for x in finals}
  frames, seen = 1, set(frontier)
  while frontier and not frontier & ends:
    frontier = {target for state in frontier for target in successors[state]} - seen
    seen |= frontier
    frames += 1
  return frames if frontier else float("inf")
