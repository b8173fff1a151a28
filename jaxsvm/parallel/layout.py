"""Lays examples out in padded batches, in the least time for padding and compiling.

The folds and chunks of a corpus are alike but never equal, so each would plan shapes
of its own. More padding is often cheaper than another compilation, so a pass may take
the shapes of an earlier one.
"""

import collections
import dataclasses
import math
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsvm.parallel import buckets, cluster, programs

# A batch holds about this many frames on each CPU device, so that it stays in cache.
_BATCH_FRAMES = 4096
# Accelerators want far more at once.
_ACCELERATOR_FRAMES = 131_072
# However light a pass is, a device's share of a batch stays below this.
_BATCH_BYTES = 2**26
# Few examples are padded to the CPU's batch at this width, so that they share programs.
_LEAST_WIDTH = 0.1
# Programs of held or unpadded shapes are compiled as for a job of this many frames.
_USUAL_WORK = 1_000_000

Shapes = tuple[tuple[int, ...], ...]
Leaves = Mapping[int, Sequence[Any]]  # The arrays of each example, by its index.


class Form(NamedTuple):
  """What a program takes: so many rows of these shapes, in a job of so many frames."""

  rows: int
  shapes: Shapes
  work: float = _USUAL_WORK

  @property
  def bytes(self) -> int:
    return 4 * self.rows * sum(map(math.prod, self.shapes))

  def holds(self, leaves: Sequence[Any]) -> bool:
    pairs = zip(self.shapes, leaves)
    return all(all(map(operator.ge, shape, x.shape)) for shape, x in pairs)


Layout = dict[Form, list[int]]  # The examples that each form takes.


@dataclasses.dataclass
class _History:
  """A function's compiled forms, and the frames that taking them has wasted so far."""

  forms: list[Form] = dataclasses.field(default_factory=list)
  waste: float = 0.0


_HISTORIES: dict[Hashable, _History] = collections.defaultdict(_History)


