"""Keeps the lattices of held-out speech for the length of a training run.

The search's weights, a method and the confidences all start from the same first pass.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Sequence

from jaxsvm.data.speech import Recording, Speech
from jaxsvm.systems.model import Decoded, Model

# With its `Search`, these decide what a model's first pass finds.
_PARTS = "inventory", "hmms", "language", "layers", "vts", "word_network"


@dataclasses.dataclass
class _Entry:
  """A recording, and the model and the result of the last search for its lattice."""

  recording: Recording
  model: Model | None = None
  result: Decoded | None = None

  def result_of(self, model: Model) -> Decoded | None:
    if self.model is None or self.model.search != model.search:
      return None
    is_same = all(getattr(self.model, x) is getattr(model, x) for x in _PARTS)
    return self.result if is_same else None


_ENTRIES = contextvars.ContextVar[dict[int, _Entry] | None]("entries", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
  """Outside this, nothing is kept."""
  token = _ENTRIES.set({})
  try:
    yield
  finally:
    _ENTRIES.reset(token)


def watch(speech: Speech) -> None:
  """Names the recordings whose lattices are worth keeping."""
  if (entries := _ENTRIES.get()) is not None:
    entries.update({id(x): _Entry(x) for x in speech})


def keep(model: Model, speech: Speech, decoded: Sequence[Decoded]) -> None:
  """Keeps the results, with their lattices, of any recordings that are watched."""
  entries = _ENTRIES.get() or {}
  for recording, result in zip(speech, decoded):
    if id(recording) in entries:
      entries[id(recording)] = _Entry(recording, model, result)


def recall(model: Model, speech: Speech) -> list[Decoded]:
  """The results that were kept for this model: those of all the speech, or none."""
  entries = _ENTRIES.get() or {}
  results = [entries[id(x)].result_of(model) for x in speech if id(x) in entries]
  found = [x for x in results if x is not None]
  return found if len(found) == len(speech) else []
