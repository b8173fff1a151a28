"""Rescorers in sequence, each of which starts from the result of those before it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsvm.data.speech import Speech
from jaxsvm.lattice import best_path, union
from jaxsvm.lattice.search import sweep
from jaxsvm.systems.model import Decoded, Model, Rescorer
from jaxsvm.systems.search import alignment, decoding

# A hypothesis that joins a lattice leads all its paths together by this log ratio.
_LEAD = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
  """Two or more rescorers, as one."""

  stages: tuple[Rescorer, ...]

  @property
  def needs_lattices(self) -> bool:
    return any(stage.needs_lattices for stage in self.stages)

  def fits(self, model: Model) -> bool:
    return len(self.stages) > 1 and all(stage.fits(model) for stage in self.stages)

  def rescore(
    self, model: Model, speech: Speech, decoded: Sequence[Decoded]
  ) -> list[Decoded]:
    for stage in self.stages[:-1]:
      decoded = _as_best_paths(model, speech, stage.rescore(model, speech, decoded))
    return self.stages[-1].rescore(model, speech, decoded)


def stages_of(model: Model) -> tuple[Rescorer, ...]:
  """A model's rescorers, in the order in which they run."""
  if isinstance(model.rescorer, Stack):
    return model.rescorer.stages
  return (model.rescorer,) if model.rescorer else ()


def stacked(model: Model, rescorer: Rescorer, method: str) -> Model:
  """The model with one more rescorer, after any that it has."""
  stages = (*stages_of(model), rescorer)
  last = Stack(stages) if model.rescorer else rescorer
  return model.replace(rescorer=last, method=method)


def all_passes(model: Model, speech: Speech, lattices: bool = False) -> list[Decoded]:
  """Runs the first pass over adapted speech, and then any rescorers."""
  rescorer = model.rescorer
  wanted = lattices or (rescorer is not None and rescorer.needs_lattices)
  decoded = decoding.first_pass(model, speech, wanted)
  return rescorer.rescore(model, speech, decoded) if rescorer else decoded


def decode(model: Model, speech: Speech, lattices: bool = False) -> list[Decoded]:
  """Returns `all_passes` as a further rescorer would get it."""
  decoded = all_passes(model, speech, lattices)
  is_revised = lattices and model.rescorer
  return _as_best_paths(model, speech, decoded) if is_revised else decoded


def _as_best_paths(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Makes each hypothesis the best path of its lattice, so that it is not forgotten.

  Where a rescorer changed words but not arcs, the words are aligned and added.
  """
  results, changed = list(decoded), {}
  for index, (segments, lattice) in enumerate(decoded):
    words = model.words(segments)
    if lattice and words != lattice.words(best_path(lattice, lattice.scores())):
      changed[index] = lattice, speech[index]._replace(words=words)
  aligned = alignment.align(model, [recording for _, recording in changed.values()])
  for (index, (lattice, _)), segments in zip(changed.items(), aligned):
    path = alignment.path_lattice(model, segments) if segments else None
    if path and np.isfinite(score := path.scores().sum()):
      total = sweep(lattice, lattice.scores(), np.logaddexp)[-1]
      lift = (total + _LEAD - score) * (lattice.language_scale or 1)
      durations = path.times[path.target] - path.times[path.source]
      path = path._replace(acoustic=path.acoustic + lift * durations / durations.sum())
      results[index] = results[index]._replace(lattice=union(lattice, path))
  return results
