"""Maximum-likelihood training of one GMM-HMM on a batch of padded sequences.

A row of length 0 is padding. So `vmap` over the lengths trains a model for each class
from one batch, and `vmap` over the key of `init` trains from several starts.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import (
  LEAST_OCCUPANCY,
  PROBABILITY_FLOOR,
  Gaussians,
  moments,
  update_gaussians,
)
from jaxsvm.hmm.graph import Graph, arcs, dense_graph, floating, left_to_right
from jaxsvm.hmm.model import Hmm, batch_statistics
from jaxsvm.hmm.recursion import Transitions

Frames = Float[ArrayLike, "sequence time dim"]
Lengths = Int[ArrayLike, " sequence"]
Floor = Float[ArrayLike, "*#dim"] | None

_TOPOLOGIES = ("chain", "ergodic")
# The default variance floor, as a share of the variance of all the frames.
_FLOOR_SHARE = 1e-3
# k-means takes the best of this many draws for each seed, and then iterates.
_SEED_DRAWS, _KMEANS_ITERATIONS = 4, 10


def _checked(frames: ArrayLike, lengths: ArrayLike) -> tuple[Array, Array, Array]:
  """Returns the frames with zeros for padding, the lengths, and the real frames."""
  frames, lengths = floating(frames), jnp.asarray(lengths)
  is_batch = frames.ndim == 3 and frames.size and lengths.shape == frames.shape[:1]
  if not is_batch or not jnp.issubdtype(lengths.dtype, jnp.integer):
    raise InputError(
      "expected frames of shape [sequence, time, dim] and an integer length for each "
      f"sequence, but got {frames.shape} and {lengths.dtype} lengths of {lengths.shape}"
    )
  real = jnp.arange(frames.shape[1]) < lengths[:, None]
  return jnp.where(real[..., None], frames, 0), lengths, real


def _mean_and_variance(frames: Array, real: Array) -> tuple[Array, Array]:
  """Of the real frames. A dimension that never changes gets a variance of 1."""
  rows, real = jax.lax.collapse(frames, 0, 2), real.reshape(-1, 1)
  origin, count = rows[real.argmax()], jnp.maximum(real.sum(), 1)
  offset = jnp.sum(rows - origin, 0, where=real) / count
  variance = jnp.sum(jnp.square(rows - origin - offset), 0, where=real) / count
  return origin + offset, jnp.where(variance > 0, variance, 1)


def _clusters(
  key: PRNGKeyArray,
  points: Float[Array, "frame dim"],
  member: Bool[Array, " frame"],
  count: int,
) -> Int[Array, " frame"]:
  """Each point's cluster, by k-means on the members from greedy k-means++ seeds."""
  if count == 1:
    return jnp.zeros(len(points), int)
  mass, norms = member.astype(points.dtype), jnp.square(points).sum(1)

  def distances(centres: Array) -> Float[Array, "centre frame"]:
    squares = jnp.square(centres).sum(1, keepdims=True) + norms
    return jnp.maximum(squares - 2 * matmul(centres, points.T), 0)

  def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
    drawn = jax.random.choice(key, points, (_SEED_DRAWS,), p=mass * nearest)
    after = jnp.minimum(nearest, distances(drawn))
    best = matmul(after, mass).argmin()
    return after[best], drawn[best]

  def move(_: Array, centres: Array) -> Array:
    owned = mass * (distances(centres).argmin(0) == jnp.arange(count)[:, None])
    sizes = owned.sum(1, keepdims=True)
    return jnp.where(sizes > 0, matmul(owned, points) / jnp.maximum(sizes, 1), centres)

  beyond_all = jnp.full_like(norms, 4 * norms.max())
  _, centres = jax.lax.scan(seed, beyond_all, jax.random.split(key, count))
  return distances(jax.lax.fori_loop(0, _KMEANS_ITERATIONS, move, centres)).argmin(0)


@functools.partial(jax.jit, static_argnames=("states", "mixtures", "topology"))
def init(
  frames: Frames,
  lengths: Lengths,
  states: int,
  mixtures: int = 1,
  topology: str = "chain",
  *,
  key: PRNGKeyArray | None = None,
  variance_floor: Floor = None,
) -> Hmm:
  """A model for `fit` to start from, in O(frames x Gaussians x dim).

  The states of a chain take equal parts of each sequence, and those of an ergodic model
  take clusters of the frames. A state's Gaussians take clusters of its own frames.

  Args:
    frames: The sequences, padded with anything.
    lengths: The number of real frames in each.
    states: How many states the model has.
    mixtures: How many Gaussians each state has.
    topology: "chain" goes from left to right; "ergodic" has every arc.
    key: Seeds the clusters. By default it is that of seed 0.
    variance_floor: The least variance; by default, 0.001 of that of all the frames.
  """
  if topology not in _TOPOLOGIES:
    raise InputError(f"no topology {topology!r}; choose from {_TOPOLOGIES}")
  if not all(isinstance(x, int | np.integer) and x > 0 for x in (states, mixtures)):
    raise InputError(
      f"states and mixtures must be positive integers, not {states} and {mixtures}"
    )
  frames, lengths, real = _checked(frames, lengths)
  mean, variance = _mean_and_variance(frames, real)
  rows, real = jax.lax.collapse(frames, 0, 2), real.ravel()
  points = jnp.where(real[:, None], (rows - mean) * jax.lax.rsqrt(variance), 0)
  keys = jax.random.split(jax.random.key(0) if key is None else key, states + 1)
  if topology == "chain":
    graph = left_to_right(states)
    state = jnp.arange(frames.shape[1]) * states // jnp.maximum(lengths, 1)[:, None]
  else:
    even = np.full((states, states), -np.log(states + 1))
    graph = dense_graph(np.full(states, -np.log(states)), even, even[0])
    state = _clusters(keys[-1], points, real, states)
  members = real & (state.ravel() == jnp.arange(states)[:, None])
  component = jax.vmap(lambda key, member: _clusters(key, points, member, mixtures))(
    keys[:-1], members
  )
  owned = members.T[:, None] & (component.T[:, None] == jnp.arange(mixtures)[:, None])
  flat = Gaussians(
    jnp.tile(mean, (states, mixtures, 1)),
    jnp.tile(variance, (states, mixtures, 1)),
    jnp.full((states, mixtures), -np.log(mixtures), rows.dtype),
  )
  sums = moments(flat, rows, owned.astype(rows.dtype))
  floor = _FLOOR_SHARE * variance if variance_floor is None else variance_floor
  return Hmm(update_gaussians(flat, sums, floor), graph)


