"""Times the HMM core against hmmlearn, dynamax and autodiff, once the results agree.

  python -m experiments.benchmarks.hmm --work=work [--quick]

The data are 1,280 sequences of 98 frames, drawn from a left-to-right model.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from hmmlearn.hmm import GMMHMM
from jaxtyping import Array, Float

from experiments import common
from experiments.benchmarks.timing import Row, best, comparison_table, once
from jaxsvm import hmm, scores
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.language import inventory
from jaxsvm.systems.ml import em
from jaxsvm.systems.model import Model

STATES, MIXTURES, DIMENSION, FRAMES = 16, 3, 39, 98
_BATCH_SIZES = (32, 64, 128, 1280)  # Each side gets its best.
Sequences = Float[np.ndarray, "sequence time dim"]


def problem(count: int) -> tuple[hmm.Gaussians, Sequences]:
  """Overlapping Gaussians, and sequences that pass through their states in turn."""
  rng = np.random.default_rng(0)
  means = 0.3 * rng.standard_normal((STATES, MIXTURES, DIMENSION), np.float32)
  weights = np.full((STATES, MIXTURES), -np.log(MIXTURES), np.float32)
  states = np.arange(FRAMES) * STATES // FRAMES
  frames = means[states, rng.integers(MIXTURES, size=(count, FRAMES))]
  frames += rng.standard_normal(frames.shape, np.float32)
  return hmm.Gaussians(means, np.ones_like(means), weights), frames


def word_model(gaussians: hmm.Gaussians) -> Model:
  """One word without silence, as `jaxsvm train` holds it."""
  matrices = {"w": inventory.initial_matrix(STATES)}
  words, transitions = inventory.context_free({"w": [("w",)]}, matrices, silence=False)
  return Model(words, hmm.HmmSet(gaussians, transitions), np.full(DIMENSION, 1e-3, "f"))


def _chain(states: int) -> tuple[np.ndarray, np.ndarray]:
  """Transition probabilities that end in an absorbing state, as the peers need."""
  matrix = 0.6 * np.eye(states) + 0.4 * np.eye(states, k=1)
  matrix[-1, -1] = 1
  return np.eye(states)[0], matrix


def _fastest(
  function: Callable[[Array], Array], data: Sequences
) -> tuple[float, float, np.ndarray]:
  """The first-call and steady seconds of a batched function, and its result."""
  runs = []
  for size in sorted({min(x, len(data)) for x in _BATCH_SIZES}):
    batches = jax.device_put(np.split(data, len(data) // size))

    def work(batches: list[Array] = batches) -> list[Array]:
      return list(map(function, batches))

    runs.append((once(work)[0], *best(work)))
  first, seconds, result = min(runs, key=lambda run: run[1])
  return first, seconds, np.concatenate(result)


def baum_welch_step(
  model: Model, speech: Speech, passes: int = 20
) -> Callable[[], Model]:
  """A function that runs one iteration from the model, on batches that it keeps."""
  expectation = em.BaumWelch(model.inventory, speech, passes)
  return lambda: em.maximise(model, expectation(model))


def baum_welch_rows(gaussians: hmm.Gaussians, frames: Sequences) -> list[Row]:
  """One iteration of the trainer that the command line uses, M-step included."""
  model = word_model(gaussians)
  step = baum_welch_step(model, [Recording("", x, ("w",)) for x in frames], passes=100)
  first, trained = once(step)
  means = trained.hmms.gaussians.means
  ours, _ = best(step)

  peer = GMMHMM(STATES, MIXTURES, covariance_type="diag", n_iter=1, init_params="")
  peer.startprob_, peer.transmat_ = _chain(STATES)
  peer.means_, peer.covars_ = (x.astype(float) for x in gaussians[:2])
  peer.weights_, peer.n_features = np.full((STATES, MIXTURES), 1 / MIXTURES), DIMENSION
  # It would otherwise spend its time on k-means.
  peer._init = lambda *_: peer._init_covar_priors() or peer._fix_priors_shape()
  flat = frames.reshape(-1, DIMENSION).astype(float)
  theirs, _ = once(lambda: peer.fit(flat, [FRAMES] * len(frames)))
  # hmmlearn cannot make a path end in the last state, which moves the last few means.
  np.testing.assert_allclose(means[:8], peer.means_[:8], atol=0.02)

  columns = jnp.ones((2 * DIMENSION, STATES * MIXTURES))

  @jax.jit
  def matmuls(x: Array) -> Array:
    x = x.reshape(-1, 2 * DIMENSION)
    return (x @ columns).T @ x

  work = f"Baum-Welch iteration, 16 x 3 Gaussians, {len(flat):,} frames"
  alone = _fastest(matmuls, np.concatenate([frames, frames**2], -1))[1]
  return [
    Row(work, "hmmlearn", ours, theirs, first),
    Row(work, "its two matmuls", ours, alone, first),
  ]


def forward_backward_row(states: int, connected: bool, count: int) -> Row:
  from dynamax.hidden_markov_model import hmm_smoother

  rng = np.random.default_rng(1)
  start, matrix = _chain(states)
  if connected:
    start, matrix = np.full(states, 1 / states), rng.dirichlet(np.ones(states), states)
  # Mild scores: dynamax floors its scaled probabilities, and is wrong on sharp ones.
  data = 0.1 * rng.standard_normal((count, FRAMES, states), np.float32)
  with np.errstate(divide="ignore"):
    graph = hmm.dense_graph(np.log(start), np.log(matrix), np.zeros(states))
  first, ours, mine = _fastest(
    jax.jit(jax.vmap(lambda x: hmm.forward_backward(graph, x, FRAMES).occupancies)),
    data,
  )
  # jit drops the results that are not used.
  smoother = functools.partial(hmm_smoother, jnp.asarray(start), jnp.asarray(matrix))
  _, theirs, other = _fastest(
    jax.jit(jax.vmap(lambda x: smoother(x).smoothed_probs)), data
  )
  np.testing.assert_allclose(mine, other, atol=1e-3)
  shape = "fully connected" if connected else "left-to-right"
  return Row(
    f"Forward-backward, {states} {shape} states", "dynamax", ours, theirs, first
  )


def _plain_log_likelihood(
  means: Array, gaussians: hmm.Gaussians, frames: Float[Array, "time dim"]
) -> Array:
  """The forward pass as one would first write it."""
  probabilities = inventory.initial_matrix(STATES)
  matrix = np.log(
    probabilities, out=np.full_like(probabilities, -1e30), where=probabilities > 0
  )
  emissions = hmm.emission_scores(gaussians._replace(means=means), frames)

  def advance(alpha: Array, score: Array) -> tuple[Array, None]:
    return jax.nn.logsumexp(alpha[:, None] + matrix[:-1, :-1], 0) + score, None

  last, _ = jax.lax.scan(advance, matrix[-1, :-1] + emissions[0], emissions[1:])
  return jax.nn.logsumexp(last + matrix[:-1, -1])


def scores_row(gaussians: hmm.Gaussians, frames: Sequences) -> Row:
  model = hmm.Hmm(gaussians, hmm.left_to_right(STATES))
  space = scores.ScoreSpace(normalise_length=False)
  first, ours, mine = _fastest(
    jax.jit(jax.vmap(lambda x: scores.fisher_scores(model, x, FRAMES, space)[1])),
    frames,
  )
  gradient = functools.partial(
    jax.grad(_plain_log_likelihood), gaussians.means, gaussians
  )
  _, theirs, other = _fastest(jax.jit(jax.vmap(gradient)), frames)
  np.testing.assert_allclose(mine, other.reshape(mine.shape), atol=5e-2)
  return Row(
    "First-order scores, 16 x 3 Gaussians", "`vmap(grad)`", ours, theirs, first
  )


def run(space: common.Workspace) -> None:
  count = 64 if space.quick else 1280
  gaussians, frames = problem(count)
  shapes = (16, False), (96, False), (16, True)
  recursions = [forward_backward_row(*shape, count) for shape in shapes]
  rows = [
    *baum_welch_rows(gaussians, frames),
    *recursions,
    scores_row(gaussians, frames),
  ]
  space.report("speed-hmm", comparison_table(rows))


if __name__ == "__main__":
  common.main(run)
