"""Chooses a few padded shapes for examples of many sizes, and pads arrays to them."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

# Tracing and compiling take about as long as this many frames of a typical pass.
FRAMES_PER_COMPILATION = 1_500_000
_MOST_BUCKETS = 6
_LEAST_SIZE = 8


def round_up(size: int, steps: int = 1) -> int:
  """The next size on a grid with `steps` points in each octave."""
  step = max(_LEAST_SIZE, (1 << max(size - 1, 1).bit_length() - 1) // steps)
  return max(-(-size // step), 1) * step


def grid_steps(work: float) -> int:
  """Returns the sizes in an octave: few for small jobs, so that they share programs."""
  return 1 if work < 50_000 else 4 if work < 500_000 else 8


def choose(
  lengths: Sequence[int], effort: float, breadths: Sequence[float] | None = None
) -> list[int]:
  """The padded lengths that minimise the time spent on padding and on compiling.

  Args:
    lengths: The frames of each example.
    effort: How many typical passes each frame will cost.
    breadths: Each example's work a frame, in any unit, such as the size of its graph.
      A bucket pads its examples to the largest.
  """
  steps = grid_steps(effort * sum(lengths))
  sizes, _, bucket, counts = np.unique_all([round_up(x, steps) for x in lengths])
  broadest = np.ones(len(sizes))
  if breadths is not None:
    np.maximum.at(broadest, bucket, np.divide(breadths, np.mean(breadths)))
  below = [0, *itertools.accumulate(counts.tolist())]
  price = _price(lengths, effort)
  best: list[tuple[float, list[int]]] = [(0.0, [])]
  for end, size in enumerate(sizes.tolist(), 1):
    options = (
      (
        cost + price + size * broadest[start:end].max() * (below[end] - below[start]),
        [*chosen, size],
      )
      for start, (cost, chosen) in enumerate(best)
    )
    best.append(min(options))
  return best[-1][1]


def _price(lengths: Sequence[int], effort: float) -> float:
  """Returns the cost of compiling for one more bucket, in frames."""
  # More buckets than this would not repay even a compilation that took no time.
  return max(FRAMES_PER_COMPILATION / effort, sum(lengths) / _MOST_BUCKETS**2)


def group(
  lengths: Sequence[int], effort: float, breadths: Sequence[float]
) -> dict[int, list[int]]:
  """The examples to pad to each length, for the arguments of `choose`.

  Where it saves work, a short example with a large graph goes with the long ones.
  """
  relative = np.divide(breadths, np.mean(breadths))

  def grouped(needs: list[int]) -> dict[int, list[int]]:
    sizes, groups = choose(needs, effort, breadths), collections.defaultdict(list)
    for index, bucket in enumerate(np.searchsorted(sizes, needs).tolist()):
      groups[sizes[bucket]].append(index)
    return groups

  def cost(groups: dict[int, list[int]]) -> float:
    work = sum(size * len(x) * relative[x].max() for size, x in groups.items())
    return work + len(groups) * _price(lengths, effort)

  ties = (np.sort(breadths).searchsorted(breadths, x) for x in ("left", "right"))
  of_same_rank = np.sort(lengths)[sum(ties) // 2]
  needs = list(lengths), np.maximum(lengths, of_same_rank).tolist()
  return min(map(grouped, needs[: 1 + (needs[0] != needs[1])]), key=cost)


def pad_rows(tree: Any, size: int) -> Any:
  """Adds rows of zeros to each array of a pytree, up to `size`."""
  return jax.tree.map(
    lambda x: np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)), tree
  )


def stack_padded(trees: Sequence[Any]) -> Any:
  """Stacks pytrees along a new first axis, padding every other axis with zeros."""

  def stack(*leaves: np.ndarray) -> np.ndarray:
    shape = np.max([np.shape(x) for x in leaves], 0).astype(int)
    stacked = np.zeros((len(leaves), *shape), np.result_type(*leaves))
    for row, leaf in enumerate(leaves):
      stacked[row, ...][tuple(slice(size) for size in np.shape(leaf))] = leaf
    return stacked

  return jax.tree.map(stack, *trees)