@dataclasses.dataclass(frozen=True)
class Planner:
  """Lays out some examples. The fields are as in `runner.Batches`.

  Attributes:
    leaves: The examples that this process has.
    devices: How many devices share a batch.
    effort: How many typical passes each frame will cost.
    width: The work and memory of a frame, against that of a Baum-Welch pass.
    kinds: A label for each example. No batch mixes two.
  """

  leaves: Leaves
  devices: int
  effort: float
  width: float
  kinds: Sequence[Hashable] | None

  def batches(self, layout: Layout) -> list[tuple[Form, list[int]]]:
    """Each form's first batch goes first, so that the forms compile side by side."""
    ranked = [
      (rank > 0, form, members)
      for form, indices in layout.items()
      for rank, members in enumerate(self._dealt(indices, form.rows))
    ]
    return [x[1:] for x in sorted(ranked, key=operator.itemgetter(0))]

  def padded(self, indices: Sequence[int]) -> Layout:
    """Chooses the few forms that suit these examples best."""
    if not indices:
      return {}
    examples, layout = [self.leaves[i] for i in indices], {}
    lengths = [leaves[0].shape[0] for leaves in examples]
    breadths = [self._breadth([x.shape for x in leaves]) for leaves in examples]
    steps = buckets.grid_steps(self.effort * sum(lengths))
    for size, places in sorted(buckets.group(lengths, self.effort, breadths).items()):
      members = [indices[place] for place in places]
      shapes = _padded_shapes([examples[place] for place in places], size, steps)
      share = math.ceil(max(map(len, self._by_kind(members))) / self.devices)
      # One file is often decoded alone, and is worth programs of its own.
      rows = 1 if len(self.leaves) == 1 else _rows(shapes, self.width, share)
      form = Form(rows * self.devices, shapes)
      layout[form._replace(work=self._frames(form, members))] = members
    return layout

  def reusing(self, name: Hashable, fresh: Layout) -> Layout:
    """Takes the forms that a function has had, until their waste would repay `fresh`.

    Args:
      name: Differs for programs that could not be shared, whatever their padding.
      fresh: What `padded` gave for all the examples.
    """
    if len(self.leaves) == 1:  # A server would add a history for every file.
      return fresh
    # An axis of one size in all the examples may be one that padding would spoil.
    history = _HISTORIES[name, *map(_fixed_axes, zip(*self.leaves.values()))]
    forms, old, rest = sorted(history.forms, key=self._row_time), Layout(), list[int]()
    for index, leaves in self.leaves.items():
      form = next((x for x in forms if x.holds(leaves)), None)
      (old.setdefault(form, []) if form else rest).append(index)
    chosen = fresh
    if old:
      layouts = fresh, old | self.padded(rest)
      (best, compiling), (running, less) = (self._times(x, forms) for x in layouts)
      history.waste += max(running - best, 0)
      if history.waste + less <= compiling:
        chosen = layouts[1]
      else:
        history.waste = 0.0
    history.forms += [x for x in chosen if x not in forms]
    return chosen

  def held(self, known: list[Form]) -> Layout:
    """Gives each example the smallest known form that holds it, or else a new one."""
    layout = collections.defaultdict(list)
    for index, leaves in self.leaves.items():
      if not any(x.holds(leaves) for x in known):
        # An axis that has had two sizes may be padded, and then gets room to spare.
        sizes = zip([x.shape for x in leaves], *(x.shapes for x in known))
        shapes = tuple(tuple(_padded(axis, 2) for axis in zip(*x)) for x in sizes)
        known.append(Form(self.devices, shapes))
      fitting = (x for x in known if x.holds(leaves))
      layout[min(fitting, key=lambda x: x.bytes)].append(index)
    return layout

  def unpadded(self, rows: int) -> Layout:
    """Puts together only examples of equal shapes, so many to a device."""
    layout = collections.defaultdict(list)
    for index, leaves in self.leaves.items():
      layout[Form(rows * self.devices, tuple(x.shape for x in leaves))].append(index)
    return layout

  def _by_kind(self, indices: Iterable[int]) -> list[list[int]]:
    alike = collections.defaultdict(list)
    for index in indices:
      alike[self.kinds[index] if self.kinds else None].append(index)
    return [*alike.values()]

  def _dealt(self, indices: Iterable[int], rows: int) -> list[list[int]]:
    groups = self._by_kind(indices)
    return [x[i : i + rows] for x in groups for i in range(0, len(x), rows)]

  def _breadth(self, shapes: Sequence[tuple[int, ...]]) -> int:
    """The size of an example's graph, which multiplies the work of each frame."""
    _, *others = zip(shapes, next(iter(self.leaves.values())))
    return 1 + sum(math.prod(shape) for shape, x in others if x.dtype.kind == "i")

  def _frames(self, form: Form, indices: Iterable[int]) -> float:
    rows = len(self._dealt(indices, form.rows)) * form.rows
    return self.effort * rows * form.shapes[0][0]

  def _row_time(self, form: Form) -> float:
    size = form.shapes[0][0] * self._breadth(form.shapes)
    return size * programs.level(form.work).running

  def _times(self, layout: Layout, compiled: Sequence[Form]) -> tuple[float, float]:
    """The time to run a layout and that to compile it, in frames of a typical pass."""
    shapes = ([x.shape for x in leaves] for leaves in self.leaves.values())
    usual, running, compiling = np.mean([*map(self._breadth, shapes)]), 0.0, 0.0
    for form, indices in layout.items():
      level, breadth = programs.level(form.work), self._breadth(form.shapes) / usual
      running += self._frames(form, indices) * breadth * level.running
      compiling += level.compiling * (form not in compiled)
    return running, compiling * buckets.FRAMES_PER_COMPILATION


def _padded_shapes(
  examples: Sequence[Sequence[Any]], length: int, steps: int
) -> Shapes:
  """The shapes that hold some examples, padded to a length in time."""
  shapes = []
  for leaves in zip(*examples):
    axes = zip(*{leaf.shape for leaf in leaves})
    shapes.append(tuple(_padded(axis, steps) for axis in axes))
  for place, leaf in enumerate(examples[0]):
    if not place or leaf is getattr(examples[0][0], "wide", None):
      shapes[place] = (length, *shapes[place][1:])
  return tuple(shapes)


def _padded(sizes: Sequence[int], steps: int) -> int:
  return sizes[0] if len(set(sizes)) == 1 else buckets.round_up(max(sizes), steps)


def _fixed_axes(leaves: Sequence[Any]) -> tuple:
  """The type of some arrays, and the size of each axis; None where they differ."""
  axes = map(set, zip(*{leaf.shape for leaf in leaves}))
  return leaves[0].dtype, *(min(sizes) if len(sizes) == 1 else None for sizes in axes)


def _rows(shapes: Shapes, width: float, examples: int) -> int:
  """A device's rows in a batch: what suits it, but not four times its examples."""
  frames = _BATCH_FRAMES if cluster.platform() == "cpu" else _ACCELERATOR_FRAMES
  length = shapes[0][0]
  most = min(frames / (length * width), _BATCH_BYTES / max(Form(1, shapes).bytes, 1))
  rows, least = (
    1 << max(int(x), 1).bit_length() - 1
    for x in (most, _BATCH_FRAMES / (length * max(width, _LEAST_WIDTH)))
  )
  while rows // 4 >= max(examples, least):
    rows //= 4
  return rows
