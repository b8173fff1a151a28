"""Turns a monophone model into tied cross-word triphones."""

import dataclasses

import numpy as np

from jaxsvm import hmm
from jaxsvm.data.speech import Speech, chunks
from jaxsvm.language import graphs, tying
from jaxsvm.language.inventory import PAUSE, Inventory, word_position
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment


def _contexts(
  inventory: Inventory, sentence: graphs.Sentence, states: np.ndarray
) -> np.ndarray:
  """The key of `tying.ContextSums` at each frame of an alignment."""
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
  return np.c_[triples[index], slot, np.array(places)[index]]


def _context_sums(model: Model, speech: Speech) -> tying.ContextSums:
  def read(
    index: int, sentence: graphs.Sentence, states: np.ndarray, _: object
  ) -> tuple:
    x = np.asarray(speech[index].features, np.float64)
    keys = _contexts(model.inventory, sentence, states)
    return tying.pool(keys, np.c_[np.ones(len(x)), x, x * x])

  parts = alignment.read_paths(model, speech, read)
  return tying.pool(*map(np.concatenate, zip(*parts)))


def tie_triphones(model: Model, speech: Speech, states: int) -> Model:
  """Aligns with the monophones, and gives each tied state its frames' Gaussian."""
  parts = [_context_sums(model, chunk) for chunk in chunks(speech)]
  data = tying.pool(*map(np.concatenate, zip(*parts)))
  inventory, parents, sums = tying.tie(
    model.inventory, data, states, model.variance_floor
  )
  means, variances = tying.gaussian(sums, model.variance_floor)
  old, unseen = model.hmms.gaussians, sums[:, :1] < 2
  gaussians = hmm.Gaussians(
    np.where(unseen, old.means[parents, 0], means).astype(np.float32)[:, None],
    np.where(unseen, old.variances[parents, 0], variances).astype(np.float32)[:, None],
    np.zeros((len(parents), 1), np.float32),
  )
  hmms = model.hmms._replace(gaussians=gaussians)
  return dataclasses.replace(model, inventory=inventory, hmms=hmms)
