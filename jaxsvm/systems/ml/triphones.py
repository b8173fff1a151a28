"""Turns a monophone model into tied cross-word triphones."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxsvm import hmm
from jaxsvm.data.speech import Speech, chunks
from jaxsvm.language import graphs, tying
from jaxsvm.language.inventory import PAUSE, Inventory, word_position
from jaxsvm.parallel import runner
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment

# The key of `tying.ContextSums` at each frame: an alignment that suits any tying.
Contexts = Int[np.ndarray, "time 5"]
_POOLED_TOGETHER = 64


def contexts_of(
  inventory: Inventory, sentence: graphs.Sentence, states: np.ndarray
) -> Contexts:
  """Returns the contexts along a path through a transcript's graph."""
  if not len(states):
    return np.zeros((0, 5), np.int32)
  position, slot = sentence.place[states].T
  where = np.c_[sentence.instance[states], position]
  changes = np.diff(where, axis=0, prepend=-1).any(1)
  pauses = inventory.variants[PAUSE]
  edge = inventory.pronunciations[pauses[0]].phones[0] if pauses else 0
  phones, places, neighbours = [], [], [edge]
  for state, place in zip(states[changes], position[changes]):
    word, spoken = inventory.pronunciations[sentence.pronunciation[state]]
    phones.append(spoken[place])
    places.append(word_position(place, len(spoken)))
    neighbours.append(edge if word == PAUSE else spoken[place])
  triples = np.c_[neighbours[:-1], phones, [*neighbours[2:], edge]]
  index = changes.cumsum() - 1
  return np.c_[triples[index], slot, np.array(places)[index]].astype(np.int32)


def pdfs_of(inventory: Inventory, contexts: Contexts) -> Int[np.ndarray, " time"]:
  """The mixture of each frame under an inventory's tying."""
  index = contexts[:, [0, 1, 2, 4]] % inventory.units.shape
  return inventory.unit_pdfs[inventory.units[tuple(index.T)], contexts[:, 3]]


def _pooled(parts: Sequence[tying.ContextSums]) -> tying.ContextSums:
  return tying.pool(*map(np.concatenate, zip(*parts)))


def context_sums(speech: Speech, contexts: Sequence[Contexts]) -> tying.ContextSums:
  """Adds up the aligned frames of a corpus."""

  def sums_of(indices: Sequence[int]) -> list[tying.ContextSums]:
    parts = []
    for index in indices:
      if len(contexts[index]):
        x = np.asarray(speech[index].features, np.float64)
        parts.append(tying.pool(contexts[index], np.c_[np.ones(len(x)), x, x * x]))
      if len(parts) > _POOLED_TOGETHER:
        parts = [_pooled(parts)]
    return parts

  shares = runner.Shares([x.features for x in speech]).map(sums_of)
  return _pooled([x for share in shares for x in share])


def tied(monophones: Model, data: tying.ContextSums, states: int) -> Model:
  """Grows the trees, and gives each tied state the Gaussian of its frames."""
  floor = monophones.variance_floor
  inventory, parents, sums = tying.tie(monophones.inventory, data, states, floor)
  means, variances = tying.gaussian(sums, floor)
  old, unseen = monophones.hmms.gaussians, sums[:, :1] < 2
  gaussians = hmm.Gaussians(
    np.where(unseen, old.means[parents, 0], means).astype(np.float32)[:, None],
    np.where(unseen, old.variances[parents, 0], variances).astype(np.float32)[:, None],
    np.zeros((len(parents), 1), np.float32),
  )
  hmms = monophones.hmms._replace(gaussians=gaussians)
  return monophones.replace(inventory=inventory, hmms=hmms)


def tie_triphones(model: Model, speech: Speech, states: int) -> Model:
  """Aligns with the monophones, and ties their states."""

  def read(_: int, sentence: graphs.Sentence, path: np.ndarray, __: object) -> Contexts:
    return contexts_of(model.inventory, sentence, path)

  parts = [
    context_sums(x, alignment.read_paths(model, x, read)) for x in chunks(speech)
  ]
  return tied(model, _pooled(parts), states)
