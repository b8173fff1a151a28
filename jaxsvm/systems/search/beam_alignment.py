"""Aligns a corpus within a beam, where its graphs are too large to search exactly."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxsvm.hmm.embedded import HmmSet, Wiring
from jaxsvm.parallel import host
from jaxsvm.systems.scorer import Frames

if TYPE_CHECKING:
  from jaxsvm.pruned.alignment import Path

T = TypeVar("T")

# A beam pays once the average frame meets this many states, about 15 words of phones,
_MANY_STATES = 200
# and there are this many frames times states in all.
_MANY_CELLS = 5_000_000


def is_worthwhile(examples: Sequence[tuple[Frames, Wiring]]) -> bool:
  """Whether graphs are large enough for a beam, and no frames need compensating."""
  frames = sum(int(x.length) for x, _ in examples)
  cells = sum(int(x.length) * len(wiring.start) for x, wiring in examples)
  is_clean = all(x.noise is None for x, _ in examples)
  return is_clean and cells > max(_MANY_STATES * frames, _MANY_CELLS)


def paths(
  hmms: HmmSet,
  examples: Sequence[tuple[Frames, Wiring]],
  read: Callable[[int, "Path"], T],
) -> list[T]:
  """`read(index, path)` for the best path of each example under some Gaussians."""
  from jaxsvm.pruned import alignment, densities  # Numba takes a while to import.

  mixtures = densities.mixtures_of(hmms.gaussians)
  transitions = np.asarray(hmms.log_transitions)

  def work(index: int) -> T:
    frames, wiring = examples[index]
    features = np.asarray(frames.features)
    return read(index, alignment.align(mixtures, transitions, wiring, features))

  return host.map_owned(work, [x.features for x, _ in examples], "aligning")
