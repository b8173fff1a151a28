"""Times second-order scores against `jax.hessian` of the forward pass, once they agree.

  python -m experiments.benchmarks.second_order --work=work [--quick]

Derivatives are in the means of a left-to-right model. Compilation is not timed.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from absl import flags
from jaxtyping import Array, Float

from experiments import common
from experiments.benchmarks.timing import timed
from jaxsvm import hmm, scores

_STATES = flags.DEFINE_integer("states", 8, "Of the model.", 1)
_MIXTURES = flags.DEFINE_integer("mixtures", 3, "Gaussians a state.", 1)
_DIMENSION = flags.DEFINE_integer("dimension", 39, "Of a frame.", 1)
_FRAMES = flags.DEFINE_integer("frames", 100, "The shorter of the two lengths.", 1)
_REPEATS = flags.DEFINE_integer("repeats", 5, "Steady runs; the fastest counts.", 1)

LONGER = 10
TOLERANCE = 1e-3  # As a share of the largest entry.
Problem = tuple[hmm.Hmm, Array, Array]  # A model, frames and their number.


def problem(time: int, states: int, mixtures: int, dimension: int) -> Problem:
  """A model whose Gaussians overlap, and frames that go through its states in turn."""
  random = np.random.default_rng(0)
  means = random.normal(size=(states, mixtures, dimension)) / np.sqrt(dimension)
  weights = np.full((states, mixtures), -np.log(mixtures))
  gaussians = hmm.Gaussians(means, np.ones_like(means), weights)
  frames = random.normal(means[np.arange(time) * states // time, 0])
  return jax.device_put((hmm.Hmm(gaussians, hmm.left_to_right(states)), frames, time))


@jax.jit
def automatic(model: hmm.Hmm, frames: Float[Array, "time dim"], length: Array) -> Array:
  def log_likelihood(means: Array) -> Array:
    moved = model._replace(gaussians=model.gaussians._replace(means=means))
    return hmm.log_likelihood(moved, frames, length)

  means = model.gaussians.means
  return jax.hessian(log_likelihood)(means).reshape(means.size, -1)


def product(model: hmm.Hmm, frames: Float[Array, "time dim"], length: Array) -> Array:
  vector = np.ones(model.gaussians.means.size, np.float32)
  return scores.hessian_vector_product(model, frames, length, vector)


METHODS: dict[str, Callable[..., Array]] = {
  "jax.hessian": automatic,
  **{
    f"hessian, {structure}": functools.partial(scores.hessian, structure=structure)
    for structure in ("full", "block", "diagonal")
  },
  "hessian_vector_product": product,
}


def milliseconds(
  method: Callable[..., Array], arguments: Problem, repeats: int
) -> np.ndarray:
  """The least elapsed and processor time of a call."""
  runs = np.zeros((repeats + 1, 2))
  for seconds in runs:
    with timed(seconds):
      method(*arguments).block_until_ready()
  return 1000 * runs[1:].min(0)


def run(space: common.Workspace) -> None:
  dimension, repeats = (2, 1) if space.quick else (_DIMENSION.value, _REPEATS.value)
  lengths = _FRAMES.value, LONGER * _FRAMES.value
  problems = [problem(x, _STATES.value, _MIXTURES.value, dimension) for x in lengths]
  for arguments in problems:
    ours = np.asarray(scores.hessian(*arguments))
    theirs = np.asarray(automatic(*arguments))
    difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
    print(f"{len(ours)} parameters, {arguments[2]} frames: differ by {difference:.1e}")
    if not difference < TOLERANCE:
      raise SystemExit("The Hessians disagree, so their times cannot be compared.")
  times = np.array(
    [[milliseconds(f, x, repeats) for x in problems] for f in METHODS.values()]
  )
  header = [f"{what}, {x} frames" for what in ("ms", "Speed-up") for x in lengths]
  for clock, table in zip(("Elapsed", "Processor"), np.moveaxis(times, 2, 0)):
    rows = [[name, *x, *table[0] / x, x[1] / x[0]] for name, x in zip(METHODS, table)]
    text = common.table([f"{clock} time", *header, "Growth"], rows)
    space.report(f"speed-second-order-{clock.lower()}", text)


if __name__ == "__main__":
  common.main(run)
