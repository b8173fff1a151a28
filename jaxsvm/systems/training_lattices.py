"""The lattices of a corpus, which tuning and every lattice-based method train on.

They are made with their references, kept on disk for later runs and other methods if
the vocabulary is large, and searched again under any new scores.
"""

import contextlib
import contextvars
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvm.data.speech import Recording, Speech, checksums, chunks, report_skipped
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice, PackedLattices, forward_backward, pack, viterbi
from jaxsvm.parallel import buckets
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems import stacking, storage
from jaxsvm.systems.model import Model, plan_of
from jaxsvm.systems.search import alignment

ArcScores = Float[np.ndarray, " arc"]
_Groups = tuple[PackedLattices, Float[Array, "group arc"]]
# A recording's lattice, if it has a path, and the alignment of its transcript.
_Found = tuple[Lattice | None, list[Segment]]

# This many lattices, packed together, are one example for the runner.
_GROUP = 512
_FOLDER = contextvars.ContextVar[StrPath | None]("lattice folder", default=None)


class TrainingLattice(NamedTuple):
  """A recording, the lattice of its competitors, and its transcript's alignment."""

  recording: Recording
  lattice: Lattice
  reference: list[Segment]


def training_lattices(
  model: Model, speech: Speech, beam: float | None = None, align: bool = True
) -> Iterator[list[TrainingLattice]]:
  """Decodes with all of a model's passes, a chunk at a time, listing what has no path.

  Args:
    model: Its rescorers, if any, have rescored the lattices.
    speech: Adapted recordings.
    beam: As in `Search`; by default the model's.
    align: Whether the references are needed; they are empty otherwise.
  """
  model, skipped = model.with_search(beam=beam or model.search.beam), {}
  for chunk in chunks(speech):
    usable, found = [], _cached_search(model, chunk, align)
    for recording, (lattice, reference) in zip(chunk, found):
      if lattice and (reference or not align):
        usable.append(TrainingLattice(recording, lattice, reference))
      else:
        skipped[recording.id] = f"the model cannot produce {recording.id}'s transcript"
    if usable:
      yield usable
  if align:
    report_skipped(skipped, len(speech))


def _search(model: Model, speech: Speech, align: bool) -> list[_Found]:
  decoded = stacking.decode(model, speech, lattices=True)
  # A first pass that found the right words has already aligned them.
  references = [result.segments if align else [] for result in decoded]
  unknown = [
    index
    for index, (recording, result) in enumerate(zip(speech, decoded))
    if align and (model.rescorer or not _is_right(model, recording, result.segments))
  ]
  for i, path in zip(unknown, alignment.align(model, [speech[i] for i in unknown])):
    references[i] = path
  return [(x.lattice, reference) for x, reference in zip(decoded, references)]


def _is_right(model: Model, recording: Recording, segments: list[Segment]) -> bool:
  spoken = [model.inventory.find(word) for word in recording.words or ()]
  return spoken == [segment.word for segment in segments if segment.word >= 0]


@contextlib.contextmanager
def kept_in(cache: StrPath | None) -> Iterator[None]:
  """Within this, training and tuning keep their lattices in `cache`/lattices."""
  token = _FOLDER.set(cache and os.path.join(cache, "lattices"))
  try:
    yield
  finally:
    _FOLDER.reset(token)


def _cached_search(model: Model, speech: Speech, align: bool) -> list[_Found]:
  """Reads what `_search` gave before, if it is slow enough to be worth the disk."""
  can_store = _FOLDER.get() and not model.scorer.generative.layers
  if not (can_store and plan_of(model).large_vocabulary):
    return _search(model, speech, align)
  decisive = model.replace(
    method="", speakers=(), curves={}, verbatim=False, calibration=None, plan=None
  )
  parts = storage.contents(decisive), [x.words for x in speech], checksums(speech)
  key = storage.fingerprint(*parts, [x.noise for x in speech], align)
  rows = storage.Checkpoints(_FOLDER.get(), key).once(
    key[:32], lambda: tuple(_packed(*x) for x in _search(model, speech, align))
  )
  return [_unpacked(model, *row) for row in rows]


def _packed(lattice: Lattice | None, reference: list[Segment]) -> tuple:
  fields = lattice and tuple(lattice._replace(vocabulary=()))
  return fields, tuple(map(np.array, zip(*(x[:-1] for x in reference))))


def _unpacked(model: Model, fields: tuple | None, columns: tuple) -> _Found:
  reference = [Segment(*row) for row in zip(*(x.tolist() for x in columns))]
  if fields is None:
    return None, reference
  return Lattice._make(fields)._replace(vocabulary=model.inventory.words), reference


class LatticeBatch:
  """Lattices whose arcs are numbered through the corpus, for search under any scores.

  Attributes:
    lattices: The lattices, in order.
    owner: Each arc's lattice.
    words: Each arc's word.
  """

  def __init__(self, lattices: Sequence[Lattice]) -> None:
    if not lattices:
      raise InputError(
        "every utterance of a fold or of the dev data is too short to decode"
      )
    self.lattices, self.words = lattices, np.concatenate([x.word for x in lattices])
    self.owner = np.arange(len(lattices)).repeat([x.num_arcs for x in lattices])
    self._bounds = self.owner.searchsorted(np.arange(len(lattices) + 1))
    firsts = range(0, len(lattices), _GROUP)
    self._groups = [pack(lattices[first : first + _GROUP]) for first in firsts]

  def join(self, field: str) -> np.ndarray:
    """Returns a field of `Lattice` for all the arcs."""
    return np.concatenate([getattr(lattice, field) for lattice in self.lattices])

  def split(self, values: np.ndarray) -> list[np.ndarray]:
    """Returns each lattice's part of a value for each arc."""
    return np.split(values, self._bounds[1:-1])

  def viterbi(self, scores: ArcScores) -> Bool[np.ndarray, " arc"]:
    """Marks each arc that is on its lattice's best path."""
    return self._run(_viterbi, scores)[1] > 0

  def forward_backward(
    self, scores: ArcScores
  ) -> tuple[Float[np.ndarray, " lattice"], ArcScores]:
    """Returns each lattice's log total over its paths, and each arc's posterior."""
    return self._run(_forward_backward, scores)

  def hypotheses(self, scores: ArcScores) -> list[list[str]]:
    """Returns the words of each best path, if the lattices share one vocabulary."""
    arcs = np.flatnonzero(self.viterbi(scores) & (self.words >= 0))
    words = [self.lattices[0].vocabulary[x] for x in self.words[arcs].tolist()]
    bounds = arcs.searchsorted(self._bounds).tolist()
    return [words[start:end] for start, end in itertools.pairwise(bounds)]

  def _run(
    self, function: Callable[..., Any], scores: ArcScores
  ) -> tuple[Float[np.ndarray, " lattice"], ArcScores]:
    parts = np.split(scores.astype(np.float32), self._bounds[_GROUP:-1:_GROUP])
    examples = [
      (packed, buckets.pad_rows(part, len(packed.source)))
      for packed, part in zip(self._groups, parts)
    ]
    totals, padded = zip(*Batches(examples, "searching", rows=1).reduce(function)[1])
    values = [value[: len(part)] for value, part in zip(padded, parts)]
    return np.concatenate(totals, dtype=float), np.concatenate(values, dtype=float)


def _viterbi(groups: _Groups) -> tuple[None, Any]:
  return None, jax.lax.map(lambda group: tuple(viterbi(*group)), groups)


def _forward_backward(groups: _Groups) -> tuple[None, Any]:
  result = jax.lax.map(lambda group: forward_backward(*group), groups)
  return None, (result.log_total, result.posteriors)
