"""The lattices and reference alignments that every lattice-based method trains on."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from jaxsvm.data.speech import Recording, Speech, chunks, report_skipped
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice
from jaxsvm.systems import stacking
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, lattice_cache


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
    search = functools.partial(_search, model, chunk, align)
    usable = []
    for recording, (lattice, reference) in zip(
      chunk, lattice_cache.once(model, chunk, align, search)
    ):
      if lattice and (reference or not align):
        usable.append(TrainingLattice(recording, lattice, reference))
      else:
        skipped[recording.id] = f"the model cannot produce {recording.id}'s transcript"
    if usable:
      yield usable
  if align:
    report_skipped(skipped, len(speech))


def _search(model: Model, speech: Speech, align: bool) -> list[lattice_cache.Found]:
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