def _update_graph(graph: Graph, counts: Transitions) -> Graph:
  """The M-step: each weight becomes its count over that of all ways from its state."""
  states, banded = graph.log_start.size, graph.bands.size
  source, _, weights = arcs(graph)
  # The start is one more state, whose arcs come last.
  source = jnp.concatenate([source, jnp.arange(states), jnp.full(states, states)])
  old = jnp.concatenate([weights, graph.log_final, graph.log_start])
  used = jnp.concatenate(
    [counts.bands.ravel(), counts.jumps, counts.final, counts.start]
  )
  is_free_exit = jnp.pad(graph.log_final == 0, (len(weights), states))
  trained = (old > -jnp.inf) & ~is_free_exit

  def by_source(x: Array) -> Array:
    return jax.ops.segment_sum(jnp.where(trained, x, 0), source, states + 1)[source]

  total = by_source(used)
  changes = trained & (total > LEAST_OCCUPANCY)
  shares = jnp.maximum(used / jnp.where(changes, total, 1), PROBABILITY_FLOOR)
  shares /= jnp.where(changes, by_source(shares), 1)
  new = jnp.where(changes, jnp.log(shares), old)
  bands, jumps, final, start = jnp.split(new, [banded, len(weights), len(old) - states])
  return graph._replace(
    log_start=start,
    log_final=final,
    bands=bands.reshape(graph.bands.shape),
    jumps=jumps,
  )


@functools.partial(jax.jit, static_argnames="frozen")
def em_step(
  hmm: Hmm,
  frames: Frames,
  lengths: Lengths,
  *,
  variance_floor: Floor = None,
  frozen: tuple[str, ...] = (),
) -> tuple[Hmm, Float[Array, ""]]:
  """One step of Baum-Welch, in O(frames x (Gaussians x dim + arcs)).

  It re-estimates the Gaussians, the start, the transitions and the exits. No arc is
  added or lost. An exit of weight 1 stays so: a sequence may stop there at no cost, as
  in `gmm`, and that state's transitions then sum to one without it.

  Args:
    hmm: The model.
    frames: The sequences, padded with anything.
    lengths: The number of real frames in each.
    variance_floor: The least variance; by default, 0.001 of that of all the frames.
    frozen: Any of "means", "variances", "weights" and "transitions", to leave alone.
      The last includes the start and the exits.

  Returns:
    The new model, and the total log-likelihood under the old one. That is -inf if no
    path fits some sequence, in which case the others train the model.
  """
  frames, lengths, real = _checked(frames, lengths)
  if variance_floor is None:
    variance_floor = _FLOOR_SHARE * _mean_and_variance(frames, real)[1]
  found = batch_statistics(hmm, frames, lengths)
  gaussians = update_gaussians(hmm.gaussians, found.moments, variance_floor, frozen)
  graph = hmm.graph
  if "transitions" not in frozen:
    graph = _update_graph(graph, found.transitions)
  return Hmm(gaussians, graph), jnp.where(lengths == 0, 0, found.log_likelihood).sum()


@functools.partial(jax.jit, static_argnames=("iterations", "frozen"))
def fit(
  hmm: Hmm,
  frames: Frames,
  lengths: Lengths,
  iterations: int = 10,
  *,
  variance_floor: Floor = None,
  frozen: tuple[str, ...] = (),
) -> tuple[Hmm, Float[Array, " iteration"]]:
  """Repeats `em_step`, whose other arguments these are, in one compiled loop.

  Returns:
    The last model, and the total log-likelihood before each iteration.
  """
  if not isinstance(iterations, int | np.integer) or iterations < 0:
    raise InputError(f"iterations must be an integer from 0, not {iterations}")

  def step(hmm: Hmm, _: None) -> tuple[Hmm, Array]:
    return em_step(hmm, frames, lengths, variance_floor=variance_floor, frozen=frozen)

  return jax.lax.scan(step, hmm, length=iterations)
